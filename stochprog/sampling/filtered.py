"""The mean of a costly function of cheap scenarios: evaluate mostly those that matter."""

import math

import numpy as np

from stochprog.arrays import Floats
from stochprog.errors import MethodError, ModelError
from stochprog.results import Estimate
from stochprog.sampling.checks import (
    CountedFunction,
    Draw,
    Evaluate,
    Seed,
    as_numbers,
    check_confidence,
    checked_count,
    checked_positive,
)
from stochprog.sampling.logistic import LogisticFilter, logistic_mean
from stochprog.sampling.pilot import Pilot, run_pilot
from stochprog.sampling.two_phase import TwoPhasePlan, cut_fractions, two_phase_mean

SMALLEST_BUDGET = 200
DEFAULT_BUDGET = 2000
_BUDGET_WITH_TARGET = 50_000
_LOGISTIC_BUDGET = 1_000_000
_POOL_PER_EVALUATION = 250
_LARGEST_DEFAULT_POOL = 4_000_000


def filtered_mean(
    draw: Draw,
    evaluate: Evaluate,
    budget: int | None = None,
    seed: Seed = None,
    *,
    stderr: float | None = None,
    confidence: float = 0.95,
    features: Evaluate | None = None,
    score: Evaluate | None = None,
    pool: int | None = None,
    method: str | LogisticFilter = "two-phase",
) -> Estimate:
    """Estimate the mean of `evaluate(rows)` over independent rows from `draw(rng, n)`.

    A pilot learns to order scenarios by their `features(rows)`, by default the rows themselves; your own
    `score(rows)` replaces it. Then `pool` scenarios are scored, and a sample of each stratum is evaluated.
    A poor score widens the interval but adds no bias. Either tail may be the heavy one.

    `budget` caps all evaluations, the pilot's too: 2,000 by default, or 50,000 when a target `stderr` decides
    how many are spent. `method="logistic"`, or a `LogisticFilter`, runs the procedure of Rush et al.

    >>> estimate = filtered_mean(lambda rng, n: rng.normal(size=(n, 3)), lambda x: np.exp(x[:, 0]), seed=0)
    >>> estimate.evaluations <= 2000 and estimate.stderr < 0.01
    True
    """
    check_confidence(confidence)
    stderr = None if stderr is None else checked_positive(stderr, "stderr")
    rng = np.random.default_rng(seed)
    function = CountedFunction(evaluate, "evaluate")

    def feature_table(rows: Floats) -> Floats:
        return rows.reshape(len(rows), -1) if features is None else _checked_features(features, rows)

    method = LogisticFilter() if method == "logistic" else method
    if isinstance(method, LogisticFilter):
        if score is not None or pool is not None:
            raise MethodError(
                "score and pool belong to the two-phase method; a logistic filter takes features"
            )
        budget = checked_count(_LOGISTIC_BUDGET if budget is None else budget, "budget", 1)
        return logistic_mean(draw, function, feature_table, method, budget, stderr, confidence, rng)
    if method != "two-phase":
        raise MethodError(f"method must be 'two-phase', 'logistic' or a LogisticFilter, not {method!r}")
    if score is not None and features is not None:
        raise MethodError("give features to learn a score from, or a score, but not both")
    if budget is None:
        budget = DEFAULT_BUDGET if stderr is None else _BUDGET_WITH_TARGET
    budget = checked_count(budget, "budget", SMALLEST_BUDGET, "to probe and sample every stratum")
    pool = None if pool is None else checked_count(pool, "pool", 1000)

    if score is None:
        pilot = run_pilot(draw, function, feature_table, _pilot_size(budget, stderr), rng)
    else:
        pilot = Pilot(score, variance=0.0, is_heavy=(True, True))
    pool = pool or _default_pool(budget, stderr, pilot.variance)
    left = budget - function.evaluations
    plan = TwoPhasePlan(
        pilot.score, cut_fractions(pool, left, pilot.is_heavy), pool, left, stderr, confidence
    )
    return two_phase_mean(draw, function, plan, rng)


def _pilot_size(budget: int, stderr: float | None) -> int:
    return min(budget // 4, max(500, budget // 20) if stderr is None else 500, 5000)


def _default_pool(budget: int, stderr: float | None, variance: float) -> int:
    if stderr is None:
        return min(_POOL_PER_EVALUATION * budget, _LARGEST_DEFAULT_POOL)
    usual = _POOL_PER_EVALUATION * min(budget, DEFAULT_BUDGET)
    return math.ceil(min(max(usual, 4 * variance / stderr**2), _LARGEST_DEFAULT_POOL))


def _checked_features(features: Evaluate, rows: Floats) -> Floats:
    table = as_numbers(features(rows), "features")
    if table.ndim == 0 or len(table) != len(rows):
        raise ModelError(f"features must return one row for each of {len(rows)} scenarios, not {table.shape}")
    if not np.isfinite(table).all():
        raise ModelError("features returned NaN or an infinite value")
    return table.reshape(len(rows), -1)
