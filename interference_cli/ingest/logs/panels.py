"""From sightings, events and attributes to units by windows, for one range of keys."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from interference_cli.core.arrays import Floats, Ints, splitmix64
from interference_cli.core.data.panel import Panel
from interference_cli.ingest.logs.arms import drawn_arms
from interference_cli.ingest.logs.design import Design
from interference_cli.ingest.logs.ratios import RatioSums, ratio_sums
from interference_cli.ingest.logs.sightings import Sightings
from interference_cli.ingest.logs.tables.columns import totals_of
from interference_cli.ingest.logs.timeline import Window, intervals_of, seconds
from interference_cli.ingest.values.ids import NO_KEY, KeyIndex
from interference_cli.options.metrics import Metric, Term
from interference_cli.scale.batches import Rows


@dataclass(frozen=True)
class PanelPlan:
    windows: tuple[Window, ...]
    baseline: Window | None  # before the ramp
    design: Design
    metrics: tuple[Metric, ...]
    seed: int
    heads_in_doubt: bool
    pieces: int
    attributes_filter: bool  # --where chose among the attributes' rows, so a unit without one is outside it


@dataclass(frozen=True)
class PanelTally:
    counts: Counter[str]
    present: Ints  # units, by window
    ratio_sums: RatioSums


def assemble_panel(
    parts: Sequence[Rows], sightings: Sightings, attributes: Panel | None, plan: PanelPlan
) -> tuple[Panel, PanelTally]:
    """The panel of one range of keys. A ratio's numerator stands in its place, and the denominators come last."""
    counts: Counter[str] = Counter()
    arms = drawn_arms(sightings, plan.design, plan.seed, plan.heads_in_doubt)
    stages = [window.stage for window in plan.windows]
    present = np.ones((len(stages), len(sightings.keys)), dtype=bool)
    if plan.design.ramps_traffic:
        # A unit is active in the window that finds it, and less so afterwards, so it counts from the next one.
        present = arms.entry[stages] < seconds(window.start for window in plan.windows)[:, None]
    described = None if attributes is None else _places(attributes.keys, sightings.keys, plan.pieces)
    kept = np.ones(len(sightings.keys), dtype=bool)
    for reason, left_out in (
        ("outside_where", described < 0 if described is not None and plan.attributes_filter else False),
        ("other_arms", sightings.in_other_arm),
        ("both_arms", arms.in_both),
        ("seen_late", ~present.any(axis=0)),
    ):
        counts[reason] = int(np.count_nonzero(kept & left_out))
        kept &= np.logical_not(left_out)
    units = np.flatnonzero(kept)
    keys, present = sightings.keys.take(units), present.take(units, axis=1)
    totals = dict(zip(totals_of(plan.metrics), _totals(parts, keys, plan, counts), strict=True))

    def value(term: Term) -> Floats:
        return (totals[term.total] > 0).astype(np.float64) if term.is_any else totals[term.total]

    values = np.array([*(value(m.top) for m in plan.metrics), *(value(m.bottom) for m in plan.metrics if m.bottom)])
    before, outcomes = values[:, -1], np.ascontiguousarray(values[:, :-1])
    counts["units"] = len(keys)
    if not present.all():
        outcomes[:, ~present] = np.nan
    treated = arms.treated[stages].take(units, axis=1) & present
    panel = Panel(
        keys,
        treated,
        present,
        outcomes,
        before.copy() if plan.baseline else before[:0],
        np.empty((0, len(keys)), np.uint64),
    )
    if attributes is not None and described is not None:
        counts["undescribed"] = int(np.count_nonzero(described[units] < 0))
        panel = _with_attributes(panel, attributes, described[units])
    return panel, PanelTally(counts, present.sum(axis=1), ratio_sums(panel, plan.metrics))


def _places(keys: Ints, wanted: Ints, pieces: int) -> Ints:
    """Where each wanted key is among a piece's sorted ones, or -1. The index needs their shared leading bits gone."""
    shared = np.uint64(pieces.bit_length() - 1)
    return KeyIndex(keys << shared).find(wanted << shared)


def _totals(parts: Sequence[Rows], keys: Ints, plan: PanelPlan, counts: Counter[str]) -> list[Floats]:
    """Each total by window and unit, with the time before the ramp as a last window."""
    columns = _joined(parts)
    spans = [*([plan.baseline] if plan.baseline else []), *plan.windows]
    starts, stops = seconds(span.start for span in spans), seconds(span.stop for span in spans)
    bounds, outside = np.unique([*starts, *stops]), len(plan.windows) + 1
    row_of = np.full(len(bounds) + 1, outside)
    row_of[np.searchsorted(bounds, starts, side="right")] = [
        *[outside - 1] * bool(plan.baseline),
        *range(len(plan.windows)),
    ]
    if "id" in columns:
        repeated = _repeats(columns)
        counts["repeated_events"] = int(np.count_nonzero(repeated))
        columns = {name: values[~repeated] for name, values in columns.items()}
    # Column 0 takes the events of units that are not in the panel.
    width = len(keys) + 1
    cell = (row_of * width + 1).take(intervals_of(columns["time"], bounds)) + _places(keys, columns["key"], plan.pieces)
    events = np.bincount(cell, minlength=(outside + 1) * width).reshape(-1, width)
    counts.update(
        unknown_events=int(events[:, 0].sum()),
        in_windows=int(events[:-2, 1:].sum()),
        before=int(events[-2, 1:].sum()),
        outside_windows=int(events[-1, 1:].sum()),
    )
    tables = [
        np.bincount(cell, columns[str(place)], events.size).reshape(events.shape) if str(place) in columns else events
        for place in range(len(totals_of(plan.metrics)))
    ]
    return [table[:-1, 1:].astype(np.float64, copy=False) for table in tables]


def _joined(parts: Sequence[Rows]) -> dict[str, Any]:
    """All rows' columns. Only some tables may have ids for their events."""
    kinds = {name: values.dtype for part in parts for name, values in part.columns.items()}
    return {
        name: np.concatenate(
            [part.columns[name] if name in part.columns else np.zeros(len(part.columns["key"]), kind) for part in parts]
        )
        for name, kind in kinds.items()
    }


def _repeats(columns: dict[str, Any]) -> Any:
    """Which rows repeat an earlier one's id, unit, time and values. An id alone could name a type of event."""
    words = columns["id"]
    for values in columns.values():
        words = splitmix64(words) ^ (values.view(np.uint64) if values.itemsize == 8 else values)
    repeated = np.ones(len(words), dtype=bool)
    repeated[np.unique(words, return_index=True)[1]] = False
    return repeated & (columns["id"] != NO_KEY)


def _with_attributes(panel: Panel, attributes: Panel, places: Ints) -> Panel:
    def aligned(values: Any) -> Any:
        gap = np.full((*values.shape[:-1], 1), np.nan if values.dtype.kind == "f" else NO_KEY, dtype=values.dtype)
        return np.concatenate([values, gap], axis=-1).take(places, axis=-1)

    arrays = attributes.arrays()
    own = {
        name: aligned(arrays[name]) for name in ("categories", "strata", "focal", "groups", "traits") if name in arrays
    }
    return replace(panel, covariates=np.vstack([aligned(attributes.covariates), panel.covariates]), **own)
