"""Standard output and standard error: results, errors, warnings and progress bars."""

import errno
import os
import sys
import textwrap
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from rich.console import Console

from interference_cli.cli.flags import Invocation, takes_one_value
from interference_cli.cli.state import ARGUMENTS, WANTS_JSON
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.options.declarations import DECLARATIONS, flag
from interference_cli.options.validation import parsed_value
from interference_cli.text import printable

_PROGRESS_DELAY = 0.7  # seconds before a progress bar appears, so that a short run shows none


def write_stdout(text: str) -> None:
    """Write text to standard output.

    A reader that has gone away, as `head` does, is no error, and must not change the exit code.
    """
    with _writing_stdout():
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()


@contextmanager
def _writing_stdout() -> Iterator[None]:
    """Ignore a closed pipe while writing to standard output, and turn any other failure into an InputError."""
    try:
        yield
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again at exit
        if error.errno not in (errno.EPIPE, errno.EBADF):
            raise InputError("unwritable", f"standard output: cannot be written ({error.strerror}).") from None


def write_stderr(message: str, kind: str = "Error") -> None:
    """Write an error or a warning: one line for a log, and wrapped for a person."""
    line = f"{kind}: {printable(message)}"
    if sys.stderr.isatty():
        line = textwrap.fill(line, Console(stderr=True).width, break_long_words=False, break_on_hyphens=False)
    try:
        print(line, file=sys.stderr, flush=True)
    except OSError:  # nobody is listening, and the exit code must still be the run's
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())


def has_one_output() -> bool:
    """Whether standard output and standard error go to the same terminal or file."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except OSError:  # one of them is no file
        return False


def _styled(show: Callable[[Console], None]) -> str:
    """The text that `show` prints, styled for standard output."""
    from interference_cli.report.renderers.terminal import captured

    # With NO_COLOR, rich alone would keep bold and dim.
    return captured(show, Console(color_system=None) if "NO_COLOR" in os.environ else Console())


def print_result(
    invocation: Invocation, document: str, warnings: Sequence[Notice], show: Callable[[Console], None]
) -> None:
    """Print a command's result as the flags ask.

    Under --json, `document` goes to stdout and the `warnings` to stderr. Otherwise `show` is called to print the text
    for a person, which includes the warnings. --quiet leaves out everything but the JSON.
    """
    from interference_cli.report.wording.summaries import warning_line

    if invocation.json:
        write_stdout(document)
        if not invocation.quiet:
            for notice in warnings:
                write_stderr(warning_line(notice), "Warning")
    elif not invocation.quiet:
        with _writing_stdout():  # rich touches it even to capture
            write_stdout(_styled(show))


@contextmanager
def computing(invocation: Invocation) -> Iterator[None]:
    """Set up a command's computation: cap Polars' threads, and show progress bars if stderr is a terminal."""
    WANTS_JSON.set(invocation.json)
    if not invocation.quiet:
        for name in _repeated_flags():
            write_stderr(f"{name} takes one value and was given more than once. The last is used.", "Warning")
    if threads := invocation.options.get("threads"):
        os.environ["POLARS_MAX_THREADS"] = str(parsed_value("threads", threads))  # read when Polars is imported
    from interference_cli.scale.threads import PROGRESS, using

    with ExitStack() as stack:
        if sys.stderr.isatty() and not invocation.quiet:
            stack.enter_context(using(PROGRESS, _ProgressBars(stack)))
        yield


def _repeated_flags() -> list[str]:
    """The flags that take one value but were given several times."""
    counts = Counter(argument.partition("=")[0] for argument in ARGUMENTS.get())
    return [
        flag(name) for name, declared in DECLARATIONS.items() if counts[flag(name)] > 1 and takes_one_value(declared)
    ]


class _ProgressBars:
    """A progress callback that draws one bar per label. `stack` removes the bars when it closes."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.started = time.monotonic()
        self.bars: Any = None
        self.tasks: dict[str, Any] = {}

    def __call__(self, label: str, done: int, total: int | None) -> None:
        if self.bars is None:
            if time.monotonic() - self.started < _PROGRESS_DELAY:
                return
            from rich.progress import Progress

            self.bars = self.stack.enter_context(Progress(console=Console(stderr=True), transient=True))
        if label not in self.tasks:
            self.tasks[label] = self.bars.add_task(label, total=total)
        self.bars.update(self.tasks[label], completed=done, total=total, visible=done != total)
