"""Ties the user's laws to the elements of the observed parameters, whatever the modelling language."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochprog.errors import ModelError
from stochprog.frontends.timeline import Observation
from stochprog.names import Names
from stochprog.uncertainty.discrete import Discrete
from stochprog.uncertainty.factors import as_law
from stochprog.uncertainty.law import Law
from stochprog.uncertainty.tree_process import Process, join_periods
from stochprog.uncertainty.vector import Source, Uncertainty


@dataclass(frozen=True)
class Parameter:
    """An observed parameter: an array under one name or, given `labels`, elements with names of their own."""

    name: str
    shape: tuple[int, ...] = ()
    labels: tuple[str, ...] | None = None
    keys: tuple[Hashable, ...] | None = None
    """The elements' indices, in the order of `labels`. An array's are its positions."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def indices(self) -> Sequence[Hashable]:
        if self.keys is not None:
            return self.keys
        return range(self.size) if len(self.shape) == 1 else list(np.ndindex(self.shape))

    def element_names(self) -> Sequence[str]:
        if self.labels is not None:
            return self.labels
        return [f"{self.name}[{_text(key)}]" for key in self.indices()] if self.shape else [self.name]


def bind(
    observations: Sequence[tuple[Observation, int]], describe: Callable[[Any], Parameter]
) -> Uncertainty:
    """The law of all observed elements: the timeline's parameters in turn, each in C order."""
    labels: list[str] = []
    stages: list[int] = []
    shapes: dict[str, tuple[int, ...]] = {}
    sources: list[Source] = []
    for observation, stage in observations:
        parameters = [describe(parameter) for parameter in observation.parameters]
        start = len(labels)
        for parameter in parameters:
            labels += [parameter.name] * parameter.size if parameter.labels is None else parameter.labels
            if parameter.labels is None and parameter.shape:
                shapes[parameter.name] = parameter.shape
        stages += [stage] * (len(labels) - start)
        try:
            laws = _laws(parameters, observation.law)
        except ModelError as error:
            raise ModelError(f"observe({_few([p.name for p in parameters])}): {error}") from None
        for law in laws:
            sources.append(Source(law, np.arange(start, start + law.dimension)))
            start += law.dimension
    names = Names(tuple(labels), shapes)
    return Uncertainty(names, stages, join_periods(sources, stages, names))


def _laws(parameters: list[Parameter], given: Any) -> list[Law]:
    """Independent laws that cover the parameters' elements, in order."""
    size = sum(parameter.size for parameter in parameters)
    if isinstance(given, Process):
        raise ModelError(
            f"a {type(given).__name__} is observed one period at a time: "
            "write sp.observe(parameter, periods[k]), with k from 0"
        )
    if isinstance(given, Mapping):
        return _scalar_laws(parameters, _by_index(parameters, given))
    if isinstance(given, list | tuple):
        if any(isinstance(item, int | float | list | tuple | np.ndarray) for item in given):
            raise ModelError("a list of values is not a law; write sp.Discrete(values)")
        if len(given) != size:
            raise ModelError(f"{len(given)} laws were given for {size} elements")
        return _scalar_laws(parameters, given)
    if (shape := _argument_shape(given)) != ():
        _check_shape(parameters, shape)
        return _scalar_laws(parameters, _split(given, shape))
    law = _match_columns(parameters, as_law(given))
    if law.dimension == 1:
        return [law] * size
    _check_shape(parameters, getattr(law, "shape", None) or (law.dimension,))
    return [law]


def _check_shape(parameters: list[Parameter], shape: tuple[int, ...]) -> None:
    size = sum(parameter.size for parameter in parameters)
    wanted = parameters[0].shape if len(parameters) == 1 else (size,)
    long_axes = [[length for length in each if length != 1] for each in (shape, wanted)]
    transposed = min(map(len, long_axes)) > 1 and long_axes[0] != long_axes[1]
    if math.prod(shape) != size or transposed:
        raise ModelError(
            f"the law has the wrong shape: an outcome has shape {shape}, but what is observed has shape "
            f"{wanted}. Give one scalar law for independent copies, or a joint law of dimension {size} "
            "(in a table, one row per outcome)"
        )


def _by_index(parameters: list[Parameter], laws: Mapping[Any, Any]) -> list[Any]:
    keys = [key for parameter in parameters for key in parameter.indices()]
    if len(parameters) == 1 and not parameters[0].shape and keys[0] not in laws:
        raise ModelError(
            "a scalar takes one law, not a dict; for outcomes, write sp.Discrete(values, weights)"
        )
    known = set(keys)
    if len(known) < len(keys):
        raise ModelError(
            "these parameters share indices, so a dict cannot tell them apart; observe each alone"
        )
    if unknown := [key for key in laws if key not in known]:
        raise ModelError(f"the key {unknown[0]!r} is not in the index ({_few([repr(key) for key in keys])})")
    if missing := [key for key in keys if key not in laws]:
        raise ModelError(f"the dict has no law for the index {missing[0]!r}")
    return [laws[key] for key in keys]


def _scalar_laws(parameters: list[Parameter], given: Sequence[Any]) -> list[Law]:
    names = [name for parameter in parameters for name in parameter.element_names()]
    converted: dict[int, Law] = {}  # SciPy's laws are slow to convert, and often repeated
    for name, each in zip(names, given, strict=True):
        try:
            law = converted[id(each)] = converted.get(id(each)) or as_law(each)
        except ModelError as error:
            raise ModelError(f"for {name}, {error}") from None
        if law.dimension != 1:
            raise ModelError(f"{name} needs a scalar law, but its law has shape ({law.dimension},)")
    return [converted[id(each)] for each in given]


def _argument_shape(given: Any) -> tuple[int, ...]:
    """The shape of a frozen SciPy distribution's arguments, as in `stats.norm([1, 2], 3)`."""
    if not (hasattr(given, "dist") and hasattr(given, "kwds")):
        return ()
    return np.broadcast_shapes(*(np.shape(each) for each in (*given.args, *given.kwds.values())))


def _split(frozen: Any, shape: tuple[int, ...]) -> list[Any]:
    def pick(argument: Any, index: tuple[int, ...]) -> float:
        return np.broadcast_to(argument, shape)[index].item()

    return [
        frozen.dist(*(pick(a, i) for a in frozen.args), **{k: pick(a, i) for k, a in frozen.kwds.items()})
        for i in np.ndindex(shape)
    ]


def _match_columns(parameters: list[Parameter], law: Law) -> Law:
    """Picks a table's columns by the elements' names or indices. Where no name matches, order decides."""
    columns = getattr(law, "columns", None)
    if not columns or not isinstance(law, Discrete) or law.dimension == 1:
        return law
    names = [name for parameter in parameters for name in parameter.element_names()]
    keys = [_text(key) for parameter in parameters for key in parameter.keys or [""] * parameter.size]
    exact = {column: place for place, column in enumerate(columns)}
    loose = {_plain(column): place for place, column in enumerate(columns)}

    def find(*spellings: str) -> int | None:
        tries = [exact.get(s) for s in spellings if s] + [loose.get(_plain(s)) for s in spellings if s]
        return next((place for place in tries if place is not None), None)

    found = [find(name, key, name.rpartition(".")[2]) for name, key in zip(names, keys, strict=True)]
    places = [place for place in found if place is not None]
    if len(set(places)) == len(names):
        return Discrete(law.values[:, places], law.probabilities)
    if len(columns) == len(names) and all(place in (None, i) for i, place in enumerate(found)):
        return law
    if None not in found:
        raise ModelError(f"several elements match one column; name the columns in full, as in {names[0]!r}")
    raise ModelError(
        f"the table has no column for {names[found.index(None)]}. It has {len(columns)} columns "
        f"({_few(columns)}) for shape ({len(names)},): name them after the index, or give one each, in order"
    )


def _plain(name: str) -> str:
    return "".join(name.casefold().replace("_", " ").split())


def _text(key: Hashable) -> str:
    return "" if key is None else ",".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _few(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
