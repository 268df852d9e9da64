"""A fan of one quantity's paths over time."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stochprog.api.arguments import checked_seed
from stochprog.arrays import Floats
from stochprog.errors import ModelError, check_count
from stochprog.report.plots.figures import (
    BLUE,
    DARK,
    axes_or_new,
    finish,
    legend,
    plain_ticks,
    shortened,
)
from stochprog.results import Result
from stochprog.subproblems.tree_solution import TreeSolution, element_names

_SHOWN_PATHS = 15


def fan(
    source: Any,
    name: str | Sequence[str] = "*",
    *,
    paths: int = 1000,
    seed: int | None = None,
    ax: Any = None,
) -> Figure:
    """One quantity over time: its median, the middle 50% and 90% of its paths, and a few of the paths.

    Args:
        source: a program, for its random data; a policy or a fresh multistage result, for decisions too; or
            a data frame or an array with one row for each path.
        name: `"storage"` takes `storage[1]`, `storage[2]` and so on, in the model's order. A `*` stands for
            any text, as in `"storage[*,north]"`. A list gives each period's name.
        paths: how many to draw, where `source` is not a table already.
        seed: repeats the draws.
        ax: Matplotlib axes to draw on, in place of a new figure.
    """
    check_count("paths", paths)
    if not isinstance(name, Iterable):
        raise ModelError(f"name must be a quantity's name, or a list with each period's, not {name!r}")
    names, table = _paths(source, paths, checked_seed(seed))
    chosen = _matching(name, names)
    try:
        values = np.asarray(table[:, chosen], dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"the paths of {name!r} are not all numbers: {error}") from None
    whole = values[np.isfinite(values).all(axis=1)]
    if not len(whole):
        raise ModelError(f"no path has a finite value of {name!r} in every period")
    ax, periods = axes_or_new(ax), np.arange(1, len(chosen) + 1)
    low, lower, median, higher, high = np.quantile(whole, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    handles = [
        ax.plot(
            periods, median, color=BLUE, linewidth=2, marker="." if len(periods) < 30 else None, zorder=3
        )[0],
        ax.fill_between(periods, lower, higher, color=BLUE, alpha=0.3, linewidth=0),
        ax.fill_between(periods, low, high, color=BLUE, alpha=0.15, linewidth=0),
        ax.plot(periods, whole[:_SHOWN_PATHS].T, color=DARK, linewidth=0.5, alpha=0.4)[0],
    ]
    shown = (
        f"{min(_SHOWN_PATHS, len(whole))} of {len(whole):,} {'complete ' * (len(whole) < len(values))}paths"
    )
    legend(ax, handles, ["median", "middle 50%", "middle 90%", shown], 4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    plain_ticks(ax.yaxis)
    first, last = (shortened(names[chosen[end]], 22) for end in (0, -1))
    is_named = isinstance(name, str) and name != "*"
    return finish(
        ax, f"period ({first} to {last})" if first else "period", str(name) if is_named else "value"
    )


def _paths(source: Any, count: int, seed: int) -> tuple[list[str], Any]:
    """The columns' names, and one row for each path."""
    rng = np.random.default_rng(seed)
    if isinstance(source, Result):
        if "policy" not in source._attachments and "nodes" in source._attachments:
            return _tree_paths(source._attachments["nodes"], count, rng)
        source = source.policy
    if hasattr(source, "uncertainty"):
        return element_names(source.uncertainty.names), source.uncertainty.draw(rng, count)
    if hasattr(source, "simulate"):
        source = source.simulate(count, seed=seed)
    table = np.asarray(source, dtype=object if isinstance(source, list) else None)
    if table.ndim != 2:
        raise ModelError(
            "plots.fan takes a program, a policy, a result, or a table with one row for each path"
        )
    return list(map(str, getattr(source, "columns", [""] * table.shape[1]))), table


def _tree_paths(nodes: TreeSolution, count: int, rng: np.random.Generator) -> tuple[list[str], Floats]:
    laid_out, program = nodes.tree, nodes.program
    leaves = rng.choice(laid_out.counts[-1], count, p=laid_out.probabilities[-1])
    decided = [each[own] for each, own in zip(nodes.decisions, laid_out.ancestors()[leaves].T, strict=True)]
    names = element_names(program.uncertainty.names) + element_names(program.columns)
    return names, np.hstack([laid_out.outcomes()[leaves], *decided])


def _matching(name: str | Sequence[str], names: list[str]) -> list[int]:
    if isinstance(name, str):
        pattern = re.compile(".*".join(map(re.escape, name.split("*"))) + r"(\[.*\])?", re.DOTALL)
        chosen = [number for number, each in enumerate(names) if pattern.fullmatch(each)]
        missing = [] if chosen else [name]
        _check_one_quantity(name, [names[number] for number in chosen])
    else:
        chosen = [names.index(str(each)) for each in name if str(each) in names]
        missing = [each for each in name if str(each) not in names]
    if missing or not chosen:
        known = list(dict.fromkeys(each.partition("[")[0] for each in names if each))
        listed = ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")
        raise ModelError(
            f"the paths hold no {(missing[0] if missing else name)!r}; they hold {listed or 'no names'}"
        )
    return chosen


def _check_one_quantity(name: str, matches: list[str]) -> None:
    """Indexed names that differ in more than one place would mix quantities along the axis of time."""
    parts = [re.split(r"[][,]", each) for each in matches if "[" in each]
    if sum(len(set(place)) > 1 for place in itertools.zip_longest(*parts)) > 1:
        example = re.sub(r"\[[^],]*", "[*", next(each for each in matches if "[" in each), count=1)
        raise ModelError(
            f"{name!r} takes several quantities ({', '.join(matches[:3])}, ...); name one, with a * in the "
            f"place of the period, such as {example!r}"
        )
