"""The sentences that say why a cause has its status, which fill the checklist's column "Why".

Each function is named after a cause. It takes the cause's measurement, and the status from `workflows.cause_checks`.
"""

import math

from interference_cli.core.checks.balance import Imbalance
from interference_cli.core.checks.explanations import Decomposition, ScaleDecomposition, TrendDecomposition
from interference_cli.core.estimates.differences import Difference
from interference_cli.report.model import Status
from interference_cli.report.wording.number_formats import interval, number

SAME_ALLOCATION = "The compared units are treated only in stages of one allocation, so any drift is one over time."
OFF_PLAN = "There is a sample ratio mismatch with --planned."
NOT_MEASURED = "This run cannot measure it."
CANNOT_MIMIC_GRAPH = "It cannot mimic neighbours' treatment."
ABSENT_ROWS_WARNING = (
    "Some units have no row in some stage. The test on the graph is valid only if treatment does not affect who "
    "has a row, and in a log of active users it may. Export a row for every assigned unit."
)
_INTERVAL_ALPHA = 0.05  # the details show 95% intervals, whatever the test's alpha
_FLAT_CHANGE = 0.005  # a smaller change would print as 0%
_NAME_THE_DESIGN = (
    "Name what the ramp was randomised by: --strata if allocations differ by segment, --cluster-col if by cluster"
)


def _with_interval(value: Difference) -> str:
    return f"{number(value.estimate, signed=True)} ({interval(*value.interval(_INTERVAL_ALPHA))})"


def carryover(decomposition: Decomposition, status: Status) -> str:
    if decomposition.residual is None:
        return "No two cohorts started at different allocations, so novelty cannot be told apart."
    net = f"Among units treated for equally long, the effect changed by {_with_interval(decomposition.residual)}"
    if status == "ruled_out":
        return f"{net}."
    if status == "found":
        return f"The effect depends on how long a unit has been treated. {net}."
    if decomposition.residual.is_nonzero(_INTERVAL_ALPHA):
        return f"{net}. Novelty could still do that if the stages differ in length."
    return f"{net}, which is too noisy to tell. A 0% stage, or covariates from before the ramp, would help."


def carryover_warning(explained: Difference, is_found: bool) -> str:
    meaning = " That accounts for the drift." if is_found else ""
    return (
        "The effect depends on how long a unit has been treated, as with a novelty effect. That changes it by "
        f"{_with_interval(explained)} over the ramp.{meaning}"
    )


def calendar(decomposition: TrendDecomposition, status: Status) -> str:
    if decomposition.explained is None or decomposition.residual is None:
        return "An effect that changes with the date would look the same. Several periods at one allocation would tell."
    steps = f"Allowing for a trend, the effect changed by {_with_interval(decomposition.residual)} at the ramp's steps"
    if status == "ruled_out":
        return f"{steps}, which is more than it varies between them."
    if status == "found":
        return f"The effect changes in the same way while the allocation stays. {steps}."
    if decomposition.has_lack_of_fit:
        return f"{steps}, but it also varies between them."
    return f"{steps}. That is too noisy to tell the steps from the trend."


def scale_shift(decomposition: ScaleDecomposition, status: Status, is_nonlinear: bool) -> str:
    if status == "ruled_out":
        return "A constant lift in percent would not give this drift."
    if status == "found":
        return "The lift in percent is constant, and the control mean changes in a way that competition cannot cause."
    if decomposition.between_ends is None or is_nonlinear:
        return "The control mean changes between stages too, as it would with a season or a longer stage."
    growth = decomposition.between_ends.observed.estimate
    competition = decomposition.between_ends.under_competition
    return (
        "The lift in percent is constant, but the control mean changed. Either units compete and overall demand is "
        f"{_percent_change(growth - competition)}, or they do not and demand is {_percent_change(growth)}. Check "
        "which fits your other figures."
    )


def _percent_change(log_ratio: float) -> str:
    change = math.expm1(log_ratio)
    if abs(change) < _FLAT_CHANGE:
        return "flat"
    return f"{'up' if change > 0 else 'down'} {abs(change):.0%}"


def scale_shift_warning(decomposition: ScaleDecomposition, lengths_may_differ: bool) -> str:
    assert decomposition.control_change is not None
    factor = math.exp(math.copysign(decomposition.log_mean_range, decomposition.control_change.observed.estimate))
    if lengths_may_differ:
        cause = "A season does this, and so do stages of different length: if they differ, compare equal windows."
    else:
        cause = "A season or a trend in demand does this."
    return (
        f"The control mean changes by a factor of {factor:.3g} between stages, and the effect with it. {cause} "
        "--transform relative removes this drift, but also hides competition."
    )


def randomisation(imbalance: Imbalance | None, status: Status, graph_name: str, is_bipartite: bool) -> str:
    if imbalance is None:
        return "There is no stage from before a unit's treatment to check it by."
    if status == "ruled_out":
        return "What came before treatment does not depend on the arm."
    kind = imbalance.variable.kind
    p = _p_in_brackets(imbalance)
    if kind == "slight_clustering":
        return f"A focal unit's neighbours share their arm a little{p}, so the test's p may be low."
    earlier_edges = "edges from before the ramp"
    finding = {
        "outcome": "Units differed from the controls before they were treated",
        "degree": f"The number of neighbours in {graph_name!r} depends on the arm",
        "clustering": f"Neighbours in {graph_name!r} share their arm beyond chance",
    }[kind] + p
    if status == "open":
        return f"{finding}, which may be chance."
    if kind == "outcome":
        return f"{finding}. {_NAME_THE_DESIGN}; and export a row for every assigned unit."
    if is_bipartite or kind == "degree":
        return f"{finding}. Use {earlier_edges}, or name what it was randomised by with --strata or --cluster-col."
    return f"{finding}. {_NAME_THE_DESIGN}. Or use {earlier_edges}."


def unbalanced_covariate(imbalance: Imbalance, status: Status, name: str) -> str:
    if status == "ruled_out":
        return "None depends on the arm."
    moves = imbalance.variable.kind == "covariate_move"
    behaviour = "moves when a unit is treated" if moves else "depends on the arm"
    finding = f"The covariate {name!r} {behaviour}{_p_in_brackets(imbalance)}"
    if status == "open":
        return f"{finding}, which may be chance."
    fix = "Give --covariates only columns from before the ramp"
    if not moves:
        fix += ", or use --strata if allocations differ by it"
    return f"{finding}. {fix}."


def _p_in_brackets(imbalance: Imbalance) -> str:
    return " (p < 0.0001)" if imbalance.p_value < 1e-4 else f" (p = {imbalance.p_value:.2g})"


def differential_missingness(status: Status) -> str:
    if status == "open":
        return "The arms lose units at different rates, though too few to cause the whole drift."
    return (
        "The arms lose units at different rates, enough to cause this drift. Export a row for every assigned unit, "
        "and use --missing zero if a null means no activity."
    )


def absent_rows(status: Status) -> str:
    if status == "open":
        return "Some units lack rows. If treatment decides who has one, that mimics a spillover."
    return "Treatment decides who has a row, which mimics a spillover. Export a row for every assigned unit."
