"""Running a command that tests a ramp: call the library, write the outputs, choose the exit code."""

import shlex
import sys
from functools import partial
from typing import TYPE_CHECKING

from interference_cli import api
from interference_cli.cli.console import computing, print_result, rendered, write_stderr
from interference_cli.cli.flags import Invocation
from interference_cli.cli.outputs import checked_outputs, write
from interference_cli.cli.state import ARGUMENTS
from interference_cli.errors import InputError, NotTestableError, without_query
from interference_cli.options.validation import parsed_value
from interference_cli.report.model import strict_json

if TYPE_CHECKING:
    from rich.console import Console

    from interference_cli.report.model import Report

INTERFERENCE_FOUND = 5


def run(invocation: Invocation) -> int:
    """Run the command, write its outputs, and return its exit code."""
    with computing(invocation):
        outputs = checked_outputs(invocation, invocation.output)
        report = _report(invocation)
    untested = all(
        (result.conclusion if report.command == "estimate" else result.p_value) is None for result in report.results
    )
    error = {"code": report.results[0].error or "nothing_testable", "message": _untested_message(report)}
    document = strict_json(report.to_dict() | ({"error": error} if untested else {}))
    print_result(invocation, document, report.warnings, partial(_show, invocation, report))
    for path in outputs:
        write(path, document if path.suffix.lower() == ".json" else _as(path.suffix.lower(), invocation, report))
    code = _exit_code(invocation, report, untested)
    if code in (InputError.exit_code, NotTestableError.exit_code):
        write_stderr(error["message"])
    _mention_overrun(invocation)
    return code


def _report(invocation: Invocation) -> "Report":
    if not invocation.results:
        report: Report = getattr(api, invocation.command)(invocation.data, **invocation.options)
        return report
    # A config file's data options do not concern saved results; flags that do not are refused.
    options = {
        name: value for name, value in invocation.options.items() if name in {"merge", "alpha", *invocation.given}
    }
    return api.aggregate(results=invocation.data, **options)


def _untested_message(report: "Report") -> str:
    from interference_cli.report.wording import title

    failed = [result for result in report.results if result.verdict == "not_testable"]
    if not failed:
        return "A test could not have rejected whatever the effect, so the gate does not pass. See the warnings."
    reasons = "; ".join(f"{title(result)}: {(result.reason or '').rstrip('.')}" for result in failed[:3])
    return f"{len(failed)} of {len(report.results)} results could not be tested. {reasons}."


def _exit_code(invocation: Invocation, report: "Report", untested: bool) -> int:
    from interference_cli.workflows.verdicts import is_powerless, raises_alarm, unvouched

    gated = invocation.gate or invocation.strict
    if gated and raises_alarm(report, invocation.strict):
        return INTERFERENCE_FOUND
    if untested or (gated and unvouched(report)):
        return InputError.exit_code if any(result.error for result in report.results) else NotTestableError.exit_code
    return NotTestableError.exit_code if gated and is_powerless(report) else 0


def _show(invocation: Invocation, report: "Report", console: "Console") -> None:
    from interference_cli.report import terminal

    terminal.show(report, console, None if invocation.config is None else str(invocation.config))


def _as(suffix: str, invocation: Invocation, report: "Report") -> str:
    from interference_cli.report import markdown, spreadsheet

    arguments = [without_query(argument) for argument in ARGUMENTS.get()]
    if invocation.config and "config" not in invocation.given:
        arguments += ["--config", str(invocation.config)]
    command_line = shlex.join(["ifx", *arguments])
    if suffix == ".html":
        from interference_cli.report import page

        return page.render(report, command_line)
    if suffix == ".txt":
        return rendered(partial(_show, invocation, report), for_file=True)
    return markdown.render(report, command_line) if suffix == ".md" else spreadsheet.render(report)


def _mention_overrun(invocation: Invocation) -> None:
    """Warn if memory passed --memory-limit, on stderr alone: the JSON must not depend on the machine."""
    if sys.platform == "win32" or invocation.quiet or "memory_limit" not in invocation.options:
        return
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if peak > parsed_value("memory_limit", invocation.options["memory_limit"]):
        write_stderr(
            f"Memory peaked at {peak / 1e6:,.0f}MB, above --memory-limit. The libraries alone take up to 500MB.",
            "Warning",
        )
