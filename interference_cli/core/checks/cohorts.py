"""Summarises each cohort, the units that share a history of treatment, by its means and covariances over the stages.

Each stage's outcome is first replaced by its residual from a least-squares regression on the covariates. With strata,
the mean residual of the stratum's controls is subtracted too. A cohort then keeps only the count, the sum of its units'
residual vectors r and the sum of r r', which add up across shards. `cohort_model` fits its regression to these.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from operator import add

import numpy as np

from interference_cli.core.arrays import (
    ROUNDING,
    Bools,
    Floats,
    Ints,
    demeaned,
    orthonormal_rows,
    residuals,
    split_by,
    splitmix64,
)
from interference_cli.core.data.panel import Panel, histories
from interference_cli.core.data.selection import Selection
from interference_cli.core.data.shards import Shards

_MAX_COHORTS = 128  # the largest are kept: a ramp has about one per stage, but re-randomising makes any number


@dataclass(frozen=True)
class Cohort:
    """The units that are treated in the same stages, and have rows in the same stages.

    Attributes
    ----------
    treated, present : shape (stages,)
        Whether the units are treated, and whether they have a row.
    count
        The number of units.
    sums : shape (stages,)
        The sums of their residuals.
    products : shape (stages, stages)
        The sums of products of their residuals.
    raw_sums : shape (stages,)
        The sums of the outcome itself. Zeros if all units have the same rows, because nothing then needs them.
    """

    treated: Bools
    present: Bools
    count: int
    sums: Floats
    products: Floats
    raw_sums: Floats

    def __add__(self, other: "Cohort") -> "Cohort":
        return replace(
            self,
            count=self.count + other.count,
            sums=self.sums + other.sums,
            products=self.products + other.products,
            raw_sums=self.raw_sums + other.raw_sums,
        )

    @property
    def scatter(self) -> Floats:
        """The sums of products about the cohort's own means."""
        return self.products - np.outer(self.sums / self.count, self.sums)


def cohorts_of(shards: Shards, selection: Selection, baselines: Sequence[int]) -> list[list[Cohort]]:
    """Summarise the cohorts, in one pass over the data.

    Parameters
    ----------
    shards
        The ramp's units.
    selection
        The stages and outcomes to use, and their scale.
    baselines
        The stages from before the ramp, whose outcomes serve as covariates.

    Returns
    -------
    For each selected outcome, its cohorts from the largest to the smallest.
    """
    results = []
    for by_shard in zip(*shards.map(_shard_cohorts, selection, tuple(baselines)), strict=True):
        by_history = defaultdict(list)
        for cohort in chain.from_iterable(by_shard):
            by_history[cohort.treated.tobytes(), cohort.present.tobytes()].append(cohort)
        merged = sorted((reduce(add, parts) for parts in by_history.values()), key=lambda cohort: -cohort.count)
        results.append(merged[:_MAX_COHORTS])
    return results


def _shard_cohorts(whole: Panel, _number: int, selection: Selection, baselines: tuple[int, ...]) -> list[list[Cohort]]:
    panel = whole.at_stages(selection.stages)
    strata = panel.stratum_codes(by_presence=False)
    regressors = selection.encoding.regressors(panel)
    untreated = panel.present & ~panel.treated
    codes = histories(panel.treated)
    if not panel.present.all():
        codes = splitmix64(codes) ^ histories(panel.present)

    def split_into_cohorts(complete: Bools) -> tuple[Ints, list[Ints]]:
        """The usable units, and each cohort's positions among them."""
        if strata is not None:  # a unit needs a control in its stratum, in every stage that it has
            has_controls = np.array([np.bincount(strata, row & complete)[strata] > 0 for row in untreated])
            complete = complete & np.all(has_controls | ~panel.present, axis=0)
        units = np.flatnonzero(complete)
        return units, sorted(split_by(codes.take(units)), key=len, reverse=True)[:_MAX_COHORTS]

    results: list[list[Cohort]] = []
    outcomes = selection.each_outcome(panel, split_into_cohorts)
    for number, transform, (outcome, (units, groups)) in zip(
        selection.outcomes, selection.transforms, outcomes, strict=True
    ):
        if not groups:
            results.append([])
            continue
        baseline_outcomes = np.where(whole.present[list(baselines)], whole.outcomes[number, list(baselines)], np.nan)
        covariates = np.vstack(
            [regressors, *_with_gap_indicators(replace(transform, baselines=None)(baseline_outcomes))]
        )
        arrays = outcome, covariates, panel.present
        values = _covariate_residuals(
            *(array if len(units) == panel.units else array.take(units, 1) for array in arrays)
        )
        if strata is not None:
            values -= _control_means(values, strata[units], untreated[:, units])
        cohorts = []
        for group in groups:
            members = values.take(group, axis=1)
            raw_sums = np.zeros(len(members))
            if selection.by_presence:
                raw_sums = outcome.take(units[group], axis=1).sum(axis=1)
            first_unit = units[group[0]]
            cohorts.append(
                Cohort(
                    treated=panel.treated[:, first_unit].copy(),
                    present=panel.present[:, first_unit].copy(),
                    count=len(group),
                    sums=members.sum(axis=1),
                    products=np.dot(members, members.T),
                    raw_sums=raw_sums,
                )
            )
        results.append(cohorts)
    return results


def _with_gap_indicators(rows: Floats) -> list[Floats]:
    """Two regressors for each row: its values with zero for NaN, and an indicator of the NaNs."""
    return [part for row in rows for part in (np.nan_to_num(row), np.isnan(row))]


def _covariate_residuals(values: Floats, covariates: Floats, present: Bools) -> Floats:
    """Each stage's residuals from a regression on the covariates, among the units that have a row in that stage.

    A stage whose residuals are no more than rounding error gets exact zeros.
    """
    rounding_error = ROUNDING * max(values.max(), -values.min())
    if present.all():
        adjusted = residuals(values, orthonormal_rows(covariates)) if len(covariates) else demeaned(values)
    else:
        adjusted = np.zeros_like(values)
        for stage, rows in enumerate(present):
            if rows.any():
                adjusted[stage, rows] = residuals(values[None, stage, rows], orthonormal_rows(covariates[:, rows]))[0]
    adjusted[np.maximum(adjusted.max(axis=1), -adjusted.min(axis=1)) <= rounding_error] = 0
    return adjusted


def _control_means(values: Floats, strata: Ints, untreated: Bools) -> Floats:
    """For each stage and unit, the mean of the untreated units in its stratum."""
    means = [
        np.bincount(strata, row * controls) / np.maximum(np.bincount(strata, controls), 1)
        for row, controls in zip(values, untreated, strict=True)
    ]
    return np.array(means)[:, strata]
