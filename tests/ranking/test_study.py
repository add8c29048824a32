import math
import os
import pickle
from dataclasses import replace

import pytest

import ocp
from ocp.analysis.ranking.result import Basis
from ocp.analysis.ranking.run import solve_study
from ocp.analysis.ranking.solving import strategies_of
from ocp.parallel.runner import Runner
from ocp.parallel.workers import Workers
from ocp.solvers.settings import Settings
from ocp.solvers.solve import optimum

# With x' = -(a + 2b), each control is alone in the objective: a = w/4 and b = w/2 throughout.
# So a averts w/4 at a cost of w²/8, b averts w at w²/2, and `idle` does nothing.
LINEAR = """
horizon = 1
minimize = "w*final(x) + integral(effort)"
[parameters]
w = 1
[initial]
x = 3
[controls]
a = "first"
b = "second"
idle = "useless"
[definitions]
effort = "2*a^2 + 2*b^2 + idle^2"
[equations]
x = "-a - 2*b"
[outcomes]
cost = "integral(effort)"
burden = "final(x)"
doses = "integral(a + b)"
spared = "3 - final(x)"
"""
PAIR = {"strategies": {"A": ["a"], "AB": ["a", "b"]}}


@pytest.fixture(scope="module")
def model():
    return ocp.loads(LINEAR)


@pytest.fixture(scope="module")
def study(model):
    return ocp.run(model, jobs=1)


def test_every_subset_matches_its_closed_form(study):
    assert [s.name for s in study.strategies] == [
        *("none", "a", "b", "idle", "a+b", "a+idle", "b+idle", "a+b+idle")
    ]
    for s in study.strategies:
        averted = 0.25 * ("a" in s.controls) + ("b" in s.controls)
        assert s.status == "optimal"
        assert s.objective == pytest.approx(3 - averted / 2, rel=1e-8)
        assert s.averted == pytest.approx(averted, abs=1e-6)
        assert s.acer == (pytest.approx(0.5, rel=1e-5) if averted else None)
        assert s.sweep.objective == pytest.approx(s.objective, rel=1e-7)
        assert s.sweep.textbook.objective == pytest.approx(s.objective, rel=1e-5)
    assert study.verified


def test_a_useless_control_ties_and_a_straight_frontier_holds(study):
    assert study.frontier == ("none", "a", "b", "a+b")
    assert {s.name: s.against for s in study.strategies if s.dominance == "tied"} == {
        "idle": ("none",),
        "a+idle": ("a",),
        "b+idle": ("b",),
        "a+b+idle": ("a+b",),
    }
    assert study.best == "a+b"


def test_ranking_again_on_other_outcomes(study):
    by_doses = study.rank(cost="doses", wtp=0.75)
    assert by_doses.frontier == ("none", "b", "a+b")
    assert by_doses["a"].dominance == "extendedly_dominated"
    assert [by_doses[name].icer for name in ("b", "a+b")] == pytest.approx([0.5, 1], rel=1e-5)
    assert by_doses.recommended == "b"
    assert study.rank(cost="doses", gain="spared").frontier == by_doses.frontier
    with pytest.raises(ocp.InputError, match='Did you mean "doses"'):
        study.rank(cost="dose")


def test_results_do_not_depend_on_the_number_of_workers(model, study):
    spread = pickle.loads(pickle.dumps(ocp.run(model, jobs=2)))
    for one, other in zip(study.strategies, spread.strategies, strict=True):
        assert (one.name, one.objective, one.icer) == (other.name, other.objective, other.icer)
        assert one.sweep.objective == other.sweep.objective


def test_a_model_without_the_outcomes_runs_unranked():
    bare = ocp.loads(LINEAR.partition("[outcomes]")[0]).with_entries(PAIR)
    study = ocp.run(bare, jobs=1, sweep=False)
    assert (study.ranking, study.best, study.verified) == (None, "AB", True)
    assert "not ranked" in study.notes[0]
    with pytest.raises(ocp.InputError, match='no outcome "cost"'):
        ocp.run(bare, wtp=1)


def test_every_subset_of_nine_controls_is_refused(model):
    more = {f"v{k}": "further" for k in range(6)}
    many = model.with_entries({"controls": more, "equations": {"x": "-a - " + " - ".join(more)}})
    with pytest.raises(ocp.InputError, match=r"512 subsets.*\[strategies\]"):
        ocp.run(many)
    assert list(strategies_of(many.with_entries(PAIR))) == ["none", "A", "AB"]


def test_infeasible_strategies_are_a_finding(model):
    demanding = model.with_entries({**PAIR, "constraints": {"end": "final(x) <= 1.5"}})
    study = ocp.run(demanding, jobs=1)
    assert [s.status for s in study.strategies] == ["infeasible", "infeasible", "optimal"]
    assert study.verified
    assert study.frontier == ("AB",)
    assert study["AB"].averted == pytest.approx(1.5, rel=1e-6)
    assert study["AB"].sweep.status == "not_applicable"
    assert study["AB"].sweep.reason


def test_a_free_horizon_has_no_ranking(model):
    quickest = {"horizon": {"min": 0.1, "max": 4}, "minimize": "integral(1)"}
    model = model.with_entries({**PAIR, **quickest, "constraints": {"end": "final(x) <= 1.5"}})
    study = ocp.run(model, jobs=1, sweep=False)
    assert study["none"].status == "infeasible"
    assert [study[n].solution.horizon for n in ("A", "AB")] == pytest.approx([1.5, 0.5], rel=1e-6)
    priced = study.rank(wtp=1)
    assert (priced.ranking, priced.recommended, priced["AB"].averted) == (None, None, None)
    assert "--set horizon=4" in study.notes[0]
    assert ocp.run(model.with_values(horizon=4), jobs=1, sweep=False, wtp=1).recommended


def spoiled(change, *, always):
    """A solver whose answer for a+b is changed, unless it is given a start and not `always`."""

    def solver(settings, system, used, given):
        answer = optimum(settings, system, used, given)
        hit = used == ("a", "b") and settings.method == "collocation" and (always or not given)
        return change(answer) if hit else answer

    return solver


def pair_study(model, solver, runner=None, **options):
    settings, basis = Settings(solver=solver), Basis("cost", "burden")
    return solve_study(model.with_entries(PAIR), runner or Runner(), settings, basis, **options)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(("always", "status"), [(False, "optimal"), (True, "inaccurate")])
def test_a_strategy_worse_than_its_subset(model, sense, always, status):
    if sense < 0:
        model = ocp.loads(LINEAR.replace('minimize = "w*final(x) + ', 'maximize = "-w*final(x) - '))
    stuck = spoiled(lambda s: replace(s, objective=2.9 * sense), always=always)
    study = pair_study(model, stuck)
    assert study["AB"].status == status
    if always:
        assert "its subset a" in study["AB"].solution.message
        assert (study["AB"].dominance, study.verified) == (None, False)
    else:
        assert study["AB"].objective == pytest.approx(2.375 * sense)


def test_a_control_that_cannot_rest_may_make_a_strategy_worse(model):
    forced = {"controls": {"idle": {"min": 0.9, "off": 0}}, "strategies": {"I": ["idle"]}}
    study = ocp.run(model.with_entries(forced), jobs=1, sweep=False)
    assert (study["I"].status, study["I"].objective) == ("optimal", pytest.approx(3.81))


def test_infeasible_is_not_believed_when_a_subset_is_feasible(model):
    wrong = spoiled(lambda s: replace(s, status="infeasible", achieved_tol=None), always=True)
    study = pair_study(model, wrong)
    assert (study["AB"].status, study.verified) == ("failed", False)


class Fatal:
    """Ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (9,)


class FatalForA(Workers):
    def map(self, tasks, *arguments):
        return super().map({k: Fatal() if k == ("a",) else t for k, t in tasks.items()}, *arguments)


def test_a_dead_worker_loses_one_strategy_only(model):
    with FatalForA(2) as workers:
        study = pair_study(model, None, workers)
    assert [s.status for s in study.strategies] == ["optimal", "failed", "optimal"]
    assert "died" in study["A"].solution.message
    assert math.isnan(study["A"].objective)
    assert (study.frontier, study.verified) == (("none", "AB"), False)


def test_a_better_answer_from_the_sweep_is_not_ignored(model):
    # 2.4 beats the subsets that are solved, so only the sweep's 2.375 can expose it.
    stuck = spoiled(lambda s: replace(s, objective=2.4), always=False)
    assert pair_study(model, stuck, sweep=True)["AB"].objective == pytest.approx(2.375)
