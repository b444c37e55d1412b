"""Other reasons why an effect moves between stages, and signs that a result deserves less trust."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

from interference_cli.core.arrays import Ints
from interference_cli.core.estimates.effects import HANDFUL, Effects
from interference_cli.core.pvalues import rejects

FEW_UNITS = 30
DATA_FAULT_LEVEL = 0.001  # for checks that run on every ramp and should almost never fire by chance


@dataclass(frozen=True)
class Diagnostic:
    code: str
    message: str
    explains_drift: bool = False


def sample_ratio(labels: Sequence[str], present: Ints, treated: Ints, planned: Sequence[float]) -> list[Diagnostic]:
    """A diagnostic for each stage whose treated share is off its `planned` percentage."""
    from scipy.stats import binomtest

    return [
        Diagnostic(
            "sample_ratio",
            f"Stage {label} has {count / units:.2%} treated where {share:.4g}% was planned (p = {p:.2g}). "
            "Check assignment and logging before trusting any result.",
        )
        for label, units, count, share in zip(labels, present, treated, planned, strict=True)
        if units and (p := binomtest(int(count), int(units), share / 100).pvalue) < DATA_FAULT_LEVEL
    ]


def differential_missingness(
    effects: Effects, labels: Sequence[str], present: Ints, treated: Ints
) -> Diagnostic | None:
    """A diagnostic if, in some stage, the two arms differ in how many units lack an outcome somewhere."""
    for stage, label in enumerate(labels):
        arms = int(treated[stage]), int(present[stage] - treated[stage])
        lost = arms[0] - effects.treated[stage].count, arms[1] - effects.control[stage].count
        if min(arms) and 0 < sum(lost) < sum(arms) and _rates_differ(lost, arms) * len(labels) < DATA_FAULT_LEVEL:
            return Diagnostic(
                "differential_missingness",
                f"{lost[0] / arms[0]:.1%} of stage {label}'s treated units lack an outcome in some stage, against "
                f"{lost[1] / arms[1]:.1%} of its controls. The units that remain may not be comparable.",
                explains_drift=True,
            )
    return None


def _rates_differ(lost: tuple[int, int], arms: tuple[int, int]) -> float:
    rate = sum(lost) / sum(arms)
    if min(arms) * min(rate, 1 - rate) < 100:  # too few for the normal approximation this far into its tail
        from scipy.stats import fisher_exact

        return float(fisher_exact([lost, (arms[0] - lost[0], arms[1] - lost[1])]).pvalue)
    error = math.sqrt(rate * (1 - rate) * (1 / arms[0] + 1 / arms[1]))
    return 2 * NormalDist().cdf(-abs(lost[0] / arms[0] - lost[1] / arms[1]) / error)


def heavy_tail(effects: Effects) -> Diagnostic | None:
    # Among fewer units, a handful carry half of the variance of any metric.
    if min(effects.always.change.count, effects.never.change.count) < 100 or effects.handful_share <= 0.5:
        return None
    return Diagnostic(
        "heavy_tail",
        f"{HANDFUL} units carry {effects.handful_share:.0%} of the drift's variance, which costs power and makes the "
        "intervals unreliable. Try --transform winsorize or log1p.",
    )


def few_units(count: int, what: str) -> Diagnostic | None:
    if count >= FEW_UNITS:
        return None
    return Diagnostic("few_units", f"The test rests on only {count} {what}, so it can find only a very large effect.")


def cannot_reject(smallest_p: float, alpha: float) -> Diagnostic | None:
    if rejects(smallest_p, alpha):
        return None
    return Diagnostic(
        "cannot_reject",
        f"Whatever the effect, p could not have been under {smallest_p:.2g}: too few units, exposures or permutations "
        "differ from each other.",
    )


def absent_rows(present: Ints, units: int) -> Diagnostic | None:
    """A diagnostic if rows are absent, since the vertical test can permute only the treatments that it sees."""
    if (present == units).all():
        return None
    return Diagnostic(
        "absent_rows",
        "Some units have no row in some stage. The test on the graph is valid only if treatment does not affect who "
        "has a row, and in a log of active users it may. Export a row for every assigned unit.",
    )
