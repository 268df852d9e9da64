"""The pieces of scalar discrete laws: runs of consecutive outcomes."""

import numpy as np

from stochprog.arrays import Floats, Ints, clipped
from stochprog.uncertainty.discrete import Discrete
from stochprog.uncertainty.pieces.base import Halves, Pieces, distinct_outcomes, distinct_rows

_ODDS_RANGE = 1600  # log-odds of floats lie within half of this, so each law has a stretch of the ladder
_LISTED_AT_ONCE = 2**20


class Runs(Pieces):
    """The laws' outcomes stand end to end in one table, and piece k is the whole of law k."""

    def __init__(self, *laws: Discrete) -> None:
        tables = [distinct_outcomes(law) for law in laws]
        counts = np.array([len(weights) for _, weights in tables])
        self._law = np.repeat(np.arange(len(laws)), counts)
        self._values = np.concatenate([values[:, 0] for values, _ in tables])
        self._weights = np.concatenate([weights for _, weights in tables])
        self._keys = self._law + 1j * self._values  # complex numbers sort by law, and then by value
        self._sums = np.dstack([_running_sums(np.array([w, w * values[:, 0]])) for values, w in tables])
        # Each outcome's mass below it and above it: summed from the ends, so that both tails stay accurate.
        self._below = np.concatenate([np.append(0.0, np.cumsum(w[:-1])) for _, w in tables])
        self._above = np.concatenate([np.append(np.cumsum(w[:0:-1])[::-1], 0.0) for _, w in tables])
        self._ladder = self._rung(self._law, self._below, self._above + self._weights)
        self._first, self._stop = np.cumsum(counts) - counts, np.cumsum(counts)
        ends = self._values[self._first, None], self._values[self._stop - 1, None]
        super().__init__(np.array([law.mean for law in laws]), *ends, counts.astype(float))

    @staticmethod
    def _rung(law: Ints, below: Floats, above: Floats) -> Floats:
        odds: Floats = np.maximum(below, 1e-300) / np.maximum(above, 1e-300)
        return np.log(odds) + _ODDS_RANGE * law.astype(float)

    def _sides(self, pieces: Ints, thresholds: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """The runs on the lower sides and then on the upper: their firsts, stops, masses and means."""
        first, stop = self._first[pieces], self._stop[pieces]
        law = self._law[first]
        keys = law.astype(complex)
        keys.imag = thresholds
        cut = clipped(np.searchsorted(self._keys, keys, "right"), first, stop)
        first, stop = np.concatenate([first, cut]), np.concatenate([cut, stop])
        zeros = np.concatenate([law, law])  # each earlier law's sums begin with one
        mass, moment = (self._sums[:, :, stop + zeros] - self._sums[:, :, first + zeros]).sum(axis=0)
        mass = np.maximum(mass, self._weights[stop - 1])
        return first, stop, mass * (first < stop), moment / mass

    def halves(self, pieces: Ints, directions: Floats, thresholds: Floats) -> Halves:
        mass, mean = self._sides(pieces, thresholds)[2:]
        return Halves(mass.reshape(2, -1) / self.mass[pieces], mean.reshape(2, -1, 1))

    def split(self, pieces: Ints, directions: Floats, thresholds: Floats) -> Ints:
        first, stop, mass, mean = self._sides(pieces, thresholds)
        self._first, self._stop = np.concatenate([self._first, first]), np.concatenate([self._stop, stop])
        low, high = self._values[first, None], self._values[stop - 1, None]
        counts = (stop - first).astype(float)
        return self._append(mass, clipped(mean[:, None], low, high), low, high, counts).reshape(2, -1)

    def _listed(self, pieces: Ints) -> tuple[Ints, Ints, Ints]:
        """The pieces' places in the table end to end, whose each one is, and where each piece's begin."""
        counts = self._stop[pieces] - self._first[pieces]
        owner, starts = np.repeat(np.arange(len(pieces)), counts), np.cumsum(counts) - counts
        return np.arange(len(owner)) + (self._first[pieces] - starts)[owner], owner, starts

    def outcomes(self, pieces: Ints) -> tuple[Ints, Floats, Floats]:
        places, owner, starts = self._listed(pieces)
        return starts, self._values[places, None], self._weights[places] / self.mass[pieces][owner]

    def quantile(self, pieces: Ints, below: Floats, above: Floats) -> Floats:
        first, last, mass = self._first[pieces], self._stop[pieces] - 1, self.mass[pieces]
        rung = self._rung(
            self._law[first], self._below[first] + below * mass, self._above[last] + above * mass
        )
        return self._values[clipped(np.searchsorted(self._ladder, rung, "right") - 1, first, last)][:, None]

    def draw_tilted(self, pieces: Ints, anchors: Floats, sides: Floats, rng: np.random.Generator) -> Floats:
        kinds, kind = distinct_rows(pieces, anchors, sides)
        points, uniforms = np.empty(sides.shape), rng.random(len(pieces))
        batch = np.cumsum(self.count[pieces[kinds]]) // _LISTED_AT_ONCE
        for number in sorted(set(batch.tolist())):
            some, asked = np.flatnonzero(batch == number), np.flatnonzero(batch[kind] == number)
            places, owner, starts = self._listed(pieces[kinds[some]])
            own = kinds[some][owner]
            weights = self._weights[places] * np.maximum(
                sides[own, 0] * self._values[places] - anchors[own], 0
            )
            totals = np.add.reduceat(weights, starts)
            ladder = np.append(0.0, np.cumsum(weights / np.where(totals > 0, totals, 1.0)[owner]))
            first = starts[kind[asked] - some[0]]
            last = first + self.count[pieces[asked]].astype(int) - 1
            picked = np.searchsorted(ladder, ladder[first] + uniforms[asked], "right") - 1
            points[asked, 0] = self._values[places[clipped(picked, first, last)]]
        return points


def _running_sums(terms: Floats) -> Floats:
    """Each row's sums so far, from 0, and what rounding took from them (Knuth's two-sum).

    Together they have twice the digits, so that a tiny probability survives in a difference of two.
    """
    sums = np.zeros((2, len(terms), terms.shape[1] + 1))
    np.cumsum(terms, axis=1, out=sums[0, :, 1:])
    before, after = sums[0, :, :-1], sums[0, :, 1:]
    added = after - before
    np.cumsum((before - (after - added)) + (terms - added), axis=1, out=sums[1, :, 1:])
    return sums
