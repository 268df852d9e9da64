"""Samples of a law: independent, Latin hypercube or scrambled Sobol. Each point alone follows the law."""

import warnings
from collections.abc import Iterator

import numpy as np

from stochprog.arrays import Floats
from stochprog.errors import MethodError
from stochprog.uncertainty.law import Law

DESIGNS = ("plain", "lhs", "sobol")
_CHUNK_NUMBERS = 2**21
_MOST_SOBOL_DIMENSIONS = 21_201


def draw_chunks(
    law: Law, design: str, count: int, rng: np.random.Generator, tail: float = 0.0
) -> Iterator[Floats]:
    """`count` outcomes, in pieces of bounded size. With `lhs`, each piece is a hypercube of its own.

    An even design leaves out the share `tail` at either end of each uniform.
    """
    most = 2 ** max(int(np.log2(_CHUNK_NUMBERS / max(law.dimension, 32))), 4)
    sizes = [min(most, count - start) for start in range(0, count, most)]
    if design != "plain" and law.dimension and not (law.uniforms and getattr(law, "invertible", True)):
        raise MethodError(f"{design} needs quantiles, which a law given by its sampler lacks; 'plain' fits")
    if design == "plain" or not law.uniforms:
        yield from (law.draw(rng, size) for size in sizes)
    elif design == "lhs" or law.uniforms > _MOST_SOBOL_DIMENSIONS:
        for size in sizes:
            yield law.from_uniforms(tail + (1 - 2 * tail) * latin_hypercube(size, law.uniforms, rng))
    else:
        from scipy.stats import qmc

        engine = qmc.Sobol(law.uniforms, bits=52, rng=rng)
        for size in sizes:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a size that is no power of two is less even, not biased
                uniforms = engine.random(size)
            yield law.from_uniforms(tail + (1 - 2 * tail) * uniforms)


def latin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """By hand, as importing scipy.stats takes longer than most solves."""
    strata = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return (strata + rng.random(strata.shape)) / count


def draw_sample(law: Law, design: str, count: int, rng: np.random.Generator) -> Floats:
    return np.concatenate(list(draw_chunks(law, design, count, rng)))
