"""The random vector as an affine map of independent axes, along which its support can be cut."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stochprog.arrays import Floats, Ints
from stochprog.uncertainty.closed_forms import Normal
from stochprog.uncertainty.factors import Factors
from stochprog.uncertainty.law import Law
from stochprog.uncertainty.vector import Uncertainty


@dataclass(frozen=True, eq=False)
class Axes:
    """An outcome is `offset + loadings @ point`, where `point` joins one draw of each of `laws`.

    An axis is a scalar law, with one coordinate, or a joint law, with several.
    """

    laws: tuple[Law, ...]
    offset: Floats
    loadings: Floats

    @classmethod
    def of(cls, uncertainty: Uncertainty) -> "Axes":
        laws: list[Law] = []
        offset, blocks = np.zeros(uncertainty.dimension), [np.zeros((uncertainty.dimension, 0))]
        for source in uncertainty.sources:
            law = source.law
            block = law.loadings if isinstance(law, Factors) else np.eye(law.dimension)
            offset[source.entries] = law.offset if isinstance(law, Factors) else 0.0
            laws += law.laws if isinstance(law, Factors) else [law]
            blocks.append(np.zeros((uncertainty.dimension, block.shape[1])))
            blocks[-1][source.entries] = block
        return cls(tuple(laws), offset, np.hstack(blocks))

    @cached_property
    def coordinates(self) -> list[slice]:
        """Where each axis lies in a point."""
        stops = np.cumsum([law.dimension for law in self.laws]).tolist()
        return [slice(stop - law.dimension, stop) for law, stop in zip(self.laws, stops, strict=True)]

    @cached_property
    def _is_identity(self) -> bool:
        return not self.offset.any() and np.array_equal(self.loadings, np.eye(len(self.offset)))

    def from_uniforms(self, uniforms: Floats) -> Floats:
        """Points, if each axis takes one uniform."""
        return np.hstack(
            [law.from_uniforms(own[:, None]) for law, own in zip(self.laws, uniforms.T, strict=True)]
        )

    def outcomes(self, points: Floats) -> Floats:
        return points if self._is_identity else self.offset + points @ self.loadings.T

    @cached_property
    def correlated_normals(self) -> Ints:
        """The standard normal axes that move several entries. Any rotation of them gives the same law."""
        return np.array(
            [
                place.start
                for law, place in zip(self.laws, self.coordinates, strict=True)
                if law == Normal() and np.count_nonzero(self.loadings[:, place]) > 1
            ],
            dtype=int,
        )

    def rotated(self, rotation: Floats) -> "Axes":
        """The same law, with the columns of the orthogonal `rotation` as its `correlated_normals`."""
        loadings = self.loadings.copy()
        loadings[:, self.correlated_normals] = self.loadings[:, self.correlated_normals] @ rotation
        return replace(self, loadings=loadings)
