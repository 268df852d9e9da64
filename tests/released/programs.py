"""The programs behind the stored files, with their optima in closed form. Changing one orphans its files."""

import math
from functools import cache

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy import stats

import stochprog as sp

LEVELS = np.arange(12.0) ** 2
SPREAD = np.array([[2.0, 0.0, 0.0], [1.0, 2.0, 0.0], [0.5, -1.0, 3.0]])


def shortfall(law, size=1, most_short=None):
    """min x + 3 E(sum of d - x)+. The best x is the quantile of the sum at 2/3."""
    m = pyo.ConcreteModel("shortfall")
    m.d = pyo.Param(range(size), mutable=True)
    m.x = pyo.Var(bounds=(0, 500))
    m.y = pyo.Var(bounds=(0, most_short))
    m.meet = pyo.Constraint(expr=m.x + m.y >= sum(m.d[i] for i in range(size)))
    m.cost = pyo.Objective(expr=m.x + 3 * m.y)
    return sp.declare(m, [sp.decide(m.x), sp.observe(m.d, law), sp.decide(m.y)])


def _normal_optimum(mean, deviation):
    return mean + 3 * deviation * stats.norm.pdf(stats.norm.ppf(2 / 3))


def _listed_optimum(sums):
    return min(x + 3 * np.maximum(sums - x, 0).mean() for x in sums)


def continuous():
    return shortfall(stats.expon(scale=10)), 10 * (math.log(3) + 1)


def discrete():
    return shortfall(sp.Discrete(LEVELS), 2), _listed_optimum(np.add.outer(LEVELS, LEVELS).ravel())


def factors():
    law = sp.Factors([10, 20, 30], SPREAD, stats.norm())
    return shortfall(law, 3), _normal_optimum(60, np.linalg.norm(SPREAD.sum(axis=0)))


def correlated():
    law = stats.multivariate_normal([10, 20], [[4, 3], [3, 9]])
    return shortfall(law, 2), _normal_optimum(30, math.sqrt(19))


def many_entries():
    return shortfall(stats.norm(5, 1), 40), _normal_optimum(200, math.sqrt(40))


def integer():
    m = pyo.ConcreteModel("depots")
    m.d = pyo.Param(mutable=True)
    m.open = pyo.Var(range(4), within=pyo.Binary)
    m.trucks = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, 20))
    m.meet = pyo.Constraint(expr=sum(2**i * m.open[i] for i in range(4)) + 4 * m.trucks >= m.d)
    m.cost = pyo.Objective(expr=sum(2**i * m.open[i] for i in range(4)) + 9 * m.trucks)
    demands = np.array([3, 8, 10, 17])
    program = sp.declare(m, [sp.decide(m.open), sp.observe(m.d, sp.Discrete(demands)), sp.decide(m.trucks)])
    return program, min(x + 9 * np.ceil(np.maximum(demands - x, 0) / 4).mean() for x in range(16))


def convex():
    """min |x|^2 + E|d - x|^2, which is least at half the mean."""
    x, y, d = cp.Variable(2, name="x"), cp.Variable(2, name="y"), cp.Parameter(2, name="d")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(y)), [x + y == d])
    law = sp.Discrete([[0, 2], [4, 6]])
    return sp.declare(problem, [sp.decide(x), sp.observe(d, law), sp.decide(y)]), 18.0


def college():
    """Birge and Louveaux's financial planning example (section 1.2)."""
    m = pyo.ConcreteModel("college")
    m.growth = pyo.Param(range(3), range(2), mutable=True)
    m.invest = pyo.Var(range(3), range(2), within=pyo.NonNegativeReals)
    m.above, m.below = (pyo.Var(within=pyo.NonNegativeReals) for _ in range(2))
    wealth = [55, *(sum(m.growth[t, a] * m.invest[t, a] for a in range(2)) for t in range(3))]
    m.budget = pyo.Constraint(range(3), rule=lambda m, t: sum(m.invest[t, :]) == wealth[t])
    m.goal = pyo.Constraint(expr=wealth[3] == 80 + m.above - m.below)
    m.utility = pyo.Objective(expr=m.above - 4 * m.below, sense=pyo.maximize)
    law, timeline = sp.Discrete([[1.25, 1.14], [1.06, 1.12]]), []
    for t in range(3):
        timeline += [sp.decide(m.invest[t, :]), sp.observe([m.growth[t, 0], m.growth[t, 1]], law)]
    return sp.declare(m, [*timeline, sp.decide(m.above, m.below)]), -1.51408464


def black_box():
    """min E(a - r)^2, which is the variance."""
    return sp.Simulation(lambda x, r: (x[0] - r.ravel()) ** 2, stats.norm(1, 2), {"a": (-5, 5)}), 4.0


def string_form():
    m = pyo.ConcreteModel("string form")
    m.r = pyo.Param(mutable=True)
    m.a = pyo.Var(bounds=(-5, 5))
    m.cost = pyo.Objective(expr=(m.a - m.r) ** 2 + pyo.cos(m.a - 1) ** 2 - pyo.exp(-((m.a - 1) ** 4)))
    return sp.declare(m, [sp.decide(m.a), sp.observe(m.r, stats.norm(1, 2))]), 4.0


def infeasible():
    return shortfall(sp.Discrete([1, 600]), most_short=10), math.inf


@cache
def known(name):
    """A program and its optimum."""
    return globals()[name]()
