"""`design`: the clusters for a ramp's next step, which of them to switch on, and what the step will deliver."""

import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from interference_cli.core.arrays import Ints, Stream, dense_codes, generator
from interference_cli.core.clusters.experiment import ClusterExperiment
from interference_cli.core.clusters.planning import Draw, Planner, candidate_counts, fewest_clusters
from interference_cli.core.graphs.sharded import ShardedLinks
from interference_cli.core.notice import Notice
from interference_cli.core.partitioning.partitioner import Partitioner
from interference_cli.errors import NotTestableError
from interference_cli.ingest.graph.events import Span, links_in_span
from interference_cli.ingest.plans.format import Plan
from interference_cli.ingest.ramp.loading import Ramp
from interference_cli.ingest.ramp.lookup import LabelLookup
from interference_cli.ingest.values.ids import NO_KEY
from interference_cli.options.declarations import Options
from interference_cli.report.design_model import Candidate, Forecast, Reason
from interference_cli.report.design_report import DesignReport
from interference_cli.report.wording import design as words
from interference_cli.scale.choose import runner_for
from interference_cli.scale.local import LocalRunner
from interference_cli.scale.threads import with_progress
from interference_cli.workflows.design_forecasts import Forecaster
from interference_cli.workflows.loading import LoadedRamp, data_sources, load_with_graphs, locate_edges, open_ramp
from interference_cli.workflows.results import settings_of

# With less, most of the spillover leaks, and the launch effect would rest on the graph's model and not on the clusters.
_MIN_CONTAINMENT = 0.4
_PARTITIONER_SHARE = 0.5  # of the memory; the panel and the graph's blocks keep the rest


def run_design(data: Any, options: Options) -> DesignReport:
    """Plan a step in which some clusters are switched fully on.

    Parameters
    ----------
    data
        The long files or tables, or None if the options give logs.
    options
        The validated options.

    Returns
    -------
    DesignReport
        The plan, with a forecast for each outcome. The first outcome decides the number of clusters.
    """
    sources = data_sources(data, options)
    with runner_for(options) as runner:
        edges = locate_edges(options, runner)
        loaded = load_with_graphs(open_ramp(sources, options, runner), edges, options, runner)
        ramp, notices = loaded.ramp, list(loaded.notices)
        forecaster = Forecaster(loaded, notices)
        chosen, candidates, labels = _best_clusters(loaded, forecaster, runner, notices)
        forecasts = [forecaster.forecast(chosen, number) for number in range(len(options.outcome))]
        forced, blocks = forecaster.planner.randomise(labels)
        plan = Plan(_of_each_unit(ramp, "keys"), labels, forced, blocks, chosen.containment)
        frame = plan.to_frame(LabelLookup.read(ramp.id_tables, "unit", runner, keep_text=True).of(plan.keys))

    first, others, forced_units = forecasts[0], forecaster.planner.others, int(plan.sizes @ forced)
    reason = _reason_against(chosen.containment, first)
    return DesignReport(
        rows=frame,
        command="design",
        settings=settings_of("design", options),
        worthwhile=reason is None,
        reason=reason,
        clusters=len(forced),
        forced_clusters=int(forced.sum()),
        units=len(labels),
        forced_units=forced_units,
        others=others,
        treated_share=others + (1 - others) * forced_units / len(labels),
        containment=chosen.containment,
        margin=first.margin,
        margin_without_clusters=first.margin_without_clusters,
        schedule=_schedule(loaded),
        checksum=frame["checksum"][0],
        results=tuple(forecasts),
        candidates=tuple(candidates),
        warnings=(*notices, *_notices(loaded, forecaster.planner)),
        inputs=(loaded.summary,),
    )


def _reason_against(containment: float | None, forecast: Forecast) -> Reason | None:
    if containment is not None and containment < _MIN_CONTAINMENT:
        return "low_containment"
    if forecast.margin is None:
        return "no_margin"
    return "no_gain" if forecast.margin >= (forecast.margin_without_clusters or math.inf) else None


def _best_clusters(
    loaded: LoadedRamp, forecaster: Forecaster, runner: LocalRunner, notices: list[Notice]
) -> tuple[ClusterExperiment, list[Candidate], Ints]:
    """The A/A test with the least expected error, a summary of each that was tried, and each unit's cluster."""
    ramp, options = loaded.ramp, loaded.options
    if options.cluster_col:
        labels = _own_clusters(ramp, options, notices)
        chosen = forecaster.planner.run_aa_test(labels)
        return chosen, [forecaster.candidate(chosen)], labels

    partitioner = _partitioner(loaded, _links(loaded), runner)
    most = partitioner.max_count
    _require_enough(min(most, options.clusters or most), ramp, options)
    counts = candidate_counts(ramp.shards.units, fewest_clusters(options.force / 100), most)
    if options.clusters:
        counts = [options.clusters]
    chosen, candidates = _best_of(counts, partitioner, forecaster)
    if options.clusters and chosen.clusters.count < options.clusters:
        notices.append(Notice("fewer_clusters", words.fewer_clusters(chosen.clusters.count)))
    if partitioner.sampled_share < 1:
        notices.append(Notice("sampled_edges", words.sampled_edges(partitioner.sampled_share)))
    if not loaded.event_links or options.edges:
        return chosen, candidates, chosen.clusters.of_units.joined().open()
    # The last events were held out to measure the containment. The plan's clusters use them too, and contain no less.
    del partitioner
    events = loaded.event_links[0]
    links = links_in_span(events, Span(0, events.ramp.stop), ramp.shards, runner, options.directed)
    return chosen, candidates, _partitioner(loaded, links, runner).clusters(chosen.clusters.count)


def _best_of(
    counts: Sequence[int], partitioner: Partitioner, forecaster: Forecaster
) -> tuple[ClusterExperiment, list[Candidate]]:
    """Only the best A/A test so far is kept, since each holds several numbers for every unit."""
    best, least, candidates = None, math.inf, []
    for count in with_progress(counts, "Comparing numbers of clusters", len(counts)):
        aa_test = forecaster.planner.run_aa_test(partitioner.clusters(count))
        candidates.append(forecaster.candidate(aa_test))
        error = candidates[-1].expected_error or math.inf
        if best is None or error < least:
            best, least = aa_test, error
    assert best is not None
    return best, candidates


def _links(loaded: LoadedRamp) -> ShardedLinks | None:
    """The first graph that is not that of --group-col, whose groups the partitioner keeps whole instead."""
    options = loaded.options
    assert loaded.exposures is not None
    # `load_graphs` gives those of edge lists and events first, and that of --similar-on last.
    if options.edges or loaded.event_links:
        return loaded.exposures[0].links
    return loaded.exposures[-1].links if options.similar_on else None


def _partitioner(loaded: LoadedRamp, links: ShardedLinks | None, runner: LocalRunner) -> Partitioner:
    ramp, options = loaded.ramp, loaded.options
    groups = _codes(_of_each_unit(ramp, "groups")) if options.group_col else None
    return Partitioner.of(links, groups, options.seed, _PARTITIONER_SHARE * runner.memory, units=ramp.shards.units)


def _own_clusters(ramp: Ramp, options: Options, notices: list[Notice]) -> Ints:
    """The clusters of --cluster-col. A unit without one joins that of a unit drawn at random."""
    labels = _codes(_of_each_unit(ramp, "clusters"))
    _require_enough(int(labels.max()) + 1, ramp, options)
    if strays := int(np.count_nonzero(labels < 0)):
        labels[labels < 0] = generator(options.seed, Stream.CLUSTERS, Draw.UNITS_WITHOUT_CLUSTER).choice(
            labels[labels >= 0], strays
        )
        notices.append(Notice("no_cluster", words.units_without_cluster(strays)))
    return labels


def _of_each_unit(ramp: Ramp, field: str) -> Ints:
    return np.concatenate(ramp.shards.panels.fetch(attrgetter(field)))


def _codes(keys: Ints) -> Ints:
    """Dense codes for the keys, and -1 for none."""
    codes = np.full(len(keys), -1)
    if (is_known := keys != NO_KEY).any():
        codes[is_known] = dense_codes(keys[is_known])
    return codes


def _require_enough(clusters: int, ramp: Ramp, options: Options) -> None:
    if clusters < (needed := fewest_clusters(options.force / 100)):
        raise NotTestableError("too_few_clusters", f"{ramp.source}: {words.too_few_clusters(clusters, needed)}")


def _schedule(loaded: LoadedRamp) -> str | None:
    """The --schedule of the step's analysis, were it to begin where the logs end."""
    if loaded.ramp.logs is None:
        return None
    options, start = loaded.options, loaded.ramp.logs.until.replace(" ", "T")
    past = [step for step in options.schedule or () if step.start < start]
    keeps_percentage = bool(past) and math.isclose(past[-1].percent or 0, options.others or 0)
    return ",".join([*map(str, past), f"{start}=plan" if keeps_percentage else f"{start}=plan+{options.others:g}"])


def _notices(loaded: LoadedRamp, planner: Planner) -> Iterator[Notice]:
    options = loaded.options
    if not planner.has_history:
        yield Notice("no_history", words.NO_HISTORY)
    if not planner.others and not loaded.ramp.census.treated.any():
        yield Notice("no_direct_effect", words.NO_DIRECT_EFFECT)
    if options.graph_count - bool(options.group_col) > 1:
        yield Notice("first_graph", words.FIRST_GRAPH)
