"""Converts ids to 64-bit keys. The hash is defined here, so that it never changes with a library's version.

An id is its text. `7` as an integer, a decimal, `7.0` or the text "7" is one id; "007" is another. The key of an
integer is its SplitMix64 hash, and any other id is hashed from its UTF-8 bytes. Seeded results depend on these keys.
"""

from hashlib import sha256

import numpy as np
import polars as pl

from interference_cli.core.arrays import Bools, Ints, splitmix64

NO_KEY = np.uint64(0)  # the key of a missing id
_NULL_MARKS = ["", "\\N", "\\\\N", "NULL"]  # not NA, which is also a place and a name
_TEXT_SEED = np.uint64(0x6966782D74657874)
_CHECK_FACTOR = np.uint64(0xD6E8FEB86659FD93)
_LOOKUP_WINDOW = 2**16  # keys; a second look at their places then finds them in the cache
_HASHED_AT_ONCE = 2**14
_MAX_HASHED_BYTES = 4096  # bytes; a longer id is hashed by its digest, since hashing takes a pass for every eight
_MAX_INTEGER_CHARS = 20  # of a 64-bit integer, with its sign
_MAX_FRACTIONAL_ID_CHARS = 16  # a float id with a fraction that prints longer than this is taken to be rounded
# The hex digits of printable UTF-8, then any zeros that pad a fixed width: "6162" ("ab") or "c3a900", but not "ff01".
_TEXT_IN_HEX = (
    r"^(09|0a|0d|[2-6].|7[^f]|(c[^01]|d.)[89ab].|(e0[ab]|ed[89]|e[^0d][89ab]).[89ab]."
    r"|(f0[9ab]|f[123][89ab]|f48).([89ab].){2})+(00)*$|^$"
)
_UUID_GROUPS = r"^(.{8})(.{4})(.{4})(.{4})(.{12})$"  # 32 hex digits, split 8-4-4-4-12
_WHOLE_DECIMAL = r"^(-?\d+)\.0+$|^(0)E-\d+$"  # "7.00", or a decimal zero such as "0E-10"; captures "7" or "0"
_SCIENTIFIC = r"(?-u)^-?\d(\.\d+)?[eE]\+\d+$|^-?\d\.\d+[eE]\d+$"  # "1.23457E+18" or "1.2E18", but not the code "1e3"
_TAIL_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], dtype=np.uint64)  # entry n keeps a word's n bytes


class BadValueError(Exception):
    """A cell cannot be used. `row` counts within the chunk, and `locating_errors` adds the file's name and line."""

    def __init__(self, code: str, row: int, problem: str) -> None:
        super().__init__(code, row, problem)
        self.code, self.row, self.problem = code, row, problem


def refuse_first(bad: pl.Series, values: pl.Series, code: str, problem: str) -> None:
    """Raise `BadValueError` for the first bad row, if there is one.

    Parameters
    ----------
    bad, values : shape (rows,)
        Which rows are bad, and the column to quote from.
    code, problem
        The error's code, and the words that follow "'column' holds 'value',".
    """
    if bad.any():
        row = int(bad.arg_true()[0])
        shown = "nothing" if values[row] is None else repr(str(values[row])[:60])
        raise BadValueError(code, row, f"{values.name!r} holds {shown}, {problem}")


def as_text(values: pl.Series) -> pl.Series:
    """Convert a column to trimmed text, spelled as its CSV export would be.

    Parameters
    ----------
    values : shape (rows,)
        A column of any plain type. Lists, structs and objects raise `BadValueError`.

    Returns
    -------
    shape (rows,)
        The text, with null for blanks and for the marks that databases write for null.

    Examples
    --------
    >>> as_text(pl.Series([" a ", "NULL", "NA"])).to_list()
    ['a', None, 'NA']
    """
    if values.dtype.is_nested() or values.dtype == pl.Object or isinstance(values.dtype, pl.BaseExtension):
        raise BadValueError(
            "bad_type", 0, f"{values.name!r} holds {values.dtype.base_type()} values. Export it as plain values."
        )
    if values.dtype == pl.Binary:
        values = _bytes_as_text(values)
    elif values.dtype.is_float():
        values = values.fill_nan(None)
    elif values.dtype == pl.Duration:
        values = values.dt.to_string("polars")
    text = values.cast(pl.String).str.strip_chars(" \t\r\n\u00a0\u200b\ufeff")
    if text.str.len_bytes().sum() != text.str.len_chars().sum():
        text = text.str.normalize("NFC")  # macOS writes an accent apart from its letter
    blank = text.is_in(_NULL_MARKS).fill_null(False)
    return text.set(blank, None) if blank.any() else text


def _bytes_as_text(values: pl.Series) -> pl.Series:
    """Bytes as the text that they spell, if most of them do; else as hex, or as a UUID if there are 16."""
    digits = values.bin.encode("hex")
    is_text = digits.str.contains(_TEXT_IN_HEX).fill_null(False)
    hex_or_uuid = digits.str.replace(_UUID_GROUPS, "$1-$2-$3-$4-$5")
    if 2 * is_text.sum() <= values.count():
        return hex_or_uuid
    text = digits.set(~is_text, "").str.decode("hex").cast(pl.String).str.strip_chars_end("\0")
    return text.zip_with(is_text, hex_or_uuid)


def canonical_text(values: pl.Series) -> pl.Series:
    """Like `as_text`, but write a whole number in plain digits, however a float or a decimal column spelled it.

    Examples
    --------
    >>> canonical_text(pl.Series(["7.0", "1e+05", "007", "1.50"])).to_list()
    ['7', '100000', '007', '1.50']
    """
    text = as_text(values)
    if text.str.contains_any([".", "+", "E-"]).any():
        text = text.str.replace(_WHOLE_DECIMAL, "$1$2")
        if (scientific := _has_exact_exponent(text)).any():
            numbers = text.cast(pl.Float64, strict=False)
            is_whole = scientific & (numbers == numbers.floor()) & (numbers.abs() < _exact_integer_limit(numbers.dtype))
            text = numbers.cast(pl.Int64, strict=False).cast(pl.String).zip_with(is_whole.fill_null(False), text)
    return text


def _has_exact_exponent(text: pl.Series) -> pl.Series:
    """Mark the numbers in scientific notation that have lost no digit."""
    # R writes 100000 as "1e+05" (accepted up to e+14), and Java writes 10000001 as "1.0000001E7".
    is_exact = text.str.contains(r"^-?\d(\.\d+)?e\+(0\d|1[0-4])$|^-?\d\.\d+[eE]\d+$")
    if text.str.contains("E+", literal=True).any():
        # A spreadsheet rounds, as in "1.23457E+11", unless the decimals cover the exponent, as in "1.23457E+05".
        parts = text.str.extract_groups(r"^-?\d\.?(?<decimals>\d*)E\+(?<exponent>[0-9]{1,2})$").struct
        is_exact |= parts.field("decimals").str.len_bytes() >= parts.field("exponent").cast(pl.UInt32)
    return is_exact.fill_null(False)


def label_keys(values: pl.Series, are_ids: bool = False) -> Ints:
    """Hash a column of labels, such as strata or groups.

    Parameters
    ----------
    values : shape (rows,)
        The labels. Unlike in `id_keys`, "null" and "NaN" count as missing.
    are_ids
        Whether to refuse numbers that have been rounded, as `id_keys` does.

    Returns
    -------
    shape (rows,)
        Each label's key, or `NO_KEY` where it is missing.
    """
    if values.dtype.is_signed_integer() and values.dtype != pl.Int128:
        return _hash_values(values)[0]
    text = _unrounded_text(values) if are_ids else canonical_text(values)
    return _hash_values(text.replace(["null", "NaN", "nan"], None))[0]


def id_keys(values: pl.Series) -> tuple[Ints, Ints | None]:
    """Hash a column of ids.

    Parameters
    ----------
    values : shape (rows,)
        The ids. Numbers that have been rounded raise `BadValueError`, since different ids may have merged.

    Returns
    -------
    keys : shape (rows,)
        Each id's key, or `NO_KEY` where it is missing.
    checks : shape (rows,)
        A second, 32-bit hash that tells apart text ids whose keys collide. None if all ids are integers.

    Examples
    --------
    >>> keys, _ = id_keys(pl.Series(["7", "7.0", "007"]))
    >>> (keys == keys[0]).tolist()
    [True, True, False]
    """
    if values.dtype.is_integer() and values.dtype not in (pl.UInt64, pl.Int128, pl.UInt128):
        return _hash_values(values)
    if values.dtype == pl.String and (data := _joined_if_canonical(values)):
        return _bytes_hashes(data, values.str.len_bytes().to_numpy().astype(np.int64))
    if values.dtype == pl.String and _is_plain_integer(values, integers := values.cast(pl.Int64, strict=False)).all():
        return _hash_values(integers)
    return _hash_values(_unrounded_text(values))


def _joined_if_canonical(text: pl.Series) -> bytes | None:
    """The ids in one buffer, if a glance shows that none is missing, a number, or changed by `canonical_text`.

    That holds for UUIDs and most other ids in text, and spares them a dozen passes.
    """
    lengths = text.str.len_bytes().to_numpy()
    if text.has_nulls() or text.is_empty() or lengths.min() <= len("NULL") or lengths.max() > _MAX_HASHED_BYTES:
        return None
    if lengths.min() <= _MAX_INTEGER_CHARS and (str(text[0]).isdigit() or text.cast(pl.Int64, strict=False).count()):
        return None
    data: bytes = text.str.join("").cast(pl.Binary)[0]
    codes = np.frombuffer(data, np.uint8)
    is_printable = codes.min() > ord(" ") and codes.max() <= ord("~")
    is_plain = is_printable and b"." not in data and b"+" not in data and not text.str.starts_with("0E-").any()
    return data if is_plain else None


def _unrounded_text(values: pl.Series) -> pl.Series:
    """Return the `canonical_text` of ids, and refuse any that have been rounded."""
    problem = "a number whose last digits are lost, so different ids may have merged. Export ids as text or integers."
    if values.dtype.is_float():
        too_large = values.abs().fill_nan(None) >= _exact_integer_limit(values.dtype)
        too_long = (values != values.floor()) & (values.cast(pl.String).str.len_bytes() > _MAX_FRACTIONAL_ID_CHARS)
        refuse_first(too_large | too_long, values, "rounded_id", problem)
    text = canonical_text(values)
    if text.str.contains_any([".", "+"]).any():
        refuse_first(text.str.contains(_SCIENTIFIC), values, "rounded_id", problem)
    return text


def _exact_integer_limit(dtype: pl.DataType) -> int:
    """The size from which a float type can no longer tell consecutive integers apart."""
    if dtype == pl.Float64:
        return 2**53
    if dtype == pl.Float32:
        return 2**24
    return 2**11  # half precision


def _is_plain_integer(text: pl.Series, integers: pl.Series) -> Bools:
    """Where the text is exactly how the integer is written: no leading zero, no plus sign."""
    unusual = text.str.starts_with("0") | text.str.starts_with("+") | text.str.starts_with("-0")
    return (integers.is_not_null() & (~unusual | (text == "0"))).fill_null(False).to_numpy()


def _hash_values(values: pl.Series) -> tuple[Ints, Ints | None]:
    """Compute the keys and checks of `id_keys` from integers or canonical text. Text like "7" is hashed as 7."""
    integers = values.cast(pl.Int64, strict=False)
    keys = splitmix64((integers.fill_null(0) if integers.has_nulls() else integers).to_numpy())
    checks = None
    if values.dtype == pl.String and not (is_integer := _is_plain_integer(values, integers)).all():
        checks = np.zeros(len(keys), dtype=np.uint32)
        keys[~is_integer], checks[~is_integer] = _text_hashes(values.filter(~is_integer).fill_null(""))
    if values.has_nulls():
        keys[values.is_null().to_numpy()] = NO_KEY
    return keys, checks


def _text_hashes(text: pl.Series) -> tuple[Ints, Ints]:
    """Compute a 64-bit key and a separate 32-bit check for each string."""
    if (is_long := text.str.len_bytes() > _MAX_HASHED_BYTES).any():
        digests = [sha256(value.encode()).hexdigest() for value in text.filter(is_long)]
        text = text.clone().scatter(is_long.arg_true(), digests)
    return _bytes_hashes(text.str.join("").cast(pl.Binary)[0], text.str.len_bytes().to_numpy().astype(np.int64))


def _bytes_hashes(data: bytes, lengths: Ints) -> tuple[Ints, Ints]:
    """The same for strings in one buffer. Each pass mixes in the next eight bytes of every string that has any left."""
    data += bytes(8)
    words = np.ndarray(len(data) - 7, dtype="<u8", buffer=data, strides=(1,))  # words[i] is bytes i to i + 7
    if len(lengths) and lengths.min() == lengths.max() > 0:
        return _fixed_width_hashes(words, len(lengths), int(lengths[0]))
    positions = np.cumsum(lengths) - lengths
    bytes_left = lengths
    keys = splitmix64(lengths.astype(np.uint64) ^ _TEXT_SEED)
    checks = lengths.astype(np.uint64)
    rows: Ints | slice = slice(None)
    while len(bytes_left):
        word = words[positions] & _TAIL_MASKS[np.minimum(bytes_left, 8)]
        keys[rows] = splitmix64(keys[rows] ^ word)
        checks[rows] = (checks[rows] ^ (checks[rows] >> np.uint64(29)) ^ word) * _CHECK_FACTOR
        positions, bytes_left = positions + 8, bytes_left - 8
        if not (unfinished := bytes_left > 0).all():
            rows = np.arange(len(keys))[rows][unfinished]
            positions, bytes_left = positions[unfinished], bytes_left[unfinished]
    return keys, (checks >> np.uint64(32)).astype(np.uint32)


def _fixed_width_hashes(words: Ints, count: int, width: int) -> tuple[Ints, Ints]:
    """The same for strings of one width, whose words are slices. It works on as many rows as the cache holds."""
    keys = np.full(count, splitmix64(np.array([width], dtype=np.uint64) ^ _TEXT_SEED)[0])
    checks = np.full(count, width, dtype=np.uint64)
    for first in range(0, count, _HASHED_AT_ONCE):
        key, check = keys[first : first + _HASHED_AT_ONCE], checks[first : first + _HASHED_AT_ONCE]
        for offset in range(0, width, 8):
            word = words[first * width + offset :: width][: len(key)] & _TAIL_MASKS[min(width - offset, 8)]
            key[:] = splitmix64(key ^ word)
            check[:] = (check ^ (check >> np.uint64(29)) ^ word) * _CHECK_FACTOR
    return keys, (checks >> np.uint64(32)).astype(np.uint32)


class KeyIndex:
    """Finds the positions of keys in a sorted array.

    Hashed keys are uniform, so a table indexed by their leading bits says almost exactly where to look.

    Parameters
    ----------
    keys : shape (units,)
        Unsigned 64-bit keys in ascending order.

    Examples
    --------
    >>> KeyIndex(np.array([5, 8, 9], dtype=np.uint64)).find(np.array([9, 7, 5], dtype=np.uint64)).tolist()
    [2, -1, 0]
    """

    def __init__(self, keys: Ints) -> None:
        bits = max(len(keys), 2).bit_length() + 1
        self.shift = np.uint64(64 - bits)
        self.keys = np.append(keys, np.uint64(2**64 - 1))  # a sentinel, at which every search stops
        # For each value of the leading bits, the first key that has it or a larger one.
        gaps: Ints = np.diff((keys >> self.shift).view(np.int64), prepend=-1, append=2**bits - 1)
        self.starts = np.repeat(np.arange(len(self.keys), dtype=np.int32), gaps)

    def find(self, wanted: Ints) -> Ints:
        """Return the position of each wanted key, or -1 if it is absent."""
        positions = np.empty(len(wanted), dtype=np.int32)
        for start in range(0, len(wanted), _LOOKUP_WINDOW):
            positions[start : start + _LOOKUP_WINDOW] = self._find_window(wanted[start : start + _LOOKUP_WINDOW])
        return positions

    def _find_window(self, wanted: Ints) -> Ints:
        """Start at the first key with the same leading bits, and step forward while the key there is too small."""
        # "wrap" never wraps here. It is the fastest of NumPy's modes.
        positions: Ints = self.starts.take((wanted >> self.shift).view(np.int64), mode="wrap")
        behind = missed = np.flatnonzero(self.keys.take(positions, mode="wrap") != wanted)
        while len(behind := behind[self.keys.take(positions[behind]) < wanted[behind]]):
            positions[behind] += 1
        positions[missed[self.keys.take(positions[missed]) != wanted[missed]]] = -1
        positions[positions == len(self.keys) - 1] = -1
        return positions
