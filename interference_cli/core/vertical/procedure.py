"""The vertical test (Algorithms 1, 2 and 4, and the default built on them): do others' treatments predict outcomes?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, Stream, generator
from interference_cli.core.data.graph import Exposure
from interference_cli.core.data.panel import Panel, histories
from interference_cli.core.data.selection import Selection
from interference_cli.core.data.shards import Shards
from interference_cli.core.data.transforms import transform_for
from interference_cli.core.evidence import Evidence, OutcomeEvidence
from interference_cli.core.vertical.nulls import Auxiliary, LinearScore, Scorer, ThroughExposure
from interference_cli.core.vertical.splits import designed_split, random_split
from interference_cli.core.vertical.statistics import (
    Custom,
    Evaluator,
    FocalData,
    Regression,
    Score,
    VerticalSample,
    score_residuals,
)
from interference_cli.errors import InputError
from interference_cli.scale.runner import Held
from interference_cli.scale.threads import POOL, using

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


class _Scoring(NamedTuple):
    graph: int
    outcomes: list[int]
    scorer: Scorer


@dataclass(frozen=True)
class _PreparedTest:
    """One split, and a scorer for each graph and each set of outcomes with the same gaps."""

    spec: VerticalSpec
    auxiliary: Auxiliary
    scorers: list[_Scoring]
    graphs: int
    reasons: list[str | None]
    focal_units: list[int]
    batch: int
    has_callable: bool

    @property
    def turns_rings(self) -> bool:
        linear = all(isinstance(scoring.scorer, LinearScore) for scoring in self.scorers)
        return linear and self.spec.allocation is None and len(self.auxiliary.units) >= RING_UNITS


def vertical_test(
    shards: Shards, selection: Selection, exposures: Held[Sequence[Exposure]], spec: VerticalSpec
) -> list[OutcomeEvidence]:
    """Each outcome's evidence, from one split and the same permutations for all graphs."""
    runner = shards.runner
    test = runner.hold(_prepared, shards.whole, selection, exposures, spec)
    blocks, has_callable = runner.call(_schedule, test)
    # Users' functions need not be safe to call from several threads.
    with using(POOL, None if has_callable else POOL.get()):
        redrawn = runner.map(_block, [(test, block) for block in range(blocks)], "Permuting")
    return runner.call(_evidence, test, redrawn)


def _prepared(panel: Panel, selection: Selection, exposures: Sequence[Exposure], spec: VerticalSpec) -> _PreparedTest:
    panel = panel.at_stages(selection.stages)
    is_focal = _split(panel, exposures, spec)
    # A unit with no row in a stage counts as untreated there, so it can only trade places with its like.
    strata = panel.stratum_codes(by_presence=True)
    auxiliary = _auxiliary(panel.treated, np.flatnonzero(~is_focal), strata, spec.allocation)
    regressors = selection.encoding.regressors(panel)
    reasons, sizes = [], []
    alike: dict[bytes, tuple[Ints, dict[int, Floats]]] = {}
    for place, (number, scale) in enumerate(zip(selection.outcomes, selection.transforms, strict=True)):
        raw = selection.raw_outcome(panel, number)
        usable = is_focal & ~np.isnan(raw).any(axis=0)
        focal = np.flatnonzero(usable)
        outcome = raw[:, focal]
        # Fitted afresh on the focal units: the selection's own fit has seen auxiliary outcomes.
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
        _Scoring(graph, list(outcomes), scorer(exposure, focal, list(outcomes.values())))
        for graph, exposure in enumerate(exposures)
        for focal, outcomes in alike.values()
        if exposure.degree.any()
    ]
    batch = int(np.clip(_BATCH_CELLS // panel.treated.size, 1, BLOCK))
    has_callable = callable(spec.statistic) or any(exposure.function for exposure in exposures)
    return _PreparedTest(spec, auxiliary, scorers, len(exposures), reasons, sizes, batch, has_callable)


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


def _schedule(test: _PreparedTest) -> tuple[int, bool]:
    return 0 if test.turns_rings or not test.scorers else -(-test.spec.permutations // BLOCK), test.has_callable


def _block(test: _PreparedTest, block: int) -> list[Floats]:
    rng = generator(test.spec.seed, Stream.AUXILIARY, block)
    count = min(BLOCK, test.spec.permutations - block * BLOCK)
    batches = []
    for done in range(0, count, test.batch):
        rows = test.auxiliary.redrawn(min(test.batch, count - done), rng)
        batches.append([scoring.scorer(rows) for scoring in test.scorers])
    return [np.hstack(parts) for parts in zip(*batches, strict=True)]


def _evidence(test: _PreparedTest, redrawn: Sequence[list[Floats]]) -> list[OutcomeEvidence]:
    spec, auxiliary = test.spec, test.auxiliary
    sizes = [{"focal_units": focal, "auxiliary_units": len(auxiliary.units)} for focal in test.focal_units]
    evidence = [
        [Evidence({}, reason or "the graph joins no two units", size)] * test.graphs
        for reason, size in zip(test.reasons, sizes, strict=True)
    ]
    for place, (graph, outcomes, scorer) in enumerate(test.scorers):
        if test.turns_rings and isinstance(scorer, LinearScore):
            values = scorer.by_rings(auxiliary, spec.permutations, generator(spec.seed, Stream.AUXILIARY))
        else:
            values = np.hstack([scorer(auxiliary.rows[None]), *(block[place] for block in redrawn)])
        for outcome, distribution in zip(outcomes, values, strict=True):
            evidence[outcome][graph] = Evidence.checked({"auxiliary": distribution}, sizes[outcome])
    return [OutcomeEvidence(by_graph) for by_graph in evidence]
