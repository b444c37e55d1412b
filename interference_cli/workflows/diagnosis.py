"""Which diagnostics a result gets."""

from collections.abc import Sequence

import numpy as np

from interference_cli.core.checks import diagnostics
from interference_cli.core.checks.cohorts import CohortGap, cohort_gaps
from interference_cli.core.checks.diagnostics import Diagnostic
from interference_cli.core.notice import Notice
from interference_cli.core.pvalues import rejects
from interference_cli.errors import UsageError, counted, listing
from interference_cli.report.model import Result
from interference_cli.workflows import verdicts
from interference_cli.workflows.analysis import Analysis


def cohort_gaps_of(analysis: Analysis) -> Sequence[CohortGap | None]:
    if analysis.test == "vertical":
        return [None] * len(analysis.effects)
    shares = analysis.census.shares[analysis.stages]
    return cohort_gaps(analysis.shards, analysis.selection, shares, analysis.options.seed, analysis.uneven_presence)


def diagnostics_of(
    analysis: Analysis, result: Result, number: int, gap: CohortGap | None, smallest_p: float
) -> list[Diagnostic]:
    """The diagnostics that fire for one result. `number` is its outcome's place among the analysis's."""
    census, effects, sizes, alpha = analysis.census, analysis.effects[number], result.sizes, analysis.options.alpha
    labels, present = [stage.label for stage in result.stages], census.present[analysis.stages]
    found = [diagnostics.differential_missingness(effects, labels, present, census.treated[analysis.stages])]
    if result.p_value is not None:
        found.append(diagnostics.cannot_reject(smallest_p, alpha))
        if analysis.test == "vertical" or result.p_spillover is not None:
            found.append(diagnostics.absent_rows(present, census.units))
    if result.p_value is not None and analysis.test == "vertical":
        found.append(diagnostics.few_units(sizes["focal_units"], "focal units"))
        found.append(diagnostics.few_units(int(census.treated.max()), "treated units"))
    elif result.p_value is not None:
        drifted = rejects(max(result.p_time or 0, result.p_role or 0), alpha)
        found += [
            verdicts.carryover(effects, gap, drifted, labels),
            verdicts.scale_shift(analysis.steps(number), labels) if drifted else None,
            verdicts.same_allocation(sizes["sets_across_allocations"]),
            diagnostics.heavy_tail(effects),
            diagnostics.few_units(sizes["sets"], "treated units"),
        ]
        if sizes["unmatched"]:
            message = f"Left out {counted(sizes['unmatched'], 'treated unit')} for want of a control to match."
            found.append(Diagnostic("unmatched_units", message))
    return [item for item in found if item]


def sample_ratio_notices(analysis: Analysis) -> list[Notice]:
    """A notice for each stage that is off --planned.

    The plan may run ahead of the data, so that one cron line serves a ramp from start to end.
    """
    labels, census = analysis.labels, analysis.census
    if analysis.options.planned is None:
        return []
    planned = np.array(analysis.options.planned)
    if len(planned) < len(labels) or (analysis.options.exp and len(planned) > len(labels)):
        raise UsageError(
            "planned_mismatch",
            f"--planned has {counted(len(planned), 'value')} for the stages {listing(labels)}. Give one for each.",
        )
    if planned.max() < 1 and 100 * census.shares.max() > 10 * planned.max():  # fractions, plainly
        planned *= 100
    found = diagnostics.sample_ratio(labels, census.present, census.treated, planned[: len(labels)].tolist())
    return [Notice(item.code, item.message) for item in found]
