"""The hashes by which experiment platforms put units in buckets. The tests compare each with the platform's own SDK.

A bucket is a whole number below `BUCKET_COUNT`. A platform may have several hashes, and the log shows which applies.
"""

from collections.abc import Callable, Sequence
from hashlib import sha1

import numpy as np

from interference_cli.core.arrays import Ints
from interference_cli.options.bucketing import Bucketing

BUCKET_COUNT = 10_000  # so a bucket is a hundredth of a percent of the units

_FNV_OFFSET, _FNV_PRIME = np.uint32(0x811C9DC5), np.uint32(0x01000193)
_UNLEASH_VARIANT_SEED = 86_028_157


def hash_buckets(ids: Sequence[str], bucketing: Bucketing) -> Ints:
    """Each unit's bucket under each of the platform's hashes.

    Parameters
    ----------
    ids : shape (units,)
        The ids, spelled as the SDK was given them.
    bucketing
        The platform and its seed.

    Returns
    -------
    buckets : shape (hashes, units)

    Examples
    --------
    >>> hash_buckets(["ada", "7"], Bucketing("launchdarkly", "checkout.salt")).shape
    (1, 2)
    """
    return np.array(_PLATFORMS[bucketing.platform](ids, bucketing.seed), dtype=np.uint16)


def _posthog(ids: Sequence[str], flag: str) -> list[Ints]:
    """The hash of a flag's rollout, and that of its variants."""
    return [_sha1_buckets([f"{flag}.{unit}{salt}" for unit in ids]) for salt in ("", "variant")]


def _launchdarkly(ids: Sequence[str], prefix: str) -> list[Ints]:
    """The prefix is FLAG.SALT, or the rollout's own seed if it has one."""
    return [_sha1_buckets([f"{prefix}.{unit}" for unit in ids])]


def _growthbook(ids: Sequence[str], seed: str) -> list[Ints]:
    """Version 2 of its hash, and version 1."""
    hashed_twice = _fnv1a(list(map(str, _fnv1a([seed + unit for unit in ids]).tolist())))
    return [hashed_twice % BUCKET_COUNT, _rescaled(_fnv1a([unit + seed for unit in ids]), 1000)]


def _unleash(ids: Sequence[str], group: str) -> list[Ints]:
    """The hash of a gradual rollout, and that of its variants, whose weights add up to 1,000."""
    import mmh3

    def murmur(seed: int) -> Ints:
        return np.array([mmh3.hash(f"{group}:{unit}", seed, signed=False) for unit in ids], dtype=np.uint32)

    return [_rescaled(murmur(0), 100), _rescaled(murmur(_UNLEASH_VARIANT_SEED), 1000)]


def _rescaled(hashes: Ints, buckets: int) -> Ints:
    """The buckets of a platform that has fewer, each as the first of ours that it covers."""
    return np.asarray(hashes % buckets * (BUCKET_COUNT // buckets))


def _sha1_buckets(texts: Sequence[str]) -> Ints:
    """The leading bits of each text's SHA-1 digest, read as a share of the buckets."""
    leading = b"".join(sha1(text.encode(), usedforsecurity=False).digest()[:6] for text in texts)
    digits = np.frombuffer(leading, np.uint8).reshape(-1, 6).astype(np.int64)
    return np.asarray((digits @ 256 ** np.arange(5, -1, -1)) * BUCKET_COUNT >> 48)


def _fnv1a(texts: Sequence[str]) -> Ints:
    """The 32-bit FNV-1a hash of each text's UTF-16 code units, which are what JavaScript counts as characters."""
    encoded = [text.encode("utf-16-le") for text in texts]
    lengths = np.array([len(text) // 2 for text in encoded], dtype=np.intp)
    characters, starts = np.frombuffer(b"".join(encoded), "<u2"), np.cumsum(lengths) - lengths
    hashes = np.full(len(texts), _FNV_OFFSET)
    for place in range(lengths.max(initial=0)):
        longer = np.flatnonzero(lengths > place)
        hashes[longer] = (hashes[longer] ^ characters[starts[longer] + place]) * _FNV_PRIME
    return hashes


_PLATFORMS: dict[str, Callable[[Sequence[str], str], list[Ints]]] = {
    "posthog": _posthog,
    "launchdarkly": _launchdarkly,
    "growthbook": _growthbook,
    "unleash": _unleash,
}
