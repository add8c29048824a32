"""The solves behind the `values` of a model's comparisons.

A variant is a strategy at other values than the model's own, and is named like "A, b = 0.3".
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product

from ocp.analysis.ranking.solving import second_look, strategies_of
from ocp.analysis.rivals import Referee, Solve, solve_each
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import entry_name
from ocp.errors import InputError
from ocp.model.comparisons import Values
from ocp.model.model import Model
from ocp.parallel.runner import Runner
from ocp.results.solution import Solution
from ocp.solvers.settings import Settings


def value_text(value: float | str) -> str:
    """A number with all its digits, or a formula as it was typed."""
    return value if isinstance(value, str) else repr(value).removesuffix(".0")


def variant_name(strategy: str, values: Values) -> str:
    """The name of `strategy` at `values`. With none, it is the strategy's own."""
    return ", ".join([strategy, *(f"{name} = {value_text(each)}" for name, each in values)])


def variants_of(model: Model) -> dict[str, tuple[str, Values]]:
    """The strategy and the values of each variant that the comparisons draw, by its name."""
    pairs = (pair for each in model.comparisons for pair in product(each.strategies, each.cases))
    return {variant_name(name, values): (name, values) for name, values in pairs if values}


def variant_models(model: Model) -> dict[str, Model]:
    """The model of each variant, by its name. Values that the model cannot take are refused."""
    models: dict[Values, Model] = {}
    for each in model.comparisons:
        for values in (case for case in each.cases if case and case not in models):
            try:
                models[values] = model.with_values(**dict(values))
            except InputError as error:
                given = variant_name("", values).removeprefix(", ")
                cause = str(error).removeprefix(f"{model.origin}, ")
                entry = entry_name("comparisons", each.title)
                raise model.error(entry, f"with {given}: {cause}") from None
    return {name: models[values] for name, (_, values) in variants_of(model).items()}


def solve_variants(model: Model, runner: Runner, settings: Settings) -> Mapping[str, Solution]:
    """Each variant's solution, verified or not, by its name."""
    variants, models = variants_of(model), variant_models(model)
    solves = {
        name: Solve(settings, models[name], strategies_of(models[name])[strategy])
        for name, (strategy, _) in variants.items()
    }
    solutions, referee = solve_each(runner, solves), Referee(settings, runner)
    for case in dict.fromkeys(values for _, values in variants.values()):
        alike = {name: each for name, each in solutions.items() if variants[name][1] == case}
        solutions |= second_look(referee, alike)
    return FrozenMap({name: solutions[name] for name in variants})
