"""The global search, saddles, and what a solution says of them."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from small_models import one_state

import ocp
from ocp.analysis.rivals import Referee
from ocp.analysis.single.run import attempt
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.solvers.answers import Start, starting_point
from ocp.solvers.collocation.curvature import _lanczos, least_curvature
from ocp.solvers.driver import optimise
from ocp.solvers.optima import replayed, search
from ocp.solvers.search.landscape import features_of, waves
from ocp.solvers.search.preparation import prepare
from ocp.solvers.search.shooting import Penalty
from ocp.solvers.settings import Settings
from ocp.verify.estimate import ErrorEstimate

CORPUS = Path(__file__).parents[2] / "benchmarks" / "corpus"


# The best control is constant, so the optima are those of one variable, near x = -1 and x = 1.
WELLS = one_state("final((x^2 - 1)^2 + 0.3*x) + integral(0.05*u^2) + 1")
DEEP, SHALLOW = (
    minimize_scalar(
        lambda x: (x**2 - 1) ** 2 + 0.3 * x + 0.05 * x**2 + 1,
        (0.5 * side, side, 1.5 * side),
        tol=1e-12,
    ).fun
    for side in (-1, 1)
)


@cache
def wells(seed):
    return ocp.solve(WELLS, seed=seed)


@pytest.mark.parametrize("seed", range(3))
def test_both_optima_are_listed_and_the_runner_up_can_be_drawn(seed):
    optima = wells(seed).search.local_optima
    assert [each.objective for each in optima] == pytest.approx([DEEP, SHALLOW], 1e-4)
    assert optima[1].trajectory.controls(0.5) == pytest.approx([0.95], abs=0.02)
    assert wells(seed).search.starts > 8


def test_a_convex_problem_has_one_optimum_and_no_extra_starts():
    search = ocp.solve(one_state("integral(x^2 + u^2)", start=1)).search
    assert (search.starts, len(search.local_optima)) == (8, 1)


@pytest.mark.parametrize("starts", [1, 3, 11])
def test_the_number_of_starts_is_as_asked(starts):
    assert ocp.solve(WELLS, starts=starts).search.starts == starts


def test_a_seed_fixes_every_round():
    assert ocp.solve(WELLS, seed=2).history == wells(2).history


@pytest.mark.parametrize("method", ["collocation", "sweep"])
def test_a_short_campaign_over_a_threshold_is_found(method):
    model = ocp.load(CORPUS / "wolbachia-3y.toml")
    by_hand = Piecewise.lines(np.array([0, 30, 30, 1095]), np.array([[1.0], [1], [0], [0]]))
    found = ocp.solve(model, method=method, tol=1e-5)
    assert found.objective < ocp.simulate(model, by_hand).objective < ocp.simulate(model).objective
    assert found.objective == pytest.approx(222.369708, rel=1e-5)


def test_a_schedule_from_elsewhere_leads_out_of_a_poor_optimum():
    right, left = (Piecewise.constant(1, [side]) for side in (1.0, -1.0))
    start = wells(0)
    start = replace(start, trajectory=replace(start.trajectory, controls=right))
    poor = attempt(WELLS, starts=1, start=start)
    assert poor.objective == pytest.approx(SHALLOW, rel=1e-8)
    referee = Referee(Settings())
    found = referee.explored({"u": poor}, {"u": [left]})["u"]
    assert [each.objective for each in found.search.local_optima] == pytest.approx([DEEP, SHALLOW])
    assert referee.explored({"u": found}, {"u": [right]})["u"].objective == found.objective


@pytest.mark.parametrize("weight", [0.5, 1.5])
def test_the_least_curvature_has_the_sign_of_its_closed_form(task_for, guess_on, weight):
    """At u = 0 the second variation is 2 ∫ δu² − 2 w (∫ δu)², which is least for a constant."""
    task = task_for(one_state(f"1 + integral(u^2) + final(x^4 - {weight}*x^2)"))
    mesh = replace(Mesh.of(np.linspace(0, 1, 5), 5), nodal=True)
    curvature, beyond = least_curvature(task.strategy, guess_on(task, mesh), mesh)
    assert np.sign(curvature) == np.sign(1 - weight)
    assert (beyond is not None) == (weight > 1)


def test_a_saddle_passes_pontryagin_but_is_left(task_for, guess_on):
    """Off the saddle, the objective is 1 + x⁴ − x²/2, whose least value is 15/16."""
    task = task_for(one_state("1 + integral(u^2) + final(x^4 - 1.5*x^2)"))
    guess = guess_on(task, Mesh.of(np.array([0.0, 1]), 5))
    assert ErrorEstimate.of(task.strategy, guess, 1e-8).meets(1e-8)
    start = starting_point(task.strategy, guess.trajectory.controls, guess.multipliers)
    best = optimise(task, [Start(start, start.as_rival)]).estimate
    assert (task.history[0].outcome, task.history[-1].outcome) == ("saddle", "met")
    assert best.trajectory.objective == pytest.approx(15 / 16, rel=1e-8)
    assert best.evidence(1e-8).second_order > 0


def test_one_start_does_not_split_a_stock_evenly_between_equal_towns():
    found = ocp.solve(CORPUS / "two-towns-equal.toml", starts=1, tol=1e-6)
    assert found.objective == pytest.approx(0.88548857, rel=1e-6)


def test_an_arc_far_shorter_than_the_checks_spacing_is_seen(task_for, guess_on):
    """∂H/∂u is (t − 0.43)² − 0.005², so full effort on that hundredth gains 4/3 × 0.005³."""
    model = one_state("integral(((t - 0.43)^2 - 0.005^2)*u) + 0.001", bounds=(0, 1))
    task = task_for(model)
    idle = ErrorEstimate.of(task.strategy, guess_on(task, Mesh.of(np.array([0.0, 1]), 5)), 1e-8)
    gain = idle.residuals.gap.sum() * idle.trajectory.objective_size
    assert gain == pytest.approx(4 / 3 * 0.005**3, rel=1e-3)
    found = ocp.solve(model)
    assert found.switches["u"] == pytest.approx([0.425, 0.435], abs=1e-4)


@pytest.mark.parametrize("name", ["infective-immigrants", "seir-sei"])
def test_ipopt_converges_on_the_final_mesh(task_for, watched, name):
    points, model = [], ocp.load(name)
    task = watched(task_for(model), lambda _, point: points.append(point) or point)
    mesh = optimise(task, replayed(task, search(task, []))).estimate.candidate.mesh
    assert points[-1].converged
    assert len(points[-1].multipliers) == mesh.degrees.sum() * len(model.equations)


@pytest.mark.parametrize("bad", [{"starts": 0}, {"starts": 1.5}, {"seed": -1}, {"time_limit": 0}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(ocp.InputError, match="must be a"):
        ocp.solve(WELLS, **bad)


def test_a_model_with_many_waves_is_searched_beyond_its_first_basin():
    """The first eight starts all lead to 881.15. An independent multistart reaches 876.455778."""
    model = ocp.loads("""
        horizon = 1825
        minimize = "integral(1270*I + u^2)"
        initial = { S = 0.107, I = 5.98e-5 }
        controls.u = { max = 0.77 }
        definitions.new = "10.2*0.0861*(1 + 0.214*cos(2*pi*(t - 198)/365))*S*I"
        equations = { S = "4.56e-5*(1 - u - S) - new", I = "new - (0.0861 + 4.56e-5)*I" }
    """)
    assert 876.4 < ocp.solve(model).objective <= 876.455778


@pytest.mark.parametrize("least", [-1e-3, -0.5, 0.01, 0.7])
@pytest.mark.parametrize("seed", range(3))
def test_lanczos_finds_one_low_curvature_among_many_near_one(least, seed):
    spectrum = np.random.default_rng(seed).uniform(0.95, 1.05, 2000)
    spectrum[seed] = least
    value, _ = _lanczos(lambda d: spectrum * d, lambda d: d, len(spectrum))
    assert value == pytest.approx(least, abs=1e-5)


def shot_without_control(equation):
    model = ocp.loads(f"""
        horizon = 1
        minimize = "integral(x + u^2)"
        initial = {{ flat = 1, x = 1 }}
        controls.u = {{}}
        equations = {{ flat = "0", x = "{equation} - u" }}
    """)
    shooting, grid = prepare(Strategy.of(problem_of(model.system), ["u"]))
    return shooting(grid, np.zeros(len(grid.weights)), Penalty.first(grid, 1.0, 1.0))


@pytest.mark.parametrize(("height", "count"), [(1, 3), (0.1, 1)])
def test_waves_count_only_if_they_are_large(height, count):
    """x = exp(height sin(6πt))."""
    assert waves(shot_without_control(f"{height}*6*pi*cos(6*pi*t)*x")) == count


def test_features_keep_the_depth_of_a_trough():
    """The mean of exp(-50 t) over its last twentieth is 22 orders below its start."""
    logarithm = features_of([shot_without_control("-50*x")])[0, -1, 3]
    assert logarithm == pytest.approx(np.log((np.exp(-47.5) - np.exp(-50)) / 2.5), abs=0.5)


def test_the_first_nodal_mesh_has_a_break_where_the_control_will_leave_its_bound():
    """The costate is 2.3 (1 - t), so u = min(2.3 (1 - t), 1)."""
    model = ocp.loads("""
        horizon = 1
        minimize = "integral(2.3*x + u^2/2)"
        initial.x = 5
        controls.u = {}
        equations.x = "-u"
    """)
    found = ocp.solve(model)
    assert [each.solver for each in found.history] == ["DDP, nodal", "IPOPT, nodal"]
    assert np.abs(np.array(found.mesh[0]) - (1 - 1 / 2.3)).min() < 1e-6


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_stock_is_concentrated_where_that_is_slightly_better_than_spreading_it(seed):
    """Four equal districts. An independent multistart reaches 1.500808 by giving one of them up,
    and equal shares are a local optimum at 1.501505."""
    model = ocp.loads("""
        horizon = 300
        minimize = "integral(sum(k in town, new[k] + 0.000355*u[k]^2))"
        groups.town = 4
        initial = { "S[town]" = 0.999308, "I[town]" = 0.000692 }
        controls."u[town]" = {}
        constraints.stock = "integral(sum(k in town, 0.0254*u[k]*S[k])) <= 0.962"
        [definitions]
        "others[town]" = "sum(k in town, I[k]) - I[town]"
        "new[town]" = "1.76*0.177*S[town]*(I[town] + 0.00892*others[town])"
        [equations]
        "S[town]" = "-new[town] - 0.0254*u[town]*S[town]"
        "I[town]" = "new[town] - 0.177*I[town]"
    """)
    assert ocp.solve(model, seed=seed, tol=1e-5).objective < 1.500809


@pytest.mark.slow
def test_many_near_ties_prolong_the_search():
    """Fortnights of distancing under a cap have dozens of optima within 1% of one another.

    The bound is the best that the independent multistart of the benchmarks finds.
    """
    document = {
        "horizon": 182,
        "minimize": "integral(1.51*u)",
        "initial": {"S": "1 - 0.00328", "E": 0, "I": 0.00328},
        "controls": {"u": {"max": 0.78, "step": 14}},
        "definitions": {"new": "2.33*0.118*(1 - u)*S*I"},
        "equations": {"S": "-new", "E": "new - 0.424*E", "I": "0.424*E - 0.118*I"},
        "constraints": {"prevalence": "I <= 0.00889"},
    }
    assert ocp.solve(ocp.load(document), seed=3).objective <= 128.409724


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_campaigns_are_joined_where_a_pause_is_only_a_local_optimum(seed):
    """Dozens of schedules with a pause lie from 0.3% to 2% above the best, which has none."""
    model = Path(__file__).parent / "studies" / "campaign-under-a-cap.toml"
    distancing = ocp.solve(model, seed=seed, tol=1e-4).control("u")(np.arange(0.5, 84))
    assert np.count_nonzero(np.diff(distancing > 0.3)) == 1


@pytest.mark.slow
def test_a_small_late_round_is_found_and_kept():
    """Two campaigns together and a small one three years later beat the next plan by 1.6%."""
    solution = ocp.solve(CORPUS / "measles-sia-cap.toml", seed=1, tol=1e-5)
    assert solution.objective == pytest.approx(0.07415857, rel=2e-5)
