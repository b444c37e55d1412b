"""The shortcut for balanced panels, against the general way and against NumPy."""

import numpy as np
import pytest

from interference_cli.ingest.ramp import assembly
from interference_cli.ingest.ramp.arms import Arm
from interference_cli.scale.batches import Rows

FAULTS = ("none", "absent", "duplicate", "moved", "stranger", "twice", "collision", "other_arm")


def some_keys(rng, count):
    """Keys that may share their leading bits, as in one range, and may differ only in their last bits."""
    keys = rng.integers(2**64, size=count, dtype=np.uint64) >> np.uint64(rng.choice([0, 0, 8, 50]))
    keys ^= rng.integers(2**64, dtype=np.uint64)
    return np.unique(np.r_[keys, keys[: rng.integers(3)] ^ np.uint64(1)])


def some_rows(rng, stages, fault):
    keys = some_keys(rng, rng.integers(2, 40))
    key, stage = np.tile(keys, stages), np.repeat(np.arange(stages), len(keys))
    check, arm = np.zeros(len(key), np.uint32), rng.integers(2, size=len(key))
    rows = np.arange(len(key))
    if fault == "absent":
        rows = rows[1:]
    elif fault == "duplicate":
        rows = np.r_[rows, rows[:stages]]
    elif fault == "moved":
        stage[0] = stages - 1
    elif fault == "stranger":
        key[-1] ^= np.uint64(2)
    elif fault == "twice":
        key[key == keys[0]] = keys[1]
    elif fault == "collision":
        check[-1] = 1
    elif fault == "other_arm":
        arm[0] = 2
    numbers = np.where(rng.random((2, len(key))) < 0.1, np.nan, rng.standard_normal((2, len(key))))
    columns = {"key": key, "check": check, "cell": 3 * stage + arm, "outcome0": numbers[0], "covariate0": numbers[1]}
    columns["strata"] = rng.integers(3, size=len(key), dtype=np.uint64)
    rows = rng.permutation(rows)
    return {name: values[rows] for name, values in columns.items()}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_shortcut_gives_the_same_panel_and_the_same_counts(fault, monkeypatch):
    rng = np.random.default_rng(FAULTS.index(fault))
    for _ in range(40):
        stages = int(rng.integers(1, 6))
        arms = (Arm.CONTROL, Arm.TREATED, Arm.OTHER)
        cells = {(str(stage), arm.name): (stage, arm) for stage in range(stages) for arm in arms}
        missing = str(rng.choice(["drop", "zero"]))
        spec = assembly.AssemblySpec(cells, stages, ("outcome0", "covariate0"), ("strata",), "sum", missing)
        columns = some_rows(rng, stages, fault)
        if fault == "none":
            assert assembly._balanced_slots(columns | {"stage": columns["cell"] // 3}, stages) is not None
        panel, summary = assembly.assemble([Rows(columns, tuple(cells))], spec)
        with monkeypatch.context() as patch:
            patch.setattr(assembly, "_balanced_slots", lambda *_: None)
            expected, expected_summary = assembly.assemble([Rows(columns, tuple(cells))], spec)
        np.testing.assert_equal(panel.arrays(), expected.arrays())
        np.testing.assert_equal(summary.examples, expected_summary.examples)
        assert summary.counts == expected_summary.counts


@pytest.mark.parametrize("rows", [0, 1, 2, 50, 150_000])
def test_units_are_numbered_as_numpy_numbers_them(rows):
    rng = np.random.default_rng(rows)
    for _ in range(3 if rows > 1000 else 50):
        keys = rng.choice(some_keys(rng, rows // 2 + 1), rows)
        np.testing.assert_equal(assembly.distinct_keys(keys), tuple(np.unique(keys, return_inverse=True)))
