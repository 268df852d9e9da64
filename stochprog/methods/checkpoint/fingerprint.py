"""A digest that tells whether two programs, laws included, are the same."""

import dataclasses
import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from stochprog.arrays import Floats
from stochprog.core.simulation import Simulation
from stochprog.errors import StochprogError

_PROBES, _PROBED_NUMBERS = 256, 2**18
_PROBED_PATHS, _PROBED_DIGITS = 4, 8


def fingerprint(program: Any) -> str:
    """Data count exactly. Functions (SciPy's laws, samplers, black boxes) count by what they give at fixed points."""
    digest = hashlib.sha256()
    parts = {name: part for name, part in _fields(program).items() if name != "name"}
    for chunk in _chunks([parts, *map(_rounded, _probes(program))], set()):
        digest.update(len(chunk).to_bytes(8) + chunk)
    return digest.hexdigest()


def _fields(thing: Any) -> dict[str, Any]:
    """What it was made with, not what it has worked out since."""
    if dataclasses.is_dataclass(thing):
        return {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    return {
        name: value
        for name, value in sorted(getattr(thing, "__dict__", {}).items())
        if not (name.startswith("_") or isinstance(getattr(type(thing), name, None), cached_property))
    }


def _chunks(thing: Any, open_objects: set[int]) -> Iterator[bytes]:
    if sparse.issparse(thing):
        matrix = sparse.csr_array(thing, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        thing = (matrix.shape, matrix.indptr, matrix.indices, matrix.data)
    if isinstance(thing, np.ndarray | np.generic) and thing.dtype.kind in "biuf":
        yield repr(thing.shape).encode() + (np.asarray(thing, dtype=float) + 0.0).tobytes()
    elif thing is None or isinstance(thing, str | float):
        yield repr(thing).encode(errors="replace")
    elif isinstance(thing, int):
        yield hex(thing).encode()  # a count of scenarios may have more digits than repr allows
    elif isinstance(thing, dict | list | tuple):
        yield b"[%d" % len(thing)
        for part in thing.items() if isinstance(thing, dict) else thing:
            yield from _chunks(part, open_objects)
    elif type(thing).__module__.startswith("stochprog.") and id(thing) not in open_objects:
        yield from _chunks(_fields(thing), open_objects | {id(thing)})


def _probes(program: Any) -> Iterator[Floats]:
    rng, whole = np.random.default_rng(0), program.uncertainty
    count = min(max(_PROBED_NUMBERS // max(whole.dimension, 1), _PROBED_PATHS), _PROBES)
    for law in (source.law for source in whole.sources):
        if law.uniforms:
            uniforms = rng.random((count, law.uniforms))
            uniforms[0], uniforms[1] = 1e-6, 1 - 1e-6
            yield law.from_uniforms(uniforms)
        else:
            yield law.draw(rng, count)
    if isinstance(program, Simulation):
        rule, paths = program.rule, whole.draw(rng, _PROBED_PATHS)
        lower, upper = program.first.lower, program.first.upper
        centre = np.clip(np.nan_to_num(rule.start), lower, upper)
        reach = 1 + np.abs(centre)
        points = rng.uniform(
            np.maximum(lower, centre - reach), np.minimum(upper, centre + reach), (3, len(centre))
        )
        for x in (centre, *np.where(program.first.integer, points.round(), points)):
            try:
                yield program.costs(x, paths)
                yield from (curved.function(x) for curved in rule.curved)
            except (StochprogError, ArithmeticError, ValueError):  # x may break the rule's constraints
                yield np.empty(0)


def _rounded(values: Floats) -> tuple[Floats, Any]:
    """Another machine may round the last digits otherwise."""
    fractions, exponents = np.frexp(np.nan_to_num(np.asarray(values, dtype=float)) * np.pi / 4)
    return fractions.round(_PROBED_DIGITS), exponents
