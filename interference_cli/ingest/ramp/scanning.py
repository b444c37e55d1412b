"""Reads every row of some tables into batches, starting again if a column turns out to need another reading."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

from interference_cli.errors import InputError
from interference_cli.ingest.ramp.layouts import (
    as_category,
    needs_survey,
    scan_jobs,
    with_decimal_marks,
    with_time_readings,
)
from interference_cli.ingest.ramp.rows import CategoricalError, Layout
from interference_cli.ingest.values.numbers import NeedsSurveyError
from interference_cli.ingest.values.times import AMBIGUOUS_TIME
from interference_cli.scale.batches import Batch
from interference_cli.scale.local import Batches, LocalRunner, Note


@dataclass
class Scan(Generic[Note]):
    """The result of reading all rows.

    Attributes
    ----------
    layouts
        The layouts that were used in the end, with their decimal marks, readings of times and categorical covariates.
    batches
        The converted rows.
    summaries
        The summary of each chunk.
    categorical_errors
        For each categorical covariate, by field, the error that showed it to hold text.
    """

    layouts: list[Layout]
    batches: Batches
    summaries: list[Note]
    categorical_errors: dict[str, CategoricalError]


def scan_rows(
    layouts: list[Layout], runner: LocalRunner, to_batch: Callable[..., tuple[Batch | None, Note]], *arguments: Any
) -> Scan[Note]:
    """Convert every chunk of the tables to a batch.

    Clean files are read once. The scan starts again with corrected layouts when a covariate turns out to hold text,
    when numbers need their decimal mark chosen, or when times need the order of day and month settled.

    Parameters
    ----------
    layouts
        One for each table.
    to_batch, *arguments
        `to_batch(layout, decode, *arguments)` is called for each chunk, and returns a batch or None, and a summary.

    Returns
    -------
    The batches and summaries, with the final layouts.
    """
    categorical: dict[str, CategoricalError] = {}
    are_times_surveyed = False
    if any(map(needs_survey, layouts)):
        layouts = with_decimal_marks(layouts, runner)
    while True:
        try:
            batches, summaries = runner.scan(scan_jobs(layouts, to_batch, *arguments), "Reading")
            return Scan(layouts, batches, summaries, categorical)
        except CategoricalError as error:
            categorical[error.name] = error
            layouts = [as_category(layout, error.name) for layout in layouts]
        except NeedsSurveyError:
            layouts = with_decimal_marks(layouts, runner)
        except InputError as error:
            if error.code != AMBIGUOUS_TIME or are_times_surveyed:
                raise
            layouts, are_times_surveyed = with_time_readings(layouts, runner), True
