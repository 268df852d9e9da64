"""One stage's linear program with its cuts, kept warm in HiGHS."""

import math
from dataclasses import dataclass, replace

import highspy
import numpy as np
from scipy import sparse

from stochprog.arrays import Floats
from stochprog.backends import Solution, backend_for
from stochprog.backends.highs import Status, load
from stochprog.backends.rescaled import Rescaled
from stochprog.core.problem import Problem
from stochprog.core.two_stage import with_slacks
from stochprog.deadline import Deadline, Stopped
from stochprog.errors import SolverError
from stochprog.subproblems.tree_cuts import Cuts
from stochprog.subproblems.tree_stages import Stage

_DUST = 1e-6
"""A violation that the solver's tolerance in the stage before explains, so that no cut could remove it."""
_LARGEST_BOX = 1e19  # HiGHS takes 1e20 for no bound
_STEEP_CUT, _DOUBT = 1e6, 1e-7


@dataclass(frozen=True, eq=False)
class Answer:
    value: float
    """The stage's cost plus the cuts' future cost: +inf if infeasible, -inf if they give no bound yet."""
    slopes: Floats
    """In the incoming state: of `value`, or of `violation` if infeasible."""
    x: Floats | None = None
    """A feasible point, if there is one."""
    cost: float = math.inf
    violation: float = 0.0
    boxed: bool = False
    """Whether the problem was unbounded, so that `x` is only the best within a box."""


class Blueprint:
    """What all solvers of one stage start from. Objectives and cuts are held times `scale`.

    The warm solver holds all sides and bounds times `zoom`, and so its solutions and objectives too.
    """

    def __init__(self, stage: Stage, scale: float, zoom: float) -> None:
        self.zoom = zoom
        self.stage, self.scale, own, matrix = stage, scale, stage.problem, stage.matrix
        self.height, self.width = own.matrix.shape
        self.given = np.arange(stage.given, dtype=np.int32)
        self.priced = np.flatnonzero(np.diff(stage.cost_slope.indptr)).astype(np.int32)
        self.prices = stage.cost_slope[self.priced].toarray()
        cells, self.cell_of = np.unique(matrix.rows * self.width + matrix.columns, return_inverse=True)
        self.cells = [divmod(cell, self.width) for cell in cells.tolist()]
        self.cell_base = matrix.base[np.divmod(cells, self.width)] if len(cells) else np.empty(0)
        self.has_integers = bool(own.integer.any())
        bare = self.with_future(own, Cuts.none(len(stage.outgoing)))
        sizes = ("constant", "lower", "upper", "row_lower", "row_upper")
        self.bare = replace(bare, matrix=bare.matrix.tocsc(), **{n: zoom * getattr(bare, n) for n in sizes})

    def cut_rows(self, rows: Floats) -> tuple[Floats, Floats]:
        """Coefficients of the outgoing state and of the future cost, and the rows' lower sides."""
        weights = np.where(rows[:, 0] == 1, self.scale, 1.0)
        return np.column_stack([-rows[:, 2:] * weights[:, None], rows[:, 0]]), rows[:, 1] * weights

    def with_future(self, problem: Problem, cuts: Cuts) -> Problem:
        """Adds the future cost as the last column, held at 0 until a cut bounds it."""
        dense, sides = self.cut_rows(cuts.rows)
        spread = sparse.eye_array(self.width + 1, format="csr")[np.append(self.stage.outgoing, self.width)]
        own = problem.matrix
        wider = sparse.csr_array((own.data, own.indices, own.indptr), shape=(self.height, self.width + 1))
        room = np.inf if len(cuts.optimality) else 0.0
        return Problem(
            cost=np.append(problem.cost, 1 / self.scale),
            matrix=sparse.vstack([wider, sparse.csr_array(dense) @ spread], "csr") if len(sides) else wider,
            row_lower=np.concatenate([problem.row_lower, sides]),
            row_upper=np.concatenate([problem.row_upper, np.full(len(sides), np.inf)]),
            lower=np.append(problem.lower, -room),
            upper=np.append(problem.upper, room),
            integer=np.append(problem.integer, False),
            constant=problem.constant,
        )


class StageSolver:
    def __init__(self, blueprint: Blueprint, deadline: Deadline) -> None:
        self.stage, self.scale, self.deadline = blueprint.stage, blueprint.scale, deadline
        self.cuts = Cuts.none(len(self.stage.outgoing))
        self._plan, self._zoom = blueprint, blueprint.zoom
        self._highs = load(blueprint.bare, self.scale, presolve="off", primal_feasibility_tolerance=1e-9)
        self._has_steep_cut = False

    def use(self, cuts: Cuts) -> None:
        """Puts `cuts` in place of the present ones."""
        if cuts is self.cuts:
            return
        held, highs = len(self.cuts.rows), self._highs
        if not np.array_equal(cuts.rows[:held], self.cuts.rows):
            highs.deleteRows(held, np.arange(self._plan.height, self._plan.height + held, dtype=np.int32))
            held = 0
        self.cuts = cuts
        matrix, sides = self._plan.cut_rows(cuts.rows[held:])
        sides = self._zoom * sides
        self._has_steep_cut |= bool(np.abs(matrix).max(initial=0.0) > _STEEP_CUT)
        rows, columns = np.nonzero(matrix)
        starts = np.searchsorted(rows, np.arange(len(sides))).astype(np.int32)
        places = np.append(self.stage.outgoing, self._plan.width)[columns].astype(np.int32)
        status = highs.addRows(
            len(sides), sides, np.full(len(sides), np.inf), len(rows), starts, places, matrix[rows, columns]
        )
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused a cut with a coefficient above 1e15; rescale the model")
        room = np.inf if len(cuts.optimality) else 0.0
        highs.changeColBounds(self._plan.width, -room, room)

    def solve(self, state: Floats, data: Floats, box: float) -> Answer:
        """`box` bounds the variables of a problem that would else be unbounded."""
        given = np.concatenate([state, data])
        if self._plan.has_integers:
            found = self._solve_cold(self.problem(state, data))
            if found.status == "optimal" and found.x is not None:
                return self._answer(found.bound, np.zeros(len(state)), found.x, data)
        elif self._run(given, given, data):
            solution = self._highs.getSolution()
            slopes = np.array(solution.col_dual[: len(state)]) / self.scale
            return self._answer(self._value, slopes, np.array(solution.col_value) / self._zoom, data)
        elif self._highs.getModelStatus() == Status.kUnbounded and (x := self._warm_in_box(box)) is not None:
            return replace(self._answer(-math.inf, np.zeros(len(state)), x, data), boxed=True)
        self._highs.clearSolver()
        return self._solve_with_care(self.problem(state, data), data, box)

    def floor(self, data: Floats) -> float:
        """The least value over all incoming states within their bounds, or -inf if there is none."""
        problem, size = self.stage.problem, self.stage.incoming
        lower, upper = (np.concatenate([ends[:size], data]) for ends in (problem.lower, problem.upper))
        if self._run(lower, upper, data) and self._sees_future:
            return self._value
        return -math.inf

    def problem(self, state: Floats, data: Floats) -> Problem:
        """The problem that `solve` solves, as arrays."""
        stage, own = self.stage, self.stage.problem
        moved = replace(
            own,
            cost=own.cost + stage.cost_slope @ data,
            matrix=stage.matrix.at(data),
            lower=np.concatenate([state, data, own.lower[stage.given :]]),
            upper=np.concatenate([state, data, own.upper[stage.given :]]),
        )
        return self._plan.with_future(moved, self.cuts)

    @property
    def _value(self) -> float:
        return self._highs.getObjectiveValue() / (self.scale * self._zoom)

    @property
    def _sees_future(self) -> bool:
        return self.stage.is_last or len(self.cuts.optimality) > 0

    def _run(self, lower: Floats, upper: Floats, data: Floats) -> bool:
        self.deadline.check()
        highs, matrix = self._highs, self.stage.matrix
        status = highs.changeColsBounds(len(lower), self._plan.given, self._zoom * lower, self._zoom * upper)
        if status == highspy.HighsStatus.kError:  # it would go on with the bounds of the solve before
            raise SolverError("HiGHS refused a state or an outcome of 1e20 or more; rescale the model")
        if len(self._plan.priced):
            costs = self.stage.problem.cost[self._plan.priced] + self._plan.prices @ data
            highs.changeColsCost(len(costs), self._plan.priced, self.scale * costs)
        if self._plan.cells:
            values = self._plan.cell_base + np.bincount(
                self._plan.cell_of, matrix.slopes * data[matrix.entries]
            )
            for (row, column), value in zip(self._plan.cells, values.tolist(), strict=True):
                highs.changeCoeff(row, column, value)
        highs.run()
        return highs.getModelStatus() == Status.kOptimal and not (self._has_steep_cut and self._is_in_doubt())

    def _is_in_doubt(self) -> bool:
        """HiGHS tolerates a tiny dual of the wrong sign, which on a steep cut hides a way down."""
        solution = self._highs.getSolution()
        duals = np.array(solution.row_dual[self._plan.height :])
        slopes = self._plan.cut_rows(self.cuts.rows[duals < 0])[0][:, :-1]
        state = np.array(solution.col_value)[self.stage.outgoing]
        hidden = -duals[duals < 0] @ np.abs(slopes) @ np.abs(state)
        return bool(hidden > _DOUBT * abs(self._highs.getObjectiveValue()))

    def _solve_cold(self, problem: Problem) -> Solution:
        backend = backend_for(problem)
        if self._zoom != 1 and not problem.integer.any():
            backend = Rescaled(backend, *(np.full(count, 1 / self._zoom) for count in problem.matrix.shape))
        solution = backend.solve(problem, self.deadline)
        if solution.status == "stopped":
            raise Stopped
        return solution

    def _is_clear(self, infeasible: Answer) -> bool:
        return infeasible.violation * self._zoom > _DUST * max(
            np.abs(infeasible.slopes).max(initial=0.0), 1.0
        )

    def _answer(self, value: float, slopes: Floats, columns: Floats, data: Floats) -> Answer:
        own, x = self.stage.problem, columns[: self._plan.width]
        x = own.tidy(x) if self._plan.has_integers else x
        cost = (
            own.constant
            + own.cost @ x
            + (x[self._plan.priced] @ self._plan.prices @ data if len(self._plan.priced) else 0)
        )
        return Answer(value if self._sees_future else -math.inf, slopes, x, float(cost))

    def _solve_with_care(self, problem: Problem, data: Floats, box: float) -> Answer:
        """Settles what the warm solver could not: infeasible, unbounded, or numerically hard."""
        size, elastic = self.stage.incoming, with_slacks(problem)
        least = self._solve_cold(replace(elastic, integer=np.zeros_like(elastic.integer)))
        if least.x is None or least.column_duals is None:
            return Answer(math.inf, np.zeros(size), violation=1.0)  # two bounds cross, whatever the state
        infeasible = Answer(math.inf, least.column_duals[:size], violation=least.objective)
        if self._is_clear(infeasible):
            several = np.count_nonzero(least.x[self._plan.width + 1 :]) > 1
            return (self._largest_violation(problem) if several else None) or infeasible
        slack = np.abs(elastic.matrix[:, self._plan.width + 1 :] @ least.x[self._plan.width + 1 :]) * 1.01
        problem = replace(problem, row_lower=problem.row_lower - slack, row_upper=problem.row_upper + slack)
        solution = self._solve_cold(problem)
        if solution.status == "unbounded":
            return replace(
                self._answer(-math.inf, np.zeros(size), self._in_box(problem, box), data), boxed=True
            )
        if solution.x is None:
            if self._plan.has_integers or least.objective > 0:
                return infeasible
            raise SolverError("HiGHS finds a stage's problem both feasible and infeasible; rescale the model")
        slopes = np.zeros(size) if solution.column_duals is None else solution.column_duals[:size]
        return self._answer(solution.bound, slopes, solution.x, data)

    def _largest_violation(self, problem: Problem) -> Answer | None:
        """Its cut states one conflict. Cuts from a sum of violations would be needed for every set of them."""
        height, width = problem.matrix.shape
        ones, far = sparse.csr_array(np.ones((height, 1))), np.full(height, np.inf)
        relaxed = Problem(
            cost=np.append(np.zeros(width), 1.0),
            matrix=sparse.block_array([[problem.matrix, ones], [problem.matrix, -ones]], format="csr"),
            row_lower=np.concatenate([problem.row_lower, -far]),
            row_upper=np.concatenate([far, problem.row_upper]),
            lower=np.append(problem.lower, 0.0),
            upper=np.append(problem.upper, np.inf),
            integer=np.zeros(width + 1, dtype=bool),
        )
        least = self._solve_cold(relaxed)
        if least.status != "optimal" or least.column_duals is None:
            return None
        answer = Answer(math.inf, least.column_duals[: self.stage.incoming], violation=least.objective)
        return answer if self._is_clear(answer) else None

    def _warm_in_box(self, box: float) -> Floats | None:
        highs, own = self._highs, self._plan.bare
        columns = np.arange(self.stage.given, self._plan.width, dtype=np.int32)
        lower, upper = own.lower[columns], own.upper[columns]
        highs.changeColsBounds(len(columns), columns, *_boxed(lower, upper, box * self._zoom))
        highs.run()
        solved = highs.getModelStatus() == Status.kOptimal
        x = np.array(highs.getSolution().col_value) / self._zoom if solved else None
        highs.changeColsBounds(len(columns), columns, lower, upper)
        return x

    def _in_box(self, problem: Problem, box: float) -> Floats:
        while box < _LARGEST_BOX:
            lower, upper = _boxed(
                problem.lower, problem.upper, np.append(np.full(self._plan.width, box), np.inf)
            )
            x = self._solve_cold(replace(problem, lower=lower, upper=upper)).x
            if x is not None:
                return x
            box *= 30
        raise SolverError(
            "a stage's problem has no solution of a size that HiGHS can hold; rescale the model"
        )


def _boxed(lower: Floats, upper: Floats, box: Floats | float) -> tuple[Floats, Floats]:
    return (
        np.where(np.isinf(lower), np.minimum(-box, upper), lower),
        np.where(np.isinf(upper), np.maximum(box, lower), upper),
    )
