"""Finds the directions in which many ordinary values together make a rare and costly outcome.

Forty demands that each stay within two deviations can still exceed a capacity, once in a million times. A sample
that pushes one axis at a time never sees that. So the cost is climbed along its slopes from several starts,
and the directions that end on a steep rise become tilts for importance sampling.
"""

import math

import numpy as np

from stochprog.arrays import Floats
from stochprog.core.two_stage import TwoStage
from stochprog.errors import SolverError
from stochprog.sampling.tilts import Bins
from stochprog.subproblems.oracle import Oracle, Variant
from stochprog.subproblems.samples import Tilts
from stochprog.uncertainty.axes import Axes
from stochprog.uncertainty.vector import Uncertainty

_RUNGS = np.array([3.0, 6, 10, 15, 21, 28])  # divergences: probabilities from about 1e-2 to 1e-13
_RARE, _UNSEEN, _FAR = 5.0, 8.0, 24.0  # divergences
_MOST_ENTRIES, _MOST_PUSHED, _MOST_SUMS, _MOST_STARTS, _MOST_DIRECTIONS = 2000, 256, 12, 32, 24
_ORDINARY_DRAWS, _PUSH = 64, 12  # draws, and standard deviations
_NEGLIGIBLE = 0.05  # of the tolerance
_ALIKE = 0.9  # the cosine between two directions
# What a rung may add to the variance of ordinary outcomes: much if samples meet it now and then, else little.
_HARMLESS_IF_SEEN, _HARMLESS_IF_UNSEEN = 2.0, 0.05
# Samples visit the tails of a few axes well enough, so there a tilt is dropped if one axis has this share of it.
_FEW_AXES, _ONE_AXIS = 3, 0.9


class Hazards:
    """`tilts` gathers what was found at all decisions."""

    def __init__(self, oracle: Oracle, stage: TwoStage, bins: Bins) -> None:
        self._oracle, self._stage, self.bins = oracle, stage, bins
        self._directions = self.tilts = np.empty((0, len(bins.centre)))

    @property
    def portable_tilts(self) -> Tilts:
        return tuple(map(tuple, self.tilts.tolist()))

    def search(self, x: Floats, tolerance: float, rng: np.random.Generator) -> bool:
        """Whether it found a new direction, whose rare outcomes matter to the cost of `x` within `tolerance`."""
        bins, known = self.bins, len(self._directions)
        if known == _MOST_DIRECTIONS:
            return False
        costs, slopes = self._drawn(x, np.zeros((_ORDINARY_DRAWS, len(bins.centre))), rng)
        ordinary = np.sort(costs[np.isfinite(costs)])[1:-1]
        if not len(ordinary):
            return False
        if not len(starts := self._starts(x, slopes.mean(axis=0), rng)):
            return False
        directions = _unlike(
            bins, self._climbed(x, starts, ordinary.mean(), rng), self._directions, _MOST_DIRECTIONS
        )
        if not len(directions):
            return False
        # A remote value of one entry, however rare, would hide what the others do together.
        others = _unlike(bins, bins.without_leaps(directions, _FAR), self._directions, _MOST_DIRECTIONS)
        directions = np.vstack([directions, others])
        tilts = bins.scaled(np.repeat(directions, len(_RUNGS), axis=0), np.tile(_RUNGS, len(directions)))
        by_axis = bins.divergences(tilts)
        depths, rises = by_axis.sum(axis=1), np.abs(self._at(x, bins.means(tilts))[0] - ordinary.mean())
        harmless = np.where(depths > _UNSEEN, _HARMLESS_IF_UNSEEN, _HARMLESS_IF_SEEN)
        with np.errstate(over="ignore"):
            matters = (
                (depths > _RARE)
                & ((by_axis.max(axis=1) < _ONE_AXIS * depths) | (len(bins.axes.laws) > _FEW_AXES))
                & (np.exp(-depths) * rises > _NEGLIGIBLE * tolerance)
                & (np.exp(-depths) * rises**2 > harmless * ordinary.var())
            )
        kept = np.flatnonzero(matters.reshape(len(directions), -1).any(axis=1))[: _MOST_DIRECTIONS - known]
        self._directions = np.vstack([self._directions, directions[kept]])
        # On a bounded law the last rungs may all be its far corner.
        is_deeper = np.diff(depths.reshape(len(directions), -1), prepend=0.0)[kept] > 1
        self.tilts = np.vstack([self.tilts, tilts.reshape(len(directions), len(_RUNGS), -1)[kept][is_deeper]])
        return len(kept) > 0

    def _starts(self, x: Floats, slope: Floats, rng: np.random.Generator) -> Floats:
        """What a row or a price adds up, the usual slope, all entries alike, and what `_pushed` finds."""
        stage, bins = self._stage, self.bins
        prices = stage.cost_slope[np.diff(stage.cost_slope.indptr) > 1].toarray()
        sums = np.vstack([stage.movement(x)[1], prices])
        terms = np.count_nonzero(sums, axis=1)
        widest = np.argsort(-terms, kind="stable")[: min(np.count_nonzero(terms > 1), _MOST_SUMS)]
        units = 1 / np.where(bins.spreads > 0, bins.spreads, np.inf)
        starts = np.vstack([slope, units, sums[widest] @ bins.axes.loadings])
        worse, slopes = self._pushed(x, rng)
        return _unlike(bins, np.vstack([worse * units, slopes, starts, -starts]), starts[:0], _MOST_STARTS)

    def _pushed(self, x: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Lets one coordinate go as far as all could together: the way that costs more for each, and the slopes."""
        bins, width = self.bins, len(self.bins.centre)
        some, worse = rng.permutation(width)[:_MOST_PUSHED], np.zeros(width)
        moves = np.zeros((len(some), width))
        moves[np.arange(len(some)), some] = _PUSH * math.sqrt(width) * bins.spreads[some]
        costs, slopes = self._at(x, bins.centre + np.vstack([moves, -moves]))
        up, down = np.split(costs, 2)
        worse[some] = 1.0 * (up > down) - (up < down)
        return worse, slopes[np.argsort(-costs, kind="stable")]

    def _climbed(self, x: Floats, starts: Floats, usual: float, rng: np.random.Generator) -> Floats:
        """Directions, first those that lead farthest from the `usual` cost."""

        def step(directions: Floats, divergence: float) -> tuple[Floats, Floats]:
            costs, slopes = self._drawn(
                x, self.bins.scaled(directions, np.full(len(directions), divergence)), rng
            )
            return costs, np.where(slopes.any(axis=1, keepdims=True), slopes, directions)

        # Where no single push could exceed a capacity, a start that is far enough out does.
        farther = max(2.0 * len(self.bins.axes.laws), 2 * _FAR)
        directions = _unlike(
            self.bins, np.vstack([starts, step(starts, farther)[1]]), starts[:0], 2 * _MOST_STARTS
        )
        costs, steeper = step(directions, _FAR)
        costs = np.concatenate([step(steeper, _FAR)[0], costs])
        return np.vstack([steeper, directions])[np.argsort(-np.abs(costs - usual), kind="stable")]

    def _drawn(self, x: Floats, tilts: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return self._at(x, self.bins.rough_points(self.bins.draw(tilts, 1, rng)))

    def _at(self, x: Floats, points: Floats) -> tuple[Floats, Floats]:
        """Costs and their slopes. No bound rests on them, so a solver that fails far out only ends a climb."""
        try:
            with np.errstate(all="ignore"):
                variant: Variant = "relaxed" if self._stage.second.integer.any() else ""
                batch = self._oracle(x, self.bins.axes.outcomes(points), True, variant)
        except SolverError:
            return np.full(len(points), math.nan), np.zeros(points.shape)
        assert batch.outcome_slopes is not None
        slopes = np.nan_to_num(batch.outcome_slopes, posinf=0.0, neginf=0.0)
        return batch.values, slopes / max(np.abs(slopes).max(), 1e-300) @ self.bins.axes.loadings


def hazards_of(oracle: Oracle, stage: TwoStage, law: Uncertainty, axes: Axes | None = None) -> Hazards | None:
    """None if the law has no jointly rare outcomes, or cannot be tilted. A partition passes its own `axes`."""
    if not (law.invertible and law.uniforms > 1 and law.dimension <= _MOST_ENTRIES):
        return None
    axes = axes or Axes.of(law)
    if len(axes.laws) < law.uniforms or (bins := Bins(axes)).farthest < _RARE:
        return None
    return Hazards(oracle, stage, bins)


def _unlike(bins: Bins, directions: Floats, known: Floats, most: int) -> Floats:
    """The first of `directions` that are unlike each other and the `known` ones."""
    units = np.vstack([known, directions]) * bins.spreads
    sizes = np.linalg.norm(units, axis=1)
    units /= np.where(sizes > 0, sizes, 1.0)[:, None]
    old, new = units[: len(known)], units[len(known) :]
    is_open = (sizes[len(known) :] > 0) & (new @ old.T < _ALIKE).all(axis=1)
    chosen: list[int] = []
    while is_open.any() and len(chosen) < most:
        chosen.append(int(is_open.argmax()))
        is_open &= new @ new[chosen[-1]] < _ALIKE
        is_open[chosen[-1]] = False
    return directions[chosen]
