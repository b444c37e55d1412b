"""Pivots long rows into a `Panel` of stages by units, for one range of keys.

All rows of a unit have the same key, so each range can be assembled on its own. In the arrays here, a "slot" is one
stage of one unit, numbered `stage * units + unit`.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, cache_windows, run_starts
from interference_cli.core.data.allocations import ListedCounts
from interference_cli.core.data.panel import Panel
from interference_cli.ingest.ramp.arms import Arm
from interference_cli.ingest.ramp.rows import Cell
from interference_cli.ingest.values.ids import NO_KEY
from interference_cli.scale.batches import Rows

MAX_EXAMPLES = 5  # ids quoted in a message
_UNSELECTED_STAGE = 2**16 - 1  # the stage number of rows outside --exp; the largest that fits in two bytes
# Below a leading 001, so many bits make an ordinary positive float. Those sort in the same order, and faster.
_WORD_BITS = 61


@dataclass(frozen=True)
class AssemblySpec:
    """How to turn rows into a panel.

    Attributes
    ----------
    cells
        The stage number and arm for each pair of labels. Rows with any other pair are outside --exp, and are dropped.
    stages
        The number of stages.
    numbers, labels
        The fields of a batch that hold numbers, and those that hold the keys of labels. See `named_columns`.
    duplicates, missing
        The values of --duplicates and --missing.
    """

    cells: Mapping[Cell, tuple[int, Arm]]
    stages: int
    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    duplicates: str
    missing: str


@dataclass
class AssemblySummary:
    """What was counted while a panel was assembled.

    Attributes
    ----------
    counts
        The number of "units", and the units or rows with each kind of problem. `accounting` turns them into messages.
    examples
        The first few keys of the units with each problem that can be an error.
    listed
        The counts by stage before other arms and rows with no arm were dropped.
    """

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, Ints] = field(default_factory=dict)
    listed: ListedCounts | None = None

    def add(self, kind: str, keys: Ints) -> None:
        """Record the keys of the units that have one kind of problem."""
        if len(keys):
            self.counts[kind] += len(keys)
            self.examples[kind] = keys[:MAX_EXAMPLES].copy()


def assemble(parts: Sequence[Rows], spec: AssemblySpec) -> tuple[Panel, AssemblySummary]:
    """Build the panel of one range of keys.

    Parameters
    ----------
    parts
        That range's rows from each batch that `to_batch` made.
    spec
        The meaning of their labels, and the rules for duplicates and gaps.

    Returns
    -------
    panel
        The units in order of key.
    summary
        The problems that were met. None is raised here, so that the caller can report totals over all ranges.
    """
    summary = AssemblySummary()
    columns = _concatenate_parts(parts, spec)
    if columns["stage"].max(initial=0) == _UNSELECTED_STAGE:
        columns = _filter_rows(columns, columns["stage"] != _UNSELECTED_STAGE)
    listed = None
    if columns["arm"].max(initial=0) > Arm.TREATED:
        keys, unit = distinct_keys(columns["key"], columns.get("check"))
        listed = _count_listed_rows(columns, unit, (spec.stages, len(keys)))
        columns = _filter_rows(columns, _rows_in_chosen_arms(columns["arm"], unit, len(keys), summary))

    keys, row_of, slot = _balanced_slots(columns, spec.stages) or _slots(columns, spec.stages)
    shape = (spec.stages, len(keys))
    slots = len(row_of)
    rows = len(columns["key"])
    present = (row_of < rows).reshape(shape)
    treated = (columns["arm"].take(row_of, mode="clip") == Arm.TREATED).reshape(shape) & present
    extra_rows = rows - int(np.count_nonzero(present))
    if slot is not None and extra_rows:
        slot_rows = np.bincount(slot, minlength=slots)
        treated_rows = np.bincount(slot, columns["arm"], minlength=slots)
        summary.add("both_arms", keys[((treated_rows > 0) & (treated_rows < slot_rows)).reshape(shape).any(axis=0)])
        summary.add("duplicates", keys[(slot_rows > 1).reshape(shape).any(axis=0)])
        summary.counts["extra_rows"] = extra_rows

    outcome_fields = [name for name in spec.numbers if name.startswith("outcome")]
    outcomes: Floats = np.empty((len(outcome_fields), slots))
    for outcome, name in zip(outcomes, outcome_fields, strict=True):
        if slot is not None and extra_rows:
            outcome[:] = _combine_duplicates(columns[name], slot, slots, spec.duplicates)
        else:
            columns[name].take(row_of, out=outcome, mode="clip")
    outcomes = outcomes.reshape(len(outcome_fields), *shape)
    _handle_missing_outcomes(outcomes, present, keys, spec.missing, summary)
    summary.listed = listed or _count_by_stage(present, treated)
    if spec.missing == "zero" and not present.all():
        treated = _infer_absent_arms(treated, present, summary)

    per_unit = {}  # every other field has one value per unit
    covariate_moves = []  # the sign of each numeric covariate's change from one stage to the next
    for name in (*spec.numbers, *spec.labels):
        if name not in outcome_fields:
            values = columns[name]
            by_stage = values.take(row_of).reshape(shape) if slot is None else _by_stage(values, slot, shape)
            per_unit[name] = _first_known(name, by_stage, summary)
            if name.startswith("covariate") and name in spec.numbers:
                covariate_moves.append((by_stage[1:] > by_stage[:-1]).astype(np.int8) - (by_stage[1:] < by_stage[:-1]))

    def stacked(prefix: str, fields: Sequence[str], dtype: Any) -> Any:
        chosen = [per_unit[name] for name in fields if name.startswith(prefix)]
        return np.array(chosen, dtype=dtype).reshape(len(chosen), len(keys))

    summary.counts["units"] = len(keys)
    traits = stacked("trait", spec.numbers, np.float64)
    panel = Panel(
        keys=keys,
        treated=treated,
        present=present,
        outcomes=outcomes,
        covariates=stacked("covariate", spec.numbers, np.float64),
        categories=stacked("covariate", spec.labels, np.uint64),
        strata=per_unit.get("strata"),
        focal=per_unit["focal"] == 1 if "focal" in per_unit else None,
        groups=per_unit.get("groups"),
        clusters=per_unit.get("clusters"),
        saturations=per_unit.get("saturations"),
        traits=traits if len(traits) else None,
        covariate_moves=np.array(covariate_moves) if covariate_moves else None,
    )
    return panel, summary


def _concatenate_parts(parts: Sequence[Rows], spec: AssemblySpec) -> dict[str, Any]:
    """Concatenate the parts' columns, and translate each part's own cell codes into "stage" and "arm" columns."""
    columns = {
        name: np.concatenate([part.columns[name] for part in parts]) for name in ("key", *spec.numbers, *spec.labels)
    }
    if any("check" in part.columns for part in parts):
        checks = [part.columns.get("check", np.zeros(len(part.columns["key"]), np.uint32)) for part in parts]
        columns["check"] = np.concatenate(checks)
    lookups: dict[tuple[Cell, ...], Ints] = {}  # most batches have the same labels
    decoded = []
    for part in parts:
        if part.labels not in lookups:
            pairs = [spec.cells.get(cell, (_UNSELECTED_STAGE, 0)) for cell in part.labels]
            # The stage goes in the high bytes and the arm in the low byte, so that one lookup gives both.
            lookups[part.labels] = np.array([stage << 8 | arm for stage, arm in pairs], dtype=np.uint32)
        decoded.append(lookups[part.labels].take(part.columns["cell"]))
    codes = np.concatenate(decoded)
    return columns | {"stage": (codes >> 8).astype(np.uint16), "arm": codes.astype(np.uint8)}


def _filter_rows(columns: Mapping[str, Any], keep: Bools) -> dict[str, Any]:
    rows = np.flatnonzero(keep)
    return {name: values.take(rows) for name, values in columns.items()}


def _slots(columns: Mapping[str, Any], stages: int) -> tuple[Ints, Ints, Ints | None]:
    """Return the units' keys, a row of each slot, and each row's slot. An empty slot points past the last row."""
    keys, unit = distinct_keys(columns["key"], columns.get("check"))
    slot = columns["stage"] * np.intp(len(keys)) + unit
    row_of = np.full(stages * len(keys), len(unit))
    row_of[slot] = np.arange(len(unit))
    return keys, row_of, slot


def _balanced_slots(columns: Mapping[str, Any], stages: int) -> tuple[Ints, Ints, None] | None:
    """Do the work of `_slots` for the usual panel, in which each unit has one row in each stage. Else return None.

    Sorted by stage and key, the rows of such a panel are its slots, so the units need not be numbered.
    """
    keys, stage = columns["key"], columns["stage"]
    units, rest = divmod(len(keys), stages)
    if rest or not units or any(np.count_nonzero(stage == number) != units for number in range(stages - 1)):
        return None
    row_of, ordered = _sorted_by_key(keys, stage, stages)
    if (ordered[1:] != ordered[0]).any() or (ordered[0, 1:] == ordered[0, :-1]).any():
        return None
    if "check" in columns and ((checks := columns["check"].take(row_of))[1:] != checks[0]).any():
        return None
    return ordered[0].copy(), row_of.reshape(-1), None


def _sorted_by_key(keys: Ints, groups: Ints | None = None, count: int = 1) -> tuple[Ints, Ints]:
    """Sort the rows of each of `count` equally large groups. Return them and their keys, both (groups, rows in each).

    Sorting is several times faster than argsort, so each row becomes one word: its group, as many leading bits of its
    key as there is room for, and its own number.
    """
    key_bits = _WORD_BITS - (count - 1).bit_length()
    shared_bits = 64 - int(keys.max(initial=0) ^ keys.min(initial=2**64 - 1)).bit_length()  # as in a range of keys
    row_mask = np.uint64(2 ** len(keys).bit_length() - 1)
    prefixes = np.uint64(2**_WORD_BITS) | np.arange(count, dtype=np.uint64) << np.uint64(key_bits)
    words = np.arange(len(keys), dtype=np.uint64)
    for window in cache_windows(len(keys)):
        leading = keys[window] << np.uint64(shared_bits)
        leading >>= np.uint64(64 - key_bits)
        leading &= ~row_mask
        leading |= prefixes[0] if groups is None else prefixes.take(groups[window])
        words[window] |= leading
    words.view(np.float64).sort()
    words &= row_mask
    order = words.view(np.int64).reshape(count, len(keys) // count)
    ordered = keys.take(order)
    if (ordered[:, 1:] < ordered[:, :-1]).any():  # keys that differ only in the bits that were left out
        correction = np.argsort(ordered, kind="stable")
        order, ordered = np.take_along_axis(order, correction, 1), np.take_along_axis(ordered, correction, 1)
    return order, ordered


def distinct_keys(keys: Ints, checks: Ints | None = None) -> tuple[Ints, Ints]:
    """Number the units, as `np.unique(keys, return_inverse=True)` would, but faster.

    Parameters
    ----------
    keys, checks : shape (rows,)
        The hashes from `id_keys`. Rows with one key but different checks are different units.

    Returns
    -------
    distinct : shape (units,)
        Each unit's key, in ascending order.
    unit : shape (rows,)
        Each row's index into `distinct`.

    Examples
    --------
    >>> distinct, unit = distinct_keys(np.array([9, 5, 9], dtype=np.uint64))
    >>> distinct.tolist(), unit.tolist()
    ([5, 9], [1, 0, 1])
    """
    (order,), (ordered,) = _sorted_by_key(keys)
    starts = run_starts(ordered)
    if checks is not None and (run_starts(checks.take(order)) & ~starts).any():  # two ids with one key
        order = np.lexsort((checks, keys))
        starts |= run_starts(checks.take(order))
    numbers = starts.astype(np.intp)
    numbers[:1] = 0
    unit = np.empty(len(keys), dtype=np.intp)
    unit[order] = np.cumsum(numbers, out=numbers)
    return ordered.take(np.flatnonzero(starts)), unit


def _count_listed_rows(columns: Mapping[str, Any], unit: Ints, shape: tuple[int, int]) -> ListedCounts:
    """Count the present and treated units of each stage from rows that may include other arms."""
    present, treated = np.zeros((2, *shape), dtype=bool)
    present[columns["stage"], unit] = True
    is_treated = columns["arm"] == Arm.TREATED
    treated[columns["stage"][is_treated], unit[is_treated]] = True
    return _count_by_stage(present, treated)


def _count_by_stage(present: Bools, treated: Bools) -> ListedCounts:
    present_counts = np.array([np.count_nonzero(stage) for stage in present])
    treated_counts = np.array([np.count_nonzero(stage) for stage in treated])
    return ListedCounts(present.shape[1], present_counts, treated_counts)


def _rows_in_chosen_arms(arm: Ints, unit: Ints, units: int, summary: AssemblySummary) -> Bools:
    """Mark the rows to keep: those that have an arm, of units that were only ever treated or control.

    A unit that was ever in another arm loses all its rows, because the rest would look like those of a late joiner.
    """
    excluded = np.zeros(units, dtype=bool)
    for kind, name in ((Arm.MULTIPLE, "multiple"), (Arm.OTHER, "other_arms")):
        before = np.count_nonzero(excluded)
        excluded[unit[arm == kind]] = True
        summary.counts[name] = int(np.count_nonzero(excluded) - before)
    summary.counts["no_arm"] = int(np.count_nonzero((arm == Arm.UNKNOWN) & ~excluded[unit]))
    return np.asarray(~excluded[unit] & (arm != Arm.UNKNOWN))


def _combine_duplicates(values: Floats, slot: Ints, slots: int, rule: str) -> Floats:
    """Return the sum or mean of each slot's values. As in SQL, nulls are ignored, and only nulls give NaN."""
    # Adding in order of value makes the rounding independent of the rows' order. NaNs sort last, and are cut off.
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    counts = np.bincount(slot[order], minlength=slots)
    sums = np.bincount(slot[order], values[order], minlength=slots)
    combined = sums / np.maximum(counts, 1) if rule == "mean" else sums
    return np.where(counts > 0, combined, np.nan)


def _handle_missing_outcomes(
    outcomes: Floats, present: Bools, keys: Ints, policy: str, summary: AssemblySummary
) -> None:
    """Record absent rows and null outcomes, and set both in place to NaN, or to 0 under --missing zero."""
    if not present.all():
        outcomes[:, ~present] = np.nan
        summary.add("absent", keys[~present.all(axis=0)])
    for number, outcome in enumerate(outcomes):
        gaps = np.isnan(outcome)
        if gaps.any():
            summary.add(f"null_outcome{number}", keys[(gaps & present).any(axis=0)])
            outcome[gaps] = 0.0 if policy == "zero" else np.nan  # one NaN, whatever bits the file's had


def _infer_absent_arms(treated: Bools, present: Bools, summary: AssemblySummary) -> Bools:
    """Fill in `treated` for the stages where a unit has no row.

    A unit that was treated earlier is still treated, and one that is a control later was a control before. Where
    neither rule applies, or both do, the unit is counted as "uninferable".
    """
    treated_before = np.logical_or.accumulate(treated)
    control_after = np.logical_or.accumulate((present & ~treated)[::-1])[::-1]
    summary.counts["uninferable"] = int(np.count_nonzero((~present & (treated_before == control_after)).any(axis=0)))
    return np.where(present, treated, treated_before)


def with_absent_rows_resolved(panel: Panel, all_inferred: bool) -> Panel:
    """Finish --missing zero: count absent rows as present if the arm of every one in the ramp could be inferred.

    Otherwise all of them stay absent, since filling only some would favour one arm.
    """
    if all_inferred:
        return replace(panel, present=np.ones_like(panel.present))
    return replace(panel, treated=panel.treated & panel.present)


def _by_stage(values: Any, slot: Ints, shape: tuple[int, int]) -> Any:
    """Arrange one field's values as stages by units, with NaN or `NO_KEY` for a gap."""
    by_stage = np.full(shape[0] * shape[1], np.nan if values.dtype.kind == "f" else NO_KEY, dtype=values.dtype)
    with np.errstate(invalid="ignore"):
        np.fmax.at(by_stage, slot, values)  # of duplicate rows the largest, so that order does not matter
    return by_stage.reshape(shape)


def _first_known(name: str, by_stage: Any, summary: AssemblySummary) -> Any:
    """Take each unit's value from the first stage that has one, since treatment may have affected later values."""
    known = ~np.isnan(by_stage) if by_stage.dtype.kind == "f" else by_stage != NO_KEY
    first = by_stage[-1].copy()
    for stage in range(len(by_stage) - 2, -1, -1):
        np.copyto(first, by_stage[stage], where=known[stage])
    summary.counts[f"changing_{name}"] = int(np.count_nonzero((known & (by_stage != first)).any(axis=0)))
    summary.counts[f"gaps_{name}"] = int(np.count_nonzero(~known.any(axis=0)))
    return first
