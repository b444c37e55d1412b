"""The horizontal test (Algorithms 3 and 5, and the default built on them): does the effect move between stages?"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from interference_cli.core.arrays import (
    ROUNDING,
    Bools,
    Floats,
    Stream,
    generator,
    orthonormal_rows,
    residuals,
    split_by,
)
from interference_cli.core.census import Census
from interference_cli.core.draws import BUNDLES
from interference_cli.core.horizontal_nulls import (
    HorizontalSample,
    correlation,
    direct_distribution,
    role_sums,
    time_sums,
)
from interference_cli.core.horizontal_statistics import STATISTICS, Design, Sets, Statistic, Sums
from interference_cli.core.matching import Matching, matched_sets
from interference_cli.core.panel import Panel, histories, stages_in
from interference_cli.core.pvalues import Evidence
from interference_cli.core.runner import Held
from interference_cli.core.shards import Shards
from interference_cli.core.view import View

if TYPE_CHECKING:
    from interference_cli.core.graph import Exposure

_SMALL_STRATUM = 50  # units per stratum and shard; below it, shards would leave too many units without a partner


@dataclass(frozen=True)
class HorizontalSpec:
    statistic: str | Callable[[HorizontalSample], float]
    matching: Matching
    with_roles: bool  # the default preset's second null distribution
    permutations: int
    seed: int
    by_presence: bool = False  # compare only units that have rows in the same stages

    def tabulated(self, stages: int, with_graph: bool) -> Statistic | None:
        kind = STATISTICS.get(self.statistic) if isinstance(self.statistic, str) else None
        return None if kind is None else kind(stages, with_graph)


@dataclass(frozen=True)
class _Part:
    """One shard's share of one outcome's test."""

    sizes: Counter[str]
    varies: bool
    by_graph: list[dict[str, Sums] | Floats]  # sums by null distribution, or a finished distribution


def horizontal_test(
    shards: Shards,
    census: Census,
    view: View,
    shares: Sequence[Floats],
    exposures: Held | None,
    spec: HorizontalSpec,
) -> list[list[Evidence]]:
    """Evidence by outcome and graph (one entry without a graph). `shares` are each outcome's treated shares."""
    statistic = spec.tabulated(len(view.stages), exposures is not None)
    small_strata = shards.units / shards.count < _SMALL_STRATUM * census.strata_per_shard
    if shards.count > 1 and (exposures is not None or statistic is None or small_strata):
        shards = shards.as_one()
    bundles = max(64, BUNDLES // shards.count)
    parts = shards.map(_test_shard, view, shares, exposures, spec, bundles, label="Permuting")
    return [
        _evidence(outcome, statistic, transform.reason)
        for outcome, transform in zip(zip(*parts, strict=True), view.transforms, strict=True)
    ]


@dataclass(frozen=True)
class _Layout:
    """All that follows from which units have an outcome, and nothing that follows from its values."""

    groups: list[Sets]
    candidates: int  # units treated in two stages or more
    complete: Bools
    exposures: list[Floats]
    covariate_basis: Floats | None


def _test_shard(
    panel: Panel,
    number: int,
    view: View,
    shares: Sequence[Floats],
    exposures: Sequence["Exposure"] | None,
    spec: HorizontalSpec,
    bundles: int,
) -> list[_Part]:
    panel = panel.at_stages(view.stages)
    regressors = view.encoding.regressors(panel)
    graphs = exposures or []
    statistic = spec.tabulated(len(view.stages), bool(graphs))
    outcomes = view.each_outcome(panel, lambda complete: _layout(panel, complete, regressors, graphs, spec, number))
    parts = []
    for (outcome, layout), share in zip(outcomes, shares, strict=True):
        designs = [
            Design(share, regressors, exposure, _standardised(graph.degree))
            for graph, exposure in zip(graphs, layout.exposures, strict=True)
        ]
        parts.append(_part(outcome, layout, designs or [Design(share, regressors)], statistic, spec, number, bundles))
    return parts


def _standardised(values: Floats) -> Floats:
    return np.asarray((values - values.mean()) / (values.std() or 1.0))


def _layout(
    panel: Panel, complete: Bools, regressors: Floats, graphs: Sequence["Exposure"], spec: HorizontalSpec, number: int
) -> _Layout:
    history = histories(panel.treated)
    one = history.dtype.type(1)
    treated = np.flatnonzero(complete & (history & (history - one) != 0))  # two bits or more
    controls = np.flatnonzero(complete & (history == 0))
    found = matched_sets(
        treated,
        controls,
        panel.stratum_codes(spec.by_presence),
        np.vstack([regressors, *(graph.degree for graph in graphs)]),
        reduce(add, (graph.neighbours.matrix for graph in graphs)) if spec.matching.along_edges else None,
        spec.matching,
        generator(spec.seed, Stream.MATCHING, number),
        np.bitwise_count(history) if spec.with_roles and len(panel.treated) > 2 else None,
    )
    groups = [
        Sets(
            stages_in(int(history[members[0, same[0]]])), members if len(same) == members.shape[1] else members[:, same]
        )
        for members in found
        for same in split_by(history[members[0]])
    ]
    role_blind = spec.with_roles and spec.statistic == "trend"
    adjusts = spec.with_roles and spec.statistic != "did" and len(regressors) > 0 and len(groups) > 0
    return _Layout(
        groups,
        len(treated),
        complete,
        [graph.of(_role_blind(panel.treated, groups, graph) if role_blind else panel.treated) for graph in graphs],
        orthonormal_rows(regressors[:, complete]) if adjusts else None,
    )


def _role_blind(treated: Bools, groups: Sequence[Sets], graph: "Exposure") -> Floats:
    """Treatments with each set's spread evenly over its members, so that no redraw of roles changes an exposure.

    A custom exposure may need zeros and ones, so for it the sets count as untreated.
    """
    blind = treated.astype(np.float64)
    for sets in groups:
        blind[sets.stages[:, None, None], sets.members] = 0 if graph.function else 1 / len(sets.members)
    return blind


def _part(
    outcome: Floats,
    layout: _Layout,
    designs: Sequence[Design],
    statistic: Statistic | None,
    spec: HorizontalSpec,
    number: int,
    bundles: int,
) -> _Part:
    groups = layout.groups
    sets = sum(map(len, groups))
    sizes = Counter(
        sets=sets,
        controls=sum(group.members[1:].size for group in groups),
        unmatched=layout.candidates - sets,
        sets_across_allocations=sum(len(group) for group in groups if np.ptp(designs[0].shares[group.stages]) > 0),
    )
    if not sets:
        return _Part(sizes, False, [{} for _ in designs])
    members = _gathered(outcome, groups)
    gaps, varies = [], False
    for values in members:
        # Taking differences first keeps a large common offset out of the mean's rounding.
        gap = (values[:, :1] - values[:, 1:]).mean(axis=1)
        centred = gap - gap.mean(axis=0)
        varies |= bool(np.abs(centred).max() > ROUNDING * max(values.max(), -values.min()))
        gaps.append(centred if statistic and statistic.within_sets else gap)
    if layout.covariate_basis is not None:
        # Fitted on every unit alike, whatever its arm, so the residuals do not depend on who plays which role.
        adjusted = np.zeros_like(outcome)
        adjusted[:, layout.complete] = residuals(outcome[:, layout.complete], layout.covariate_basis)
        members = _gathered(adjusted, groups)
    bundle = -(-sets // bundles) if spec.with_roles else 1
    by_graph: list[dict[str, Sums] | Floats] = []
    for design in designs:
        time, role = (generator(spec.seed, stream, number) for stream in (Stream.TIME, Stream.ROLE))
        if statistic is None:
            function = spec.statistic if callable(spec.statistic) else correlation
            by_graph.append(direct_distribution(groups, outcome, function, design, spec.permutations, time))
            continue
        sums = {"time": time_sums(groups, gaps, statistic, design, bundle, spec.permutations, time)}
        if spec.with_roles:
            sums["role"] = role_sums(groups, members, statistic, design, bundle, spec.permutations, role)
        by_graph.append(sums)
    return _Part(sizes, varies, by_graph)


def _gathered(outcome: Floats, groups: Sequence[Sets]) -> list[Floats]:
    """Stages by members by sets, for each group."""
    return [
        (outcome if len(sets.stages) == len(outcome) else outcome[sets.stages]).take(sets.members, axis=1)
        for sets in groups
    ]


def _evidence(parts: Sequence[_Part], statistic: Statistic | None, reason: str | None) -> list[Evidence]:
    sizes = {name: sum(part.sizes[name] for part in parts) for name in parts[0].sizes}
    if reason is None and not sizes["sets"] + sizes["unmatched"]:
        reason = "no unit with an outcome in every stage is treated in two stages or more"
    elif reason is None and not sizes["sets"]:
        reason = "no treated unit has a never-treated unit to be compared with"
    elif reason is None and not any(part.varies for part in parts):
        reason = "the gap between treated and control units is the same in every stage of every set"
    if reason is not None:
        return [Evidence(reason=reason, sizes=sizes)] * len(parts[0].by_graph)
    evidence = []
    for by_shard in zip(*(part.by_graph for part in parts if part.sizes["sets"]), strict=True):
        if statistic is None:
            distributions = {"time": np.asarray(by_shard[0])}
        else:
            finish = {"time": statistic.finish, "role": statistic.finish_roles}
            distributions = {null: finish[null](reduce(add, (sums[null] for sums in by_shard))) for null in by_shard[0]}
        evidence.append(Evidence.checked(distributions, sizes))
    return evidence


def with_spillover(drift: Evidence, spillover: Evidence) -> Evidence:
    """Add the vertical score's distribution, for spillover that reaches both arms and so leaves no drift."""
    if drift.reason or spillover.reason:
        return drift
    return replace(drift, distributions={**drift.distributions, "spillover": spillover.main})
