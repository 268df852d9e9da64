"""Describes the public interface as plain data: names, parameters, attributes and the command's flags."""

import argparse
import contextlib
import dataclasses
import inspect
from unittest import mock

import numpy as np

import stochprog as sp
from released.programs import known
from stochprog.cli import main

COMMANDS = ("solve", "info", "evaluate", "compare", "report", "convert")


def parameters(function):
    """Each parameter's name, kind, and whether it must be given."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # a class whose constructor is built in
        return []
    return [f"{each.name} {each.kind.name}{' required' * (each.default is each.empty)}" for each in found]


def _members(name, thing):
    kind = thing if isinstance(thing, type) else type(thing)
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    inherited = {*dir(Exception), *dir(tuple)}
    members = sorted(each for each in {*dir(thing), *fields} - inherited if not each.startswith("_"))
    static = {member: inspect.getattr_static(kind, member, None) for member in members}
    return {
        f"{name}.{member}": parameters(getattr(kind, member)) if _is_method(found) else []
        for member, found in static.items()
    }


def _is_method(member):
    return inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)


class _KeepsItsRun:
    name = "keeps its run"

    def objection(self, program):
        return None

    def iterate(self, run):
        self.run = run
        yield sp.methods.Step()


def _returned(comparison):
    """An object of each kind that the public functions return, or hand to a user's method."""
    program, college = known("discrete")[0], known("college")[0]
    result, method = sp.solve(program, "extensive"), _KeepsItsRun()
    sp.solve(program, method)

    def simulate(design, scenario, n, rng):
        return design + rng.random(n)

    def draw(rng, n):
        return rng.random(n)

    def step(k, state, rng):
        return state, rng.random(len(state))

    database = sp.sampling.SortedDatabase(draw, np.exp, 1000, seed=0)
    return {
        "solve": result,
        "solve.run": method.run,
        "solve.history": result.history[0],
        "solve.policy": sp.solve(college, "sddp", seed=0).policy,
        "evaluate": sp.evaluate(program, result),
        "recourse": sp.recourse(program, result, {"d[0]": 1, "d[1]": 4}),
        "analyze": sp.analyze(program),
        "select": sp.select(simulate, [0, 1], [0], budget=200, seed=0),
        "allocate_steps": sp.sampling.allocate_steps(np.ones(2), np.ones(2), 100),
        "monotone_mean": sp.sampling.monotone_mean(np.sqrt, 8, seed=0),
        "filtered_mean": sp.sampling.filtered_mean(
            draw, np.exp, 200, 0, method=sp.sampling.LogisticFilter(pilot=200)
        ),
        "stepwise_mean": sp.sampling.stepwise_mean(np.zeros, step, steps=2, budget=2000, seed=0),
        "neyman_allocation": sp.sampling.neyman_allocation([0.5, 0.5], [1, 2], 10),
        "SortedDatabase": database,
        "SortedDatabase.mean": database.mean(np.exp),
        "compare": comparison,
        "compare.rows": comparison.rows[0],
    }


def _flags(command):
    with (
        mock.patch.object(argparse.ArgumentParser, "add_argument", autospec=True) as add,
        mock.patch.object(argparse.ArgumentParser, "parse_args", side_effect=SystemExit),
        contextlib.suppress(SystemExit),
    ):
        main([command])
    found = []
    for (_, *names), options in add.call_args_list:
        optional = names[0].startswith("-")
        kind = "KEYWORD_ONLY" if optional else "POSITIONAL_ONLY"
        found += [f"{name} {kind}{' required' * options.get('required', not optional)}" for name in names]
    return list(dict.fromkeys(found))


def describe(comparison):
    described = {f"stochprog {command}": _flags(command) for command in COMMANDS}
    for prefix, module in (
        ("sp", sp),
        ("methods", sp.methods),
        ("sampling", sp.sampling),
        ("plots", sp.plots),
    ):
        for name in module.__all__:
            thing = getattr(module, name)
            # A program's constructor and fields are private, and a run is handed to a method ready made.
            is_made_by_users = callable(thing) and thing not in (sp.Program, sp.methods.Run)
            described[f"{prefix}.{name}"] = parameters(thing) if is_made_by_users else []
            if isinstance(thing, type):
                described |= _members(f"{prefix}.{name}", thing)
    for name, thing in _returned(comparison).items():
        described |= _members(f"{name}()", thing)
    return described
