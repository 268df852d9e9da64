"""Plots. Each returns a Matplotlib figure that pyplot does not know of, or draws on the axes `ax`."""

from stochprog.report.plots.cells import partition
from stochprog.report.plots.distribution import outcomes
from stochprog.report.plots.nodes import tree
from stochprog.report.plots.paths import fan
from stochprog.report.plots.progress import bounds

__all__ = ["bounds", "fan", "outcomes", "partition", "tree"]
