"""Exponential tilts, which push all axes of a law at once towards an outcome that is rare only jointly.

Each axis's uniform is cut into bins, and a tilt `t` multiplies a bin's probability by `exp(t @ value)`. The
density of a tilted draw is therefore known exactly, whatever the law. A set of tilts is an array with a row each.
"""

import math

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.sampling.designs import latin_hypercube
from stochprog.uncertainty.axes import Axes
from stochprog.uncertainty.discrete import Discrete, uniform_steps
from stochprog.uncertainty.law import ContinuousLaw, Law

_OUTER_SCORES = np.arange(4.5, 7.1, 0.5)
_SCORES = np.concatenate(
    [-_OUTER_SCORES[::-1], np.linspace(-4, 4, 33), _OUTER_SCORES]
)  # of a standard normal
_EDGES = np.array([0.0, *(math.erfc(-score / math.sqrt(2)) / 2 for score in _SCORES), 1.0])
_WEAKEST, _STRONGEST = 1e-12, 1e3  # times the strength that would suit a normal law
_TRIALS, _PRECISION = 11, 0.05
_LEAP = 10.0  # times the divergence of a normal law with the same spread


class Bins:
    """Every one of `axes` must take one uniform. Points and tilts are in their coordinates."""

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        tables = {law: _table(law) for law in set(axes.laws)}
        self._edges = np.array([tables[law][0] for law in axes.laws])
        self._owners = np.repeat(np.arange(len(axes.laws)), [law.dimension for law in axes.laws])
        masses, values = np.diff(self._edges), np.vstack([tables[law][1] for law in axes.laws])
        with np.errstate(divide="ignore"):
            self._log_masses = np.log(masses)
        self.centre: Floats = (masses[self._owners] * values).sum(axis=1)
        self._moves = values - self.centre[:, None]
        self.spreads: Floats = np.sqrt((masses[self._owners] * self._moves**2).sum(axis=1))
        self.farthest = float(-self._log_masses.min(axis=1, initial=0.0, where=masses > 0).sum())
        """The divergence that no tilt exceeds."""

    def _tilted(self, tilts: Floats) -> tuple[Floats, Floats, Floats]:
        """By tilt, axis and bin: the effects and the probabilities. By tilt and axis: the log of the norm."""
        effects = tilts[:, :, None] * self._moves
        if len(self._owners) > len(self._edges):
            effects = np.add.reduceat(effects, [place.start for place in self.axes.coordinates], axis=1)
        chances = effects + self._log_masses
        tops = chances.max(axis=2, keepdims=True)
        np.exp(np.maximum(chances - tops, -700.0, out=chances), out=chances)
        norms = chances.sum(axis=2, keepdims=True)
        return effects, chances / norms, (tops + np.log(norms))[:, :, 0]

    def divergences(self, tilts: Floats) -> Floats:
        """Kullback and Leibler's, by tilt and axis. What a tilt with the sum k makes usual has a chance under e^-k."""
        effects, chances, log_norms = self._tilted(tilts)
        return np.einsum("tab,tab->ta", effects, chances) - log_norms

    def scaled(self, directions: Floats, divergences: Floats) -> Floats:
        """The tilts along `directions` that have about these divergences, or the most that can be had."""
        guesses = self._as_if_normal(directions, divergences)
        # The guesses suit normal laws. Others are corrected, within brackets as a divergence may jump or level off.
        factors, (low, high) = np.ones(len(guesses)), np.full((2, len(guesses)), [[_WEAKEST], [_STRONGEST]])
        rows = np.flatnonzero(guesses.any(axis=1))
        for trial in range(_TRIALS):
            found = self.divergences(factors[rows, None] * guesses[rows]).sum(axis=1)
            wanted = np.sqrt(divergences[rows] / np.maximum(found, 1e-12))
            rows, wanted = (each[np.abs(wanted - 1) > _PRECISION] for each in (rows, wanted))
            if not len(rows):
                break
            low[rows[wanted > 1]], high[rows[wanted < 1]] = (
                factors[rows[wanted > 1]],
                factors[rows[wanted < 1]],
            )
            better = factors[rows] * wanted
            is_bold = (better <= low[rows]) | (better >= high[rows]) | (trial > 1)
            factors[rows] = np.where(is_bold, np.sqrt(low[rows] * high[rows]), better)
        return factors[:, None] * guesses

    def _as_if_normal(self, directions: Floats, divergences: Floats) -> Floats:
        sizes = np.linalg.norm(directions * self.spreads, axis=1)
        return directions * (np.sqrt(2 * divergences) / np.where(sizes > 0, sizes, np.inf))[:, None]

    def without_leaps(self, directions: Floats, divergence: float) -> Floats:
        """Those `directions` in which axes leap to a rare, remote value and use up the tilt, less these axes."""
        tilts = self._as_if_normal(directions, np.full(len(directions), divergence))
        starts = [place.start for place in self.axes.coordinates]
        if_normal = np.add.reduceat((tilts * self.spreads) ** 2 / 2, starts, axis=1)
        leaps = self.divergences(tilts) > np.maximum(_LEAP * if_normal, 1.0)
        return np.where(leaps[:, self._owners], 0.0, directions)[leaps.any(axis=1)]

    def means(self, tilts: Floats) -> Floats:
        return self.centre + np.einsum("tcb,cb->tc", self._tilted(tilts)[1][:, self._owners], self._moves)

    def draw(self, tilts: Floats, each: int, rng: np.random.Generator) -> Floats:
        """Uniforms: a Latin hypercube of `each` under one tilt after another."""
        chances = self._tilted(tilts)[1].reshape(-1, self._edges.shape[1] - 1)
        # One interpolation inverts all the distribution functions, which are laid side by side with gaps.
        offsets = 2.0 * np.arange(len(chances))
        steps = offsets[:, None] + np.pad(chances.cumsum(axis=1), ((0, 0), (1, 0)))
        shares = offsets + latin_hypercube(each, len(chances), rng)
        uniforms = np.interp(shares, steps.ravel(), np.tile(self._edges.ravel(), len(tilts)))
        return np.concatenate(np.split(np.minimum(uniforms, 1 - 2.0**-53), len(tilts), axis=1))

    def rough_points(self, uniforms: Floats) -> Floats:
        """The values of the bins that the uniforms fall in."""
        return self.centre + self._rough_moves(uniforms)

    def _rough_moves(self, uniforms: Floats) -> Floats:
        bins: Ints = np.column_stack(
            [
                np.searchsorted(edges[1:-1], own, "right")
                for edges, own in zip(self._edges, uniforms.T, strict=True)
            ]
        )
        return self._moves[np.arange(len(self._owners)), bins[:, self._owners]]

    def density(self, tilts: Floats, uniforms: Floats) -> Floats:
        """At each row of `uniforms`, that of an even mixture of the tilts."""
        logs = self._rough_moves(uniforms) @ tilts.T - self._tilted(tilts)[2].sum(axis=1)
        return np.exp(np.minimum(logs, 600.0)).mean(axis=1)


def _table(law: Law) -> tuple[Floats, Floats]:
    """The bins' edges, and each coordinate's value in each bin. A few outcomes get a bin each."""
    edges = _EDGES
    if isinstance(law, Discrete) and len(law.values) < len(_EDGES):
        edges = np.ones(len(_EDGES))
        edges[: len(law.values)] = 0.0, *np.minimum(uniform_steps(law), 1.0)
    values = law.from_uniforms((edges[:-1, None] + edges[1:, None]) / 2).T
    if isinstance(law, ContinuousLaw):
        # Far out they grow no faster than a normal's, or one heavy tail would take all of a tilt.
        steps, outer = np.diff(values[0]), len(_OUTER_SCORES) + 1
        steps[:outer] = np.minimum(steps[:outer], 2 * steps[outer])
        steps[-outer:] = np.minimum(steps[-outer:], 2 * steps[-outer - 1])
        values[0, :outer] = values[0, outer] - steps[:outer][::-1].cumsum()[::-1]
        values[0, -outer:] = values[0, -outer - 1] + steps[-outer:].cumsum()
    return edges, values
