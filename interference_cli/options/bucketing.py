"""The parser of --bucketing. `ingest/logs/hashes.py` has each platform's hash."""

from typing import Any, NamedTuple

from interference_cli.options.parsers import accepts, text

_SEEDS = {"posthog": "FLAG", "growthbook": "SEED", "launchdarkly": "FLAG.SALT", "unleash": "GROUP"}


class Bucketing(NamedTuple):
    """The platform that assigned the units, and the text that it hashed together with their ids."""

    platform: str
    seed: str

    def __str__(self) -> str:
        return f"{self.platform}:{self.seed}"


@accepts("str")
def bucketing(value: Any) -> Bucketing:
    """Parse PLATFORM:SEED. The seed keeps its case, and may hold colons.

    Examples
    --------
    >>> bucketing("PostHog:new-checkout")
    Bucketing(platform='posthog', seed='new-checkout')
    """
    platform, _, seed = text(value).strip().partition(":")
    if platform.lower() not in _SEEDS or not seed:
        forms = ", ".join(f"{name}:{what}" for name, what in _SEEDS.items())
        raise ValueError(f"must be one of {forms}. For another platform, use --bucket-col")
    return Bucketing(platform.lower(), seed)
