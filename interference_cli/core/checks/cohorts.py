"""Cohorts: the units that share a history of treatment, each summed up by its means and covariances over the stages."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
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

_MOST_COHORTS = 128  # the largest ones; a ramp has about one per stage, but reshuffles make any number


@dataclass(frozen=True)
class Cohort:
    treated: Bools  # by stage
    present: Bools
    count: int
    sums: Floats  # of what covariates and strata leave of the outcome
    products: Floats  # stages by stages
    raw_sums: Floats  # of the outcome itself; zeros if all units have the same rows, and nothing needs them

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
    """Each outcome's cohorts. `baselines` are stages from before the ramp, whose outcomes serve as covariates."""
    results = []
    for by_shard in zip(*shards.map(_shard_cohorts, selection, tuple(baselines)), strict=True):
        alike = defaultdict(list)
        for cohort in (cohort for cohorts in by_shard for cohort in cohorts):
            alike[cohort.treated.tobytes(), cohort.present.tobytes()].append(cohort)
        merged = sorted((reduce(add, parts) for parts in alike.values()), key=lambda cohort: -cohort.count)
        results.append(merged[:_MOST_COHORTS])
    return results


def _shard_cohorts(whole: Panel, _number: int, selection: Selection, baselines: tuple[int, ...]) -> list[list[Cohort]]:
    panel = whole.at_stages(selection.stages)
    strata, regressors = panel.stratum_codes(by_presence=False), selection.encoding.regressors(panel)
    untreated, codes = panel.present & ~panel.treated, histories(panel.treated)
    if not panel.present.all():
        codes = splitmix64(codes) ^ histories(panel.present)

    def prepare(complete: Bools) -> tuple[Ints, list[Ints]]:
        if strata is not None:  # a unit needs a control in its stratum, in every stage that it has
            has_controls = np.array([np.bincount(strata, row & complete)[strata] > 0 for row in untreated])
            complete = complete & np.all(has_controls | ~panel.present, axis=0)
        units = np.flatnonzero(complete)
        return units, sorted(split_by(codes.take(units)), key=len, reverse=True)[:_MOST_COHORTS]

    results: list[list[Cohort]] = []
    outcomes = selection.each_outcome(panel, prepare)
    for number, transform, (outcome, (units, groups)) in zip(
        selection.outcomes, selection.transforms, outcomes, strict=True
    ):
        if not groups:
            results.append([])
            continue
        before = np.where(whole.present[list(baselines)], whole.outcomes[number, list(baselines)], np.nan)
        covariates = np.vstack([regressors, *_with_gap_indicators(replace(transform, baselines=None)(before))])
        values = _adjusted(outcome.take(units, axis=1), covariates[:, units], panel.present[:, units])
        if strata is not None:
            values -= _control_means(values, strata[units], untreated[:, units])
        cohorts = []
        for group in groups:
            own, first = values.take(group, axis=1), units[group[0]]
            history = panel.treated[:, first].copy(), panel.present[:, first].copy()
            raw = outcome.take(units[group], axis=1).sum(axis=1) if selection.by_presence else np.zeros(len(own))
            cohorts.append(Cohort(*history, len(group), own.sum(axis=1), np.dot(own, own.T), raw))
        results.append(cohorts)
    return results


def _with_gap_indicators(rows: Floats) -> list[Floats]:
    return [part for row in rows for part in (np.nan_to_num(row), np.isnan(row))]


def _adjusted(values: Floats, covariates: Floats, present: Bools) -> Floats:
    """What the covariates leave of each stage's outcome, among the units that have a row there."""
    floor = ROUNDING * max(values.max(), -values.min())
    if present.all():
        left = residuals(values, orthonormal_rows(covariates)) if len(covariates) else demeaned(values)
    else:
        left = np.zeros_like(values)
        for stage, rows in enumerate(present):
            if rows.any():
                left[stage, rows] = residuals(values[None, stage, rows], orthonormal_rows(covariates[:, rows]))[0]
    left[np.maximum(left.max(axis=1), -left.min(axis=1)) <= floor] = 0
    return left


def _control_means(values: Floats, strata: Ints, untreated: Bools) -> Floats:
    """For each stage and unit, the mean of the untreated units in its stratum."""
    means = [
        np.bincount(strata, row * controls) / np.maximum(np.bincount(strata, controls), 1)
        for row, controls in zip(values, untreated, strict=True)
    ]
    return np.array(means)[:, strata]
