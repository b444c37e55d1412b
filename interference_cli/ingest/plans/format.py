"""The plan file. Users store it while an experiment runs, so every released version of it must always open.

Version 1 has a row per unit:

    unit         the id, as the logs spell it
    cluster      from 0
    forced       1 if the cluster is to be switched fully on
    block        the block inside which the cluster was randomised, from 0
    containment  as measured when the plan was made, to four decimals; empty if there was no graph
    checksum     "ifx1-ROWS-DIGEST", the same in every row

The digest covers the other five columns and does not depend on the rows' order. More columns may be added freely.
"""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from interference_cli.core.arrays import Bools, Floats, Ints, splitmix64
from interference_cli.errors import InputError
from interference_cli.ingest.formats.columns import find_header
from interference_cli.ingest.formats.detection import open_tables
from interference_cli.ingest.formats.row_problems import locating_errors
from interference_cli.ingest.formats.tables import Request, Table
from interference_cli.ingest.values.ids import NO_KEY, as_text, id_keys
from interference_cli.ingest.values.numbers import to_numbers
from interference_cli.scale.local import LocalRunner
from interference_cli.text import counted, listing

VERSION = 1
COLUMNS = ("unit", "cluster", "forced", "block", "containment", "checksum")
_DECIMALS = 4
_MAX_VALUE = 1e14  # with its decimals, this fits in 64 bits. Only an edited plan holds more
_CHECKSUM = re.compile(r"ifx(?P<version>[0-9]{1,9})-(?P<rows>[0-9]{1,18})-[0-9a-f]{16}")
_FIX = "Use the file as `ifx design` wrote it. The same data and seed make it again."


@dataclass(frozen=True)
class Plan:
    """Which units are in which cluster, and which clusters are switched on.

    Attributes
    ----------
    keys, clusters : shape (units,)
        The units' keys in order, and each one's cluster.
    forced, blocks : shape (clusters,)
    """

    keys: Ints
    clusters: Ints
    forced: Bools
    blocks: Ints
    containment: float | None
    name: str = "the plan"

    @property
    def sizes(self) -> Floats:
        return np.bincount(self.clusters, minlength=len(self.forced)).astype(np.float64)

    def clusters_of(self, keys: Ints) -> Ints:
        """Each unit's cluster, or -1 if it is not in the plan."""
        rows = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, NO_KEY)[rows] == keys, np.append(self.clusters, -1)[rows], -1)

    def is_forced(self, clusters: Ints) -> Bools:
        return np.asarray(np.append(self.forced, False)[clusters])

    def to_frame(self, ids: pl.Series) -> pl.DataFrame:
        """The file's rows, in order of id. `ids` are those of `keys`."""
        containment = np.nan if self.containment is None else round(self.containment, _DECIMALS)
        columns = {
            "cluster": self.clusters.astype(np.int64),
            "forced": self.forced[self.clusters].astype(np.int64),
            "block": self.blocks[self.clusters].astype(np.int64),
            "containment": np.full(len(self.keys), containment),
        }
        checksum = _checksum(self.keys, list(columns.values()))
        frame = pl.DataFrame({"unit": ids, **columns}).fill_nan(None)
        return frame.with_columns(checksum=pl.lit(checksum)).sort("unit")


def _checksum(keys: Ints, columns: Iterable[Floats]) -> str:
    hashes = keys
    for values in columns:
        bounded = np.nan_to_num(values, nan=-1).clip(-_MAX_VALUE, _MAX_VALUE)
        hashes = splitmix64(hashes) ^ np.rint(bounded * 10**_DECIMALS).astype(np.int64).view(np.uint64)
    return f"ifx{VERSION}-{len(keys)}-{int(splitmix64(hashes).sum()):016x}"


def read_plan(source: Any, runner: LocalRunner) -> Plan:
    """Read a plan from a file or a table, and refuse one that was cut short or edited."""
    tables = open_tables([source], partial(find_header, COLUMNS), runner)
    name = tables[0].name if isinstance(source, str | os.PathLike) else Plan.name
    chunks = [chunk for table in tables for chunk in _chunks_of(table)]
    if not sum(len(chunk.keys) for chunk in chunks):
        raise InputError("plan_cut_short", f"{name}: has no rows. {_FIX}")
    keys, numbers = np.concatenate([chunk.keys for chunk in chunks]), np.hstack([chunk.numbers for chunk in chunks])
    _require_intact(
        name, {checksum for chunk in chunks for checksum in chunk.checksums}, _checksum(keys, numbers), len(keys)
    )

    order = np.argsort(keys)
    cluster, is_forced, block, containments = numbers
    clusters = cluster.astype(np.intp)
    forced, blocks = np.zeros((2, clusters.max() + 1), dtype=np.intp)
    forced[clusters], blocks[clusters] = is_forced, block
    containment = None if np.isnan(containments[0]) else float(containments[0])
    return Plan(keys[order], clusters[order], forced == 1, blocks, containment, name)


class _Chunk(NamedTuple):
    keys: Ints
    numbers: Floats  # a row for each of the four columns of numbers
    checksums: set[str | None]


def _chunks_of(table: Table) -> list[_Chunk]:
    spelled = {column.strip().lower(): column for column in table.all_columns}  # a warehouse may change their case
    if missing := [column for column in COLUMNS if column not in spelled]:
        raise InputError(
            "not_a_plan",
            f"{table.name}: is no plan, or only a part of one: it lacks {listing(missing)}. {_FIX} For clusters that "
            "you randomised yourself, use --cluster-col.",
        )
    chunks = []
    for decode in table.read(Request(tuple(spelled[column] for column in COLUMNS))):
        chunk = decode()
        frame = chunk.frame.rename({spelled[column]: column for column in COLUMNS})
        frame = frame.filter(pl.any_horizontal(pl.all().cast(pl.String).fill_null("") != ""))  # a blank row is no edit
        with locating_errors(table.name, chunk.place):
            numbers = np.array([to_numbers(frame[column], _decimal_mark(frame[column])) for column in COLUMNS[1:-1]])
            chunks.append(_Chunk(id_keys(frame["unit"])[0], numbers, set(as_text(frame["checksum"].unique()))))
    return chunks


def _decimal_mark(values: pl.Series) -> str:
    """A plan has no thousands marks, so a comma is a spreadsheet's decimal mark."""
    return "comma" if values.dtype == pl.String and values.str.contains(",", literal=True).any() else "point"


def _require_intact(name: str, stated: set[str | None], computed: str, rows: int) -> None:
    valid = [match for checksum in sorted(filter(None, stated)) if (match := _CHECKSUM.fullmatch(checksum))]
    if valid and int(valid[0]["version"]) > VERSION:
        raise InputError("bad_plan", f"{name}: is a plan of version {valid[0]['version']}. Upgrade ifx.")
    whole, expected = (valid[0].string, int(valid[0]["rows"])) if len(valid) == 1 else ("", 0)
    ends_inside_a_row = any(checksum != whole and whole.startswith(checksum or "") for checksum in stated)
    whole_rows = rows - 1 if ends_inside_a_row else rows
    if whole_rows < expected:
        raise InputError(
            "plan_cut_short",
            f"{name}: was cut short or filtered. It should have {counted(expected, 'whole row')}, and has "
            f"{whole_rows:,}. {_FIX}",
        )
    if stated != {computed}:
        raise InputError(
            "plan_edited",
            f"{name}: was changed after it was made, so it no longer shows how the clusters were randomised. A "
            f"spreadsheet does that when it drops an id's leading zeros. {_FIX}",
        )
