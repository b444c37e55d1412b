"""What was read and how a test went, for the reader who wants more than the verdict."""

from collections.abc import Sequence

from interference_cli.core.data.summaries import GraphSummary, LogSummary
from interference_cli.report.model import RampSummary, Result
from interference_cli.report.wording.number_formats import probability
from interference_cli.report.wording.summaries import window_length
from interference_cli.text import counted, listing

MERGE_RULES = {"mean": "twice the mean", "median": "twice the median", "bonferroni": "Bonferroni"}
_STATISTICS = {
    "trend": "how far the effect follows the treated share",
    "did": "the change in the effect between stages",
    "adjusted-did": "the change in the effect between stages, net of covariates",
    "anova": "how far the effect differs between stages",
    "score": "how far outcomes follow neighbours' treatment",
    "regression": "the slope of outcomes on neighbours' treatment",
    "correlation": "of outcomes with neighbours' treatment",
}


def method_lines(result: Result) -> list[tuple[str, str]]:
    """Describe how a result's test was run, as (label, text) pairs: its sample, statistic and p-values."""
    lines = [("Test", result.method)] if result.method else []
    sizes = result.sizes
    spread = result.spread
    if sizes.get("sets"):
        lines.append(
            ("Compared", f"{counted(sizes['sets'], 'treated unit')} with {counted(sizes['controls'], 'control')}")
        )
    elif "focal_units" in sizes:
        lines.append(
            (
                "Split",
                f"{sizes['focal_units']:,} focal units, whose outcomes are read, and {sizes['auxiliary_units']:,} "
                "auxiliary ones, whose treatments are shuffled",
            )
        )
    if result.p_value is None:
        return lines
    if result.observed is not None:
        lines.append(("Statistic", _statistic(result, result.observed)))
    if parts := _parts_of_p(result):
        lines.append(("Parts of p", parts))
    if spread:
        low, middle, high = map(probability, (spread.min, spread.median, spread.max))
        lines.append(
            (
                "Merged",
                f"{MERGE_RULES[spread.rule]} of {len(spread.p_values)} p-values: {low} to {high}, median {middle}",
            )
        )
    for rank, graph in enumerate(result.graphs, 1):
        lines.append((f"Graph {rank}", f"p = {probability(graph.p_value)} for {graph.name}"))
    return lines


def _statistic(result: Result, observed: float) -> str:
    if not result.permutations:
        return f"z = {result.z or 0:z.1f}, its distance from zero in standard errors"
    meaning = _STATISTICS.get(result.statistic or "")
    value = f"{result.statistic} = {observed:.4g}" + (f" ({meaning})" if meaning else "")
    shuffles = f"{result.permutations:,} permutations"
    return (
        f"{value}; {shuffles}"
        if result.z is None
        else f"{value}; z = {result.z:z.1f} standard deviations from the mean of {shuffles}"
    )


def _parts_of_p(result: Result) -> str:
    """The p-values that the result's own was combined from, or an empty string if they would only repeat it."""
    parts = {"for a drift (horizontal)": result.p_horizontal, "for neighbours' effect (vertical)": result.p_vertical}
    if None in parts.values():
        parts = {
            "with the stages shuffled (time)": result.p_time,
            "with who is treated shuffled (role)": result.p_role,
            "for neighbours' effect (spillover)": result.p_spillover,
        }
    known = [f"{probability(p)} {name}" for name, p in parts.items() if p is not None]
    return "; ".join(known) if len(known) > 1 or result.p_spillover not in (None, result.p_value) else ""


def input_lines(inputs: Sequence[RampSummary]) -> list[str]:
    """Say how much was read: for one ramp a line each on its rows, logs and graphs, and for many a single total."""
    if not inputs:
        return []
    if len(inputs) > 1:
        return [f"Read {counted(len(inputs), 'ramp')} of {sum(item.units for item in inputs):,} units in all."]
    (summary,) = inputs
    lines = [_rows_line(summary)]
    if summary.logs:
        lines.append(_log_line(summary.logs))
    return lines + [_graph_line(graph) for graph in summary.graphs]


def _rows_line(summary: RampSummary) -> str:
    line = f"Read {counted(summary.rows, 'row')} for {counted(summary.units, 'unit')}"
    line += f" in {summary.unit_column!r}." if summary.unit_column else "."
    if summary.treated_labels:
        line += f" Treated label: {listing(summary.treated_labels)}."
    left_out = []
    if summary.rows_outside_where:
        left_out.append(f"{counted(summary.rows_outside_where, 'row')} that do not match --where")
    if summary.rows_outside_exp:
        left_out.append(f"{counted(summary.rows_outside_exp, 'row')} of stages not in --exp")
    return f"{line} Left out {' and '.join(left_out)}." if left_out else line


def _graph_line(graph: GraphSummary) -> str:
    if graph.share_without_history is not None:
        return (
            f"Graph {graph.name.removeprefix('graph ')}: {counted(graph.edges, 'edge')} from "
            f"{counted(graph.rows or 0, 'earlier event')}; {graph.share_without_history:.1%} of units have no "
            "history that links them to another."
        )
    facts = [counted(graph.edges, "edge"), f"{graph.matched_nodes:,} of {graph.nodes:,} nodes matched"]
    if graph.self_loops:
        facts.append(f"{counted(graph.self_loops, 'self-loop')} left out")
    if graph.repeated_rows:
        facts.append(f"{counted(graph.repeated_rows, 'repeated row')} merged")
    return f"Graph {graph.name.removeprefix('graph ')}: {'; '.join(facts)}."


def _log_line(logs: LogSummary) -> str:
    kind = {"traffic": "A traffic ramp", "none": "Events"}.get(logs.kind, "A percentage rollout")
    before = f", and {logs.events_before:,} from before the ramp make a covariate" if logs.events_before else ""
    look = f" This is look {logs.looks[0]} of {logs.looks[1]}." if logs.looks else ""
    return (
        f"{kind} up to {logs.until}, measured by {', '.join(logs.metrics)}. "
        f"Windows of {window_length(logs)} hold {counted(logs.events_in_windows, 'event')}{before}.{look}"
    )
