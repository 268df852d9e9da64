"""The pieces of a joint discrete law: sets of its outcomes, cut by hyperplanes."""

from collections.abc import Iterator

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.uncertainty.discrete import Discrete
from stochprog.uncertainty.pieces.base import Halves, Pieces, distinct_outcomes, distinct_rows


class Subsets(Pieces):
    def __init__(self, law: Discrete) -> None:
        values, weights = distinct_outcomes(law)
        # Outliers last, where a draw from the upper tail finds them.
        distance = (np.abs(values - law.mean) / np.maximum(np.ptp(values, axis=0), 1e-300)).sum(axis=1)
        order = np.argsort(distance, kind="stable")
        low, high = law.support
        super().__init__(law.mean[None], low[None], high[None], np.array([float(len(values))]))
        self.values, self.probabilities = values[order], weights[order]
        self.members: list[Ints] = [np.arange(len(values))]

    def _sides(self, pieces: Ints, directions: Floats, thresholds: Floats) -> tuple[list[Ints], Ints]:
        """The members on each side of the distinct cuts, lower sides first, and which cut each request is."""
        cuts, cut = distinct_rows(pieces, thresholds, directions)
        lower, upper = [], []
        for index in cuts.tolist():
            members = self.members[pieces[index]]
            above = self.values[members] @ directions[index] > thresholds[index]
            lower.append(members[~above])
            upper.append(members[above])
        return lower + upper, np.stack([cut, cut + len(cuts)])

    def _moments(self, subsets: list[Ints]) -> tuple[Floats, Floats]:
        owner = np.repeat(np.arange(len(subsets)), [len(subset) for subset in subsets])
        members = np.concatenate(subsets)
        weights = self.probabilities[members]
        mass = np.bincount(owner, weights, len(subsets))
        sums = [
            np.bincount(owner, weights / mass[owner] * column, len(subsets))
            for column in self.values[members].T
        ]
        return mass.astype(float), np.column_stack(sums)

    def halves(self, pieces: Ints, directions: Floats, thresholds: Floats) -> Halves:
        subsets, which = self._sides(pieces, directions, thresholds)
        mass, mean = self._moments(subsets)
        return Halves(mass[which] / self.mass[pieces], mean[which])

    def split(self, pieces: Ints, directions: Floats, thresholds: Floats) -> Ints:
        subsets, which = self._sides(pieces, directions, thresholds)
        mass, mean = self._moments(subsets)
        low, high = (np.array([end(self.values[s], axis=0) for s in subsets]) for end in (np.min, np.max))
        self.members += subsets
        counts = np.array([len(subset) for subset in subsets], dtype=float)
        return self._append(mass, np.clip(mean, low, high), low, high, counts)[which]

    def _listed(self, pieces: Ints) -> tuple[Ints, Ints, Floats]:
        """The distinct pieces' members end to end: where each request starts, the members, their shares."""
        distinct, back = np.unique(pieces, return_inverse=True)
        counts = self.count[distinct].astype(int)
        members = np.concatenate([self.members[piece] for piece in distinct.tolist()])
        shares = self.probabilities[members] / np.repeat(self.mass[distinct], counts)
        return (np.cumsum(counts) - counts)[back], members, shares

    def outcomes(self, pieces: Ints) -> tuple[Ints, Floats, Floats]:
        start, members, shares = self._listed(pieces)
        return start, self.values[members], shares

    def quantile(self, pieces: Ints, below: Floats, above: Floats) -> Floats:
        start, members, shares = self._listed(pieces)
        ladder = np.concatenate([[0.0], np.cumsum(shares)])
        place = np.searchsorted(ladder, ladder[start] + below, "right") - 1
        return self.values[members[np.clip(place, start, start + self.count[pieces].astype(int) - 1)]]

    def draw_tilted(self, pieces: Ints, anchors: Floats, sides: Floats, rng: np.random.Generator) -> Floats:
        points, uniforms = np.empty(sides.shape), rng.random(len(pieces))
        for first, requests in _groups(*distinct_rows(pieces, anchors, sides)):
            members = self.members[pieces[first]]
            tilt = np.maximum(self.values[members] @ sides[first] - anchors[first], 0.0)
            ladder = np.cumsum(self.probabilities[members] * tilt)
            points[requests] = self.values[
                members[np.searchsorted(ladder[:-1], uniforms[requests] * ladder[-1], "right")]
            ]
        return points


def _groups(firsts: Ints, place: Ints) -> Iterator[tuple[int, Ints]]:
    requests = np.split(np.argsort(place, kind="stable"), np.cumsum(np.bincount(place))[:-1])
    return zip(firsts.tolist(), requests, strict=True)
