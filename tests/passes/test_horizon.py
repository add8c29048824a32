"""`horizon` in formulas. Every expected value is a closed form."""

import math
import re

import pytest

import ocp
from ocp.model.loading import from_stored
from ocp.passes.pipeline import Pipeline

FREE = {"min": 0.5, "max": 20}
# u is constant, with u T = log(20) - 1 = L. So J = L²/T + T/2, which is least at T = J = √2 L.
STOCK = {
    "horizon": FREE,
    "minimize": "integral(u^2) + horizon/2",
    "initial": {"I": 1},
    "controls": {"u": {"max": 10}},
    "parameters": {"rate": "1/horizon"},
    "equations": {"I": "-(u + rate)*I"},
    "constraints": {"goal": "final(I) <= 0.05"},
}
BEST = math.sqrt(2) * (math.log(20) - 1)
PLAIN = {"parameters": {"rate": 0}}


@pytest.mark.parametrize("horizon", [8, "2*T", {"value": 8, "label": "campaign"}, FREE])
def test_formulas_have_the_horizon_of_the_schedule(horizon):
    model = STOCK | {
        "horizon": horizon,
        "parameters": {"rate": "1/horizon", "T": 4},
        "initial": {"I": "horizon"},
        "pulses": {"cull": {"at": "horizon/2", "I": "I/horizon"}},
        "outcomes": {"mean": "integral(t/horizon)", "early": "I(horizon/4)", "end": "I(horizon)"},
    }
    run = ocp.simulate(model, {"t": [0, 8], "u": [0, 0]})
    expected = {"mean": 4, "early": 8 * math.exp(-1 / 4), "end": math.exp(-1)}
    assert run.outcomes == pytest.approx(expected)
    assert run.objective == pytest.approx(4)


def test_a_fixed_horizon_stands_wherever_a_constant_does():
    model = ocp.load(
        STOCK
        | {"horizon": 8, "run_in": "horizon/2", "controls": {"u": {"max": "horizon"}}}
        | {"equations": {"I": "-if(t < horizon/2, rate, 0)*I - u"}}
    )
    longer = model.with_values(horizon=10)
    assert (longer.parameters["rate"], longer.controls["u"].max, longer.run_in) == (0.1, 10, 5)
    assert ocp.simulate(longer).state("I")(10) == pytest.approx(math.exp(-1))
    assert "horizon" not in ocp.load(STOCK | PLAIN | {"minimize": "integral(u)"}).parameters


def test_a_free_horizon_is_optimised_with_the_formulas_that_use_it():
    best = ocp.solve(STOCK, starts=1)
    assert (best.objective, best.horizon) == pytest.approx((BEST, BEST), rel=1e-7)
    assert (best.controls, [*best.arcs], [*best.constraints]) == (("u",), ["u"], ["goal"])
    assert not best.decisions


def test_at_the_end_alone_it_needs_no_decision():
    model = ocp.load(STOCK | PLAIN | {"outcomes": {"last": "final(I/horizon)"}})
    posed = Pipeline(model.system, model.select_controls(None)).system
    assert ([*posed.controls], [*posed.constraints]) == (["u"], ["goal"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "objective", "horizon"),
    [
        (PLAIN, math.sqrt(2) * math.log(20), math.sqrt(2) * math.log(20)),
        ({"horizon": {"min": 0, "max": 2}}, BEST**2 / 4 + 1, 2),
        ({"horizon": {"min": 4, "max": 9}}, BEST**2 / 8 + 2, 4),
        # Half the stock is spent by then, and u acts for T/2.
        ({"constraints": {"goal": "I(horizon/2) <= exp(-1.5)"}}, 2, 2),
        # The two pieces of advice below: a state that a pulse sets, and a constraint for a bound.
        (
            {
                "run_in": 1,
                "initial": {"I": 1, "kept": 0},
                "equations": {"I": "-(u + kept)*I", "kept": 0},
                "pulses": {"start": {"at": 0, "kept": "rate"}},
            },
            BEST,
            BEST,
        ),
        ({"constraints": STOCK["constraints"] | {"cap": "u <= horizon/8"}}, None, None),
    ],
)
def test_it_combines_with_limits_and_pulses(changes, objective, horizon):
    if horizon is None:  # u = L/T = T/8
        horizon = math.sqrt(8 * (math.log(20) - 1))
        objective = BEST**2 / 2 / horizon + horizon / 2
    best = ocp.solve(STOCK | changes, starts=2)
    assert (best.objective, best.horizon) == pytest.approx((objective, horizon), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"equations": {"I": "if(t < horizon/2, -u, 0)"}}, 'a pulse with at = "horizon/2"'),
        ({"equations": {"I": "if(t < 1/rate, -u, 0)"}}, "a condition on the free horizon"),
        ({"controls": {"u": {"max": "horizon"}}}, "under [constraints]"),
        ({"strategies": {"A": {"u": "rate"}}}, "under [constraints]"),
        ({"controls": {"u": {"step": "horizon/4"}}}, "Write a number"),
        ({"run_in": 1}, "let a pulse with at = 0 set it"),
        (PLAIN | {"run_in": 1, "initial": {"I": "horizon"}}, "Use a pulse with at = 0"),
        ({"pulses": {"last": {"at": "horizon", "I": 0}}}, "into final(...)"),
        ({"outcomes": {"late": "I(horizon + 1)"}}, "after the free horizon"),
        ({"outcomes": {"early": "I(horizon - 1)"}}, "values begin at t = 0"),
        ({"horizon": {"min": 1, "max": "1/rate"}}, "a formula of the free horizon"),
        ({"horizon": "1/rate"}, "a cycle"),
        (PLAIN | {"horizon": "horizon + 1"}, '"horizon" is the final time'),
        ({"horizon": 2, "fit": {"horizon": {}}}, "horizon belongs at the top"),
    ],
)
def test_what_cannot_follow_it_is_refused(changes, advice):
    with pytest.raises(ocp.InputError, match=re.escape(advice)):
        ocp.load(STOCK | changes)


def test_a_model_with_no_horizon_is_told_to_give_one():
    with pytest.raises(ocp.InputError, match="horizon = 100"):
        ocp.load({key: each for key, each in STOCK.items() if key != "horizon"})


@pytest.mark.parametrize("table", ["parameters", "definitions"])
def test_a_stored_model_keeps_its_own_name(table):
    stored = STOCK | {"equations": {"I": "-I/horizon"}, "parameters": {}, table: {"horizon": 10}}
    run = ocp.simulate(from_stored(stored, "0.1.0"))
    assert (run.state("I")(20), run.objective) == pytest.approx((math.exp(-2), 5))


def test_the_final_hamiltonian_offsets_all_that_the_horizon_does():
    derived = ocp.derive(STOCK).to_dict()
    assert derived["final_hamiltonian"] == "-1/2 - integral(costate_I*I/horizon^2)"
    assert ([*derived["controls"]], derived["decisions"]) == (["u"], {})
