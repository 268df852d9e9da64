"""Which axes share a table of pieces."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from stochprog.arrays import Ints
from stochprog.uncertainty.axes import Axes
from stochprog.uncertainty.discrete import Discrete
from stochprog.uncertainty.pieces.base import Pieces
from stochprog.uncertainty.pieces.intervals import Intervals
from stochprog.uncertainty.pieces.runs import Runs
from stochprog.uncertainty.pieces.subsets import Subsets


class Family(NamedTuple):
    """Axes that keep their pieces in one table, so that one call serves them all."""

    pieces: Pieces
    axes: Ints
    coordinates: Ints
    """One row for each of `axes`."""
    wholes: Ints
    """The piece that is the whole of each axis."""


def families(axes: Axes) -> list[Family]:
    """All scalar discrete axes are one family, and so are all that have the same law."""
    members: dict[Hashable, list[int]] = {}
    for axis, law in enumerate(axes.laws):
        members.setdefault(Runs if isinstance(law, Discrete) and law.dimension == 1 else law, []).append(axis)
    found = []
    for key, own in members.items():
        laws: dict[Any, int] = {}
        wholes = np.array([laws.setdefault(axes.laws[axis], len(laws)) for axis in own])
        kind = Runs if key is Runs else Subsets if isinstance(key, Discrete) else Intervals
        coordinates = np.array(
            [range(axes.coordinates[axis].start, axes.coordinates[axis].stop) for axis in own]
        )
        found.append(Family(kind(*laws), np.array(own), coordinates, wholes))
    return found
