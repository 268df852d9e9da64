"""The continuous laws of SMPS, each given by two numbers."""

import math
from typing import NamedTuple

from stochprog.errors import ModelError
from stochprog.uncertainty.closed_forms import Gamma, Normal, Uniform
from stochprog.uncertainty.discrete import Discrete
from stochprog.uncertainty.from_scipy import ScipyLaw, scalar_law
from stochprog.uncertainty.law import Law

PARAMETERS = {
    "UNIFORM": "a lower end and an upper end that is no smaller",
    "NORMAL": "a mean and a variance that is not negative",
    "GAMMA": "a positive scale and a positive shape",
    "BETA": "two positive shapes",
    "LOGNORM": "the mean and the positive variance of the logarithm, both under 100 in size",
}
SPELLINGS = {"LOGNORMAL": "LOGNORM", "LINTRAN": "LINTR"}


def continuous_law(family: str, first: float, second: float) -> Law:
    if (family == "UNIFORM" and first == second) or (family == "NORMAL" and second == 0):
        return Discrete([first])
    if family == "UNIFORM" and first < second:
        return Uniform(first, second)
    if family == "NORMAL" and second > 0:
        return Normal(first, math.sqrt(second))
    if family == "GAMMA" and min(first, second) > 0:
        return Gamma(shape=second, scale=first)
    if family == "BETA" and min(first, second) > 0:
        from scipy import stats

        return scalar_law(stats.beta(first, second))
    if family == "LOGNORM" and abs(first) < 100 and 0 < second < 100:
        from scipy import stats

        return scalar_law(stats.lognorm(math.sqrt(second), scale=math.exp(first)))
    raise ModelError(f"a {family} law needs {PARAMETERS[family]}, not {first:g} and {second:g}")


class Standard(NamedTuple):
    """The law of `offset + factor * X`, where X is `continuous_law(family, first, second)`."""

    family: str
    first: float
    second: float
    offset: float = 0.0
    factor: float = 1.0


def standard_form(law: Law) -> Standard | None:
    """The law in the terms of SMPS, if it has them."""
    if isinstance(law, Uniform):
        return Standard("UNIFORM", law.low, law.high)
    if isinstance(law, Normal):
        return Standard("NORMAL", law.location, law.scale**2)
    if isinstance(law, Gamma):
        return Standard("GAMMA", law.scale, law.shape, law.location)
    if not isinstance(law, ScipyLaw) or not hasattr(law.distribution, "dist"):
        return None
    frozen = law.distribution
    given = dict(
        zip(
            [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"], frozen.args, strict=False
        )
    )
    given = {"loc": 0.0, "scale": 1.0} | given | frozen.kwds
    if frozen.dist.name == "beta":
        return Standard("BETA", given["a"], given["b"], given["loc"], given["scale"])
    if frozen.dist.name == "lognorm":
        return Standard("LOGNORM", math.log(given["scale"]), given["s"] ** 2, given["loc"])
    return None
