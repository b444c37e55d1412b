"""Other reasons why an effect moves between stages, and signs that a result deserves less trust."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

from interference_cli.core.arrays import Ints
from interference_cli.core.cohorts import CohortGap
from interference_cli.core.effects import HANDFUL, Effects
from interference_cli.core.pvalues import rejects

FEW_UNITS = 30
DATA_FAULT_LEVEL = 0.001  # for checks that run on every ramp and should almost never fire by chance


@dataclass(frozen=True)
class Diagnostic:
    code: str
    message: str
    explains_drift: bool = False


def carryover(effects: Effects, gap: CohortGap | None, drifted: bool, labels: Sequence[str]) -> Diagnostic | None:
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
        f"In stage {labels[gap.stage]}, units treated earlier differ from newly treated ones by {gap.estimate:+.3g} "
        f"({f'one-sided p = {along:.3g}' if explains else f'p = {gap.p_value:.3g}'}). {meaning}",
        explains,
    )


def scale_shift(steps: Sequence[Effects], labels: Sequence[str]) -> Diagnostic | None:
    """`steps` compare pairs of stages. Some pair must change scale, and none may drift on the relative scale."""
    usable = [step for step in steps if _is_positive(step)]
    shifted = next((step for step in usable if _changes_scale(step)), None)
    if shifted is None or shifted.ends is None or any(map(_drifts_relatively, usable)):
        return None
    first, last = (labels[stage] for stage in shifted.ends)
    return Diagnostic(
        "scale_shift",
        f"Never-treated outcomes scale by {math.exp(shifted.never.log_growth()[0]):.3g} from stage {first} to {last}, "
        "more than competition for a fixed budget explains, and the relative lift holds still. Stages of different "
        "length do this. Compare equal windows, or use --transform relative.",
        explains_drift=True,
    )


def _is_positive(step: Effects) -> bool:
    cohorts = step.always, step.never, step.everyone
    return all(sample.mean > 0 and sample.variance > 0 for cohort in cohorts for sample in (cohort.first, cohort.last))


def _changes_scale(step: Effects) -> bool:
    """Competition for a fixed budget moves the never-treated mean one way and the overall mean the other, or not at
    all. A change of scale moves both the same way, and the spread with them."""
    (level, level_variance), (overall, overall_variance) = step.never.log_growth(), step.everyone.log_growth()
    both_moved = level * overall > 0 and level**2 > 9 * level_variance and overall**2 > 9 * overall_variance
    if not both_moved or step.drift is None or step.ends is None:
        return False
    # Counts spread as the root of their mean, and rates more slowly still. An added constant changes nothing.
    spread_follows = math.log(step.never.last.variance / step.never.first.variance) / 2 / level >= 0.2
    lifts = [step.in_stage(k).estimate / (step.control[k].mean or math.nan) for k in step.ends]
    weights = [step.treated[k].count for k in step.ends]
    lift = sum(value * weight for value, weight in zip(lifts, weights, strict=True)) / sum(weights)
    # A steady lift must account for a good part of the drift, or any small shift would excuse any drift.
    return spread_follows and step.drift.estimate != 0 and lift * step.never.change.mean / step.drift.estimate >= 0.4


def _drifts_relatively(step: Effects) -> bool:
    (treated, treated_variance), (never, never_variance) = step.always.log_growth(), step.never.log_growth()
    return (treated - never) ** 2 > NormalDist().inv_cdf(0.995) ** 2 * (treated_variance + never_variance)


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


def cannot_reject(smallest_p: float, alpha: float) -> Diagnostic | None:
    if rejects(smallest_p, alpha):
        return None
    return Diagnostic(
        "cannot_reject",
        f"Whatever the effect, p could not have been under {smallest_p:.2g}: too few units, exposures or permutations "
        "differ from each other.",
    )


def absent_rows(present: Ints, units: int) -> Diagnostic | None:
    """For the vertical test, which can permute only the treatments that it sees."""
    if (present == units).all():
        return None
    return Diagnostic(
        "absent_rows",
        "Some units have no row in some stage. The test on the graph is valid only if treatment does not affect who "
        "has a row, and in a log of active users it may. Export a row for every assigned unit.",
    )
