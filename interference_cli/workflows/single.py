"""`horizontal`, `vertical` and `aggregate`: one test on one ramp, run once or repeated."""

from functools import partial
from typing import Any

from interference_cli.core.arrays import Stream, child_seed
from interference_cli.core.evidence import SPILLOVER_SHARE, OutcomeEvidence, Repeats
from interference_cli.core.pvalues import merging_factor
from interference_cli.errors import NotTestableError
from interference_cli.options.declarations import Options, Test
from interference_cli.report.documents import Report
from interference_cli.scale.choose import runner_for
from interference_cli.scale.local import LocalRunner
from interference_cli.workflows.analysis import Analysis
from interference_cli.workflows.diagnosis import RampChecks
from interference_cli.workflows.findings import Findings, findings_of
from interference_cli.workflows.loading import LoadedRamp, data_sources, locate_edges, open_ramp
from interference_cli.workflows.ramp_notices import ramp_notices
from interference_cli.workflows.results import (
    analysis_of,
    enough_permutations,
    name_of,
    resolution_notices,
    results_of,
    settings_of,
)
from interference_cli.workflows.verdicts import with_verdicts


def run_test(command: str, test: Test, data: Any, options: Options) -> Report:
    """Run one test on one ramp, from opening its files to its verdicts.

    Parameters
    ----------
    command
        "horizontal", "vertical" or "aggregate". The last repeats the test with several seeds and merges the p-values.
    test
        The test to run.
    data
        The long files or tables, or None if the options give logs.
    options
        The validated options.

    Returns
    -------
    Report
        One result per outcome, corrected for the other outcomes and for repeated looks.
    """
    sources = data_sources(data, options)
    with runner_for(options) as runner:
        edges = locate_edges(options, runner)
        analyse = partial(_findings, command, test, len(options.outcome), runner)
        found = findings_of(analyse, open_ramp(sources, options, runner), edges, options, runner, test == "vertical")
    return Report(
        command=command,
        settings=settings_of(command, options) | found.settings,
        results=tuple(with_verdicts(found.results, options.alpha, look_cost=found.look_cost)),
        warnings=tuple(found.notices),
        inputs=(found.summary,),
    )


def _findings(command: str, test: Test, family_size: int, runner: LocalRunner, loaded: LoadedRamp) -> Findings:
    """The test's results, before their verdicts, and all the warnings. `family_size` results share alpha."""
    loaded.ramp.refuse_two_level()
    options, repeated = loaded.options, command == "aggregate"
    seeds = [child_seed(options.seed, Stream.REPEAT, n) for n in range(options.repeats)] if repeated else [options.seed]
    look_cost, merge_cost = options.look_cost, merging_factor(len(seeds), options.merge)
    permutations = options.permutations
    if look_cost > 1:
        permutations = max(permutations, enough_permutations(look_cost * merge_cost * family_size, options.alpha))

    analysis = analysis_of(test, loaded)
    checks = RampChecks.of(loaded, analysis)
    try:
        analysis.prepare()
    except NotTestableError as error:
        raise NotTestableError(error.code, f"{loaded.ramp.source}: {error.message}") from None

    def run(seed: int) -> list[OutcomeEvidence]:
        return analysis.evidence(seed, permutations)

    # A user's function may not be safe to call from several threads.
    if len(seeds) == 1 or callable(options.statistic) or callable(options.exposure):
        by_repeat = [run(seed) for seed in seeds]
    else:
        by_repeat = runner.concurrently(run, seeds, "Repeating")

    alpha_each = options.alpha / family_size / look_cost
    evidence = [Repeats(runs, options.merge if repeated else None) for runs in zip(*by_repeat, strict=True)]
    results, check_notices = results_of(analysis, evidence, checks, alpha_each, with_sizes=command == "vertical")
    if command == "vertical" and loaded.ramp.members:
        from interference_cli.workflows.cluster_experiments import with_cluster_launches

        results = with_cluster_launches(results, loaded)

    warnings = [*ramp_notices(loaded.notices, [analysis]), *checks.sample_ratio_warnings, *check_notices]
    if not analysis.is_large_sample:
        tested = family_size - sum(result.p_value is None for result in results)
        correction_factor: float = tested * merge_cost * look_cost
        if any(result.p_spillover and result.p_time for result in results):  # the drift gets only a part of alpha
            correction_factor /= 1 - SPILLOVER_SHARE
        warnings += resolution_notices(permutations, correction_factor, options.alpha)
    return Findings(results, warnings, loaded.summary, look_cost, _resolved_settings(analysis))


def _resolved_settings(analysis: Analysis) -> dict[str, Any]:
    """The values that the preset and the data gave to options which the user may have left open."""
    of_test = {"controls": analysis.controls} if analysis.test == "horizontal" else {"focal": analysis.focal}
    return {**of_test, "look": analysis.options.look, "statistic": name_of(analysis.statistic)}
