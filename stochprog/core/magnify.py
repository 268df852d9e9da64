"""Larger units for a linear problem whose numbers would vanish in a solver's absolute tolerances."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from stochprog.arrays import Floats
from stochprog.core.problem import Problem

TINY_SIDE = 1e-3
_LARGEST_NUMBER = 1e12


def largest_finite(*arrays: Floats) -> float:
    sizes = np.abs(np.concatenate(arrays))
    return float(sizes.max(initial=0.0, where=np.isfinite(sizes)))


def magnification(size: float, *others: Floats) -> float:
    """A power of two that lifts a tiny `size` to about 1, short of making any of `others` huge."""
    if not 0 < size < TINY_SIDE:
        return 1.0
    room = _LARGEST_NUMBER / max(largest_finite(*others), 1e-18)
    return 2.0 ** math.floor(math.log2(max(min(1 / size, room), 1.0)))


def column_factors(problem: Problem, factor: float) -> Floats:
    """How much larger `magnified` makes each variable. Integers keep their size."""
    return np.where(problem.integer, 1.0, factor)


def magnified(problem: Problem, factor: float) -> Problem:
    """The same linear problem with the same optimum, in variables and rows that are `factor` times as large."""
    columns, matrix = column_factors(problem, factor), problem.matrix
    return replace(
        problem,
        cost=problem.cost / columns,
        matrix=sparse.csr_array(matrix * (factor / columns)) if problem.integer.any() else matrix,
        row_lower=factor * problem.row_lower,
        row_upper=factor * problem.row_upper,
        lower=columns * problem.lower,
        upper=columns * problem.upper,
    )
