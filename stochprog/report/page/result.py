"""The sections of a result's page."""

import math
from collections.abc import Iterator
from typing import Any

from stochprog.report.plots.figures import embedded, page_axes
from stochprog.report.plots.progress import bounds, draw_gaps
from stochprog.results import Result
from stochprog.results.decision_markup import decision_markup
from stochprog.results.markup import element, table, text
from stochprog.results.summary import (
    guarantee_sentence,
    show_interval,
    show_number,
    show_percent,
    show_within,
    status_sentence,
)

_MOST_VALUES = 50_000  # a browser labours over more rows
_RESTS_ON = {
    "exact": "exact: no sample enters the bounds",
    "finite-sample": "finite-sample: the confidence holds at any sample size",
    "asymptotic": "asymptotic: the confidence is approximate, and improves with the sample",
}


def result_sections(result: Result) -> Iterator[str]:
    status = element("b", result.status.replace("_", " "))
    yield f'<p class="status {result.status}">{status} {text(status_sentence(result))}</p>'
    sentences = (guarantee_sentence(result), *_loss(result), *result.notes)
    yield f'<div class="lead">{"".join(element("p", sentence) for sentence in sentences)}</div>'
    if result.status not in ("infeasible", "unbounded"):
        yield element("h2", "Decision")
        if result.decision:
            yield decision_markup(result.decision, _MOST_VALUES)
        else:
            yield element("p", "The run returned no decision.")
        yield element("h2", "Bounds")
        yield table([], _bounds(result), "words")
        yield from _progress(result)
    yield element("h2", "The run")
    yield table([], _run(result), "words")


def _loss(result: Result) -> Iterator[str]:
    if not result.decision:
        return
    lower, upper = show_interval(result.lower, result.upper)
    if lower == upper:
        yield "No decision is better."
    elif math.isfinite(result.gap):
        most = show_interval(0.0, result.upper - result.lower)[1]
        yield f"So no decision is better by more than {most}, a gap of {show_percent(result.gap)}."
    elif math.isfinite(result.lower) or math.isfinite(result.upper):
        yield "How far this decision is from the optimum is not known."


def _bounds(result: Result) -> Iterator[tuple[str, str]]:
    goal = "minimised" if result.sense == "min" else "maximised"
    yield "objective", f"{show_within(result.objective, result.lower, result.upper)} ({goal})"
    ends = result.lower, result.upper
    for name, end, shown in zip(("lower bound", "upper bound"), ends, show_interval(*ends), strict=True):
        yield name, shown if math.isfinite(end) else "none proven"
    yield "gap", show_percent(result.gap)
    if any(map(math.isfinite, ends)):
        yield "confidence", f"{100 * result.confidence:.10g}%"
        yield "guarantee", _RESTS_ON[result.guarantee]


def _progress(result: Result) -> Iterator[str]:
    if sum(math.isfinite(step.lower) or math.isfinite(step.upper) for step in result.history) < 2:
        return
    figures = [embedded(bounds(result, ax=page_axes()), "The bounds against time.")]
    gaps = [(step.seconds, step.gap) for step in result.history]
    if sum(math.isfinite(gap) for _, gap in gaps) > 1:
        figures.append(embedded(draw_gaps({"": [gaps]}, page_axes()), "The gap against time."))
    yield f'<div class="figures">{"".join(figures)}</div>'


def _run(result: Result) -> Iterator[tuple[str, str]]:
    yield "method", result.method
    yield "seed", str(result.seed)
    yield "iterations", f"{result.iterations:,}"
    yield "evaluations", f"{result.evaluations:,}"
    yield "seconds", show_number(result.seconds, 3)
    yield from ((name.replace("_", " "), _detail(value)) for name, value in result.details.items())


def _detail(value: Any) -> str:
    if isinstance(value, float):
        return show_number(value, 6)
    if isinstance(value, list | tuple):
        return ", ".join(map(_detail, value[:12])) + (
            f" and {len(value) - 12:,} more" if len(value) > 12 else ""
        )
    return "unknown" if value is None else f"{value:,}" if type(value) is int else str(value)
