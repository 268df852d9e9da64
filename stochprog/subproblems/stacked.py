"""Tiny linear recourse with random costs or coefficients: many outcomes side by side in one problem.

No basis serves several such outcomes, and a call to HiGHS costs far more than their few pivots.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stochprog.arrays import Floats
from stochprog.backends.highs import Status, load
from stochprog.core.problem import Problem
from stochprog.core.two_stage import TwoStage

_MOST_ROWS, _STACKED_SIZE = 30, 1000
FEWEST_STACKED = 16


def stack_size(stage: TwoStage) -> int:
    """How many outcomes to solve at once; 0 if they are better solved alone."""
    rows, columns = stage.second.matrix.shape
    if stage.has_fixed_recourse or stage.second.integer.any() or not 0 < rows <= _MOST_ROWS or not columns:
        return 0
    return max(_STACKED_SIZE // (rows + columns), FEWEST_STACKED)


def solve_stacked(
    stage: TwoStage, moved: Floats, outcomes: Floats, scale: float
) -> tuple[Floats, Floats] | None:
    """The optimum and the moving rows' duals for each outcome; None unless all of them have an optimum."""
    second, count = stage.second, len(outcomes)
    sides = np.zeros((count, len(second.row_lower)))
    sides[:, stage.moving_rows] = moved
    costs = second.cost + (stage.cost_slope @ outcomes.T).T
    stacked: Problem = replace(
        second,
        cost=costs.ravel(),
        matrix=_diagonal(stage, outcomes),
        row_lower=(second.row_lower + sides).ravel(),
        row_upper=(second.row_upper + sides).ravel(),
        lower=np.tile(second.lower, count),
        upper=np.tile(second.upper, count),
        integer=np.zeros(costs.size, dtype=bool),
    )
    highs = load(stacked, scale, presolve="off")
    highs.run()
    if highs.getModelStatus() != Status.kOptimal:
        return None
    solution = highs.getSolution()
    values = np.einsum("ij,ij->i", costs, np.reshape(solution.col_value, costs.shape))
    return values, np.reshape(solution.row_dual, sides.shape)[:, stage.moving_rows] / scale


def _diagonal(stage: TwoStage, outcomes: Floats) -> sparse.csc_array:
    matrix, count = stage.recourse_matrix, len(outcomes)
    base, (height, width), copies = matrix.base.tocoo(), matrix.base.shape, np.arange(count)[:, None]
    values = np.hstack([np.tile(base.data, (count, 1)), outcomes[:, matrix.entries] * matrix.slopes])
    rows = np.concatenate([base.row, matrix.rows]) + height * copies
    columns = np.concatenate([base.col, matrix.columns]) + width * copies
    return sparse.csc_array(
        (values.ravel(), (rows.ravel(), columns.ravel())), (count * height, count * width)
    )
