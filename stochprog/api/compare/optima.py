"""The known optima against which a comparison checks its intervals."""

import math
import os
from typing import Any

from stochprog.errors import InputError, ModelError
from stochprog.report.comparison_file import number, read_records


def known_optima(optima: Any) -> dict[str, tuple[float, float]]:
    """By model, the ends of an interval that holds its optimum."""
    if isinstance(optima, str | os.PathLike):
        return _read_optima(optima)
    try:
        given, known = {} if optima is None else dict(optima), {}
    except (TypeError, ValueError):
        raise ModelError(f"optima must be a dict by model name, or a CSV file, not {optima!r}") from None
    for name, value in given.items():
        try:
            lower, upper = map(float, value if isinstance(value, tuple | list) else (value, value))
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not -math.inf < lower <= upper < math.inf:
            raise ModelError(f"the optimum of {name!r} must be a number or (lower, upper), not {value!r}")
        known[str(name)] = lower, upper
    return known


def _read_optima(path: str | os.PathLike[str]) -> dict[str, tuple[float, float]]:
    known = {}
    for line, record in read_records(path, ("name", "optimum")):
        try:
            lower, upper = (number(record["optimum"] or record.get(end, "")) for end in ("lower", "upper"))
        except ValueError as error:
            raise InputError(f"the optimum of {record['name']!r} is no number: {error}", path, line) from None
        if lower > upper:
            raise InputError(f"the lower end for {record['name']!r} is above the upper end", path, line)
        if math.isfinite(lower) and math.isfinite(upper):
            known[record["name"]] = lower, upper
    return known
