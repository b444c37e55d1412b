"""The words for a design: whether the step is worth running, what it will deliver, and what to do next."""

from interference_cli.report.design_model import DesignRecord, Forecast
from interference_cli.report.wording.number_formats import number, percentage
from interference_cli.report.wording.summaries import metric_name
from interference_cli.report.wording.tables import Grid
from interference_cli.text import counted

STAGE_LENGTH = "The stages have no dates, so each is taken to last a week. If not, give their length with --window."
NO_HISTORY = (
    "One stage and no covariates cannot show how much CUPED will help, so the real margin may be much smaller. Give "
    "more weeks of data."
)
NO_DIRECT_EFFECT = (
    "No unit is randomised on its own, so the step can hardly tell the direct effect from the spillover, or correct "
    "for what leaks between clusters. Try --others 10."
)
SHORT_STEP = (
    "The step is shorter than the past's stages or windows, so its margin is a guess, and it may miss a weekly cycle. "
    "Give more --days, or for logs a shorter --window."
)
FIRST_GRAPH = "The clusters follow the first graph alone."
_OTHER_DESIGNS = (
    "a switchback, which turns the whole market on and off over time, or a budget split, which gives each arm its "
    "own share of the supply."
)


def fewer_clusters(count: int) -> str:
    return f"The units and their groups allow only {counted(count, 'cluster')}."


def too_few_clusters(count: int, needed: int) -> str:
    fix = "Bring --force nearer to 50, or use more clusters." if count >= 4 else f"Use {_OTHER_DESIGNS}"
    return f"there are only {counted(count, 'cluster')}, and it takes {needed} to have two in each arm. {fix}"


def sampled_edges(share: float) -> str:
    return (
        f"The clusters were formed on the {share:.0%} of the edges that fit in memory, and refined on all. The same "
        "--memory-limit gives the same plan."
    )


def units_without_cluster(count: int) -> str:
    return f"Placed {counted(count, 'unit')} that --cluster-col leaves empty in clusters drawn at random."


def percent_base(forecast: Forecast, report: DesignRecord) -> float | None:
    """The mean of which margins are written as percentages, or None if they stay in the metric's units."""
    is_positive = forecast.mean is not None and forecast.mean > (forecast.margin or 0)
    return forecast.mean if is_positive and report.settings["transform"] != "log1p" else None


def _size(value: float | None, forecast: Forecast, report: DesignRecord) -> str:
    base = percent_base(forecast, report)
    return percentage(value, base) if base else number(value, signed=True)


def _margin(value: float | None, forecast: Forecast, report: DesignRecord) -> str:
    return "none" if value is None else _size(value, forecast, report).replace("+", "±", 1)


def _lift(forecast: Forecast, report: DesignRecord) -> str:
    return "a real lift" if forecast.is_lift_measured else f"a real lift of {_size(forecast.lift, forecast, report)}"


def headline(report: DesignRecord) -> str:
    first = report.results[0]
    name = metric_name(first.outcome, report.settings, report.inputs)
    if not report.worthwhile:
        return f"{name}: clusters help little"
    margin, days = _margin(first.margin, first, report), counted(report.settings["days"], "day")
    return f"{name}: a step of {days} will measure the launch effect to {margin}"


def advice(report: DesignRecord) -> str:
    """Why the step is not advised, or else whether it is long enough."""
    first, days = report.results[0], report.settings["days"]
    if report.reason == "low_containment":
        return (
            f"Only {max(report.containment or 0, 0):.0%} of the links stay inside clusters, so the arms would "
            "still affect each other, and a cluster experiment would not show the launch."
        )
    if report.reason == "no_gain":
        return "A step by unit would measure the launch effect as precisely, if the graph is right."
    if report.reason == "no_margin":
        return "The metric does not vary, or there are too few clusters for an interval. Check the first metric."
    lift = f"{_lift(first, report)} from one that is taken from other units"
    if first.days_needed is None:
        return f"Even 26 weeks could not tell {lift}. Run the step only if that margin is enough to decide on."
    if first.days_needed > days:
        return f"That is too short to tell {lift}. Run it for {counted(first.days_needed, 'day')}."
    return f"That is enough to tell {lift}."


def figures(report: DesignRecord) -> list[tuple[str, str]]:
    """The plan in a few labelled lines."""
    if report.containment is None:
        containment = "unknown without a graph; no spillover between clusters is assumed"
    else:
        containment = f"{max(report.containment, 0):.0%} of the links between units stay inside clusters"
    return [
        ("Clusters", f"{report.clusters:,}, of which {report.forced_clusters:,} are switched fully on"),
        ("Containment", containment),
        ("Fully on", f"{report.forced_units:,} of {counted(report.units, 'unit')}"),
        ("Treated", f"{report.treated_share:.0%} of all units, with {100 * report.others:.3g}% in the other clusters"),
    ]


def margin_line(report: DesignRecord) -> tuple[str, str]:
    """What `forecast_grid` says of a single metric, as a labelled line."""
    first, level = report.results[0], f"{100 * (1 - report.settings['alpha']):g}%"
    line = f"{_margin(first.margin, first, report)} for the launch effect's {level} CI"
    if first.margin_without_clusters is not None:
        line += f"; {_margin(first.margin_without_clusters, first, report)} without clusters"
    return "Margin", line


def forecast_grid(report: DesignRecord) -> Grid:
    rows = [
        [
            forecast.outcome,
            _size(forecast.lift, forecast, report) + ("" if forecast.is_lift_measured else " assumed"),
            _margin(forecast.margin, forecast, report),
            _margin(forecast.margin_without_clusters, forecast, report),
            "over 182" if forecast.days_needed is None else str(forecast.days_needed),
        ]
        for forecast in report.results
    ]
    return ["Metric", "Lift", "Margin", "Without clusters", "Minimum days"], rows


def forecast_key(report: DesignRecord) -> str:
    return (
        f"The margin is half of the launch effect's {100 * (1 - report.settings['alpha']):g}% confidence interval: "
        "with this step, and without clusters by extrapolation from the ramp. The minimum days only tell the full lift "
        "from zero, at 80% power. Percentages are of the mean over both arms."
    )


def candidate_grid(report: DesignRecord) -> Grid:
    first = report.results[0]
    rows = [
        [
            ("chosen: " if candidate.clusters == report.clusters else "") + f"{candidate.clusters:,}",
            "-" if candidate.containment is None else f"{candidate.containment:.0%}",
            _margin(candidate.margin, first, report),
        ]
        for candidate in report.candidates
    ]
    return ["Clusters", "Containment", "Margin"], rows


def next_step(report: DesignRecord, has_plan: bool = True) -> str:
    """How to run the step, or what to do in its place. A command that analyses it may follow."""
    instead = "do not run this step."
    if report.reason in ("low_containment", "no_gain"):
        instead += (
            " Run ifx estimate on the same data and graph. If its interval is too wide, or the graph lacks links that "
            f"matter, use {_OTHER_DESIGNS}"
        )
    if not (report.worthwhile or has_plan):
        return instead
    start = (
        f"switch on the plan's units with forced = 1, and have the rollout at {100 * report.others:.3g}% for everyone "
        "else. Keep the plan as it is."
    )
    if not report.worthwhile:
        start = f"{instead} If you must run it, {start}"
    date = " In the schedule, use the day on which it really began." if report.schedule else ""
    return f"{start} After {counted(report.settings['days'], 'day')}, give it to ifx estimate as --plan.{date}"
