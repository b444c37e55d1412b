"""Each unit's arm in every stage, including the stages in which it made no visit.

A platform writes an arm down only when the unit visits, so those seen to switch are all active, and those left as
controls are not. But each sighting bounds the unit's position u in the hash range. An arm that nobody saw affected
nothing, so drawing u between its bounds gives the panel the distribution that the true arms would.
"""

from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, Stream, child_seed, splitmix64
from interference_cli.ingest.logs.design import Design
from interference_cli.ingest.logs.sightings import BODY, HEAD, TAIL, Sightings
from interference_cli.ingest.ramp.arms import Arm


@dataclass(frozen=True)
class Arms:
    treated: Bools  # stages by units
    entry: Ints  # stages by units: when the unit was first seen since the last reshuffle
    in_both: Bools  # by unit: no position fits its sightings


def drawn_arms(sightings: Sightings, design: Design, seed: int, heads_in_doubt: bool) -> Arms:
    """The arms. `heads_in_doubt` says that the log's dates do not tell on which side of a step a sighting fell."""
    as_control, as_treated = sightings.parts(Arm.CONTROL), sightings.parts(Arm.TREATED)
    if design.logs_changes:  # an arm holds until the next row
        for stage in range(1, len(as_control)):
            silent = (as_control[stage] | as_treated[stage]) == 0
            for parts in (as_control, as_treated):
                parts[stage, silent & (parts[stage - 1] > 0)] = BODY
    treated, entry = np.empty(as_treated.shape, dtype=bool), np.empty_like(sightings.first)
    in_both = np.zeros(len(sightings.keys), dtype=bool)
    for epoch in np.unique(design.epochs).tolist():
        stages = design.epochs == epoch
        splits, control, treatment = design.splits[stages], as_control[stages], as_treated[stages]
        low, high = _bounds(control, treatment, splits, doubted=HEAD * heads_in_doubt)
        if len(clash := np.flatnonzero(low >= high)):
            low[clash], high[clash] = _bounds(control[:, clash], treatment[:, clash], splits, doubted=HEAD | TAIL)
        in_both |= low >= high
        # From the id and the seed alone, so that neither the rows' order nor the other units change a draw.
        words = splitmix64(sightings.keys ^ np.uint64(child_seed(seed, Stream.UNSEEN_ARMS, epoch)))
        position = low + (high - low) * ((words >> np.uint64(24)) + 0.5) / 2**40
        treated[stages], entry[stages] = position < splits[:, None], sightings.first[stages].min(axis=0)
    return Arms(treated, entry, in_both)


def _bounds(as_control: Ints, as_treated: Ints, splits: Floats, doubted: int) -> tuple[Floats, Floats]:
    """Each unit's lowest and highest position. A sighting in a `doubted` part may belong to the neighbouring stage."""
    low, high = np.zeros(as_control.shape[1]), np.ones(as_control.shape[1])
    for stage, split in enumerate(splits):
        if split in (0, 1):  # nothing to learn, and a stale sighting is no reason to lose a unit
            continue
        neighbours = {HEAD: splits[max(stage - 1, 0)], BODY: split, TAIL: splits[min(stage + 1, len(splits) - 1)]}
        for parts, other in [(HEAD | BODY | TAIL, split)] if not doubted else neighbours.items():
            either = (split, other if parts & doubted else split)
            np.maximum(low, min(either), out=low, where=as_control[stage] & parts > 0)
            np.minimum(high, max(either), out=high, where=as_treated[stage] & parts > 0)
    return low, high
