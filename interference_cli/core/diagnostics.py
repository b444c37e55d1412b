"""Other reasons why an effect moves between stages, and signs that a result deserves less trust."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

from interference_cli.core.arrays import Ints
from interference_cli.core.cohorts import CohortGap
from interference_cli.core.effects import HANDFUL, Effects

FEW_UNITS = 30
DATA_FAULT_LEVEL = 0.001  # for checks that run on every ramp and should almost never fire by chance


@dataclass(frozen=True)
class Diagnostic:
    code: str
    message: str
    explains_drift: bool = False


def carryover(effects: Effects, gap: CohortGap | None, drifted: bool, stage: str) -> Diagnostic | None:
    """If wearing off (or building up) is the whole drift, the cohorts' gap equals the drift."""
    if gap is None:
        return None
    drift = effects.drift.estimate if effects.drift else 0.0
    along = gap.p_above if drift > 0 else gap.p_below
    large_enough = abs(gap.estimate) + 2 * gap.standard_error >= abs(drift) / 2
    explains = drifted and drift != 0 and along <= 0.05 and large_enough
    if not explains and gap.p_value > 0.01:
        return None
    meaning = "Novelty or learning may explain the drift." if explains else "The effect depends on time in treatment."
    return Diagnostic(
        "carryover",
        f"In stage {stage}, units treated earlier differ from newly treated ones by {gap.estimate:+.3g} "
        f"({f'one-sided p = {along:.3g}' if explains else f'p = {gap.p_value:.3g}'}). {meaning}",
        explains,
    )


def scale_shift(effects: Effects) -> Diagnostic | None:
    """Competition for a fixed budget moves the never-treated mean one way and the overall mean the other, or not at
    all. A change of scale moves both the same way, and the spread with them."""
    drift, always, never, everyone = effects.drift, effects.always, effects.never, effects.everyone
    samples = [sample for cohort in (always, never, everyone) for sample in (cohort.first, cohort.last)]
    if drift is None or effects.ends is None or not all(s.mean > 0 and s.variance > 0 for s in samples):
        return None
    (level, level_variance), (overall, overall_variance) = never.log_growth(), everyone.log_growth()
    both_moved = level * overall > 0 and level**2 > 9 * level_variance and overall**2 > 9 * overall_variance
    if not both_moved:
        return None
    # Counts spread as the root of their mean, and rates more slowly still. An added constant changes nothing.
    spread_follows = math.log(never.last.variance / never.first.variance) / 2 / level >= 0.2
    lifts = [effects.in_stage(k).estimate / (effects.control[k].mean or math.nan) for k in effects.ends]
    weights = [effects.treated[k].count for k in effects.ends]
    lift = sum(value * weight for value, weight in zip(lifts, weights, strict=True)) / sum(weights)
    large_enough = drift.estimate != 0 and lift * never.change.mean / drift.estimate >= 0.4
    treated_level, treated_variance = always.log_growth()
    relative_drift_gone = (treated_level - level) ** 2 <= 2.576**2 * (treated_variance + level_variance)
    if not (spread_follows and large_enough and relative_drift_gone):
        return None
    return Diagnostic(
        "scale_shift",
        f"Never-treated outcomes scale by {math.exp(level):.3g} between the first and last stage, more than "
        "competition for a fixed budget explains, and the relative lift holds still. Stages of different length do "
        "this. Compare equal windows, or use --transform relative.",
        explains_drift=True,
    )


def sample_ratio(labels: Sequence[str], present: Ints, treated: Ints, planned: Sequence[float]) -> list[Diagnostic]:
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
    """Compares, in each stage, the two arms' shares of units that lack an outcome somewhere."""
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


def same_allocation(sets_across_allocations: int) -> Diagnostic | None:
    if sets_across_allocations:
        return None
    message = "The compared units are treated only in stages of one allocation, so any drift is one over time."
    return Diagnostic("same_allocation", message, explains_drift=True)


def few_units(count: int, what: str) -> Diagnostic | None:
    if count >= FEW_UNITS:
        return None
    return Diagnostic("few_units", f"The test rests on only {count} {what}, so it can find only a very large effect.")
