"""What to say when the schedule is missing or the log does not fit it.

A schedule is suggested only after the logs have been loaded with it. If none loads, the error names the cause that no
schedule can fix.
"""

from collections.abc import Callable
from dataclasses import replace

from interference_cli.errors import IfxError, InputError, NotTestableError, UsageError
from interference_cli.ingest.logs.assignments import AssignmentLog
from interference_cli.ingest.logs.rollout import ScheduleMismatchError
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.options.times import ScheduleStep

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
    for suggestion in log.suggested_schedules():
        schedule = tuple(ScheduleStep(str(day), percent) for day, percent in suggestion.steps)
        if schedule == log.spec.schedule:
            continue
        try:
            load(replace(log.spec, schedule=schedule))
        except ScheduleMismatchError:
            continue
        except IfxError as error:
            if error.code in DOUBTFUL_CODES or not isinstance(error, NotTestableError):  # else it only needs more time
                causes.append(error)
                continue
        return _schedule_error(failure, log.source, suggestion.advice)
    if isinstance(failure, IfxError):
        return failure
    if causes:
        order = {code: number for number, code in enumerate(DOUBTFUL_CODES)}
        return min(causes, key=lambda error: order.get(error.code, len(order)))
    advice = "The log does not show which schedule it followed. Take it from the flag's history on the platform."
    return _schedule_error(failure, log.source, advice)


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
