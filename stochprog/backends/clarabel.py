"""The back end for quadratic and conic problems: Clarabel, rerun in other units until it can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
from clarabel import SolverStatus
from scipy import sparse

from stochprog.backends import cone_units
from stochprog.backends.base import Solution
from stochprog.backends.clarabel_session import Session
from stochprog.backends.cone_program import ConeProgram, Point, Quality, typical
from stochprog.backends.cone_units import Units
from stochprog.core.problem import Problem
from stochprog.deadline import Deadline
from stochprog.errors import SolverError

ACCURATE = 1e-6
"""The relative error below which no other units are tried."""
_TOLERABLE = 1e-4
_REACH = 100  # in balanced units: the size up to which a point counts as moderate
_BOLD: dict[str, float] = {"max_iter": 100}  # other units are a better use of more
_CAUTIOUS = {"max_step_fraction": 0.9, "static_regularization_constant": 1e-10, "max_iter": 500}

# These four come with a ray in place of a solution. Every other status leaves the last iterate, which is
# judged on its merits: "solved" may be far off in the user's units, and a stall may be close enough.
_INFEASIBLE = (SolverStatus.PrimalInfeasible, SolverStatus.AlmostPrimalInfeasible)
_DUAL_INFEASIBLE = (SolverStatus.DualInfeasible, SolverStatus.AlmostDualInfeasible)


@dataclass(frozen=True)
class Clarabel:
    name: ClassVar[str] = "Clarabel"

    def accepts(self, problem: Problem) -> bool:
        return not problem.integer.any()

    def solve(self, problem: Problem, deadline: Deadline, *, gap: float = 0.0, start: Any = None) -> Solution:
        program = ConeProgram.of(problem)
        try:
            answer = solve(program, deadline)
        except SolverError:
            if (feasible := self._within_reach(problem, program, deadline)).status == "infeasible":
                raise
            return feasible
        if answer == "unbounded":
            feasible = self.solve(
                replace(problem, cost=np.zeros_like(problem.cost), quadratic=None), deadline
            )
            return feasible if feasible.x is None else Solution("unbounded", feasible.x, -np.inf)
        if isinstance(answer, str):
            return Solution(answer, bound=np.inf if answer == "infeasible" else -np.inf)
        return _solution(problem, program, answer)

    def _within_reach(self, problem: Problem, program: ConeProgram, deadline: Deadline) -> Solution:
        """Where the optimum recedes for ever, the best point of moderate size. It bounds nothing below."""
        reach = _REACH * cone_units.balanced(program).columns
        boxed = replace(
            problem, lower=np.maximum(problem.lower, -reach), upper=np.minimum(problem.upper, reach)
        )
        program = ConeProgram.of(boxed)
        answer = solve(program, deadline)
        if isinstance(answer, str):
            return Solution(answer)
        return replace(_solution(boxed, program, answer), bound=-np.inf)


def _solution(problem: Problem, program: ConeProgram, answer: "Answer") -> Solution:
    x, duals = problem.tidy(answer.point.x), -(program.origins.T @ answer.point.dual)
    quality, rows = answer.quality, len(problem.row_lower)
    # The point may violate rows by a hair, so the upper end gets the same room as the lower.
    objective = max(problem.objective(x), problem.constant + float(quality.bound + quality.doubt))
    return Solution(
        "optimal", x, objective, problem.constant + float(quality.bound), duals[:rows], duals[rows:]
    )


Failure = Literal["infeasible", "unbounded", "stopped"]


@dataclass(frozen=True, eq=False)
class Answer:
    point: Point
    quality: Quality
    units: Units
    options: dict[str, float]

    @property
    def error(self) -> float:
        """Lenient to an optimum of 0, which no solver finds to a relative accuracy."""
        return float(self.quality.error(self.quality.natural_size))

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.error, ACCURATE), float(self.quality.doubt)

    def runs_away_from(self, before: "Answer") -> bool:
        """Whether it only chases an optimum of 0 that no point attains, such as that of exp(-x)."""
        near_zero = before.quality.size <= before.quality.doubt and before.quality.violation <= _TOLERABLE
        return bool(near_zero and np.abs(self.point.x).max() > 1e3 * np.abs(before.point.x).max())


def solve(program: ConeProgram, deadline: Deadline) -> Answer | Failure:
    """Raises `SolverError` if no units give a tolerable solution, or a certificate that there is none."""
    best: Answer | None = None
    rays: dict[str, Failure] = {}
    statuses = []

    def attempts() -> Iterator[tuple[str, Units, dict[str, float]]]:
        ordinary = 1e-3 <= (typical(program.sides) or 1.0) <= 1e4 and not len(program.rotated)
        if len(program.far_rows):
            yield "guess", cone_units.ignoring_far_limits(program), _BOLD
        for options in (_BOLD, _CAUTIOUS):
            for choose in (cone_units.given, cone_units.balanced)[:: 1 if ordinary else -1]:
                if best is None or best.error > ACCURATE:
                    yield choose.__name__, choose(program), options
            if best is not None:
                yield (
                    "near",
                    cone_units.near(program, best.point.x, float(best.quality.size), best.units),
                    options,
                )
                if best.error <= ACCURATE:
                    return
        yield "guess", cone_units.uniform(program), _BOLD

    for kind, units, options in attempts():
        if deadline.passed:
            break
        status, point = Session(program, units, deadline, options).solve()
        statuses.append(str(status))
        if status in _INFEASIBLE or status in _DUAL_INFEASIBLE:
            if kind == "guess":  # these units may hide the limit that rules the ray out
                continue
            rays[kind] = "infeasible" if status in _INFEASIBLE else "unbounded"
            # A ray only shows that no solution is of a moderate size, which means little in bad units.
            if rays.get("balanced") == rays.get("given") is not None:
                break
            continue
        answer = Answer(point, program.judge(point), units, options)
        if best is not None and answer.runs_away_from(best):
            break
        if answer.error < np.inf and (best is None or answer.rank < best.rank):
            best = answer
        if answer.quality.error() <= ACCURATE:
            break
    if best is not None and best.error <= (ACCURATE if "balanced" in rays else _TOLERABLE):
        return best
    if deadline.passed:
        return "stopped"
    if best is not None and not rays and best.quality.violation <= _TOLERABLE and best.error <= 1:
        # Where no dual optimum exists the bounds are far apart, but hold. A runaway point proves nothing.
        moderate = np.abs(best.point.x) <= _REACH * cone_units.balanced(program).columns
        if moderate.all():
            return best
    if "balanced" in rays:
        return "infeasible" if rays["balanced"] == "infeasible" else _unbounded_if_feasible(program, deadline)
    raise SolverError(
        f"Clarabel could not solve a conic subproblem ({', '.join(statuses)}). Its optimum may not be "
        "attained, or the model's numbers may span too many orders of magnitude"
    )


def _unbounded_if_feasible(program: ConeProgram, deadline: Deadline) -> Failure:
    """An infeasible dual leaves open whether the problem itself is feasible."""
    nothing = sparse.csr_array(program.quadratic.shape)
    answer = solve(replace(program, cost=np.zeros_like(program.cost), quadratic=nothing), deadline)
    return answer if isinstance(answer, str) else "unbounded"
