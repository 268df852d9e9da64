"""The paper's split rule, and the check of whatever a rule returns."""

from collections.abc import Callable, Iterable

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.errors import MethodError
from stochprog.methods.ssam.cells import Cells
from stochprog.uncertainty.partition import Partition, Splits

Cut = tuple[int, int, float]
"""A cell, a coordinate, and the value at which to cut it."""
SplitRule = Callable[[Cells, Ints], Iterable[Cut]]

_STEP, _REACH = 0.05, 3.0  # in conditional standard deviations


def by_curvature(cells: Cells, chosen: Ints) -> Iterable[Cut]:
    """At the mean, on the coordinate with the largest second derivative times conditional variance."""
    variance, mean = cells.variance(chosen), cells.mean[chosen]
    step = _STEP * np.sqrt(variance)
    behind, ahead = np.maximum(mean - step, cells.low[chosen]), np.minimum(mean + step, cells.high[chosen])
    scores = _bends(cells, mean, behind, ahead) * variance
    curved = scores.any(axis=1)
    flat = by_edges(cells, chosen[~curved]) if not curved.all() else []
    return [*_at_means(cells, chosen[curved], scores[curved]), *flat]


def by_edges(cells: Cells, chosen: Ints) -> Iterable[Cut]:
    """For a cost with no second derivative: by the change of slope along the cell's edges."""
    variance, mean = cells.variance(chosen), cells.mean[chosen]
    low, high = (
        np.where(np.isfinite(end[chosen]), end[chosen], mean + side * _REACH * np.sqrt(variance))
        for end, side in ((cells.low, -1), (cells.high, 1))
    )
    scores = np.maximum(_bends(cells, low, low, high), _bends(cells, high, low, high)) * variance
    # A bend may miss every edge that was tried; the widest coordinate is cut then.
    return _at_means(cells, chosen, np.where(scores.any(axis=1, keepdims=True), scores, high - low))


def _bends(cells: Cells, through: Floats, start: Floats, stop: Floats) -> Floats:
    """The slope's rise per unit as each coordinate in turn goes from `start` to `stop`, from `through`."""
    count, width = through.shape
    own = np.eye(width, dtype=bool)
    points = np.stack([np.where(own, end[:, None], through[:, None]) for end in (start, stop)])
    slopes = cells.evaluate(points.reshape(-1, width))[1].reshape(2, count, width, width)[:, :, own]
    rise = slopes[1] - slopes[0]
    real = (rise > 1e-9 * np.abs(slopes).max(axis=0)) & (stop > start)
    return np.divide(rise, stop - start, out=np.zeros(rise.shape), where=real)


def _at_means(cells: Cells, chosen: Ints, scores: Floats) -> list[Cut]:
    coordinates = scores.argmax(axis=1)
    return list(
        zip(chosen.tolist(), coordinates.tolist(), cells.mean[chosen, coordinates].tolist(), strict=True)
    )


def as_splits(cuts: Iterable[Cut], partition: Partition) -> Splits:
    """Leaves out the cuts that have nothing on one side."""
    count, width = partition.mean.shape
    try:
        table = np.array([(cell, coordinate, value) for cell, coordinate, value in cuts], float).reshape(
            -1, 3
        )
    except (TypeError, ValueError) as error:
        raise MethodError(f"a split rule must return (cell, coordinate, value) triples ({error})") from error
    valid = np.isin(table[:, 0], np.arange(count)) & np.isin(table[:, 1], np.arange(width))
    if not (valid := valid & np.isfinite(table[:, 2])).all():
        raise MethodError(
            f"the split rule returned {tuple(table[~valid][0].tolist())}, but there are {count} cells of "
            f"{width} coordinates, and the value must be finite"
        )
    cells, coordinates, values = table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]
    if len(set(cells.tolist())) < len(cells):
        raise MethodError("the split rule returned two cuts of one cell; a cell is cut once per iteration")
    axes = np.searchsorted([place.start for place in partition.axes.coordinates], coordinates, "right") - 1
    directions = np.eye(width)[coordinates]
    real = (partition.halves(Splits(cells, axes, directions, values))[0] > 0).all(axis=0)
    return Splits(cells[real], axes[real], directions[real], values[real])
