"""The Jensen master: the extensive form on the cells' means, whose optimum lies under the true one."""

from typing import Any

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.backends import Solution
from stochprog.core.problem import Problem
from stochprog.core.two_stage import TwoStage
from stochprog.subproblems.extensive import extensive_form


class JensenMaster:
    """Keeps what carries over between partitions: outcomes that must be feasible, and the last basis."""

    def __init__(self, stage: TwoStage) -> None:
        self._stage = stage
        self.witnesses: Floats = np.empty((0, stage.dimension))
        self.rays: Floats = np.empty((0, stage.dimension))
        self.start: Any = None

    def problem(self, means: Floats, masses: Floats) -> Problem:
        weights = np.concatenate([masses, np.zeros(len(self.witnesses))])
        return extensive_form(self._stage, np.vstack([means, self.witnesses]), weights, self.rays)

    def remember(self, solution: Solution) -> None:
        self.start = solution.basis

    def inherit(self, parents: Ints) -> None:
        """After a split, each cell's recourse starts from its parent's basis."""
        if self.start is None:
            return
        cells = int(parents.max()) + 1
        statuses = []
        for old, head, size in zip(
            self.start,
            self._stage.first.matrix.shape[::-1],
            self._stage.second.matrix.shape[::-1],
            strict=True,
        ):
            end = head + cells * size
            added = [
                status
                for parent in parents[cells:].tolist()
                for status in old[head + parent * size : head + (parent + 1) * size]
            ]
            statuses.append([*old[:end], *added, *old[end:]])
        self.start = tuple(statuses)

    def require(self, outcomes: Floats, rays: Floats | None = None) -> bool:
        """Asks for feasible recourse in these outcomes and along these rays. Whether any of them is new."""
        before = len(self.witnesses) + len(self.rays)
        witnesses = np.unique(np.vstack([self.witnesses, outcomes]), axis=0)
        all_rays = self.rays if rays is None else np.unique(np.vstack([self.rays, rays]), axis=0)
        if len(witnesses) + len(all_rays) == before:
            return False
        self.witnesses, self.rays, self.start = witnesses, all_rays, None
        return True
