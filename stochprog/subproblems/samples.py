"""Weighted samples of a law that reach into its tails, and that any worker can draw again from a seed."""

from dataclasses import dataclass

import numpy as np

from stochprog.arrays import Bools, Floats
from stochprog.sampling.designs import draw_sample
from stochprog.sampling.tilts import Bins
from stochprog.uncertainty.axes import Axes
from stochprog.uncertainty.law import Law
from stochprog.uncertainty.vector import Uncertainty

Tilts = tuple[tuple[float, ...], ...]
"""Rows of `sampling.tilts`, in a form that can be compared and hashed."""

_TAIL_MASS, _DEEPEST_TAIL = 0.01, 1e-7
_POINTS_PER_TAIL_POINT, _FEWEST_TAIL_POINTS = 8, 4
_LEAST_WEIGHT = 1e-18
_MERGED_OUTCOMES = 1e7  # a larger law hardly repeats itself


@dataclass(frozen=True)
class Sample:
    """`size` points by `design`, and an eighth as many in the tails. Weighted means over it are unbiased.

    A rare, costly outcome that no replication meets would leave no trace in their variance. So the draws are
    stratified by how far out their most extreme coordinate lies, in strata that shrink geometrically.
    """

    design: str
    size: int
    seed: tuple[int, ...]
    tilts: Tilts = ()
    """From `Hazards`. Half as many points again are drawn under these."""

    def draw(self, law: Uncertainty) -> tuple[Floats, Floats]:
        """Distinct outcomes, and weights that sum to 1."""
        rng = np.random.default_rng(self.seed)
        weights = np.full(self.size, 1 / self.size)
        if not law.invertible:
            return draw_sample(law, self.design, self.size, rng), weights
        cube, tailed = _Cube(law.uniforms), _has_tail(law)
        uniforms = draw_sample(cube, self.design, self.size, rng)
        if tailed.any():
            count = max(self.size // _POINTS_PER_TAIL_POINT, _FEWEST_TAIL_POINTS)
            edges = np.append(np.geomspace(_TAIL_MASS, _DEEPEST_TAIL, count), 0.0)
            masses = -np.diff(edges)
            shares = np.append(np.full(self.size, _TAIL_MASS), edges[1:] + masses * rng.random(count))
            # With probability `share`, some tailed coordinate lies within `depth` of 0 or of 1.
            depths = -np.expm1(np.log1p(-shares) / tailed.sum()) / 2
            uniforms = np.vstack([uniforms, draw_sample(cube, "lhs", count, rng)])
            uniforms[:, tailed] = depths[:, None] + (1 - 2 * depths[:, None]) * uniforms[:, tailed]
            rows, columns = self.size + np.arange(count), rng.choice(np.flatnonzero(tailed), count)
            uniforms[rows, columns] = np.where(uniforms[rows, columns] < 0.5, depths[rows], 1 - depths[rows])
            weights = np.append(weights * (1 - _TAIL_MASS), masses)
        if self.tilts:
            uniforms, weights = self._with_tilts(Bins(Axes.of(law)), uniforms, weights, rng)
        outcomes = law.from_uniforms(uniforms)
        return _merged(outcomes, weights) if law.outcome_count < _MERGED_OUTCOMES else (outcomes, weights)

    def _with_tilts(
        self, bins: Bins, uniforms: Floats, weights: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Each region is shared between the two kinds of point by their densities: the balance heuristic."""
        tilts = np.array(self.tilts)
        tilted = bins.draw(tilts, 1 + self.size // (2 * len(tilts)), rng)
        uniforms, weights = (
            np.vstack([uniforms, tilted]),
            np.append(weights, np.full(len(tilted), 1 / self.size)),
        )
        weights /= 1 + len(tilted) / self.size * bins.density(tilts, uniforms)
        # The sum is 1 on average. Making it so leaves a bias far under the noise, and spares much of that.
        kept = weights > _LEAST_WEIGHT
        return uniforms[kept], weights[kept] / weights.sum()


class _Cube(Law):
    """Independent uniforms."""

    def __init__(self, dimension: int) -> None:
        self.dimension = self.uniforms = dimension

    @property
    def mean(self) -> Floats:
        return np.full(self.dimension, 0.5)

    def from_uniforms(self, uniforms: Floats) -> Floats:
        return uniforms


def _has_tail(law: Uncertainty) -> Bools:
    """For each uniform, whether its source still changes within half the tail's mass of either end."""
    probes = np.array([[1e-12], [_TAIL_MASS / 2], [1 - 1e-12], [1 - _TAIL_MASS / 2]])
    found: dict[Law, bool] = {}
    for source in law.sources:
        if source.law not in found:
            ends = source.law.from_uniforms(np.tile(probes, source.law.uniforms))
            found[source.law] = bool((ends[::2] != ends[1::2]).any())
    flags = np.array([found[source.law] for source in law.sources], dtype=bool)
    return np.repeat(flags, [source.law.uniforms for source in law.sources])


def _merged(outcomes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Sorted, which also puts neighbours next to each other for warm starts."""
    order = np.lexsort(outcomes.T[::-1]) if outcomes.shape[1] else np.arange(len(outcomes))
    outcomes = outcomes[order]
    starts = np.flatnonzero(np.append(True, (outcomes[1:] != outcomes[:-1]).any(axis=1)))
    return outcomes[starts], np.add.reduceat(weights[order], starts)
