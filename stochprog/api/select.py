"""`select`: the design, or the decision, whose worst-case mean is best."""

from collections.abc import Iterable
from typing import Any

from stochprog.api.arguments import checked_seed, is_program
from stochprog.errors import ModelError
from stochprog.sampling.checks import Seed
from stochprog.sampling.selection import Selection, SelectionRule, select_design


def select(
    simulate: Any,
    designs: Iterable[Any],
    scenarios: Iterable[Any],
    budget: int = 5000,
    seed: Seed = None,
    *,
    method: str = "ocba",
    initial: int | None = None,
    batch: int | None = None,
    guard: bool = True,
) -> Selection:
    """Find the design with the best worst-case mean over rival scenarios, from at most `budget` runs.

    Args:
        simulate: `simulate(design, scenario, n, rng)`, which returns n costs; or a program.
        designs: anything that `simulate` takes. For a program, decisions or results.
        scenarios: anything that `simulate` takes. For a program, rival laws: each is a dict of laws by
            parameter name, one law for all that is observed, or a program with the same decisions.
        budget: the most runs, over all designs and scenarios.
        seed: repeats the selection.
        method: `ocba` runs whatever is most in doubt (Gao, Xiao, Zhou and Chen); `equal` runs all alike.
        initial: the first runs of each pair: a tenth of the budget in all, and at least 20 each.
        batch: the runs of each later round: a 500th of the budget, and at least 20.
        guard: gives every third round to the least-run pair that matters, so that no bad start sticks.

    A program's objective keeps its sense: for a maximisation, the worst case is the lowest mean.
    """
    rule, seed = SelectionRule(method, initial, batch, guard), checked_seed(seed)
    if is_program(simulate):
        from stochprog.api.select_decision import select_decision

        return select_decision(simulate, designs, scenarios, budget, seed, rule)
    if not callable(simulate):
        raise ModelError(
            "select needs a program or a function simulate(design, scenario, n, rng), "
            f"not a {type(simulate).__name__}"
        )
    return select_design(simulate, designs, scenarios, budget, seed, rule)
