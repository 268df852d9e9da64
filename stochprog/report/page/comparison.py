"""The sections of a comparison's page."""

import math
from collections.abc import Iterator

from stochprog.report.comparison import Comparison
from stochprog.report.comparison_rows import Row
from stochprog.report.comparison_tables import show_figure, show_gap
from stochprog.report.plots.figures import embedded, page_axes
from stochprog.report.plots.progress import draw_gaps, draw_profile
from stochprog.results import relative_gap
from stochprog.results.markup import element, folded, table
from stochprog.results.summary import show_interval

_MOST_GAP_PLOTS = 12
_RUN_HEADER = (
    "model",
    "set-up",
    "seed",
    "status",
    "lower",
    "upper",
    "gap",
    "seconds",
    "evaluations",
    "peak MB",
)


def comparison_sections(comparison: Comparison) -> Iterator[str]:
    rows = comparison.rows
    if not rows:
        yield element("p", "No run has finished.")
        return
    seeds = {row.seed for row in rows}
    sizes = (rows, "run"), (comparison.setups, "set-up"), (comparison.models, "model"), (seeds, "seed")
    runs, setups, models, seeded = (f"{len(of):,} {noun}{'' if len(of) == 1 else 's'}" for of, noun in sizes)
    yield element("p", f"{runs}: {setups} on {models}, with {seeded}.{_limits(rows)}", "aside")
    yield f'<div class="lead">{element("p", _leader(comparison))}{element("p", _coverage(rows))}</div>'
    for each in comparison.tables():
        yield element("h2", each.title.partition(" (")[0])
        if explanation := each.title.partition(" (")[2].rstrip(")"):
            yield element("p", f"{explanation[0].upper()}{explanation[1:]}.", "aside")
        yield table(each.header, each.rows)
    if figures := "".join(_figures(comparison)):
        yield f'{element("h2", "Plots")}<div class="figures">{figures}</div>'
        if len(comparison.models) > _MOST_GAP_PLOTS:
            yield element("p", f"Gaps are plotted for the first {_MOST_GAP_PLOTS} models.", "aside")
    yield element("h2", "The runs")
    yield folded(f"All {runs}", table(_RUN_HEADER, map(_cells, rows)))
    if messages := dict.fromkeys(
        (row.model, row.setup, row.status, row.message) for row in rows if row.message
    ):
        lines = (
            f"{model}, {setup}, {status.replace('_', ' ')}: {words}"
            for model, setup, status, words in messages
        )
        yield folded("Refusals, failures and notes", "".join(element("p", line) for line in lines))
    for versions in dict.fromkeys(row.versions for row in rows if row.versions):
        yield element("p", f"Versions: {versions}", "aside")


def _limits(rows: tuple[Row, ...]) -> str:
    gaps = {row.target_gap for row in rows if math.isfinite(row.target_gap)}
    limits = {row.time_limit for row in rows if math.isfinite(row.time_limit)}
    if len(gaps) != 1:
        return ""
    within = f" within {limits.pop():g} s" if len(limits) == 1 else ""
    return f" Each was to reach a gap of {100 * gaps.pop():g}%{within}."


def _leader(comparison: Comparison) -> str:
    summary = comparison.summary().sort_values(["solved", "seconds"], ascending=[False, True], kind="stable")
    name, best = summary.index[0], summary.iloc[0]
    if not best.solved:
        return "No run solved its model."
    record = f"{best.solved:,.0f} of {best.runs:,.0f}, in a mean of {show_figure(best.seconds)}\u00a0s"
    if len(summary) == 1:
        return f"{name} solved {record}."
    if (equals := int((summary.solved == best.solved).sum())) > 1:
        return f"{name} was the fastest of the {equals} set-ups that solved the most runs: {record}."
    return f"{name} solved the most runs: {record}."


def _coverage(rows: tuple[Row, ...]) -> str:
    checked = [row for row in rows if row.covered is not None]
    if not checked:
        return "No interval was checked against a known optimum."
    misses = [f"{row.setup} on {row.model} (seed {row.seed})" for row in checked if not row.covered]
    words = f"The interval held the known optimum in {len(checked) - len(misses):,} of {len(checked):,} runs."
    more = f" and {len(misses) - 5:,} more" if len(misses) > 5 else ""
    return f"{words} It missed for {', '.join(misses[:5])}{more}." if misses else words


def _figures(comparison: Comparison) -> Iterator[str]:
    if any(row.solved for row in comparison.rows):
        caption = "Performance profile: higher and further left is better."
        yield embedded(draw_profile(comparison.profile(), page_axes()), caption)
    for model in comparison.models[:_MOST_GAP_PLOTS]:
        curves = {
            setup: [
                [(seconds, relative_gap(lower, upper)) for seconds, lower, upper in row.history]
                for row in comparison.runs(model, setup)
            ]
            for setup in comparison.setups
        }
        if any(math.isfinite(gap) for runs in curves.values() for curve in runs for _, gap in curve):
            yield embedded(
                draw_gaps(curves, page_axes()), f"{model}: gap against time, a line for each seed."
            )


def _cells(row: Row) -> list[str]:
    ends = zip((row.lower, row.upper), show_interval(row.lower, row.upper), strict=True)
    return [
        row.model,
        row.setup,
        str(row.seed),
        row.status.replace("_", " "),
        *(shown if math.isfinite(end) else "-" for end, shown in ends),
        show_gap(row.gap),
        *map(show_figure, (row.seconds, row.evaluations, row.peak_megabytes)),
    ]
