"""Cheap looks at a decision, which steer SSAM: where the gap lies, and which splits would close it."""

import math
import time
from dataclasses import dataclass

import numpy as np

from stochprog.arrays import Floats
from stochprog.methods.run import Run
from stochprog.methods.ssam import strata
from stochprog.methods.ssam.refinement import Refinement
from stochprog.methods.ssam.residual import Evidence, Residual
from stochprog.methods.ssam.sketch import braces, sketch
from stochprog.subproblems.extensive import extensive_size

_DRAWS, _DRAWS_PER_CELL = 200, 8
# While the master is this small, an iteration's fixed costs outweigh those of a few cells too many.
_SKETCHED_SIZE, _SKETCHED_NUMBERS = 15_000, 2**18
_FIRST_CELLS, _GROWTH, _BRACED_CELLS = 32, 4, 72
_AIM, _FAR_OFF = 0.3, 4  # times the tolerance
_LEAST_SHARE = 0.015  # of the gap; a sample says little about less


@dataclass(frozen=True, eq=False)
class Pilot:
    """A cheap look at one decision. It steers the run, and no bound rests on it."""

    residual: Residual
    evidence: Evidence
    rate: float
    """Evaluations per second; used only to fit a last test into a time limit."""
    draws: strata.Draws | None = None
    """Kept where the partition can be sketched from them."""

    @property
    def objective(self) -> float:
        return math.inf if len(self.residual.infeasible) else self.residual.jensen + self.evidence.total


def pilots_for(refinement: Refinement, x: Floats, effort: float) -> list[Pilot]:
    """Looks at the master's decision, and then at the guide while it is not known to be infeasible."""
    pilots, guide = [pilot_for(refinement, x, effort)], refinement.guide
    if guide is not None and not np.allclose(x, guide, rtol=1e-6, atol=1e-6 * np.abs(guide).max(initial=0.0)):
        pilots.append(pilot_for(refinement, guide, effort))
        if math.isinf(pilots[1].objective):
            refinement.guide = None
    return pilots


def pilot_for(refinement: Refinement, x: Floats, effort: float) -> Pilot:
    run, partition = refinement.run, refinement.partition
    start, before = time.perf_counter(), run.evaluations
    residual = Residual(run, partition, x, refinement.tails.farthest)
    draws = int(min(effort, 64) * max(_DRAWS, base_budget(run) // 200, _DRAWS_PER_CELL * len(partition)))
    cells, width = np.flatnonzero(partition.count > 1), partition.mean.shape[1]
    is_small = 2 * len(partition) < _sketched_cells(run) and draws * width <= _SKETCHED_NUMBERS
    kept = None
    if len(cells) and is_small and width == len(partition.axes.laws):
        evidence, kept = strata.survey(residual, cells, draws, _DRAWS_PER_CELL, run.rng())
    else:
        evidence = strata.estimate(residual, cells, draws, _DRAWS_PER_CELL, run.rng()).evidence
    return Pilot(residual, evidence, (run.evaluations - before) / (time.perf_counter() - start), kept)


def split_by_sketch(refinement: Refinement, pilot: Pilot, tolerance: float, most_cells: int) -> bool:
    """Makes several rounds of splits from the pilot's own draws. False if they suggest none."""
    partition, gap = refinement.partition, pilot.evidence.total
    if pilot.draws is None or math.isinf(pilot.objective) or not gap > 2 * _AIM * tolerance:
        return False
    most_cells = min(most_cells, _sketched_cells(refinement.run))
    share, rounds = max(_AIM * tolerance / gap, _LEAST_SHARE), 0
    for splits in sketch(
        partition, pilot.draws, share, min(most_cells, max(_FIRST_CELLS, _GROWTH * len(partition)))
    ):
        refinement.split(splits)
        rounds += 1
    # A guide stays where it is, and a search over integers pays too dearly for spare cells.
    will_move = pilot.residual.x is not refinement.guide and not refinement.run.stage.first.integer.any()
    if rounds and will_move and gap > _FAR_OFF * tolerance:
        splits = braces(partition, rounds)
        if 0 < len(splits.cells) <= min(most_cells, _BRACED_CELLS) - len(partition):
            refinement.split(splits)
    return rounds > 0


def _sketched_cells(run: Run) -> int:
    return int(_SKETCHED_SIZE // extensive_size(run.stage, 1))


def base_budget(run: Run) -> int:
    """Evaluations that take a fraction of a second, judged from the recourse's kind and size."""
    stage = run.stage
    if stage.closed_form is not None:
        return 2_000_000 // max(stage.dimension, 16)
    size = 1 + sum(stage.second.matrix.shape)
    return max(2000, min(200_000, 10**8 // size**2)) if stage.second.is_linear else 4000
