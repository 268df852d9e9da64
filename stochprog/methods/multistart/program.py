"""Lets `multistart` take a `Program` that leaves nothing to decide after the observation."""

from dataclasses import dataclass, replace

import numpy as np

from stochprog.arrays import Floats
from stochprog.core.program import Program
from stochprog.core.simulation import Simulation
from stochprog.core.simulation_rule import Rule
from stochprog.core.two_stage import TwoStage


def not_a_rule(program: Program) -> str | None:
    later = program.columns.take(np.flatnonzero(program.column_stage > 0))
    if later.positions:
        return f"{next(iter(later.positions))} is decided after an observation, so it is not in string form"
    if program.stages > 2 or (program.closed_form is None and (len(later) or program.row_stage.any())):
        return "it was compiled to a linear or conic program whose cost takes a solve for each outcome"
    if any(program.row_stage[cone.start] == 0 for cone in program.cones):
        return "it was compiled to a convex program with cones in its first stage"
    return None


@dataclass(frozen=True, eq=False)
class _TotalCost:
    stage: TwoStage
    work = 0
    may_jump = False

    def values(self, x: Floats, outcomes: Floats) -> Floats:
        stage = self.stage
        later = (
            stage.closed_form(x, outcomes, False)[0] if stage.closed_form else outcomes @ stage.direct_cost(x)
        )
        return stage.first.objective(x) + later

    def mean_gradient(self, x: Floats, outcomes: Floats, weights: Floats) -> tuple[Floats, Floats]:
        stage, first = self.stage, self.stage.first
        slope = first.cost if first.quadratic is None else first.cost + first.quadratic @ x
        if stage.closed_form is None:
            return self.values(x, outcomes), slope + stage.first_cost_slope @ (weights @ outcomes)
        later, slopes, _ = stage.closed_form(x, outcomes, True)
        return first.objective(x) + later, slope + weights @ np.asarray(slopes)


def as_simulation(program: Program | Simulation) -> Simulation:
    if not isinstance(program, Program):
        return program
    stage = TwoStage.of(program)
    linear = replace(stage.first, cost=np.zeros_like(stage.first.cost), constant=0.0, quadratic=None)
    row_names = tuple(program.rows.describe(int(row)) for row in program.rows_of(0))
    rule = Rule(program.decision_names, linear, row_names, (), np.full(len(linear.cost), np.nan))
    return Simulation.compiled(_TotalCost(stage), program.uncertainty, rule, "min", program.name)
