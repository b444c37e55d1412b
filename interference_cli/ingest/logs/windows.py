"""Cutting the scheduled stages into the windows of equal length that the tests compare.

Behaviour follows the day of the week, so by default windows are whole weeks, or else cover the same days of the week.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from interference_cli.core.data.panel import MAX_STAGES
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError, NotTestableError, UsageError
from interference_cli.ingest.logs.coverage import Coverage
from interference_cli.ingest.logs.rollout import Rollout
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.timeline import (
    DAY,
    WEEK,
    ScheduledStage,
    Window,
    day_start,
    label_of,
)
from interference_cli.options.times import length_of
from interference_cli.text import listing

_BASELINE = 28 * DAY  # the longest time before the ramp over which a metric becomes a covariate
_MAX_EARLIER_WINDOWS = 112  # sixteen weeks of days show a metric's noise, and each window takes memory
_NEARLY_A_WEEK = 5 * DAY  # an allocation that lasts this long is not given up for the sake of whole weeks


def choose_windows(
    stages: Sequence[ScheduledStage],
    rollout: Rollout,
    coverage: Coverage,
    dates_only: bool,
    spec: LogSpec,
    source: str,
) -> tuple[list[Window], list[Notice]]:
    """The windows in order, which the events cover wholly, and notices.

    `dates_only` says that the assignments or the events have no time of day, so windows must be whole days.
    """
    length = None if spec.window is None else length_of(spec.window)
    if dates_only and length and length % DAY:
        raise UsageError(
            "bad_option", f"--window {spec.window} needs times of day, and a log has only dates. Use whole days."
        )
    notices = [
        Notice("reshuffled", f"The arms were drawn afresh at {label_of(stage.start)}. The test allows for it.")
        for number, stage in enumerate(stages)
        if rollout.is_rerandomised_at(number)
    ]
    spans: dict[int, ScheduledStage] = {}  # the part of each stage that windows may cover
    for number, stage in enumerate(stages):
        traffic_falls = number > 0 and (rollout.traffic[number] < rollout.traffic[number - 1] or stage.reach == 0)
        if rollout.ramps_traffic and traffic_falls and not stage.follows_plan:
            message = (
                f"Traffic falls at {label_of(stage.start)}, and a log does not show who left the test, so it is read "
                "up to there."
            )
            notices.append(Notice("traffic_falls", message))
            break
        span = _on_whole_days(stage) if dates_only else stage
        if rollout.ramps_traffic and not stage.follows_plan and (number == 0 or rollout.is_rerandomised_at(number)):
            span = _after_enrolment(span)
        spans[number] = replace(span, start=max(span.start, coverage.start))
    if _names_stages(stages, spec.exp):
        spans = {number: span for number, span in spans.items() if _is_wanted(stages[number], spec.exp)}
    windows = _select_by_label(_windows_in(spans, length, spec.max_stages), stages, spec.exp, source)
    if not (windows := list(filter(coverage.is_whole, windows))):
        raise NotTestableError(
            "too_few_stages",
            f"{source}: no stage has a whole window of events before {label_of(stages[-1].stop)}. Wait for more, or "
            "check --window and --until.",
        )
    notices += [
        Notice(
            "stage_left_out", f"The stage from {label_of(stages[number].start)} has no whole window, so it is left out."
        )
        for number in spans.keys() - {window.stage for window in windows}
        if spec.exp is None
    ]
    return windows, notices


def baseline_window(first_event: datetime, ramp_start: datetime) -> Window | None:
    """The span before the ramp whose metrics become covariates, if the events cover a day of it."""
    baseline = Window(max(ramp_start - _BASELINE, first_event), ramp_start, -1)
    return baseline if baseline.stop - baseline.start >= DAY else None


def last_allocation(
    stages: Sequence[ScheduledStage],
    windows: Sequence[Window],
    rollout: Rollout,
    coverage: Coverage,
    dates_only: bool,
    spec: LogSpec,
) -> Window | None:
    """The whole time of the last allocation that has both arms and a window.

    None if --exp chose single windows, or if it has an outage.
    """
    numbers = {window.stage for window in windows if stages[window.stage].has_both_arms}
    if not numbers or not (spec.exp is None or _names_stages(stages, spec.exp)):
        return None
    first = last = max(numbers)
    while first and stages[first - 1].reach == stages[last].reach and not rollout.is_rerandomised_at(first):
        first -= 1
    span = replace(stages[last], start=stages[first].start)
    if dates_only:
        span = _on_whole_days(span)
    whole = Window(max(span.start, coverage.start), span.stop, last)
    return whole if coverage.is_whole(whole) else None


def earlier_windows(first: Window, start: datetime, coverage: Coverage, spec: LogSpec) -> list[Window]:
    """Windows like the `first` one, and in step with it, that end before the ramp's `start`."""
    length = first.stop - first.start
    # Short windows that were not asked for cover matching days of the week.
    spacing = max(length, WEEK) if spec.window is None else length
    covered_from = coverage.start + DAY  # an export may begin within its first day
    starts = (first.start - n * spacing for n in range((first.start - covered_from) // spacing, 0, -1))
    windows = (Window(own, own + length, -1) for own in starts if own + length <= start)
    return list(filter(coverage.is_whole, windows))[-_MAX_EARLIER_WINDOWS:]


def _is_wanted(stage: ScheduledStage, exp: Sequence[str] | None) -> bool:
    """Whether --exp allows this stage, by its percentage in the schedule."""
    return exp is None or f"{100 * stage.reach:g}" in {name.rstrip("%").removesuffix(".0") for name in exp}


def _names_stages(stages: Sequence[ScheduledStage], exp: Sequence[str] | None) -> bool:
    """Whether --exp holds percentages of the schedule, and not the dates of windows."""
    return exp is not None and all(any(_is_wanted(stage, [name]) for stage in stages) for name in exp)


def _select_by_label(
    windows: list[Window], stages: Sequence[ScheduledStage], exp: Sequence[str] | None, source: str
) -> list[Window]:
    """The windows that --exp names by their first days, or all of them if it does not."""
    if exp is None or _names_stages(stages, exp):
        return windows
    labels = [label_of(window.start) for window in windows]
    if not set(exp) <= set(labels):
        shares = listing(dict.fromkeys(f"{100 * stage.reach:g}" for stage in stages))
        raise InputError(
            "unknown_stage",
            f"{source}: with logs, --exp takes the schedule's percentages ({shares}) or the windows' first days "
            f"({listing(labels, 30)}).",
        )
    return [window for window, label in zip(windows, labels, strict=True) if label in exp]


def _on_whole_days(stage: ScheduledStage) -> ScheduledStage:
    """The stage without its part days, for logs that hold dates alone."""
    start = day_start(stage.start)
    return replace(stage, start=start if start == stage.start else start + DAY, stop=day_start(stage.stop))


def _after_enrolment(stage: ScheduledStage) -> ScheduledStage:
    """A traffic ramp's first stage, without the opening days that enrol its units.

    Those are a week, or as much of one as leaves a whole week to measure. A shorter stage gives up a third.
    """
    days = (stage.stop - stage.start).days
    enrolment_days = min(7, days - 7) if days > 8 else max(days // 3, 1)
    return replace(stage, start=min(stage.start + enrolment_days * DAY, stage.stop))


def _windows_in(spans: dict[int, ScheduledStage], length: timedelta | None, limit: int) -> list[Window]:
    """Equal windows inside the stages' usable spans. Without a `length`, they match by day of the week if they can."""
    if length is not None:
        windows = _consecutive_windows(spans, length)
        if len(windows) > limit:
            raise UsageError(
                "bad_option", f"--window makes {len(windows):,} windows; the limit is {limit:,}. Lengthen it."
            )
        return windows
    compared = [
        span for span in spans.values() if (span.has_both_arms or span.follows_plan) and span.stop - span.start >= DAY
    ]
    if not compared:
        return []
    any_length, nearly_a_week, a_week = (
        {span.reach for span in compared if span.stop - span.start >= least} for least in (DAY, _NEARLY_A_WEEK, WEEK)
    )
    if a_week == nearly_a_week and len(a_week) >= min(2, len(any_length)):
        weeks = 1
        while len(windows := _consecutive_windows(spans, weeks * WEEK)) > MAX_STAGES:
            weeks += 1
        return windows
    return _weekday_windows(spans, compared)


def _weekday_windows(spans: dict[int, ScheduledStage], compared: Sequence[ScheduledStage]) -> list[Window]:
    """Windows of up to a week that begin on the same day of the week, in each span that has room for that.

    The shortest of the `compared` spans sets their length and their first day. A span is passed over if it would make
    them less than half as long as two allocations alone would allow.
    """
    by_length = sorted(compared, key=lambda span: span.stop - span.start, reverse=True)
    runner_up = next((span for span in by_length if span.reach != by_length[0].reach), by_length[0])
    best_length = min(runner_up.stop - runner_up.start, WEEK)
    shortest = [span for span in by_length if span.stop - span.start >= best_length / 2][-1]
    length = min((shortest.stop - shortest.start).days, 7) * DAY
    windows = []
    for number, span in spans.items():
        first = span.start + (shortest.start - span.start) % WEEK
        starts = [first + n * WEEK for n in range((span.stop - first - length) // WEEK + 1)]
        if starts:
            windows += [Window(start, start + length, number) for start in starts]
        else:
            windows += _consecutive_windows({number: span}, length)[:1]
    return windows[-MAX_STAGES:]


def _consecutive_windows(spans: dict[int, ScheduledStage], length: timedelta) -> list[Window]:
    return [
        Window(span.start + n * length, span.start + (n + 1) * length, number)
        for number, span in spans.items()
        for n in range((span.stop - span.start) // length)
    ]


def recent_windows(coverage: Coverage, spec: LogSpec, source: str) -> list[Window]:
    """The last few windows of events that have no ramp."""
    until, span = coverage.until, coverage.until - coverage.start
    length = min(WEEK, span.days // 2 * DAY) if spec.window is None else length_of(spec.window)
    if not length or span < 2 * length:
        raise NotTestableError(
            "too_few_stages", f"{source}: has under two windows of events before {label_of(until)}. Export six weeks."
        )
    count = min(span // length, (_BASELINE + 2 * WEEK) // length, MAX_STAGES)  # a step, and its covariate
    return [Window(until - n * length, until - (n - 1) * length, 0) for n in range(max(count, 2), 0, -1)]
