"""`estimate`: the sizes of the effects, with the checks that say whether to trust them."""

from dataclasses import replace
from functools import partial
from typing import Any

from interference_cli.core.evidence import Repeats
from interference_cli.core.notice import Notice
from interference_cli.errors import NotTestableError
from interference_cli.options.declarations import Options
from interference_cli.report.documents import Report
from interference_cli.report.model import Result
from interference_cli.report.wording import conclusions
from interference_cli.scale.choose import runner_for
from interference_cli.workflows.analysis import Analysis
from interference_cli.workflows.diagnosis import Diagnosis, RampChecks
from interference_cli.workflows.findings import Findings, findings_of
from interference_cli.workflows.loading import LoadedRamp, data_sources, locate_edges, open_ramp
from interference_cli.workflows.ramp_notices import ramp_notices
from interference_cli.workflows.results import analysis_of, descriptive_result, results_of, settings_of
from interference_cli.workflows.sizes import with_effect_sizes
from interference_cli.workflows.steady import stage_limit_notices, with_steady_launches
from interference_cli.workflows.verdicts import with_verdicts


def run_estimate(data: Any, options: Options) -> Report:
    """Estimate the effects of one ramp.

    A test runs too, for the verdict: the vertical one with a graph, and the horizontal one without.

    Parameters
    ----------
    data
        The long files or tables, or None if the options give logs.
    options
        The validated options.

    Returns
    -------
    Report
        One result per outcome. Each result's cautions are among the warnings too.
    """
    sources = data_sources(data, options)
    with runner_for(options) as runner:
        edges = locate_edges(options, runner)
        analyse = partial(_findings, len(options.outcome))
        found = findings_of(analyse, open_ramp(sources, options, runner), edges, options, runner)
    results = [_with_conclusion(result, options) for result in with_verdicts(found.results, options.alpha)]
    return Report(
        command="estimate",
        settings=settings_of("estimate", options),
        results=tuple(results),
        warnings=(*found.notices, *(caution for result in results for caution in result.cautions)),
        inputs=(found.summary,),
    )


def _findings(family_size: int, loaded: LoadedRamp) -> Findings:
    """The results and all the warnings of one ramp. `family_size` results share alpha."""
    if loaded.ramp.is_two_level:
        from interference_cli.workflows.cluster_experiments import cluster_results

        return Findings(cluster_results(loaded), loaded.notices, loaded.summary)
    options = loaded.options
    # The large-sample test takes one graph, and the exact one several.
    vertical_options = replace(options, focal="none" if options.graph_count < 2 else None)
    # A vertical analysis keeps every stage, so it also describes a ramp that has no graph and only one stage.
    every_stage = analysis_of("vertical", replace(loaded, options=vertical_options))
    checks = RampChecks.of(loaded, every_stage)
    try:
        every_stage.prepare()
    except NotTestableError:
        raise NotTestableError(
            "too_few_stages", f"{loaded.ramp.source}: no stage has both treated and control units."
        ) from None
    analysis = every_stage
    if not options.graph_count and every_stage.horizontal:
        analysis = every_stage.horizontal
    results, check_notices = _results(analysis, checks, family_size)
    notices = ramp_notices(loaded.notices, [analysis])
    if options.steady:
        results = with_steady_launches(results, analysis, loaded.ramp.earlier)
        notices += stage_limit_notices(analysis)
    elif loaded.ramp.members:
        from interference_cli.workflows.cluster_experiments import with_cluster_launches

        results = with_cluster_launches(results, loaded)
    if options.steady or any(result.clusters for result in results):  # these launch effects use every stage
        notices = [notice for notice in notices if notice.code != "stage_left_out"]
    return Findings(results, [*notices, *checks.sample_ratio_warnings, *check_notices], loaded.summary)


def _results(analysis: Analysis, checks: RampChecks, family_size: int) -> tuple[list[Result], list[Notice]]:
    """Each outcome's result with its effect sizes, and the checks' warnings. A test runs if the ramp allows one."""
    options = analysis.options
    if analysis.exposures is not None or analysis.test == "horizontal":
        evidence = [Repeats([run]) for run in analysis.evidence(options.seed, options.permutations)]
        return results_of(analysis, evidence, checks, options.alpha / family_size, with_sizes=True)
    untested = [
        replace(
            descriptive_result(analysis, name, effects),
            test="horizontal",
            statistic=None,
            method=None,
            permutations=0,
            reason="one stage and no graph leave nothing to test",
        )
        for name, effects in zip(options.outcome, analysis.effects, strict=True)
    ]
    return with_effect_sizes(untested, Diagnosis(analysis, checks)), []


def _with_conclusion(result: Result, options: Options) -> Result:
    """Add the cautions' codes to the diagnostics, and a conclusion if no launch effect has given one."""
    result = replace(result, diagnostics=(*result.diagnostics, *(caution.code for caution in result.cautions)))
    is_test_invalid = result.verdict == "not_testable" and result.p_value is not None
    if result.conclusion or result.readout is None or is_test_invalid:
        return result
    return replace(result, conclusion=conclusions.without_a_graph(result, options.steady))
