"""The second transcription, and both builds of IPOPT."""

import math
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from small_models import REGULATOR

import ocp
from ocp.analysis.single.run import attempt
from ocp.numerics.piecewise import Piecewise
from ocp.simulation.replay import replay
from ocp.solvers import driver
from ocp.solvers.collocation import transcription
from ocp.solvers.pyomo import dae
from ocp.solvers.pyomo import equations as pyomo_equations

PROBLEMS = Path(__file__).parents[2] / "examples/problems"
SEIR_SEI = 11492.649086
BASE = ocp.loads(REGULATOR)
RAMP = {"times": [0, 0.3, 1], "values": [0, 3, 3]}
# The entries that differ from BASE, and the optimum in closed form.
CASES = {
    "regulator": ({}, math.tanh(1)),
    "maximize": ({"maximize": "final(x) - integral(u^2)"}, 1.25),
    "nonlinear in its integrals": ({"minimize": "integral(u^2)^2 - 4*final(x)"}, -7),
    "target": ({"minimize": "integral(u^2)", "constraints": {"end": "final(x) >= 3"}}, 4),
    "mixed path": ({"minimize": "integral((u - 2)^2)", "constraints": {"c": "u <= t"}}, 7 / 3),
    "free horizon": (
        {
            "horizon": {"min": 0.1, "max": 5},
            "minimize": "integral(1 + u^2)",
            "constraints": {"end": "final(x) == 3"},
        },
        4,
    ),
    "vanishing integral": ({"minimize": "1 + integral((u - 0.3)^2)"}, 1),
    "held": ({"minimize": "integral((u - t)^2)", "controls": {"u": {"step": 0.25}}}, 1 / 192),
    "series": ({"minimize": "integral(u^2 - 2*r*u)", "parameters": {"r": RAMP}}, -7.2),
    "corners in time": (
        {"minimize": "integral(u^2 - 2*u*(abs(t - 0.5) + min(t, 0.5)))"},
        -(1 / 8 + 7 / 24),
    ),
    "min and max of states": (
        {"minimize": "integral(max(x, -5)^2 + u^2 + min(x, -1) + abs(x + 9) - x - 8)"},
        math.tanh(1),
    ),
    "least time": (
        {
            "horizon": {"min": 0.1, "max": 5},
            "minimize": "final(t)",
            "controls": {"u": {"min": -1, "max": 2}},
            "constraints": {"end": "final(x) >= 4", "idle": "t <= 7"},
        },
        1.5,
    ),
    "bang-bang under a ceiling": (
        {
            "minimize": "integral(-x)",
            "controls": {"u": {"min": -1, "max": 1}},
            "constraints": {"ceiling": "x <= 1.5"},
        },
        -1.375,
    ),
    "bang-bang": (
        {"minimize": "integral(u/3 - x)", "controls": {"u": {"min": 0, "max": 1}}},
        -11 / 9,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_closed_forms(case):
    entries, exact = CASES[case]
    found = ocp.solve(BASE.with_entries(entries), method="pyomo")
    assert found.method == "pyomo"
    assert found.objective == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    ("source", "objective"),
    [
        ("seir-sei", SEIR_SEI),
        pytest.param(PROBLEMS / "bryson-denham.toml", 4, marks=pytest.mark.slow),
    ],
)
def test_known_optima(source, objective):
    found = ocp.solve(ocp.load(source), method="pyomo")
    assert found.objective == pytest.approx(objective, rel=1e-7)


def test_the_shadow_price_is_pyomos_own_multiplier():
    # The optimum is (b - 1)^2 for final(x) >= b.
    found = ocp.solve(BASE.with_entries(CASES["target"][0]), method="pyomo")
    assert found.constraints["end"].shadow_price == pytest.approx(4, rel=1e-6)


def test_it_converges_back_from_a_wrong_start(monkeypatch):
    collocate, starts = dae.collocate, []

    def misled(task, mesh, guess, *rest):
        if not starts:
            wrong = Piecewise.constant(mesh.horizon, np.full(4, 0.5))
            guess = replace(guess, trajectory=replay(task.strategy.problem, wrong, 1e-8))
        starts.append(guess.trajectory.objective)
        return collocate(task, mesh, guess, *rest)

    monkeypatch.setattr(dae, "collocate", misled)
    found = ocp.solve(ocp.load("seir-sei"), method="pyomo")
    assert starts[0] > 1.1 * SEIR_SEI
    assert found.objective == pytest.approx(SEIR_SEI, rel=1e-7)


def test_it_mends_a_fault_in_casadis_transcription(monkeypatch):
    """With a wrong weight on the running cost, collocation solves another problem."""
    block = transcription.NodeBlock

    def faulty(function, inputs, rows, weights):
        running = (rows == 0) & (len(rows) > 1)
        return block(function, inputs, rows, np.where(running, 1.05, 1) * weights)

    monkeypatch.setattr(transcription, "NodeBlock", faulty)
    monkeypatch.setattr(driver, "MOST_FAILURES", 0)  # no mesh would help
    model = BASE.with_entries(
        {"minimize": "integral(u^4) - 4*final(x)", "constraints": {"far": "final(x) <= 9"}}
    )
    assert attempt(model, tol=1e-6).status != "optimal"
    assert ocp.solve(model, method="pyomo", tol=1e-6).objective == pytest.approx(-7, rel=1e-6)


@pytest.mark.parametrize("objective", ["integral(u^2 + sin(x))", "integral(u^2) + sin(final(x))"])
def test_it_notices_when_the_two_read_an_expression_differently(monkeypatch, objective):
    monkeypatch.setitem(pyomo_equations.PYOMO, "sin", lambda x: 1.001 * pyo.sin(x))
    monkeypatch.setattr(driver, "MOST_FAILURES", 0)  # no mesh would help
    found = ocp.check(BASE.with_entries({"minimize": objective}))
    assert found.methods["collocation"].status == "optimal"
    assert found.methods["pyomo"].status != "optimal"
    assert found.verdict == "fail"


def test_definitions_too_large_to_write_out():
    chain = {f"d{i + 1}": f"(sin(d{i}) + cos(d{i}))/2" for i in range(20)}
    model = BASE.with_entries({"definitions": {"d0": "x", **chain}, "equations": {"x": "u + d20"}})
    with pytest.raises(ocp.NotApplicableError, match="every definition written out"):
        ocp.pyomo_model(model)


def solved(m):
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=12, ncp=4)
    ocp.solve_pyomo(m)
    return pyo.value(m.objective)


@pytest.mark.parametrize("case", [name for name in CASES if name != "nonlinear in its integrals"])
def test_the_users_model_has_the_same_optimum(case):
    entries, exact = CASES[case]
    m = ocp.pyomo_model(BASE.with_entries(entries))
    assert solved(m) == pytest.approx(exact, rel=1e-3 if "bang" in case else 1e-5)


def test_the_users_model_can_be_cloned_and_extended():
    m = ocp.pyomo_model(BASE.with_entries({"minimize": "integral(u^2)"})).clone()
    m.goal = pyo.Constraint(expr=m.x["x", 1] == 4)
    assert solved(m) == pytest.approx(9)


def discretised(m, method="dae.collocation", **options):
    pyo.TransformationFactory(method).apply_to(m, **(options or {"nfe": 40, "ncp": 3}))
    return m


def test_the_users_model_holds_its_start_when_it_is_discretised():
    m = discretised(ocp.pyomo_model(BASE, start={"u": lambda t: -2 * t}), nfe=3, ncp=3)
    for t in m.t:
        x = 1 - t**2
        integral = t + 2 * t**3 / 3 + t**5 / 5
        held = [m.u["u", t], m.x["x", t], m.dx["x", t], m.q[0, t], m.dq[0, t]]
        exact = [-2 * t, x, -2 * t, integral, x**2 + 4 * t**2]
        assert [each.value for each in held] == pytest.approx(exact, abs=1e-5)


PAPERS = ["drug-resistance", "infective-immigrants", "knowlesi-resistance", "knowlesi-travellers"]


@pytest.mark.parametrize("given", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "paper", ["seir-sei", *(pytest.param(each, marks=pytest.mark.slow) for each in PAPERS)]
)
def test_the_users_model_solves_on_every_paper(paper, given):
    optimum = ocp.solve(paper)
    m = discretised(ocp.pyomo_model(paper, start=optimum if given else None))
    replayed = ocp.solve_pyomo(m)
    assert pyo.value(m.objective) == pytest.approx(optimum.objective, rel=1e-3)
    assert replayed.objective == pytest.approx(optimum.objective, rel=1e-3)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("dae.collocation", {"nfe": 4, "ncp": 3, "scheme": "LAGRANGE-LEGENDRE"}),
        ("dae.finite_difference", {"nfe": 50, "scheme": "BACKWARD"}),
        ("dae.finite_difference", {"nfe": 50, "scheme": "FORWARD"}),
    ],
)
def test_the_controls_of_other_schemes_are_replayed(scheme, options):
    replayed = ocp.solve_pyomo(discretised(ocp.pyomo_model(BASE), scheme, **options))
    assert replayed.objective == pytest.approx(math.tanh(1), rel=1e-3)


@pytest.mark.parametrize(("sense", "sign"), [("minimize", 1), ("maximize", -1)])
def test_a_dual_is_the_change_of_the_objective_with_the_limit(sense, sign):
    m = ocp.pyomo_model(BASE.with_entries({sense: f"{sign}*integral(u^2)"}))
    m.goal, m.dual = pyo.Constraint(expr=m.x["x", 1] >= 3), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    ocp.solve_pyomo(discretised(m, nfe=4, ncp=2))
    assert m.dual[m.goal] == pytest.approx(4 * sign, rel=1e-5)  # of (b − 1)² at b = 3


@pytest.mark.parametrize("most", [5, math.inf])
def test_noise_in_the_start_sets_no_scale(most):
    entries = {"minimize": "integral(u^2)", "initial": {"x": 0}}
    model = BASE.with_entries(entries | {"controls": {"u": {"min": 0, "max": most}}})
    m = ocp.pyomo_model(model, start={"u": 1e-10})
    m.goal = pyo.Constraint(expr=m.x["x", 1] >= 3)
    assert solved(m) == pytest.approx(9)


def test_the_users_model_may_name_its_free_horizon():
    # x rises by 2 at a constant u, which costs T + 4/T².
    entries = CASES["free horizon"][0] | {"minimize": "integral(1 + u^2/horizon)"}
    assert solved(ocp.pyomo_model(BASE.with_entries(entries))) == pytest.approx(3, rel=1e-5)


def test_solve_pyomo_says_what_stops_it():
    m = ocp.pyomo_model(BASE.with_entries({"controls": {"u": {"min": 0, "max": 1}}}))
    with pytest.raises(ocp.InputError, match=r"from ocp\.pyomo_model"):
        ocp.solve_pyomo(pyo.ConcreteModel())
    with pytest.raises(ocp.InputError, match="Discretise the model first"):
        ocp.solve_pyomo(m)
    discretised(m, nfe=4, ncp=2).go = pyo.Var(within=pyo.Binary)
    with pytest.raises(ocp.InputError, match="no whole numbers, such as go"):
        ocp.solve_pyomo(m)
    m.go.fix(1)
    m.far = pyo.Constraint(expr=m.x["x", 1] >= 3 * m.go)
    with pytest.raises(ocp.OcpError, match="IPOPT stopped with Infeasible"):
        ocp.solve_pyomo(m)
    m.far.set_value(pyo.Expr_if(m.x["x", 1] >= 1, m.x["x", 1], 0) >= 1)
    with pytest.raises(ocp.InputError, match="without Expr_if"):
        ocp.solve_pyomo(m)


def test_controls_left_out_of_the_users_model_stay_off():
    assert solved(ocp.pyomo_model(BASE, [])) == pytest.approx(1)


@pytest.mark.parametrize("method", ["collocation", "pyomo"])
@pytest.mark.parametrize("case", ["seir-sei", "mixed path", "least time"])
def test_cyipopt_solves(method, case):
    pytest.importorskip("cyipopt")
    model, objective = ocp.load("seir-sei"), SEIR_SEI
    if case in CASES:
        model, objective = BASE.with_entries(CASES[case][0]), CASES[case][1]
    found = ocp.solve(model, method=method, nlp_solver="cyipopt")
    assert found.objective == pytest.approx(objective, rel=1e-7)


@pytest.fixture(params=["casadi", "cyipopt"])
def build(request):
    pytest.importorskip(request.param)
    return request.param


def test_options_reach_ipopt_in_both_transcriptions(build, capfd):
    def banners(method):
        ocp.solve(BASE, method=method, nlp_solver=build, ipopt_options={"print_level": 5})
        return capfd.readouterr().out.count("Number of Iterations")

    assert 0 < banners("collocation") < banners("pyomo")


@pytest.mark.parametrize("option", [{"no_such_option": 1}, {"mu_strategy": "sideways"}])
def test_a_bad_option_is_named(build, option):
    with pytest.raises(ocp.InputError, match=f"IPOPT refused.*{next(iter(option))}"):
        ocp.solve(BASE, nlp_solver=build, ipopt_options=option)


def test_without_cyipopt_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(ocp.InputError, match=r"pip install .*\[cyipopt\]"):
        ocp.solve(BASE, nlp_solver="cyipopt")


def test_a_stiff_model_is_solved_again_from_its_own_optimum():
    """Full effort keeps a compartment empty here, so its own size cannot serve to scale it."""
    model = ocp.load("knowlesi-travellers")
    optimum = ocp.solve(model)
    found = attempt(model, method="pyomo", start=optimum)
    assert found.status == "optimal"
    assert found.objective == pytest.approx(optimum.objective, rel=1e-8)
