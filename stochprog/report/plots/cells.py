"""The partition that `ssam` or `sam` ended with."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from stochprog.api.arguments import check_program
from stochprog.arrays import Floats
from stochprog.errors import ModelError
from stochprog.report.plots.figures import BLUE, DARK, RED, axes_or_new, finish, legend
from stochprog.results import Result
from stochprog.subproblems.tree_solution import element_names
from stochprog.uncertainty.partition import Partition

_HIDDEN_TAIL = 1e-3  # of an unbounded axis, at each end


def partition(
    program: Any, result: Result, axes: Sequence[str | int] | None = None, *, ax: Any = None
) -> Figure:
    """The cells projected on two axes, each with a dot at its mean whose area is its probability.

    Args:
        program: the program that `result` solved.
        result: fresh from `ssam` or `sam`.
        axes: one or two of them, by name or by number from 0; by default the two that were cut most. An axis
            is a random entry. Where entries are correlated it is a factor, named `factor 0` and so on.
        ax: Matplotlib axes to draw on, in place of a new figure.
    """
    check_program(program)
    if not isinstance(result, Result):
        raise ModelError(f"plots.partition takes a result of sp.solve, not a {type(result).__name__}")
    cells: Partition = result._attached("partition", "ssam")
    if len(cells.axes.offset) != program.uncertainty.dimension or not len(cells.axes.offset):
        raise ModelError("the result does not belong to this program, or the program has no random data")
    names, offsets, scales = _units(cells, element_names(program.uncertainty.names))
    chosen = _chosen(axes, names, cells)
    low, mean, high = (offsets[chosen] + scales[chosen] * each[:, chosen] for each in _clipped(cells))
    ax = axes_or_new(ax, (6.4, 4.8))
    # Cells that differ only along other axes fall on each other.
    boxes, owner = np.unique(np.hstack([low, high, mean]), axis=0, return_inverse=True)
    mass = np.bincount(owner.ravel(), cells.mass)
    low, high, mean = np.hsplit(boxes, 3)
    count = f"{len(cells):,} cell{'' if len(cells) == 1 else 's'}"
    if len(chosen) == 1:
        bars = ax.bar(
            low[:, 0], mass, (high - low)[:, 0], align="edge", facecolor=(BLUE, 0.2), edgecolor=DARK
        )
        legend(ax, [bars, ax.scatter(mean[:, 0], mass, 14, RED, zorder=3)], [count, "a cell's mean"])
        ax.use_sticky_edges = False
        return finish(ax, names[chosen[0]], "probability of the cell")
    corners = [[(a, b), (c, b), (c, d), (a, d)] for a, b, c, d in boxes[:, :4]]
    outlines = PolyCollection(corners, facecolor=(BLUE, 0.06), edgecolor=DARK, linewidth=0.6)
    ax.add_collection(outlines)
    dots = ax.scatter(
        *mean.T, np.maximum(mass * min(3000, 200 / mass.max()), 1), BLUE, alpha=0.7, linewidth=0
    )
    projected = ", projected" if len(names) > 2 else ""
    legend(ax, [outlines, dots], [count + projected, "a cell's mean, sized by probability"])
    ax.margins(0.03)
    return finish(ax, names[chosen[0]], names[chosen[1]])


def _units(cells: Partition, entries: list[str]) -> tuple[list[str], Floats, Floats]:
    """Each coordinate's name, offset and scale: an entry's, if that entry depends on it alone."""
    loadings = cells.axes.loadings
    width, is_alone = loadings.shape[1], np.count_nonzero(loadings, axis=1) == 1
    names, offsets, scales = [f"factor {number}" for number in range(width)], np.zeros(width), np.ones(width)
    for entry in np.flatnonzero(is_alone)[::-1]:
        own = int(np.flatnonzero(loadings[entry])[0])
        names[own], offsets[own], scales[own] = entries[entry], cells.axes.offset[entry], loadings[entry, own]
    return names, offsets, scales


def _chosen(axes: Sequence[str | int] | None, names: list[str], cells: Partition) -> list[int]:
    if axes is None:
        cuts = [len(np.unique(lows)) for lows in cells.low.T]
        return sorted(np.argsort(np.negative(cuts), kind="stable")[:2].tolist())
    asked = [axes] if isinstance(axes, str | int) else list(axes)
    known: dict[Any, int] = {key: number for number, name in enumerate(names) for key in (name, number)}
    if not 1 <= len(asked) <= 2 or any(axis not in known for axis in asked):
        listed = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
        raise ModelError(f"axes must be one or two of {listed}, or of 0 to {len(names) - 1}, not {axes!r}")
    return [known[axis] for axis in asked]


def _clipped(cells: Partition) -> tuple[Floats, Floats, Floats]:
    """The cells' low ends, means and high ends, with an infinite end moved in to where the picture stops."""
    shares = np.repeat([[_HIDDEN_TAIL], [1 - _HIDDEN_TAIL]], len(cells.axes.laws), axis=1)
    tails = Partition(cells.axes).quantile(np.zeros(2, dtype=int), shares, shares[::-1])
    least, most = np.minimum(tails[0], cells.mean.min(axis=0)), np.maximum(tails[1], cells.mean.max(axis=0))
    return (
        np.where(np.isinf(cells.low), least, cells.low),
        cells.mean,
        np.where(np.isinf(cells.high), most, cells.high),
    )
