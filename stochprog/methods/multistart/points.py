"""Starting points that are spread over a rule's bounds and linear constraints."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stochprog.arrays import Floats
from stochprog.backends import Solution
from stochprog.core.problem import Problem
from stochprog.core.simulation_rule import Rule
from stochprog.sampling.designs import latin_hypercube

_REACH = 5.0  # how far to look along a side with no bound, in multiples of the first guess
_CONCENTRATION = 0.3  # below 1, so that mixtures of many vertices do not all sit near the centre


def starting_points(
    rule: Rule, count: int, rng: np.random.Generator, solve: Callable[[Problem], Solution]
) -> list[Floats]:
    """The user's guess, the centre, vertices and random points; none if the linear constraints conflict."""
    linear = rule.linear
    if (linear.lower > linear.upper).any() or (feasible := solve(linear).x) is None:
        return []
    guess = np.where(np.isnan(rule.start), feasible, rule.start).clip(linear.lower, linear.upper)
    reach = _REACH * np.maximum(np.abs([guess, feasible]).max(axis=0), 1.0)
    lower = np.where(np.isfinite(linear.lower), linear.lower, np.minimum(guess, feasible) - reach)
    upper = np.where(np.isfinite(linear.upper), linear.upper, np.maximum(guess, feasible) + reach)
    vertices = _vertices(replace(linear, lower=lower, upper=upper), count, rng, solve)
    if len(linear.row_lower):
        centre = vertices.mean(axis=0)
        inside = rng.dirichlet(np.full(len(vertices), _CONCENTRATION), count) @ vertices
    else:
        centre = (lower + upper) / 2
        inside = lower + (upper - lower) * latin_hypercube(count, len(lower), rng)
    guesses = [] if np.isnan(rule.start[lower < upper]).all() else [guess]
    return list(_distinct(np.array([*guesses, centre, *vertices[: count // 2], *inside]))[:count])


def _vertices(
    box: Problem, count: int, rng: np.random.Generator, solve: Callable[[Problem], Solution]
) -> Floats:
    """Where each parameter is highest, then where each is lowest, then in random directions."""
    size = len(box.lower)
    axes = np.eye(size)[rng.permutation(size)]
    directions = np.vstack([-axes, axes, rng.normal(size=(count, size))])[: max(2 * count, min(size, 200))]
    directions += 1e-3 * rng.normal(size=directions.shape) / size  # breaks ties at random
    directions /= np.where(box.upper > box.lower, box.upper - box.lower, 1.0)
    found = [solve(replace(box, cost=direction)).x for direction in directions]
    return _distinct(np.array([box.tidy(x) for x in found if x is not None]).reshape(-1, size))


def _distinct(points: Floats) -> Floats:
    return points[np.sort(np.unique(points.round(9), axis=0, return_index=True)[1])]
