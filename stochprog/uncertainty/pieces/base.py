"""What the pieces of every kind of law offer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.uncertainty.discrete import Discrete


@dataclass(frozen=True, eq=False)
class Halves:
    """The two sides of some cuts: first index 0 is at or below the threshold, 1 is above it."""

    shares: Floats
    """`(2, n)` shares of the piece's mass; a cut that leaves a side empty has a 0."""
    means: Floats
    """`(2, n, coordinates)`."""


class Pieces(ABC):
    """Tables with one row per piece. The first rows are whole axes; `count` is a piece's number of outcomes."""

    def __init__(self, mean: Floats, low: Floats, high: Floats, count: Floats) -> None:
        self.mass, self.mean, self.low, self.high, self.count = np.ones(len(mean)), mean, low, high, count

    def _append(self, mass: Floats, mean: Floats, low: Floats, high: Floats, count: Floats) -> Ints:
        first = len(self.mass)
        self.mass, self.count = np.concatenate([self.mass, mass]), np.concatenate([self.count, count])
        self.mean = np.concatenate([self.mean, mean])
        self.low, self.high = np.concatenate([self.low, low]), np.concatenate([self.high, high])
        return np.arange(first, len(self.mass))

    @abstractmethod
    def halves(self, pieces: Ints, directions: Floats, thresholds: Floats) -> Halves:
        """What cutting at `directions @ point = thresholds` would give. A scalar axis has direction 1."""

    @abstractmethod
    def split(self, pieces: Ints, directions: Floats, thresholds: Floats) -> Ints:
        """Makes those cuts, and returns the `(2, n)` new pieces."""

    @abstractmethod
    def quantile(self, pieces: Ints, below: Floats, above: Floats) -> Floats:
        """The points with the share `below` of their piece under them and `above`, the rest, over them."""

    @abstractmethod
    def draw_tilted(self, pieces: Ints, anchors: Floats, sides: Floats, rng: np.random.Generator) -> Floats:
        """Draws with the density multiplied by max(0, `sides @ point - anchors`)."""

    def outcomes(self, pieces: Ints) -> tuple[Ints, Floats, Floats]:
        """Discrete pieces' outcomes end to end: where each piece's begin, the outcomes, and their shares."""
        raise TypeError("a continuous axis has no list of outcomes")

    def spread(self, pieces: Ints) -> Floats:
        """E max(0, point - mean) in each piece and coordinate, which is also E max(0, mean - point)."""
        distinct, back = np.unique(pieces, return_inverse=True)
        mean = self.mean[distinct]
        spread = np.empty_like(mean)
        for coordinate, unit in enumerate(np.eye(mean.shape[1])):
            halves = self.halves(distinct, np.tile(unit, (len(distinct), 1)), mean[:, coordinate])
            spread[:, coordinate] = halves.shares[1] * (halves.means[1] - mean)[:, coordinate]
        return np.maximum(spread, 0.0)[back]


def distinct_outcomes(law: Discrete) -> tuple[Floats, Floats]:
    """The outcomes in rising order, with the probabilities of equal ones added up."""
    distinct, outcome = distinct_rows(law.values[:, ::-1])  # far faster than np.unique by rows
    return law.values[distinct], np.bincount(outcome, law.probabilities).astype(float)


def distinct_rows(*columns: Floats | Ints) -> tuple[Ints, Ints]:
    """One index for each distinct row of the columns side by side, and each row's place among those."""
    table = np.column_stack(columns)
    order = np.lexsort(table.T)
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = (table[order[1:]] != table[order[:-1]]).any(axis=1)
    place = np.empty(len(order), dtype=int)
    place[order] = np.cumsum(is_new) - 1
    return order[is_new], place
