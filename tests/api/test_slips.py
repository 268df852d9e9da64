"""A slip in a call gets an error that names it, not a traceback from deep inside."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import stochprog as sp
from support import pyomo_models
from support.newsvendors import newsvendor


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda program: sp.solve(program, callback=True), "callback must be a function"),
        (lambda program: sp.analyze(program, sp.solve(program)), "a Result is neither a method's name"),
        (lambda program: sp.evaluate(program, sp.solve(program, "level", time_limit=0)), "holds no decision"),
        (lambda program: sp.compare(pyomo_models.newsvendor(), "ssam"), "a ConcreteModel is not a program"),
        (lambda program: sp.compare(program, "ssam", optima=[7]), "optima must be a dict"),
        (lambda program: sp.plots.tree(program, ax=Figure()), "ax must be one Matplotlib Axes"),
        (lambda program: sp.plots.fan(program, 3), "name must be"),
        (lambda program: sp.sampling.filtered_mean(stats.norm(), np.exp), "draw must be a function"),
        (lambda program: sp.sampling.monotone_mean(3, 10), "must be a function"),
    ],
)
def test_a_slip_is_named(call, cause):
    with pytest.raises(sp.StochprogError, match=cause):
        call(newsvendor())


def test_an_unknown_gap_is_not_called_exact():
    assert "exact" not in repr(sp.solve(newsvendor(), "level", time_limit=0))
