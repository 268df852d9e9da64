"""Outcomes that no sample can be expected to hold, tried on purpose."""

import itertools
import math
from functools import cached_property

import numpy as np

from stochprog.arrays import Floats
from stochprog.methods.registry import refusal
from stochprog.methods.run import Run
from stochprog.subproblems.hazards import hazards_of
from stochprog.subproblems.samples import Tilts
from stochprog.uncertainty.axes import Axes
from stochprog.uncertainty.discrete import Discrete
from stochprog.uncertainty.law import ContinuousLaw, Law

_MOST_PROBES, _MOST_ENTRIES = 128, 1000
_EDGE, _FAR = 1e-9, 1e4  # a probability, and a multiple of the range between those quantiles
# Samples reach into the ends of a scalar law, but not among the rows of a joint one.
_RARE_VALUE, _RARE_ROW = 1e-8, 1e-4
_FINEST_GAP, _HARMLESS_SHARE = 4e-3, 0.25


class RareOutcomes:
    def __init__(self, run: Run) -> None:
        self._run, law = run, run.program.uncertainty
        axes = Axes.of(law) if law.invertible and 0 < law.dimension <= _MOST_ENTRIES else None
        is_known = axes is not None and all(isinstance(each, Discrete | ContinuousLaw) for each in axes.laws)
        self._axes = axes if is_known else None
        self._is_bounded = run.stage.has_fixed_recourse or not run.stage.second.is_linear
        self._hazards = hazards_of(run.oracle, run.stage, law)

    def new_tilts(self, x: Floats, cost: float) -> Tilts:
        """All tilts that samples need, if `x` shows a new way for values to be costly together; else none."""
        run, hazards = self._run, self._hazards
        if hazards is None or not hazards.search(x, run.tolerance(cost, x), run.rng()):
            return ()
        return hazards.portable_tilts

    def bottomless(self, x: Floats) -> Floats | None:
        """An outcome whose recourse improves without end, which then holds for any feasible decision.

        Only random costs or coefficients let that depend on the outcome. The costs under which a recourse is
        bounded are a convex set, so the extremes tell.
        """
        if self._is_bounded or self._axes is None:
            return None
        for outcomes in self._extremes(self._axes):
            values = self._run.oracle(x, outcomes, variant="relaxed").values
            if (values == -math.inf).any():
                return outcomes[values.argmin()]
        self._is_bounded = True
        return None

    def _extremes(self, axes: Axes) -> list[Floats]:
        stage = self._run.stage
        prices = stage.cost_slope[np.diff(stage.cost_slope.indptr) > 0] @ axes.loadings
        matters = prices.any(axis=0) | axes.loadings[stage.recourse_matrix.entries].any(axis=0)
        # A far coefficient would be beyond the solver's tolerances; a far cost is not.
        reaches = [0.0] if stage.recourse_matrix.is_random else [0.0, _FAR]
        found = []
        for reach in reaches:
            choices = [
                _ends(law, reach) if matters[place].any() else _middle(law)
                for law, place in zip(axes.laws, axes.coordinates, strict=True)
            ]
            found.append(axes.outcomes(_corners(choices, axes.coordinates, prices)))
        return found[:1] if np.array_equal(found[0], found[-1]) else found

    def check_costs(self, x: Floats, cost: float) -> None:
        """Refuses if values too rare to be drawn carry a part of the `cost` of `x` that matters."""
        if self._rare_values is None:
            return
        run, (outcomes, probabilities) = self._run, self._rare_values
        ordinary, values = np.split(run.oracle(x, outcomes).values, [len(outcomes) - len(probabilities)])
        if not (np.isfinite(ordinary).all() and np.isfinite(values).all()):
            return  # a matter for the checks of feasibility and of unbounded recourse
        hidden = probabilities * np.abs(values - ordinary.mean())
        size = max(abs(cost), float(np.ptp(ordinary)))
        if hidden.sum() > _HARMLESS_SHARE * max(run.tolerance(size, x), _FINEST_GAP * size):
            worst = int(hidden.argmax())
            reason = (
                f"it would miss ({run.program.uncertainty.names.show(outcomes[len(ordinary) + worst])}): one "
                f"of these values has a probability of {probabilities[worst]:.2g}, too small to be drawn, yet "
                f"it moves the expected objective by {hidden[worst]:.2g}"
            )
            raise refusal("saa", reason, run.program)

    @cached_property
    def _rare_values(self) -> tuple[Floats, Floats] | None:
        """Three ordinary outcomes, then the middle one with each rare value put in; and their probabilities."""
        if (axes := self._axes) is None:
            return None
        rare = [
            (law.probabilities[row] * np.abs(law.values[row] - middle).max(), place, law, row)
            for law, place in zip(axes.laws, axes.coordinates, strict=True)
            if isinstance(law, Discrete)
            for middle in _middle(law)
            for row in _rare_rows(law)
        ]
        if not rare:
            return None
        rare = sorted(rare, key=lambda each: -each[0])[:_MOST_PROBES]
        ordinary = axes.from_uniforms(np.tile([[0.5], [0.05], [0.95]], len(axes.laws)))
        points = np.tile(ordinary[0], (len(rare), 1))
        for point, (_, place, law, row) in zip(points, rare, strict=True):
            point[place] = law.values[row]
        probabilities = np.array([law.probabilities[row] for *_, law, row in rare])
        return axes.outcomes(np.vstack([ordinary, points])), probabilities


def _rare_rows(law: Discrete) -> list[int]:
    """Those of the rows, far rarer than most, that lie farthest out for their probability."""
    limit = min(_RARE_ROW if law.dimension > 1 else _RARE_VALUE, 0.01 / len(law.values))
    rows = np.flatnonzero(law.probabilities < limit)
    weights = law.probabilities[rows] * np.abs(law.values[rows] - _middle(law)).max(axis=1)
    return rows[np.argsort(-weights, kind="stable")[:_MOST_PROBES]].tolist()


def _middle(law: Law) -> Floats:
    return law.from_uniforms(np.array([[0.5]]))


def _ends(law: Law, reach: float) -> Floats:
    """Possible values that surround the others. Where the law has no end, they go `reach` ranges farther."""
    if isinstance(law, Discrete):
        return law.values if law.dimension > 1 else np.array(law.support)
    ends = law.from_uniforms(np.array([[_EDGE], [1 - _EDGE]]))
    return ends + np.isinf(np.array(law.support)) * reach * (ends - ends[::-1])


def _corners(choices: list[Floats], places: list[slice], prices: Floats) -> Floats:
    """All the combinations if they are few. Else each price's least and greatest, and some others."""
    most = max(_MOST_PROBES, *(min(len(each), 100 * _MOST_PROBES) for each in choices))
    if math.prod(len(each) for each in choices) <= most:
        return np.array([np.concatenate(corner) for corner in itertools.product(*choices)])
    others = np.random.default_rng(0).normal(size=(_MOST_PROBES // 2, prices.shape[1]))  # needs no seed
    directions = np.vstack([prices[:_MOST_PROBES], np.ones(prices.shape[1]), others])
    directions = np.vstack([directions, -directions])
    picks = (
        (directions[:, place] @ each.T).argmin(axis=1) for each, place in zip(choices, places, strict=True)
    )
    return np.unique(np.hstack([each[pick] for each, pick in zip(choices, picks, strict=True)]), axis=0)
