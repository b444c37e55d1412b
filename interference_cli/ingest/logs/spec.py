"""What the reader of logs is told."""

from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

from interference_cli.ingest.ramp.spec import RampSpec
from interference_cli.options.metrics import Metric


@dataclass(frozen=True, kw_only=True)
class LogSpec(RampSpec):
    """The options of the same names, as `Options.narrowed` gives them."""

    assignments: tuple[Any, ...]
    events: tuple[Any, ...]
    attributes: tuple[Any, ...]
    schedule: tuple[tuple[str, float], ...] | None
    metric: tuple[Metric, ...]
    time_col: str | None
    timezone: str | None
    window: str | None
    until: str | None
    end: str | None
    seed: int  # draws the arms that no visit showed

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone or "UTC")
