"""[costs], spent(...) and windows on totals, against sums done by hand."""

import math

import numpy as np
import pytest
from pytest import approx

import ocp

TOWNS = """
time_unit = "day"
start_date = 2027-01-01
horizon = 30
run_in = 10
groups = { town = ["hill", "lake"] }
parameters = { "people[town]" = [100, 300] }
initial = { "S[town]" = 1 }
equations = { "S[town]" = "0" }

[controls]
"cover[town]" = ""
"care[town]" = ""

[pulses."visit[town]"]
at = [0, 10, 30]
"S[town]" = "S[town]*(1 - cover[town])"

[costs]
"doses[town]" = { at = "visit", value = "people[town]*cover[town]*S[town]" }
"wages[town]" = "people[town]*(0.01 + care[town]*t)"
"""
# With a cover of a half, a visit pays for half of those that the earlier ones have left.
DOSES = np.array([1 / 2, 1 / 4, 1 / 8])


def wages(start, end):
    return 0.01 * (end - start) + 0.1 * (end**2 - start**2) / 2


def towns(**entries):
    return ocp.loads(TOWNS).with_entries(entries)


def test_totals_of_all_costs_of_a_family_and_of_a_member_in_windows():
    expected = {
        "spent(all)": 400 * (DOSES.sum() + wages(0, 30)),
        "spent(doses)": 400 * DOSES.sum(),
        "spent(doses[lake]) + 2*spent(wages_hill)": 300 * DOSES.sum() + 200 * wages(0, 30),
        "sum(k in town, spent(doses[k])/people[k])": 2 * DOSES.sum(),
        "spent(all, 0, 10)": 400 * (DOSES[0] + wages(0, 10)),
        "spent(all, 10, 29)": 400 * (DOSES[1] + wages(10, 29)),
        "spent(doses, 0.1*100, horizon)": 400 * DOSES[1:].sum(),
        "spent(doses, 2027-01-02, 2027-01-11)": 0,
        "integral(sum(k in town, S[k]), 5, 15)": 2 * (5 / 2 + 5 / 4),
    }
    model = towns(outcomes={str(k): each for k, each in enumerate(expected)})
    run = ocp.simulate(model, {"cover": 0.5, "care": 0.1})
    assert list(run.outcomes.values()) == approx(list(expected.values()), rel=1e-10)
    assert run.trajectory.states.coefficients.shape[2] == 2
    assert list(run.pulses) == ["visit_hill", "visit_lake"]
    assert "Paid at each time of visit" in model._repr_html_()


def test_windows_that_tile_the_horizon_add_up_to_the_whole():
    random = np.random.default_rng(0)
    for _ in range(3):
        edges = [0, *sorted({10, *random.uniform(1, 29, 2).round(2).tolist()}), 30]
        parts = {f"p{k}": f"spent(all, {a}, {edges[k + 1]})" for k, a in enumerate(edges[:-1])}
        schedule = {"cover": random.random(), "care_lake": random.random(3)}
        *each, whole = ocp.simulate(
            towns(outcomes=parts | {"whole": "spent(all)"}), schedule
        ).outcomes.values()
        assert sum(each) == approx(whole, rel=1e-10)


def test_a_pulse_at_an_edge_is_inside_it_despite_rounding():
    model = towns(
        horizon=1,
        pulses={"visit[town]": {"every": 0.1, "first": 0.7}},  # 0.7 + 0.1 < 0.8
        outcomes={"eighth": "spent(doses[hill], 0.8, 0.85)"},
    )
    assert ocp.simulate(model, {"cover": 0.5}).outcomes["eighth"] == approx(100 * DOSES[1])


def yearly(**entries):
    """Each year's effort lowers log(I) by itself, and the first year's money buys only 0.2."""
    document = {
        "horizon": 2,
        "minimize": "log(final(I)) + spent(all)",
        "initial": {"I": 1},
        "controls": {"u": ""},
        "equations": {"I": "-u*I"},
        "costs": {"wages": "u^2"},
        "constraints": {"first": "spent(wages, 0, 1) <= 0.04"},
    }
    return ocp.load(document | entries)


def test_a_cap_on_one_year():
    best = ocp.solve(yearly())
    assert best.objective == approx(-0.2 + 0.04 - 0.25, rel=1e-8)
    assert best.control("u")([0.5, 1.5]) == approx([0.2, 0.5], abs=1e-4)
    assert best.constraints["first"].shadow_price == approx(1 - 1 / (2 * math.sqrt(0.04)), rel=1e-3)


def test_a_derivation_has_the_rates_written_out():
    written = yearly(
        minimize="log(final(I)) + integral(u^2)",
        constraints={"first": "integral(if(t < 1, u^2, 0)) <= 0.04"},
        costs={},
    )
    assert ocp.derive(yearly()).hamiltonian == ocp.derive(written).hamiltonian


def test_a_window_may_end_at_a_free_horizon():
    model = yearly(
        horizon={"min": 1, "max": 3}, outcomes={"late": "spent(all, 1, horizon)"}, constraints={}
    )
    assert ocp.simulate(model, {"t": [0, 2.5], "u": [0.5, 0.5]}).outcomes["late"] == approx(0.375)


def test_the_names_of_the_new_function_stay_free():
    model = yearly(parameters={"all": 2, "spent": 3}, outcomes={"sum": "all*spent + spent(all)"})
    assert ocp.simulate(model, {"u": 1}).outcomes["sum"] == approx(8)


MOVING = {
    "controls": {"when": {"constant": True, "min": 5, "max": 20}},
    "pulses": {"visit[town]": {"at": "when"}},
}


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"outcomes": {"x": "spent(dose)"}}, r'\[outcomes\] x: unknown cost "dose".*"doses"'),
        ({"outcomes": {"x": "spent(doses + wages)"}}, "takes the name of a cost"),
        ({"outcomes": {"x": "spent(all, 10)"}}, r"spent\(all, start, end\)"),
        ({"outcomes": {"x": "integral(t, 10, 5)"}}, "from t = 10 to 5"),
        ({"outcomes": {"x": "spent(all, -5, 5)"}}, "a start from 0 on"),
        ({"outcomes": {"x": "integral(t, 0, S[hill])"}}, "is a state"),
        ({"outcomes": {"x": "integral(spent(all))"}}, "cannot be nested"),
        ({"definitions": {"x": "spent(all)"}}, "no value at a single time|unknown name"),
        ({"costs": {"x": {"at": "visits", "value": "1"}}}, "at must name a pulse"),
        ({"costs": {"x": {"at": "visit", "value": "1"}}}, "family of pulses"),
        ({"costs": {"x": {"at": "visit[hill]", "value": "care[hill]"}}}, "does not use care_hill"),
        ({"costs": {"x": "cover[hill]"}}, r"\[costs\] x: cover_hill is used by a pulse"),
        ({"costs": {"all": "1"}}, "every cost together"),
        ({"costs": {"people_hill": "1"}}, "duplicate name"),
        (MOVING | {"outcomes": {"x": "spent(all, 0, 10)"}}, "either window"),
    ],
)
def test_refusals(entries, words):
    with pytest.raises(ocp.InputError, match=words):
        towns(**entries)


def test_a_payment_whose_time_is_optimised_within_a_window():
    model = towns(**MOVING, outcomes={"in": "spent(doses, 5, 21)", "out": "spent(doses, 21, 30)"})
    assert ocp.simulate(model, {"cover": 0.5, "when": 12}).outcomes == approx({"in": 200, "out": 0})
