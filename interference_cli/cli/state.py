"""What the entry point and a running command need to know of each other."""

from contextvars import ContextVar

ARGUMENTS: ContextVar[tuple[str, ...]] = ContextVar("arguments", default=())
WANTS_JSON: ContextVar[bool] = ContextVar("wants_json", default=False)
