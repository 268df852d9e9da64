"""A result in words."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from stochprog.results.result import Result

_MOST_VALUES = 12
_DIGITS = 10
_ENDINGS = {
    "converged": "The run reached the gap that was asked for.",
    "local_optimum": "The search ended at a local optimum; a better decision may exist.",
    "time_limit": "The run stopped at its time limit, before it reached the gap that was asked for.",
    "iteration_limit": "The run ended before it reached the gap that was asked for.",
    "interrupted": "The run was interrupted before it reached the gap that was asked for.",
    "infeasible": "No decision meets the constraints in every outcome.",
    "unbounded": "The objective can be improved without limit.",
}


def status_sentence(result: "Result") -> str:
    return _ENDINGS[result.status]


def guarantee_sentence(result: "Result") -> str:
    """What is guaranteed, in one plain sentence."""
    if result.status in ("infeasible", "unbounded"):
        return f"The program is {result.status}."
    has_lower, has_upper = math.isfinite(result.lower), math.isfinite(result.upper)
    if not (has_lower or has_upper):
        return "No bound was proven."
    lower, upper = show_interval(result.lower, result.upper)
    if has_lower and has_upper:
        place = f"between {lower} and {upper}" if lower != upper else lower
    else:
        place = f"at least {lower}" if has_lower else f"at most {upper}"
    subject = (
        "The optimum and this decision's expected objective are both" if result.decision else "The optimum is"
    )
    if result.confidence == 1:
        return f"{subject} {place}, with no sampling error."
    rests_on = (
        "at any sample size" if result.guarantee == "finite-sample" else "by a large-sample approximation"
    )
    return f"{subject} {place}, with {100 * result.confidence:.10g}% confidence ({rests_on})."


def _digits(lower: float, upper: float) -> int:
    """Enough to show the interval's width to two or three places."""
    if not (math.isfinite(upper - lower) and upper > lower):
        return 7
    size = max(abs(lower), abs(upper))
    return min(max(3 + math.ceil(math.log10(size / (upper - lower))), min(len(f"{size:.0f}"), 7), 4), 14)


def show_interval(lower: float, upper: float) -> tuple[str, str]:
    """Rounded outwards, so that what is shown still holds; ends that agree to ten digits are one number."""
    if (point := show_number(lower, _DIGITS)) == show_number(upper, _DIGITS):
        return point, point
    digits = _digits(lower, upper)

    def shown(end: float, rounding: str) -> str:
        return show_number(float(Context(digits, rounding).plus(Decimal(repr(float(end))))), digits)

    return shown(lower, ROUND_FLOOR), shown(upper, ROUND_CEILING)


def show_within(value: float, lower: float, upper: float) -> str:
    """`value` to as many digits as its interval."""
    shown = show_interval(lower, upper)
    return show_number(value, _DIGITS if shown[0] == shown[1] else _digits(lower, upper))


def show_number(value: float, digits: int = 8) -> str:
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "infinity" if value > 0 else "-infinity"
    rounded = float(f"{value + 0.0:.{digits}g}")
    return f"{rounded:,.0f}" if 10**digits <= abs(rounded) < 1e15 else f"{rounded:,.{digits}g}"


def show_percent(gap: float) -> str:
    return "unknown" if gap == math.inf else f"{100 * gap:.3g}%" if gap > 1e-12 else "0"


def show_value(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=20, suppress_small=True, max_line_width=90)
    return f"{value:.8g}"


def work_done(result: "Result") -> str:
    iterations = f"{result.iterations:,} iteration{'' if result.iterations == 1 else 's'}"
    return f"{iterations}, {result.evaluations:,} evaluations, {result.seconds:.2f} s, seed {result.seed}"


def summary(result: "Result") -> str:
    lines = [f"{result.status} ({result.method}: {work_done(result)})"]
    if result.status not in ("infeasible", "unbounded"):
        objective = "unknown" if math.isnan(result.objective) else f"{result.objective:.10g}"
        lines += [
            f"objective  {objective} ({result.sense})",
            f"gap        {show_percent(result.gap)}"
            + (f" ({result.guarantee})" if result.gap < math.inf else ""),
        ]
    lines += [guarantee_sentence(result), *result.notes]
    names = list(result.decision)
    if len(names) > _MOST_VALUES:  # in a long decision the zeros say least
        names.sort(key=lambda name: not np.any(result.decision[name]))
    width = max(map(len, names[:_MOST_VALUES]), default=0)
    for name in names[:_MOST_VALUES]:
        value = show_value(result.decision[name]).replace("\n", "\n" + " " * (width + 4))
        lines.append(f"  {name:<{width}}  {value}")
    if len(names) > _MOST_VALUES:
        lines.append(f"  and {len(names) - _MOST_VALUES:,} more")
    return "\n".join(lines)
