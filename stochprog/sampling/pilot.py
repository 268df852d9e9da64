"""The pilot of filtered sampling: the evaluations from which a score is learnt.

A random pilot seldom meets a rare loss, and a fit of ranks would not heed it. So part of the pilot goes to
scenarios that lie far out, and outputs that surprise there get a score of their own. The pilot is no part
of the estimate, so choosing its scenarios adds no bias.
"""

from dataclasses import dataclass

import numpy as np

from stochprog.arrays import Bools, Floats, Ints
from stochprog.sampling.checks import CountedFunction, Draw, drawn_rows
from stochprog.sampling.scores import Score, fit_odds, fit_score

_SCOUTED_SHARE = 0.3
_CANDIDATES_PER_EVALUATION, _CANDIDATE_NUMBERS = 100, 2_000_000
_HUNTS, _HUNTED_SHARE = 4, 0.125  # of the pilot's size, in each hunt
_TAIL = 0.02  # the share of scenarios at a score's end, where strata are fine enough for a rare loss
_ALARMED = 0.1  # the share of scenarios that an alarm takes over: wide, as it is learnt from few
_LIGHT_TAIL_SHARE = 0.1  # of the squared deviations
_DIRECTIONS_AT_ONCE = 16


@dataclass(frozen=True)
class Pilot:
    """What is known before the pool is drawn."""

    score: Score
    variance: float
    is_heavy: tuple[bool, bool]
    """Whether the lower and the upper tail of the score need fine strata."""


def run_pilot(
    draw: Draw, function: CountedFunction, features: Score, size: int, rng: np.random.Generator
) -> Pilot:
    """Spends `size` evaluations, and up to as many again if it has to hunt for rare losses."""
    scouts = int(_SCOUTED_SHARE * size)
    rows = drawn_rows(draw, rng, size - scouts)
    table, typical = features(rows), function(rows.copy())
    most = _CANDIDATE_NUMBERS // max(rows[0].size, table.shape[1])
    candidates = drawn_rows(draw, rng, max(min(_CANDIDATES_PER_EVALUATION * size, most), 4 * size))
    their_features = features(candidates)
    survey = _Survey(function, candidates, their_features, table, typical)

    survey.scout(scouts, rng)
    if np.ptp(survey.outputs) == 0:  # nothing to learn from yet
        survey.scout(size // 2, rng)
    score = fit_score(survey.table, survey.outputs)

    squares = (typical - np.median(typical))[np.argsort(score(table))] ** 2
    low, high = (half.sum() >= _LIGHT_TAIL_SHARE * squares.sum() for half in np.array_split(squares, 2))
    sides = [side for side in (-1, 1) if survey.surprises(side).any()]
    missed = [side for side in sides if not survey.could_foresee(side)]
    for side in missed:
        alarm = survey.hunt(side, int(_HUNTED_SHARE * size / len(missed)))
        score = _with_alarm(score, alarm, side, their_features)
    is_heavy = low or -1 in sides, high or 1 in sides
    return Pilot(lambda rows: score(features(rows)), float(typical.var()), is_heavy)


def farthest_out(table: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Up to `count` rows that lie farthest along the diagonal, the axes and random directions, either way."""
    width, spreads = table.shape[1], table.std(axis=0)
    axes = np.eye(min(width, count // 2), width)
    directions = np.vstack([np.ones(width), axes, rng.standard_normal((count, width))])[: count // 2]
    directions /= np.where(spreads > 0, spreads, 1)
    ends = []
    for start in range(0, len(directions), _DIRECTIONS_AT_ONCE):
        reach = directions[start : start + _DIRECTIONS_AT_ONCE] @ table.T
        ends += [reach.argmax(axis=1), reach.argmin(axis=1)]
    return np.unique(np.concatenate(ends))


class _Survey:
    """The features and outputs seen so far, and candidates to look at next."""

    def __init__(
        self, function: CountedFunction, candidates: Floats, features: Floats, table: Floats, typical: Floats
    ) -> None:
        self._function, self._candidates, self._features = function, candidates, features
        self._is_unseen = np.ones(len(candidates), dtype=bool)
        self.table, self.outputs = table, typical
        self._median = np.median(typical)
        self._fence = 2 * np.quantile(np.abs(typical - self._median), 0.98, method="lower")

    def _visit(self, chosen: Ints) -> None:
        self.table = np.vstack([self.table, self._features[chosen]])
        self.outputs = np.append(self.outputs, self._function(self._candidates[chosen]))
        self._is_unseen[chosen] = False

    def scout(self, count: int, rng: np.random.Generator) -> None:
        unseen = np.flatnonzero(self._is_unseen)
        self._visit(unseen[farthest_out(self._features[unseen], count, rng)])

    def _visit_highest(self, scores: Floats, count: int) -> None:
        self._visit(np.argpartition(np.where(self._is_unseen, -scores, np.inf), count)[:count])

    def surprises(self, side: int) -> Bools:
        """Which outputs lie far below the ordinary ones (`side` -1) or far above them (1)."""
        return side * (self.outputs - self._median) > self._fence

    def could_foresee(self, side: int) -> bool:
        """Whether a score learnt without these surprises puts them all in its tail."""
        is_surprise = self.surprises(side)
        score = fit_score(self.table[~is_surprise], self.outputs[~is_surprise])
        edge = np.quantile(side * score(self._features), 1 - _TAIL)
        return bool((side * score(self.table[is_surprise]) > edge).all())

    def hunt(self, side: int, count: int) -> Score:
        """A score for the surprises alone, refitted as its best guesses are evaluated."""
        centre, spreads = self._features.mean(axis=0), self._features.std(axis=0)
        for _ in range(_HUNTS):
            alarm, found = fit_odds(self.table, self.surprises(side)), self.table[self.surprises(side)]
            self._visit_highest(alarm(self._features), count - count // 3)
            # The surprise that it explains worst may be a loss of another kind, so look beyond that too.
            direction = (found[alarm(found).argmin()] - centre) / np.where(spreads > 0, spreads, 1) ** 2
            self._visit_highest(self._features @ direction, count // 3)
        return fit_odds(self.table, self.surprises(side))


def _with_alarm(score: Score, alarm: Score, side: int, candidates: Floats) -> Score:
    """The scenarios in the alarm's tail come first on their side; `score` orders the rest."""
    alarms, scores = alarm(candidates), score(candidates)
    edge, end = np.quantile(alarms, 1 - _ALARMED), (side * scores).max()

    def both(table: Floats) -> Floats:
        excess = alarm(table) - edge
        return side * np.where(excess > 0, end + excess, np.minimum(side * score(table), end))

    return both
