"""Cutting a large text file into parts that different workers can read."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from interference_cli.errors import InputError
from interference_cli.ingest.files.decoding import MAX_LINE_BYTES, count_lines, is_plain_text, text_blocks
from interference_cli.ingest.files.locations import Location, explaining_read_errors
from interference_cli.ingest.formats.tables import Chunk, Table

PART_BYTES = 2**27


class TextTable(Table):
    """A file of lines. If it is plain UTF-8, workers can each read a `span` of its bytes."""

    location: Location
    span: tuple[int, int] | None = None
    may_quote_line_breaks = False

    def splits(self) -> list[Table]:
        size = self.location.size
        if self.span or size < 2 * PART_BYTES or not is_plain_text(self.location):
            return [self]
        cuts = filter(None, map(self._line_start_after, range(PART_BYTES, size - PART_BYTES // 2, PART_BYTES)))
        parts: list[Table] = []
        for span in pairwise(sorted({0, *cuts, size})):
            part = copy.copy(self)
            part.span = span
            parts.append(part)
        return parts

    def blocks(self, size: int) -> Iterator[tuple[bytes, bool]]:
        return text_blocks(self.location, size, self.may_quote_line_breaks, self.span)

    def decoder(self, decode: Callable[[int], Chunk], line: int) -> Callable[[], Chunk]:
        """A block's decoder. `decode` takes the number of its first line, which within the span is `line`."""
        return partial(self._decode_in_span, decode, line) if self.span and self.span[0] else partial(decode, line)

    def _decode_in_span(self, decode: Callable[[int], Chunk], line: int) -> Chunk:
        """The lines before the span are counted only if a message has to name one."""

        def exactly() -> Chunk:
            assert self.span is not None
            before = text_blocks(self.location, MAX_LINE_BYTES, quoted=False, span=(0, self.span[0]))
            return decode(line + sum(count_lines(block) for block, _ in before))

        try:
            return replace(decode(line), place=lambda row: exactly().place(row))
        except InputError:
            return exactly()

    def _line_start_after(self, offset: int) -> int | None:
        """The start of the next line, or None if that might be inside a value.

        A row is at most `MAX_LINE_BYTES` long. So if a quoted value were open, one of the lines in that many bytes
        would close it, and have an odd number of quotes.
        """
        with explaining_read_errors(self.name), self.location.open_for_streaming() as file:
            file.seek(offset - 1)
            data = file.read(2 * MAX_LINE_BYTES + 2)
        start = data.find(b"\n", 1) + 1
        if not start:
            return None
        if self.may_quote_line_breaks:
            following = np.frombuffer(data, np.uint8)[start:]
            quotes, line_ends = (np.flatnonzero(following == ord(mark)) for mark in '"\n')
            if b"\\\n" in data or b"\\\r\n" in data or (np.searchsorted(quotes, line_ends) % 2).any():
                return None
        return offset - 1 + start
