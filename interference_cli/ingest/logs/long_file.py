"""A ramp from logs as long rows and edges. Those hold only keys, so the ids and labels behind them are read again."""

from collections.abc import Iterator
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from interference_cli.core.data.panel import Panel
from interference_cli.ingest.graph.spec import COUNT_COLUMNS
from interference_cli.ingest.logs.loading import LoggedRamp
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables.columns import attribute_columns
from interference_cli.ingest.ramp.lookup import LabelLookup
from interference_cli.ingest.ramp.prepared import TRAFFIC_COLUMN
from interference_cli.ingest.values.ids import KeyIndex
from interference_cli.scale.local import LocalRunner

if TYPE_CHECKING:  # graphs need SciPy, which is slow to import
    from interference_cli.ingest.graph.events import EventLinks


def long_frames(logged: LoggedRamp, spec: LogSpec, runner: LocalRunner) -> Iterator[pl.DataFrame]:
    """Give a ramp from logs as the long file that `prepare` writes.

    Parameters
    ----------
    logged
        The result of `load_logs`.
    spec, runner
        Those that it was loaded with.

    Yields
    ------
    frame
        One shard's rows, one for each unit and window in which it is present. All have the same schema.
    """
    ramp = logged.ramp
    ids = LabelLookup.read(logged.ramp.id_tables, "unit", runner)
    lookups = {
        name: LabelLookup.read(logged.attributes, name, runner)
        for layout in logged.attributes[:1]
        for name in layout.labels
    }
    for piece in ramp.shards.pieces:
        panel = piece.open()
        unit, stage = np.nonzero(panel.present.T)
        columns = {
            "unit": ids.of(panel.keys).gather(unit),
            "experiment": pl.Series(ramp.stages).gather(stage),
            "treatment": panel.treated[stage, unit].astype(np.int8),
            **dict(zip(spec.outcome, panel.outcomes[:, stage, unit], strict=True)),
            **{name: values.gather(unit) for name, values in _unit_columns(panel, logged, lookups, spec).items()},
        }
        if ramp.traffic:
            columns[TRAFFIC_COLUMN] = np.array(ramp.traffic)[stage]
        yield pl.DataFrame(columns)


def edge_frames(logged: LoggedRamp, links: "EventLinks", runner: LocalRunner) -> Iterator[pl.DataFrame]:
    """Give a graph from events as the edge list that `prepare` writes.

    Parameters
    ----------
    logged, links, runner
        The result of `load_logs`, one of its `links`, and the runner that it was loaded with.

    Yields
    ------
    frame
        Rows of a unit of the ramp, its item or peer, and their numbers of events before and during the ramp.
    """
    units = KeyIndex(logged.ramp.shards.panels.then(attrgetter("keys")).joined().open())
    ids = target_ids = LabelLookup.read(logged.ramp.id_tables, "unit", runner)
    if links.kind == "item":
        target_ids = LabelLookup.read([layout for layout in logged.events if "item" in layout.labels], "item", runner)
    before, during = COUNT_COLUMNS[links.kind]
    is_early = pl.col("time") < links.ramp.start
    for piece in links.pieces:
        events = piece.open().columns
        kept = (units.find(events["source"]) >= 0) & (events["time"] < links.ramp.stop)
        if links.kind == "peer":
            kept &= (units.find(events["target"]) >= 0) & (events["source"] != events["target"])
        by_pair = pl.DataFrame(events).filter(kept).group_by("source", "target")
        pairs = by_pair.agg(is_early.sum().alias(before), (~is_early).sum().alias(during)).sort("source", "target")
        yield pairs.with_columns(
            source=ids.of(pairs["source"].to_numpy()), target=target_ids.of(pairs["target"].to_numpy())
        )


def _unit_columns(
    panel: Panel, logged: LoggedRamp, lookups: dict[str, "LabelLookup"], spec: LogSpec
) -> dict[str, pl.Series]:
    """The columns that hold one value for each unit: its attributes, and its metrics before the ramp."""
    names = logged.ramp.covariate_names  # the numeric ones come first
    fields = {column: name for name, (flag, column) in attribute_columns(spec).items() if flag == "--covariates"}
    columns = {}
    for name, column, keys in (("strata", spec.strata, panel.strata), ("groups", spec.group_col, panel.groups)):
        if column is not None and keys is not None:
            columns[column] = lookups[name].of(keys)
    if spec.focal_col is not None and panel.focal is not None:
        columns[spec.focal_col] = pl.Series(panel.focal.astype(np.int8))
    numbers = list(zip(names, panel.covariates, strict=False))
    if panel.traits is not None:
        numbers += zip(spec.similar_on, panel.traits, strict=True)
    columns |= {column: pl.Series(values, nan_to_null=True) for column, values in numbers}
    categorical = zip(names[len(panel.covariates) :], panel.categories, strict=True)
    return columns | {column: lookups[fields[column]].of(keys) for column, keys in categorical}
