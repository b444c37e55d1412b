"""What the exposure model says of a full launch, and the signs that speak against it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import Floats
from interference_cli.core.data.graph import Exposure
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.selection import Selection
from interference_cli.core.estimates.differences import Difference
from interference_cli.core.estimates.effects import HANDFUL
from interference_cli.core.estimates.exposure_model import ExposureModel, Fit, outcomes_with_models
from interference_cli.core.estimates.scores import Instrument

_DOUBT_LEVEL = 0.01
_BINS = 8
_PLOTTED_CELLS = 200_000


@dataclass(frozen=True)
class LaunchSpec:
    levels: Floats  # the allocation of each selected stage
    read_out: int  # the stage of the usual read-out
    enrolled: float  # the share of all units that the data hold
    across_stages: bool


@dataclass(frozen=True)
class Bin:
    treated: bool
    exposure: float
    mean: float  # at the level of the read-out's stage, and net of covariates
    standard_error: float


@dataclass(frozen=True)
class Launch:
    direct: Difference  # of a unit's own treatment, with nobody else treated
    spillover: Difference  # of everyone else's, on a treated unit
    launch: Difference  # their sum
    beyond_read_out: Difference  # the launch effect less the difference in the read-out's stage
    reached: float  # the share of a full exposure that the most exposed twentieth of the units get
    bends: float  # the sign of a square in the exposure, or zero if the data show none
    leaves_a_drift: bool
    is_evened: bool  # whether the slope was allowed to vary with the number of neighbours
    handful_share: float  # of the launch effect's variance: the largest that a few treatments or outcomes carry
    curve: tuple[Bin, ...]


def estimate_launches(
    panel: Panel, selection: Selection, exposures: Sequence[Exposure], spec: LaunchSpec
) -> list[Launch | None]:
    """Each outcome's launch effect, or None where these data cannot give one."""
    models = outcomes_with_models(panel, selection, exposures)
    return [None if model is None else _launch(model, outcome, spec) for outcome, model in models]


def _launch(model: ExposureModel, outcome: Floats, spec: LaunchSpec) -> Launch | None:
    terms, centred, allocation = len(model.regressors), model.assignment.centred, spec.levels[:, None]
    moving = Instrument(centred * allocation, own=allocation)
    uneven = [model.exposure_instruments(graph, own.evening)[0] for graph, own in enumerate(model.exposed)]
    if (fit := model.fit(outcome, terms, [_square(model, 1.0), moving, *uneven], spec.across_stages)) is None:
        return None
    # Where only some units are enrolled, each one's slope goes with how many of its neighbours happen to be.
    is_uneven = any(fit.score(place).is_nonzero(_DOUBT_LEVEL) for place in range(terms + 2, len(fit.scores)))
    evened = None
    if is_uneven or spec.enrolled < 1:
        further = [_square(model, model.exposed[0].evening), moving]
        evened = model.evened().fit(outcome, terms, further, spec.across_stages)
    fit = evened or fit
    units, read = model.usable.any(axis=0), model.usable[spec.read_out]
    direct, spillover, seen = np.eye(terms)[0], np.zeros(terms), np.zeros(terms)
    for graph, exposed in enumerate(model.exposed):
        place = model.own_terms + 2 * graph
        # Neighbours that were never enrolled are not in the data, and a launch treats them too.
        spillover[place : place + 2] = exposed.full[units].mean() / spec.enrolled
        seen[place + 1] = exposed.actual[spec.read_out, read].mean()
    bend, drift = fit.score(terms), fit.score(terms + 1)
    weights = fit.weights_of(direct + spillover)
    by_outcome = np.einsum("kn,kn->n", fit.residuals, fit.residuals)[units]
    return Launch(
        direct=fit.value(direct),
        spillover=fit.value(spillover),
        launch=fit.value(direct + spillover),
        beyond_read_out=fit.value(spillover - seen),
        reached=_reached(model, spec),
        bends=float(np.sign(bend.estimate)) * bend.is_nonzero(_DOUBT_LEVEL),
        leaves_a_drift=drift.is_nonzero(_DOUBT_LEVEL),
        is_evened=evened is not None,
        handful_share=max(_handful_share(squares) for squares in (np.dot(weights, fit.errors.terms) ** 2, by_outcome)),
        curve=_curve(model, fit, outcome, spec.read_out),
    )


def _square(model: ExposureModel, weight: Floats | float) -> Instrument:
    """The randomised part of the square of the first graph's exposure."""
    exposure, exposed = model.assignment.exposures[0], model.exposed[0]
    shares, chance = model.treated - model.assignment.centred, exposed.actual - exposed.expected
    variance = (exposure.links.squared() @ (shares * (1 - shares)).T).T * exposure.scale**2
    # Each product of two treatments is counted under both, and the root of two gives it its whole variance.
    return Instrument(
        weight * ((2 * exposed.expected + chance) * chance - variance),
        factor=weight * (2 * exposed.expected + 2**0.5 * chance),
    )


def _reached(model: ExposureModel, spec: LaunchSpec) -> float:
    contrasted = model.assignment.centred.any(axis=1)
    shares = []
    for exposed in model.exposed:
        linked = np.flatnonzero(exposed.full > 0)[:_PLOTTED_CELLS]
        shares.append(np.quantile(exposed.actual[:, linked][contrasted].max(axis=0) / exposed.full[linked], 0.95))
    return float(min(shares) * spec.enrolled)


def _handful_share(squares: Floats) -> float:
    if len(squares) < 20 * HANDFUL or not squares.any():  # among so few, a handful always carry much
        return 0.0
    return float(np.partition(squares, -HANDFUL)[-HANDFUL:].sum() / squares.sum())


def _curve(model: ExposureModel, fit: Fit, outcome: Floats, read_out: int) -> tuple[Bin, ...]:
    """The outcome by arm and by the first graph's exposure, over all stages."""
    effects = sum(value * regressor for value, regressor in zip(fit.coefficients, model.regressors, strict=True))
    values = fit.residuals + effects + (outcome - effects)[read_out, model.usable[read_out]].mean()
    bins = []
    for arm in (False, True):
        cells = np.flatnonzero(model.usable & (model.treated == arm))
        cells = cells[:: max(1, len(cells) // _PLOTTED_CELLS)]
        exposure, own = model.exposed[0].actual.take(cells), values.take(cells)
        if len(cells) == 0:
            continue
        places = np.searchsorted(
            np.unique(np.quantile(exposure, np.arange(1, _BINS) / _BINS)), exposure + 1e-12 * exposure.max()
        )
        for inside in (places == place for place in np.unique(places)):
            if (count := np.count_nonzero(inside)) > 2:
                error = float(own[inside].std(ddof=1) / count**0.5)
                bins.append(Bin(arm, float(exposure[inside].mean()), float(own[inside].mean()), error))
    return tuple(bins)
