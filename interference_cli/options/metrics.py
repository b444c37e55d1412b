"""--metric: how a unit's events in a window become one number."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from interference_cli.options.parsers import accepts, as_tuple, text

_FORM = "must look like NAME=sum:COL, NAME=count or NAME=any, each with an optional :KIND, or NAME=A/B"


@dataclass(frozen=True)
class Total:
    """A sum over events: of a column, or of ones."""

    column: str | None = None
    kind: str | None = None  # only the events of this kind count
    kind_column: str | None = None  # None for the usual one


@dataclass(frozen=True)
class Term:
    total: Total
    is_any: bool = False  # 1 if the total is above zero


@dataclass(frozen=True)
class Metric:
    name: str
    definition: str
    top: Term
    bottom: Term | None = None  # for a ratio

    def __str__(self) -> str:
        return f"{self.name}={self.definition}"


def _term(definition: str) -> Term | None:
    found = re.fullmatch(
        r"(?:sum:(?P<column>[^:]+)|count|(?P<any>any))(?::(?:(?P<by>[^=]+)=)?(?P<kind>.+))?", definition.strip()
    )
    return Term(Total(found["column"], found["kind"], found["by"]), bool(found["any"])) if found else None


@accepts("str | Sequence[str] | Mapping[str, str]")
def metrics(value: Any) -> tuple[Metric, ...]:
    pairs = (
        value.items() if isinstance(value, Mapping) else (text(item).partition("=")[::2] for item in as_tuple(value))
    )
    named = [(str(name).strip(), text(definition).strip()) for name, definition in pairs]
    definitions = dict(named)
    if len(definitions) < len(named):
        raise ValueError("must not use one name twice")
    if any(name.lower() in ("unit", "experiment", "treatment") or "," in name for name in definitions):
        raise ValueError("must not have a comma in its name, or be named unit, experiment or treatment")

    def parsed(name: str, definition: str) -> Metric:
        for slash in re.finditer("/", definition):  # a kind such as /checkout has one too
            sides = definition[: slash.start()].strip(), definition[slash.end() :].strip()
            top, bottom = (
                _term(definitions.get(side, side)) if "/" not in definitions.get(side, "") else None for side in sides
            )
            if name and top and bottom:
                return Metric(name, definition, top, bottom)
        if not name or (term := _term(definition)) is None:
            raise ValueError(_FORM)
        return Metric(name, definition, term)

    return tuple(parsed(name, definition) for name, definition in named)
