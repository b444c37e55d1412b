"""Turns the option declarations into Typer parameters, so that no command repeats them."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from interference_cli.options.declarations import (
    DECLARATIONS,
    GENERATING,
    OUTPUT_SUFFIXES,
    REPORTING,
    TESTING,
    Declaration,
    defaults_for,
    flag,
    names_for,
    section_of,
)

# The placeholders of comma-separated options, which may also be given several times.
_LIST_METAVARS = ("A,B", "COLS", "NAMES")
_SHORT_FLAGS = {"permutations": ["-B"], "output": ["-o"]}

# The options that each command's help lists first, under its examples.
_FIRST_RUN_TITLE = "For a first run"
_COLUMNS = ("outcome", "unit_col", "experiment_col", "treatment_col")
_LOGS = ("assignments", "events", "schedule", "metric")
_FIRST_RUN_OPTIONS = {
    "horizontal": ("exp", *_COLUMNS, "output"),
    "vertical": (*_COLUMNS, "edges", "group_col", "output"),
    "aggregate": ("results", "test", "repeats", "edges", "output"),
    "screen": (*_LOGS, "item_col", "edges", "outcome", "output", "gate", "verbose"),
    "estimate": (*_LOGS, "item_col", "edges", "outcome", "plan", "cluster_col", "steady"),
    "design": (*_LOGS, "item_col", "peer_col", "group_col", "edges", "days", "output"),
    "prepare": (*_LOGS, "output"),
    "logs": ("units", "ramp_kind", "effect", "output"),
    "data": ("units", "model", "signal", "output", "edges_output"),
    "power": ("units", "model", "signal", "output"),
    "aa": ("outcome", "unit_col", "experiment_col", "ramp"),
}


@dataclass(frozen=True)
class Invocation:
    """One run of a command: its flags merged with its config file.

    Attributes
    ----------
    data
        The positional arguments.
    options
        The declared options by name, not yet parsed, to pass on to the library.
    given
        The names that came from flags and not from the config file.
    config
        The config file that was used, if any.
    output, edges_output, overwrite, json, quiet, verbose, gate, strict, results
        The flags that only the command line has.
    """

    command: str
    data: list[str]
    options: dict[str, Any]
    given: frozenset[str]
    config: Path | None
    output: list[str]
    edges_output: str | None = None
    overwrite: bool = False
    json: bool = False
    quiet: bool = False
    verbose: bool = False
    gate: bool = False
    strict: bool = False
    results: bool = False


class SectionedCommand(TyperCommand):
    """Plain help in sections, with a first screen that is enough for a first run.

    Rich's panels would triple the time that --help takes.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = defaultdict(list, {_FIRST_RUN_TITLE: []})
        for parameter in self.get_params(ctx):
            if not (record := parameter.get_help_record(ctx)):
                continue
            spelling, help = record
            if parameter.name == "data":
                sections[_FIRST_RUN_TITLE].append(("DATA...", help))
            elif parameter.name in _FIRST_RUN_OPTIONS[self.name or ""]:
                sections[_FIRST_RUN_TITLE].append((spelling, help))
            else:
                sections[getattr(parameter, "rich_help_panel", None) or "Output"].append((spelling, help))
        with formatter.section("Examples"):
            formatter.write("".join(f"  {line}\n" for line in (self.epilog or "").splitlines()))
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=22)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """Print nothing: the epilog holds the examples, which `format_options` has already printed."""


def takes_one_value(declared: Declaration) -> bool:
    """Return whether an option is neither a switch nor a list, so that repeating its flag overrides it."""
    return bool(declared.metavar) and not declared.repeatable and declared.metavar not in _LIST_METAVARS


def _parameter(name: str, kind: Any, info: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, info])


def _flag_parameters(
    name: str, metavar: str, help: str, section: str, repeatable: bool = False
) -> Iterator[inspect.Parameter]:
    """The Typer parameter of one flag. An empty `metavar` makes it a switch, which also gets a hidden --no-NAME."""
    spellings = [flag(name), *_SHORT_FLAGS.get(name, [])]
    kind: Any
    if not metavar:
        kind = bool | None
    elif repeatable:
        kind = list[str] | None
    else:
        kind = str | None
    yield _parameter(name, kind, typer.Option(*spellings, metavar=metavar or None, help=help, rich_help_panel=section))
    if not metavar:  # so that a flag can turn off what a config file turned on
        yield _parameter(f"no_{name}", bool | None, typer.Option(flag(f"no_{name}"), hidden=True))


def _help_with_default(declared: Declaration, default: Any) -> str:
    if not declared.metavar or default in (None, ()):
        return declared.help
    shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
    return f"{declared.help} Default: {shown}."


def _command_parameters(command: str) -> Iterator[inspect.Parameter]:
    """All of a command's Typer parameters, in the order of its help: its data, its options, and its output flags."""
    if command not in (*GENERATING, "prepare"):
        help = "A row per unit and stage. Files, folders, patterns or URLs; - for standard input."
        yield _parameter(
            "data", list[str] | None, typer.Argument(metavar="DATA", help=help, rich_help_panel="Arguments")
        )
    if command == "aggregate":
        yield from _flag_parameters("results", "", "DATA are saved JSON results to merge.", "Arguments")
    defaults = defaults_for(command)
    for name in names_for(command):
        declared = DECLARATIONS[name]
        help = _help_with_default(declared, getattr(defaults, name))
        yield from _flag_parameters(name, declared.metavar, help, section_of(name), not takes_one_value(declared))
    *others, last = OUTPUT_SUFFIXES[command]
    if command == "logs":
        yield from _flag_parameters("output", "FOLDER", "Write the assignments, events and attributes here.", "Output")
    elif command == "prepare":
        yield from _flag_parameters("output", "FILE", "Write the long file, as .parquet or .csv.", "Output")
        yield from _flag_parameters(
            "edges_output", "FILE", "Write the graph of --item-col or --peer-col too.", "Output"
        )
    elif command == "design":
        help = "Write the plan as .csv or .parquet, or the report as .json, .html, .md or .txt. Repeatable."
        yield from _flag_parameters("output", "FILE", help, "Output", repeatable=True)
        yield from _flag_parameters("overwrite", "", "Replace a plan that differs from this one.", "Output")
    else:
        yield from _flag_parameters(
            "output", "FILE", f"Write {', '.join(others)} or {last}. Repeatable.", "Output", repeatable=True
        )
    if command == "data":
        yield from _flag_parameters("edges_output", "FILE", "Write the network's edge list too.", "Output")
    elif command != "logs":
        yield from _flag_parameters("json", "", "Print one JSON document, and nothing else, on stdout.", "Output")
    if command in TESTING:
        yield from _flag_parameters("gate", "", "Exit 5 on interference.", "Output")
    if command == "screen":
        yield from _flag_parameters(
            "strict", "", "Gate, and exit 5 on a drift with another possible cause too.", "Output"
        )
    if command in (*REPORTING, "prepare"):
        yield from _flag_parameters("verbose", "", "Show every check, warning and detail.", "Output")
    yield from _flag_parameters("quiet", "", "No table, warnings or progress.", "Output")
    yield from _flag_parameters(
        "config", "FILE", "Options from a TOML file. Default: tool.ifx in ./pyproject.toml.", "Output"
    )


def _invocation(command: str, values: dict[str, Any]) -> Invocation:
    """Merge the values that Typer parsed with the config file. A flag that was not given is None or empty."""
    from interference_cli.options.config import merged_over_config, pyproject_config, read_config

    given: dict[str, Any] = {}
    for name, value in values.items():
        if value in (None, []):
            continue
        if name.startswith("no_"):
            given[name.removeprefix("no_")] = False
        else:
            given[name] = value
    for name in given.keys() & DECLARATIONS.keys():
        if DECLARATIONS[name].metavar in _LIST_METAVARS:
            given[name] = ",".join(given[name])
    names = frozenset(given)
    config = Path(given.pop("config")) if "config" in given else pyproject_config()
    merged = merged_over_config(read_config(config, command) if config else {}, given)
    options = {name: merged.pop(name) for name in list(merged) if name in DECLARATIONS}
    output = merged.pop("output", [])
    return Invocation(
        command,
        merged.pop("data", []),
        options,
        names,
        config,
        [output] if isinstance(output, str) else output,
        **merged,
    )


def with_flags_of(app: typer.Typer, words: Collection[str]) -> typer.Typer:
    """A copy of the app in which only the commands named among `words` have flags. Building them all is slow."""
    own = copy(app)
    own.registered_commands, own.registered_groups = list(app.registered_commands), list(app.registered_groups)
    for place, command in enumerate(own.registered_commands):
        if command.name not in words:
            own.registered_commands[place] = stub = copy(command)
            stub.callback = lambda: None
    for place, group in enumerate(own.registered_groups):
        assert group.typer_instance is not None
        own.registered_groups[place] = inner = copy(group)
        inner.typer_instance = with_flags_of(group.typer_instance, words)
    return own


def register(app: typer.Typer, command: str, *examples: str) -> Callable[[Callable[[Invocation], int]], None]:
    """Return a decorator that adds a command to `app`, with a flag for each of its options.

    The decorated function gets an `Invocation` and returns the exit code. Its docstring and the `examples` go into the
    command's help.
    """

    def decorate(run: Callable[[Invocation], int]) -> None:
        def callback(**values: Any) -> int:
            return run(_invocation(command, values))

        # Typer reads a command's flags from its function's signature, so the callback is given one.
        parameters = list(_command_parameters(command))
        callback.__dict__["__signature__"] = inspect.Signature(parameters)
        callback.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        app.command(command, cls=SectionedCommand, help=run.__doc__, epilog="\n".join(examples))(callback)

    return decorate
