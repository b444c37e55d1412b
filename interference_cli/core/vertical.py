"""The vertical test (Algorithms 1, 2 and 4, and the default built on them): do others' treatments predict outcomes?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, Stream, generator
from interference_cli.core.focal import designed_split, random_split
from interference_cli.core.graph import Exposure
from interference_cli.core.panel import Panel, histories
from interference_cli.core.pvalues import Evidence
from interference_cli.core.runner import POOL, Held, using
from interference_cli.core.shards import Shards
from interference_cli.core.transforms import transform_for
from interference_cli.core.vertical_nulls import Auxiliary, LinearScore, Scorer, ThroughExposure
from interference_cli.core.vertical_statistics import (
    Custom,
    Evaluator,
    FocalData,
    Regression,
    Score,
    VerticalSample,
    score_residuals,
)
from interference_cli.core.view import View
from interference_cli.errors import InputError

BLOCK = 64  # permutations that share a generator; blocks are what threads and workers take
RING_UNITS = 2**15  # from this many auxiliary units, the score turns rings in place of shuffling
_BATCH_CELLS = 2**23  # units times stages times permutations in memory at once


@dataclass(frozen=True)
class VerticalSpec:
    statistic: str | Callable[[VerticalSample], float]
    focal: str  # "designed" or "random"; a panel's own focal column overrides it
    permutations: int
    seed: int
    allocation: float | None = None


@dataclass(frozen=True)
class Study:
    """One split, and a scorer for each graph and each set of outcomes with the same gaps."""

    spec: VerticalSpec
    auxiliary: Auxiliary
    scorers: list[tuple[int, list[int], Scorer]]  # the graph, the outcomes, and their scorer
    graphs: int
    reasons: list[str | None]
    focal_units: list[int]
    batch: int
    has_callable: bool

    @property
    def turns_rings(self) -> bool:
        linear = all(isinstance(scorer, LinearScore) for _, _, scorer in self.scorers)
        return linear and self.spec.allocation is None and len(self.auxiliary.units) >= RING_UNITS


def vertical_test(shards: Shards, view: View, exposures: Held, spec: VerticalSpec) -> list[list[Evidence]]:
    """Evidence by outcome and graph. All graphs share one split and the same permutations."""
    runner = shards.runner
    study = runner.hold(prepare, shards.whole, view, exposures, spec)
    blocks, has_callable = runner.call(_schedule, study)
    # Users' functions need not be safe to call from several threads.
    with using(POOL, None if has_callable else POOL.get()):
        redrawn = runner.map(_block, [(study, block) for block in range(blocks)], "Permuting")
    return runner.call(_evidence, study, redrawn)


def prepare(panel: Panel, view: View, exposures: Sequence[Exposure], spec: VerticalSpec) -> Study:
    panel = panel.at_stages(view.stages)
    is_focal = _split(panel, exposures, spec)
    # A unit with no row in a stage counts as untreated there, so it can only trade places with its like.
    strata = panel.stratum_codes(by_presence=True)
    auxiliary = _auxiliary(panel.treated, np.flatnonzero(~is_focal), strata, spec.allocation)
    regressors = view.encoding.regressors(panel)
    reasons, sizes = [], []
    alike: dict[bytes, tuple[Ints, dict[int, Floats]]] = {}
    for place, (number, scale) in enumerate(zip(view.outcomes, view.transforms, strict=True)):
        usable = is_focal & ~np.isnan(panel.outcomes[number]).any(axis=0)
        focal = np.flatnonzero(usable)
        outcome = panel.outcomes[number][:, focal]
        # Fitted afresh on the focal units: the view's own fit has seen auxiliary outcomes.
        transform = transform_for(scale.kind, outcome, histories(panel.treated)[focal] == 0)
        reasons.append(_obstacle(outcome, auxiliary) or transform.reason)
        sizes.append(len(focal))
        if reasons[-1] is None:
            alike.setdefault(np.packbits(usable).tobytes(), (focal, {}))[1][place] = transform(outcome)

    def scorer(exposure: Exposure, focal: Ints, outcomes: list[Floats]) -> Scorer:
        in_strata = None if strata is None else strata[focal]
        data = FocalData(panel.treated[:, focal], regressors[:, focal], exposure.degree[focal], in_strata, outcomes)
        if spec.statistic == "score" and exposure.function is None:
            return LinearScore(exposure, panel.treated, strata, focal, auxiliary, score_residuals(data))
        return ThroughExposure(exposure, panel.treated, focal, auxiliary.units, _evaluator(data, spec))

    scorers = [
        (graph, list(outcomes), scorer(exposure, focal, list(outcomes.values())))
        for graph, exposure in enumerate(exposures)
        for focal, outcomes in alike.values()
        if exposure.degree.any()
    ]
    batch = int(np.clip(_BATCH_CELLS // panel.treated.size, 1, BLOCK))
    has_callable = callable(spec.statistic) or any(exposure.function for exposure in exposures)
    return Study(spec, auxiliary, scorers, len(exposures), reasons, sizes, batch, has_callable)


def _split(panel: Panel, exposures: Sequence[Exposure], spec: VerticalSpec) -> Bools:
    if panel.focal is not None:
        return panel.focal
    rng = generator(spec.seed, Stream.SPLIT)
    return designed_split(exposures, rng) if spec.focal == "designed" else random_split(panel.treated, rng)


def _auxiliary(treated: Bools, units: Ints, strata: Ints | None, allocation: float | None) -> Auxiliary:
    if strata is not None:
        units = units[np.argsort(strata[units], kind="stable")]
    rows = np.ascontiguousarray(treated[:, units].T)
    if allocation is not None and len(units):
        from scipy.stats import binomtest

        # Redrawing at the wrong rate would give a confident, wrong p-value.
        if binomtest(int(rows.sum()), rows.size, allocation).pvalue < 1e-6:
            raise InputError(
                "allocation_mismatch",
                f"--allocation is {allocation:g}, but {rows.mean():.1%} of the {len(units):,} auxiliary units are "
                "treated, which chance cannot explain. Correct it, or leave it out to permute.",
            )
    return Auxiliary(units, None if strata is None else strata[units], rows, allocation)


def _obstacle(outcome: Floats, auxiliary: Auxiliary) -> str | None:
    if outcome.shape[1] < 3:
        return "fewer than three focal units have an outcome in every stage"
    if not np.ptp(outcome, axis=1).any():
        return "the outcome does not vary among the focal units"
    if len(auxiliary.units) == 0:
        return "every unit is focal, so there are no treatments to permute"
    if auxiliary.allocation is None and (auxiliary.rows == auxiliary.rows[0]).all():
        return "all auxiliary units have the same treatments"
    return None


def _evaluator(data: FocalData, spec: VerticalSpec) -> Evaluator:
    if callable(spec.statistic):
        return Custom(data, spec.statistic)
    return Score(data) if spec.statistic == "score" else Regression(data, spec.statistic == "correlation")


def _schedule(study: Study) -> tuple[int, bool]:
    return 0 if study.turns_rings or not study.scorers else -(-study.spec.permutations // BLOCK), study.has_callable


def _block(study: Study, block: int) -> list[Floats]:
    rng = generator(study.spec.seed, Stream.AUXILIARY, block)
    count = min(BLOCK, study.spec.permutations - block * BLOCK)
    batches = []
    for done in range(0, count, study.batch):
        rows = study.auxiliary.redrawn(min(study.batch, count - done), rng)
        batches.append([scorer(rows) for _, _, scorer in study.scorers])
    return [np.hstack(parts) for parts in zip(*batches, strict=True)]


def _evidence(study: Study, redrawn: Sequence[list[Floats]]) -> list[list[Evidence]]:
    spec, auxiliary = study.spec, study.auxiliary
    sizes = [{"focal_units": focal, "auxiliary_units": len(auxiliary.units)} for focal in study.focal_units]
    evidence = [
        [Evidence({}, reason or "the graph joins no two units", size)] * study.graphs
        for reason, size in zip(study.reasons, sizes, strict=True)
    ]
    for place, (graph, outcomes, scorer) in enumerate(study.scorers):
        if study.turns_rings and isinstance(scorer, LinearScore):
            values = scorer.by_rings(auxiliary, spec.permutations, generator(spec.seed, Stream.AUXILIARY))
        else:
            values = np.hstack([scorer(auxiliary.rows[None]), *(block[place] for block in redrawn)])
        for outcome, distribution in zip(outcomes, values, strict=True):
            evidence[outcome][graph] = Evidence.checked({"auxiliary": distribution}, sizes[outcome])
    return evidence
