"""From long rows to units by stages, for one range of keys."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, run_starts
from interference_cli.core.data.allocations import Listed
from interference_cli.core.data.panel import Panel
from interference_cli.ingest.ramp.arms import Arm
from interference_cli.ingest.ramp.rows import Cell
from interference_cli.ingest.values.ids import NO_KEY
from interference_cli.scale.batches import Rows

EXAMPLES = 5
_UNUSED = 255


@dataclass(frozen=True)
class Plan:
    cells: Mapping[Cell, tuple[int, Arm]]  # the chosen stages' cells: each one's stage and arm
    stages: int
    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    duplicates: str
    missing: str


@dataclass
class Findings:
    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, Ints] = field(default_factory=dict)  # the first few keys of each kind of fault
    listed: Listed | None = None

    def add(self, kind: str, keys: Ints) -> None:
        if len(keys):
            self.counts[kind] += len(keys)
            self.examples[kind] = keys[:EXAMPLES].copy()


def assemble(parts: Sequence[Rows], plan: Plan) -> tuple[Panel, Findings]:
    """The panel of one range of keys, and what was amiss in its rows."""
    findings = Findings()
    columns = _joined(parts, plan)
    if columns["stage"].max(initial=0) == _UNUSED:
        columns = _only(columns, columns["stage"] != _UNUSED)
    keys, unit = distinct_keys(columns["key"], columns.get("check"))
    listed = None
    if columns["arm"].max(initial=0) > Arm.TREATED:
        listed = _listed(columns, unit, (plan.stages, len(keys)))
        columns = _only(columns, _in_two_arms(columns["arm"], unit, len(keys), findings))
        keys, unit = distinct_keys(columns["key"], columns.get("check"))

    shape, rows = (plan.stages, len(keys)), len(unit)
    cell = columns["stage"] * np.intp(len(keys)) + unit
    row_of = np.full(shape[0] * shape[1], rows)
    row_of[cell] = np.arange(rows)
    present = (row_of < rows).reshape(shape)
    treated = (columns["arm"].take(row_of, mode="clip") == Arm.TREATED).reshape(shape) & present
    repeated = int(np.count_nonzero(present)) < rows
    if repeated:
        per_cell = np.bincount(cell, minlength=len(row_of))
        treated_rows = np.bincount(cell, columns["arm"], minlength=len(row_of))
        findings.add("both_arms", keys[((treated_rows > 0) & (treated_rows < per_cell)).reshape(shape).any(axis=0)])
        findings.add("duplicates", keys[(per_cell > 1).reshape(shape).any(axis=0)])
        findings.counts["extra_rows"] = rows - int(np.count_nonzero(present))

    names = [name for name in plan.numbers if name.startswith("outcome")]
    outcomes: Floats = np.empty((len(names), len(row_of)))
    for outcome, name in zip(outcomes, names, strict=True):
        if repeated:
            outcome[:] = _combined(columns[name], cell, len(row_of), plan.duplicates)
        else:
            columns[name].take(row_of, out=outcome, mode="clip")
    outcomes = outcomes.reshape(len(names), *shape)
    _mind_gaps(outcomes, present, keys, plan.missing, findings)
    findings.listed = listed or _counted(present, treated)
    if plan.missing == "zero" and not present.all():
        treated = _inferred(treated, present, findings)

    fixed, covariate_moves = {}, []
    for name in (*plan.numbers, *plan.labels):
        if name not in names:
            by_stage = _by_stage(columns[name], cell, shape)
            fixed[name] = _first_known(name, by_stage, findings)
            if name.startswith("covariate") and name in plan.numbers:
                covariate_moves.append((by_stage[1:] > by_stage[:-1]).astype(np.int8) - (by_stage[1:] < by_stage[:-1]))

    def stacked(prefix: str, among: Sequence[str], dtype: Any) -> Any:
        chosen = [fixed[name] for name in among if name.startswith(prefix)]
        return np.array(chosen, dtype=dtype).reshape(len(chosen), len(keys))

    findings.counts["units"] = len(keys)
    traits = stacked("trait", plan.numbers, np.float64)
    panel = Panel(
        keys=keys,
        treated=treated,
        present=present,
        outcomes=outcomes,
        covariates=stacked("covariate", plan.numbers, np.float64),
        categories=stacked("covariate", plan.labels, np.uint64),
        strata=fixed.get("strata"),
        focal=fixed["focal"] == 1 if "focal" in fixed else None,
        groups=fixed.get("groups"),
        clusters=fixed.get("clusters"),
        traits=traits if len(traits) else None,
        covariate_moves=np.array(covariate_moves) if covariate_moves else None,
    )
    return panel, findings


def _joined(parts: Sequence[Rows], plan: Plan) -> dict[str, Any]:
    columns = {
        name: np.concatenate([part.columns[name] for part in parts]) for name in ("key", *plan.numbers, *plan.labels)
    }
    if any("check" in part.columns for part in parts):
        checks = [part.columns.get("check", np.zeros(len(part.columns["key"]), np.uint32)) for part in parts]
        columns["check"] = np.concatenate(checks)
    meanings: dict[tuple[Cell, ...], Ints] = {}  # most batches have the same labels
    decoded = []
    for part in parts:
        if part.labels not in meanings:
            pairs = [plan.cells.get(cell, (_UNUSED, 0)) for cell in part.labels]
            meanings[part.labels] = np.array([stage << 8 | arm for stage, arm in pairs], dtype=np.uint16)
        decoded.append(meanings[part.labels].take(part.columns["cell"]))
    codes = np.concatenate(decoded)
    return columns | {"stage": (codes >> 8).astype(np.uint8), "arm": codes.astype(np.uint8)}


def _only(columns: Mapping[str, Any], keep: Bools) -> dict[str, Any]:
    rows = np.flatnonzero(keep)
    return {name: values.take(rows) for name, values in columns.items()}


def distinct_keys(keys: Ints, checks: Ints | None = None) -> tuple[Ints, Ints]:
    """The distinct keys in order, and each row's place among them."""
    # Sorting is several times faster than argsort, so each row's number rides in the low bits of its key.
    low_bits = np.uint64(2 ** len(keys).bit_length() - 1)
    packed = keys & ~low_bits
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    packed &= low_bits
    order = packed.view(np.int64)
    ordered = keys.take(order)
    if (ordered[1:] < ordered[:-1]).any():  # keys that differ only in those bits
        mend = np.argsort(ordered, kind="stable")
        order, ordered = order[mend], ordered[mend]
    starts = run_starts(ordered)
    if checks is not None and (run_starts(checks.take(order)) & ~starts).any():  # two ids with one key
        order = np.lexsort((checks, keys))
        starts |= run_starts(checks.take(order))
    unit = np.empty(len(keys), dtype=np.intp)
    unit[order] = np.cumsum(starts) - 1
    return ordered.take(np.flatnonzero(starts)), unit


def _listed(columns: Mapping[str, Any], unit: Ints, shape: tuple[int, int]) -> Listed:
    present, treated = np.zeros((2, *shape), dtype=bool)
    present[columns["stage"], unit] = True
    is_treated = columns["arm"] == Arm.TREATED
    treated[columns["stage"][is_treated], unit[is_treated]] = True
    return _counted(present, treated)


def _counted(present: Bools, treated: Bools) -> Listed:
    return Listed(
        present.shape[1], *(np.array([np.count_nonzero(row) for row in flags]) for flags in (present, treated))
    )


def _in_two_arms(arm: Ints, unit: Ints, units: int, findings: Findings) -> Bools:
    """Which rows to keep: those with an arm, of units that were only ever in the two chosen.

    A unit that was ever in another arm goes whole: its other rows would pass for those of a late joiner.
    """
    gone = np.zeros(units, dtype=bool)
    for kind, name in ((Arm.MULTIPLE, "multiple"), (Arm.OTHER, "other_arms")):
        before = np.count_nonzero(gone)
        gone[unit[arm == kind]] = True
        findings.counts[name] = int(np.count_nonzero(gone) - before)
    findings.counts["no_arm"] = int(np.count_nonzero((arm == Arm.UNKNOWN) & ~gone[unit]))
    return np.asarray(~gone[unit] & (arm != Arm.UNKNOWN))


def _combined(values: Floats, cell: Ints, cells: int, rule: str) -> Floats:
    """Each cell's sum or mean. As in SQL, nulls are passed over. Adding by value makes the rows' order irrelevant."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    counts, sums = np.bincount(cell[order], minlength=cells), np.bincount(cell[order], values[order], minlength=cells)
    return np.where(counts > 0, sums / np.maximum(counts, 1) if rule == "mean" else sums, np.nan)


def _mind_gaps(outcomes: Floats, present: Bools, keys: Ints, policy: str, findings: Findings) -> None:
    everywhere = bool(present.all())
    if not everywhere:
        outcomes[:, ~present] = np.nan
        findings.add("absent", keys[~present.all(axis=0)])
    for number, outcome in enumerate(outcomes):
        gaps = np.isnan(outcome)
        if gaps.any():
            findings.add(f"null_outcome{number}", keys[(gaps & present).any(axis=0)])
            outcome[gaps] = 0.0 if policy == "zero" else np.nan  # one NaN, whatever bits the file's had


def _inferred(treated: Bools, present: Bools, findings: Findings) -> Bools:
    """Arms in the stages where a unit has no row. Once treated stays treated; control later was control before."""
    treated_before = np.logical_or.accumulate(treated)
    control_after = np.logical_or.accumulate((present & ~treated)[::-1])[::-1]
    findings.counts["uninferable"] = int(np.count_nonzero((~present & (treated_before == control_after)).any(axis=0)))
    return np.where(present, treated, treated_before)


def with_absent_rows_resolved(panel: Panel, all_inferred: bool) -> Panel:
    """The panel with absent rows filled for every unit or for none: filling only some would favour one arm."""
    if all_inferred:
        return replace(panel, present=np.ones_like(panel.present))
    return replace(panel, treated=panel.treated & panel.present)


def _by_stage(values: Any, cell: Ints, shape: tuple[int, int]) -> Any:
    """The rows' values as stages by units, with NaN or NO_KEY for a gap."""
    by_stage = np.full(shape[0] * shape[1], np.nan if values.dtype.kind == "f" else NO_KEY, dtype=values.dtype)
    with np.errstate(invalid="ignore"):
        np.fmax.at(by_stage, cell, values)  # of several rows in one stage the largest, so that order does not matter
    return by_stage.reshape(shape)


def _first_known(name: str, by_stage: Any, findings: Findings) -> Any:
    """A unit's value in the first stage that has one: later ones may already bear the treatment's mark."""
    known = ~np.isnan(by_stage) if by_stage.dtype.kind == "f" else by_stage != NO_KEY
    first = by_stage[-1].copy()
    for stage in range(len(by_stage) - 2, -1, -1):
        np.copyto(first, by_stage[stage], where=known[stage])
    findings.counts[f"changing_{name}"] = int(np.count_nonzero((known & (by_stage != first)).any(axis=0)))
    findings.counts[f"gaps_{name}"] = int(np.count_nonzero(~known.any(axis=0)))
    return first
