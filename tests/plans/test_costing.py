"""A plan's rows and their costs, against sums that can be done on paper."""

import math

import numpy as np
import pytest

import ocp
from ocp.results.plan import plan_of

# x = exp(-t/100) whatever is done, and y only records.
SHOP = """
time_unit = "day"
start_date = 2027-01-01
horizon = 1095
[groups]
place = ["N'Dorola", "Léo"]
[parameters]
"people[place]" = [100, 300]
[initial]
x = 1
"y[place]" = 0
[controls]
"nets[place]" = { label = "net campaign" }
"dual[place]" = {}
"clinic[place]" = { values = [0, 1], constant = true }
ads = { step = 500 }
[equations]
x = "-x/100"
"y[place]" = "ads*clinic[place]"
[pulses.round]
at = [10, 730]
"y[place]" = "y[place] + nets[place]*(1 + dual[place])"
[costs]
"net_bill[place]" = { at = "round", value = "people[place]*nets[place]*(2 + dual[place])" }
care = "sum(p in place, people[p]*x*(1 + 3*clinic[p]))"
air = "ads^2*if(t < 600.5, 1, 2)"
[outcomes]
cost = "spent(all)"
"""
GIVEN = {
    "nets[Léo]": [0.5, 1],
    "dual[Léo]": [1, 0],
    "dual[N_Dorola]": 1,
    "clinic[N_Dorola]": 1,
    "ads": [0.1, 0.2, 0],
}
CASES = 100 * (1 - math.exp(-10.95))


def costs(run):
    return {row[:3]: row.cost for row in run.plan if row.cost}


def test_each_row_has_what_it_adds_and_the_rest_has_rows_of_its_own():
    run = ocp.simulate(ocp.loads(SHOP), GIVEN)
    assert costs(run) == pytest.approx(
        {
            ("nets", "Léo", 10): 300,
            ("nets", "Léo", 730): 600,
            ("dual", "Léo", 10): 150,
            ("clinic", "N'Dorola", 0): 300 * CASES,
            ("ads", None, 0): 5,
            ("ads", None, 500): 0.04 * (100.5 + 2 * 399.5),
            ("care", None, None): 400 * CASES,
        },
        rel=1e-9,
    )
    assert len(run.plan) == 4 + 4 + 2 + 3 + 1
    assert sum(costs(run).values()) == pytest.approx(run.outcomes["cost"], rel=1e-9)
    assert run.to_dict()["plan"] == [row._asdict() for row in run.plan]
    assert list(run.to_arrays("plan")) == ["control", "member", "time", "amount", "cost"]


def test_a_cost_that_no_total_counts_is_integrated_through_its_jumps_and_kinks():
    brief = "ads*if(300 < t < 300.2, 1000, 0) + max(x - 0.5, 0)"
    model = ocp.loads(SHOP.partition("[costs]")[0] + f'[costs]\nair = "{brief}"')
    expected = {("ads", None, 0): 20, ("air", None, None): 50 - 50 * math.log(2)}
    assert costs(ocp.simulate(model, GIVEN)) == pytest.approx(expected, rel=1e-8)


def test_a_term_that_joins_members_is_no_ones():
    bulk = {"at": "round", "value": "sqrt(sum(p in place, nets[p]))"}
    run = ocp.simulate(ocp.loads(SHOP).with_entries({"costs": {"bulk": bulk}}), GIVEN)
    assert costs(run)["bulk", None, None] == pytest.approx(1 + math.sqrt(0.5))
    assert costs(run)["nets", "Léo", 10] == 300


def test_years_are_the_calendars_unless_the_model_limits_its_own():
    model = ocp.loads(SHOP)
    capped = model.with_entries({"constraints": {"last": "spent(all, 730, 1095) <= 1e9"}})
    # Day 730 is the last of 2028, which is a leap year.
    nets = [plan_of(ocp.simulate(m, GIVEN)).money["nets", "Léo"].tolist() for m in (model, capped)]
    assert nets == [[300, 600, 0], [300, 0, 600]]


@pytest.mark.parametrize("seed", range(3))
def test_the_years_of_any_plan_are_what_the_model_spends_in_them(seed):
    years = {f"year{k}": f"spent(all, {365 * k}, {365 * k + 365})" for k in range(3)}
    model, random = ocp.loads(SHOP).with_entries({"outcomes": years}), np.random.default_rng(seed)
    given = {k: random.random() for k, u in model.controls.items() if not u.values}
    run = ocp.simulate(model, given | {"clinic": seed % 2, "ads": random.random(3)})
    spent = [run.outcomes[each] for each in years]
    assert sum(plan_of(run).money.values()) == pytest.approx(spent, rel=1e-9)
    assert sum(costs(run).values()) == pytest.approx(sum(spent), rel=1e-9)


NETS = """
horizon = 10
minimize = "final(x) + 1000*(dose - 0.004)^2"
[initial]
x = 0
[controls]
nets = {}
kind = {}
dose = { constant = true, max = 1000 }
[equations]
x = "0"
[pulses.round]
at = [2, 8]
x = "x + nets*(5 - t)*(1 + kind)"
"""


def test_noise_and_a_choice_that_acts_on_nothing_are_off_but_a_small_amount_is_not():
    *rounds, dose = ocp.solve(ocp.loads(NETS), starts=1).plan
    assert [row.amount for row in rounds] == [0, 1, 0, 1]
    assert (dose.amount, dose.cost) == (pytest.approx(0.004, rel=1e-3), None)


def test_controls_that_all_vary_freely_make_no_plan():
    run = ocp.simulate("seir-sei")
    assert run.plan is run.to_dict()["plan"] is None
