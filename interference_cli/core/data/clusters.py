"""Ramps randomised by cluster are analysed with each cluster as one unit."""

from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, dense_codes, group_means
from interference_cli.core.data.panel import Panel


@dataclass(frozen=True)
class Members:
    """The units behind the clusters, for edge lists that name units."""

    keys: Ints
    clusters: Ints  # the key of each one's cluster


def members_of(panel: Panel) -> Members:
    assert panel.clusters is not None
    return Members(panel.keys, panel.clusters)


def mixed_clusters(panel: Panel) -> dict[str, Ints]:
    """The keys of the clusters whose members disagree on something that a cluster must share."""
    assert panel.clusters is not None
    keys, first, cluster = np.unique(panel.clusters, return_index=True, return_inverse=True)
    arms = _any(panel.treated & panel.present, cluster) & _any(~panel.treated & panel.present, cluster)
    found = {"treatment": keys[arms.any(axis=0)]}
    for name, values in (("--strata", panel.strata), ("--focal-col", panel.focal), ("--group-col", panel.groups)):
        if values is not None:
            found[name] = np.unique(panel.clusters[values != values[first][cluster]])
    return {name: keys for name, keys in found.items() if len(keys)}


def one_unit_per_cluster(panel: Panel) -> Panel:
    """A panel of clusters, each with the mean over its members that have the outcome in every stage."""
    assert panel.clusters is not None
    keys, first, cluster = np.unique(panel.clusters, return_index=True, return_inverse=True)
    # A category becomes the cluster's share in each of its levels.
    indicators = [codes == np.arange(1, codes.max() + 1)[:, None] for codes in map(dense_codes, panel.categories)]
    return Panel(
        keys=keys,
        treated=_any(panel.treated, cluster),
        present=_any(panel.present, cluster),
        outcomes=np.array(
            [_known_means(np.where(np.isnan(y).any(axis=0), np.nan, y), cluster) for y in panel.outcomes]
        ),
        covariates=_known_means(np.vstack([panel.covariates, *indicators]), cluster),
        categories=np.empty((0, len(keys)), dtype=np.uint64),
        strata=None if panel.strata is None else panel.strata[first],
        focal=None if panel.focal is None else panel.focal[first],
        groups=None if panel.groups is None else panel.groups[first],
        traits=None if panel.traits is None else _known_means(panel.traits, cluster),
    )


def _any(flags: Bools, cluster: Ints) -> Bools:
    return group_means(flags, cluster) > 0


def _known_means(values: Floats, cluster: Ints) -> Floats:
    known = group_means(~np.isnan(values), cluster)
    return np.where(known > 0, group_means(np.nan_to_num(values), cluster) / np.where(known > 0, known, 1), np.nan)
