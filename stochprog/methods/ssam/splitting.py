"""Which cells to split, and where: on the axis and at the point that raise Jensen's bound the most."""

from dataclasses import dataclass

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.methods.ssam.residual import Evidence, Residual
from stochprog.uncertainty.partition import Partition, Splits

_AXES_TRIED = 4
_WORTHWHILE = 0.02  # the share of a cell's gap that a split must gain to be chosen for its gain


def worst_cells(evidence: Evidence, amount: float, most: int) -> Ints:
    """The fewest cells that hold `amount` of the gap, in rising order of their numbers."""
    order = np.argsort(-evidence.by_cell, kind="stable")[: min(most, np.count_nonzero(evidence.by_cell))]
    return np.sort(order[: 1 + np.searchsorted(np.cumsum(evidence.by_cell[order]), amount)])


@dataclass(frozen=True, eq=False)
class _Leads:
    """Axes along which a cell's residual bends, each with a point that shows it."""

    cells: Ints
    axes: Ints
    scores: Floats
    on_axis: Floats
    """1 on the axis's coordinates, and 0 elsewhere."""
    probes: Floats
    """The cell's mean, moved along the axis to that point."""
    bends: Floats
    """The residual's slope at that point."""


def best_splits(residual: Residual, evidence: Evidence, cells: Ints) -> Splits:
    """One split for each of `cells` that can be split, chosen by trying a few."""
    partition = residual.partition
    leads = _leads(residual, evidence, cells)
    trials = _trials(residual, leads)
    shares, means = partition.halves(trials)
    valid = np.flatnonzero((shares > 0).all(axis=0))
    own = trials.cells[valid]
    rises = residual(np.tile(own, 2), means[:, valid].reshape(2 * len(valid), means.shape[2])).reshape(2, -1)
    gains = partition.mass[own] * (shares[:, valid] * rises).sum(axis=0)
    gains[gains < _WORTHWHILE * evidence.by_cell[own]] = 0.0
    # Where no single split gains, as at a bend in a corner, the axis that bends the most opens the way.
    order = np.lexsort((-np.tile(leads.scores, 2)[valid], -gains, own))
    return trials.take(valid[order[np.unique(own[order], return_index=True)[1]]])


def _leads(residual: Residual, evidence: Evidence, chosen: Ints) -> _Leads:
    partition = residual.partition
    cells, points, amounts = evidence.suspects()
    kept = np.isin(cells, chosen)
    cells, points, amounts = cells[kept], points[kept], amounts[kept]
    _, bends = residual.with_slopes(cells, points)
    offsets = points - partition.mean[cells]
    starts = [place.start for place in partition.axes.coordinates]
    by_axis = np.maximum(np.add.reduceat(bends * offsets, starts, axis=1), 0.0)
    moved = np.add.reduceat(np.abs(offsets), starts, axis=1) > 0
    by_axis = by_axis / np.maximum(by_axis.sum(axis=1, keepdims=True), 1e-300) + 1e-9 * moved
    by_axis *= amounts[:, None]
    distinct, firsts, row = np.unique(cells, return_index=True, return_inverse=True)
    scores = np.add.reduceat(by_axis, firsts, axis=0)
    top = np.argsort(-scores, axis=1, kind="stable")[:, :_AXES_TRIED]
    rows, ranks = np.nonzero(
        np.take_along_axis(scores, top, axis=1) > 1e-3 * scores.max(axis=1, keepdims=True)
    )
    axes = top[rows, ranks]
    witness = np.lexsort((-by_axis.T, np.broadcast_to(row, by_axis.T.shape)))[axes, firsts[rows]]
    on_axis = (np.searchsorted(starts, np.arange(points.shape[1]), "right") - 1 == axes[:, None]).astype(
        float
    )
    probes = np.where(on_axis, points[witness], partition.mean[distinct[rows]])
    return _Leads(distinct[rows], axes, scores[rows, axes], on_axis, probes, bends[witness] * on_axis)


def _trials(residual: Residual, leads: _Leads) -> Splits:
    """For each lead: a cut where the tangents at the mean and at the probe meet; then one at the mean."""
    mean = residual.partition.mean[leads.cells]
    rises, slopes = residual.with_slopes(leads.cells, leads.probes)
    steps = leads.probes - mean
    climbs = np.einsum("ij,ij->i", slopes, steps)
    bent = (rises > 1e-9 * climbs) & (climbs > 0)
    fraction = np.where(bent, np.clip(1 - rises / np.where(bent, climbs, 1.0), 0.0, 1.0), 0.5)
    normals = np.where(bent[:, None], slopes * leads.on_axis, leads.bends)
    normals = np.where((np.einsum("ij,ij->i", normals, steps) > 0)[:, None], normals, steps)
    directions = np.where(leads.on_axis.sum(axis=1, keepdims=True) == 1, leads.on_axis, normals)
    directions = np.tile(directions, (2, 1))
    through = np.vstack([mean + fraction[:, None] * steps, mean])
    return Splits(
        np.tile(leads.cells, 2),
        np.tile(leads.axes, 2),
        directions,
        np.einsum("ij,ij->i", directions, through),
    )


def widest_splits(partition: Partition, importance: Floats) -> Splits:
    """Halves every cell at its mean, on the coordinate whose spread times `importance` is the largest."""
    everything = np.arange(len(partition))
    spread = partition.spread(everything) * importance
    cells = np.flatnonzero(spread.any(axis=1))
    coordinates = spread[cells].argmax(axis=1)
    axes = np.searchsorted([place.start for place in partition.axes.coordinates], coordinates, "right") - 1
    return Splits(cells, axes, np.eye(spread.shape[1])[coordinates], partition.mean[cells, coordinates])
