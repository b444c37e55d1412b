"""The stage of a log that followed a plan.

It is analysed as assigned: a forced unit counts as treated there, whatever its rows say, and whether or not the
platform logs the units on an allow-list. Those rows only measure the compliance. The other units' rows are read as in
any stage.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from interference_cli.core.arrays import Floats
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError, UsageError
from interference_cli.ingest.logs.histories import decode_assignments
from interference_cli.ingest.logs.timeline import DAY, DAY_SECONDS, ScheduledStage, Window, label_of, seconds
from interference_cli.ingest.plans.format import Plan
from interference_cli.ingest.plans.steps import compliance_of
from interference_cli.ingest.ramp.arms import Arm
from interference_cli.ingest.ramp.rows import Layout
from interference_cli.scale.batches import BUCKETS, Rows
from interference_cli.text import counted

_MAX_IN_BOTH_ARMS = 0.01  # of the plan's units; more were switched on before the step's date
_MIN_SEEN = 0.2  # of the plan's units must be in the logs, as active units will be


def logged_compliance(control_rows: Floats, plan: Plan, stage: ScheduledStage, last_window: Window) -> float | None:
    """The compliance up to the end of the last window. It counts rows, so a list that was loaded late counts in part.

    Parameters
    ----------
    control_rows : shape (2, days)
        The control rows on each day of the stage, in the other clusters and in the forced ones.
    """
    days = math.ceil((last_window.stop - stage.start) / DAY)
    return compliance_of(control_rows[:, :days].sum(axis=1), np.bincount(plan.forced, plan.sizes, 2))


def stages_up_to_plan(
    stages: Sequence[ScheduledStage], is_scheduled: bool, has_plan: bool
) -> tuple[list[ScheduledStage], list[Notice]]:
    """The stages up to the planned one. It refuses a plan without its stage, and the stage without a plan."""
    planned = [number for number, stage in enumerate(stages) if stage.follows_plan]
    if has_plan and not is_scheduled:
        raise UsageError("bad_option", "--plan needs the step's date in --schedule, as in 2026-03-30=plan.")
    if not planned:
        return list(stages), []
    if not has_plan:
        raise UsageError(
            "bad_option",
            f"--schedule follows a plan from {label_of(stages[planned[0]].start)}. Give it as --plan to `ifx estimate` "
            "or `ifx screen`, or stop before that date with --until.",
        )
    kept = list(stages[: planned[0] + 1])
    if len(kept) == len(stages):
        return kept, []
    return kept, [
        Notice("after_plan", f"The logs are read up to {label_of(kept[-1].stop)}, where the planned step ends.")
    ]


def mismatch_error(finding: Exception, plan: Plan, source: str) -> InputError:
    return InputError(
        "plan_mismatch",
        f"{source}: without the units that {plan.name} forces, the log contradicts --schedule: {finding}. Check that "
        "this is the ramp's plan, and the step's date. If the other units moved to another percentage, write its step "
        "as DATE=plan+PERCENT.",
    )


def unit_filter(assignments: Sequence[Layout]) -> str | None:
    """A column by which --where chooses among the log's units, and not only among its tests."""
    for layout in assignments:
        tests = {column for role, column in layout.labels.items() if role.startswith(("test", "flag"))}
        if others := [name for name in layout.filters if name not in tests]:
            return others[0]
    return None


def filter_deadline(assignments: Sequence[Layout], stages: Sequence[ScheduledStage]) -> int | None:
    """If --where chooses among the log's units and not only its tests, the time by which a unit must have matched.

    That is a day before the step, since from then on the plan may change who is logged.
    """
    column = unit_filter(assignments)
    if column and len(stages) == 1:
        raise UsageError(
            "bad_option",
            f"--where cannot choose the plan's units by {column!r}, since the log has no stage before the step. "
            "Give that column in --attributes, or filter the log beforehand if it describes no unit.",
        )
    return int(seconds([stages[-1].start])[0]) - DAY_SECONDS if column else None


def part_of(plan: Plan, buckets: range) -> Plan:
    """The plan's units in one range of keys."""
    leading = (plan.keys >> np.uint64(65 - BUCKETS.bit_length())).astype(np.intp)
    rows = slice(*np.searchsorted(leading, [buckets.start, buckets.stop]))
    return replace(plan, keys=plan.keys[rows], clusters=plan.clusters[rows])


def without_forced_rows(
    parts: Sequence[Rows], arms: Mapping[str | None, Arm], plan: Plan, stage: ScheduledStage
) -> tuple[list[Rows], Floats]:
    """The assignment rows without those of forced units in the planned stage, and that stage's control rows.

    Their rows from the day before go too, whatever the arm, since a list is often loaded the evening before.
    """
    start, stop = seconds([stage.start, stage.stop]).tolist()
    days = math.ceil((stop - start) / DAY_SECONDS)
    kept, counts = [], np.zeros((2, days))
    for part in parts:
        keys, times, arm = decode_assignments([part], arms)
        clusters = plan.clusters_of(keys)
        is_forced, in_stage = plan.is_forced(clusters), (times >= start) & (times < stop) & (clusters >= 0)
        controls = in_stage & (arm == Arm.CONTROL)
        cells = is_forced[controls] * days + (times[controls].astype(np.intp) - start) // DAY_SECONDS
        counts += np.bincount(cells, minlength=2 * days).reshape(2, days)
        is_kept = ~(is_forced & (times >= start - DAY_SECONDS) & (times < stop))
        kept.append(Rows({name: values[is_kept] for name, values in part.columns.items()}, part.labels))
    return kept, counts


def require_match(plan: Plan, counts: Counter[str], is_filtered: bool, start: datetime, source: str) -> None:
    """Refuse a plan whose units are not the logs', or that was switched on before its date."""
    active, in_both_arms = counts["planned_and_seen"], counts["listed_in_both_arms"]
    if not active or (active < _MIN_SEEN * len(plan.keys) and not is_filtered):
        raise InputError(
            "plan_mismatch",
            f"{plan.name}: only {active:,} of its {len(plan.keys):,} units are in {source} or have an event. "
            "Check that this is the ramp's plan, and that --unit-col is the one that it was made with.",
        )
    if in_both_arms > _MAX_IN_BOTH_ARMS * len(plan.keys):
        raise InputError(
            "plan_mismatch",
            f"{source}: {counted(in_both_arms, 'unit')} of {plan.name} changed arm in a way that neither it nor the "
            f"schedule explains. Check that this is the ramp's plan, and that its step began on {label_of(start)}.",
        )
