"""What a study concludes, and whether its sentences agree with its table."""

import math
import random
import re
from dataclasses import replace

import pytest

import ocp
from ocp.analysis.icer.present import ranking_table, ratio_text
from ocp.analysis.ranking.findings import cautions, findings, further_findings
from ocp.analysis.ranking.tables import strategy_table

# Distancing only postpones the outbreak, so what it averts depends on when the counting stops.
OUTBREAK = """
time_unit = "day"
horizon = 100
minimize = "integral(new + 20*u^2)"
initial = { S = 999, I = 1 }
controls = { u = { max = 0.7 } }
definitions = { new = "0.3*(1 - u)*S*I/1000" }
equations = { S = "-new", I = "new - 0.15*I" }
outcomes = { cost = "integral(20*u^2)", burden = "integral(new)" }
"""
# u = 1 and w = 0.001 are optimal: B's objective is below A's by 5e-7.
NEAR_TIE = """
horizon = 1
minimize = "final(x) + integral(u^2 + w^2)/2"
initial = { x = 3 }
controls = { u = { max = 2 }, w = {} }
equations = { x = "-u - 0.001*w" }
outcomes = { cost = "integral(u^2 + w^2)/2", burden = "final(x)" }
strategies = { A = ["u"], B = ["u", "w"] }
"""
ALONE = {"strategies": {"A": ["u"]}}
QUICK = {"jobs": 1, "sweep": False, "starts": 1}


@pytest.fixture(scope="module")
def outbreak():
    return ocp.run(ocp.loads(OUTBREAK), **QUICK)


def test_a_choice_that_rests_on_the_horizon_is_given_for_both(outbreak):
    # The ICER is 0.44 over 100 days, and over 0.5 for twice that.
    study = outbreak.rank(wtp=0.5)
    direct = ocp.run(study.model.with_values(horizon=200), wtp=0.5, **QUICK)
    assert (study.recommended, direct.recommended) == ("u", "none")
    assert study.longer_horizon.study["u"].icer == pytest.approx(direct["u"].icer)
    assert "it is u over 100 days, but no control over 200 days" in findings(study)[0]
    assert "choose" not in study._repr_html_().lower()


def test_a_choice_that_holds_over_twice_the_horizon_has_no_warning(outbreak):
    study = outbreak.rank(wtp=5)
    assert "choose u" in findings(study)[0]
    assert "the same over 200 days" in findings(study)[1]
    assert (cautions(study), study["u"].solution.warnings) == ([], ())
    assert outbreak.rank(wtp=0.1).longer_horizon is None  # no control cannot lapse


def test_a_horizon_that_cannot_be_doubled_is_said_to_be_untested():
    rate = {"times": [0, 100], "values": [0.15, 0.15]}
    model = ocp.loads(OUTBREAK).with_entries(
        {"parameters": {"gamma": rate}, "equations": {"I": "new - gamma*I"}}
    )
    (caution,) = cautions(ocp.run(model, wtp=5, **QUICK))
    assert "could not be tested over 200 days" in caution
    assert "gamma" in caution


def test_a_better_objective_in_the_table_is_called_a_tie():
    study = ocp.run(ocp.loads(NEAR_TIE), **QUICK)
    loose = {name: replace(each, error_estimate=1e-5) for name, each in study.solutions.items()}
    study = replace(study, solutions=loose)
    shown = {row[0]: row[2].rstrip("0") for row in strategy_table(study).printed().rows}
    assert (study.best, shown["A"]) == ("A", "2.5")
    assert float(shown["B"]) < 2.5
    assert f"A at 2.5 and B at {shown['B']} tie" in further_findings(study)[-1]


def test_a_willingness_to_pay_at_the_icer_names_both_strategies():
    study = ocp.run(ocp.loads(NEAR_TIE).with_entries(ALONE), **QUICK)
    assert "no control is as good" in findings(study.rank(wtp=study["A"].icer))[1]
    assert "as good" not in " ".join(findings(study.rank(wtp=0.6)))


def test_the_figures_divide_to_the_ratio_where_doing_nothing_costs_money():
    costly = {"outcomes": {"cost": "700 + integral(u^2 + w^2)/2"}, **ALONE}
    sentence = findings(ocp.run(ocp.loads(NEAR_TIE).with_entries(costly), **QUICK))[0]
    quoted = re.search(
        r"above (\S+) per .* by (\S+) \(.*\) for (\S+) more than no control", sentence
    )
    assert list(map(float, quoted.groups())) == [0.5, 1, 0.5]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (41652, 0, "41652"),
        (41652, 0.5, "41652"),
        (41652, 3, "4.165e4"),
        (41652, 300, "4.2e4"),
        (41652, 11246, "about 4e4"),
        (108.68, 0.2, "109"),
        (0.50004, 0.004, "0.50"),
        (9.96, 0.3, "1e1"),
        (-2.5741, 0.02, "-2.6"),
        (None, None, ""),
    ],
)
def test_a_ratio_has_the_digits_that_its_error_supports(value, error, text):
    assert ratio_text(value, error) == text


def test_no_printed_digit_is_worth_less_than_the_error():
    draw = random.Random(0)
    for _ in range(2000):
        value = 10 ** draw.uniform(-8, 12)
        error = value * 10 ** draw.uniform(-9, 0)
        text = ratio_text(value, error, draw.choice([4, 6]), padded=draw.random() < 0.5)
        mantissa, _, exponent = text.removeprefix("about ").partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
        assert abs(float(text.removeprefix("about ")) - value) <= 0.5001 * unit
        assert unit >= error or text.startswith("about ")


def test_the_errors_of_a_table_limit_its_icers():
    ranking = ocp.rank([("none", 0, 0), ("A", 1000, 3, 0, 0.003)])
    assert math.isclose(ranking["A"].icer_error, 1000 / 3 * 0.001)
    table = ranking_table(ranking).printed()
    assert table.rows[1][table.header.index("ICER")] == "333"


@pytest.mark.parametrize("command", ["run", "budget", "uncertainty", "scan --vary horizon=1:2"])
def test_an_effect_must_say_which_way_is_better(cli, command):
    assert "--gain qalys" in cli(f"{command} model.toml --effect qalys", 2)[1]


def test_a_free_horizon_allows_no_budget_and_no_choice_in_a_scan():
    model = ocp.loads(NEAR_TIE).with_entries({"horizon": {"min": 1, "max": 2}, **ALONE})
    with pytest.raises(ocp.InputError, match="--set horizon=2"):
        ocp.budget(model)
    with pytest.raises(ocp.InputError, match="--set horizon=2"):
        ocp.scan(model, "x=3:4", wtp=1)
    fixed = ocp.scan(model, "horizon=1:2", wtp=1, points=2, jobs=1, starts=1, tol=1e-4)
    assert [each.recommended for each in fixed.points] == ["A", "A"]
