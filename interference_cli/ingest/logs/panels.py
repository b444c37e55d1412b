"""Building the panel of one range of keys, units by windows, from assignment histories, events and attributes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, distinct
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.ratios import RatioSums, ratio_sums
from interference_cli.ingest.logs.arms import impute_arms
from interference_cli.ingest.logs.cluster_arms import ClusterArms, clusters_of
from interference_cli.ingest.logs.histories import NEVER, AssignmentHistories
from interference_cli.ingest.logs.requirements import Activity, PanelCounts, count_panel
from interference_cli.ingest.logs.rollout import Rollout
from interference_cli.ingest.logs.tables.repeats import distinct_events
from interference_cli.ingest.logs.tables.rows import IS_COUNTED
from interference_cli.ingest.logs.timeline import DAY, Window, intervals_of, midnights_between, seconds
from interference_cli.ingest.logs.unit_buckets import NO_BUCKET
from interference_cli.ingest.plans.format import Plan
from interference_cli.ingest.plans.steps import with_clusters_of
from interference_cli.ingest.values.ids import NO_KEY, KeyIndex
from interference_cli.options.aggregations import Aggregation, GroupedEvents
from interference_cli.options.metrics import Metric, aggregations_of
from interference_cli.scale.batches import Rows, column_of

# Events are grouped in a table with a row for each window, and then these two rows.
_BASELINE_ROW, _OUTSIDE_ROW = -2, -1


@dataclass(frozen=True)
class PanelSpec:
    """What every range of keys needs to build its panel."""

    windows: tuple[Window, ...]
    zone: ZoneInfo
    rollout: Rollout
    metrics: tuple[Metric, ...]
    seed: int
    key_ranges: int  # how many there are
    filters_attributes: bool  # --where chose among the attributes' rows, so a unit without one is outside it
    must_be_seen_by: int | None = None  # a time; a plan's unit without a row before it is outside --where
    baseline: Window | None = None  # the time before the ramp, whose metrics become covariates
    ambiguous_step_days: bool = False  # see `ObservedAssignments`
    cluster_arms: ClusterArms | None = None  # if the ramp was randomised by cluster
    keeps_unenrolled: bool = False  # a design covers every unit with an event, if the ramp has not enrolled them all
    # When a traffic ramp starts to count a unit's events: in the next window, or on the day or instant that enrols it.
    counts_from: Literal["window", "day", "instant"] = "window"
    earlier: tuple[Window, ...] = ()  # windows before the ramp, of which only the totals are wanted

    @property
    def has_unlogged_units(self) -> bool:
        """Whether the units come from another table than the assignments, which have only some buckets."""
        return self.rollout.treated_ranges is not None and self.rollout.treated_ranges.population != "logged"

    @property
    def ratios(self) -> list[int]:
        """The indices of the metrics that are ratios."""
        return [index for index, metric in enumerate(self.metrics) if metric.denominator]


@dataclass(frozen=True)
class PanelTally:
    counts: Counter[str]  # of the units and events that were kept, and of those left out for each reason
    checked: PanelCounts
    present: Ints  # (windows,): the number of units
    ratio_sums: RatioSums
    earlier_totals: Floats  # (outcomes + 1, earlier windows): over the units in every window, and then their number


def assemble_panel(
    events: Sequence[Rows], histories: AssignmentHistories, attributes: Panel | None, plan: Plan | None, spec: PanelSpec
) -> tuple[Panel, PanelTally]:
    """The panel of one range of keys, and its tally.

    A ratio's numerator stands in its metric's place, and the denominators come last, as `core/data/ratios.py` expects.
    The units of a plan or a design stay in the panel with their outcomes, even where they have no arm.
    """
    panel, _, counts, checked = panel_with_enrolment(events, histories, attributes, plan, spec)
    totals = np.empty((len(panel.outcomes) + 1, 0))
    if spec.earlier:
        keys = panel.keys[panel.present.all(axis=0)]
        earlier, _, _ = _metric_values(
            events, keys, None, replace(spec, windows=spec.earlier, baseline=None), Counter()
        )
        totals = np.vstack([earlier.sum(axis=-1), np.full(len(spec.earlier), len(keys))])
    return panel, PanelTally(counts, checked, panel.present.sum(axis=1), ratio_sums(panel, spec.ratios), totals)


def panel_with_enrolment(
    events: Sequence[Rows], histories: AssignmentHistories, attributes: Panel | None, plan: Plan | None, spec: PanelSpec
) -> tuple[Panel, Ints, Counter[str], PanelCounts]:
    """The panel of `assemble_panel`, the time from which each unit is enrolled or 0 if all are, and counts."""
    counts: Counter[str] = Counter()
    histories, is_listed = _with_unlogged_units(events, histories, attributes, plan, spec, counts)
    clusters = clusters_of(histories, attributes)
    if spec.cluster_arms is None or clusters is None:
        arms = impute_arms(histories, spec.rollout, spec.seed, spec.ambiguous_step_days)
    else:
        arms = spec.cluster_arms.of_units(histories, clusters, spec.seed)
    stages = [window.stage for window in spec.windows]
    enrolled_at = np.zeros(len(histories.keys), dtype=np.uint32)
    counts_from_enrolment = spec.rollout.ramps_traffic and spec.counts_from != "window"
    if counts_from_enrolment:
        enrolled_at = arms.enrolled_at[stages[-1]]
        present = enrolled_at < seconds(window.stop for window in spec.windows)[:, None]
        if spec.counts_from == "day":
            midnights = np.append(0, midnights_between(spec.windows[0].start - DAY, spec.windows[-1].stop, spec.zone))
            enrolled_at = midnights[np.searchsorted(midnights, enrolled_at, side="right") - 1]
    elif spec.rollout.ramps_traffic:
        # A unit is active in the window that enrols it, and less so afterwards, so it counts from the next one.
        present = arms.enrolled_at[stages] < seconds(window.start for window in spec.windows)[:, None]
    else:
        present = np.ones((len(stages), len(histories.keys)), dtype=bool)

    attribute_rows = None if attributes is None else _find_keys(attributes.keys, histories.keys, spec.key_ranges)
    exclusions: dict[str, Any] = {}  # a unit is counted under the first that applies
    if attribute_rows is not None and spec.filters_attributes:
        exclusions["outside_where"] = attribute_rows < 0
    if spec.must_be_seen_by is not None:
        is_unseen = histories.first_seen.min(axis=0) >= spec.must_be_seen_by
        exclusions["outside_where"] = exclusions.get("outside_where", False) | is_unseen
    if spec.cluster_arms:
        exclusions["no_cluster"] = clusters == NO_KEY
    if (ranges := spec.rollout.treated_ranges) and histories.buckets:
        if ranges.population != "logged":
            exclusions["outside_population"] = ~np.isin(histories.keys, histories.buckets.members(ranges.population))
        exclusions["no_bucket"] = histories.buckets.of(histories.keys)[ranges.hash] == NO_BUCKET
        for reason in exclusions.keys() & {"outside_population", "no_bucket"}:
            exclusions[reason] &= ~is_listed
    exclusions.update(other_arms=histories.in_other_arm, both_arms=arms.in_both_arms, seen_late=~present.any(axis=0))
    kept = np.ones(len(histories.keys), dtype=bool)
    counts["listed_in_both_arms"] = int(np.count_nonzero(is_listed & arms.in_both_arms))
    for reason, excluded in exclusions.items():
        if reason != "outside_where" and is_listed.any():
            present[:, excluded] = False
            excluded = excluded & ~is_listed
        exclusions[reason] = kept & excluded
        counts[reason] = int(np.count_nonzero(exclusions[reason]))
        kept &= ~excluded
    units = np.flatnonzero(kept)
    keys, present = histories.keys.take(units), present.take(units, axis=1)
    counts["units"] = len(keys)

    enrolled_at = enrolled_at.take(units)
    since = enrolled_at if counts_from_enrolment else None
    outcomes, baselines, activity = _metric_values(events, keys, since, spec, counts)
    if not present.all():
        is_absent = ~present & ~is_listed.take(units)
        outcomes[:, is_absent] = np.nan
        counts["before_enrolled"] = int(activity.events[is_absent].sum())
        counts["in_windows"] -= counts["before_enrolled"]
    if plan:  # the forced units' rows in the step were set aside, and are not missing
        activity = replace(activity, events=activity.events * ~plan.is_forced(plan.clusters_of(keys)))
    checked = count_panel(histories, exclusions, units, activity, stages)
    treated = arms.treated[stages].take(units, axis=1) & present
    if plan:
        forced = np.outer(np.equal(stages, stages[-1]), plan.is_forced(plan.clusters_of(keys)))
        treated |= forced
        present |= forced
    panel = Panel(
        keys=keys,
        treated=treated,
        present=present,
        outcomes=outcomes,
        covariates=baselines if spec.baseline else np.empty((0, len(keys))),
        categories=np.empty((0, len(keys)), np.uint64),
        clusters=None if clusters is None else clusters.take(units),
    )
    if attributes is not None and attribute_rows is not None:
        counts["missing_attributes"] = int(np.count_nonzero(attribute_rows[units] < 0))
        panel = _with_attributes(panel, attributes, attribute_rows[units])
    if plan:
        panel = with_clusters_of(panel, plan)
    return panel, enrolled_at, counts, checked


def _with_unlogged_units(
    events: Sequence[Rows],
    histories: AssignmentHistories,
    attributes: Panel | None,
    plan: Plan | None,
    spec: PanelSpec,
    counts: Counter[str],
) -> tuple[AssignmentHistories, Bools]:
    """Add the units that count without an assignment row. Also return which keep their outcomes without an arm."""
    if (ranges := spec.rollout.treated_ranges) and histories.buckets and ranges.population != "logged":
        histories = histories.with_units(histories.buckets.members(ranges.population))
    if plan:
        listed = plan.keys
        counts["planned_and_seen"] = int(
            np.isin(listed, distinct(np.append(histories.keys, column_of(events, "key")))).sum()
        )
    elif spec.keeps_unenrolled:
        listed = distinct(np.append(histories.keys, column_of(events, "key")))
    else:
        if spec.cluster_arms and attributes is not None and attributes.clusters is not None:
            # Treatment may change who visits, so a cluster's units are all that the attributes list.
            logged = len(histories.keys)
            histories = histories.with_units(attributes.keys[np.isin(attributes.clusters, spec.cluster_arms.keys)])
            counts["unseen_members"] = len(histories.keys) - logged
        return histories, np.zeros(len(histories.keys), dtype=bool)
    histories = histories.with_units(listed)
    return histories, np.isin(histories.keys, listed)


def _find_keys(keys: Ints, wanted: Ints, key_ranges: int) -> Ints:
    """The index of each wanted key among one range's sorted keys, or -1.

    The keys of a range share their leading bits, which `KeyIndex` needs to differ, so those are shifted out.
    """
    shared_bits = np.uint64(key_ranges.bit_length() - 1)
    return KeyIndex(keys << shared_bits).find(wanted << shared_bits)


def _metric_values(
    parts: Sequence[Rows], keys: Ints, enrolled_at: Ints | None, spec: PanelSpec, counts: Counter[str]
) -> tuple[Floats, Floats, Activity]:
    """The numerators and then the denominators: in the windows, (outcomes, windows, units), and before the ramp.

    Last comes the units' activity. It adds to `counts` where the events fell. Given `enrolled_at`,
    a unit's events in the windows count from then on.
    """
    columns, counts["repeated_events"] = distinct_events([_without_links(part) for part in parts])
    if enrolled_at is not None:
        since = np.append(enrolled_at, 0)[_find_keys(keys, columns["key"], spec.key_ranges)]
        is_kept = (columns["time"] >= since) | (columns["time"] < seconds([spec.windows[0].start]))
        columns = {name: values[is_kept] for name, values in columns.items()}
    tables, activity = _aggregate_events(columns, keys, spec, counts)
    sides = [metric.numerator for metric in spec.metrics] + [
        metric.denominator for metric in spec.metrics if metric.denominator
    ]
    outcomes = np.array([tables[side][:_BASELINE_ROW] for side in sides], dtype=np.float64)
    baselines = np.array([tables[side][_BASELINE_ROW] for side in sides], dtype=np.float64)
    return outcomes, baselines, activity


def _aggregate_events(
    columns: dict[str, Any], keys: Ints, spec: PanelSpec, counts: Counter[str]
) -> tuple[dict[Aggregation, Any], Activity]:
    """The table of each aggregation's results, of shape (windows + 2, units), and the activity in the windows."""
    # An extra first column takes the events of units that are not in the panel, whose index is -1.
    height, width = len(spec.windows) + 2, len(keys) + 1
    bounds, row_of_interval = _rows_by_time(spec)
    first_unit_group = (row_of_interval * width + 1).take(intervals_of(columns["time"], bounds))
    groups = first_unit_group + _find_keys(keys, columns["key"], spec.key_ranges)
    sizes = np.bincount(groups, minlength=height * width)
    size_table = sizes.reshape(height, width)
    of_unknown_units, of_panel_units = size_table[:, 0], size_table[:, 1:]
    counts.update(
        unknown_events=int(of_unknown_units.sum()),
        unknown_in_windows=int(of_unknown_units[:_BASELINE_ROW].sum()),
        in_windows=int(of_panel_units[:_BASELINE_ROW].sum()),
        before=int(of_panel_units[_BASELINE_ROW].sum()),
        outside_windows=int(of_panel_units[_OUTSIDE_ROW].sum()),
    )

    midnights = midnights_between((spec.baseline or spec.windows[0]).start, spec.windows[-1].stop, spec.zone)
    inputs: dict[str, GroupedEvents] = {}  # shared, so that `count` and `any` add up the same events only once
    tables = {}
    for aggregation in aggregations_of(spec.metrics):
        name = aggregation.input_name
        if name not in inputs:
            all_ones = aggregation.column is None and aggregation.kind is None
            values = np.broadcast_to(1.0, len(groups)) if all_ones else columns[name]
            inputs[name] = GroupedEvents(groups, sizes, values, columns["time"], midnights, all_ones)
        tables[aggregation] = aggregation.aggregate(inputs[name]).reshape(height, width)[:, 1:]
    first = np.full(height * width, NEVER, dtype=np.uint32)
    if spec.rollout.imputes_arms:  # nothing else needs this pass
        np.minimum.at(first, groups, columns["time"])
    return tables, Activity(of_panel_units[:_BASELINE_ROW], first.reshape(height, width)[:_BASELINE_ROW, 1:])


def _rows_by_time(spec: PanelSpec) -> tuple[Ints, Ints]:
    """The sorted times at which a window begins or ends, and the table's row for each interval that they make."""
    rows = np.arange(len(spec.windows) + 2)
    spans = list(zip(spec.windows, rows[:_BASELINE_ROW], strict=True))
    if spec.baseline:
        spans.insert(0, (spec.baseline, rows[_BASELINE_ROW]))
    starts, stops = seconds(span.start for span, _ in spans), seconds(span.stop for span, _ in spans)
    bounds = np.unique([*starts, *stops])
    row_of_interval = np.full(len(bounds) + 1, rows[_OUTSIDE_ROW])
    row_of_interval[np.searchsorted(bounds, starts, side="right")] = [row for _, row in spans]
    return bounds, row_of_interval


def _without_links(part: Rows) -> Rows:
    """The rows and columns that there would be without a graph, so that asking for one changes no metric."""
    if (is_counted := part.columns.get(IS_COUNTED)) is None:
        return part
    rows = slice(None) if is_counted.all() else is_counted
    names = [name for name in part.columns if name not in (IS_COUNTED, "item", "peer")]
    return Rows({name: part.columns[name][rows] for name in names}, None)


def _with_attributes(panel: Panel, attributes: Panel, rows: Ints) -> Panel:
    """The panel with each unit's attributes. `rows` is its index among them, or -1 for missing values."""

    def aligned(values: Any) -> Any:
        missing = np.full((*values.shape[:-1], 1), np.nan if values.dtype.kind == "f" else NO_KEY, dtype=values.dtype)
        return np.concatenate([values, missing], axis=-1).take(rows, axis=-1)

    arrays = attributes.arrays()
    names = ("categories", "strata", "focal", "groups", "traits", "saturations")
    fields = {name: aligned(arrays[name]) for name in names if name in arrays}
    return replace(panel, covariates=np.vstack([aligned(attributes.covariates), panel.covariates]), **fields)
