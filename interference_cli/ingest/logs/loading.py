"""Loading one ramp from logs: scan them, tell how the ramp was run, cut windows, and join all into shards."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import reduce
from operator import add

import numpy as np

from interference_cli.core.data.panel import Panel
from interference_cli.core.data.summaries import LogSummary
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError, NotTestableError, UsageError, counted, listing
from interference_cli.ingest.formats.blemishes import reading_notices
from interference_cli.ingest.logs import accounting, timeline
from interference_cli.ingest.logs.attributes import covariate_names, read_attributes
from interference_cli.ingest.logs.columns import LogLayouts, LogTables, attribute_columns, log_layouts, totals_of
from interference_cli.ingest.logs.design import ContradictionError, Design, design_of, shares_found
from interference_cli.ingest.logs.jumps import Guess, daily_counts, guess_schedule
from interference_cli.ingest.logs.panels import PanelPlan, assemble_panel, with_ratios_linearised
from interference_cli.ingest.logs.rows import LogTally, assignment_batch, event_batch
from interference_cli.ingest.logs.sightings import SightingCounts, arm_labels, collect_sightings
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.timeline import DAY, Stage, Window, label_of, midnight
from interference_cli.ingest.logs.windows import choose_windows
from interference_cli.ingest.ramp.accounting import no_rows
from interference_cli.ingest.ramp.arms import Arm
from interference_cli.ingest.ramp.loading import (
    Ramp,
    RowCounts,
    checked_census,
    first_keys,
    labels_behind,
    ranges_for,
    sharded,
    source_name,
)
from interference_cli.ingest.ramp.prepared import baseline_column
from interference_cli.ingest.ramp.rows import Layout
from interference_cli.ingest.ramp.scanning import Scan, scan_rows
from interference_cli.ingest.values.ids import as_text
from interference_cli.scale.local import LocalRunner

_LONGEST_GUESS = 366  # days


@dataclass(frozen=True)
class LoggedRamp:
    ramp: Ramp
    assignments: list[Layout]  # to look up the ids behind the panel's keys
    attributes: list[Layout]


@dataclass(frozen=True)
class _AssignmentLog:
    source: str
    scan: Scan[LogTally]
    arms: Mapping[str | None, Arm]
    days: Counter[date]


def load_logs(tables: LogTables, spec: LogSpec, runner: LocalRunner) -> LoggedRamp:
    """The ramp that the logs hold, with a stage for each window."""
    layouts = log_layouts(tables, spec)
    log = _scan_assignments(layouts, source_name(tables.assignments), spec, runner)
    if spec.schedule is None:
        raise UsageError(
            "missing_schedule", f"{log.source}: a log needs --schedule. {_guess(log, spec, runner).advice}"
        )
    events, event_days = _scan_events(layouts, source_name(tables.events), spec, runner)
    until = _until(event_days, spec)
    stages = timeline.stages_of(spec.schedule, spec.zone, until)
    if not stages:
        raise NotTestableError(
            "too_few_stages", f"{log.source}: the logs end at {label_of(until)}, before the schedule treats anyone."
        )
    by_date = not all(any(tally.has_clock for tally in scan.tallies) for scan in (log.scan, events))
    # A log of dates alone puts all of a day at its midnight, so a stage's sightings begin there.
    in_doubt = not any(tally.has_clock for tally in log.scan.tallies) and any(
        s.start != timeline.day_start(s.start) for s in stages
    )
    sighted = (
        [replace(s, start=timeline.day_start(s.start), stop=timeline.day_start(s.stop)) for s in stages]
        if in_doubt
        else stages
    )

    rows = sum(log.days.values()) + sum(event_days.values())
    ranges = ranges_for(rows * (2 + len(totals_of(layouts.metrics))))
    sightings, found = runner.regroup(log.scan.batches, ranges, collect_sightings, [(log.arms, sighted)] * len(ranges))
    seen = reduce(add, found)
    design = _checked_design(log, seen, stages, event_days, spec, runner)
    windows, baseline, notices = choose_windows(stages, design, event_days, by_date, spec, log.source)
    attributes = read_attributes(layouts.attributes, ranges, spec, runner)
    filters = any(layout.filters for layout in layouts.attributes)
    plan = PanelPlan(tuple(windows), baseline, design, layouts.metrics, spec.seed, in_doubt, len(ranges), filters)
    calls = [(own, described, plan) for own, described in zip(sightings, attributes.pieces, strict=True)]
    pieces, tallies = runner.regroup(events.batches, ranges, assemble_panel, calls)
    counts = sum((tally.counts for tally in tallies), accounting.remarks_of([*log.scan.tallies, *events.tallies]))
    counts.update(not_enrolled=int(seen.rows[0]), assigned_outside=int(seen.rows[1:].sum()))
    _require_dates_fit(log, seen, stages, counts["both_arms"], spec, runner)
    _require_matches(counts, layouts, log.source)
    if any(metric.bottom for metric in plan.metrics):
        pieces = runner.hold_each(with_ratios_linearised, pieces, plan, sum(tally.ratio_sums for tally in tallies))
    if len(filled := np.flatnonzero(sum(tally.present for tally in tallies)).tolist()) < len(windows):
        pieces, windows = runner.hold_each(Panel.at_stages, pieces, filled), [windows[place] for place in filled]

    baselines = tuple(baseline_column(metric.name) for metric in plan.metrics) if baseline else ()
    shards = sharded(
        pieces,
        counts["units"],
        len(windows) * (len(plan.metrics) + 1) + len(baselines) + len(attribute_columns(spec)),
        runner,
    )
    summary = LogSummary(
        kind="traffic" if design.ramps_traffic else "pass-fail",
        assignment_rows=sum(tally.rows for tally in log.scan.tallies),
        event_rows=sum(tally.rows for tally in events.tallies),
        events_in_windows=counts["in_windows"],
        events_before=counts["before"],
        window_days=(windows[0].stop - windows[0].start) / DAY,
        until=label_of(until),
        looks=_looks(stages[0].start, until, spec),
    )
    notices += _stale_log_notices(log.days, stages[0].start, until, design)
    numeric, categorical = covariate_names(attributes, spec)
    ramp = Ramp(
        source=log.source,
        stages=tuple(label_of(window.start) for window in windows),
        shards=shards,
        census=checked_census(shards, attributes.words, attributes.plan, spec, attributes.source),
        notices=(
            *layouts.notices,
            *reading_notices(counts),
            *notices,
            *accounting.left_out_notices(counts, plan.metrics),
            *attributes.notices,
        ),
        rows=RowCounts(summary.assignment_rows + summary.event_rows, counts["filtered"] + attributes.filtered, 0),
        example_ids=lambda: labels_behind(log.scan.layouts, runner, runner.call(first_keys, pieces[0])),
        covariate_names=(*numeric, *baselines, *categorical),
        baselines=baselines,
        traffic=_traffic(design, windows),
        logs=summary,
    )
    return LoggedRamp(ramp, log.scan.layouts, attributes.layouts)


def _scan_assignments(layouts: LogLayouts, source: str, spec: LogSpec, runner: LocalRunner) -> _AssignmentLog:
    scan = scan_rows(layouts.assignments, runner, assignment_batch, spec.zone.key)
    accounting.require_one_test(layouts.assignments[0], scan.tallies)
    days = _days_with_rows(scan, source, "a unit, a time and an arm", spec)
    return _AssignmentLog(source, scan, arm_labels(scan.tallies, spec, source), days)


def _scan_events(
    layouts: LogLayouts, source: str, spec: LogSpec, runner: LocalRunner
) -> tuple[Scan[LogTally], Counter[date]]:
    scan = scan_rows(layouts.events, runner, event_batch, spec.zone.key, totals_of(layouts.metrics))
    days = _days_with_rows(scan, source, "a unit and a time", spec)
    accounting.require_events(source, scan.tallies, layouts.metrics)
    return scan, days


def _days_with_rows(scan: Scan[LogTally], source: str, needed: str, spec: LogSpec) -> Counter[date]:
    if days := timeline.rows_by_day(scan.tallies, spec.zone):
        return days
    remarks = accounting.remarks_of(scan.tallies)
    if remarks["timeless"] or remarks["not_enrolled"]:
        raise InputError(
            "empty", f"{source}: no row has {needed}. Check the export, and the options that name its columns."
        )
    raise no_rows(source, spec, scan.tallies, remarks)


def _until(event_days: Counter[date], spec: LogSpec) -> datetime:
    """Where the logs stop being complete, or the last look, if that comes first."""
    last = midnight(timeline.covered_days(event_days)[1], spec.zone)
    until = last if spec.until is None else timeline.instant_in(spec.until, spec.zone)
    if spec.end is not None:
        until = min(until, timeline.instant_in(spec.end, spec.zone))
    # Days without events would count as days on which nobody did anything.
    return min(until, midnight(max(event_days), spec.zone) + DAY)


def _looks(start: datetime, until: datetime, spec: LogSpec) -> tuple[int, ...]:
    """This look's number and the number planned: one for each day from the ramp's first to --end."""
    if spec.end is None:
        return ()
    end = timeline.instant_in(spec.end, spec.zone)
    planned = max(1, (end.date() - start.date()).days)
    return planned if until >= end else min(max(1, (until.date() - start.date()).days), max(1, planned - 1)), planned


def _guess(log: _AssignmentLog, spec: LogSpec, runner: LocalRunner) -> Guess:
    """The schedule that the log itself suggests. It is read again, since only a message needs this."""
    first, last = timeline.covered_days(log.days)
    first = max(first, last - _LONGEST_GUESS * DAY)
    days = [first + n * DAY for n in range((last - first).days + 2)]
    batches = scan_rows(log.scan.layouts, runner, assignment_batch, spec.zone.key).batches
    ranges = ranges_for(3 * sum(log.days.values()))
    call = (log.arms, timeline.seconds(midnight(day, spec.zone) for day in days))
    return guess_schedule(
        days[:-1], np.sum(runner.regroup(batches, ranges, daily_counts, [call] * len(ranges))[1], axis=0)
    )


def _contradiction(source: str, finding: str, guess: Guess) -> InputError:
    return InputError(
        "schedule_mismatch",
        f"{source}: the log contradicts --schedule, whose percentages are of all units that get the treatment: "
        f"{finding}. {guess.advice}",
    )


def _checked_design(
    log: _AssignmentLog,
    seen: SightingCounts,
    stages: Sequence[Stage],
    event_days: Counter[date],
    spec: LogSpec,
    runner: LocalRunner,
) -> Design:
    activity = [sum(event_days[stage.start.date() + n * DAY] for n in range(2)) for stage in stages]
    try:
        return design_of(seen, stages, activity, log.source)
    except ContradictionError as error:
        raise _contradiction(log.source, str(error), _guess(log, spec, runner)) from None


def _require_dates_fit(
    log: _AssignmentLog, seen: SightingCounts, stages: Sequence[Stage], in_both: int, spec: LogSpec, runner: LocalRunner
) -> None:
    """Refuse a schedule whose dates are off. The signs: units in both arms, and a jump in the middle of a stage."""
    if in_both <= max(5, seen.units[:, 1].max() / 200):
        return
    guess = _guess(log, spec, runner)
    dates = [stage.start.date() for stage in stages]
    jumps = [day for day, _ in guess.steps[1:] if dates[0] < day < stages[-1].stop.date()]
    if not guess.is_traffic and any(min(abs(day - planned) for planned in dates) > DAY for day in jumps):
        finding = f"{counted(in_both, 'unit')} would be in both arms of a stage, and {shares_found(seen, stages)}"
        raise _contradiction(log.source, finding, guess)


def _require_matches(counts: Counter[str], layouts: LogLayouts, source: str) -> None:
    if not counts["units"]:
        why = " ".join(notice.message for notice in accounting.left_out_notices(counts, ()))
        raise InputError("empty", f"{source}: no unit is left to compare. {why}")
    others = {
        "no event in the windows is of": not counts["in_windows"],
        "no row is for": counts["undescribed"] == counts["units"],
    }
    for (problem, applies), group in zip(others.items(), (layouts.events, layouts.attributes), strict=True):
        if applies:
            raise InputError(
                "ids_disjoint",
                f"{group[0].table.name}: {problem} an assigned unit. Its {group[0].unit!r} looks like "
                f"{_first_ids(group[0])}, "
                f"and {layouts.assignments[0].unit!r} of {source} like {_first_ids(layouts.assignments[0])}. Spell ids "
                "alike in both, or name the columns with --unit-col.",
            )


def _first_ids(layout: Layout) -> str:
    chunk = next(layout.table.read(layout.request()))()
    return listing(as_text(chunk.frame[layout.unit].unique(maintain_order=True).head(3)).drop_nulls())


def _stale_log_notices(days: Counter[date], start: datetime, until: datetime, design: Design) -> list[Notice]:
    last = max(days)
    is_daily = sum(day >= start.date() for day in days) > 0.8 * (last - start.date()).days and not design.logs_changes
    if design.ramps_traffic or not is_daily or last + DAY >= until.date():
        return []
    message = (
        f"The assignments end on {last}, but the events run to {label_of(until)}. If the log is cut short, give "
        f"--until {last}."
    )
    return [Notice("assignments_end_early", message)]


def _traffic(design: Design, windows: Sequence[Window]) -> tuple[float, ...] | None:
    return (
        tuple(float(f"{100 * design.traffic[window.stage]:.6g}") for window in windows)
        if design.ramps_traffic
        else None
    )
