"""The entry point: every way that a run can end becomes a message and an exit code."""

import gc
import json
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

import typer

from interference_cli.cli.commands import app
from interference_cli.cli.flags import with_flags_of
from interference_cli.cli.state import ARGUMENTS, WANTS_JSON
from interference_cli.errors import IfxError, InputError, UsageError
from interference_cli.version import SCHEMA_VERSION

_INTERRUPTED = 130  # the exit code after Ctrl-C: 128 plus the number of SIGINT
_GC_THRESHOLD = 100_000  # allocations between garbage collections; imports make many objects and no garbage


def run(arguments: Sequence[str]) -> int:
    """Run one command line in this process.

    Parameters
    ----------
    arguments
        The words after ``ifx``.

    Returns
    -------
    int
        The exit code. Any failure has already been reported on stderr.
    """
    ARGUMENTS.set(tuple(arguments))
    WANTS_JSON.set("--json" in arguments)  # `computing` sets it again once the config file has been read
    try:
        program = with_flags_of(app, arguments) if arguments else app  # shell completion has no arguments
        return int(program(list(arguments), prog_name="ifx", standalone_mode=False) or 0)
    except IfxError as error:
        return _report_error(error)
    except typer.TyperException as error:
        if type(error).__name__ == "NoArgsIsHelpError":
            typer.echo(error.format_message(), err=True)
            return UsageError.exit_code
        return _report_error(UsageError("usage", f"{error.format_message().rstrip('.')}. See --help."))
    except MemoryError:
        return _report_error(InputError("out_of_memory", "Out of memory. Set --memory-limit, or use a larger machine."))
    except Exception as error:
        if os.environ.get("IFX_DEBUG"):
            raise
        message = f"A bug in ifx ({type(error).__name__}: {error}). Please report it; IFX_DEBUG=1 shows where."
        return _report_error(IfxError("internal", message))


def _report_error(error: IfxError) -> int:
    """Print the error on stderr, and under --json also on stdout. Return its exit code."""
    from interference_cli.cli.console import write_stderr, write_stdout

    if WANTS_JSON.get():
        document = {"schema_version": SCHEMA_VERSION, "error": {"code": error.code, "message": error.message}}
        with suppress(IfxError):
            write_stdout(json.dumps(document, indent=2) + "\n")
    write_stderr(error.message)
    return error.exit_code


def _log_stop_reason(reason: str) -> None:
    """Say why the run stopped, unless stderr is a terminal: there the user stopped it, and knows."""
    with suppress(OSError):
        if not sys.stderr.isatty():
            os.write(sys.stderr.fileno(), f"Error: {reason}\n".encode())


def _terminate(number: int, _frame: object) -> None:
    _log_stop_reason(f"Stopped by {signal.Signals(number).name}.")
    raise SystemExit(128 + number)  # unwinds like Ctrl-C, so scratch and partial files are removed


def _reopen_closed_outputs() -> None:
    """Point a closed stdout or stderr at the null device, or the next file to be opened would take its descriptor."""
    for number, name in ((1, "stdout"), (2, "stderr")):
        if getattr(sys, name) is None:
            os.dup2(os.open(os.devnull, os.O_WRONLY), number)
            setattr(sys, name, open(number, "w", closefd=False))  # noqa: SIM115


def main() -> None:
    """Run the ``ifx`` program: set up the process, run its command line, and exit."""
    _reopen_closed_outputs()
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _terminate)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # we never use its pool, and starting one takes time
    gc.set_threshold(_GC_THRESHOLD)
    code = run(sys.argv[1:])
    if code == _INTERRUPTED:
        _log_stop_reason("Interrupted.")
    gc.freeze()  # skips the garbage collection at exit, which would only take time
    sys.exit(code)
