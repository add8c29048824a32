"""Constraints, singular arcs and kinks, and the accuracy that an answer claims."""

import math
from pathlib import Path

import pytest
from scipy.integrate import solve_ivp

import ocp
from ocp.analysis.single.run import attempt
from ocp.solvers import task

ROOT = Path(__file__).parents[2]
FLATTENING = ocp.load(ROOT / "examples" / "exact" / "flattening.toml")


def model(objective, horizon, controls="u = { min = -1, max = 1 }", rates='x = "u"', more=""):
    states = ", ".join(f"{each.split('=')[0]}= 0" for each in rates.split(", "))
    return ocp.loads(f"""
        horizon = {horizon}
        minimize = "{objective}"
        initial = {{ {states} }}
        controls = {{ {controls} }}
        equations = {{ {rates} }}
        {more}
    """)


TWO = "u = { min = -1, max = 1 }, v = { min = -1, max = 1 }"
CLOSED_FORMS = {
    # ∂H/∂u is sign(u) + u + 1.5 − t/2, so u = (t − 1)/2 until t = 1, and then rests at 0.
    "abs(u) at rest": (model("integral(abs(u) + u^2/2 + x/2) + final(x)/2 + 3", 2), 3 - 1 / 24),
    "abs(u) alone": (model("integral(abs(u) + x/2) + final(x)/2 + 3", 2), 2.75),
    # u = (1 − t)², which ends at 0.
    "a root in the equations": (
        model("integral(u) - final(x) + 3", 1, 'u = "effort"', 'x = "2*(1 - t)*sqrt(u)"'),
        8 / 3,
    ),
    # Each state reaches its target at full speed, at t = 2/3 and t = 1, and then follows it.
    "two singular arcs": (
        model("integral((x - 0.5 - t/4)^2 + (y + 0.5 + t/2)^2)", 2, TWO, 'x = "u", y = "v"'),
        1 / 18 + 1 / 12,
    ),
    # x reaches the kink at t = 2/3 and slides along it.
    "sliding along a kink": (model("integral(abs(x - 0.5 - t/4)) + 1", 2), 7 / 6),
    # The whole capacity goes to u until t = 0.01, and then to v.
    "a short arc under a shared limit": (
        model(
            "integral(-u - (0.99 + t)*v)",
            10,
            'u = "first", v = "second"',
            more='constraints.shared = "u + v <= 0.5"',
        ),
        -0.5 * (59.9 + 0.01**2 / 2),
    ),
}


def test_a_state_that_only_an_unused_control_fills_is_scaled_by_what_that_could_add():
    """The first meshes step over u's short arc, so their x is rounding noise."""
    problem, exact = CLOSED_FORMS["a short arc under a shared limit"]
    found = ocp.solve(problem, starts=2, seed=2)
    assert found.objective == pytest.approx(exact, rel=1e-8)
    assert not any("Maximum_Iterations" in each.note for each in found.history)


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_closed_forms(case):
    problem, exact = CLOSED_FORMS[case]
    assert ocp.solve(problem, starts=2).objective == pytest.approx(exact, rel=1e-8)


def test_a_cost_with_an_infinite_slope_at_zero():
    """It is concave, so effort is full while the costate 2 − t exceeds the cost of full effort."""
    found = ocp.solve(model("integral(sqrt(u) - x) + 3", 2, 'u = "effort"'), starts=3)
    assert found.objective == pytest.approx(2.5, rel=1e-8)


def test_a_control_jumps_to_the_lower_of_two_minima_of_the_hamiltonian():
    """u = 0 and u = 1 are both minima at all times, and 1 is the lower after t = 0.5123."""
    problem = model(
        "integral(20*u^2*(1 - u)^2 + (0.5123 - t)*u^2*(3 - 2*u)) + 1", 1, 'u = "effort"'
    )
    assert ocp.solve(problem, starts=1, tol=1e-6).objective == pytest.approx(
        1 - 0.4877**2 / 2, 1e-6
    )


def test_a_cap_of_second_order_holds_between_the_nodes():
    found = ocp.solve(ROOT / "benchmarks" / "corpus" / "seir-cap.toml", starts=4, tol=1e-4)
    assert found.objective == pytest.approx(29.4361, rel=1e-4)
    u = found.control("u")

    def rate(t, y):
        new = (1 - u(t)) * 0.727 * y[0] * y[2]
        return [-new, new - 0.3 * y[1], 0.3 * y[1] - 0.303 * y[2]]

    run = solve_ivp(rate, (0, 200), [1 - 1e-5, 1e-5, 0], rtol=1e-7, atol=1e-13, max_step=0.2)
    assert run.y[2].max() == pytest.approx(0.02, rel=1e-4)


def test_more_accuracy_never_gives_a_worse_schedule():
    found = [ocp.solve(FLATTENING, starts=1, tol=tol) for tol in (1e-2, 1e-4, 1e-6)]
    errors = [abs(each.objective / each.outcomes["exact"] - 1) for each in found]
    assert errors == sorted(errors, reverse=True)
    assert all(error <= each.achieved_tol for error, each in zip(errors, found, strict=True))


def test_an_answer_that_is_cut_short_keeps_its_true_accuracy(monkeypatch):
    monkeypatch.setattr(task, "TIGHTENING_WORK", 0)
    found = attempt(FLATTENING, starts=1)
    assert (found.status, "would take too long" in found.message) == ("inaccurate", True)
    assert abs(found.objective / found.outcomes["exact"] - 1) <= found.achieved_tol <= 1e-4
    assert found.history[-1].best == found.objective


def test_with_no_time_the_best_schedule_so_far_is_returned_unverified():
    found = attempt(FLATTENING, time_limit=1e-9)
    assert (found.status, found.achieved_tol) == ("inaccurate", None)
    assert "time limit" in found.message
    assert found.objective == pytest.approx(ocp.simulate(FLATTENING, found).objective, rel=1e-5)


def test_progress_is_told_of_each_round():
    rows = []
    assert ocp.solve(FLATTENING, starts=1, tol=1e-3, progress=rows.append).history == tuple(rows)
    assert len(rows) > 1


def test_a_chain_that_fills_from_zero_is_simulated():
    """Its far stages are Poisson probabilities, too small at first for any relative accuracy."""
    stages = {f"x{k}": f"x{k - 1} - x{k}" for k in range(1, 120)}
    document = {"horizon": 3, "initial": dict.fromkeys(stages, 0) | {"x0": 1}}
    found = ocp.simulate(ocp.load(document | {"equations": {"x0": "-x0", **stages}}))
    assert found.state("x4")(3) == pytest.approx(math.exp(-3) * 3**4 / 24, rel=1e-9)


@pytest.mark.parametrize("build", ["casadi", "cyipopt"])
def test_an_options_file_in_the_working_directory_is_not_read(build, tmp_path, monkeypatch):
    pytest.importorskip(build)
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("output_file thesis.txt\nmax_iter 0\n")
    Path("thesis.txt").write_text("mine")
    problem = model("integral((x - 1)^2 + u^2)", 1)
    found = ocp.solve(problem, starts=1, nlp_solver=build, ipopt_options={"max_cpu_time": 60})
    assert found.objective == pytest.approx(math.tanh(1), rel=1e-8)
    assert Path("thesis.txt").read_text() == "mine"


@pytest.mark.slow
def test_outcomes_errors_cover_their_change_where_the_objective_is_flat():
    path = Path(__file__).parent / "studies" / "covid-close-frontier.toml"
    usual, fine = (ocp.solve(path, ["u1", "u2"], tol=tol) for tol in (1e-8, 1e-11))
    for name, value in usual.outcomes.items():
        assert value == pytest.approx(fine.outcomes[name], abs=usual.outcome_errors[name])
