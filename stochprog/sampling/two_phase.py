"""Two-phase sampling: score a large pool cheaply, stratify it by score and evaluate a few of each stratum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.results import Estimate
from stochprog.sampling.checks import CountedFunction, Draw, checked_outputs, drawn_rows
from stochprog.sampling.scores import Score
from stochprog.sampling.stratified import pool_mean, whole_counts

_TAIL_FRACTIONS = np.array([0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.45])
_LIGHT_TAIL_FRACTIONS = np.array([0.03, 0.3])
_FEWEST_UNUSUAL = 10
_NUMBERS_PER_BATCH = 100_000  # larger batches leave the cache, and fault in fresh pages
_PROPORTIONAL_SHARE = 0.1  # a stratum whose probe looked flat may still hide rare outputs


@dataclass(frozen=True)
class TwoPhasePlan:
    """Everything that is fixed before the pool is drawn."""

    score: Score
    fractions: Floats  # of the pool that lie below each cut
    pool: int
    budget: int  # evaluations left for the probe and the main sample
    stderr: float | None
    confidence: float


def cut_fractions(pool: int, budget: int, is_heavy: tuple[bool, bool]) -> Floats:
    """Where to cut the pool: finely in the lower and the upper tail of the score, if that tail is heavy."""
    fine = _TAIL_FRACTIONS[_TAIL_FRACTIONS * pool >= 20]
    if budget < 600:
        fine = fine[::2]
    low, high = (fine if heavy else _LIGHT_TAIL_FRACTIONS for heavy in is_heavy)
    return np.concatenate([low, 1 - high[::-1]])


def _count_unusual(outputs: Floats) -> int:
    """How many outputs differ from the most common one."""
    return len(outputs) - int(np.unique(outputs, return_counts=True)[1].max())


def two_phase_mean(
    draw: Draw, function: CountedFunction, plan: TwoPhasePlan, rng: np.random.Generator
) -> Estimate:
    """Unbiased for any score. Its standard error includes the error of the pool itself."""
    sizes, members = _stratified_pool(draw, plan, rng)
    least = int(np.clip(plan.budget // (5 * len(sizes)), 3, 30))
    probes = _evaluated(function, [rows[:least] for rows in members])
    probed = np.concatenate(probes)
    remaining = sizes - np.minimum(sizes, least)
    spreads = np.array([probe.std(ddof=1) if len(probe) > 1 else 0.0 for probe in probes])

    budget = plan.budget - len(probed)
    weights = _guarded_weights(remaining, spreads)
    available = np.array([len(rows[least:]) for rows in members])
    counts = whole_counts(weights, budget, least, available)
    if plan.stderr is not None:
        # Aim under the target: spreads from a short probe are more often too small than too large.
        room = max((0.9 * plan.stderr) ** 2 - pool_mean(sizes, probes).pool_variance, plan.stderr**2 / 4)
        terms = (remaining * spreads / plan.pool) ** 2
        scale = np.sum(terms[terms > 0] / weights[terms > 0]) / (
            room + np.sum(terms / np.maximum(remaining, 1))
        )
        counts = np.minimum(counts, np.maximum(least, np.ceil(scale * weights))).astype(int)

    samples = _evaluated(function, [rows[least : least + n] for rows, n in zip(members, counts, strict=True)])
    mean = pool_mean(remaining, samples, probed)
    note = ""
    if _count_unusual(np.concatenate([probed, *samples])) < _FEWEST_UNUSUAL:
        note = "Nearly all outputs were equal. If others are merely rare, this interval is too narrow."
    elif plan.stderr is not None and mean.stderr > plan.stderr:
        cure = "pool" if mean.pool_variance > mean.sampling_variance else "budget or a lower target"
        note = f"The standard error is above its target of {plan.stderr:g}; a larger {cure} would cut it."
    lower, upper = mean.interval(plan.confidence)
    return Estimate(
        mean.value,
        mean.stderr,
        lower,
        upper,
        function.evaluations,
        plan.confidence,
        method="filtered",
        note=note,
    )


def _guarded_weights(sizes: Ints, spreads: Floats) -> Floats:
    """Neyman's weights, with some care for probes that understate a stratum's spread."""
    padded = np.pad(sizes * spreads, 1)
    neyman = np.maximum(padded[1:-1], np.maximum(padded[:-2], padded[2:]) / 2)
    weights = _PROPORTIONAL_SHARE * sizes / max(sizes.sum(), 1)
    return weights + (1 - _PROPORTIONAL_SHARE) * neyman / neyman.sum() if neyman.any() else weights


def _evaluated(function: CountedFunction, groups: list[Floats]) -> list[Floats]:
    return np.split(function(np.concatenate(groups)), np.cumsum([len(group) for group in groups])[:-1])


def _stratified_pool(draw: Draw, plan: TwoPhasePlan, rng: np.random.Generator) -> tuple[Ints, list[Floats]]:
    """The size of each stratum that has members, and as many of them as the budget could evaluate.

    The cuts come from earlier draws. A stratum's first members are therefore a random sample of it, and
    the pool streams by without being stored.
    """
    trial = [scores for _, scores in _scored_batches(draw, plan.score, math.ceil(plan.pool / 8), rng)]
    cuts = _cuts(np.concatenate(trial), plan.fractions)
    sizes = np.zeros(len(cuts) + 1, dtype=int)
    kept: list[list[Floats]] = [[] for _ in sizes]
    for rows, scores in _scored_batches(draw, plan.score, plan.pool, rng):
        strata = np.searchsorted(cuts, scores, side="right")
        for stratum in np.flatnonzero(sizes < plan.budget):
            arrivals = rng.permutation(np.flatnonzero(strata == stratum))  # `draw` may sort its rows
            kept[stratum].append(rows[arrivals[: plan.budget - sizes[stratum]]])
        sizes += np.bincount(strata, minlength=len(sizes))
    return sizes[sizes > 0], [np.concatenate(parts) for parts, size in zip(kept, sizes, strict=True) if size]


def _cuts(scores: Floats, fractions: Floats) -> Floats:
    """Quantiles of the scores. One that many scenarios share gets a stratum of its own."""
    cuts = np.unique(np.quantile(scores, fractions, method="nearest"))
    shared = np.array([np.count_nonzero(scores == cut) > 1 for cut in cuts])
    return np.union1d(cuts, np.nextafter(cuts[shared], np.inf))


def _scored_batches(
    draw: Draw, score: Score, count: int, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    batch = 256
    while count:
        rows = drawn_rows(draw, rng, min(batch, count))
        yield rows, checked_outputs(score(rows), len(rows), "score", rows)
        count -= len(rows)
        batch = max(256, _NUMBERS_PER_BATCH // rows[0].size)
