"""Choosing the arm and the time by their contents, where a table has several columns with a usual name for one.

The first name in order of preference stands, unless its column has blanks that another fills with the same thing.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables.finder import ColumnFinder, alternative_names
from interference_cli.ingest.logs.tables.names import ARMS, FLAG_STATES, NOT_ENROLLED, POSTHOG_ARM, SWITCHED_OFF
from interference_cli.ingest.logs.tables.survey import Filters, Labels, TimeReading, label_counts, survey, time_counts
from interference_cli.ingest.ramp.arms import comparable_arms, looks_treated
from interference_cli.ingest.values.numbers import FALSE_WORDS

_FULL = 0.99  # a column with this share of another's rows is as full: a few blanks are in any export
_ENOUGH_TIMES = 0.95  # lower, since the other column may have only dates
_MOSTLY_BLANK = 0.5


def ambiguous(source: str, first: str, second: str, role: str, why: str, flag: str) -> InputError:
    return InputError(
        "ambiguous_column",
        f"{source}: {first!r} and {second!r} could each be {role}, and {why}. Choose one with {flag}.",
    )


def _alike(candidates: Mapping[ColumnFinder, Sequence[str]]) -> dict[tuple[str, ...], list[ColumnFinder]]:
    """The tables by their candidates. The parts of one export then get one answer."""
    groups = defaultdict(list)
    for table, names in candidates.items():
        groups[tuple(names)].append(table)
    return groups


def choose_arms(
    tables: Sequence[ColumnFinder], spec: LogSpec, filters: Filters, notices: list[Notice]
) -> dict[ColumnFinder, str]:
    """Each assignment table's column of arms. It adds to `notices` where that is not the first by name."""
    given = alternative_names(spec.treatment_col)
    candidates = {}
    for table in tables:
        found = table.role("the arm", "--treatment-col", given, () if given else (*ARMS, *FLAG_STATES))
        # A flag's state is the last resort, and PostHog's other properties are the application's own.
        is_posthog = POSTHOG_ARM in found.values() and next(iter(found)) not in table.columns
        ranked = sorted(found.items(), key=lambda item: item[1] in FLAG_STATES)
        candidates[table] = [column for column, name in ranked if not is_posthog or name == POSTHOG_ARM]
    chosen: dict[ColumnFinder, str] = {}
    for names, group in _alike(candidates).items():
        arm, source = names[0], group[0].source.name
        if len(names) > 1:
            columns = {str(number): name for number, name in enumerate(names)}
            counts = sum(survey(dict.fromkeys(group, columns), filters, label_counts), Counter[Labels]())
            arm = _arm_column(names, counts, comparable_arms(spec.treated, spec.control), source)
        if arm != names[0]:
            message = f"The arms of {source} are read from {arm!r}, since {names[0]!r} does not give all of them."
            notices.append(Notice("column_guessed", f"{message} If that is wrong, use --treatment-col."))
        chosen |= dict.fromkeys(group, arm)
    return chosen


def _arm_column(names: Sequence[str], counts: Counter[Labels], named: set[str], source: str) -> str:
    """The column of arms, from the number of rows with each combination of the candidates' labels."""

    def arm(label: str | None) -> str | None:
        text = (label or "").casefold()
        is_outside = not text or NOT_ENROLLED.fullmatch(text) or SWITCHED_OFF.fullmatch(text)
        return None if is_outside and text not in named else text

    labels = [{arm(row[index]) for row in counts} - {None} for index in range(len(names))]
    usable = [index for index, own in enumerate(labels) if own and named <= own]
    if not usable:
        return names[0]  # the error about its labels will be the clearest
    best, *others = usable
    for other in others:
        pairs: Counter[Labels] = Counter()
        for row, rows in counts.items():
            pairs[arm(row[best]), arm(row[other])] += rows
        both = [pair for pair in pairs if None not in pair]
        is_one_to_one = len(both) == len({own for own, _ in both}) == len({theirs for _, theirs in both})
        added = Counter({theirs: rows for (own, theirs), rows in pairs.items() if own is None and theirs is not None})
        # A blank arm means not enrolled, so the other column must show an arm there that a default would not explain.
        adds_arms = len(added) > 1 or (len(labels[best]) == 1 and added.keys() - {theirs for _, theirs in both})
        fills_blanks = adds_arms and added.total() > (1 - _FULL) * pairs.total()
        lacks_rows = (
            sum(rows for (own, theirs), rows in pairs.items() if own and not theirs) > (1 - _FULL) * pairs.total()
        )
        are_plain = all(map(_is_plain_arm, labels[best] | labels[other]))
        are_opposite = len(both) > 1 and all(looks_treated(own) != looks_treated(theirs) for own, theirs in both)
        if fills_blanks and is_one_to_one and (both or are_plain or labels[best] == labels[other]):
            if lacks_rows:
                why = "each is blank in rows that the other fills. Merge them if they are one"
                raise ambiguous(source, names[best], names[other], "the arm", why, "--treatment-col")
            best = other
        elif are_plain and are_opposite and not named:
            why = "they disagree on which is the control"
            raise ambiguous(source, names[best], names[other], "the arm", why, "--treatment-col")
    return names[best]


def _is_plain_arm(label: str | None) -> bool:
    return looks_treated(label) or label in ("0", "control", *FALSE_WORDS)


def choose_times(
    tables: Sequence[ColumnFinder],
    arms: Mapping[ColumnFinder, str],
    spec: LogSpec,
    filters: Filters,
    notices: list[Notice],
) -> dict[ColumnFinder, str]:
    """Each table's column of times. Of a table in `arms`, only the rows with an arm count."""
    chosen: dict[ColumnFinder, str] = {}
    for names, group in _alike({table: table.times(alternative_names(spec.time_col)) for table in tables}).items():
        time, source = names[0], group[0].source.name
        if len(names) > 1:
            columns = {
                table: {name: name for name in names} | ({"arm": arms[table]} if arms else {}) for table in group
            }
            parts = survey(columns, filters, time_counts, names, TimeReading.of(spec))
            time = _time_column(names, sum(parts, Counter()), source)
        if time != names[0]:
            message = f"The times of {source} are read from {time!r}, since {names[0]!r} has blanks."
            notices.append(Notice("column_guessed", f"{message} If that is wrong, use --time-col."))
        chosen |= dict.fromkeys(group, time)
    return chosen


def _time_column(names: Sequence[str], counts: Counter[tuple[str, str]], source: str) -> str:
    first, most = names[0], max(counts[name, "filled"] for name in names)
    full = [name for name in names if counts[name, "filled"] >= _FULL * most]
    if counts[first, "filled"] >= _ENOUGH_TIMES * most:
        return first
    if not counts[first, "filled"]:
        return full[0]
    for name in full:
        if counts[name, "agrees"] > _FULL * (counts[name, "agrees"] + counts[name, "differs"]):
            return name
    if counts[first, "filled"] < _MOSTLY_BLANK * most:
        why = "the first is mostly blank, but the second holds other times"
        raise ambiguous(source, first, full[0], "the time", why, "--time-col")
    return first  # its blank rows are counted in a warning
