"""Names for the array types that signatures use, and quick forms of two calls in hot loops."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a scipy.sparse array, CSR unless the field says otherwise


def clipped(values: NDArray[Any], low: NDArray[Any], high: NDArray[Any]) -> NDArray[Any]:
    """As `np.clip`, which is several times slower where the ends are arrays."""
    return np.minimum(np.maximum(values, low), high)


def triplets(matrix: Sparse) -> tuple[Floats, Ints, Ints]:
    """The stored values, their rows and their columns. `tocoo` takes ten times as long on a small matrix."""
    matrix = matrix.tocsr()
    return matrix.data, np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices
