"""The search for changes, on studies that are made up from formulas."""

import math

import numpy as np
import pytest

from ocp.analysis.ranges import Range
from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import Basis
from ocp.analysis.scan.locating import SLACK, Line
from ocp.analysis.scan.result import chosen
from ocp.results.solution import Solution


def search(model, span, points, costs):
    """The changes of the cheapest of `costs(value)`, and how many points were added."""

    def study(value):
        solutions = {
            name: Solution(
                model=model,
                controls=(),
                method="collocation",
                status="optimal",
                outcomes={"cost": cost, "burden": 0.0},
            )
            for name, cost in costs(value).items()
        }
        rest = {"sweeps": {}, "uncontrolled": None, "tol": 1e-8, "seconds": 0, "versions": {}}
        return Study(model=model, solutions=solutions, basis=Basis("cost", "burden", wtp=1), **rest)

    found, values = {}, span.grid(points)
    line = Line(span, 0, (0.0,), found, points - 1, dict.fromkeys(values, 0))
    while values:
        found |= {(value,): study(value) for value in values}
        values = [line.next_value(each, chosen) for each in line.brackets(chosen)]
        values = [line.add(value)[0] for value in values if value is not None]
    changes = [each for each in line.brackets(chosen) if each.before != each.after]
    assert all(map(line.located, changes))
    return [(line.estimate(each, chosen), each.after) for each in changes], len(found) - points


@pytest.mark.parametrize("jump", [False, True])
def test_a_change_takes_few_points_and_never_many_more_than_bisection(levers, jump):
    random, counts = np.random.default_rng(1), []
    for _ in range(8):
        root, power, step = (
            10 ** random.uniform(-2, 2),
            random.uniform(0.3, 2),
            random.uniform(-3, 3),
        )

        def costs(value, root=root, power=power, step=step):
            smooth = (value / root) ** power - 1
            return {"A": ((10**step if value > root else -1) if jump else smooth), "B": 0.0}

        changes, added = search(levers, Range("k", 0.01, 100, True, ("k",)), 9, costs)
        assert changes == [(pytest.approx(root, rel=1e-3), "B")]
        counts.append(added)
    assert max(counts) <= math.ceil(math.log2(math.log(10**0.5) / 1e-3)) + SLACK
    assert jump or np.mean(counts) <= 5  # bisection takes 11


def test_a_strategy_that_wins_only_between_two_points_is_found(levers):
    span = Range("k", 0, 3, False, ("k",))
    changes, _ = search(levers, span, 4, lambda x: {"A": 0.0, "B": (x - 1.3) * (x - 1.6)})
    assert changes == [(pytest.approx(1.3, 1e-3), "B"), (pytest.approx(1.6, 1e-3), "A")]
    changes, _ = search(levers, span, 2, lambda x: {"A": x - 1, "B": -0.01, "C": 1 - x})
    assert changes == [(pytest.approx(0.99, 1e-3), "B"), (pytest.approx(1.01, 1e-3), "C")]


def test_a_change_at_zero_ends(levers):
    span = Range("k", -1, 2, False, ("k",))
    changes, _ = search(levers, span, 3, lambda x: {"A": math.copysign(1, x), "B": 0.0})
    assert changes == [(pytest.approx(0, abs=1e-8), "B")]
