"""Laying a plan over a ramp: which stages followed it, and how well.

Compliance is the share of the controls in the forced clusters that the platform did switch on. The other clusters show
how many controls there would have been::

    compliance = 1 - (controls per unit in the forced clusters) / (controls per unit in the others)
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from interference_cli.core.arrays import Floats, Ints
from interference_cli.core.clusters.membership import Clusters, PlannedStep
from interference_cli.core.data.panel import Panel
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.plans.format import Plan
from interference_cli.ingest.ramp.loading import Ramp
from interference_cli.ingest.values.ids import NO_KEY
from interference_cli.scale.parts import Parts
from interference_cli.text import counted, listing

MIN_COMPLIANCE = 0.5  # below it, the result would hang more on who complied than on the randomisation
_MIN_MATCHED = 0.5  # of a plan's units must be in a long file, unless only some of its rows were asked for
_FOLLOWED_Z = 5  # standard errors by which the forced units' treated share must exceed the others' in a planned stage


def with_clusters_of(panel: Panel, plan: Plan) -> Panel:
    """The panel with each unit's planned cluster as its key: the cluster's number plus one, or `NO_KEY`."""
    return replace(panel, clusters=(plan.clusters_of(panel.keys) + 1).astype(np.uint64))


def compliance_of(controls: Floats, units: Floats) -> float | None:
    """The module's formula, from the counts in the other clusters and in the forced ones. None without controls."""
    return float(1 - controls[1] / units[1] / (controls[0] / units[0])) if controls[0] and units.all() else None


def with_logged_step(ramp: Ramp, plan: Plan, stages: Sequence[int], others: float, compliance: float | None) -> Ramp:
    """A ramp from logs, whose panel has the plan's clusters, with the step that the schedule names."""
    return _with_step(ramp, plan, _clusters_in(ramp, plan), tuple(stages), others, compliance)


def with_recognised_step(ramp: Ramp, plan: Plan, is_filtered: bool) -> Ramp:
    """A ramp from a long file, with the plan's clusters, and the stages in which the forced ones were switched on."""
    runner = ramp.shards.runner
    pieces = Parts(runner, ramp.shards.pieces).then(with_clusters_of, runner.hold(replace, plan)).kept()
    ramp = replace(ramp, shards=replace(ramp.shards, pieces=list(pieces.held)))
    matched = pieces.total(_planned_units)
    if not matched or (matched < _MIN_MATCHED * len(plan.keys) and not is_filtered):
        raise InputError(
            "plan_mismatch",
            f"{plan.name}: only {matched:,} of its {len(plan.keys):,} units are in {ramp.source}, whose ids look like "
            f"{listing(ramp.example_ids())}. Check that this is the ramp's plan, and export a row for every unit.",
        )
    clusters = _clusters_in(ramp, plan)
    is_forced = plan.forced[_numbers_in_plan(clusters)]
    # Both have shape (2, stages): the other clusters, and then the forced ones.
    present, treated = (
        np.array([counts[:, ~is_forced].sum(axis=1), counts[:, is_forced].sum(axis=1)])
        for counts in (clusters.present, clusters.treated)
    )
    shares, overall = treated / np.maximum(present, 1), treated.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    errors = np.sqrt(overall * (1 - overall) * (1 / np.maximum(present, 1)).sum(axis=0))
    followed = np.flatnonzero((shares[1] - shares[0] > _FOLLOWED_Z * errors) & present.all(axis=0)).tolist()
    if not followed:
        raise InputError(
            "plan_mismatch",
            f"{ramp.source}: no stage follows {plan.name}. In the last, {shares[1, -1]:.0%} of its forced units are "
            f"treated, and {shares[0, -1]:.0%} of the others. Check that this is the ramp's plan, and that the step "
            "has begun.",
        )
    present, treated = present[:, followed].sum(axis=1), treated[:, followed].sum(axis=1)
    compliance = compliance_of(present - treated, present)
    return _with_step(ramp, plan, clusters, tuple(followed), float(treated[0] / present[0]), compliance)


def _numbers_in_plan(clusters: Clusters) -> Ints:
    """Undoes the keys of `with_clusters_of`."""
    return clusters.keys - np.uint64(1)


def _planned_units(panel: Panel) -> int:
    return int(np.count_nonzero(panel.clusters != NO_KEY))


def _clusters_in(ramp: Ramp, plan: Plan) -> Clusters:
    """The plan's clusters that have a unit in the data. Their sizes are the plan's, so that losses show."""
    clusters = Clusters.of(ramp.shards, NO_KEY)
    numbers = _numbers_in_plan(clusters)
    return replace(clusters, sizes=plan.sizes[numbers], blocks=np.unique(plan.blocks[numbers], return_inverse=True)[1])


def _with_step(
    ramp: Ramp, plan: Plan, clusters: Clusters, stages: tuple[int, ...], others: float, compliance: float | None
) -> Ramp:
    start = ramp.stages[stages[0]]
    if compliance is not None and compliance < MIN_COMPLIANCE:
        raise InputError(
            "plan_not_followed",
            f"{ramp.source}: from {start}, the platform switched on only {max(compliance, 0):.0%} of the controls that "
            f"{plan.name} forces, which is too few to analyse. Check that this is the ramp's plan, and that its whole "
            "list was loaded by then.",
        )
    forced = plan.forced[_numbers_in_plan(clusters)]
    message = (
        f"From {start}, the plan forces {int(plan.sizes @ plan.forced):,} of its {counted(len(plan.keys), 'unit')}, in "
        f"{int(plan.forced.sum()):,} of {counted(len(plan.forced), 'cluster')}. The read-out is of the others."
    )
    notices = [Notice("planned_step", message)]
    if outside := ramp.shards.units - ramp.shards.panels.total(_planned_units):
        message = f"The launch effect leaves out {counted(outside, 'unit')} that the plan lacks, such as new ones."
        notices.append(Notice("outside_plan", message, units_left_out=outside))
    if stages[-1] < len(ramp.stages) - 1:
        notices.append(Notice("after_plan", "The launch effect leaves out the stages after the planned step."))
    step = PlannedStep(stages, forced, others, compliance, plan.containment)
    return replace(ramp, clusters=replace(clusters, step=step), notices=(*ramp.notices, *notices))
