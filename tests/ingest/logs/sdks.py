"""An invented shop whose treatment does nothing, logged in the ways that SDKs log."""

from datetime import datetime
from functools import cache

import numpy as np
import polars as pl

START = datetime(2026, 3, 2)
SCHEDULE = "2026-03-02=10,2026-03-16=25,2026-03-30=50"
SHARES = np.array([0.1, 0.25, 0.5])
DAYS = 14  # of a stage


@cache
def visits(units=6000, seed=0):
    """A row per visit in order of time, with the unit's bucket, the stage's share, and the value of any order."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(units), rng.poisson(rng.lognormal(-1.7, 0.9, units) * (4 * DAYS + 0.5)))
    day = rng.uniform(-DAYS, 3 * DAYS + 0.5, len(unit))
    stage = np.minimum(day // DAYS, 2).astype(int)
    frame = pl.DataFrame(
        {
            "user_id": unit,
            "timestamp": np.datetime64(START, "ms") + (day * 86_400).astype("timedelta64[s]"),
            "day": day,
            "stage": stage,
            "share": np.where(stage < 0, 0, SHARES[stage]),
            "bucket": rng.random(units)[unit],
            "other_bucket": rng.random(units)[unit],
            "chance": rng.random(len(unit)),
            "value": np.where(rng.random(len(unit)) < 0.5, rng.gamma(8, 2.5, len(unit)), np.nan),
        }
    )
    return frame.sort("day").fill_nan(None)


bucket, share, day, chance = map(pl.col, ("bucket", "share", "day", "chance"))
# Each gives a visit's arm, or null where the SDK logs nothing.
ARMS = {
    "lowest": bucket < share,
    "highest": bucket >= 1 - share,
    "treated only": pl.when(bucket < share).then(True),
    "traffic": pl.when(pl.col("other_bucket") < 2 * share).then(bucket < 0.5),
    "both": pl.when(pl.col("other_bucket") < pl.when(share < 0.5).then(0.5).otherwise(1)).then(
        bucket < pl.when(share == 0.1).then(0.2).otherwise(0.5)
    ),
    "leaving": pl.when(bucket < 0.8 * (1 - share))
    .then(False)
    .when(bucket.is_between(1 - share, 1 - share / 5))
    .then(True),
    "sticky": (bucket < share).first().over("user_id"),
    "redrawn": pl.when(pl.col("other_bucket") < 0.3).then(chance < share).otherwise(bucket < share),
    "default first": (bucket < share) & (chance > 0.03),
    "stale for days": bucket < pl.when(day % DAYS < 4).then((share * 0.4).clip(0.1)).otherwise(share),
}
# What, beside the unit and its arm, an SDK remembers having logged.
MEMORIES = {
    "none": day,
    "day": day.floor(),
    "forever": pl.lit(0),
    "workers": (chance * 8).floor(),
    "fortnight": ((day + 7) / 14).floor(),
}


def logged(arms="lowest", memory="none", with_buckets=False, **size):
    """The keywords for `ifx.screen`."""
    frame = visits(**size)
    rows = frame.filter(day >= 0).with_columns(variation_id=ARMS[arms], memory=MEMORIES[memory])
    rows = rows.drop_nulls("variation_id").unique(
        ["user_id", "variation_id", "memory"], keep="first", maintain_order=True
    )
    given = {
        "assignments": rows.select("user_id", "timestamp", "variation_id"),
        "events": frame.select("user_id", "timestamp", "value").drop_nulls(),
        "schedule": SCHEDULE,
    }
    if with_buckets:
        given |= {"attributes": frame.select("user_id", slot=100 * bucket).unique(), "bucket_col": "slot"}
    return given
