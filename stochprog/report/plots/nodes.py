"""A scenario tree, drawn node by node."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stochprog.arrays import Floats
from stochprog.core.program import Program, show_count
from stochprog.errors import ModelError
from stochprog.methods.assumptions import infinite_law
from stochprog.report.plots.figures import AS_TYPED, BLUE, DARK, axes_or_new, finish, shortened
from stochprog.results import Result
from stochprog.results.summary import show_number
from stochprog.subproblems.tree_solution import TreeSolution, element_names
from stochprog.uncertainty.tree import ScenarioTree
from stochprog.uncertainty.tree_lattice import node_counts, scenario_tree

_MOST_LEAVES = 20_000
_MOST_LABELLED = 16  # nodes of one stage
_LINES_IN_A_LABEL = 3


def tree(source: Program | Result, *, ax: Any = None) -> Figure:
    """A scenario tree, with likelier branches thicker.

    In a stage of up to 16 nodes, each is labelled: with what is seen there if `source` is a program, and with
    what is decided there if it is a result fresh from `extensive`.
    """
    if isinstance(source, Result):
        nodes: TreeSolution = source._attached("nodes", "extensive")
        laid_out, names = nodes.tree, np.array(element_names(nodes.program.columns))
        labels = [
            (names[nodes.program.columns_of(stage)], each) for stage, each in enumerate(nodes.decisions)
        ]
    else:
        laid_out, names = _tree_of(source), np.array(element_names(source.uncertainty.names))
        labels = [(names[level.entries], level.values) for level in laid_out.levels]
    stages, leaves = len(laid_out.counts), laid_out.counts[-1]
    ax = axes_or_new(ax, (np.clip(2.0 * stages, 6.4, 14), np.clip(0.55 * min(leaves, _MOST_LABELLED), 4, 9)))
    heights = _heights(laid_out)
    for stage, (level, reached) in enumerate(zip(laid_out.levels, laid_out.probabilities, strict=True)):
        places = np.column_stack([np.full(len(reached), stage + 1), heights[stage]])
        if stage:
            parents = np.column_stack([places[:, 0] - 1, heights[stage - 1][level.parents]])
            widths = 0.3 + 4 * reached**0.75
            ax.add_collection(
                LineCollection(np.stack([parents, places], 1), linewidths=widths, color=BLUE, alpha=0.6)
            )
        ax.scatter(*places.T, min(20, 1000 / len(places)), DARK, zorder=3, linewidth=0)
        if len(places) <= _MOST_LABELLED and stages <= 7:
            for place, values in zip(places, labels[stage][1], strict=True):
                _annotate(ax, place, labels[stage][0], values)
    room = 0.8 if leaves <= _MOST_LABELLED else 0.1
    ax.set(xlim=(0.9, stages + room), ylim=(-0.6 - 0.02 * leaves, 1.02 * leaves - 0.4), yticks=[])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.spines["left"].set_visible(False)
    return finish(ax, "stage", f"{leaves:,} scenario{'' if leaves == 1 else 's'}")


def _tree_of(program: Any) -> ScenarioTree:
    if not isinstance(program, Program):
        raise ModelError(
            f"plots.tree takes a program with stages or a result, not a {type(program).__name__}"
        )
    advice = "sp.sample_tree(program, branching) makes a tree that can be drawn"
    if objection := infinite_law(program):
        raise ModelError(f"{objection}; {advice}")
    if (leaves := node_counts(program.uncertainty, program.stages)[-1]) > _MOST_LEAVES:
        raise ModelError(f"{show_count(leaves)} scenarios are too many to draw; {advice}")
    return scenario_tree(program.uncertainty, program.stages)


def _heights(laid_out: ScenarioTree) -> list[Floats]:
    """Leaves from the top down, and each other node level with the middle of its children."""
    heights = [np.arange(laid_out.counts[-1], dtype=float)[::-1]]
    for level in laid_out.levels[:0:-1]:
        heights.insert(0, np.bincount(level.parents, heights[0]) / np.bincount(level.parents))
    return heights


def _annotate(ax: Any, place: Floats, names: Any, values: Floats) -> None:
    pairs = [(name, value) for name, value in zip(names, values, strict=True) if name]
    if len(pairs) > _LINES_IN_A_LABEL:  # the zeros say least
        pairs.sort(key=lambda pair: not pair[1])
    lines = [f"{shortened(name, 22)} = {show_number(value, 4)}" for name, value in pairs]
    if len(lines) > _LINES_IN_A_LABEL:
        lines[_LINES_IN_A_LABEL - 1 :] = [f"and {len(lines) - _LINES_IN_A_LABEL + 1:,} more"]
    if lines:
        box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1}
        placing = {"xytext": (6, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate("\n".join(lines), place, fontsize=8, bbox=box, **placing, **AS_TYPED)
