"""The oracle for linear and mixed-integer recourse: stored bases first, warm HiGHS for the misses.

Where the misses are many, and only the sides of the rows are random, a compiled simplex takes over from both.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from stochprog.arrays import Bools, Floats, Ints, triplets
from stochprog.backends import backend_for
from stochprog.backends.base import cost_scale
from stochprog.backends.highs import Status, load, watch
from stochprog.core.two_stage import TwoStage
from stochprog.deadline import Deadline, Stopped
from stochprog.errors import SolverError
from stochprog.subproblems.bunching import BasisPool
from stochprog.subproblems.recourse import Batch
from stochprog.subproblems.stacked import FEWEST_STACKED, solve_stacked, stack_size

if TYPE_CHECKING:
    from stochprog.subproblems.simplex import BatchSimplex

_CHUNK = 8192  # outcomes at a time, so that the work stays in the cache
_INFEASIBLE_BEFORE_SCREENING = 8
_WATCHED_NONZEROS = 50_000
_SIMPLEX_ROWS, _SIMPLEX_CHUNK = 1500, 512
# Work is counted in nonzeros handed to HiGHS, plus a toll for each solve. Loading Numba costs about this much.
_LOADING_WORK, _TOLL = 1_500_000, 400
_COMPILING_SECONDS = 30
# A tolerated violation understates the cost, so it is tolerated only where nothing else is feasible: a
# master's decision may lie that little outside.
_STRICT, _LENIENT = 1e-9, 1e-7
_BIG_M = 1e3
VIOLATION = 1e-6
"""The least total violation that counts as infeasible without asking the solver."""


class LinearRecourse:
    def __init__(self, stage: TwoStage, deadline: Deadline) -> None:
        second = stage.second
        self._stage, self._deadline = stage, deadline
        self._has_integers = bool(second.integer.any())
        self._has_big_m = self._has_integers and np.abs(second.matrix.data).max(initial=0.0) > _BIG_M
        slopes, columns, _ = triplets(stage.cost_slope)
        self._scale = cost_scale(np.abs(second.cost) + np.bincount(columns, np.abs(slopes), len(second.cost)))
        self._highs = load(second, self._scale, mip_rel_gap=0.0)
        if self._has_integers or second.matrix.nnz > _WATCHED_NONZEROS:
            watch(self._highs, deadline)
        if not self._has_integers:
            self._highs.setOptionValue("presolve", "off")
            self._highs.setOptionValue("primal_feasibility_tolerance", _STRICT)
        self._rows = stage.moving_rows.astype(np.int32)
        self._row_lower, self._row_upper = second.row_lower[self._rows], second.row_upper[self._rows]
        self._random_costs = np.flatnonzero(np.diff(stage.cost_slope.indptr)).astype(np.int32)
        # HiGHS drops tiny coefficients, and crashes when asked for the basis of a matrix that has none left.
        can_bunch = stage.has_fixed_recourse and not self._has_integers and self._highs.getNumNz()
        self._pool = BasisPool(second, stage.moving_rows) if can_bunch else None
        self._screens = bool(can_bunch)
        self._simplex: BatchSimplex | None = None
        self._patience = _LOADING_WORK if can_bunch and len(second.row_lower) <= _SIMPLEX_ROWS else math.inf
        self._work, self._stack_size = 0.0, stack_size(stage)
        self.solves = 0

    def __call__(
        self, x: Floats, outcomes: Floats, slopes: bool = False, bases: list[Any] | None = None
    ) -> Batch:
        """`bases` has a place for each outcome, where its last basis is kept for the next call to start from."""
        stage, count = self._stage, len(outcomes)
        offset, slope = stage.movement(x)
        if self._pool is not None:
            self._pool.move_to(offset, slope)
        values = np.empty(count)
        bounds = np.empty(count) if self._has_integers else values
        duals = np.zeros((count, len(offset))) if slopes and not self._has_integers else None
        for start in range(0, count, _CHUNK):
            part = slice(start, start + _CHUNK)
            self._chunk(
                x,
                offset,
                slope,
                outcomes[part],
                values[part],
                bounds[part],
                None if duals is None else duals[part],
                bases if count <= _CHUNK else None,
            )
        direct = stage.direct_cost(x)
        if direct.any():
            extra = outcomes @ direct
            values, bounds = values + extra, bounds + extra
        if duals is None:
            return Batch(values, bounds)
        return Batch(values, bounds, stage.decision_slopes(duals, outcomes), duals @ slope + direct, duals)

    def _chunk(
        self,
        x: Floats,
        offset: Floats,
        slope: Floats,
        outcomes: Floats,
        values: Floats,
        bounds: Floats,
        duals: Floats | None,
        bases: list[Any] | None,
    ) -> None:
        self._deadline.check()
        pool, by_entry = self._pool, np.ascontiguousarray(outcomes.T)
        unsolved = np.ones(len(outcomes), dtype=bool)
        if pool is not None:
            pool.settle(by_entry, unsolved, values, duals)
            # A small pool settles outcomes faster than the compiled simplex could, and a large one slower.
            self._work = max(self._work + len(outcomes) * (len(pool.bases) - 100) / 10, 0.0)
        if self._simplex is not None or (self._stack_size and len(outcomes) >= FEWEST_STACKED):
            self._solve_together(offset, slope, outcomes, unsolved, values, duals)
        infeasible = 0
        for index in np.flatnonzero(unsolved).tolist():
            if not unsolved[index]:
                continue
            self._deadline.check()
            unsolved[index] = False
            moved = offset + slope @ outcomes[index]
            if bases is not None and bases[index] is not None:
                self._highs.setBasis(bases[index])
            if not self._solve(moved, outcomes[index]):
                values[index], bounds[index] = self._solve_cold(x, outcomes[index], index, duals)
                infeasible += values[index] == math.inf
                if infeasible == _INFEASIBLE_BEFORE_SCREENING and self._screens:
                    self._screen(x, outcomes, unsolved, values)
                continue
            values[index] = self._highs.getObjectiveValue() / self._scale
            if bases is not None:
                bases[index] = self._highs.getBasis()
            if self._has_integers:
                bounds[index] = min(self._highs.getInfo().mip_dual_bound / self._scale, values[index])
            elif duals is not None:
                duals[index] = np.array(self._highs.getSolution().row_dual)[self._rows] / self._scale
            self._work += _TOLL + self._stage.second.matrix.nnz
            if self._work > self._patience and self._start_simplex(moved):
                pool = None
                self._solve_together(offset, slope, outcomes, unsolved, values, duals)
            elif pool is not None and pool.wants_basis():
                vertex = self._vertex(moved)
                if vertex and (basis := pool.add(*vertex)):
                    pool.apply(basis, by_entry, np.flatnonzero(unsolved), unsolved, values, duals)

    def _start_simplex(self, moved: Floats) -> bool:
        """Hands HiGHS's basis to the compiled simplex. If that keeps failing, it is tried ever less often."""
        from stochprog.subproblems.simplex import BatchSimplex, is_compiled

        self._work, self._patience = 0.0, 2 * self._patience
        vertex = self._vertex(moved)
        if vertex is None or (self._deadline.remaining < _COMPILING_SECONDS and not is_compiled()):
            return False
        self._simplex, self._pool = BatchSimplex(self._stage.second, self._rows, self._scale, *vertex), None
        return True

    def _solve_together(
        self,
        offset: Floats,
        slope: Floats,
        outcomes: Floats,
        unsolved: Bools,
        values: Floats,
        duals: Floats | None,
    ) -> None:
        """By the compiled simplex, or else stacked. What either leaves open stays `unsolved`."""
        waiting = np.flatnonzero(unsolved)
        for part in np.array_split(waiting, 1 + len(waiting) // (self._stack_size or _SIMPLEX_CHUNK)):
            self._deadline.check()
            if not len(part):
                continue
            moved = offset + outcomes[part] @ slope.T
            if self._simplex is not None:
                costs, found = self._simplex.solve(moved)
            elif answer := solve_stacked(self._stage, moved, outcomes[part], self._scale):
                costs, found = answer
            else:
                continue
            proven = ~np.isnan(costs)
            values[part[proven]], unsolved[part[proven]] = costs[proven], False
            if duals is not None:
                duals[part[proven]] = found[proven]
            self.solves += int(proven.sum())

    def _solve(self, moved: Floats, outcome: Floats) -> bool:
        """Whether a warm solve reached an optimum."""
        highs, costs, matrix = self._highs, self._random_costs, self._stage.recourse_matrix
        refused = highs.changeRowsBounds(
            len(moved), self._rows, self._row_lower + moved, self._row_upper + moved
        )
        if len(costs):
            cost = (self._stage.second.cost + self._stage.cost_slope @ outcome)[costs]
            highs.changeColsCost(len(costs), costs, self._scale * cost)
        if matrix.is_random:
            places, base, owner = self._random_coefficients
            coefficients = base + np.bincount(owner, matrix.slopes * outcome[matrix.entries])
            for (row, column), coefficient in zip(places, coefficients.tolist(), strict=True):
                highs.changeCoeff(row, column, coefficient)
        highs.run()
        if not self._has_integers and highs.getModelStatus() != Status.kOptimal:
            highs.setOptionValue("primal_feasibility_tolerance", _LENIENT)
            highs.run()
            highs.setOptionValue("primal_feasibility_tolerance", _STRICT)
        self.solves += 1
        is_optimal = int(refused) >= 0 and highs.getModelStatus() == Status.kOptimal
        return is_optimal and not (self._has_big_m and self._rounding_matters())

    def _rounding_matters(self) -> bool:
        """Whether a value that HiGHS takes for whole is far enough off to open a big-M row."""
        second = self._stage.second
        y = np.array(self._highs.getSolution().col_value)
        return bool(np.abs(second.matrix @ (y - second.tidy(y))).max() > VIOLATION)

    @cached_property
    def _random_coefficients(self) -> tuple[list[list[int]], Floats, Ints]:
        matrix = self._stage.recourse_matrix
        places, owner = np.unique(np.column_stack([matrix.rows, matrix.columns]), axis=0, return_inverse=True)
        return places.tolist(), matrix.base[places[:, 0], places[:, 1]], owner.ravel()

    def _solve_cold(
        self, x: Floats, outcome: Floats, index: int, duals: Floats | None
    ) -> tuple[float, float]:
        """The value and bound where the warm solve found no optimum. An outcome is never dropped."""
        if self._highs.getModelStatus() == Status.kInfeasible and not self._has_integers:
            return math.inf, math.inf
        self._highs.clearSolver()
        problem = self._stage.recourse_problem(x, outcome)
        try:
            solution = backend_for(problem).solve(problem, self._deadline)
        except SolverError as error:
            raise SolverError(f"{error}, on the recourse of the outcome {outcome.tolist()}") from error
        if solution.status == "stopped":
            raise Stopped
        if duals is not None and solution.row_duals is not None:
            duals[index] = solution.row_duals[self._rows]
        return solution.objective - problem.constant, solution.bound - problem.constant

    def _vertex(self, moved: Floats) -> tuple[Ints, Floats] | None:
        """HiGHS's basic columns and its point, with the unmoved activities of the rows as further columns."""
        solution, (status, basic) = self._highs.getSolution(), self._highs.getBasicVariables()
        if int(status) != 0:
            return None
        activities = np.array(solution.row_value)
        activities[self._rows] -= moved
        columns = np.where(basic >= 0, basic, len(self._stage.second.cost) - 1 - basic)  # row i is -1 - i
        return columns, np.concatenate([solution.col_value, activities])

    @cached_property
    def _elastic(self) -> "LinearRecourse":
        return LinearRecourse(self._stage.elastic(), self._deadline)

    def _screen(self, x: Floats, outcomes: Floats, unsolved: Bools, values: Floats) -> None:
        """Infeasible outcomes leave no basis to share, but their least violations do."""
        second = self._stage.second
        if (second.lower > second.upper).any() or (second.row_lower > second.row_upper).any():
            hopeless = np.flatnonzero(unsolved)  # no slack cures a pair of crossed bounds
        else:
            hopeless = np.flatnonzero(unsolved)[self._elastic(x, outcomes[unsolved]).values > VIOLATION]
        values[hopeless], unsolved[hopeless] = math.inf, False
