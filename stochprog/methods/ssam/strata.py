"""Stratified estimates of the residual's mean that also visit the tails.

The residual is 0 nearly everywhere and large in rare places. So half of all draws push one axis into a
tail, with a log-uniform tail probability, and importance weights undo the push.
"""

import math
from dataclasses import dataclass

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.methods.ssam.residual import FARTHEST_TAIL, Evidence, Residual
from stochprog.sampling.bounds import margin
from stochprog.sampling.moments import Moments
from stochprog.subproblems.hazards import Hazards
from stochprog.uncertainty.partition import Partition

_SMALLEST_SHARE = 2.0**-54
_ORDINARY_DENSITY = 10.0  # an outcome that tilts favour less than this is mostly left to the strata


@dataclass(frozen=True, eq=False)
class Draws:
    """A sample in the order of its cells, with the residual's slopes. Its weights add up to about their mass."""

    cells: Ints
    points: Floats
    weights: Floats
    slopes: Floats


@dataclass(frozen=True, eq=False)
class StratifiedEstimate:
    evidence: Evidence
    stderr: float = 0.0
    skewness: float = 0.0
    degrees: float = math.inf

    def margin(self, error: float) -> float:
        return margin(self.stderr, self.skewness, self.degrees, error)


def estimate(
    residual: Residual, cells: Ints, draws: int, least: int, rng: np.random.Generator
) -> StratifiedEstimate:
    """Spends about `draws` on `cells`, in proportion to the root of their mass, and `least` or more on each."""
    partition = residual.partition
    evidence = Evidence(partition)
    if not len(cells):
        return StratifiedEstimate(evidence)
    counts = _allotted(partition.mass[cells], draws, least)
    stops, powers = np.cumsum(counts), np.zeros((3, len(cells)))
    for first in range(0, stops[-1], partition.chunk):
        owner = np.searchsorted(stops, np.arange(first, min(first + partition.chunk, stops[-1])), "right")
        points, weights = draw_with_tails(partition, cells[owner], rng, residual.farthest_tail)
        terms = partition.mass[cells[owner]] * weights * residual(cells[owner], points)
        evidence.add(cells[owner], points, terms / counts[owner])
        powers += [np.bincount(owner, terms**power, len(cells)) for power in (1, 2, 3)]
    mean, square, cube = powers / counts
    variances = np.maximum(square - mean**2, 0.0) / (counts - 1)
    variance = float(variances.sum())
    if not variance > 1e-200:
        return StratifiedEstimate(evidence)
    third = float(((cube - 3 * mean * square + 2 * mean**3) / counts**2).sum())
    degrees = 1 / float(((variances / variance) ** 2 / (counts - 1)).sum())  # Satterthwaite's
    return StratifiedEstimate(evidence, math.sqrt(variance), third / variance**1.5, degrees)


def jointly_rare(
    residual: Residual, cells: Ints, hazards: Hazards, draws: int, rng: np.random.Generator
) -> StratifiedEstimate:
    """As `estimate`, for the outcomes that the tilts make far likelier, and that it would therefore miss."""
    partition, bins, tilts = residual.partition, hazards.bins, hazards.tilts
    evidence, moments, each = Evidence(partition), Moments(), 1 + min(draws, partition.chunk) // len(tilts)
    chunks = math.ceil(draws / (each * len(tilts)))
    for _ in range(chunks):
        uniforms = bins.draw(tilts, each, rng)
        points = partition.axes.from_uniforms(uniforms)
        own, terms = partition.locate(points), np.zeros(len(points))
        inside = np.isin(own, cells)
        terms[inside] = residual(own[inside], points[inside])
        terms /= _ORDINARY_DENSITY + bins.density(tilts, uniforms)
        evidence.add(own, points, terms / (chunks * len(points)))
        moments.add(terms)
    return StratifiedEstimate(evidence, moments.stderr, moments.mean_skewness, moments.count - 1)


def survey(
    residual: Residual, cells: Ints, draws: int, least: int, rng: np.random.Generator
) -> tuple[Evidence, Draws]:
    """As `estimate`, for a sample that is small enough to keep and on which no bound rests."""
    partition = residual.partition
    counts, evidence = _allotted(partition.mass[cells], draws, least), Evidence(partition)
    own = np.repeat(cells, counts)
    points, weights = draw_with_tails(partition, own, rng, residual.farthest_tail)
    weights *= np.repeat(partition.mass[cells] / counts, counts)
    rises, slopes = residual.with_slopes(own, points)
    evidence.add(own, points, weights * rises)
    return evidence, Draws(own, points, weights, slopes)


def _allotted(masses: Floats, draws: int, least: int) -> Ints:
    roots = np.sqrt(masses) + 1e-150
    return np.maximum(np.ceil(draws * roots / roots.sum()), least).astype(int)


def draw_with_tails(
    partition: Partition, cells: Ints, rng: np.random.Generator, farthest: float = FARTHEST_TAIL
) -> tuple[Floats, Floats]:
    """One point in each of `cells`, and its importance weight, which is at most 2."""
    count, axes, log_range = len(cells), len(partition.axes.laws), math.log(0.5 / farthest)
    below = np.maximum(rng.random((count, axes)), _SMALLEST_SHARE)
    above = 1 - below
    coin, pick, depth = rng.random((3, count))
    pushed = np.flatnonzero(coin < 0.5)
    places, tail = (pushed, (axes * pick[pushed]).astype(int)), 0.5 * np.exp(-log_range * depth[pushed])
    is_low = coin[pushed] < 0.25
    below[places], above[places] = np.where(is_low, tail, 1 - tail), np.where(is_low, 1 - tail, tail)
    tails = np.minimum(below, above)
    density = ((tails >= farthest) / tails) @ np.full(axes, 0.5 / (log_range * axes))
    return partition.quantile(cells, below, above), 2 / (1 + density)
