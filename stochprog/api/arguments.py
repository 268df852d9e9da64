"""Checks of arguments that several public functions share."""

from typing import Any

import numpy as np

from stochprog.errors import MethodError, ModelError


def checked_seed(seed: int | np.random.Generator | None) -> int:
    """An integer that repeats the run; without a seed, a fresh one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    if isinstance(seed, int | np.integer) and seed >= 0:
        return int(seed)
    raise MethodError(f"seed must be a whole number, 0 or more, not {seed!r}")


def is_program(thing: Any) -> bool:
    """Whether it is a `Program` or a `Simulation`."""
    return hasattr(thing, "uncertainty") and hasattr(thing, "decision_names")


def check_program(program: Any) -> None:
    if not is_program(program):
        raise ModelError(
            f"a {type(program).__name__} is not a program; make one with sp.declare(model, timeline) "
            "or sp.read_smps(path)"
        )
