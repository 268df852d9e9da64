"""`Cells`: what an estimator or a split rule sees of one iteration of the paper's procedure."""

from typing import NamedTuple

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.methods.ssam.residual import Residual

_QUADRATURE_POINTS = 32


class Sample(NamedTuple):
    """One entry or row per draw."""

    cell: Ints
    point: Floats
    cost: Floats
    control: Floats
    """The cell's slope times the point's distance from the cell's mean. Its mean in each cell is 0."""


class Cells:
    """A partition, with the recourse cost at the present decision. Costs are minimised.

    A point has one coordinate per independent factor of the law. `mass` and `cost` have one entry per cell;
    `mean`, `low`, `high` and `slope` have one row. `cost` and `slope` are taken at the cell's mean.
    """

    def __init__(self, residual: Residual, iteration: int, rng: np.random.Generator) -> None:
        partition = self._partition = residual.partition
        self._residual = residual
        self.iteration, self.rng = iteration, rng
        self.mass, self.cost, self.slope = (
            np.array(each) for each in (partition.mass, residual.values, residual.slopes)
        )
        self.mean, self.low, self.high = (
            np.array(each) for each in (partition.mean, partition.low, partition.high)
        )

    def __len__(self) -> int:
        return len(self.mass)

    def sample(self, counts: Ints) -> Sample:
        """`counts[l]` fresh draws from the law within cell `l`, with their costs."""
        residual, cell = self._residual, np.repeat(np.arange(len(self)), counts)
        point = self._partition.draw(cell, self.rng)
        control = np.einsum("ij,ij->i", residual.slopes[cell], point - self._partition.mean[cell])
        return Sample(cell, point, residual.values[cell] + control + residual(cell, point), control)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """The recourse cost at each row of `points`, and its slopes along the coordinates."""
        axes = self._partition.axes
        batch = self._residual.run.oracle(self._residual.x, axes.outcomes(np.asarray(points, float)), True)
        assert batch.outcome_slopes is not None
        return batch.values, batch.outcome_slopes @ axes.loadings

    def variance(self, cells: Ints) -> Floats:
        """The conditional variance of each coordinate in these cells, by quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
        below = np.tile((1 + nodes[:, None]) / 2, (len(cells), len(self._partition.axes.laws)))
        points = self._partition.quantile(np.repeat(cells, len(nodes)), below, 1 - below)
        offsets = points.reshape(len(cells), len(nodes), -1) - self.mean[cells, None]
        return weights @ offsets**2 / 2
