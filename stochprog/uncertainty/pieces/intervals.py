"""The pieces of a continuous law."""

import numpy as np

from stochprog.arrays import Floats, Ints, clipped
from stochprog.uncertainty.law import ContinuousLaw
from stochprog.uncertainty.pieces.base import Halves, Pieces, distinct_rows

_LEAST_MASS = 1e-200
# Bins of a piece, as shares of its mass counted from the nearer end: even in the middle, geometric far out.
_HALF_EDGES = np.concatenate(
    [[0], 2.0 ** np.r_[-400:-60:10, -60:-12:3, -12:-3], [1 / 8, 1 / 4, 3 / 8, 1 / 2]]
)


class Intervals(Pieces):
    """One table serves all axes with this law."""

    def __init__(self, law: ContinuousLaw) -> None:
        super().__init__(law.mean[None], law.support[0][None], law.support[1][None], np.array([np.inf]))
        self._law = law
        self._mass_below, self._mass_above = np.zeros(1), np.zeros(1)

    def _ends(self, pieces: Ints, thresholds: Floats) -> tuple[Floats, Floats]:
        low, high = self.low[pieces, 0], self.high[pieces, 0]
        cut = clipped(thresholds, low, high)
        return np.concatenate([low, cut]), np.concatenate([cut, high])

    def _moments(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        mass = self._law.mass(low, high)
        mass[mass < _LEAST_MASS] = 0.0
        mean = clipped(self._law.partial_mean(low, high) / np.where(mass > 0, mass, 1.0), low, high)
        return mass, np.where(np.isfinite(mean), mean, 0.0)

    def halves(self, pieces: Ints, directions: Floats, thresholds: Floats) -> Halves:
        mass, mean = self._moments(*self._ends(pieces, thresholds))
        return Halves(mass.reshape(2, -1) / self.mass[pieces], mean.reshape(2, -1, 1))

    def split(self, pieces: Ints, directions: Floats, thresholds: Floats) -> Ints:
        low, high = self._ends(pieces, thresholds)
        mass, mean = self._moments(low, high)
        self._mass_below = np.concatenate([self._mass_below, self._law.cdf(low)])
        self._mass_above = np.concatenate([self._mass_above, self._law.sf(high)])
        endless = np.full(len(mass), np.inf)
        return self._append(mass, mean[:, None], low[:, None], high[:, None], endless).reshape(2, -1)

    def _quantile(self, pieces: Ints, below: Floats, above: Floats) -> Floats:
        mass = self.mass[pieces]
        points = self._law.quantile(
            self._mass_below[pieces] + below * mass, self._mass_above[pieces] + above * mass
        )
        return clipped(points, self.low[:, 0][pieces], self.high[:, 0][pieces])

    def quantile(self, pieces: Ints, below: Floats, above: Floats) -> Floats:
        points = self._quantile(pieces, below, above)
        if not (reached := np.isfinite(points)).all():  # beyond SciPy's reach
            points = np.where(reached, points, self.mean[pieces, 0])
        return points[:, None]

    def draw_tilted(self, pieces: Ints, anchors: Floats, sides: Floats, rng: np.random.Generator) -> Floats:
        # Rejection from a staircase over the tilt, which accepts most proposals whatever the law.
        kinds, kind = distinct_rows(pieces, anchors, sides)
        below = np.concatenate([_HALF_EDGES, 1 - _HALF_EDGES[-2::-1]])
        above = below[::-1]
        widths = np.concatenate([np.diff(_HALF_EDGES), np.diff(_HALF_EDGES)[::-1]])
        distinct, back = np.unique(pieces[kinds], return_inverse=True)
        edges = self._quantile(distinct[:, None], below, above)[back]
        tilts = sides[kinds] * edges - anchors[kinds, None]
        stairs = np.nan_to_num(np.maximum(np.maximum(tilts[:, 1:], tilts[:, :-1]), 0.0), posinf=0.0)
        ladder = np.cumsum(stairs * widths + 1e-300, axis=1)
        ladder = (ladder / ladder[:, -1:] + np.arange(len(kinds))[:, None]).ravel()
        points, pending = np.empty((len(pieces), 1)), np.arange(len(pieces))
        while len(pending):
            row, (pick, within, coin) = kind[pending], rng.random((3, len(pending)))
            stair = np.minimum(
                np.searchsorted(ladder, row + pick, "right") - row * len(widths), len(widths) - 1
            )
            share = below[stair] + within * widths[stair], above[stair + 1] + (1 - within) * widths[stair]
            points[pending] = self.quantile(pieces[pending], *share)
            tilt = np.maximum(sides[pending, 0] * points[pending, 0] - anchors[pending], 0.0)
            pending = pending[tilt < coin * stairs[row, stair]]
        return points
