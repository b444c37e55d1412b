"""Loading one ramp from logs.

`tables/` reads the rows, and `coverage.py` finds the time that each metric's events cover. `histories.py` collects
each unit's assignments, from which `rollout.py` or `known_arms.py` learns how the ramp was run. `windows.py` cuts the
stages into windows. `panels.py` then builds a panel for each range of keys, with the arms of `arms.py` and the metrics
of `options/aggregations.py`. Last, `requirements.py` checks that it can be trusted.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np

from interference_cli.core.arrays import Floats
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.ratios import linearise_ratios, merge_ratio_sums
from interference_cli.core.data.shards import Shards
from interference_cli.core.data.summaries import LogSummary
from interference_cli.core.notice import Notice
from interference_cli.errors import IfxError, InputError, NotTestableError, UsageError
from interference_cli.ingest.formats.columns import matching_columns
from interference_cli.ingest.formats.row_problems import reading_notices
from interference_cli.ingest.logs import planned, timeline
from interference_cli.ingest.logs.assignments import AssignmentLog
from interference_cli.ingest.logs.cluster_arms import infer_cluster_arms, population_notices
from interference_cli.ingest.logs.coverage import complete_until, gap_notices
from interference_cli.ingest.logs.events import EventLog
from interference_cli.ingest.logs.histories import AssignmentHistories
from interference_cli.ingest.logs.panels import PanelSpec, assemble_panel
from interference_cli.ingest.logs.requirements import PanelCounts, trust_notices
from interference_cli.ingest.logs.rollout import Rollout, ScheduleMismatchError
from interference_cli.ingest.logs.schedule_advice import DOUBTFUL_CODES, explained
from interference_cli.ingest.logs.spec import LogSpec, UnevenCoverageError
from interference_cli.ingest.logs.tables import accounting
from interference_cli.ingest.logs.tables.attributes import Attributes, covariate_names, read_attributes
from interference_cli.ingest.logs.tables.columns import LogLayouts, LogTables, attribute_columns, log_layouts
from interference_cli.ingest.logs.tables.names import ITEMS, PEERS
from interference_cli.ingest.logs.timeline import DAY, ScheduledStage, Window, label_of
from interference_cli.ingest.logs.unit_buckets import read_buckets
from interference_cli.ingest.logs.whole_stage import as_means, assemble_whole_stage, periods_of
from interference_cli.ingest.logs.windows import (
    baseline_window,
    choose_windows,
    earlier_windows,
    last_allocation,
    recent_windows,
)
from interference_cli.ingest.plans.format import Plan
from interference_cli.ingest.plans.steps import with_logged_step
from interference_cli.ingest.ramp.loading import (
    EarlierMeans,
    Ramp,
    RowCounts,
    as_shards,
    bytes_at_once,
    checked_census,
    first_keys,
    look_up_labels,
    with_clusters,
)
from interference_cli.ingest.ramp.prepared import baseline_column
from interference_cli.ingest.ramp.rows import Layout
from interference_cli.ingest.values.ids import as_text
from interference_cli.scale.local import LocalRunner
from interference_cli.scale.parts import Parts
from interference_cli.scale.runner import Held, InMemory
from interference_cli.text import listing

if TYPE_CHECKING:  # graphs need SciPy, which is slow to import
    from interference_cli.ingest.graph.events import EventLinks


@dataclass(frozen=True)
class LoggedRamp:
    """A ramp from logs, with the layouts of the tables in which to look up the ids and labels behind its keys."""

    ramp: Ramp
    attributes: list[Layout]
    events: list[Layout]
    links: "list[EventLinks]"  # of --item-col and --peer-col
    last_reach: float  # the treated share of all units when the logs end


@dataclass(frozen=True)
class _WindowPanels:
    pieces: list[Held[Panel]]
    windows: list[Window]  # those that hold any unit
    counts: Counter[str]
    checked: PanelCounts
    notices: list[Notice]
    earlier: EarlierMeans | None


def load_logs(
    tables: LogTables, spec: LogSpec, runner: LocalRunner, plan: Plan | None = None, may_split: bool = False
) -> LoggedRamp:
    """Read the logs into a ramp that has a stage for each window, and an outcome for each metric.

    Parameters
    ----------
    tables
        The result of `open_logs`.
    spec
        The schedule, the metrics and the other options for logs.
    runner
        It reads the chunks and holds the panel's shards.
    plan
        The plan that a step of the schedule followed.
    may_split
        Whether to raise `UnevenCoverageError`. Otherwise all metrics are cut to the time that they share.

    Returns
    -------
    logged
        The ramp, whose notices account for every row and unit that was left out.
    """
    layouts = log_layouts(tables, spec)
    if not layouts.assignments:
        return _load_events_alone(layouts, spec, runner)
    log = AssignmentLog.read(layouts.assignments, spec, runner)
    failure: Exception | None = None
    if spec.schedule is None:
        if not (spec.bucketing or spec.bucket_col):
            log.require_controls()
    else:
        try:
            return _load_ramp(log, layouts, plan, may_split)
        except ScheduleMismatchError as error:
            failure = planned.mismatch_error(error, plan, log.source) if plan else error
        except IfxError as error:
            if error.code not in DOUBTFUL_CODES:
                raise
            failure = error

    def reread(own: LogSpec) -> AssignmentLog:
        return AssignmentLog.read(log.scan.layouts, own, runner)

    if spec.schedule and any(one.percent == other.percent for one, other in pairwise(spec.schedule)):
        with suppress(ScheduleMismatchError, IfxError):  # the step may mark a reshuffle
            return _load_ramp(reread(spec), layouts, plan, may_split, keeps_repeats=True)
    if plan and failure:  # the log cannot suggest a schedule with a plan in it
        raise failure
    raise explained(failure, log, lambda own: _load_ramp(reread(own), layouts, None, may_split=False))


def _load_ramp(
    log: AssignmentLog, layouts: LogLayouts, plan: Plan | None, may_split: bool, keeps_repeats: bool = False
) -> LoggedRamp:
    """The ramp under the schedule in the log's options. `keeps_repeats` is that of `stages_of`."""
    spec, runner = log.spec, log.runner
    assert spec.schedule is not None
    events = EventLog.read(layouts, spec, runner)
    stages, notices = _stages(log, events, may_split, keeps_repeats)
    is_scheduled = any(step.follows_plan for step in spec.schedule)
    stages, found = planned.stages_up_to_plan(stages, is_scheduled, plan is not None)
    notices += found

    ranges, coverage = events.key_ranges(log.days.total()), events.coverage
    dates_only = not (log.has_time_of_day and coverage.has_time_of_day)
    start, buckets = timeline.ramp_start(stages, dates_only), None
    if spec.bucketing or spec.bucket_col:
        with_ids = (log.scan.layouts, events.scan.layouts, layouts.attributes)
        buckets = read_buckets(with_ids, int(start.timestamp()), ranges, spec, runner)
    observed = log.observe(stages, ranges, events.days, plan if stages[-1].follows_plan else None, buckets)
    windows, found = choose_windows(stages, observed.rollout, coverage, dates_only, spec, log.source)
    notices += [*observed.notices, *found, *log.gap_notices(windows, observed.rollout, events.days)]
    if plan and not stages[windows[-1].stage].follows_plan:
        notices.append(Notice("step_pending", "The planned step has no whole window yet, so the plan is not used."))
        plan = None

    attributes = read_attributes(layouts.attributes, ranges, spec, runner)
    panel_spec = replace(
        _panel_spec(windows, observed.rollout, layouts, ranges, spec),
        baseline=baseline_window(events.first_event, start),
        ambiguous_step_days=observed.ambiguous_step_days,
        must_be_seen_by=planned.filter_deadline(layouts.assignments, stages) if plan else None,
        keeps_unenrolled=spec.is_design and observed.rollout.ramps_traffic,
    )
    if panel_spec.has_unlogged_units and (column := planned.unit_filter(layouts.assignments)):
        raise UsageError(
            "bad_option",
            f"{log.source} has only some of the units, so --where cannot choose among them by its {column!r}. Give "
            "that column in --attributes alone.",
        )
    if spec.is_by_cluster:
        described = Parts(runner, [piece for piece in attributes.pieces if piece]) if layouts.attributes else None
        histories = Parts(runner, observed.histories)
        cluster_arms, found = infer_cluster_arms(histories, described, observed.counts, stages, spec.seed, log.source)
        panel_spec = replace(panel_spec, cluster_arms=cluster_arms)
        notices += found
    # A graph may use only the events that the experiment has not touched.
    links = events.links(timeline.ramp_start(stages[-1:] if plan else stages, dates_only), stages[-1].stop, ranges)
    whole_stage = None
    span = last_allocation(stages, windows, observed.rollout, coverage, dates_only, spec)
    if span and spec.reads_skipped_events and spec.preset != "paper" and _windows_fall_short(span, panel_spec):
        calls = _range_calls(observed.histories, attributes, ranges, plan, panel_spec, span, dates_only)
        whole_stage = _build_whole_stage(events, ranges, calls, panel_spec)
        message = (
            f"The A/B lift counts every unit and event from {label_of(span.start)} to {label_of(span.stop)}, as a "
            "platform does. The stage table and a prepared file are by window, and can differ from it."
        )
        notices.append(Notice("whole_stage", message))
    if spec.steady and spec.reads_skipped_events:
        panel_spec = replace(panel_spec, earlier=tuple(earlier_windows(windows[0], start, coverage, spec)))
    panels = _build_panels(events, observed.histories, attributes, ranges, plan, panel_spec)
    counts = panels.counts
    counts.update(accounting.remarks_of(log.scan.summaries))
    counts.update(not_enrolled=observed.counts.rows_not_enrolled, assigned_outside=observed.counts.rows_outside_ramp)
    if plan:
        planned.require_match(plan, counts, bool(spec.where), stages[-1].start, log.source)
    _require_matches(counts, layouts, log.source)
    if not spec.is_by_cluster:
        notices += trust_notices(observed.counts, panels.checked, counts, observed.rollout, stages, log.source)

    looks = _looks(stages[0].start, events.until, spec)
    ramp = replace(_as_ramp(panels, events, log, attributes, panel_spec, looks, notices), whole_stage=whole_stage)
    if plan:
        assert observed.plan_rows is not None
        step = [number for number, window in enumerate(panels.windows) if stages[window.stage].follows_plan]
        compliance = planned.logged_compliance(observed.plan_rows, plan, stages[-1], windows[-1])
        ramp = with_logged_step(ramp, plan, step, stages[-1].reach, compliance)
    elif spec.is_by_cluster:
        found = population_notices(counts["unseen_members"], "clusters" in layouts.assignments[0].labels)
        tables_with_clusters = [own for own in (*log.scan.layouts, *attributes.layouts) if "clusters" in own.labels]
        look_up = partial(look_up_labels, tables_with_clusters, runner)
        ramp = with_clusters(replace(ramp, notices=(*ramp.notices, *found)), runner, look_up)
    return LoggedRamp(ramp, attributes.layouts, events.scan.layouts, links, stages[-1].reach)


def _stages(
    log: AssignmentLog, events: EventLog, may_split: bool, keeps_repeats: bool
) -> tuple[list[ScheduledStage], list[Notice]]:
    """The stages up to where the events end, and warnings for the parts of the ramp that they lack."""
    spec = log.spec
    assert spec.schedule is not None
    start = min(timeline.instant_in(step.start, spec.zone) for step in spec.schedule if step.percent != 0)
    groups = events.metrics_by_coverage(start)
    if may_split and len(groups) > 1:
        raise UnevenCoverageError(list(groups.values()))
    if not (stages := timeline.stages_of(spec.schedule, spec.zone, events.until, keeps_repeats)):
        raise NotTestableError(
            "too_few_stages",
            f"{log.source}: the logs end at {label_of(events.until)}, before the schedule treats anyone.",
        )
    if len(stages) > spec.max_stages:
        raise UsageError(
            "too_many_stages",
            f"--schedule changes the percentage {len(stages):,} times; the limit is {spec.max_stages:,}. A test "
            "compares stages that last a day or more, so read a part of the ramp with --until, or export a long file.",
        )
    end = max(complete_until(days, spec) for days in (log.days, events.days))
    ramp = Window(start, end, -1)
    return stages, [
        notice for own, names in groups.items() for notice in gap_notices(own, names, ramp, len(groups) > 1)
    ]


def _load_events_alone(layouts: LogLayouts, spec: LogSpec, runner: LocalRunner) -> LoggedRamp:
    """The last few weeks of every unit that has an event, for a design before any ramp."""
    events = EventLog.read(layouts, spec, runner)
    windows, ranges = recent_windows(events.coverage, spec, events.source), events.key_ranges()
    rollout = Rollout.as_scheduled([ScheduledStage(windows[0].start, events.until, reach=0.0)])
    panel_spec = replace(_panel_spec(windows, rollout, layouts, ranges, spec), keeps_unenrolled=True)
    attributes = read_attributes(layouts.attributes, ranges, spec, runner)
    links = events.links(events.until, events.until, ranges)
    no_histories = [InMemory(AssignmentHistories.unseen(np.empty(0, np.uint64), stages=1))] * len(ranges)
    panels = _build_panels(events, no_histories, attributes, ranges, None, panel_spec)
    _require_matches(panels.counts, layouts, events.source)
    span = Window(windows[0].start, complete_until(events.days, spec), -1)
    notices = [
        notice
        for own, names in events.metrics_by_coverage(span.start).items()
        for notice in gap_notices(replace(own, outages=frozenset()), names, span, is_cut=True)
    ]
    ramp = _as_ramp(panels, events, None, attributes, panel_spec, (), notices)
    return LoggedRamp(ramp, attributes.layouts, events.scan.layouts, links, 0.0)


def _panel_spec(
    windows: Sequence[Window], rollout: Rollout, layouts: LogLayouts, ranges: Sequence[range], spec: LogSpec
) -> PanelSpec:
    return PanelSpec(
        windows=tuple(windows),
        zone=spec.zone,
        rollout=rollout,
        metrics=layouts.metrics,
        seed=spec.seed,
        key_ranges=len(ranges),
        filters_attributes=any(layout.filters for layout in layouts.attributes),
    )


def _build_panels(
    events: EventLog,
    histories: Sequence[Held[AssignmentHistories]],
    attributes: Attributes,
    ranges: Sequence[range],
    plan: Plan | None,
    panel_spec: PanelSpec,
) -> _WindowPanels:
    """Assemble the panel of each range of keys, linearise the ratios, and drop the windows that have no unit."""
    runner = events.runner
    calls = _range_calls(histories, attributes, ranges, plan, panel_spec)
    pieces, tallies = runner.regroup(events.scan.batches, ranges, assemble_panel, calls)
    counts = sum((tally.counts for tally in tallies), accounting.remarks_of(events.scan.summaries))
    notices = []
    if sums := merge_ratio_sums([tally.ratio_sums for tally in tallies]):
        pieces = runner.hold_each(linearise_ratios, pieces, panel_spec.ratios, bool(panel_spec.baseline), sums)
        labels = [label_of(window.start) for window in panel_spec.windows]
        notices = accounting.undefined_ratio_notices(sums, panel_spec.metrics, labels)
    filled = np.flatnonzero(sum(tally.present for tally in tallies)).tolist()
    if len(filled) < len(panel_spec.windows):
        pieces = runner.hold_each(Panel.at_stages, pieces, filled)
    earlier = _earlier_means(np.sum([tally.earlier_totals for tally in tallies], axis=0), panel_spec)
    return _WindowPanels(
        pieces,
        [panel_spec.windows[index] for index in filled],
        counts,
        reduce(add, (tally.checked for tally in tallies)),
        notices,
        earlier,
    )


def _range_calls(
    histories: Sequence[Held[AssignmentHistories]],
    attributes: Attributes,
    ranges: Sequence[range],
    plan: Plan | None,
    *shared: Any,
) -> list[tuple[Any, ...]]:
    """The arguments with which each range of keys is assembled, after its events."""
    return [
        (own, piece, plan and planned.part_of(plan, buckets), *shared)
        for own, piece, buckets in zip(histories, attributes.pieces, ranges, strict=True)
    ]


def _earlier_means(totals: Floats, panel_spec: PanelSpec) -> EarlierMeans | None:
    """The metrics before the ramp, from `PanelTally.earlier_totals`. A ratio with no denominator is NaN."""
    if not panel_spec.earlier:
        return None
    numerators, of_ratios, units = np.split(totals, [len(panel_spec.metrics), -1])
    denominators = np.repeat(units, len(numerators), axis=0)
    denominators[panel_spec.ratios] = of_ratios
    labels = tuple(label_of(window.start) for window in panel_spec.earlier)
    return EarlierMeans(labels, numerators / np.where(denominators != 0, denominators, np.nan))


def _windows_fall_short(span: Window, panel_spec: PanelSpec) -> bool:
    """Whether the mean over the span's windows is not a platform's figure: they skip events, or it is of ratios."""
    starts = {window.start for window in panel_spec.windows}
    has_gaps = any(period.start not in starts for period in periods_of(span, panel_spec.windows))
    return has_gaps or panel_spec.rollout.ramps_traffic or bool(panel_spec.ratios)


def _build_whole_stage(
    events: EventLog, ranges: Sequence[range], calls: Sequence[tuple[Any, ...]], panel_spec: PanelSpec
) -> Shards | None:
    """The panel for the A/B lift, if it has any unit. The events' batches are left for the windows' panel to use."""
    runner = events.runner
    pieces, tallies = runner.regroup(list(events.scan.batches), ranges, assemble_whole_stage, calls)
    if not (units := sum(tally.units for tally in tallies)):
        return None
    pieces = runner.hold_each(as_means, pieces, panel_spec, merge_ratio_sums([tally.ratio_sums for tally in tallies]))
    return Shards(runner, pieces, units, bytes_at_once(units * (2 * len(panel_spec.metrics) + 1)))


def _as_ramp(
    panels: _WindowPanels,
    events: EventLog,
    log: AssignmentLog | None,
    attributes: Attributes,
    panel_spec: PanelSpec,
    looks: tuple[int, ...],
    notices: Sequence[Notice],
) -> Ramp:
    """The ramp, with the account of what was read and what was left out."""
    spec, runner, counts, metrics = events.spec, events.runner, panels.counts, panel_spec.metrics
    summary = LogSummary(
        kind="none" if log is None else "traffic" if panel_spec.rollout.ramps_traffic else "pass-fail",
        metrics=tuple(map(str, metrics)),
        assignment_rows=sum(tally.rows for tally in log.scan.summaries) if log else 0,
        event_rows=sum(tally.rows for tally in events.scan.summaries),
        events_in_windows=counts["in_windows"],
        events_before=counts["before"],
        window_days=(panel_spec.windows[0].stop - panel_spec.windows[0].start) / DAY,
        until=label_of(events.until),
        looks=looks,
        likely_item_col=_column_named(events.layouts.events, ITEMS),
        likely_peer_col=_column_named(events.layouts.events, PEERS),
    )
    all_notices = (
        *events.layouts.notices,
        *reading_notices(counts),
        *notices,
        *accounting.left_out_notices(counts),
        *accounting.missing_value_notices(counts, events.scan.summaries, metrics),
        *panels.notices,
        *attributes.notices,
    )
    baselines = tuple(baseline_column(metric.name) for metric in metrics) if panel_spec.baseline else ()
    numbers_each = len(panels.windows) * (len(metrics) + 1) + len(baselines) + len(attribute_columns(spec))
    shards = as_shards(panels.pieces, counts["units"], numbers_each, runner)
    numeric, categorical = covariate_names(attributes, spec)
    id_tables = list(log.scan.layouts) if log else []
    if panel_spec.keeps_unenrolled or panel_spec.has_unlogged_units:
        id_tables += [*events.scan.layouts, *attributes.layouts]
    return Ramp(
        source=log.source if log else events.source,
        stages=tuple(label_of(window.start) for window in panels.windows),
        shards=shards,
        census=checked_census(shards, attributes.categorical, attributes.plan, spec, attributes.source),
        notices=all_notices,
        rows=RowCounts(summary.assignment_rows + summary.event_rows, counts["filtered"] + attributes.filtered, 0),
        example_ids=lambda: look_up_labels(id_tables, runner, runner.call(first_keys, panels.pieces[0])),
        covariate_names=(*numeric, *baselines, *categorical),
        baselines=baselines,
        traffic=_traffic_percentages(panel_spec.rollout, panels.windows),
        logs=summary,
        id_tables=id_tables,
        treated_labels=log.treated_labels if log else (),
        earlier=panels.earlier,
    )


def _column_named(layouts: Sequence[Layout], names: Sequence[str]) -> str | None:
    """The first of these names that a table has, as it spells it."""
    found = (own for name in names for layout in layouts for own in matching_columns(layout.table.all_columns, name))
    return next(found, None)


def _looks(start: datetime, until: datetime, spec: LogSpec) -> tuple[int, ...]:
    """This look's number and the number planned: one for each day from the ramp's first to --end."""
    if spec.end is None:
        return ()
    end = timeline.instant_in(spec.end, spec.zone)
    planned = max(1, (end.date() - start.date()).days)
    if until >= end:
        return planned, planned
    elapsed = (until.date() - start.date()).days
    return max(1, min(elapsed, planned - 1)), planned  # the last look is kept for --end itself


def _require_matches(counts: Counter[str], layouts: LogLayouts, source: str) -> None:
    """Refuse logs that leave no unit, or whose events or attributes share no id with the assignments."""
    if not counts["units"]:
        why = " ".join(notice.message for notice in accounting.left_out_notices(counts))
        raise InputError("empty", f"{source}: no unit is left to compare. {why}")
    if not counts["in_windows"]:
        problem, layout = "no event in the windows is of", layouts.events[0]
    elif counts["missing_attributes"] == counts["units"]:
        problem, layout = "no row is for", layouts.attributes[0]
    else:
        return
    assignments = (layouts.assignments or layouts.events)[0]
    raise InputError(
        "ids_disjoint",
        f"{layout.table.name}: {problem} an assigned unit. Its {layout.unit!r} looks like {_first_ids(layout)}, and "
        f"{assignments.unit!r} of {source} like {_first_ids(assignments)}. Spell ids alike in both, or name the "
        "columns with --unit-col.",
    )


def _first_ids(layout: Layout) -> str:
    chunk = next(layout.table.read(layout.request()))()
    return listing(as_text(chunk.frame[layout.unit].unique(maintain_order=True).head(3)).drop_nulls())


def _traffic_percentages(rollout: Rollout, windows: Sequence[Window]) -> tuple[float, ...] | None:
    """Each window's enrolled percentage, rounded to six digits, or None unless it is a traffic ramp."""
    if not rollout.ramps_traffic:
        return None
    return tuple(float(f"{100 * rollout.traffic[window.stage]:.6g}") for window in windows)
