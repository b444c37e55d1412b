"""A regression on the cohorts' means, by which one account of a drift is tested against another.

A cell is one cohort in one stage. Its mean is the stage's level plus, if it is treated, an effect. Who joins which
cohort is random, so generalised least squares may use a cohort's cells from before its treatment as covariates.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import Floats, Ints
from interference_cli.core.checks.cohorts import Cohort
from interference_cli.core.estimates.differences import Difference


@dataclass(frozen=True)
class Coefficient:
    value: Difference
    weights: Floats  # by cell; the estimate is their product with the cells' means


@dataclass(frozen=True)
class _Rows:
    """One cohort's cells."""

    cells: slice
    count: int
    whiten: Floats
    own: Floats  # the covariance of the cells' means
    pooled: Floats  # the same, were the cohort as noisy as all together


class CohortModel:
    """`stage`, `cohort` and `tenure` (-1 if untreated) describe each cell. Regressors act on the treated cells."""

    def __init__(self, cohorts: Sequence[Cohort], sizes: Mapping[bytes, float] | None = None) -> None:
        """`sizes` multiply the effects of the cohorts that have rows in given stages."""
        # Units that have rows in different stages need not be alike, so each such block has levels of its own.
        blocks = defaultdict(list)
        for cohort in cohorts:
            blocks[cohort.present.tobytes()].append(cohort)
        self._rows: list[_Rows] = []
        self._blocks: list[slice] = []
        cells: list[tuple[int, int, int, float, float]] = []
        for presence, block in blocks.items():
            freedom, start = sum(cohort.count - 1 for cohort in block), len(cells)
            if len(block) < 2 or freedom < 2:
                continue
            pooled = np.sum([cohort.scatter for cohort in block], axis=0) / freedom
            # Levels count from the untreated mean, so that a relative lift multiplies only their error.
            untreated = np.sum([cohort.count * ~cohort.treated for cohort in block], axis=0)
            origin = np.sum([cohort.sums * ~cohort.treated for cohort in block], axis=0) / np.maximum(untreated, 1)
            for cohort in block:
                tenure = np.cumsum(cohort.treated) - 1
                # A unit that has left treatment may still feel it, so it is no control.
                stages = np.flatnonzero(cohort.present & (cohort.treated | (tenure < 0)))
                self._rows.append(_rows_of(cohort, stages, pooled, freedom, len(cells)))
                number, means = len(self._rows), cohort.sums / cohort.count - origin
                cells += [
                    (k, number, tenure[k], cohort.treated[k] * (sizes or {}).get(presence, 1), means[k])
                    for k in stages.tolist()
                ]
            self._blocks.append(slice(start, len(cells)))
        table = np.array(cells, dtype=np.float64).reshape(-1, 5)
        self.stage, self.cohort, self.tenure = table[:, :3].T.astype(np.intp)
        self.size, self._means = table[:, 3:].T  # the size of a cell's effect is 0 if it is untreated

    @classmethod
    def best_for(cls, cohorts: Sequence[Cohort]) -> "CohortModel":
        """The model in which all cohorts share an effect, or a relative one if that fits better.

        In a traffic ramp, units that enter late in a stage are the less active ones, and a lift gives them less.
        """
        model, sizes = cls(cohorts), _relative_levels(cohorts)
        return min(model, cls(cohorts, sizes), key=cls._misfit) if sizes else model

    def _misfit(self) -> float:
        return self.chi_square(indicators(self.cohort), indicators(self.stage), indicators(self.tenure))[0]

    def coefficient(self, regressor: Floats, *given: Floats, lift: float = 0.0) -> Coefficient | None:
        """The regressor's coefficient beside those `given`, or None if they leave nothing of it.

        `lift` is for accounts in which the effect is that share of the stage's level, and so shares its error.
        """
        left = self._unexplained(regressor[:, None], given, lift)
        if not left.size:
            return None
        weights = left[:, 0] / (left[:, 0] @ (regressor * self.size))
        # On a skewed metric a small cohort's own variance is usually too low, so the larger of the two counts.
        own, pooled = (
            [max(0.0, float(weights[rows.cells] @ getattr(rows, kind) @ weights[rows.cells])) for rows in self._rows]
            for kind in ("own", "pooled")
        )
        freedoms = [rows.count - 1 for rows in self._rows]
        return Coefficient(
            Difference.of_parts(float(weights @ self._means), max(own, pooled, key=sum), freedoms), weights
        )

    def chi_square(self, regressors: Floats, *given: Floats) -> tuple[float, int]:
        """Wald's statistic for several regressors beside those `given`, and its degrees of freedom."""
        weights = self._unexplained(regressors, given, 0.0)
        if not weights.size:
            return 0.0, 0
        own, pooled = (
            np.sum([weights[rows.cells].T @ getattr(rows, kind) @ weights[rows.cells] for rows in self._rows], axis=0)
            for kind in ("own", "pooled")
        )
        scores = weights.T @ self._means
        return float(scores @ np.linalg.pinv(max(own, pooled, key=np.trace)) @ scores), len(scores)

    def _unexplained(self, regressors: Floats, given: Sequence[Floats], lift: float) -> Floats:
        """Weights by cell, for each direction of the regressors that the levels and `given` cannot stand in for."""
        if not self._rows:
            return np.empty((0, 0))
        columns = self._whitened(np.column_stack([regressors, *given]) * self.size[:, None])
        sizes = np.linalg.norm(columns, axis=0)
        columns /= np.where(sizes > 0, sizes, 1)
        levels = self._whitened(indicators(self.stage) * (1 + lift * (self.size > 0))[:, None])
        for block in self._blocks:
            columns[block] = _without(columns[block], _basis(levels[block], relative=True))
        width = regressors.shape[1]
        left = _basis(_without(columns[:, :width], _basis(columns[:, width:])))
        return np.vstack([rows.whiten.T @ left[rows.cells] for rows in self._rows])

    def _whitened(self, columns: Floats) -> Floats:
        return np.vstack([rows.whiten @ columns[rows.cells] for rows in self._rows])


def indicators(codes: Ints | Floats) -> Floats:
    """A 0/1 column for each distinct value."""
    return np.asarray(codes[:, None] == np.unique(codes), dtype=np.float64)


def _relative_levels(cohorts: Sequence[Cohort]) -> dict[bytes, float]:
    """The untreated mean of the units with each set of rows, over the earliest's; empty unless all are positive."""
    counts: dict[bytes, Floats] = defaultdict(lambda: np.zeros(1))
    sums: dict[bytes, Floats] = defaultdict(lambda: np.zeros(1))
    for cohort in cohorts:
        untreated, key = cohort.present & ~cohort.treated, cohort.present.tobytes()
        counts[key], sums[key] = counts[key] + cohort.count * untreated, sums[key] + cohort.raw_sums * untreated
    if len(counts) < 2:
        return {}
    means = {key: sums[key] / np.maximum(counts[key], 1) for key in counts}
    earliest = max(counts, key=lambda key: (np.count_nonzero(counts[key]), counts[key].sum()))
    shared = {key: (counts[key] > 0) & (counts[earliest] > 0) for key in counts}
    pairs = {key: (means[key][both].sum(), means[earliest][both].sum()) for key, both in shared.items() if both.any()}
    if not all(own > 0 and theirs > 0 for own, theirs in pairs.values() if own):
        return {}
    return {key: float(own / theirs) for key, (own, theirs) in pairs.items() if own}


def _rows_of(cohort: Cohort, stages: Ints, pooled: Floats, freedom: int, start: int) -> _Rows:
    pooled = pooled[np.ix_(stages, stages)]
    own = cohort.scatter[np.ix_(stages, stages)] / (cohort.count - 1) if cohort.count > 1 else pooled
    variances = np.diag(pooled)
    scale = np.sqrt(np.maximum(variances, 1e-6 * variances.max()) if variances.max() > 0 else np.ones(len(stages)))
    # The ridge keeps the weights sober where there are few units for so many stages, or one stage copies another.
    correlation = pooled / scale / scale[:, None] + (1e-6 + len(stages) / freedom) * np.eye(len(stages))
    values, vectors = np.linalg.eigh(correlation)
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-6))).T / scale * cohort.count**0.5
    return _Rows(slice(start, start + len(stages)), cohort.count, whiten, own / cohort.count, pooled / cohort.count)


def _basis(columns: Floats, relative: bool = False) -> Floats:
    """Orthonormal columns that span these. Unless `relative`, they started at length 1, and shorter ones are noise."""
    if relative:
        sizes = np.linalg.norm(columns, axis=0)
        columns = columns / np.where(sizes > 0, sizes, 1)
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, lengths > 1e-7])


def _without(columns: Floats, basis: Floats) -> Floats:
    return np.asarray(columns - basis @ (basis.T @ columns))
