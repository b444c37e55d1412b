"""Who is compared with whom in one shard. Nothing here is ever given an outcome."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from interference_cli.core.arrays import (
    Bools,
    Floats,
    Ints,
    Stream,
    generator,
    orthonormal_rows,
    split_by,
)
from interference_cli.core.data.panel import Panel, histories, stages_in
from interference_cli.core.horizontal.matching import dealt_sets, matched_sets
from interference_cli.core.horizontal.spec import HorizontalSpec
from interference_cli.core.horizontal.statistics import Sets

if TYPE_CHECKING:
    from interference_cli.core.data.graph import Exposure


@dataclass(frozen=True)
class Comparisons:
    """All that follows from which units have an outcome, and nothing that follows from its values."""

    groups: list[Sets]
    role_groups: list[Sets]  # empty without the role null
    candidates: int  # units treated in two stages or more
    complete: Bools
    exposures: list[Floats]
    covariate_basis: Floats | None


def comparisons_in(
    panel: Panel, complete: Bools, regressors: Floats, graphs: Sequence["Exposure"], spec: HorizontalSpec, number: int
) -> Comparisons:
    """The sets of shard `number`, among the units that are `complete`."""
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
    return Comparisons(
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
