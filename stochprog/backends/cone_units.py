"""Units in which to show a cone program to the solver. Clarabel's own scaling ignores the sides."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from stochprog.arrays import Floats, Sparse
from stochprog.backends.cone_program import SMALL_SHARE, ConeProgram, typical


class Units(NamedTuple):
    """The solver sees `x / columns`, each row divided by `rows`, and the objective divided by `objective`."""

    columns: Floats
    rows: Floats
    objective: float


def given(program: ConeProgram) -> Units:
    """The modeller's own, but for the objective's: Clarabel's tolerances are absolute below 1."""
    return _with_objective(program, np.ones(len(program.cost)), np.ones(len(program.sides)))


def balanced(program: ConeProgram) -> Units:
    """Those in which the logarithms of the matrix and the sides have the least sum of squares."""
    entries = sparse.hstack([program.matrix, sparse.csr_array(program.sides[:, None])], format="coo")
    entries.eliminate_zeros()
    if not entries.nnz:
        return given(program)
    width, freedom = len(program.cost), _row_freedom(program)
    columns = sparse.eye_array(width + 1, width, format="csr")  # the sides' column is not scaled
    system = sparse.hstack([-columns[entries.col], freedom[entries.row]], format="csr")
    weights = 1 / np.sqrt(np.maximum(system.power(2).sum(axis=0), 1))
    logs = weights * lsqr(system * weights, np.log(np.abs(entries.data)), 1e-4, 1e-4, iter_lim=100)[0]
    return _with_objective(program, np.exp(logs[:width]), np.exp(freedom @ logs[width:]))


def ignoring_far_limits(program: ConeProgram) -> Units:
    """Balanced for the other rows. A limit of 1e15 that never binds would else set the size of everything."""
    far, sides = program.far_rows, program.sides.copy()
    sides[far] = 0.0
    units = balanced(replace(program, sides=sides))
    units.rows[far] = np.maximum(units.rows[far], program.sides[far])
    return units


def uniform(program: ConeProgram) -> Units:
    """One unit for all amounts. It helps where a side that nearly cancels has misled `balanced`."""
    size = float(np.abs(np.delete(program.sides, program.far_rows)).max(initial=0.0)) or 1.0
    return _with_objective(program, np.full(len(program.cost), size), np.full(len(program.sides), size))


def near(program: ConeProgram, x: Floats, size: float, before: Units) -> Units:
    """Those in which a rough solution from the units `before`, its rows and its objective are about 1."""
    least = max(SMALL_SHARE * typical(x / before.columns), 1e-4)
    columns = np.maximum(np.abs(x), least * before.columns)
    reach = program.magnitudes @ columns + np.abs(program.sides)
    freedom = _row_freedom(program)
    shares, largest = freedom.tocoo(), np.zeros(freedom.shape[1])
    whole = shares.data == 1
    np.maximum.at(largest, shares.col[whole], reach[shares.row[whole]])
    units = _with_objective(program, columns, np.exp(freedom @ np.log(np.where(largest, largest, 1.0))))
    return units._replace(objective=min(units.objective, max(size, 1e-6 * units.objective)))


def _with_objective(program: ConeProgram, columns: Floats, rows: Floats) -> Units:
    prices = np.abs(program.cost) * columns + program.quadratic.diagonal() * columns**2
    # Between the typical and the largest, so that neither tiny weights nor one penalty set the unit.
    return Units(columns, rows, float(np.sqrt(typical(prices) * prices.max(initial=0.0))) or 1.0)


def _row_freedom(program: ConeProgram) -> Sparse:
    """Maps free numbers to the logarithms of row scales that leave every cone the same set.

    A cone's rows share one scale, unless it bounds a geometric mean of its first two: then those have
    one each, and the others take the same mean of the two.
    """
    linear = program.equalities + program.inequalities
    sizes = np.array([1] * linear + [cone.size for cone in program.cones], dtype=int)
    starts = np.cumsum(sizes) - sizes
    exponents = np.array([0.0] * linear + [cone.exponent for cone in program.cones])
    exponents[np.searchsorted(starts, program.rotated)] = 0.5
    group = np.repeat(np.arange(len(sizes)), sizes)
    share = np.where(exponents > 0, exponents, 1.0)[group]
    share[starts], share[starts[exponents > 0] + 1] = 1.0, 0.0
    places = np.tile(np.arange(len(group)), 2), np.concatenate([2 * group, 2 * group + 1])
    freedom = sparse.csr_array((np.concatenate([share, 1 - share]), places), (len(group), 2 * len(sizes)))
    freedom.eliminate_zeros()
    return freedom
