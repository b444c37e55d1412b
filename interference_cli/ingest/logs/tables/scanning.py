"""Reading all events, and reading them again in the rare cases that the first pass shows to need it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from interference_cli.ingest.logs.tables.repeats import shared_ids
from interference_cli.ingest.logs.tables.rows import LogTally, event_batch
from interference_cli.ingest.ramp.loading import key_ranges_for
from interference_cli.ingest.ramp.rows import Layout
from interference_cli.ingest.ramp.scanning import Scan, scan_rows
from interference_cli.options.aggregations import Aggregation
from interference_cli.scale.local import LocalRunner

_NUMBERS_TO_FIND_REPEATS = 5  # for each row: a key, a time, an id, their hash and its sorted copy


def scan_events(
    layouts: list[Layout], runner: LocalRunner, zone: str, inputs: Sequence[Aggregation], links: Sequence[str]
) -> Scan[LogTally]:
    """Convert every chunk of the events with `event_batch`, in such a way that `distinct_events` can be used.

    Parameters
    ----------
    layouts, runner
        The events' tables, and the runner that reads them.
    zone, inputs, links
        As for `event_batch`.

    Returns
    -------
    The batches and their tallies.
    """

    def scan_again(**changes: Any) -> Scan[LogTally]:
        scan.batches.clear()
        changed = [replace(layout, **changes) for layout in scan.layouts]
        return scan_rows(changed, runner, event_batch, zone, inputs, links)

    scan = scan_rows(layouts, runner, event_batch, zone, inputs, links)
    # A metric that finds nothing but exposures is meant to count them, as visits.
    counted = {name for tally in scan.summaries for name in +tally.counted_events}
    if only_exposures := {name for tally in scan.summaries for name in +tally.skipped_exposures} - counted:
        scan = scan_again(reads_exposures=frozenset(only_exposures))
    if any("event_id" in layout.labels for layout in layouts) and scan.batches:
        ranges = key_ranges_for(_NUMBERS_TO_FIND_REPEATS * sum(tally.rows for tally in scan.summaries))
        _, found = runner.regroup(list(scan.batches), ranges, shared_ids, [()] * len(ranges), "Finding repeats")
        if rows := sum(count for _, count in found):
            scan = scan_again(shared_ids=reduce(np.bitwise_or, (slots for slots, _ in found)))
            scan.summaries[0].remarks["shared_ids"] = rows
    return scan
