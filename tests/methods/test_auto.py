import math

import pytest

import stochprog as sp
from models import facility_location, farmer, network, risk_averse
from stochprog.methods.auto import choose


@pytest.mark.parametrize(
    ("build", "method"),
    [(farmer.three_scenarios, "extensive"), (farmer.build, "ssam"), (risk_averse.build, "saa")],
)
def test_the_choice_follows_the_structure(build, method):
    assert choose(build())[0] == method


def test_integer_recourse_gets_a_method_with_exact_bounds():
    assert choose(facility_location.build())[0] in ("lshaped", "extensive")


def test_sampling_takes_over_in_high_dimension_and_keeps_the_bound():
    result = sp.solve(network.build(), gap=0.02, seed=0, workers=1)
    assert (result.status, result.method) == ("converged", "saa")
    assert "took over from ssam" in result.notes[0]
    assert result.history[0].lower <= result.lower


def test_a_large_recourse_whose_bound_stays_far_off_is_given_up_after_few_cells(shared_data):
    program = sp.read_smps(shared_data / "smps" / "ssn")
    result = sp.solve(program, seed=0, workers=1, callback=lambda now: math.isfinite(now.upper))
    assert result.method == "saa"
    assert result.details["cells"] < 32
