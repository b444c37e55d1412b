"""Exact permutation tests for interference in ramped A/B tests. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from interference_cli.api import aggregate, estimate, horizontal, prepare, screen, vertical
from interference_cli.errors import IfxError, InputError, NotTestableError, UsageError
from interference_cli.version import __version__

if TYPE_CHECKING:
    from interference_cli.core.horizontal.nulls import HorizontalSample
    from interference_cli.core.vertical.statistics import VerticalSample
    from interference_cli.report.model import Report, Result

__all__ = [
    "HorizontalSample",
    "IfxError",
    "InputError",
    "NotTestableError",
    "Report",
    "Result",
    "UsageError",
    "VerticalSample",
    "__version__",
    "aggregate",
    "estimate",
    "horizontal",
    "prepare",
    "screen",
    "vertical",
]

# Loaded on first use, so that `ifx --help` does not wait for NumPy.
_LAZY = {
    "HorizontalSample": "core.horizontal.nulls",
    "VerticalSample": "core.vertical.statistics",
    "Report": "report.model",
    "Result": "report.model",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
