"""The events as a whole: reading them, where they end, and setting aside their items and peers for a graph."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime

from interference_cli.core.notice import Notice
from interference_cli.ingest.graph.events import EventLinks, Span
from interference_cli.ingest.logs import timeline
from interference_cli.ingest.logs.assignments import days_with_rows
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables import accounting
from interference_cli.ingest.logs.tables.columns import LogLayouts
from interference_cli.ingest.logs.tables.repeats import distinct_events
from interference_cli.ingest.logs.tables.rows import LogTally
from interference_cli.ingest.logs.tables.scanning import scan_events
from interference_cli.ingest.logs.timeline import DAY, WEEK, midnight
from interference_cli.ingest.ramp.loading import key_ranges_for, source_name
from interference_cli.ingest.ramp.scanning import Scan
from interference_cli.ingest.values.ids import NO_KEY
from interference_cli.options.metrics import inputs_of
from interference_cli.scale.batches import Rows
from interference_cli.scale.local import LocalRunner
from interference_cli.text import listing

# A design measures containment on the last part of the events, which is at most as long as a usual step.
_HELD_OUT_SHARE = 0.25
_MAX_HELD_OUT = 2 * WEEK


@dataclass(frozen=True)
class EventLog:
    """The scanned rows of --events, with their number on each day, and the time up to which all kinds are complete."""

    source: str
    scan: Scan[LogTally]
    days: Counter[date]
    until: datetime
    notices: list[Notice]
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
        until, notices = _complete_until(days, spec), []
        for aggregation in inputs_of(layouts.metrics):
            name = aggregation.input_name
            slots = (tally.slots_by_input[name] for tally in scan.summaries if name in tally.slots_by_input)
            if timeline.ends_early(own_days := timeline.rows_by_day(slots, spec.zone), until):
                until = midnight(max(own_days), spec.zone)
                metrics = [
                    metric.name for metric in layouts.metrics if name in (own.input_name for own in inputs_of([metric]))
                ]
                message = (
                    f"The events of {listing(metrics)} stop on {max(own_days)}, before the others do, so all logs are "
                    "read up to that day. Check that their export is current."
                )
                notices.append(Notice("stale_events", message))
        return cls(source, scan, days, until, notices, layouts, spec, runner)

    def key_ranges(self, assignment_rows: int = 0) -> list[range]:
        """The ranges of keys in which to join the logs."""
        columns = 2 + len(inputs_of(self.layouts.metrics)) + len(self.spec.link_columns)  # a key and a time too
        return key_ranges_for((assignment_rows + self.days.total()) * columns)

    def links(self, start: datetime, stop: datetime, ranges: Sequence[range]) -> list[EventLinks]:
        """The links of --item-col and then those of --peer-col. The events' batches are left for the panel to use.

        Events before `start` will make the graph, and those from there to `stop` are held out. A design may use all
        events, so it holds out only the last.
        """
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


def _complete_until(days: Counter[date], spec: LogSpec) -> datetime:
    """Where the logs stop being complete, or the last look, if that comes first."""
    _, last_day = timeline.covered_days(days)  # which is taken to be unfinished
    until = midnight(last_day, spec.zone) if spec.until is None else timeline.instant_in(spec.until, spec.zone)
    if spec.end is not None:
        until = min(until, timeline.instant_in(spec.end, spec.zone))
    # Days without events would count as days on which nobody did anything.
    return min(until, midnight(max(days), spec.zone) + DAY)


def _linked_events(parts: Sequence[Rows], kind: str) -> tuple[Rows, None]:
    """One range's events that have an item or a peer. One event's rows for several items each count."""
    columns, _ = distinct_events([_rows_with(part, kind) for part in parts])
    return Rows({"source": columns["key"], "target": columns[kind], "time": columns["time"]}, None), None


def _rows_with(part: Rows, kind: str) -> Rows:
    """The rows that have a link of this kind, with the columns that tell whether one repeats another."""
    is_linked = part.columns[kind] != NO_KEY
    names = [name for name in ("key", "time", kind, "id") if name in part.columns]
    return Rows({name: part.columns[name][is_linked] for name in names}, None)
