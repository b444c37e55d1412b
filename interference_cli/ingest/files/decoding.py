"""Decompress a file, convert its text to UTF-8, and cut it into blocks of whole lines that can be parsed apart."""

import codecs
import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np

from interference_cli.errors import InputError
from interference_cli.ingest.files.locations import Location, explaining_read_errors

MAX_LINE_BYTES = 4 * 2**20
HEAD_BYTES = 2**16  # how much of a file is read to recognise its format
TEXT_GROWTH = 20  # parsed into Python's objects, JSON, XML and GML take up to about this multiple of their size
BINARY_GROWTH = 2  # Parquet and Arrow are held as they are, and need room for the rows that are read from them
_ALWAYS_READ_BYTES = 8 * 10**6  # under any --memory-limit, since a chunk of any other format is as large
_PIECE_BYTES = 2**20

# UTF-16 stores an ASCII character as that byte and a zero. So without a byte order mark, text counts as UTF-16 if, of
# its first bytes, most at odd positions are zero and few at even positions are, or the other way round.
_ENCODING_SAMPLE_BYTES = 512
_MANY_ZEROS_SHARE = 0.6
_FEW_ZEROS_SHARE = 0.1

# The most lines that the end of a block is moved back, so as not to cut a value that holds line breaks.
_MAX_ESCAPED_LINES = 100
_MAX_QUOTED_LINES = 10_000

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decompressor(magic: bytes, raw: IO[bytes]) -> Any:
    """Return a stream that unpacks `raw`, or None if its first bytes, `magic`, show no known compression."""
    if magic.startswith(b"\x1f\x8b"):
        import gzip

        return gzip.GzipFile(fileobj=raw, mode="rb")
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return pyarrow.CompressedInputStream(raw, "zstd")
    if magic.startswith(b"BZh") and magic[3:4].isdigit():
        import bz2

        return bz2.BZ2File(raw)
    if magic.startswith(b"\xfd7zXZ"):
        import lzma

        return lzma.LZMAFile(raw)
    if magic.startswith(b"PK\x03\x04"):
        import zipfile

        archive = zipfile.ZipFile(raw)
        members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(members) == 1:  # more may be a workbook
            return archive.open(members[0])
    return None


@contextmanager
def decompressed(location: Location) -> Iterator[IO[bytes]]:
    """Open the file as a decompressed stream. Compression is known by content, since parts often have no suffix."""
    with ExitStack() as stack:
        with explaining_read_errors(location.name):
            raw = stack.enter_context(location.open_for_streaming())
            magic = raw.read(6)
            raw.seek(0)
            unpacked = _decompressor(magic, raw)
            stream = stack.enter_context(unpacked) if unpacked else raw
            if not unpacked:
                raw.seek(0)
        yield stream


def read_bytes(location: Location, size: int | None = None, growth: int = TEXT_GROWTH) -> bytes:
    """Read a file into memory, decompressing it if necessary.

    Parameters
    ----------
    location
        The file.
    size
        The most bytes to return. By default all are returned, and a file that is too large for that is refused.
    growth
        How many bytes of memory the caller needs for each byte of a whole file.

    Returns
    -------
    bytes
        The decompressed content.
    """
    with decompressed(location) as stream, explaining_read_errors(location.name):
        if size is not None:
            return stream.read(size)
        content = io.BytesIO()
        while piece := stream.read(_PIECE_BYTES):
            content.write(piece)
            require_room(location, content.tell(), growth)
        return content.getvalue()


def require_room(location: Location, size: int, growth: int = TEXT_GROWTH) -> None:
    """Refuse a file that is read whole, if `size` bytes of it would outgrow the memory of the run."""
    limit = max(location.memory / growth, _ALWAYS_READ_BYTES)
    if size > limit:
        raise InputError(
            "too_large",
            f"{location.name}: its format is read whole, and it expands past the limit of {limit / 1e6:,.0f}MB that "
            f"{location.memory / 1e6:,.0f}MB of memory allow. Export it as CSV, JSON Lines or plain Parquet, which are "
            "read in parts, or raise --memory-limit.",
        )


def wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32, by a byte order mark or by the zero bytes of mostly ASCII text.

    Parameters
    ----------
    head
        The first bytes of a file.

    Returns
    -------
    str or None
        The codec's name, or None for any other encoding.

    Examples
    --------
    >>> wide_encoding("unit,outcome".encode("utf-16-le"))
    'utf-16-le'
    """
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:_ENCODING_SAMPLE_BYTES:2], head[1:_ENCODING_SAMPLE_BYTES:2]
    if odd.count(0) > _MANY_ZEROS_SHARE * len(odd) and even.count(0) < _FEW_ZEROS_SHARE * len(even):
        return "utf-16-le"
    if even.count(0) > _MANY_ZEROS_SHARE * len(even) and odd.count(0) < _FEW_ZEROS_SHARE * len(odd):
        return "utf-16-be"
    return None


def text_blocks(
    location: Location, size: int, quoted: bool, span: tuple[int, int] | None = None
) -> Iterator[tuple[bytes, bool]]:
    r"""Read a text file as blocks of whole lines in UTF-8.

    Parameters
    ----------
    location
        The file.
    size
        How many bytes to read at a time, and so about the size of a block.
    quoted
        Whether values may be in double quotes. If so, a block does not end inside one.
    span
        The first byte to read and the one after the last, if the file `is_plain_text`. The default is all of it.

    Yields
    ------
    block : bytes
        Lines, each with its line break.
    is_windows_1252 : bool
        Whether some of them were not valid UTF-8, and were read as Windows-1252.

    Examples
    --------
    >>> list(text_blocks(Location("x", "x", 7, b"a,b\n1,2"), size=5, quoted=True))
    [(b'a,b\n', False), (b'1,2\n', False)]
    """
    pending = b""
    for data in _read_pieces(location, size, span):
        pending += data
        if pending.find(b"\n", 0, -1) < 0 and pending.find(b"\r", 0, -1) >= 0:
            pending = pending[:-1].replace(b"\r", b"\n") + pending[-1:]  # classic Mac line ends
        end = _last_line_end(pending, quoted)
        if len(pending) - end > MAX_LINE_BYTES + 1 or _has_long_line(pending):
            raise line_too_long(location.name)
        if end:
            yield _as_utf8(pending[:end])
            pending = pending[end:]
    if pending := pending.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield _as_utf8(pending + b"\n")


def _has_long_line(data: bytes) -> bool:
    """Whether a line exceeds `MAX_LINE_BYTES`. To be quick, it jumps to the last line break within each such span."""
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        window_end = start + MAX_LINE_BYTES + 1
        if data[window_end - 1] == ord("\r"):  # a Windows line end takes two bytes
            window_end += 1
        line_break = data.rfind(b"\n", start, window_end)
        if line_break < 0:
            return window_end <= len(data)
        start = line_break + 1
    return False


def line_too_long(name: str) -> InputError:
    return InputError(
        "too_large",
        f"{name}: a line is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB, or a quote is never closed. "
        "Export one row per line, without large text columns.",
    )


def count_lines(block: bytes) -> int:
    """The number of line breaks. This is three times as fast as `bytes.count`, and lets other threads run."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def is_plain_text(location: Location) -> bool:
    """Whether a text file is neither compressed nor in a wide encoding, so that it can be read from any line on."""
    with explaining_read_errors(location.name), location.open_for_streaming() as raw:
        head = raw.read(_ENCODING_SAMPLE_BYTES)
    return head == read_bytes(location, _ENCODING_SAMPLE_BYTES) and not wide_encoding(head)


def _read_pieces(location: Location, size: int, span: tuple[int, int] | None) -> Iterator[bytes]:
    """Read `size` bytes at a time, converting UTF-16 and UTF-32 to UTF-8. Binary data is refused."""
    with decompressed(location) as stream:

        def read() -> bytes:
            piece = stream.read(min(size, span[1] - stream.tell()) if span else size)
            # A piece that ends with a line is a block as it is, which saves two copies. Wide text has zero bytes.
            if (
                piece[-1:] in (b"", b"\n")
                or not isinstance(stream, io.BufferedIOBase)
                or b"\0" in piece[:_ENCODING_SAMPLE_BYTES]
            ):
                return piece
            return piece + stream.readline(HEAD_BYTES)

        with explaining_read_errors(location.name):
            if span:
                stream.seek(span[0])
            data = read()
        encoding = None if span else wide_encoding(data)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        if not (span and span[0]):
            data = data.removeprefix(codecs.BOM_UTF8)
        while data:
            with explaining_read_errors(location.name):
                following = read()
                piece = decoder.decode(data, not following).encode() if decoder else data
            if b"\0" in piece:
                raise InputError(
                    "corrupt",
                    f"{location.name}: holds binary data, in no format that ifx reads. If it was copied whole, "
                    "export it as Parquet, CSV, Arrow, JSON Lines or xlsx.",
                )
            yield piece
            data = following


def _last_line_end(data: bytes, quoted: bool) -> int:
    """Return the position just past the last line break that is neither escaped nor quoted, or 0 if there is none."""
    unescaped_end = data.rfind(b"\n") + 1
    for _ in range(_MAX_ESCAPED_LINES):  # MySQL and Snowflake put a backslash before a line break inside a value
        if not data.endswith(b"\\\n", 0, unescaped_end):
            break
        previous_end = data.rfind(b"\n", 0, unescaped_end - 1) + 1
        if previous_end == 0:
            break
        unescaped_end = previous_end

    # After an odd number of quotes, one is still open. Step back past the nearest line with an odd number of its own.
    end = unescaped_end
    is_quote_open = quoted and b'"' in data and data.count(b'"', 0, end) % 2 == 1
    for _ in range(_MAX_QUOTED_LINES):
        if not is_quote_open:
            break
        line_start = data.rfind(b"\n", 0, end - 1) + 1
        is_quote_open = data.count(b'"', line_start, end) % 2 == 0
        end = line_start
    if not is_quote_open and len(data) - end < MAX_LINE_BYTES:
        return end
    return unescaped_end  # a stray quote, as in 5" screen. If this cut is wrong, the field counts will show it


def _as_utf8(block: bytes) -> tuple[bytes, bool]:
    """Return the block in UTF-8, and whether any of it had to be converted from Windows-1252."""
    if block.isascii():
        return block, False
    try:
        block.decode()
    except UnicodeDecodeError:
        return b"".join(map(_line_as_utf8, io.BytesIO(block))), True
    return block, False


def _line_as_utf8(line: bytes) -> bytes:
    """Convert one line. Each is judged alone, so that an id reads the same in a file joined from two encodings."""
    try:
        line.decode()
    except UnicodeDecodeError:
        # Windows leaves five bytes undefined; escapes keep ids that hold them apart.
        return line.decode("cp1252", "backslashreplace").encode()
    return line
