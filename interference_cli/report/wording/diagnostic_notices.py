"""The warnings that say a result deserves less trust. Most of them word a measurement of `core.checks.diagnostics`."""

from interference_cli.core.checks.diagnostics import Attrition, HeavyTail, SampleRatioMismatch
from interference_cli.core.notice import Notice
from interference_cli.text import counted


def sample_ratio(stage: SampleRatioMismatch) -> Notice:
    return Notice(
        "sample_ratio",
        f"Sample ratio mismatch: stage {stage.label} has {stage.treated_share:.2%} treated where "
        f"{stage.planned_percent:.4g}% was planned (p = {stage.p_value:.2g}). Check assignment and logging first.",
    )


def differential_missingness(attrition: Attrition) -> Notice:
    return Notice(
        "differential_missingness",
        f"{attrition.treated:.1%} of stage {attrition.label}'s treated units lack an outcome in some stage, against "
        f"{attrition.control:.1%} of its controls. The units that remain may not be comparable.",
    )


def heavy_tail(tail: HeavyTail) -> Notice:
    estimate = "the drift" if tail.label is None else f"stage {tail.label}'s difference"
    return Notice(
        "heavy_tail",
        f"{tail.outliers} outliers make up {tail.variance_share:.0%} of the variance of {estimate}, which costs "
        "power and makes the intervals unreliable. Unless it is a ratio metric, try --transform winsorize or log1p.",
    )


def few_units(count: int, noun: str) -> Notice:
    return Notice("few_units", f"The test rests on only {count} {noun}, so it can find only a very large effect.")


def small_sample(count: int) -> Notice:
    return Notice(
        "small_sample",
        f"The large-sample test rests on about {count} independent exposures or treated "
        "units, too few to trust its p-value. The exact test of `ifx vertical` needs no minimum.",
    )


def unmatched_units(count: int) -> Notice:
    return Notice(
        "unmatched_units",
        f"Left out {counted(count, 'treated unit')} that have no control to match.",
        units_left_out=count,
    )


def cannot_reject(smallest_p: float) -> Notice:
    return Notice(
        "cannot_reject",
        f"Whatever the effect, p could not have been under {smallest_p:.2g}: too few units, exposures or permutations "
        "differ from each other.",
    )
