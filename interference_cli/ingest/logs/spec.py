"""The options that the reader of logs needs."""

from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

from interference_cli.ingest.graph.spec import LinkKind
from interference_cli.ingest.ramp.spec import RampSpec
from interference_cli.options.bucketing import Bucketing
from interference_cli.options.metrics import Metric
from interference_cli.options.times import ScheduleStep


class UnevenCoverageError(Exception):
    """The metrics' events cover different times, so each of these `groups` of them must be loaded on its own."""

    def __init__(self, groups: list[list[str]]) -> None:
        super().__init__(groups)
        self.groups = groups


@dataclass(frozen=True, kw_only=True)
class LogSpec(RampSpec):
    """The options for logs. Each field is the option of the same name, which `Options.narrowed` copies."""

    assignments: tuple[Any, ...]
    events: tuple[Any, ...]
    attributes: tuple[Any, ...]
    schedule: tuple[ScheduleStep, ...] | None
    metric: tuple[Metric, ...]
    bucketing: Bucketing | None
    bucket_col: str | None
    time_col: str | None
    time_format: str | None
    timezone: str | None
    window: str | None
    until: str | None
    end: str | None
    item_col: str | None
    peer_col: str | None
    preset: str
    transform: str
    seed: int  # for imputing a unit's arm in the stages in which it has no row

    @property
    def link_columns(self) -> dict[LinkKind, str]:
        """The events' columns that make graphs, by what they hold."""
        columns: dict[LinkKind, str | None] = {"item": self.item_col, "peer": self.peer_col}
        return {kind: column for kind, column in columns.items() if column is not None}

    @property
    def is_by_cluster(self) -> bool:
        """Whether the ramp was randomised by cluster."""
        return self.cluster_col is not None and not self.is_design

    @property
    def reads_skipped_events(self) -> bool:
        """Whether events outside the windows are of use. Transforms and clusters' means exist only for windows."""
        return self.transform == "none" and self.cluster_col is None and not self.is_design

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone or "UTC")
