"""`ocp.transcribe`: the program that ocp solves, extended and solved by its user."""

import math
from dataclasses import dataclass, field

import casadi as ca
import numpy as np
import pytest
from small_models import REGULATOR

import ocp
from ocp.analysis.single.run import solve_with
from ocp.numerics.ipopt import Ipopt
from ocp.numerics.program import BlockProgram
from ocp.solvers.settings import Settings

BASE = ocp.loads(REGULATOR)
BOX = {"min": -2, "max": 2}
ROUNDS = [(k + 0.5) / 30 for k in range(30)]
FEATURES = {
    "smooth": {},
    "maximize": {"maximize": "final(x) - integral(u^2)"},
    "path and target": {"constraints": {"floor": "x >= 0.8", "end": "final(x) >= 0.9"}},
    "free horizon": {
        "horizon": {"min": 0.1, "max": 5},
        "minimize": "integral(1 + u^2)",
        "constraints": {"end": "final(x) == 3"},
    },
    "held": {"controls": {"u": {**BOX, "step": 0.25}}},
    "varying bound": {"controls": {"u": {"min": "-0.2 - t/4", "max": 1}}},
    "kink": {"minimize": "integral(abs(x - 0.9) + u^2)", "controls": {"u": BOX}},
    "value at a time": {"minimize": "(x(0.4) - 2)^2 + integral(u^2)", "controls": {"u": BOX}},
    "peak under a decision": {
        "minimize": "peak(x) + integral(u^2)",
        "controls": {"u": {**BOX, "constant": True}},
        "equations": {"x": "u + 3*cos(4*t)"},
    },
    "many rounds": {
        "minimize": "integral(x^2 + u^2) + final(y)",
        "initial": {"y": 0},
        "equations": {"y": "0"},
        "controls": {"u": BOX, "z": {"min": 0, "max": 1}},
        "pulses": {"cull": {"at": ROUNDS, "x": "x - z*x", "y": "y + 9*z^2"}},
    },
}


def solved(nlp, solver="ipopt", options=None):
    solve = ca.nlpsol("solver", solver, nlp.problem, options or nlp.options)
    return solve(**nlp.arguments)


def value(nlp, expression, point):
    return ca.Function("value", [nlp.problem["x"]], [expression])(point).full().ravel()


@dataclass(frozen=True)
class Recording(Ipopt):
    programs: list = field(default_factory=list)

    def __call__(self, program, *rest):
        self.programs.append(program)
        return super().__call__(program, *rest)


@dataclass(frozen=True, kw_only=True)
class Recorded(Settings):
    recording: Recording = field(default_factory=Recording)

    @property
    def ipopt(self):
        return self.recording


@pytest.mark.parametrize("feature", FEATURES)
def test_it_is_the_program_that_ocp_solves(feature):
    model = BASE.with_entries(FEATURES[feature])
    guess = ocp.solve(model, mesh=24, degree=4, starts=1)
    settings = Recorded(mesh=8, degree=4, starts=1)
    own = solve_with(settings, model, None, [guess.trajectory.controls])
    nlp = ocp.transcribe(model, mesh=8, degree=4, guess=guess)
    program = next(each for each in settings.recording.programs if isinstance(each, BlockProgram))

    bounds = program.lower, program.upper, *program.limits
    for key, bound in zip(("lbx", "ubx", "lbg", "ubg"), bounds, strict=True):
        np.testing.assert_allclose(nlp.arguments[key], bound, atol=1e-12)
    start = nlp.arguments["x0"]
    point = start + np.random.default_rng(0).normal(0, 0.01, len(start))
    values = value(nlp, ca.vertcat(nlp.problem["f"], nlp.problem["g"]), point)
    np.testing.assert_allclose(values, program.values(point), rtol=1e-9, atol=1e-9)

    result = solved(nlp)
    solution = nlp.solution(result)
    assert solution.objective == pytest.approx(own.objective, rel=1e-5)
    assert solution.achieved_tol is not None
    times = solution.horizon * np.array([0, 0.13, 0.25, 0.5, 0.81, 1])
    states = value(nlp, nlp.state("x", times), result["x"])
    np.testing.assert_allclose(states, solution.state("x")(times), atol=1e-3)
    for name in model.controls:
        controls = value(nlp, nlp.control(name, times), result["x"])
        np.testing.assert_allclose(
            controls, solution.control(name)(times), atol=1e-2 * (name == "u") + 1e-6
        )


def test_by_default_it_has_the_mesh_of_a_verified_solve():
    nlp = ocp.transcribe(BASE)
    solution = nlp.solution(solved(nlp))
    assert solution.status == "optimal"
    assert solution.mesh[1] == ocp.solve(BASE).mesh[1]
    assert solution.objective == pytest.approx(math.tanh(1), rel=1e-8)


QUIET = {"print_time": False, "print_header": False, "print_iteration": False}
SQP = {**QUIET, "print_status": False, "qpsol": "qrqp"}
SQP["qpsol_options"] = {"print_header": False, "print_iter": False, "print_info": False}
SOLVERS = {"ipopt": None, "sqpmethod": SQP}
EFFORT = BASE.with_entries({"minimize": "1 + integral(u^2)"})


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_added_constraint_binds_and_nothing_is_claimed(solver):
    nlp = ocp.transcribe(EFFORT, mesh=4, guess={"u": 1})
    nlp.constrain(nlp.state("x", 0.5), lower=2)
    solution = nlp.solution(solved(nlp, solver, SOLVERS[solver]))
    # u is 2 until t = 1/2, and then 0. H = u² + λu is stationary in u.
    assert solution.objective == pytest.approx(3, rel=1e-6)
    assert solution.state("x")(0.5) == pytest.approx(2, rel=1e-6)
    assert solution.costate("x")([0.2, 0.8]) == pytest.approx([-4, 0], abs=1e-5)
    assert (solution.status, solution.achieved_tol) == ("inaccurate", None)
    assert math.isnan(solution.error_estimate)
    assert "a constraint that the model does not have" in solution.message
    assert "Not verified" in solution._repr_html_()


def test_a_limit_on_a_control_is_not_polished_away():
    nlp = ocp.transcribe(BASE, mesh=10)
    arguments = dict(nlp.arguments)
    rows = ca.vertcat(nlp.problem["g"], nlp.control("u", nlp.times))
    arguments["lbg"] = ca.vertcat(arguments["lbg"], -0.3 * np.ones(30))
    arguments["ubg"] = ca.vertcat(arguments["ubg"], np.full(30, np.inf))
    result = ca.nlpsol("solver", "ipopt", {**nlp.problem, "g": rows}, nlp.options)(**arguments)
    solution = nlp.solution(result)
    assert solution.control("u")(0.1) == pytest.approx(-0.3)
    assert solution.status == "inaccurate" and "Check that the solver converged" in solution.message
    stated = ocp.solve(BASE.with_entries({"controls": {"u": {"min": -0.3, "max": 9}}}))
    assert solution.objective == pytest.approx(stated.objective, rel=1e-5)


def test_a_slack_constraint_leaves_the_answer_verified():
    nlp = ocp.transcribe(BASE, mesh=10, degree=4)
    nlp.constrain(nlp.state("x", [0.3, 1]), upper=5)
    solution = nlp.solution(solved(nlp))
    assert solution.status == "optimal" and "No added constraint binds" in solution.message


def test_a_changed_bound_is_noticed():
    nlp = ocp.transcribe(BASE, mesh=4)
    nlp.arguments["lbx"][5] = nlp.arguments["x0"][5] + 0.01
    solution = nlp.solution(solved(nlp))
    assert solution.achieved_tol is None and "the program was changed" in solution.message


def test_a_point_that_is_not_feasible_has_failed():
    nlp = ocp.transcribe(BASE.with_entries({"controls": {"u": BOX}}), mesh=4)
    for point in (nlp.arguments["x0"] + 0.1, nlp.arguments["x0"] * math.nan):
        assert nlp.solution({"x": point}).status == "failed"
    nlp.constrain(nlp.state("x", 1), lower=4)
    assert nlp.solution(solved(nlp)).status == "failed"


def test_a_time_keeps_its_place_when_the_horizon_moves():
    nlp = ocp.transcribe(BASE.with_entries(FEATURES["free horizon"]), mesh=8)
    nlp.constrain(nlp.horizon, lower=4)
    result = solved(nlp)
    assert nlp.solution(result).objective == pytest.approx(5, rel=1e-6)  # T + 4/T
    states = value(nlp, nlp.state("x", [1, 3, 5]), result["x"])
    assert states == pytest.approx([1.5, 2.5, 3], rel=1e-6)


def test_refusals():
    nlp = ocp.transcribe(BASE, mesh=2, guess={"u": 0})
    whole = ocp.loads(REGULATOR.replace("min = -inf, max = inf", "values = [0, 1], step = 0.5"))
    for call, cause in (
        (lambda: nlp.state("y", 0), "Unknown state"),
        (lambda: nlp.control("u", 2), "between 0 and the horizon"),
        (lambda: nlp.constrain(nlp.state("x", 1) <= 1), "Give a lower limit"),
        (lambda: nlp.constrain(nlp.state("x", 1), upper=[1, 2]), "one number"),
        (lambda: nlp.solution({"x": [1.0]}), "another program"),
        (lambda: nlp.solution([1.0]), "the dictionary"),
        (lambda: ocp.transcribe(BASE, [], mesh=2), "no control in use"),
        (lambda: ocp.transcribe(whole, mesh=2), "one of a list of values"),
    ):
        with pytest.raises(ocp.InputError, match=cause):
            call()
