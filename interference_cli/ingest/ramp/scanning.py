"""Reading every row of some tables into batches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

from interference_cli.ingest.ramp.layouts import as_category, needs_survey, scan_jobs, with_decimal_marks
from interference_cli.ingest.ramp.rows import CategoricalError, Layout
from interference_cli.ingest.values.numbers import NeedsSurveyError
from interference_cli.scale.batches import Batch
from interference_cli.scale.local import Batches, LocalRunner, Note


@dataclass
class Scan(Generic[Note]):
    layouts: list[Layout]
    batches: Batches
    tallies: list[Note]
    words: dict[str, CategoricalError]  # what made each categorical covariate so


def scan_rows(
    layouts: list[Layout], runner: LocalRunner, to_batch: Callable[..., tuple[Batch | None, Note]], *arguments: Any
) -> Scan[Note]:
    """`to_batch(layout, decode, *arguments)` of every chunk.

    Clean files are read once. Others start again, knowing more each time.
    """
    words: dict[str, CategoricalError] = {}
    if any(map(needs_survey, layouts)):
        layouts = with_decimal_marks(layouts, runner)
    while True:
        try:
            return Scan(layouts, *runner.scan(scan_jobs(layouts, to_batch, *arguments), "Reading"), words)
        except CategoricalError as error:
            words[error.name] = error
            layouts = [as_category(layout, error.name) for layout in layouts]
        except NeedsSurveyError:
            layouts = with_decimal_marks(layouts, runner)
