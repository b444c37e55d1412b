"""What to say when the schedule is missing or the log does not fit it.

A schedule is suggested only after the logs have been loaded with it. If none loads, the error names the cause that no
schedule can fix.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime

from interference_cli.errors import IfxError, InputError, NotTestableError, UsageError
from interference_cli.ingest.logs.assignments import AssignmentLog
from interference_cli.ingest.logs.rollout import ScheduleMismatchError
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.timeline import DAY
from interference_cli.ingest.ramp.arms import Arm
from interference_cli.options.times import ScheduleStep
from interference_cli.text import listing

# The refusals that a wrong schedule can bring about too. The earlier ones are the surer signs of their own cause.
DOUBTFUL_CODES = (
    "first_exposures_only",
    "deduplicated_exposures",
    "units_leave_test",
    "sticky_assignment",
    "unstable_assignment",
)


def explained(failure: Exception | None, log: AssignmentLog, load: Callable[[LogSpec], object]) -> IfxError:
    """The error to raise for a `failure` to load the logs, which is None if no schedule was given.

    Parameters
    ----------
    failure
        A ScheduleMismatchError, or a refusal with one of the `DOUBTFUL_CODES`.
    log
        The assignments, from which schedules are suggested.
    load
        Loads the logs with other options.
    """
    causes = []
    for spec, advice in _alternatives(log):
        try:
            load(spec)
        except ScheduleMismatchError:
            continue
        except IfxError as error:
            if error.code in DOUBTFUL_CODES or not isinstance(error, NotTestableError):  # else it only needs more time
                causes += [error] if spec.treated == log.spec.treated else []
                continue
        return _schedule_error(failure, log.source, advice)
    if isinstance(failure, IfxError):
        return failure
    if causes:
        order = {code: number for number, code in enumerate(DOUBTFUL_CODES)}
        return min(causes, key=lambda error: order.get(error.code, len(order)))
    advice = "The log does not show which schedule it followed. Take it from the flag's history on the platform."
    return _schedule_error(failure, log.source, advice)


def _alternatives(log: AssignmentLog) -> Iterator[tuple[LogSpec, str]]:
    """Other options that the log might fit, each with the advice to give if it does."""
    spec, controls, treated = log.spec, log.labels_of(Arm.CONTROL), log.labels_of(Arm.TREATED)
    swap = " ".join([*(f"--treated {own}" for own in controls), *(f"--control {own}" for own in treated)])
    if spec.schedule and controls and treated:
        yield replace(spec, treated=controls, control=treated), f"It fits with the arms swapped. If so, use: {swap}"
    for suggestion in log.suggested_schedules():
        if not _is_about_the_same(suggestion.steps, spec.schedule or ()):
            schedule = tuple(ScheduleStep(str(day), percent) for day, percent in suggestion.steps)
            falls = len(schedule) > 1 and suggestion.steps[0][1] > max(50, suggestion.steps[-1][1])
            doubt = f"The share of {listing(treated)} falls, so the other arm may be the treated one. " if falls else ""
            yield replace(spec, schedule=schedule), doubt + suggestion.advice


def _is_about_the_same(steps: Sequence[tuple[date, float]], given: Sequence[ScheduleStep]) -> bool:
    """Whether steps differ from those given by a day at most. If only they pass a check, that is by chance."""
    return len(steps) == len(given) and all(
        percent == own.percent and abs(day - datetime.fromisoformat(own.start).date()) <= DAY
        for (day, percent), own in zip(steps, given, strict=True)
    )


def _schedule_error(failure: Exception | None, source: str, advice: str) -> IfxError:
    if failure is None:
        return UsageError("missing_schedule", f"{source}: a log needs --schedule. {advice}")
    finding = (
        failure if isinstance(failure, ScheduleMismatchError) else "units change arm on other dates or at other rates"
    )
    return InputError(
        "schedule_mismatch",
        f"{source}: the log contradicts --schedule, whose percentages are of all units that get the treatment: "
        f"{finding}. {advice}",
    )
