"""HiGHS, for linear and mixed-integer problems."""

import math
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np

from stochprog.arrays import Floats
from stochprog.backends.base import Solution, cost_scale
from stochprog.core.magnify import largest_finite, magnification, magnified
from stochprog.core.problem import Problem
from stochprog.deadline import Deadline
from stochprog.errors import SolverError

Status = highspy.HighsModelStatus
_STOPPED = (Status.kTimeLimit, Status.kInterrupt)
_NO_OPTIMUM = (Status.kUnbounded, Status.kUnboundedOrInfeasible)
_WATCHED_NONZEROS = 20_000  # a smaller LP ends before anyone could want to interrupt it
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    {"presolve": "off"},
    {"solver": "ipm"},
    {"presolve": "off", "simplex_strategy": 4},  # the primal simplex: the dual one refuses steps of 1e12
)


def load(problem: Problem, scale: float = 1.0, **options: Any) -> highspy.Highs:
    """A silent HiGHS that holds the linear part of `problem`, with its objective times `scale`."""
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "small_matrix_value": 1e-12, **options}.items():
        highs.setOptionValue(name, value)
    matrix = problem.matrix.tocsr()
    status = highs.passModel(
        matrix.shape[1],
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        scale * problem.constant,
        scale * problem.cost,
        problem.lower,
        problem.upper,
        problem.row_lower,
        problem.row_upper,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        problem.integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the problem: a coefficient exceeds 1e15 or a bound 1e20; rescale it")
    if not matrix.shape[1]:
        highs.addVar(0.0, 0.0)  # HiGHS calls a model without columns empty, and ignores its rows
    if problem.integer.any():
        highs.setOptionValue("mip_abs_gap", 0.0)
        # This heuristic takes some 5 ms whatever the size, which doubles the time of a small recourse.
        highs.setOptionValue("mip_heuristic_run_feasibility_jump", bool(matrix.nnz > _WATCHED_NONZEROS))
    return highs


def watch(highs: highspy.Highs, deadline: Deadline) -> None:
    """Lets `deadline` end a running solve. The callback is also where Python gets to handle Ctrl-C."""

    def poll(event: Any) -> None:
        if deadline.passed:
            event.interrupt()

    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
        callback.subscribe(poll)


@dataclass(frozen=True)
class Highs:
    name: str = "highs"

    def accepts(self, problem: Problem) -> bool:
        return problem.is_linear

    def solve(self, problem: Problem, deadline: Deadline, *, gap: float = 0.0, start: Any = None) -> Solution:
        size = 0.0 if problem.integer.any() else largest_finite(problem.row_lower, problem.row_upper)
        factor = magnification(size, problem.lower, problem.upper)
        if factor == 1:
            return self._solve(problem, deadline, gap, start)
        found = self._solve(magnified(problem, factor), deadline, gap, start)
        return replace(
            found,
            x=None if found.x is None else found.x / factor,
            row_duals=None if found.row_duals is None else found.row_duals * factor,
            column_duals=None if found.column_duals is None else found.column_duals * factor,
        )

    def _solve(self, problem: Problem, deadline: Deadline, gap: float, start: Any) -> Solution:
        scale, has_integers = cost_scale(problem.cost), problem.integer.any()
        for options in _ATTEMPTS:
            if has_integers and "solver" in options:  # some versions would then drop the integers
                continue
            highs = load(problem, scale, mip_rel_gap=gap, time_limit=deadline.remaining, **options)
            if has_integers or problem.matrix.nnz > _WATCHED_NONZEROS:
                watch(highs, deadline)
            if start is not None and not has_integers:
                highs.setBasis(_basis(*start))
                start = None
            highs.run()
            status = highs.getModelStatus()
            if status == Status.kOptimal or (status in _STOPPED and has_integers):
                solution = _read(highs, problem, scale)
                if not has_integers or solution.x is None:
                    return solution
                polished = self._polished(problem, solution, deadline)
                if not problem.breaks_a_row(solution.x) or _is_settled(problem, polished, gap):
                    return polished
                return self._branched(problem, np.array(highs.getSolution().col_value), deadline, gap)
            if status in _STOPPED:
                return Solution("stopped")
            # Presolve and tight tolerances both call some feasible problems infeasible: ask again without.
            if status == Status.kInfeasible and options is not _ATTEMPTS[0]:
                return Solution("infeasible", bound=math.inf)
            if status in _NO_OPTIMUM and problem.cost.any():
                feasible = self.solve(replace(problem, cost=np.zeros_like(problem.cost)), deadline)
                return Solution("unbounded", feasible.x, -math.inf) if feasible.x is not None else feasible
        raise SolverError(f"HiGHS failed, also from cold: {highs.modelStatusToString(status)}")

    def _branched(self, problem: Problem, x: Floats, deadline: Deadline, gap: float) -> Solution:
        """HiGHS takes 1e-7 for a whole number, though times a big M it opens a row. This branches on it."""
        weights = abs(problem.matrix).max(axis=0).toarray().ravel()
        leaks = np.abs(x - x.round()) * weights * (problem.integer & (problem.lower < problem.upper))
        if not leaks.any():
            raise SolverError("HiGHS's whole numbers break a constraint; make its big-M coefficients smaller")
        column, whole = int(leaks.argmax()), float(x.round()[leaks.argmax()])
        low, high, parts = problem.lower[column], problem.upper[column], []
        for ends in ((whole, whole), (low, whole - 1), (whole + 1, high)):
            if ends[0] <= ends[1]:
                lower, upper = problem.lower.copy(), problem.upper.copy()
                lower[column], upper[column] = ends
                parts.append(self.solve(replace(problem, lower=lower, upper=upper), deadline, gap=gap))
        best = min(parts, key=lambda part: part.objective)
        status = "stopped" if any(part.status == "stopped" for part in parts) else best.status
        return replace(best, status=status, bound=min(part.bound for part in parts))

    def _polished(self, problem: Problem, solution: Solution, deadline: Deadline) -> Solution:
        """A search over integers lets rows be broken by 1e-6, which a recourse would call infeasible."""
        x, whole = solution.x, problem.integer
        if x is None or whole.all():
            return solution
        activity = problem.matrix @ x
        if ((activity >= problem.row_lower - 1e-9) & (activity <= problem.row_upper + 1e-9)).all():
            return solution
        lower, upper = np.where(whole, x, problem.lower), np.where(whole, x, problem.upper)
        rest = self.solve(replace(problem, lower=lower, upper=upper, integer=np.zeros_like(whole)), deadline)
        if rest.status != "optimal":
            return solution
        return replace(
            solution, x=rest.x, objective=rest.objective, bound=min(solution.bound, rest.objective)
        )


def _is_settled(problem: Problem, solution: Solution, gap: float) -> bool:
    """Whether it is feasible, and as near to its bound as was asked or as time allowed."""
    is_near = solution.objective - solution.bound <= max(gap, 1e-6) * abs(solution.objective)
    is_feasible = solution.x is not None and not problem.breaks_a_row(solution.x)
    return is_feasible and (is_near or solution.status == "stopped")


def _basis(columns: Any, rows: Any) -> highspy.HighsBasis:
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = list(columns), list(rows)
    basis.alien = True  # it may have too many basic entries or too few; HiGHS then repairs it
    return basis


def _read(highs: highspy.Highs, problem: Problem, scale: float) -> Solution:
    info, solution = highs.getInfo(), highs.getSolution()
    count = len(problem.cost)
    if problem.integer.any():
        bound = info.mip_dual_bound / scale if info.valid and info.mip_node_count >= 0 else -math.inf
        if info.primal_solution_status != int(highspy.SolutionStatus.kSolutionStatusFeasible):
            return Solution("stopped", bound=bound)
        x = problem.tidy(np.array(solution.col_value))
        objective, proven = problem.objective(x), highs.getModelStatus() == Status.kOptimal
        return Solution("optimal" if proven else "stopped", x, objective, min(bound, objective))
    x = np.array(solution.col_value[:count])
    row_duals, column_duals = np.array(solution.row_dual) / scale, np.array(solution.col_dual[:count]) / scale
    objective = problem.objective(x)
    doubt = _doubt(x, column_duals, problem.lower, problem.upper)
    doubt += _doubt(np.array(solution.row_value), row_duals, problem.row_lower, problem.row_upper)
    basis = highs.getBasis()  # `getBasicVariables` is quicker, but can crash where presolve did all the work
    statuses = (basis.col_status[:count], basis.row_status) if basis.valid and count else None
    return Solution(
        "optimal", problem.tidy(x), objective, objective - doubt, row_duals, column_duals, statuses
    )


def _doubt(values: Floats, duals: Floats, lower: Floats, upper: Floats) -> float:
    """What duals of the wrong sign, which HiGHS tolerates, could still gain. They matter at tiny weights."""
    room = np.abs(np.where(duals > 0, values - lower, upper - values))
    return float(np.abs(duals) @ np.minimum(room, 10 * np.abs(values).max(initial=1.0)))
