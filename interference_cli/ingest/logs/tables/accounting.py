"""Telling the user about every row and unit of the logs that was refused or left out."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from interference_cli.core.data.ratios import RatioSums, undefined_counts
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.logs.tables.names import NOT_ENROLLED
from interference_cli.ingest.logs.tables.rows import LogTally, NamedTest
from interference_cli.ingest.ramp.arms import unclear_arms_error
from interference_cli.ingest.ramp.rows import ChunkSummary, Layout
from interference_cli.ingest.values.labels import comparable_label
from interference_cli.ingest.values.numbers import FALSE_WORDS, TRUE_WORDS
from interference_cli.options.metrics import Metric, aggregations_of, inputs_of, ratio_hint
from interference_cli.text import counted, listing

# The key of the count, the notice's code, what is counted, and why it was left out.
_LEFT_OUT = (
    ("no_unit_or_time", "unidentified_rows", "row", "with no unit or no time"),
    ("not_enrolled", "not_enrolled", "assignment row", "with no arm, or held back from the test"),
    ("assigned_outside", "outside_ramp", "assignment row", "from before the schedule's first date, or after --until"),
    ("other_arms", "other_arms", "unit", "seen in an arm other than the two chosen"),
    ("both_arms", "both_arms", "unit", "seen in both arms in a way that the schedule cannot explain"),
    ("no_cluster", "missing_cluster", "unit", "with no cluster"),
    ("outside_population", "outside_population", "unit", "of the log that the population lacks"),
    ("no_bucket", "no_bucket", "unit", "with no bucket"),
    ("seen_late", "seen_late", "unit", "first seen in or after the last window"),
    ("outside_where", "outside_where", "unit", "that --where does not match"),
    ("repeated_events", "repeated_events", "event", "that repeated another's id, time and values"),
    ("exposures", "exposure_rows", "exposure row", "from the metrics that name no kind: an exposure is no outcome"),
    ("other_kinds", "other_kinds", "event", "that no metric counts"),
    ("unknown_events", "unknown_units", "event", "of units that were never assigned, or were left out"),
    ("before_enrolled", "enrolling_window", "event", "from the tests, in or before the window that enrols its unit"),
    ("outside_windows", "outside_windows", "event", "outside the windows"),
)
_YES_OR_NO = {"0", "1", *TRUE_WORDS, *FALSE_WORDS}


def remarks_of(tallies: Sequence[ChunkSummary]) -> Counter[str]:
    return sum((tally.remarks for tally in tallies), Counter())


def left_out_notices(counts: Counter[str]) -> list[Notice]:
    notices = []
    for key, code, noun, why in _LEFT_OUT:
        if count := counts[key]:
            rows, units = (0, count) if noun == "unit" else (count, 0)
            notices.append(Notice(code, f"Left out {counted(count, noun)} {why}.", None, None, rows, units))
    return notices


def missing_value_notices(counts: Counter[str], tallies: Sequence[LogTally], metrics: Sequence[Metric]) -> list[Notice]:
    """Notices for events that may not be what they were counted as, for null values, and for missing attributes."""
    notices = []
    if counts["counted_exposures"]:
        message = (
            "A metric has no events but the rows of the exposures, so it counts those. That measures activity only if "
            "every visit is logged, in both arms alike."
        )
        notices.append(Notice("exposures_counted", message))
    if (rows := counts["shared_ids"] - counts["repeated_events"]) > 0:
        message = (
            f"Kept {counted(rows, 'event')} with another's id, unit and time but other values, as line items have. If "
            "they are repeats, drop the columns in which they differ."
        )
        notices.append(Notice("shared_event_ids", message))
    for aggregation in aggregations_of(metrics):
        if nulls := sum(tally.null_events[aggregation.input_name] for tally in tallies):
            message = (
                f"{aggregation.column!r} is missing in {counted(nulls, 'event')}, which add nothing to its "
                f"{aggregation.name}."
            )
            notices.append(Notice("null_values", message, rows_left_out=nulls))
    if units := counts["missing_attributes"]:
        message = f"--attributes has no row for {counted(units, 'unit')}, whose values count as missing."
        notices.append(Notice("missing_attributes", message))
    return notices


def undefined_ratio_notices(sums: RatioSums, metrics: Sequence[Metric], labels: Sequence[str]) -> list[Notice]:
    """A notice for each ratio and arm in which some units are left without a value. `labels` name the windows."""
    names = [metric.name for metric in metrics if metric.denominator]
    undefined = undefined_counts(sums)
    notices = []
    for is_treated, ratio in np.argwhere(undefined.any(axis=-1)):
        by_window = undefined[is_treated, ratio]
        windows = listing(labels[window] for window in np.flatnonzero(by_window).tolist())
        message = (
            f"In {windows}, a cohort of {'treated units' if is_treated else 'controls'} has a denominator of zero. "
            f"That leaves {counted(int(by_window.sum()), 'row')} with no ratio, and those units are left out. Test the "
            "denominator as a metric of its own, or use a longer --window."
        )
        notices.append(Notice("undefined_ratio", message, names[ratio]))
    return notices


def require_one_test(layout: Layout, tallies: Sequence[LogTally]) -> None:
    """Refuse a log of several tests. The rules of one flag are one test if each serves one arm, as in a rollout."""
    arms, flags = _arms_by_test(tallies)
    if len(tests := sorted(arms)) < 2:
        if any(tally.remarks["too_many_arms"] for tally in tallies):
            raise unclear_arms_error(layout.table.name, [*sorted(set().union(*arms.values()))[:8], "..."])
        return
    experiments = [test for test in tests if len(arms[test]) > 1]
    could_be_one = len(experiments) <= 1 and len(set().union(*arms.values())) > 1 and len(flags) <= 1
    are_chosen = all(comparable_label(test.value) in layout.filters.get(test.column, ()) for test in tests)
    # A third rule may serve a group that was not randomised, such as employees.
    is_rollout = bool(flags) and not experiments and len(tests) == 2
    if could_be_one and (are_chosen or is_rollout):
        return
    if len(flags) > 1 and (len(experiments) < len(tests) or len({test.column for test in tests}) > 1):
        tests = experiments = sorted(flags)  # choosing one rule of a flag would leave one arm
    example = (experiments or tests)[0]
    conditions = [f"--where '{test.column}={test.value}'" for test in tests]
    advice = f"Choose one, as with --where '{example.column}={example.value}'."
    if could_be_one and not experiments:
        advice = f"If they are the rules of one rollout, name those that were randomised: {' '.join(conditions)}."
    raise InputError(
        "several_tests",
        f"{layout.table.name}: {example.column!r} holds several tests: {listing(test.value for test in tests)}. "
        f"{advice}",
    )


def _arms_by_test(tallies: Sequence[LogTally]) -> tuple[dict[NamedTest, set[str]], set[NamedTest]]:
    """The arms of each experiment, or of each flag that has none; and all flags."""
    rows = [(labels, arms) for tally in tallies for labels, arms in tally.arms_by_test.items()]
    values = defaultdict(set)
    for labels, _ in rows:
        for label in labels:
            values[label.role, label.column].add(label.value.casefold())
    # A column such as `flag` that holds only yes and no names no test. Of the others, each role's fullest is used.
    named = [key for key, own in values.items() if key[0] == "test" or not own <= _YES_OR_NO]
    filled = Counter((label.role, label.column) for labels, _ in rows for label in labels)
    columns = {role: max((key for key in named if key[0] == role), key=filled.__getitem__)[1] for role, _ in named}
    arms_by_test: dict[NamedTest, set[str]] = defaultdict(set)
    flags, flags_of_experiments = set(), set()
    for labels, arms in rows:
        own = {label.role: label for label in labels if columns.get(label.role) == label.column}
        if own and (enrolled := {arm for arm in arms if not NOT_ENROLLED.fullmatch(arm.casefold())}):
            arms_by_test[own.get("test") or own["flag"]] |= enrolled
            flags |= {own["flag"]} if "flag" in own else set()
            flags_of_experiments |= {own["flag"]} if len(own) > 1 else set()
    return {test: arms for test, arms in arms_by_test.items() if test not in flags_of_experiments}, flags


def require_one_currency(source: str, tallies: Sequence[LogTally]) -> None:
    for column in sorted({column for tally in tallies for column in tally.currencies}):
        named_in = {name: own for tally in tallies for name, own in tally.currencies.get(column, {}).items()}
        if len(currencies := sorted(named_in)) > 1:
            raise InputError(
                "mixed_currencies",
                f"{source}: {column!r} is in several currencies: {listing(currencies)}. Convert it, or choose one with "
                f"--where on {named_in[currencies[0]]!r}. If it is converted already, give it a name such as "
                f"'{column}_usd'.",
            )


def require_events(source: str, tallies: Sequence[LogTally], metrics: Sequence[Metric]) -> None:
    """Refuse a metric that no event adds to: a misspelt kind would otherwise be a column of zeros."""
    for aggregation in inputs_of(metrics):
        if any(tally.counted_events[aggregation.input_name] for tally in tallies):
            continue
        if aggregation.kind is None or any(tally.null_events[aggregation.input_name] for tally in tallies):
            message = f"{source}: no event has a value of {aggregation.column!r}. Correct --metric."
            raise InputError("no_events", message)
        kinds = sorted({kind for tally in tallies for kind in tally.kinds.get(aggregation.kind_column, ())})
        raise InputError(
            "no_events",
            f"{source}: no event is of the kind {aggregation.kind!r}. It has {listing(kinds, 20)}. Correct --metric, "
            f"or name the column too, as in count:COLUMN=KIND.{ratio_hint(aggregation.kind)}",
        )
