"""Running a command that tests a ramp: call the library, write the outputs, choose the exit code."""

import sys
from functools import partial

from rich.console import Console

from interference_cli import api
from interference_cli.cli.console import computing, has_one_output, print_result, write_stderr
from interference_cli.cli.flags import Invocation
from interference_cli.cli.next_commands import next_command
from interference_cli.cli.outputs import checked_outputs, command_line
from interference_cli.errors import InputError, NotTestableError
from interference_cli.options.validation import parsed_value
from interference_cli.report.documents import Report, in_format
from interference_cli.report.files import write
from interference_cli.report.model import strict_json
from interference_cli.report.renderers import brief, terminal
from interference_cli.report.wording import summaries
from interference_cli.report.wording.number_formats import probability

INTERFERENCE_FOUND = 5  # the exit code of a gate that fails
# How many results a message on stderr names.
_MAX_ALARMS_SHOWN = 5
_MAX_REASONS_SHOWN = 3


def run(invocation: Invocation) -> int:
    """Run the command, write its outputs, and return its exit code."""
    with computing(invocation):
        outputs = checked_outputs(invocation, invocation.output)
        report = _report(invocation)
    nothing_tested = _nothing_tested(report)
    content = report.to_dict()
    if nothing_tested:
        content["error"] = {"code": report.results[0].error or "nothing_testable", "message": _untested_message(report)}
    document = strict_json(content)
    show = partial(_show, invocation, report)
    try:
        print_result(invocation, document, report.warnings, show)
    finally:  # the files do not depend on standard output
        for path in outputs:
            is_json = path.suffix.lower() == ".json"
            write(path, document if is_json else in_format(report, path.suffix, command_line(invocation), show))
    code = _exit_code(invocation, report, nothing_tested)
    _explain_exit_code(code, report, are_reasons_shown=not (invocation.json or invocation.quiet) and has_one_output())
    _warn_if_over_memory_limit(invocation)
    return code


def _show(invocation: Invocation, report: Report, console: Console) -> None:
    config = None if invocation.config is None else str(invocation.config)
    command_for = partial(next_command, invocation, report)
    if invocation.verbose:
        terminal.show(report, console, config)
        console.print()
        brief.show_next_step(report, console, command_for)
    else:  # a config file that was named needs no mention
        brief.show(report, console, None if "config" in invocation.given else config, command_for)


def _nothing_tested(report: Report) -> bool:
    """Whether no result has what the command is for: a conclusion under `estimate`, and a p-value otherwise."""
    if report.command == "estimate":
        return all(result.conclusion is None for result in report.results)
    return all(result.p_value is None for result in report.results)


def _explain_exit_code(code: int, report: Report, are_reasons_shown: bool) -> None:
    """Name on stderr every ramp that could not be used, and the reason for any exit code but 0.

    This happens even under --quiet, because a scheduled run's log may hold nothing else. `are_reasons_shown`
    says that the reader has just seen the report.
    """
    for ramp, reason in {result.ramp: result.reason for result in report.results if result.error}.items():
        write_stderr(f"{ramp} could not be used: {reason}")
    if code == INTERFERENCE_FOUND:
        alarms = [result for result in report.results if result.reject]
        descriptions = []
        for result in alarms[:_MAX_ALARMS_SHOWN]:
            verdict = summaries.label(result)
            descriptions.append(f"{summaries.title(result)} ({verdict}, p = {probability(result.p_adjusted)})")
        if len(alarms) > _MAX_ALARMS_SHOWN:
            descriptions.append(f"and {len(alarms) - _MAX_ALARMS_SHOWN:,} more")
        write_stderr(f"{'; '.join(descriptions)}.", "Gate failed")
    elif code and are_reasons_shown and [result.verdict for result in report.results] == ["not_testable"]:
        write_stderr("Not testable, for the reason above.")
    elif code and not all(result.error for result in report.results):
        write_stderr(_untested_message(report))


def _report(invocation: Invocation) -> Report:
    """Call the command's function in api.py."""
    if not invocation.results:
        report: Report = api.cli_function(invocation.command)(invocation.data, **invocation.options)
        return report
    # Saved results take only --merge and --alpha. Other options in a config file are ignored, but other flags are
    # passed on, so that `aggregate` refuses them.
    options = {
        name: value for name, value in invocation.options.items() if name in {"merge", "alpha", *invocation.given}
    }
    merged: Report = api.cli_function("aggregate")(results=invocation.data, **options)
    return merged


def _untested_message(report: Report) -> str:
    """The reason for exit code 4: which results could not be tested, or else that a test had no power."""
    failed = [result for result in report.results if result.verdict == "not_testable"]
    if not failed:
        return "A test could not have rejected whatever the effect, so the gate does not pass. See the warnings."
    reasons = "; ".join(
        f"{summaries.title(result)}: {(result.reason or '').rstrip('.')}" for result in failed[:_MAX_REASONS_SHOWN]
    )
    return f"{len(failed)} of {len(report.results)} results could not be tested. {reasons}."


def _exit_code(invocation: Invocation, report: Report, nothing_tested: bool) -> int:
    """The run's exit code. A gate passes only if every result was tested and could have rejected."""
    from interference_cli.workflows.verdicts import is_powerless, raises_alarm, untestable_results

    gated = invocation.gate or invocation.strict
    if gated and raises_alarm(report, invocation.strict):
        return INTERFERENCE_FOUND
    if nothing_tested or (gated and untestable_results(report)):
        return InputError.exit_code if any(result.error for result in report.results) else NotTestableError.exit_code
    return NotTestableError.exit_code if gated and is_powerless(report) else 0


def _warn_if_over_memory_limit(invocation: Invocation) -> None:
    """Warn if memory passed --memory-limit, on stderr alone: the JSON must not depend on the machine."""
    if sys.platform == "win32" or invocation.quiet or "memory_limit" not in invocation.options:
        return
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if sys.platform != "darwin":  # macOS counts bytes, and Linux kibibytes
        peak *= 1024
    if peak > parsed_value("memory_limit", invocation.options["memory_limit"]):
        write_stderr(
            f"Memory peaked at {peak / 1e6:,.0f}MB, above --memory-limit. The libraries alone take up to 500MB.",
            "Warning",
        )
