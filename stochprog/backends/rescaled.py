"""Shows a linear problem to a back end in other units, as a solver's tolerances are absolute."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from stochprog.arrays import Bools, Floats
from stochprog.backends.base import Backend, Solution
from stochprog.core.magnify import TINY_SIDE
from stochprog.core.problem import Problem
from stochprog.deadline import Deadline

_TINY_COEFFICIENT, _LARGE_COEFFICIENT, _HUGE_COEFFICIENT = 1e-5, 1e5, 1e9
_LEAST_COEFFICIENT = 1e-11  # a solver would drop a smaller one
_DUST = 1e-14  # what is left of a cancellation


@dataclass(frozen=True, eq=False)
class Rescaled:
    """`backend` sees `x / columns`, and each row divided by `rows`. An integer column's unit must be 1."""

    backend: Backend
    rows: Floats
    columns: Floats

    @property
    def name(self) -> str:
        return self.backend.name

    def accepts(self, problem: Problem) -> bool:
        return problem.is_linear and self.backend.accepts(problem)

    def solve(self, problem: Problem, deadline: Deadline, *, gap: float = 0.0, start: Any = None) -> Solution:
        rows, columns = self.rows, self.columns
        shown = replace(
            problem,
            cost=problem.cost * columns,
            matrix=sparse.csr_array(
                sparse.diags_array(1 / rows) @ problem.matrix @ sparse.diags_array(columns)
            ),
            row_lower=problem.row_lower / rows,
            row_upper=problem.row_upper / rows,
            lower=problem.lower / columns,
            upper=problem.upper / columns,
        )
        found = self.backend.solve(shown, deadline, gap=gap, start=start)
        if found.x is not None and problem.integer.any() and problem.breaks_a_row(found.x * columns):
            return self.backend.solve(problem, deadline, gap=gap)  # a big M set a unit far above the amounts
        return replace(
            found,
            x=None if found.x is None else found.x * columns,
            row_duals=None if found.row_duals is None else found.row_duals / rows,
            column_duals=None if found.column_duals is None else found.column_duals / columns,
        )


def in_good_units(backend: Backend, problem: Problem) -> Backend:
    """`backend`, rescaled if the numbers of `problem` are beyond a solver's reach."""
    if not (problem.is_linear and problem.matrix.nnz and _is_badly_scaled(problem)):
        return backend
    numbers = sparse.hstack([abs(problem.matrix), sparse.csr_array(_sides(problem)[:, None])], format="csr")
    largest = np.repeat(numbers.max(axis=1).toarray().ravel(), np.diff(numbers.indptr))
    numbers.data[numbers.data <= _DUST * np.minimum(largest, 1.0)] = 0.0
    numbers.eliminate_zeros()
    entries = numbers.tocoo()
    rows, columns = _balance(entries, np.append(~problem.integer, False))
    shown = (entries.data * columns[entries.col] / rows[entries.row])[entries.col < len(problem.cost)]
    return Rescaled(backend, rows, columns[:-1]) if (shown > _LEAST_COEFFICIENT).all() else backend


def _is_badly_scaled(problem: Problem) -> bool:
    entries = np.abs(problem.matrix.tocsr().data)
    if entries.max() > _HUGE_COEFFICIENT:
        return True
    if not problem.integer.any():
        return False
    # Beside large amounts, such a price leaves rounding errors that the search mistakes for violations.
    if (entries[~problem.integer[problem.matrix.tocsr().indices]] > _LARGE_COEFFICIENT).any():
        return True
    # A search over integers lets rows and bounds be broken by 1e-6, which may be all there is of an amount.
    sizes = abs(problem.matrix)
    amounts = _sides(problem) + sizes @ problem.integer
    has_tiny_row = ((amounts < TINY_SIDE) & (amounts > _DUST * sizes.sum(axis=1))).any()
    return bool(has_tiny_row or ((entries < _TINY_COEFFICIENT) & (entries > _DUST)).any())


def _sides(problem: Problem) -> Floats:
    sides = np.abs([problem.row_lower, problem.row_upper])
    return sides.max(axis=0, initial=0.0, where=np.isfinite(sides))


def _balance(sizes: sparse.coo_array, is_free: Bools) -> tuple[Floats, Floats]:
    """Powers of two as units of the rows and the free columns, in which the logarithms of `sizes` are least."""
    from scipy.sparse.linalg import lsqr

    height, width = sizes.shape
    columns = sparse.diags_array(1.0 * is_free, format="csr")[sizes.col]
    system = sparse.hstack([sparse.eye_array(height, format="csr")[sizes.row], -columns], format="csr")
    weights = 1 / np.sqrt(np.maximum(abs(system).sum(axis=0), 1))
    logs = weights * lsqr(system * weights, np.log2(sizes.data), 1e-4, 1e-4, iter_lim=100)[0]
    return 2.0 ** logs[:height].round(), 2.0 ** logs[-width:].round()
