"""What Jensen's bound misses at one decision: the residual of Q over its tangent in each cell."""

import math

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.methods.run import Run
from stochprog.uncertainty.partition import CHUNK_NUMBERS, Partition

FARTHEST_TAIL = 1e-9
"""The tail probability that samples reach, unless the cost matters farther out."""
_SUSPECTS_PER_CELL = 6
_HUGE = 1e100  # stands for an infinite residual when cells are ranked


class Residual:
    """R = Q(x, point) - Q(x, mean) - slope @ (point - mean) >= 0, so the expected cost is `jensen` + E R."""

    def __init__(
        self, run: Run, partition: Partition, x: Floats, farthest_tail: float = FARTHEST_TAIL
    ) -> None:
        self.run, self.partition, self.x, self.farthest_tail = run, partition, x, farthest_tail
        self.infeasible = np.empty((0, run.stage.dimension))
        """Some of the outcomes met so far that have no feasible recourse."""
        values, self.slopes = self._costs(partition.mean, True)
        self.jensen = run.stage.first.objective(x) + float(partition.mass @ values)
        self.values = np.where(np.isfinite(values), values, 0.0)

    def _costs(self, points: Floats, slopes: bool) -> tuple[Floats, Floats]:
        axes = self.partition.axes
        outcomes = axes.outcomes(points)
        batch = self.run.oracle(self.x, outcomes, slopes)
        if len(self.infeasible) < 256 and batch.values.max(initial=0.0) == math.inf:
            self.infeasible = np.vstack([self.infeasible, outcomes[batch.values == math.inf][:256]])
        if batch.outcome_slopes is None:
            return batch.values, np.empty(0)
        found = batch.outcome_slopes
        return batch.values, np.where(np.isfinite(found), found, 0.0) @ axes.loadings

    def _over_tangent(self, cells: Ints, points: Floats, values: Floats) -> Floats:
        tangent = np.einsum(
            "ij,ij->i", self.slopes.take(cells, 0), points - self.partition.mean.take(cells, 0)
        )
        return np.minimum(np.maximum(values - self.values[cells] - tangent, 0.0), _HUGE)

    def __call__(self, cells: Ints, points: Floats) -> Floats:
        return self._over_tangent(cells, points, self._costs(points, False)[0])

    def with_slopes(self, cells: Ints, points: Floats) -> tuple[Floats, Floats]:
        """R and its subgradients."""
        values, slopes = self._costs(points, True)
        return self._over_tangent(cells, points, values), slopes - self.slopes.take(cells, 0)


class Evidence:
    """Where the gap lies: each cell's share of it, and the few points that gave the most."""

    def __init__(self, partition: Partition) -> None:
        self.by_cell: Floats = np.zeros(len(partition))
        self._found: list[tuple[Ints, Floats, Floats]] = [
            (np.empty(0, dtype=int), np.empty((0, partition.mean.shape[1])), np.empty(0))
        ]

    @property
    def total(self) -> float:
        return float(self.by_cell.sum())

    def add(self, cells: Ints, points: Floats, amounts: Floats) -> None:
        self.by_cell += np.bincount(cells, amounts, len(self.by_cell))
        if sum(points.size for _, points, _ in self._found[1:]) > CHUNK_NUMBERS:
            self._found = [self.suspects()]
        self._found.append((cells, points, amounts))

    def merge(self, other: "Evidence", weight: float = 1.0) -> None:
        self.by_cell += weight * other.by_cell
        self._found += [(cells, points, weight * amounts) for cells, points, amounts in other._found]

    def suspects(self) -> tuple[Ints, Floats, Floats]:
        """The cells, points and amounts of the few points that gave the most in each cell, in order of cells."""
        cells, points, amounts = (np.concatenate(each) for each in zip(*self._found, strict=True))
        found = np.flatnonzero(amounts > 0)
        order = found[np.lexsort((-amounts[found], cells[found]))]
        kept = order[np.arange(len(order)) - np.searchsorted(cells[order], cells[order]) < _SUSPECTS_PER_CELL]
        return cells[kept], points[kept], amounts[kept]
