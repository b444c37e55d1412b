"""Applies the options to each file of a ramp, to get its `Layout`: the columns to read and their decimal marks."""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.formats.columns import (
    USUAL_NAMES,
    candidate_columns,
    find_column,
    header_finder,
    matching_columns,
)
from interference_cli.ingest.formats.delimited import is_decimal_point_ambiguous
from interference_cli.ingest.formats.detection import open_tables
from interference_cli.ingest.formats.tables import Table
from interference_cli.ingest.ramp.rows import Layout, chunk_tasks, distinct_chunk_values, survey_notations, survey_times
from interference_cli.ingest.ramp.spec import RampSpec
from interference_cli.ingest.values.labels import comparable_label
from interference_cli.ingest.values.numbers import Notation, decimal_mark
from interference_cli.ingest.values.time_surveys import TimeEvidence, settled_reading
from interference_cli.ingest.values.times import Reading
from interference_cli.scale.batches import Batch
from interference_cli.scale.local import Job, LocalRunner, Note
from interference_cli.text import listing

MAX_RAMPS = 5000  # values of --by
_MAX_LISTED_PARTS = 3  # in a message about a whole table


def named_columns(spec: RampSpec) -> dict[str, tuple[str, str]]:
    """List the columns that the options name, besides the unit, the stage and the arm.

    Returns
    -------
    The flag and the column for each field. A field is the name under which a batch holds the column: "outcome0",
    "covariate0", "trait0" and so on for the options that take lists, and a name such as "strata" for the others.
    """
    fields = {}
    for prefix, flag, columns in (
        ("outcome", "--outcome", spec.outcome),
        ("covariate", "--covariates", spec.covariates),
        ("trait", "--similar-on", spec.similar_on),
    ):
        for number, name in enumerate(columns):
            fields[f"{prefix}{number}"] = (flag, name)
    for field, flag, column in (
        ("focal", "--focal-col", spec.focal_col),
        ("strata", "--strata", spec.strata),
        ("groups", "--group-col", spec.group_col),
        ("clusters", "--cluster-col", spec.cluster_col),
        ("saturations", "--saturation-col", spec.saturation_col),
    ):
        if column is not None:
            fields[field] = (flag, column)
    return fields


def _core_columns(spec: RampSpec) -> dict[str, str | None]:
    return {"unit": spec.unit_col, "experiment": spec.experiment_col, "treatment": spec.treatment_col}


def open_ramp_tables(sources: Sequence[Any], spec: RampSpec, runner: LocalRunner) -> list[Table]:
    """Open a ramp's data without reading its rows.

    Parameters
    ----------
    sources
        Paths, patterns, URLs or tables in memory.
    spec
        The options. In a text file, the header is the line that best matches the column names that they imply.

    Returns
    -------
    A table for each file, or for each source in memory.
    """
    expected = [column for _, column in named_columns(spec).values()]
    for role, given in _core_columns(spec).items():
        expected += [given] if given else [role, *USUAL_NAMES[role]]
    return open_tables(sources, header_finder(expected, dict(spec.columns).get("data")), runner)


def _filters(table: Table, spec: RampSpec) -> dict[str, frozenset[str]]:
    filters: dict[str, frozenset[str]] = defaultdict(frozenset)
    for column, value in spec.where:
        filters[find_column(table, column, "--where")] |= {comparable_label(value)}
    return dict(filters)


def distinct_values(tables: Sequence[Table], column: str, spec: RampSpec, runner: LocalRunner) -> dict[str, set[str]]:
    """Find the ramps that --by separates.

    Parameters
    ----------
    column
        The column of --by. Only the rows that --where keeps are read.

    Returns
    -------
    Each of its values, in sorted order, with the names of the files that hold it.
    """
    layouts = []
    for table in tables:
        name = find_column(table, column, "--by")
        layouts.append(Layout(table, name, name, None, {}, {}, _filters(table, spec)))
    files: dict[str, set[str]] = defaultdict(set)
    _, values_by_chunk = runner.scan(scan_jobs(layouts, distinct_chunk_values, MAX_RAMPS), "Finding ramps")
    for file, values in values_by_chunk:
        for value in values:
            files[value].add(file)
    if not 0 < len(files) <= MAX_RAMPS:
        problem = f"more than {MAX_RAMPS:,} values, the limit on ramps" if files else "no rows to screen"
        raise InputError(
            "too_large" if files else "empty", f"{tables[0].name}: {column!r} has {problem}. Check --by and --where."
        )
    return dict(sorted(files.items()))


def as_one_stage(tables: Sequence[Table], spec: RampSpec) -> list[Table] | None:
    """Add a constant stage column to copies of the tables. Return None if a table or an option implies real stages."""
    if spec.experiment_col or spec.exp or spec.duplicates != "error":
        return None
    if any(candidate_columns(table, "experiment", USUAL_NAMES["experiment"]) for table in tables):
        return None
    copies = [copy.copy(table) for table in tables]
    for table in copies:
        table.partition = {**table.partition, "experiment": "1"}
    return list(copies)


def layout_of(table: Table, spec: RampSpec, needs_arm: bool) -> tuple[Layout, list[Notice]]:
    """Find the table's columns. Return its layout, with its own notices and one for each column that was guessed."""
    core = {role: find_column(table, name, f"--{role}-col") for role, name in _core_columns(spec).items() if name}
    filters = _filters(table, spec)
    named = named_columns(spec)
    # A column that an option names is never guessed to be the unit, the stage or the arm.
    taken = {match for _, column in named.values() for match in matching_columns(table.all_columns, column)}
    taken |= {*core.values(), *filters}
    notices = list(table.notices)
    for role, usual in USUAL_NAMES.items():
        absent = not candidate_columns(table, role, usual)
        if role in core or (role == "treatment" and absent and not needs_arm):
            continue
        core[role] = find_column(table, role, f"--{role}-col", usual, taken)
        if not matching_columns([core[role]], role):
            notices.append(Notice("column_guessed", f"There is no column {role!r}, so {core[role]!r} is used for it."))
    fields = {name: find_column(table, column, flag) for name, (flag, column) in named.items()}
    _require_distinct(table, core, fields, named)
    labels: dict[str, str] = {name: fields[name] for name in ("strata", "groups", "clusters") if name in fields}
    numbers = {name: column for name, column in fields.items() if name not in labels}
    marks = dict.fromkeys(numbers.values(), spec.decimal) if spec.decimal else {}
    layout = Layout(table, core["unit"], core["experiment"], core.get("treatment"), numbers, labels, filters, marks)
    return layout, notices


def _require_distinct(
    table: Table, core: Mapping[str, str], fields: Mapping[str, str], named: Mapping[str, tuple[str, str]]
) -> None:
    """Refuse a unit, stage, arm or outcome column that a second option names too, except a unit as its own cluster.

    For example, matching or stratifying on the treatment or on an outcome would make the p-value wrong.
    """
    owners: dict[str, str] = {}
    uses = [(f"--{role}-col", column, True) for role, column in core.items()]
    uses += [(named[name][0], column, name.startswith("outcome")) for name, column in fields.items()]
    for flag, column, exclusive in uses:
        if column in owners and not (owners[column] == "--unit-col" and flag == "--cluster-col"):
            raise InputError(
                "column_reused",
                f"{table.name}: {column!r} is named by both {owners[column]} and {flag}. Give each its own column.",
            )
        if exclusive:
            owners[column] = flag


def scan_jobs(
    layouts: Sequence[Layout],
    function: Callable[..., tuple[Batch | None, Note]],
    *arguments: Any,
    as_text: bool = False,
) -> list[Job[Note]]:
    """Prepare to run a function on every chunk of the tables.

    Parameters
    ----------
    function, *arguments
        `function(layout, decode, *arguments)` is called for each chunk, where `decode()` gives the chunk.
    as_text
        Whether text files should leave numbers unparsed.

    Returns
    -------
    The jobs for `LocalRunner.scan`: one for each part of a table that can be read on its own.
    """
    return [
        partial(chunk_tasks, function, replace(layout, table=split), as_text, *arguments)
        for layout in layouts
        for split in layout.table.splits()
    ]


def as_category(layout: Layout, name: str) -> Layout:
    """Return the layout with one covariate read as labels instead of numbers."""
    numbers = dict(layout.numbers)
    column = numbers.pop(name)
    return replace(layout, labels={**layout.labels, name: column}, numbers=numbers)


def needs_survey(layout: Layout) -> bool:
    """Whether a point in the file's numbers might group thousands, so that `with_decimal_marks` must run first."""
    return not layout.decimal_marks and is_decimal_point_ambiguous(layout.table, layout.numbers.values())


def with_decimal_marks(layouts: Sequence[Layout], runner: LocalRunner) -> list[Layout]:
    """Read all numeric columns as text, and return the layouts with each column's decimal mark.

    The evidence comes from the column itself, then from the rest of its file, then from that column in other files.
    """
    _, surveys = runner.scan(scan_jobs(layouts, survey_notations, as_text=True), "Checking numbers")
    by_file: dict[str, dict[str, list[Notation]]] = defaultdict(lambda: defaultdict(list))
    for file, notations in surveys:
        for name, notation in notations.items():
            by_file[file][name].append(notation)
    names = {name for layout in layouts for name in layout.numbers}
    in_all_files = {
        name: Notation.joined(notation for fields in by_file.values() for notation in fields[name]) for name in names
    }
    updated = []
    for layout in layouts:
        in_column = {name: Notation.joined(by_file[layout.table.name][name]) for name in layout.numbers}
        in_file = Notation.joined(in_column.values())
        marks = {}
        for name, column in layout.numbers.items():
            where = f"{layout.table.name}: {column!r}"
            if len(in_all_files[name].currencies) > 1:
                currencies = listing(sorted(in_all_files[name].currencies))
                raise InputError("mixed_currencies", f"{where} mixes currencies ({currencies}). Convert them to one.")
            marks[column] = decimal_mark(where, layout.table.separator, in_column[name], in_file, in_all_files[name])
        updated.append(replace(layout, decimal_marks=marks))
    return updated


def with_time_readings(layouts: Sequence[Layout], runner: LocalRunner) -> list[Layout]:
    """Read the times of a log's files, and return the layouts with each `Reading` that a table's whole column settles.

    Files with the same columns are parts of one table. A table keeps --time-format if any of its values fits that.
    """
    only_times = [replace(one, unit=one.stage or one.unit, arm=None, numbers={}, labels={}) for one in layouts]
    _, surveys = runner.scan(scan_jobs(only_times, survey_times, as_text=True), "Checking times")
    parts: dict[frozenset[str], list[Layout]] = defaultdict(list)
    for layout in layouts:
        parts[frozenset(layout.table.all_columns)].append(layout)
    readings: dict[str, Reading] = {}
    for table in parts.values():
        names = dict.fromkeys(layout.table.name for layout in table)
        column = TimeEvidence.joined(evidence for file, evidence in surveys if file in names)
        where = f"{listing(names, _MAX_LISTED_PARTS)}: {table[0].stage!r}"
        if not column.fits_format and (reading := settled_reading(where, column)):
            readings |= dict.fromkeys(names, reading)
    return [replace(layout, time_format=readings.get(layout.table.name, layout.time_format)) for layout in layouts]
