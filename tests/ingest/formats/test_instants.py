"""Whether a stored timestamp is an instant or a clock time."""

from datetime import UTC, datetime

import pyarrow
import pytest
from deltalake import write_deltalake
from pyarrow import parquet

from interference_cli.ingest.formats.columns import header_finder
from interference_cli.ingest.formats.detection import open_tables
from interference_cli.ingest.formats.tables import Request
from interference_cli.scale.local import LocalRunner


def stored(zone):
    times = [datetime(2026, 3, 2, 15, tzinfo=zone), datetime(9999, 12, 31, tzinfo=zone)]
    return pyarrow.table({"time": times, "context": [{"time": time} for time in times]})


def read(path):
    with LocalRunner(threads=1) as runner:
        (table,) = open_tables([path], header_finder([], None), runner)
        return next(table.read(Request(("time", "context"))))().frame.to_dicts()


@pytest.mark.parametrize(("zone", "has_schema"), [(UTC, False), (UTC, True), (None, True)])
def test_int96_is_an_instant_unless_its_writer_says_otherwise(zone, has_schema, tmp_path):
    path = tmp_path / "log.parquet"
    parquet.write_table(stored(zone), path, use_deprecated_int96_timestamps=True, store_schema=has_schema)
    assert read(path) == stored(zone).to_pylist()


@pytest.mark.parametrize("is_int96", [False, True])
@pytest.mark.parametrize(("in_log", "in_file"), [(UTC, None), (None, UTC)])
def test_a_delta_table_s_schema_decides(in_log, in_file, is_int96, tmp_path):
    write_deltalake(tmp_path, stored(in_log))
    (part,) = tmp_path.glob("*.parquet")
    parquet.write_table(stored(in_file), part, use_deprecated_int96_timestamps=is_int96, store_schema=False)
    assert read(tmp_path) == stored(in_log).to_pylist()
