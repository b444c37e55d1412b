"""Turning what the user gave into `Options`: each value is parsed, and then all are checked against each other."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

from interference_cli.errors import UsageError
from interference_cli.options.declarations import DECLARATIONS, STATISTICS, Options, defaults_for, flag, names_for

_FOR_LOGS = (
    *("events", "attributes", "schedule", "metric", "time_col", "timezone", "window", "until"),
    *("item_col", "peer_col", "bucketing", "bucket_col", "time_format"),
)
# Options that logs do not take, each with the reason or the alternative.
_NOT_FOR_LOGS = {
    "traffic": "--schedule and the log settle it",
    "planned": "--schedule is checked against the log",
    "experiment_col": "--schedule makes the stages, and --where chooses among a log's tests",
    "each": "--by screens each test of a log",
}


def suggestion(name: str, known: list[str]) -> str:
    """Return a sentence that suggests the known name closest to a mistyped one, or an empty string if none is close."""
    close = get_close_matches(name, known, 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def parsed_value(name: str, value: Any, origin: str = "") -> Any:
    """Parse one option's value, or raise a UsageError. Its message starts with `origin`, such as a file's name."""
    try:
        return DECLARATIONS[name].parser(value)
    except ValueError as error:
        raise UsageError("bad_option", f"{origin}{flag(name)} {error}; got {value!r}.") from None


def options_for(command: str, given: Mapping[str, Any]) -> Options:
    """Parse and check the options of one command.

    Parameters
    ----------
    command
        The command's name. For those under ``ifx simulate`` it is the last word, such as "aa".
    given
        The user's values by option name. None counts as not given.

    Returns
    -------
    Options
        The parsed values, and the command's defaults for the rest.

    Raises
    ------
    UsageError
        For the first option that is unknown, has a bad value or conflicts with another.

    Examples
    --------
    >>> options = options_for("horizontal", {"exp": "10,25", "permutations": "99"})
    >>> options.exp, options.permutations, options.alpha
    (('10', '25'), 99, 0.05)
    """
    known = names_for(command)
    for name in given:
        if name not in known:
            raise UsageError("unknown_option", f"{command} has no option {name!r}.{suggestion(name, known)}")
    values = {name: parsed_value(name, value) for name, value in given.items() if value is not None}
    if values.get("effect") == "sellers":
        values.setdefault("lift", 0.1)
    if values.get("metric"):
        values.setdefault("outcome", tuple(metric.name for metric in values["metric"]))
    options = replace(defaults_for(command), **values)
    if conflict := next(_conflicts(command, options), None):
        raise UsageError("bad_option", conflict)
    return options


def _conflicts(command: str, options: Options) -> Iterator[str]:
    """A message for each way in which the options contradict each other. The user is shown the first."""
    if command == "aggregate" and options.test is None:
        yield "aggregate needs --test horizontal or vertical, or --results to merge saved runs."
        return
    test = {"aggregate": options.test, "aa": "horizontal"}.get(command) or command
    if not options.graph_count and (option := _option_that_needs_a_graph(command, test, options)):
        yield (
            f"{option} needs a graph: give --edges, --group-col or --similar-on, or with logs --item-col or --peer-col."
        )
    yield from _test_conflicts(test, options)
    yield from _graph_conflicts(command, options)
    if command == "design":
        if not (options.graph_count or options.cluster_col):
            yield (
                "design needs to know who affects whom: give --item-col or --peer-col with logs, or --edges, "
                "--group-col or --similar-on, or your own clusters with --cluster-col."
            )
        if options.cluster_col and options.clusters:
            yield "Give --clusters or --cluster-col, not both."
        if not 0 < options.force < 100 or options.others == 100:
            yield "--force must be above 0 and below 100, and --others below 100, or nothing is left to compare."
        if callable(options.exposure):
            yield "design needs a built-in --exposure, which adds up linearly."
    if options.plan is not None and (options.steady or options.each):
        yield f"--plan is for one ramp's step by cluster; leave out {'--steady' if options.steady else '--each'}."
    if options.saturation_col and not options.cluster_col:
        yield "--saturation-col needs --cluster-col."
    if set(options.treated or ()) & set(options.control or ()):
        yield "--treated and --control must differ."
    if options.traffic and 0 in options.traffic:
        yield "--traffic must be above 0 in every stage: a stage with rows has units enrolled."
    yield from _log_conflicts(command, options)
    yield from _estimate_conflicts(command, options)
    yield from _column_conflicts(options)


def _option_that_needs_a_graph(command: str, test: str, options: Options) -> str | None:
    if test == "vertical":
        return "The vertical test"
    if options.statistic == "correlation":
        return "--statistic correlation"
    if options.exposure != "fraction":
        return "--exposure"
    if options.match_on_edges:
        return "--match-on-edges"
    if command != "prepare" and (options.focal or options.focal_col or options.allocation):
        return "Each of --focal, --focal-col and --allocation"
    return None


def _test_conflicts(test: str, options: Options) -> Iterator[str]:
    """Conflicts among the test, its statistic, its matching and its focal units."""
    statistics = STATISTICS.get(test, ())
    if isinstance(options.statistic, str) and options.statistic not in statistics:
        yield f"--statistic for the {test} test must be one of {', '.join(statistics)}; got {options.statistic!r}."
    matches_by_distance = options.matching != "random"
    has_caliper = options.caliper is not None
    if test == "vertical" and (matches_by_distance or has_caliper or options.controls or options.match_on_edges):
        yield "Matching options belong to the horizontal test; leave them out."
    if test == "horizontal" and (options.focal or options.focal_col or options.allocation):
        yield "--focal, --focal-col and --allocation belong to the vertical test; leave them out."
    if options.statistic == "adjusted-did" and not options.covariates:
        yield "--statistic adjusted-did needs --covariates."
    if matches_by_distance and not (options.covariates or options.graph_count):
        yield f"--matching {options.matching} needs something to match on: give --covariates or a graph."
    if has_caliper and not matches_by_distance:
        yield "--caliper needs --matching nearest or optimal."
    if options.match_on_edges and options.group_col:
        yield "To match inside groups, use --strata in place of --match-on-edges."
    if options.focal and options.focal_col:
        yield "Give --focal or --focal-col, not both."
    if options.allocation and options.strata:
        yield "--allocation redraws across all units, so it cannot keep to --strata. Drop one."


def _graph_conflicts(command: str, options: Options) -> Iterator[str]:
    if options.neighbors and options.threshold:
        yield "Give --neighbors or --threshold, not both."
    if (options.neighbors or options.threshold) and not options.similar_on:
        yield "--neighbors and --threshold need --similar-on."
    names_edge_columns = options.source_col or options.target_col or options.weight_col
    if (options.bipartite or names_edge_columns) and not options.edges:
        yield "--bipartite and the edge list's column options need --edges."
    # `prepare` may inherit --directed from a config file, without the --edges that it belongs to.
    if options.directed and not (options.edges or options.peer_col or command == "prepare"):
        yield "--directed needs --edges or --peer-col."
    if options.item_col and (options.match_on_edges or options.exposure == "two-hop"):
        option = "--match-on-edges" if options.match_on_edges else "--exposure two-hop"
        yield f"{option} needs explicit edges, which --item-col does not give. Leave it out."
    if options.directed and options.bipartite:
        yield "--bipartite edges have no direction; leave out --directed."
    if options.weight_col and options.exposure in ("fraction", "count", "two-hop"):
        yield "--weight-col needs --exposure weighted."


def _log_conflicts(command: str, options: Options) -> Iterator[str]:
    """Options for logs without logs, and options for a long file with them."""
    if options.reads_logs:
        if options.schedule and not options.assignments:
            yield "--schedule needs --assignments. To design from the events before any ramp, leave out both."
        for name, reason in _NOT_FOR_LOGS.items():
            if getattr(options, name):
                yield f"{flag(name)} is not for logs: {reason}."
        if options.bucketing and options.bucket_col:
            yield "Give --bucketing or --bucket-col, not both."
        if options.bucket_col and not options.attributes:
            yield "--bucket-col is read from --attributes, a table with a row per unit."
        if (options.bucketing or options.bucket_col) and options.cluster_col and not options.is_design:
            yield "Buckets are for units that were randomised one by one, so they do not go with --cluster-col."
        if not options.events:
            yield "--assignments needs --events, the table that the outcomes come from."
    else:
        if command == "prepare":
            yield "prepare needs --assignments and --events."
        for name in _FOR_LOGS:
            if getattr(options, name) and (name, command) != ("window", "design"):  # there, a long file's periods
                yield f"{flag(name)} is for logs: give --assignments."
        if options.end:
            yield "--end is for logs. With a long file, count the looks with --look K/N."
    if options.end and options.look:
        yield "Give --look or --end, not both."


def _estimate_conflicts(command: str, options: Options) -> Iterator[str]:
    """Conflicts with `estimate`, and with the large-sample test (--focal none), which uses the same model."""
    if options.steady and options.graph_count:
        yield "--steady is for ramps without a graph, whose estimate needs no such assumption."
    if options.steady and options.transform == "relative":
        yield "--steady needs the metric's own level, which --transform relative removes."
    if command == "estimate" and callable(options.exposure):
        yield "estimate needs a built-in --exposure, which adds up linearly."
    if options.focal != "none":
        return
    has_other_statistic = options.statistic not in (None, "score")
    if has_other_statistic or callable(options.exposure) or options.allocation or options.preset == "paper":
        yield (
            "--focal none has its own statistic, and takes no other, no custom exposure, no --allocation and no "
            "--preset paper."
        )
    if options.graph_count > 1:
        yield "--focal none tests one graph at a time."
    if command == "aggregate":
        yield "--focal none draws nothing, so there is nothing to repeat. Use vertical."


def _column_conflicts(options: Options) -> Iterator[str]:
    """Conflicts in how the data's columns are named and used."""
    if options.reads_logs and "data" in dict(options.columns):
        yield "With logs, --columns must say which table it is for, as in events=user_id,timestamp,value."
    tests_a_ratio = any(metric.denominator and metric.name in options.outcome for metric in options.metric)
    if tests_a_ratio and options.transform in ("log1p", "winsorize"):
        yield (
            f"--transform {options.transform} would bias a ratio, which has no value of its own for each unit. Test "
            "the ratio in a run without it."
        )
    if options.by and options.each:
        yield "Give --by or --each, not both."
    fixed_columns = {*options.covariates, *options.similar_on, options.strata, options.group_col, options.focal_col}
    if set(options.outcome) & fixed_columns:
        yield (
            "An outcome cannot also be a covariate, or define strata, groups, similarity or focal units: the p-value "
            "would be wrong. Use a column measured before the ramp."
        )
