"""The words and number formats that every rendering shares."""

import math
from collections import Counter
from collections.abc import Sequence

from interference_cli.core.notice import Notice
from interference_cli.errors import counted
from interference_cli.report.model import GRAVEST_FIRST, RampSummary, Report, Result

VERDICTS = {
    "interference": "Interference",
    "drift_other_cause": "Drift, other cause",
    "no_evidence": "No evidence",
    "not_testable": "Not testable",
}
TEXT_COLUMNS = ("Stage", "Ramp", "Outcome", "Verdict", "Test")
MERGE_RULES = {"mean": "twice the mean", "median": "twice the median", "bonferroni": "Bonferroni"}
_CAUSES = {
    "carryover": ("novelty or learning", "hold one allocation until the effect settles, then test again"),
    "scale_shift": ("a change of scale between stages", "test again on equal windows, or with --transform relative"),
    "same_allocation": ("time alone", "compare stages whose allocations differ"),
    "differential_missingness": ("units going missing unevenly", "mend the export, then test again"),
}
_RATIO = "treated share's mismatch with the plan"
_FAULTS = {"sample_ratio": f"the {_RATIO}", "absent_rows": "the absent rows, which can cause a false alarm"}

Grid = tuple[list[str], list[list[str]]]  # headings and rows


def number(value: float | None, signed: bool = False) -> str:
    """A number to three digits, or to the nearest whole one if it is larger."""
    if value is None:
        return "-"
    sign = "+" if signed else ""
    return f"{value:{sign},.0f}" if 100 <= abs(value) < 1e9 else f"{value:{sign}#.3g}" if value else "0"


def probability(p: float | None) -> str:
    """A p-value as text, rounded up, so that one just above alpha never prints as alpha."""
    if p is None:
        return "-"
    digits = max(3, 1 - math.floor(math.log10(p))) if p > 0 else 3
    text = f"{math.ceil(p * 10**digits - 1e-9) / 10**digits:.{digits}f}"
    return text.rstrip("0").rstrip(".") if digits > 3 else text


def interval(low: float | None, high: float | None) -> str:
    return "-" if low is None or high is None else f"{number(low)} to {number(high)}"


def confidence(report: Report) -> str:
    """The intervals' level, as in "95%"."""
    return f"{100 * (1 - report.settings['alpha']):g}%"


def next_step(result: Result) -> str:
    """The verdict and the advice that follows from it, in a few sentences."""
    if result.verdict == "not_testable":
        return f"Not testable: {(result.reason or '').rstrip('.')}."
    if result.verdict == "drift_other_cause":
        causes, actions = zip(*(_CAUSES[code] for code in result.other_causes), strict=True)
        finding = "The effect moved between stages" if result.test == "horizontal" else "Outcomes track exposure"
        return f"{finding}, but {' or '.join(causes)} may explain it: {actions[0]}."
    faults = [fault for code, fault in _FAULTS.items() if code in result.diagnostics]
    if result.verdict == "interference":
        drifted = result.test == "horizontal" and (result.p_spillover or 1) >= (result.p_time or 0)
        finding = "the effect changes with the allocation" if drifted else "outcomes depend on neighbours' treatment"
        return (
            f"Evidence of interference: {finding}, so the usual read-out may misjudge the launch. Measure it with a "
            "cluster, budget-split or switchback design before deciding."
            + (f" But first look into {' and '.join(faults)}." if faults else "")
        )
    if "cannot_reject" in result.diagnostics:
        return "No evidence of interference: with these data and permutations, the test could not have given any."
    if result.detectable_drift is None:
        limit = "A weak spillover, or one along other links, could still go unseen."
    else:
        limit = f"A drift smaller than about {number(result.detectable_drift)} could still go unseen."
    action = (
        f"look into the {_RATIO} before reading the test"
        if "sample_ratio" in result.diagnostics
        else "read the test as usual"
    )
    return f"No evidence of interference: {action}. {limit}"


def advice(result: Result) -> str:
    """The next step without the verdict that it opens with, for under a headline."""
    rest = result.next_step if result.verdict == "drift_other_cause" else result.next_step.partition(": ")[2]
    return rest[:1].upper() + rest[1:]


def headline(report: Report) -> tuple[str, str]:
    """The gravest verdict of the report, and one sentence for it."""
    counts: Counter[str] = Counter(result.verdict for result in report.results)
    total = len(report.results)
    verdict = next(v for v in GRAVEST_FIRST if counts[v])
    sentence = {
        "interference": "Evidence of interference",
        "drift_other_cause": "Drift with another possible cause",
        "no_evidence": "No evidence of interference",
        "not_testable": "Nothing could be tested",
    }[verdict]
    if total > 1 and verdict != "not_testable":
        sentence += f" in {counts[verdict]} of {total} results"
        sentence += f"; {counts['not_testable']} could not be tested" if counts["not_testable"] else ""
    return verdict, sentence


def title(result: Result) -> str:
    return result.outcome if result.ramp is None else f"{result.ramp}: {result.outcome}"


def subtitle(report: Report) -> str:
    settings = report.settings
    parts = [f"ifx {report.command}", f"{settings['preset']} preset" if "preset" in settings else "saved results"]
    parts += [f"{settings['transform']} scale"] if settings.get("transform", "none") != "none" else []
    parts += [f"seed {settings['seed']}"] if "seed" in settings else []
    return ", ".join([*parts, f"alpha {settings['alpha']:g}"])


def stage_grid(result: Result, level: str) -> Grid:
    headings = ["Stage", "Allocation", "Units", "Treated", "Difference", f"{level} interval"]
    rows = [
        [
            stage.label,
            "-" if stage.allocation is None else f"{stage.allocation:.1%}",
            f"{stage.units:,}",
            f"{stage.treated:,}",
            number(stage.difference_in_means),
            interval(stage.low, stage.high),
        ]
        for stage in result.stages
    ]
    return headings, rows


def ranking_grid(report: Report) -> Grid:
    named = len({result.ramp for result in report.results}) > 1
    headings = ["#", *(["Ramp"] if named else []), "Outcome", "Verdict", "p adj.", "z", "Drift"]
    rows = [
        [
            str(result.rank or place),
            *([result.ramp or ""] if named else []),
            result.outcome,
            VERDICTS[result.verdict],
            probability(result.p_adjusted),
            "-" if result.z is None else f"{result.z:z.1f}",
            number(result.drift.estimate if result.drift else None, signed=True),
        ]
        for place, result in enumerate(report.results, 1)
    ]
    return headings, rows


def facts(result: Result, level: str) -> list[tuple[str, str]]:
    """A result's numbers as labelled lines."""
    lines = [("Test", result.method)] if result.method else []
    sizes, drift, spread = result.sizes, result.drift, result.spread
    if sizes.get("sets"):
        lines.append(
            ("Compared", f"{counted(sizes['sets'], 'treated unit')} with {counted(sizes['controls'], 'control')}")
        )
    elif "focal_units" in sizes:
        lines.append(("Split", f"{sizes['focal_units']:,} focal and {sizes['auxiliary_units']:,} auxiliary units"))
    if drift:
        bounds = "" if drift.low is None else f" ({level} interval {interval(drift.low, drift.high)})"
        lines.append(
            ("Drift", f"{number(drift.estimate, signed=True)} from stage {drift.first} to {drift.last}{bounds}")
        )
    if result.p_value is None:
        return lines
    if result.observed is not None:
        score = "" if result.z is None else f", z = {result.z:z.1f}"
        lines.append(
            ("Statistic", f"{result.statistic} = {result.observed:.4g}{score}, {result.permutations:,} permutations")
        )
    parts = {"horizontal": result.p_horizontal, "vertical": result.p_vertical}
    if None in parts.values():
        parts = {"time": result.p_time, "role": result.p_role, "spillover": result.p_spillover}
    known = [f"{name} {probability(p)}" for name, p in parts.items() if p is not None]
    text = probability(result.p_value) + (f" ({', '.join(known)})" if len(known) > 1 else "")
    lines.append(
        (
            "p-value",
            text + ("" if result.p_adjusted == result.p_value else f"; adjusted {probability(result.p_adjusted)}"),
        )
    )
    if spread:
        low, middle, high = map(probability, (spread.min, spread.median, spread.max))
        lines.append(
            ("Merged", f"{MERGE_RULES[spread.rule]} of {len(spread.p_values)}: {low} to {high}, median {middle}")
        )
    return lines + [
        (f"Graph {place}", f"p = {probability(g.p_value)} for {g.name}") for place, g in enumerate(result.graphs, 1)
    ]


def input_lines(inputs: Sequence[RampSummary]) -> list[str]:
    """Sentences on how much was read."""
    if len(inputs) != 1:
        return (
            [f"Read {counted(len(inputs), 'ramp')} of {sum(item.units for item in inputs):,} units in all."]
            if inputs
            else []
        )
    (read,) = inputs
    outside = {"--where": read.rows_outside_where, "--exp": read.rows_outside_exp}
    passed = "".join(f"; {rows:,} are outside {flag}" for flag, rows in outside.items() if rows)
    return [
        f"Read {counted(read.rows, 'row')} for {counted(read.units, 'unit')}{passed}.",
        *(
            f"Graph {graph.name}: {counted(graph.edges, 'edge')}; "
            f"{graph.matched_nodes:,} of {graph.nodes:,} nodes matched"
            + (f"; {counted(graph.self_loops, 'self-loop')} left out" if graph.self_loops else "")
            + (f"; {counted(graph.repeated_rows, 'repeated row')} merged" if graph.repeated_rows else "")
            + "."
            for graph in read.graphs
        ),
    ]


def warning_line(notice: Notice) -> str:
    about = ", ".join(name for name in (notice.ramp, notice.outcome) if name is not None)
    return f"{notice.code}{f' ({about})' if about else ''}: {notice.message}"


def featured(report: Report, most: int) -> list[Result]:
    """The results that get a section of their own. A screen has them in rank order, and may have hundreds."""
    if report.command != "screen":
        return list(report.results)
    return [result for result in report.results if result.p_value is not None][:most]
