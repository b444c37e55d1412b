import polars as pl
import pytest

from interference_cli.ingest.files import decoding
from interference_cli.ingest.files.locations import Location


@pytest.mark.parametrize("size", [7, 64, 1000])
def test_blocks_end_only_between_rows(size):
    content = pl.DataFrame({"a": ['two\nlines, "quoted"', "é中", "plain"] * 30, "b": range(90)}).write_csv().encode()
    blocks = [block for block, _ in decoding.text_blocks(Location("x", "x", 0, content), size, quoted=True)]
    assert b"".join(blocks) == content
    assert all(block.count(b'"') % 2 == 0 for block in blocks)
