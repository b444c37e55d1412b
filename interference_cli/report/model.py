"""The records that a run returns. Their fields are the JSON keys, so they may be added to and never changed."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

from interference_cli.core.data.summaries import GraphSummary, LogSummary
from interference_cli.core.notice import Notice
from interference_cli.version import SCHEMA_VERSION, __version__

# The verdicts are listed from the most severe to the least, which is the order of a screen's ranking.
if TYPE_CHECKING:
    from interference_cli.core.estimates.differences import Difference
    from interference_cli.core.estimates.effects import Contrast

Verdict = Literal["interference", "drift_other_cause", "no_evidence", "not_testable"]
VERDICTS_BY_SEVERITY: tuple[Verdict, ...] = get_args(Verdict)
# What a verdict of interference rests on: neighbours' treatment, jumps at the ramp's steps, or only a drift.
Support = Literal["graph", "steps", "drift", "clusters"]
# What the data say about an alternative explanation.
Status = Literal["ruled_out", "found", "open"]


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One outcome in one stage of the ramp.

    Attributes
    ----------
    units, treated, allocation
        How many units were analysed, how many of them were treated, and that share.
    difference_in_means, low, high
        Treatment minus control, adjusted as the A/B lift is, and its confidence interval. None if an arm is empty.
    reach
        The treated share of all units, enrolled or not.
    """

    label: str
    units: int
    treated: int
    allocation: float | None
    difference_in_means: float | None
    low: float | None
    high: float | None
    control_mean: float | None
    reach: float | None = None


@dataclass(frozen=True, kw_only=True)
class Drift:
    """The effect in the last stage minus that in the first, among the units treated in both.

    Attributes
    ----------
    first, last
        The labels of those two stages.
    estimate, low, high
        The drift in the metric's units, and its confidence interval.
    units
        How many treated units it is measured on.
    """

    first: str
    last: str
    estimate: float
    low: float | None
    high: float | None
    units: int


@dataclass(frozen=True, kw_only=True)
class Histogram:
    """The permuted statistics, in equal bins from `low` to `high`."""

    low: float
    high: float
    counts: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class GraphResult:
    """One graph's own test, where several are compared. Its p-value is not corrected for the others."""

    name: str
    p_value: float | None
    z: float | None


@dataclass(frozen=True, kw_only=True)
class SingleTest:
    """One of the tests that `screen` ran on an outcome. Its p-value is not corrected for the other."""

    test: str
    statistic: str | None
    observed: float | None
    p_value: float | None


@dataclass(frozen=True, kw_only=True)
class Spread:
    """The p-values of repeated runs, and the rule by which they were merged into one."""

    rule: str
    p_values: tuple[float, ...]
    min: float
    median: float
    max: float


@dataclass(frozen=True, kw_only=True)
class Check:
    """One alternative explanation of a finding: its code, its status, and a sentence on what the data say."""

    cause: str
    status: Status
    detail: str


@dataclass(frozen=True, kw_only=True)
class Size:
    """An effect in the metric's units, with its confidence interval if it has one."""

    estimate: float
    low: float | None
    high: float | None


def size_of(value: "Difference", alpha: float) -> Size | None:
    """An estimate with its 1 - alpha confidence interval, or None if it is not finite."""
    low, high = map(finite, value.interval(alpha))
    return Size(estimate=float(value.estimate), low=low, high=high) if math.isfinite(value.estimate) else None


def stage_of(contrast: "Contrast", alpha: float, label: str, reach: float | None) -> "Stage":
    """The record of one stage's comparison of the arms, with its 1 - alpha confidence interval."""
    units = contrast.treated.count + contrast.control.count
    low, high = map(finite, contrast.difference.interval(alpha))
    return Stage(
        label=label,
        units=units,
        treated=contrast.treated.count,
        allocation=contrast.treated.count / units if units else None,
        difference_in_means=finite(contrast.difference.estimate),
        low=low,
        high=high,
        control_mean=finite(contrast.control_mean),
        reach=reach,
    )


def intervals_are_disjoint(one: Size, other: Size) -> bool:
    """Return whether both effects have confidence intervals, and those do not overlap.

    Examples
    --------
    >>> intervals_are_disjoint(Size(estimate=1, low=0, high=2), Size(estimate=4, low=3, high=5))
    True
    """
    if one.low is None or one.high is None or other.low is None or other.high is None:
        return False
    return one.high < other.low or other.high < one.low


@dataclass(frozen=True, kw_only=True)
class ExposureBin:
    """The mean outcome of one arm's units with about this exposure."""

    treated: bool
    exposure: float
    mean: float
    standard_error: float


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """What was found for one outcome of one ramp. Start with `verdict`, `next_step` and `p_adjusted`.

    The fields are the keys of a result in the JSON. One that does not apply is None or empty. Effects are in the
    metric's units, on the scale of any transform, and their confidence intervals are at the level 1 - alpha.

    Attributes
    ----------
    outcome, ramp
        The metric's name, and under `screen` the ramp's.
    verdict
        "interference"; "drift_other_cause" if the effect moved but an alternative explanation accounts for that;
        "no_evidence"; or "not_testable".
    verdict_label
        The verdict as it is shown, which sets two weak cases apart: "possible interference" from "evidence of
        interference", and "cannot tell" from "no evidence of interference".
    next_step
        The verdict in words, with what to do about it.
    reason, error
        Why the result is not testable, and under `screen` the error code of a ramp that could not be read.
    rank
        The position in a screen's ranking, from 1.
    test, preset, method, statistic, permutations
        What was run.
    observed, z
        The statistic's value, and its distance from the mean of the permuted values, in their standard deviations.
    p_value, p_adjusted
        The p-value before and after correction for the run's other results and for repeated looks.
    reject
        Whether `p_adjusted` is at most alpha.
    p_time, p_role, p_spillover
        The parts of a horizontal p-value: from permuting the stages, from permuting who is treated, and from
        neighbours' treatment if there is a graph.
    p_horizontal, p_vertical, tests
        Under `screen`, each test's own p-value, and that with its statistic.
    histogram, graphs, spread
        The permuted statistics; each graph's own test, if there are several; and the p-values that `aggregate` merged.
    units, sizes
        The number of units analysed, and how many were matched sets, controls, focal units or auxiliary units.
    stages, allocations
        Each stage's counts and difference in means; and if several share an allocation, the same over each one's.
    drift, note
        How far the effect moved from the first stage to the last, and why its interval disagrees with the test, if
        it does.
    detectable_drift
        The minimum detectable drift, at 80% power.
    competition_drift
        The drift that there would be if the whole lift were taken from other units.
    blind_spots
        The codes of what this test could not have detected. Under any verdict, "competition" says that the lift may be
        taken from other units, so that the launch may be anywhere between zero and the A/B lift.
    support
        What a verdict of interference rests on: "clusters", "graph", "steps" or "drift".
    checks
        Each alternative explanation, with its status and the evidence.
    other_causes, open_causes
        The codes of the alternative explanations that were found, and of those that could not be ruled out.
    diagnostics
        The codes of the diagnostics that fired.
    readout
        The A/B lift: treatment minus control, over the last allocation that has both, and adjusted for covariates.
    direct, spillover, launch
        The effect of a unit's own treatment, that of everyone else's, and their sum: everyone treated against nobody.
    launch_wide
        On a graph, the launch effect if spillover may also reach neighbours' neighbours. `launch` assumes it does not.
    spillover_on_controls
        What others' treatment does to a control that has a treated neighbour, in the stage of the A/B lift.
    gap_at_launch
        Without a graph, the A/B lift extrapolated to an allocation of 100%. It is not the launch effect.
    percent_of, percent_of_margin
        The control mean that percentages refer to, if it is clearly positive, and half the width of its interval.
    untreated_mean
        The mean expected with nobody treated, which the launch effect starts from.
    conclusion, rests_on, cautions
        The effect sizes in a sentence, their assumptions, and the signs that those do not hold.
    by_exposure
        The mean outcome by arm and exposure.
    clusters, containment
        In an experiment by cluster: their number, and with a graph, the share of the exposure that stays inside them.
    compliance
        Under a plan, the share of the controls in its forced clusters that the platform did switch on.
    launch_standard_error, untreated_mean_margin
        There, the launch effect's error, and half the width of the interval of `untreated_mean`. The percentages of
        `direct`, `spillover` and `launch` are then of that mean.
    p_launch, p_clusters
        There, the exact p-values from permuting the clusters: for no effect at all, and for no interference.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> report = ifx.horizontal(ifx.simulate_data(units=1000, signal=1).data, permutations=199)
    >>> result = report.results[0]
    >>> result
    Result(outcome='outcome', verdict='interference', p_value=0.005, verdict_label='possible interference', ...)
    >>> result.drift.first, result.drift.last, result.drift.low > 0
    ('10', '50', True)
    """

    outcome: str
    test: str
    statistic: str | None = None
    observed: float | None = None
    p_value: float | None = None
    p_adjusted: float | None = None
    reject: bool = False
    permutations: int = 0
    units: int = 0
    stages: tuple[Stage, ...] = ()
    reason: str | None = None
    verdict: Verdict = "not_testable"
    next_step: str = ""
    preset: str | None = None
    method: str | None = None
    z: float | None = None
    p_time: float | None = None
    p_role: float | None = None
    p_spillover: float | None = None
    drift: Drift | None = None
    detectable_drift: float | None = None
    diagnostics: tuple[str, ...] = ()
    other_causes: tuple[str, ...] = ()
    sizes: Mapping[str, int] = field(default_factory=dict)
    histogram: Histogram | None = None
    graphs: tuple[GraphResult, ...] = ()
    spread: Spread | None = None
    ramp: str | None = None
    rank: int | None = None
    error: str | None = None
    p_horizontal: float | None = None
    p_vertical: float | None = None
    support: Support | None = None
    open_causes: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()
    blind_spots: tuple[str, ...] = ()
    competition_drift: float | None = None
    note: str | None = None
    readout: Size | None = None
    direct: Size | None = None
    spillover: Size | None = None
    launch: Size | None = None
    gap_at_launch: Size | None = None
    percent_of: float | None = None
    percent_of_margin: float | None = None
    untreated_mean: float | None = None
    conclusion: str | None = None
    rests_on: str | None = None
    cautions: tuple[Notice, ...] = ()
    by_exposure: tuple[ExposureBin, ...] = ()
    clusters: int | None = None
    containment: float | None = None
    compliance: float | None = None
    launch_standard_error: float | None = None
    untreated_mean_margin: float | None = None
    p_launch: float | None = None
    p_clusters: float | None = None
    launch_wide: Size | None = None
    spillover_on_controls: Size | None = None
    verdict_label: str = ""
    allocations: tuple[Stage, ...] = ()
    tests: tuple[SingleTest, ...] = ()

    def __repr__(self) -> str:
        ramp = "" if self.ramp is None else f"ramp={self.ramp!r}, "
        label = f"verdict_label={self.verdict_label!r}, " if self.verdict_label else ""
        return f"Result({ramp}outcome={self.outcome!r}, verdict={self.verdict!r}, p_value={self.p_value}, {label}...)"


@dataclass(frozen=True, kw_only=True)
class RampSummary:
    """What was read for one ramp. `fingerprints` are hashes of each outcome's data, which `aggregate` compares."""

    ramp: str | None = None
    rows: int
    rows_outside_where: int
    rows_outside_exp: int
    units: int
    fingerprints: Mapping[str, str]
    graphs: tuple[GraphSummary, ...] = ()
    logs: LogSummary | None = None
    unit_column: str | None = None
    treated_labels: tuple[str, ...] = ()  # the values of the column of arms that were taken as treated


class Document:
    """A dataclass that is also one strict JSON document."""

    def to_dict(self) -> dict[str, Any]:
        """Convert the report to plain dictionaries and lists.

        Returns
        -------
        dict
            Every field, after `schema_version` and `ifx_version`. NaN and infinities become None.

        Examples
        --------
        >>> import interference_cli as ifx
        >>> report = ifx.horizontal(ifx.simulate_data(units=1000, signal=1).data, permutations=199)
        >>> report.to_dict()["results"][0]["verdict"]
        'interference'
        """
        return {"schema_version": SCHEMA_VERSION, "ifx_version": __version__, **_to_builtins(self)}

    def to_json(self) -> str:
        """Convert the report to JSON.

        Returns
        -------
        str
            The content of `to_dict`, as the command line prints it under --json.

        Examples
        --------
        >>> import interference_cli as ifx
        >>> report = ifx.horizontal(ifx.simulate_data(units=1000, signal=1).data, permutations=199)
        >>> print(report.to_json())
        {
          "schema_version": 1,
          ...
        }
        """
        return strict_json(self.to_dict())


@dataclass(frozen=True, kw_only=True)
class ReportRecord(Document):
    """What a test found. `documents.Report` adds the ways to show it."""

    command: str
    settings: Mapping[str, Any]
    results: tuple[Result, ...]
    warnings: tuple[Notice, ...] = ()
    inputs: tuple[RampSummary, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Preparation(Document):
    """What `prepare` made of the logs."""

    command: str
    settings: Mapping[str, Any]
    rows: int
    stages: tuple[str, ...]
    options: tuple[str, ...]  # the arguments that the long file needs
    warnings: tuple[Notice, ...]
    inputs: tuple[RampSummary, ...]


@dataclass(frozen=True, kw_only=True)
class StudyRecord(Document):
    """What a `simulate` command found."""

    command: str
    settings: Mapping[str, Any]
    results: tuple[Mapping[str, Any], ...]
    warnings: tuple[Notice, ...] = ()


def strict_json(document: Mapping[str, Any]) -> str:
    """Return a document as indented JSON. NaN and infinities raise a ValueError, since standard JSON has none."""
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def _to_builtins(value: Any) -> Any:
    """Convert nested records and tuples to the dictionaries and lists that JSON can hold."""
    if is_dataclass(value):
        return {item.name: _to_builtins(getattr(value, item.name)) for item in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _to_builtins(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_builtins(item) for item in value]
    return finite(value) if isinstance(value, float) else value


def finite(value: float) -> float | None:
    """Return the value as a float, or None if it is NaN or infinite, which JSON cannot hold.

    Examples
    --------
    >>> finite(1.5), finite(math.inf)
    (1.5, None)
    """
    return float(value) if math.isfinite(value) else None
