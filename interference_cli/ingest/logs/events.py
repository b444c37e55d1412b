"""The events as a whole: reading them, the time that they cover, and their items and peers for a graph."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import reduce
from operator import and_
from typing import TYPE_CHECKING

from interference_cli.ingest.logs import timeline
from interference_cli.ingest.logs.assignments import days_with_rows
from interference_cli.ingest.logs.coverage import Coverage, coverage_of
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables import accounting
from interference_cli.ingest.logs.tables.columns import LogLayouts
from interference_cli.ingest.logs.tables.repeats import distinct_events
from interference_cli.ingest.logs.tables.rows import LogTally
from interference_cli.ingest.logs.tables.scanning import scan_events
from interference_cli.ingest.logs.timeline import WEEK, midnight
from interference_cli.ingest.ramp.loading import key_ranges_for, source_name
from interference_cli.ingest.ramp.scanning import Scan
from interference_cli.ingest.values.ids import NO_KEY
from interference_cli.options.metrics import inputs_of
from interference_cli.scale.batches import Rows
from interference_cli.scale.local import LocalRunner

if TYPE_CHECKING:  # graphs need SciPy, which is slow to import
    from interference_cli.ingest.graph.events import EventLinks

# A design measures containment on the last part of the events, which is at most as long as a usual step.
_HELD_OUT_SHARE = 0.25
_MAX_HELD_OUT = 2 * WEEK


@dataclass(frozen=True)
class EventLog:
    """The scanned rows of --events, with their number on each day, and the time that each metric covers."""

    source: str
    scan: Scan[LogTally]
    days: Counter[date]
    coverages: dict[str, Coverage]  # by metric
    layouts: LogLayouts
    spec: LogSpec
    runner: LocalRunner

    @classmethod
    def read(cls, layouts: LogLayouts, spec: LogSpec, runner: LocalRunner) -> "EventLog":
        source = source_name([layout.table for layout in layouts.events])
        arguments = spec.zone.key, inputs_of(layouts.metrics), tuple(spec.link_columns)
        scan = scan_events(layouts.events, runner, *arguments)
        days = days_with_rows(scan, source, "a unit and a time", spec)
        accounting.require_events(source, scan.summaries, layouts.metrics)
        accounting.require_one_currency(source, scan.summaries)
        coverages = {metric.name: coverage_of(metric, scan.summaries, spec) for metric in layouts.metrics}
        return cls(source, scan, days, coverages, layouts, spec, runner)

    @property
    def coverage(self) -> Coverage:
        """The time that all metrics cover."""
        return reduce(and_, self.coverages.values())

    @property
    def until(self) -> datetime:
        return self.coverage.until

    @property
    def first_event(self) -> datetime:
        """Where the earliest metric begins. The others' covariates are then over fewer days."""
        return min(coverage.start for coverage in self.coverages.values())

    def metrics_by_coverage(self, ramp_start: datetime) -> dict[Coverage, list[str]]:
        """The metrics' names, grouped by the part of the ramp that their events cover."""
        groups = defaultdict(list)
        for name, coverage in self.coverages.items():
            groups[coverage.during(ramp_start)].append(name)
        return groups

    def key_ranges(self, assignment_rows: int = 0) -> list[range]:
        """The ranges of keys in which to join the logs."""
        columns = 2 + len(inputs_of(self.layouts.metrics)) + len(self.spec.link_columns)  # a key and a time too
        return key_ranges_for((assignment_rows + self.days.total()) * columns)

    def links(self, start: datetime, stop: datetime, ranges: Sequence[range]) -> "list[EventLinks]":
        """The links of --item-col and then those of --peer-col. The events' batches are left for the panel to use.

        Events before `start` will make the graph, and those from there to `stop` are held out. A design may use all
        events, so it holds out only the last.
        """
        if not self.spec.link_columns:
            return []
        from interference_cli.ingest.graph.events import EventLinks, Span

        if self.spec.is_design:
            covered = stop - midnight(timeline.covered_days(self.days)[0], self.spec.zone)
            start = stop - min(covered * _HELD_OUT_SHARE, _MAX_HELD_OUT)
        held_out, found = Span(*timeline.seconds([start, stop]).tolist()), []
        for kind, column in self.spec.link_columns.items():
            calls = [(kind,)] * len(ranges)
            pieces, _ = self.runner.regroup(list(self.scan.batches), ranges, _linked_events, calls, "Linking")
            unlinked = sum(tally.unlinked_events[kind] for tally in self.scan.summaries)
            found.append(EventLinks(self.source, column, kind, pieces, held_out, unlinked))
        return found


def _linked_events(parts: Sequence[Rows], kind: str) -> tuple[Rows, None]:
    """One range's events that have an item or a peer. One event's rows for several items each count."""
    columns, _ = distinct_events([_rows_with(part, kind) for part in parts])
    return Rows({"source": columns["key"], "target": columns[kind], "time": columns["time"]}, None), None


def _rows_with(part: Rows, kind: str) -> Rows:
    """The rows that have a link of this kind, with the columns that tell whether one repeats another."""
    is_linked = part.columns[kind] != NO_KEY
    names = [name for name in ("key", "time", kind, "id") if name in part.columns]
    return Rows({name: part.columns[name][is_linked] for name in names}, None)
