"""Constraints, data and corners."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp
from ocp.analysis.single.run import attempt

EXAMPLES = Path(__file__).parents[2] / "examples"
SIR = ocp.load(EXAMPLES / "problems" / "lockdown.toml")
LINE = ocp.loads("""
horizon = 2
minimize = "integral(u^2)"
[initial]
x = 0
[controls]
u = { min = -5, max = 5 }
[equations]
x = "u"
""")


def limited(model, objective=None, **constraints):
    entries = {"constraints": constraints} | ({"minimize": objective} if objective else {})
    return model.with_entries(entries)


@pytest.mark.parametrize("objective", ["integral(v^2)", "integral(v)"])
@pytest.mark.parametrize("step", [{}, {"step": 7}])
def test_a_cap_holds_between_the_nodes(objective, step):
    model = limited(SIR, objective, budget=False, beds="I <= 0.08")
    found = ocp.solve(model.with_entries({"controls": {"v": {"max": 0.5, **step}}}))
    v, y, peak = found.control("v"), [0.99, 0.01], 0.0

    def rate(t, y, end):
        new = 0.5 * (1 - v(min(t, end - 1e-9))) * y[0] * y[1]
        return [-new, new - 0.25 * y[1]]

    breaks = found.trajectory.controls.breaks
    for start, end in itertools.pairwise(breaks):
        part = solve_ivp(
            rate,
            (start, end),
            y,
            "DOP853",
            np.linspace(start, end, 50),
            rtol=1e-10,
            atol=1e-13,
            args=(end,),
            events=lambda t, y, end: rate(t, y, end)[1],
        )
        y, peak = part.y[:, -1], max(peak, *part.y[1], *(top[1] for top in part.y_events[0]))
    assert peak == pytest.approx(0.08, rel=5e-7)
    assert found.constraints["beds"].binding


def test_a_limit_on_states_and_controls_together():
    """x' = u with u ≤ x: growth is at most exponential."""
    model = limited(LINE.with_values(x=1), "integral(u^2/100) - final(x)", pace="u <= x")
    found = ocp.solve(model.with_entries({"controls": {"u": {"min": -50, "max": 50}}}))
    assert found.objective == pytest.approx((math.exp(4) - 1) / 200 - math.exp(2), rel=1e-8)
    assert found.constraints["pace"].active == (pytest.approx((0, 2)),)


@pytest.mark.parametrize("text", ["final(x) >= 3", "integral(u) >= 3", "final(x) == 3"])
def test_the_shadow_price_is_the_slope_of_the_optimum(text):
    """The optimum is b²/2 for a limit b."""
    report = ocp.solve(limited(LINE, goal=text, idle="x <= 9")).constraints
    assert (report["goal"].binding, report["idle"].binding) == (True, False)
    assert report["goal"].shadow_price == pytest.approx(3, rel=1e-7)
    assert (report["idle"].shadow_price, report["idle"].slack) == (0, pytest.approx(6))


@pytest.mark.parametrize(
    ("constraints", "named"),
    [
        ({"far": "final(x) >= 11", "idle": "x >= -1"}, {"far"}),
        (
            {"far": "final(x) >= 4", "cheap": "integral(u^2) <= 2", "idle": "x >= -1"},
            {"far", "cheap"},
        ),
        ({"far": "final(x) == 4", "low": "x <= 3"}, {"far", "low"}),
        ({"start": "x >= 1"}, {"start"}),
    ],
)
def test_an_infeasible_problem_names_its_constraints(constraints, named):
    found = attempt(limited(LINE, **constraints))
    assert found.status == "infeasible"
    assert {name for name in constraints if f'"{name}"' in found.message} == named


def test_no_control_can_be_infeasible():
    found = attempt(limited(LINE, far="final(x) >= 1"), [])
    assert (found.status, '"far"' in found.message) == ("infeasible", True)


@pytest.mark.slow
def test_an_objective_without_a_limit():
    model = LINE.with_entries({"minimize": "integral(x)", "controls": {"u": {"min": "-inf"}}})
    assert attempt(model).status == "diverged"


def test_a_free_horizon_with_held_controls():
    """Reaching 1 costs T + 1/T at best, and a constant control can be held at no loss."""
    model = limited(LINE, "final(t) + integral(u^2)", there="final(x) == 1")
    entries = {"horizon": {"min": 0.1, "max": 9}, "controls": {"u": {"step": 0.3}}}
    found = ocp.solve(model.with_entries(entries))
    assert (found.objective, found.horizon) == pytest.approx((2, 1), rel=1e-5)


def test_a_time_series_is_followed_between_its_rows(tmp_path):
    times, rain = np.arange(41.0), np.random.default_rng(1).uniform(0, 2, 41)
    rows = "".join(f"{t},{r}\n" for t, r in zip(times, rain, strict=True))
    (tmp_path / "rain.csv").write_text("t,mm\n" + rows)
    entries = {"parameters": {"rain": {"file": str(tmp_path / "rain.csv"), "column": "mm"}}}
    found = ocp.solve(
        LINE.with_entries({**entries, "horizon": 40, "minimize": "integral(u^2 - 2*rain*u)"})
    )
    squares = (rain[:-1] ** 2 + rain[:-1] * rain[1:] + rain[1:] ** 2) / 3
    assert found.objective == pytest.approx(-squares.sum(), rel=1e-8)


def test_a_dry_season_written_with_max():
    model = LINE.with_entries({"horizon": 10, "minimize": "integral(u^2 - 2*max(0, sin(t))*u)"})
    assert ocp.solve(model).objective == pytest.approx(-math.pi, rel=1e-8)


def test_a_short_campaign_is_not_stepped_over():
    pulse = "integral(u^2 - 2*exp(-((t - 37.3)/0.1)^2)*u) + 1"
    found = ocp.solve(LINE.with_entries({"horizon": 100, "minimize": pulse}))
    assert found.objective == pytest.approx(1 - 0.1 * math.sqrt(math.pi / 2), rel=1e-8)


def test_a_cost_that_starts_at_a_threshold():
    model = LINE.with_values(x=1, horizon=1.2).with_entries(
        {"minimize": "integral(max(0, x - 0.5 - t/4) + u^2/2)"}
    )
    # Before s, u = t - s; x meets the threshold where s²/2 + s/4 = 1/2.
    s = (math.sqrt(17) - 1) / 4
    expected = s / 2 - s**2 / 8 - s**3 / 3 + s**3 / 6
    assert ocp.solve(model).objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("options", [{}, {"starts": 1, "tol": 1e-7}])
def test_a_break_does_not_hold_a_peak_off_its_best_height(options):
    """The optimum is u = min(t/4, 1/4)."""
    model = ocp.loads("""
        horizon = 2
        minimize = "log(final(I)) + integral(u^2/2) + 0.75*peak(u)"
        initial.I = 1
        controls.u = { max = "t/4" }
        equations.I = "(1 - u)*I"
        outcomes.most = "peak(u)"
    """)
    solution = ocp.solve(model, **options)
    exact = 2 - 3 / 8 + 1 / 24 + 3 / 16
    assert solution.objective == pytest.approx(exact, rel=options.get("tol", 1e-8))
    assert solution.outcomes["most"] == pytest.approx(0.25, abs=solution.outcome_errors["most"])
