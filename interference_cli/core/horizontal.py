"""The horizontal test (Algorithms 3 and 5, and the default built on them): does the effect move between stages?"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np

from interference_cli.core.arrays import (
    ROUNDING,
    Bools,
    Floats,
    Ints,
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
    direct_over_roles,
    direct_over_time,
    role_sums,
    time_sums,
)
from interference_cli.core.horizontal_statistics import STATISTICS, Design, Sets, Statistic
from interference_cli.core.matching import Matching, dealt_sets, matched_sets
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
    by_graph: list[dict[str, Any]]  # by null distribution: its Sums, or for a direct statistic its values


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
    role_groups: list[Sets]  # empty without the role null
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
    strata, matching = panel.stratum_codes(spec.by_presence), spec.matching
    rng = generator(spec.seed, Stream.MATCHING, number)
    worth = np.bitwise_count(history) if spec.with_roles and len(panel.treated) > 2 else None
    features = np.vstack([regressors, *(graph.degree for graph in graphs)])
    adjacency = reduce(add, (graph.neighbours.matrix for graph in graphs)) if matching.along_edges else None
    groups = _by_history(matched_sets(treated, controls, strata, features, adjacency, matching, rng, worth), history)
    # A spillover that reaches every member alike, which is what `correlation` looks for, favours no role.
    role_groups = groups if spec.with_roles and spec.statistic != "correlation" else []
    if role_groups and not matching.is_random:
        # A matched control is not exchangeable with the unit that it was chosen for. Roles get sets of their own.
        role_groups = _by_history(dealt_sets(treated, controls, strata, None, rng, worth), history)
    blind = spec.statistic == "trend" or callable(spec.statistic)
    adjusts = role_groups and spec.statistic in ("trend", "adjusted-did", "anova") and len(regressors)
    return _Layout(
        groups,
        role_groups,
        len(treated),
        complete,
        [graph.of(_role_blind(panel.treated, role_groups if blind else [], graph)) for graph in graphs],
        orthonormal_rows(regressors[:, complete]) if adjusts else None,
    )


def _by_history(found: Sequence[Ints], history: Ints) -> list[Sets]:
    groups = []
    for members in found:
        for same in split_by(history[members[0]]):
            stages = stages_in(int(history[members[0, same[0]]]))
            groups.append(Sets(stages, members if len(same) == members.shape[1] else members[:, same]))
    return groups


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
        sets_across_allocations=sum(len(group) for group in groups if _differ(designs[0].shares[group.stages])),
    )
    if not sets:
        return _Part(sizes, False, [{} for _ in designs])
    members = _gathered(outcome, groups)
    gaps, varies = [], False
    for values in members:
        # Taking differences first keeps a large common offset out of the mean's rounding.
        gap = (values[:, :1] - values[:, 1:]).mean(axis=1)
        centred = gap - gap.mean(axis=0)
        varies = varies or bool(np.abs(centred).max() > ROUNDING * max(values.max(), -values.min()))
        gaps.append(centred if statistic and statistic.within_sets else gap)
    if layout.covariate_basis is not None:
        # Fitted on every unit alike, whatever its arm, so the residuals do not depend on who plays which role.
        adjusted = np.zeros_like(outcome)
        adjusted[:, layout.complete] = residuals(outcome[:, layout.complete], layout.covariate_basis)
        members = _gathered(adjusted, layout.role_groups)
    elif layout.role_groups is not groups:
        members = _gathered(outcome, layout.role_groups)
    bundle, count = -(-sets // bundles) if spec.with_roles else 1, spec.permutations
    by_graph = []
    for design in designs:
        time, role = (generator(spec.seed, stream, number) for stream in (Stream.TIME, Stream.ROLE))
        nulls: dict[str, Any]
        if statistic is None:
            function = spec.statistic if callable(spec.statistic) else correlation
            nulls = {"time": direct_over_time(groups, outcome, function, design, count, time)}
            if layout.role_groups:
                nulls["role"] = direct_over_roles(layout.role_groups, outcome, function, design, count, role)
        else:
            nulls = {"time": time_sums(groups, gaps, statistic, design, bundle, count, time)}
            if layout.role_groups:
                nulls["role"] = role_sums(layout.role_groups, members, statistic, design, bundle, count, role)
        by_graph.append(nulls)
    return _Part(sizes, varies, by_graph)


def _differ(shares: Floats) -> bool:
    """By more than a few late joiners or drop-outs would make one allocation differ from itself."""
    return bool(np.ptp(shares) > 0.05 * shares.max())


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
            distributions = by_shard[0]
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
