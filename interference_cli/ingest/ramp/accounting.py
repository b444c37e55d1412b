"""Builds the errors and notices that tell the user which rows were refused, left out or changed."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from interference_cli.core.arrays import Ints
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.ramp.assembly import AssemblySummary
from interference_cli.ingest.ramp.layouts import named_columns
from interference_cli.ingest.ramp.rows import CategoricalError, ChunkSummary
from interference_cli.ingest.ramp.spec import RampSpec
from interference_cli.text import counted, listing

_VALUES_SHOWN = 12  # of a --where column, when no row matches


def no_rows_error(source: str, spec: RampSpec, summaries: Sequence[ChunkSummary], remarks: Counter[str]) -> InputError:
    """Build the error for a ramp with no usable row.

    Parameters
    ----------
    summaries, remarks
        The summary of each chunk, and the total of their `remarks`.

    Returns
    -------
    An error that lists the values of the --where columns if they excluded every row, or else calls the file empty.
    """
    if remarks["filtered"] and not remarks["unidentified"]:
        columns = dict.fromkeys(column for summary in summaries for column in summary.filter_values)
        contents = "; ".join(f"{column!r} holds {_example_values(column, summaries)}" for column in columns)
        wanted = " ".join(f"{column}={value}" for column, value in spec.where)
        return InputError("no_rows_match", f"{source}: no row matches {wanted}. {contents}. Correct --where.")
    problem = "no row has both a unit and a stage" if remarks["unidentified"] else "has a header but no rows"
    return InputError("empty", f"{source}: {problem}. Check that the export finished.")


def _example_values(column: str, summaries: Sequence[ChunkSummary]) -> str:
    """List a few values of a --where column. Each chunk keeps only a sample, so the rest cannot be counted."""
    values = sorted({value for summary in summaries for value in summary.filter_values.get(column, ())})
    shown = listing(values[:_VALUES_SHOWN])
    return f"{shown} and others" if len(values) > _VALUES_SHOWN else shown


def refuse_invalid_units(
    source: str, summary: AssemblySummary, spec: RampSpec, look_up_ids: Callable[[Ints], list[str]]
) -> None:
    """Raise for units in both arms, and for duplicates or gaps if the options forbid them, quoting some of the ids."""
    one_test = "If the export holds several tests, choose one with --where, and name the stage with --experiment-col."
    problems = {  # by key of `summary.counts`: the error's code, what is wrong, and the fix
        "both_arms": (
            "both_arms",
            "in both arms of one stage",
            f"{one_test} Otherwise remove those units from the export.",
        )
    }
    if spec.duplicates == "error":
        fix = f"Combine the rows with --duplicates sum or mean. {one_test}"
        problems["duplicates"] = ("duplicate_rows", "with duplicate rows in one stage", fix)
    if spec.missing == "error":
        fix = "Fill the gaps, or use --missing drop or zero."
        problems["absent"] = ("missing_rows", "with no row, or no treatment, in some stage", fix)
        for number, name in enumerate(spec.outcome):
            problems[f"null_outcome{number}"] = ("missing_rows", f"with a missing {name!r}", fix)
    for kind, (code, what, fix) in problems.items():
        if count := summary.counts[kind]:
            ids = listing(look_up_ids(summary.examples[kind]))
            raise InputError(code, f"{source}: {counted(count, 'unit')} {what}, such as {ids}. {fix}")


def category_notices(errors: Iterable[CategoricalError], spec: RampSpec) -> list[Notice]:
    """Return a notice for each covariate that is mostly numbers, but was read as categorical because of a few words."""
    return [
        Notice(
            "categorical_covariate",
            f"{named_columns(spec)[error.name][1]!r} is mostly numbers but holds {listing([error.example])}, so each "
            "of its values is taken as a category.",
        )
        for error in errors
        if error.among_numbers
    ]


def panel_notices(counts: Counter[str], spec: RampSpec) -> list[Notice]:
    """Describe each kind of unit or row that was left out, merged or filled in.

    Parameters
    ----------
    counts
        The `AssemblySummary.counts` of the whole ramp.

    Returns
    -------
    One notice for each kind whose count is not zero.
    """
    # Under --missing drop, which units are dropped depends on the stages that a test uses, so the workflow says that.
    zero_note = " Their outcomes there count as zero." if spec.missing == "zero" else ""
    absent_note = "" if counts["uninferable"] else zero_note
    how_combined = "summed" if spec.duplicates == "sum" else "averaged"
    candidates = [
        ("multiple", "multiple_arms", "Left out {units} marked as seen in several arms."),
        ("other_arms", "other_arms", "Left out {units} in arms other than the two chosen."),
        ("no_arm", "missing_treatment", "Left out {rows} with no treatment."),
        ("extra_rows", "duplicate_rows", f"Duplicates were {how_combined}, which merged {{rows}} into others."),
        ("absent", "missing_rows", f"There is no row in some stage for {{units}}.{absent_note}"),
        (
            "uninferable",
            "unknown_arm",
            "The arm of {units} is unknown in a stage where they have no row. Guessing it would bias the test, so "
            "units count only in the stages where they have rows. Export a row for every assigned unit and stage.",
        ),
    ]
    for name, (flag, column) in named_columns(spec).items():
        shown = repr(column).replace("{", "{{").replace("}", "}}")  # escaped for `format` below
        gap_note = {
            "--covariates": "They take the mean and an indicator, or a category of their own.",
            "--cluster-col": "They are in no cluster.",
            "--strata": "They form a stratum of their own.",
        }.get(flag, "They have no neighbours by it.")
        candidates += [
            (f"null_{name}", "missing_rows", f"{shown} is missing in some stage for {{units}}.{zero_note}"),
            (
                f"changing_{name}",
                "changing_covariate",
                f"{shown} changes between stages for {{units}}; the first stage's value is used.",
            ),
            (f"gaps_{name}", "missing_covariate", f"{shown} is missing for {{units}}. {gap_note}"),
        ]
    return [
        Notice(
            code,
            message.format(units=counted(counts[kind], "unit"), rows=counted(counts[kind], "row")),
            rows_left_out=counts[kind] if code == "missing_treatment" else 0,
            units_left_out=counts[kind] if code in ("multiple_arms", "other_arms") else 0,
        )
        for kind, code, message in candidates
        if counts[kind]
    ]
