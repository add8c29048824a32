"""Problems from the literature, and problems with exact answers."""

import math
from pathlib import Path

import numpy as np
import pytest
from optima import optimum
from scipy.integrate import solve_ivp

import ocp
from ocp.numerics.piecewise import Piecewise
from ocp.results.sampling import trajectory_table

EXAMPLES = Path(__file__).parents[2] / "examples"


def problem(name):
    return optimum(EXAMPLES / "problems" / f"{name}.toml")


def exact(name):
    return optimum(EXAMPLES / "exact" / f"{name}.toml", tol=1e-8)


@pytest.mark.parametrize(
    ("name", "known"),
    [
        # Published values.
        ("two-strain-tuberculosis", pytest.approx(5152.07310, rel=1e-7)),
        ("fishing", pytest.approx(1.34408, abs=5e-6)),
        ("anti-angiogenesis", pytest.approx(7571.6712, rel=1e-6)),
        # Closed forms.
        ("hager", pytest.approx(math.tanh(1) / 2, rel=1e-8)),
        ("bryson-denham", pytest.approx(4, rel=1e-8)),
        # Our own values, by the independent methods that docs/problems.md names.
        ("lockdown", pytest.approx(0.59490252, abs=5e-9)),
        ("hypersensitive", pytest.approx(1.3308069049, rel=1e-8)),
    ],
)
def test_known_optimum(name, known):
    assert problem(name).objective == known


@pytest.mark.parametrize(
    "tol", [*(pytest.param(tol, marks=pytest.mark.slow) for tol in (1e-4, 1e-6)), 1e-8]
)
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(
            path, id=path.stem, marks=[pytest.mark.slow] * (path.stem == "brachistochrone")
        )
        for path in sorted((EXAMPLES / "exact").glob("*.toml"))
    ],
)
def test_the_estimate_is_not_optimistic(path, tol):
    found = optimum(path, tol=tol)
    assert abs(found.objective / found.outcomes["exact"] - 1) <= found.error_estimate <= tol


def test_the_lockdown_is_sharp_and_on_time():
    found = problem("lockdown")
    assert found.switches["v"] == pytest.approx([14.18021, 34.18021], abs=1e-4)
    assert set(found.control("v")(np.linspace(0, 100, 100_001))) == {0.0, 0.5}


def test_the_singular_arc_follows_its_feedback_law():
    found = exact("singular")
    assert found.switches["u"] == pytest.approx([0.8], abs=1e-3)
    assert found.control("u")(np.linspace(0.81, 2, 500)) == pytest.approx(0.25, abs=1e-3)


def test_fishing_does_not_chatter():
    found = problem("fishing")
    assert [arc.kind for arc in found.arcs["w"]] == ["min", "max", "interior"]
    w = found.control("w")(np.linspace(found.switches["w"][1] + 1e-6, 12, 5000))
    assert np.abs(np.diff(w)).sum() < 1.2 * np.ptp(w)


def test_the_tumour_is_least_when_its_vessels_have_caught_up():
    """The whole dose comes first, and the best time to stop is when p stops falling, at p = q."""
    found = problem("anti-angiogenesis")
    model = found.model

    def rate(_, y, u):
        p, q = y
        return [-0.084 * p * math.log(p / q), q * (5.83 - 0.00873 * p ** (2 / 3) - 0.15 * u)]

    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-9}
    dosed = solve_ivp(rate, (0, 0.2), list(model.initial.values()), args=(75,), **options)
    rest = solve_ivp(
        rate, (0.2, 2), dosed.y[:, -1], args=(0,), events=lambda _, y, u: y[0] - y[1], **options
    )
    assert found.objective == pytest.approx(rest.y_events[0][0, 0], rel=1e-9)
    assert found.horizon == pytest.approx(rest.t_events[0][0], rel=1e-6)


def test_controls_states_and_costates_at_any_time():
    found, t = exact("regulator"), np.linspace(0, 3, 77)
    assert found.state("x")(t) == pytest.approx(np.cosh(3 - t) / math.cosh(3), abs=1e-5)
    assert found.control("u")(t) == pytest.approx(-np.sinh(3 - t) / math.cosh(3), abs=1e-4)
    assert found.costate("x")(t) == pytest.approx(2 * np.sinh(3 - t) / math.cosh(3), abs=1e-5)
    with pytest.raises(ocp.InputError, match="between 0 and the horizon"):
        found.state("x")(3.1)


def test_a_costate_has_the_sign_of_a_maximised_objective():
    found = exact("reinvestment")
    assert found.costate("x")(0.0) == pytest.approx(math.exp(math.pi - 1), rel=1e-7)
    assert found.switches["u"] == pytest.approx([math.pi - 1], abs=1e-6)


def test_the_time_at_which_a_bound_is_left():
    assert exact("saturating").switches["u"] == pytest.approx([math.sqrt(5) - 1])


def test_a_held_control_and_what_holding_costs():
    found = exact("held")
    assert found.control("u")([0, 0.9, 1.5, 2, 3]) == pytest.approx([1, 1, 1, 0.5, 0.5], abs=1e-7)
    assert found.continuous_objective == pytest.approx(71 / 6, rel=1e-8)


def test_the_shadow_price_of_a_wall():
    """Bryson and Denham's optimum is 4/(9 l)."""
    wall = problem("bryson-denham").constraints["wall"]
    assert wall.shadow_price == pytest.approx(-36, rel=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "seir-sei",
        "drug-resistance",
        pytest.param("knowlesi-resistance", marks=pytest.mark.slow),
        pytest.param("monthly-spraying", marks=pytest.mark.slow),
        *sorted((EXAMPLES / "problems").glob("*")),
    ],
    ids=lambda name: Path(name).stem,
)
def test_straight_lines_through_the_table_reproduce_the_objective(name):
    found = optimum(name)
    table = trajectory_table(found)
    assert (np.diff(table["t"]) > 0).all()
    assert {t for times in found.switches.values() for t in times} <= set(table["t"])
    lines = Piecewise.lines(table["t"], np.array([table[u] for u in found.model.controls]).T)
    assert ocp.simulate(found.model, lines).objective == pytest.approx(found.objective, rel=1e-5)
