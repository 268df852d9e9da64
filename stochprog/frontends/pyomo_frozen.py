"""Finds Params that were initialised from a random one, which Pyomo has turned into plain numbers."""

import warnings
from collections.abc import Container, Iterator
from typing import Any

import pyomo.core as pyo

from stochprog.frontends.pyomo_components import parameters_in


def warn_of_frozen_parameters(model: Any, random: Container[int]) -> None:
    """`random` holds the ids of the observed elements. Only a warning, as a nominal value may be meant."""
    for parameter in model.component_objects(pyo.Param, active=True):
        sources = (source for given in _initial_values(parameter) for source in parameters_in(given))
        source = next((source for source in sources if id(source) in random), None)
        if source is not None and any(map(_is_frozen, _contents(parameter, random))):
            warnings.warn(
                f"{parameter.name} was initialised from the random {source.name}, and Pyomo has turned it into "
                f"a number that is the same in every outcome. If it should follow {source.name}, declare it as "
                "a pyo.Expression",
                stacklevel=5,
            )


def _initial_values(parameter: Any) -> Iterator[Any]:
    """What the Param was given. A function is not called again, as that might change something."""
    yield parameter.default()
    # Pyomo has no public trace of `initialize`, so a version without this one is simply not checked.
    given = getattr(parameter, "_rule", None)
    if given is not None and given.constant() and hasattr(given, "val"):
        yield given.val
    elif isinstance(items := getattr(given, "_dict", None), dict | list | tuple):
        yield from items.values() if isinstance(items, dict) else items


def _contents(parameter: Any, random: Container[int]) -> list[Any]:
    stored = [data for _, data in parameter.sparse_items()]
    if not parameter.mutable:
        return stored
    return [data(exception=False) for data in stored if id(data) not in random]


def _is_frozen(content: Any) -> bool:
    return content is not None and not any(True for _ in parameters_in(content))
