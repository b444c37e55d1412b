"""The rollout of a log whose units' buckets are known: which buckets were treated, and who is analysed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from interference_cli.core.arrays import Floats, Ints
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.logs import bucket_ranges
from interference_cli.ingest.logs.bucket_ranges import BucketCounts, TreatedRanges
from interference_cli.ingest.logs.hashes import BUCKET_COUNT
from interference_cli.ingest.logs.histories import OTHER, TWO_ARMS, AssignmentCounts
from interference_cli.ingest.logs.rollout import Rollout, ScheduleMismatchError, fits_share
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.timeline import ScheduledStage, label_of
from interference_cli.text import counted

_MIN_POPULATION = 0.1  # of the logged units; fewer before the ramp are stray events, and no export of that time
_THIRD_ARM_ONE_IN = 50
_USUAL_STEP = 0.05  # allocations are usually multiples of this, which a small stage shows better than its range
# Relative errors in traffic: from an allocation that is rounded to a whole percent, and from one that shares gave.
_ROUNDING = 0.05
_SHARE_NOISE = 0.2


def known_rollout(
    buckets: BucketCounts,
    counts: AssignmentCounts,
    stages: Sequence[ScheduledStage],
    inferred: Rollout | None,
    spec: LogSpec,
    source: str,
) -> tuple[Rollout, list[Notice]]:
    """The rollout with its treated ranges, and notices of how they were confirmed and of who is analysed.

    Parameters
    ----------
    buckets, counts
        The log's units by bucket, and by stage and arm.
    stages
        The schedule.
    inferred
        The rollout that the shares alone give, if one fits them. A ramp of traffic needs no more than that.
    spec, source
        For messages.
    """
    scheduled = Rollout.as_scheduled(stages)
    if ranges := bucket_ranges.fit_ranges(buckets, scheduled.allocations):
        notices = [_confirmation(buckets, ranges, spec)]
        if inferred and inferred.ramps_traffic and bucket_ranges.keeps_arms(buckets, ranges):
            return inferred, notices
        if counts.units[:, OTHER].sum() > counts.units[:, TWO_ARMS].sum() / _THIRD_ARM_ONE_IN:
            raise InputError(
                "other_arm_ramps",
                f"{source}: has a third arm, and buckets tell only the treated from the rest. Pool it with one of the "
                "two by repeating --treated or --control.",
            )
        if not bucket_ranges.logs_every_bucket(buckets, ranges):
            ranges, notice = _with_unlogged_population(buckets, ranges, source)
            notices.append(notice)
        return replace(scheduled, treated_ranges=ranges), notices
    # One hash may enrol the units, and another give their arms. Then the ranges are as wide as the allocations.
    by_shares = [np.round(inferred.allocations / _USUAL_STEP) * _USUAL_STEP] if inferred else []
    for allocations in (*by_shares, *bucket_ranges.observed_widths(buckets)):
        rollout = _with_allocations(allocations, scheduled, inferred)
        ranges = bucket_ranges.fit_ranges(buckets, allocations) if rollout else None
        if rollout and ranges and bucket_ranges.logs_every_bucket(buckets, ranges):
            return replace(rollout, treated_ranges=ranges), [_confirmation(buckets, ranges, spec)]
    raise _misfit_error(buckets, stages, inferred, spec, source)


def _with_allocations(allocations: Floats, scheduled: Rollout, inferred: Rollout | None) -> Rollout | None:
    """The rollout with these allocations, if its traffic is the same in all stages, or is what the shares gave."""
    if not allocations.all():
        return None
    traffic = scheduled.allocations / allocations
    if inferred and inferred.ramps_traffic and np.allclose(traffic, inferred.traffic, rtol=_SHARE_NOISE):
        return replace(inferred, allocations=allocations, traffic=np.minimum(traffic, 1))
    if traffic.max() < 1 and np.allclose(traffic, traffic[-1], rtol=_ROUNDING):
        return replace(scheduled, allocations=allocations, traffic=np.full(len(traffic), traffic[-1]))
    return None


def _option_of(spec: LogSpec) -> str:
    return f"--bucketing {spec.bucketing}" if spec.bucketing else f"--bucket-col {spec.bucket_col}"


def _confirmation(buckets: BucketCounts, ranges: TreatedRanges, spec: LogSpec) -> Notice:
    mixed = (ranges.widths > 0) & (ranges.widths < BUCKET_COUNT)
    mask, controls, treated = (own[mixed] for own in (ranges.mask, *_arms(buckets, ranges)))
    contradicted, seen = int(controls[mask].sum() + treated[~mask].sum()), int(controls.sum() + treated.sum())
    spans = ", ".join(
        f"{100 * start / BUCKET_COUNT:g} to {100 * (start + width) / BUCKET_COUNT:g}"
        for start, width in zip(ranges.starts[mixed].tolist(), ranges.widths[mixed].tolist(), strict=True)
    )
    message = (
        f"{_option_of(spec)} gives the arms: the treated buckets are {spans}. That agrees with {seen - contradicted:,} "
        f"of {counted(seen, 'logged arm')}."
    )
    return Notice("known_buckets", message + (" The others count as assigned." if contradicted else ""))


def _arms(buckets: BucketCounts, ranges: TreatedRanges) -> tuple[Ints, Ints]:
    return buckets.controls[ranges.hash], buckets.treated[ranges.hash]


def _with_unlogged_population(
    buckets: BucketCounts, ranges: TreatedRanges, source: str
) -> tuple[TreatedRanges, Notice]:
    """Choose the units in a way that no arm can affect, where the log has only some buckets.

    Events before the ramp are safest. A table of attributes could list the units that treatment brought.
    """
    logged = buckets.new_units[ranges.hash].sum()
    candidates = (
        (replace(ranges, population="active_before"), buckets.active_before, "have an event before the ramp"),
        (replace(ranges, population="listed"), buckets.listed, "--attributes lists, which treatment must not affect"),
    )
    for candidate, counts, description in candidates:
        units, treated = int(counts[ranges.hash].sum()), ranges.mask @ counts[ranges.hash]
        is_balanced = all(
            fits_share(own, units, width / BUCKET_COUNT, tolerance=0) or width in (0, BUCKET_COUNT)
            for own, width in zip(treated.tolist(), ranges.widths.tolist(), strict=True)
        )
        if units >= _MIN_POPULATION * logged and is_balanced:
            message = (
                f"The log has only some buckets, so the results are for the {counted(units, 'unit')} that "
                f"{description}. All outside the treated buckets are controls. If the flag reaches only some of these "
                "units, the lift is an average over all of them."
            )
            return candidate, Notice("population", message)
    raise InputError(
        "no_population",
        f"{source}: the log has only some buckets, such as the treated, so it does not say who the controls are. "
        "Export the events of the weeks before the ramp, or list every unit of both arms in --attributes.",
    )


def _misfit_error(
    buckets: BucketCounts, stages: Sequence[ScheduledStage], inferred: Rollout | None, spec: LogSpec, source: str
) -> Exception:
    """The schedule is at fault if the treated units lie in ranges of other widths. Otherwise the seed is."""
    mixed = np.flatnonzero([stage.has_both_arms for stage in stages])
    observed = bucket_ranges.observed_ranges(buckets, mixed)
    if observed and max(stop for _, _, stop in observed) > 1:  # or else the column is from 0 to 1
        spans = "; ".join(
            f"{start:.1f} to {stop:.1f} from {label_of(stages[stage].start)}, against {100 * stages[stage].reach:g}%"
            for stage, start, stop in observed
        )
        return ScheduleMismatchError(
            f"under {_option_of(spec)}, the treated buckets are mostly {spans}. A misdated step, sticky bucketing, "
            "a new seed, or a log of one variant alone would also fail this check"
        )
    fix = (
        "Check the seed, and that --unit-col is the id that the platform hashed, spelled as it was then."
        if spec.bucketing
        else "Check that the column holds this test's buckets, from 0 to 100 and not from 0 to 1."
    )
    if inferred and not inferred.imputes_arms:
        fix += (
            " An arm that is made of several ranges fails too. No unit changes arm here, so the option is not needed."
        )
    return InputError(
        "bucket_mismatch",
        f"{source}: {_option_of(spec)} does not fit the log: no range of buckets holds the treated. {fix}",
    )
