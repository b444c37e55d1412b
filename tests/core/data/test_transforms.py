import numpy as np
import pytest

from interference_cli.core.data.transforms import transform_for

NEVER = np.arange(10_000) % 2 == 0


def test_log1p_keeps_the_sign_of_refunds():
    values = np.array([[-9.0, 0.0, 9.0]])
    assert transform_for("log1p", values, NEVER[:3])(values) == pytest.approx(np.array([[-1, 0, 1]]) * np.log(10))


def test_winsorize_uses_one_cap_and_spares_an_outcome_of_mostly_zeros():
    values = np.zeros((2, 10_000))
    values[0, :100], values[1, :100] = np.arange(1, 101), np.arange(101, 201)
    values[1, 99] = 1e9
    capped = transform_for("winsorize", values, NEVER)(values)
    assert capped.max() == 199
    assert (capped[0] == values[0]).all()


def test_relative_divides_by_the_never_treated_mean():
    values = np.where(NEVER, 1.0, 1.3) * np.array([[2.0], [5.0]])
    assert transform_for("relative", values, NEVER)(values)[:, :2] == pytest.approx(np.array([[1, 1.3], [1, 1.3]]))


def test_relative_refuses_a_mean_near_zero():
    values = np.random.default_rng(0).normal(size=(2, 10_000))
    assert "above zero" in transform_for("relative", values, NEVER).reason
