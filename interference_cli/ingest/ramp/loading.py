"""Loads one ramp from tables that have a row per unit and stage.

`load_ramp` picks each table's columns (`layouts`), converts its rows to batches (`scanning` and `rows`), interprets the
labels (`stages` and `arms`), pivots the rows into panels (`assembly`), and reports what was left out (`accounting`).
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from interference_cli.core.arrays import Floats, Ints
from interference_cli.core.data.allocations import ListedCounts
from interference_cli.core.data.census import Census, take_census
from interference_cli.core.data.clusters import cluster_means, cluster_sums
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.shards import SHARD_UNITS, Shards
from interference_cli.core.data.summaries import LogSummary
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.formats.row_problems import reading_notices
from interference_cli.ingest.formats.tables import Table
from interference_cli.ingest.ramp import accounting, stages
from interference_cli.ingest.ramp.arms import Arm, arms_of, comparable_arms, looks_treated
from interference_cli.ingest.ramp.assembly import (
    MAX_EXAMPLES,
    AssemblySpec,
    AssemblySummary,
    assemble,
    with_absent_rows_resolved,
)
from interference_cli.ingest.ramp.layouts import (
    layout_of,
    named_columns,
    scan_jobs,
)
from interference_cli.ingest.ramp.prepared import baselines_in, traffic_in
from interference_cli.ingest.ramp.rows import CategoricalError, Cell, ChunkSummary, Layout, labels_with_keys, to_batch
from interference_cli.ingest.ramp.scanning import Scan, scan_rows
from interference_cli.ingest.ramp.spec import RampSpec
from interference_cli.ingest.values.ids import NO_KEY
from interference_cli.ingest.values.instants import TIMESTAMP
from interference_cli.ingest.values.numbers import require_usable_scale
from interference_cli.scale.batches import bucket_ranges
from interference_cli.scale.local import LocalRunner
from interference_cli.scale.runner import Held
from interference_cli.text import counted, listing

if TYPE_CHECKING:
    from interference_cli.core.clusters.membership import Clusters

MAX_CATEGORIES = 200  # of one covariate
_PIECE_CELLS = 2**20  # rows times columns joined at once, which keeps the sort in cache
_MAX_SHARE_TO_MERGE = 0.5  # of the memory; if `bytes_at_once` is less, a second copy of the panel is not spilled
_WORKING_COPIES = 5  # of the panel that a test needs if it holds it whole; work on a shard needs half as many


@dataclass(frozen=True)
class RowCounts:
    """How many rows were read, and how many of them --where and --exp excluded."""

    read: int
    outside_where: int
    outside_exp: int


@dataclass(frozen=True)
class EarlierMeans:
    """Each outcome's mean in some windows before the ramp, over the units that are in all of the ramp's."""

    labels: tuple[str, ...]
    means: Floats  # (outcomes, windows)


@dataclass(frozen=True)
class Ramp:
    """A loaded ramp, from a long file or from logs.

    Attributes
    ----------
    source, stages
        The data's name for messages, and the stage labels from first to last.
    shards, census
        The panel of the units that are analysed, and its counts. If clusters were treated whole, they are the clusters.
    example_ids
        Returns a few unit ids for a message. It reads the files again.
    members, member_census
        Where the units that are analysed are clusters, the units inside them.
    clusters
        With --cluster-col or --plan, which units are in which cluster.
    id_tables
        The tables that have the ids of all the units.
    uneven_presence
        Whether --missing zero met absent rows whose arm is unknown, so that units count only where they have rows.
    listed
        The counts including other arms and rows with no arm, if those differ from the census.
    covariate_names
        In the panel's order: the numeric covariates, then the categorical ones.
    baselines
        The covariates that no option named, which hold the outcomes before the ramp.
    traffic
        Each stage's enrolled percentage, if logs or a prepared file give it.
    treated_labels
        The labels of the arms that count as treated.
    whole_stage
        From logs, a panel of one stage with all units and events of the last allocation, if the windows lack any.
    earlier
        From logs under --steady, the metrics' means in windows before the ramp.
    """

    source: str
    stages: tuple[str, ...]
    shards: Shards
    census: Census
    notices: tuple[Notice, ...]
    rows: RowCounts
    example_ids: Callable[[], list[str]]
    members: Shards | None = None
    uneven_presence: bool = False
    listed: ListedCounts | None = None
    covariate_names: tuple[str, ...] = ()
    baselines: tuple[str, ...] = ()
    traffic: tuple[float, ...] | None = None
    logs: LogSummary | None = None
    member_census: Census | None = None
    clusters: "Clusters | None" = None
    id_tables: Sequence[Layout] = ()
    treated_labels: tuple[str, ...] = ()
    whole_stage: Shards | None = None
    earlier: EarlierMeans | None = None

    @property
    def is_two_level(self) -> bool:
        """Whether clusters were given percentages, and units randomised inside them."""
        return self.clusters is not None and self.members is None

    def refuse_two_level(self) -> None:
        """For the commands whose tests assume that all units, or all clusters, had the same chances."""
        if self.is_two_level:
            raise InputError(
                "mixed_cluster",
                f"{self.source}: treatment differs inside the clusters, which have percentages of their own. "
                "`ifx estimate` and `ifx screen` analyse such a two-level design.",
            )


def source_name(tables: Sequence[Table]) -> str:
    """Name the tables for a message, as in "part-0.csv and 2 more files"."""
    if len(tables) == 1:
        return tables[0].name
    return f"{tables[0].name} and {counted(len(tables) - 1, 'more file')}"


def load_ramp(tables: Sequence[Table], spec: RampSpec, runner: LocalRunner, needs_arm: bool = True) -> Ramp:
    """Read and validate the tables as one ramp.

    Parameters
    ----------
    tables
        From `open_ramp_tables`. A unit's rows may be spread over several of them.
    spec
        The options that choose the columns and rows.
    runner
        Runs the work on each chunk, and holds the panels.
    needs_arm
        If False, a table with no treatment column is accepted, and all its units are controls.

    Returns
    -------
    The ramp, with notices of whatever was left out or changed. Data that cannot be used raise `InputError`.
    """
    source = source_name(tables)
    baselines = tuple(name for name in baselines_in(tables, spec.outcome) if name not in spec.covariates)
    spec = replace(spec, covariates=(*spec.covariates, *baselines))
    layouts, notices_by_table = zip(*(layout_of(table, spec, needs_arm) for table in tables), strict=True)
    notices = list(dict.fromkeys(notice for table_notices in notices_by_table for notice in table_notices))

    scan = scan_rows(list(layouts), runner, to_batch)
    cells: Counter[Cell] = sum((chunk.cells for chunk in scan.summaries), Counter())
    remarks: Counter[str] = sum((chunk.remarks for chunk in scan.summaries), Counter())
    if not cells:
        raise accounting.no_rows_error(source, spec, scan.summaries, remarks)
    labels, assembly = _resolve_stages_and_arms(cells, scan, spec, source, notices)
    remarks["other_stages"] = sum(rows for cell, rows in cells.items() if cell not in assembly.cells)

    look_up_ids = partial(look_up_labels, scan.layouts, runner)
    fields = (*assembly.numbers, *assembly.labels)
    ranges = key_ranges_for(cells.total() * (2 + len(fields)))  # a row also has its key and its cell
    pieces, summaries = runner.regroup(scan.batches, ranges, assemble, [(assembly,)] * len(ranges))
    summary = _merge_summaries(summaries)
    if all(arm != Arm.TREATED for _, arm in assembly.cells.values()):
        del summary.counts["uninferable"]  # where nobody is treated, no arm is in doubt
    accounting.refuse_invalid_units(source, summary, spec, look_up_ids)
    if summary.counts["changing_saturations"]:
        raise InputError(
            "bad_saturation",
            f"{source}: {spec.saturation_col!r} changes between stages. Choose stages with one set of percentages "
            "with --exp, or leave out --saturation-col.",
        )
    notices += reading_notices(remarks) + accounting.panel_notices(summary.counts, spec)
    if spec.missing == "zero" and summary.counts["absent"]:
        pieces = runner.hold_each(with_absent_rows_resolved, pieces, not summary.counts["uninferable"])
    units = summary.counts["units"]
    if not units:
        raise InputError("empty", f"{source}: no unit is left in the two arms. Check --treated and --control.")

    numbers_per_unit = len(labels) * (len(spec.outcome) + 1) + len(fields)
    shards = as_shards(pieces, units, numbers_per_unit, runner)
    if runner.in_process and shards.bytes_at_once < runner.memory * _MAX_SHARE_TO_MERGE:
        shards = shards.stored_by_shard()
    census = checked_census(shards, scan.categorical_errors, assembly, spec, source)
    notices += accounting.category_notices(scan.categorical_errors.values(), spec)
    covariates = [named_columns(spec)[name][1] for name in fields if name.startswith("covariate")]
    has_rows_outside_arms = any(summary.counts[kind] for kind in ("multiple", "other_arms", "no_arm"))
    ramp = Ramp(
        source=source,
        stages=tuple(labels),
        shards=shards,
        census=census,
        notices=tuple(notices),
        rows=RowCounts(
            read=cells.total() + remarks["filtered"] + remarks["unidentified"],
            outside_where=remarks["filtered"],
            outside_exp=remarks["other_stages"],
        ),
        example_ids=lambda: look_up_ids(runner.call(first_keys, shards.pieces[0])),
        uneven_presence=bool(summary.counts["uninferable"]),
        listed=summary.listed if has_rows_outside_arms else None,
        covariate_names=tuple(covariates),
        baselines=baselines,
        traffic=traffic_in(scan.layouts, labels, runner),
        id_tables=scan.layouts,
        treated_labels=tuple(
            sorted({label for (_, label), (_, arm) in assembly.cells.items() if label and arm == Arm.TREATED})
        ),
    )
    return with_clusters(ramp, runner, look_up_ids) if spec.cluster_col and not spec.is_design else ramp


def key_ranges_for(cells: int) -> list[range]:
    """Split the key buckets into ranges small enough to assemble at once, for data of `cells` rows times columns."""
    return bucket_ranges(max(1, math.ceil(cells / _PIECE_CELLS)))


def bytes_at_once(numbers: int) -> int:
    """Estimate the bytes that a test needs to hold a panel of this many 8-byte numbers in one process."""
    return _WORKING_COPIES * 8 * numbers


def as_shards(pieces: list[Held[Panel]], units: int, numbers_each: int, runner: LocalRunner) -> Shards:
    """Wrap the assembled panels as `Shards`, and have the runner make room for the work on one shard.

    Parameters
    ----------
    pieces
        The panel of each range of keys, in order.
    units, numbers_each
        The total number of units, and how many numbers a panel holds for each.
    """
    runner.limit_concurrency(bytes_at_once(min(units, SHARD_UNITS) * numbers_each) // 2)
    return Shards(runner, pieces, units, bytes_at_once(units * numbers_each))


def _resolve_stages_and_arms(
    cells: Mapping[Cell, int], scan: Scan[ChunkSummary], spec: RampSpec, source: str, notices: list[Notice]
) -> tuple[list[str], AssemblySpec]:
    """Order and select the stages, and map the labels to arms. Return the stage labels and how to assemble the rows.

    A notice is appended to `notices` if the order had to be guessed.
    """
    label_of = stages.display_labels({stage for stage, _ in cells if stage is not None})
    ordered, by_share = stages.in_order(_treated_shares(cells, label_of, spec))
    # --exp may spell a timestamp in another time zone than the file does.
    by_instant = {stages.stage_key(stage): label for stage, label in label_of.items() if re.match(TIMESTAMP, stage)}
    wanted = None if spec.exp is None else [by_instant.get(stages.stage_key(name), name) for name in spec.exp]
    labels = stages.selected_stages(ordered, wanted, source, spec.max_stages)
    if by_share and len(labels) > 1:
        message = f"The stages' labels leave their order in doubt, so they are put by treated share: {listing(labels)}."
        notices.append(Notice("stage_order", message))
    stage_number = {stage: labels.index(label) for stage, label in label_of.items() if label in labels}
    arm_labels: dict[str, set[str | None]] = defaultdict(set)
    for chunk in scan.summaries:
        arm_labels[chunk.file].update(arm for stage, arm in chunk.cells if stage in stage_number)
    arms: Mapping[str | None, Arm] = arms_of(arm_labels, spec.treated, spec.control, source)
    selected: dict[Cell, tuple[int, Arm]] = {
        (stage, arm): (stage_number[stage], arms[arm]) for stage, arm in cells if stage in stage_number
    }
    numeric_fields = tuple(scan.layouts[0].numbers)
    label_fields = tuple(sorted(scan.layouts[0].labels))
    return labels, AssemblySpec(selected, len(labels), numeric_fields, label_fields, spec.duplicates, spec.missing)


def _treated_shares(cells: Mapping[Cell, int], label_of: Mapping[str, str], spec: RampSpec) -> dict[str, float]:
    """Estimate each stage's treated share of rows, before the arm labels have been validated."""
    rows: Counter[str] = Counter()
    treated: Counter[str] = Counter()
    treated_labels, control_labels = comparable_arms(spec.treated), comparable_arms(spec.control)
    for (stage, arm), count in cells.items():
        name = (arm or "").casefold()
        if treated_labels:
            is_treated = name in treated_labels
        elif control_labels:
            is_treated = name not in control_labels
        else:
            is_treated = looks_treated(arm)
        label = label_of[stage or ""]
        rows[label] += count
        if is_treated:
            treated[label] += count
    return {label: treated[label] / rows[label] for label in rows}


def _merge_summaries(parts: Sequence[AssemblySummary]) -> AssemblySummary:
    kinds = {kind for part in parts for kind in part.examples}
    examples = {
        kind: np.concatenate([summary.examples[kind] for summary in parts if kind in summary.examples])[:MAX_EXAMPLES]
        for kind in kinds
    }
    listed = reduce(add, (part.listed for part in parts if part.listed))
    return AssemblySummary(sum((part.counts for part in parts), Counter()), examples, listed)


def first_keys(panel: Panel) -> Ints:
    """Return the keys of a few units, to serve as examples in a message."""
    return panel.keys[:MAX_EXAMPLES]


def checked_census(
    shards: Shards, categorical: Mapping[str, CategoricalError], assembly: AssemblySpec, spec: RampSpec, source: str
) -> Census:
    """Count the panel, and refuse a column whose values are too small or that has too many categories.

    Parameters
    ----------
    categorical
        For each categorical covariate, by field, the error that showed it to hold text.
    assembly
        What the panel was assembled with, which gives the order of its covariates.

    Returns
    -------
    The census of `shards`.
    """
    census = take_census(shards)
    columns = named_columns(spec)
    numeric_columns = [*spec.outcome, *(columns[name][1] for name in assembly.numbers if name.startswith("covariate"))]
    if len(numeric_columns) + len(spec.similar_on) == len(census.max_magnitudes):
        numeric_columns += spec.similar_on
    for column, largest in zip(numeric_columns, census.max_magnitudes, strict=False):
        require_usable_scale(source, column, largest)
    names = [name for name in assembly.labels if name in categorical]
    for name, levels in zip(names, census.encoding.levels, strict=True):
        if len(levels) > MAX_CATEGORIES:
            raise InputError(
                "too_many_categories",
                f"{source}: the covariate {named_columns(spec)[name][1]!r} holds text such as "
                f"{listing([categorical[name].example])}, and has {len(levels):,} categories; the limit is "
                f"{MAX_CATEGORIES}. Fix the value if it should be a number; otherwise merge categories, or use it as "
                "--strata.",
            )
    return census


def with_clusters(ramp: Ramp, runner: LocalRunner, look_up_ids: Callable[[Ints, str], list[str]]) -> Ramp:
    """Find the clusters of a ramp that was randomised by them, and refuse one that was not.

    Returns
    -------
    If clusters were treated whole, a ramp of their means, with the units as its `members`. If they were given
    percentages, the same ramp of units. Either has its `clusters`.
    """
    from interference_cli.core.clusters.membership import Clusters

    units, census = ramp.shards, ramp.census
    calls = [(panel, census.encoding.levels) for panel in units.panels.held]
    (batches,), cells = runner.scatter(cluster_sums, calls, 1, "Adding up clusters")
    ranges = key_ranges_for(sum(cells))
    pieces, results = runner.regroup(batches, ranges, cluster_means, [()] * len(ranges), "Adding up clusters")
    counts, disagreements = zip(*results, strict=True)
    clusters = Clusters.of(units, NO_KEY)
    is_two_level = not clusters.are_pure and clusters.have_own_percentages
    for what in ("--strata", "--saturation-col") if is_two_level else disagreements[0]:
        if len(keys := np.concatenate([part.get(what, clusters.keys[:0]) for part in disagreements])):
            hint = " If each had its own percentage, name it with --saturation-col." if what == "treatment" else ""
            raise InputError(
                "mixed_cluster",
                f"{ramp.source}: {what} differs inside {counted(len(keys), 'cluster')}, such as "
                f"{listing(look_up_ids(keys[:MAX_EXAMPLES], 'clusters'))}. With --cluster-col it must be the same "
                "for all of a cluster's units; check that this is the column by which the ramp was randomised." + hint,
            )
    if is_two_level:
        return replace(ramp, clusters=clusters)

    means = Shards(runner, pieces, sum(counts), units.bytes_at_once * sum(counts) // units.units)
    # For a cluster, a categorical covariate becomes numbers: its members' share in each level but the first.
    widths = [1] * len(census.encoding.means) + [len(levels) - 1 for levels in census.encoding.levels]
    names = [name for name, width in zip(ramp.covariate_names, widths, strict=True) for _ in range(width)]
    notice = Notice("clusters", f"{units.units:,} units are analysed as {counted(means.units, 'cluster')}.")
    return replace(
        ramp,
        shards=means,
        census=take_census(means),
        notices=(*ramp.notices, notice),
        members=units,
        member_census=census,
        clusters=clusters,
        listed=None,
        covariate_names=tuple(names),
    )


def look_up_labels(layouts: Sequence[Layout], runner: LocalRunner, keys: Ints, name: str = "unit") -> list[str]:
    """Recover the ids that have these keys, for a message. A hash cannot be reversed, so the files are read again.

    Parameters
    ----------
    keys : shape (examples,)
        The keys to look up.
    name
        "unit" for unit ids, or a label field such as "clusters".

    Returns
    -------
    The distinct ids or labels, sorted.
    """
    _, labels_by_chunk = runner.scan(scan_jobs(layouts, labels_with_keys, name, keys), "Finding examples")
    return sorted({label for labels in labels_by_chunk for label in labels})
