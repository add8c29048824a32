"""Decisions, pulses and efforts in tables, sentences and figures."""

import numpy as np
import pytest

import ocp
from ocp.analysis.ranking import findings
from ocp.analysis.ranking.findings import gains_from_varying
from ocp.analysis.ranking.tables import controls_cell
from ocp.analysis.single.decisions import decision_tables
from ocp.analysis.single.findings import headline
from ocp.analysis.single.present import state_table
from ocp.report.columns import Column, Table, by_place
from ocp.report.document import Document, untitled
from ocp.report.labels import in_sentence, interventions, strategy_name
from ocp.report.render.terminal import print_document
from ocp.report.timing import timing

PROGRAMME = ocp.loads("""
time_unit = "day"
start_date = 2024-01-01
horizon = 100
run_in = 10
[groups]
age = ["child", "adult"]
district = 3
[initial]
"x[age, district]" = 1
[controls]
"cover[age, district]" = { label = "<b>$cover$", max = 0.8 }
day = { constant = true, max = 100 }
u = { max = "if(t < 60, 0.2, 1)" }
[equations]
"x[age, district]" = "-(0.1 + u)*x[age, district]*if(t < 0, 1, 0)"
[pulses.mda]
at = [31, 60]
"x[age, district]" = "x[age, district]*(1 - cover[age, district])"
[pulses."spray[district]"]
label = "spraying"
at = "day"
"x[child, district]" = "x[child, district]/2"
""")
PLAN = {"cover[child, district]": 0.8, "cover[child, 1]": [0.8, 0.25], "cover_adult_2": [0.8, 0]}

# The objective is Σ (c − t/10)² over the pulses, plus ∫ (u − t/10)² dt, plus 1.
TRACKING = """
horizon = 10
minimize = "1 + final(x) + integral((u - t/10)^2)"
[initial]
x = 0
[controls]
u = {}
c = { label = "cover" }
[equations]
x = "0"
[pulses.p]
at = [2, 8]
x = "x + (c - t/10)^2"
[strategies]
free = ["u", "c"]
flat = { u = "constant", c = "constant" }
given = { u = "t/20", c = [0.1, 0] }
"""


def printed_decisions(run):
    return [each.printed() for each in decision_tables(run)]


@pytest.fixture(scope="module")
def plan():
    return ocp.simulate(PROGRAMME, PLAN | {"day": 100})


def test_the_tables_say_who_gets_what_and_when(plan):
    decisions, pulses = printed_decisions(plan)
    assert decisions.rows == [["day", "100", "max"]]
    assert pulses.header == ["Day", "Date", "Pulse", "Control", "Who", "Amount", "Note"]
    assert pulses.rows == [
        ["31", "1 Feb 2024", "mda", "<b>$cover$", "child: all; adult: district 2", "0.8", "max"],
        ["60", "1 Mar 2024", "", "", "child: district 1", "0.25", ""],
        ["", "", "", "", "child: district 2 and district 3", "0.8", "max"],
        ["100", "10 Apr 2024", "spraying", "", "all", "", ""],
        ["never", "", "", "<b>$cover$", "adult: district 1 and district 3", "", ""],
    ]
    assert "&lt;b&gt;$cover$" in plan._repr_html_()


def test_many_pulses_that_are_alike_share_a_row():
    model = ocp.loads(TRACKING).with_entries({"pulses": {"p": {"every": 1}}, "strategies": {}})
    (pulses,) = printed_decisions(ocp.simulate(model, {"c": 0.5}))
    assert pulses.rows == [["0 to 9, 10 times", "p", "cover", "0.5"]]


def test_the_states_are_those_after_the_run_in_and_after_a_final_pulse(plan):
    _, first, last = state_table(plan).printed().rows[0]
    expected = np.exp(-1) * np.array([1, 0.2 * 0.75 / 2])
    assert [float(first), float(last)] == pytest.approx(expected, rel=1e-5)


def test_a_figure_has_every_round_the_decision_and_the_bound(plan):
    cover, day, u, x = plan.plot().axes
    assert [each.get_title() for each in (cover, u, x)] == [r"<b>\$cover\$", "", ""]
    assert cover.images[0].get_array().tolist()[:2] == [[0.8, 0.25], [0.8, 0.8]]
    assert [each.get_text() for each in cover.get_xticklabels()] == ["1 Feb\n2024", "1 Mar\n2024"]
    assert (day.get_xlim(), day.lines[0].get_xdata()) == ((-5, 105), [100])
    times, bound = u.lines[-1].get_data()
    assert bound == pytest.approx(np.where(times < 60, 0.2, 1))


@pytest.fixture(scope="module")
def study():
    return ocp.run(ocp.loads(TRACKING), jobs=1, sweep=False, starts=1)


def test_a_study_says_what_varying_the_effort_gains(study):
    # The best constants are 0.5, which cost 2 × 0.09 + 10/12.
    assert [sentence for _, sentence in gains_from_varying(study)] == [
        'Varying the effort ("free") improves the objective by 1.013 (50.3%) over the best '
        'constant effort ("flat").'
    ]
    words = {k: [timing(study.solutions[k], u) for u in "uc"] for k in ("flat", "given")}
    assert words == {
        "flat": ["The best constant effort: 0.5", "0.5 at every pulse (best constant)"],
        "given": ["Given: t/20", "0.1 at 1 of its 2 pulses (given)"],
    }
    assert [controls_cell(study[name]) for name in ("flat", "given")] == [
        "u (constant), c (constant)",
        "u (given), c (given)",
    ]
    assert [each.get_title() for each in study.plot().axes] == ["free", "flat", "given"]
    assert interventions(study.model, study["free"].controls) == ["u", "cover"]
    assert "c_1" not in study._repr_html_()


def test_given_efforts_are_not_called_optimal(study):
    assert findings.verification(study).startswith(
        "4 of 4 strategies are verified: 3 as optimal, and 1 simulated as given"
    )
    assert [each.name for each in study.strategies if findings.optimised(each)] == [
        "free",
        "flat",
    ]
    assert "ptim" not in headline(study.solutions["given"])


def test_the_csv_tells_strategies_apart_by_their_efforts(study):
    columns = study.to_arrays("strategies")
    assert list(columns["controls"]) == ["", "u+c", "u+c", "u+c"]
    assert list(columns["efforts"]) == [
        "",
        "",
        "u = constant; c = constant",
        "u = t/20; c_1 = 0.1; c_2 = 0",
    ]


def test_a_pulse_is_rounded_by_its_range_only_if_it_was_optimised():
    text = TRACKING.replace("(c - t/10)^2", "c*(c - if(t < 5, 4e-6, 1))")
    model = ocp.loads(text).with_values(x=1)
    (pulses,) = printed_decisions(ocp.solve(model, "c", starts=1))
    assert pulses.rows == [["2", "p", "cover", "", "skipped"], ["8", "", "", "0.5", ""]]
    (pulses,) = printed_decisions(ocp.simulate(model, {"c": [2e-6, 0.5]}))
    assert pulses.rows[0][-1] == "2e-6"


def test_a_control_or_a_family_is_plotted_by_its_written_name(plan, study):
    (panel,) = study.solutions["given"].plot("c").axes
    assert panel.lines[-1].get_xydata().tolist() == [[2, 0.1], [8, 0]]
    (panel,) = plan.plot("cover[child, district]").axes
    assert sum(line.get_linestyle() == "None" for line in panel.lines) == 3
    with pytest.raises(ocp.InputError, match='mean "cover"'):
        plan.plot("covr")


def test_each_budget_has_its_table():
    model = ocp.loads("""
        horizon = 1
        minimize = "final(x + y)"
        initial = { x = 0, y = 1 }
        controls = { c = {} }
        equations = { x = 0, y = 0 }
        pulses.p = { at = 0.5, x = "x + c^2", y = "y - c" }
        outcomes = { cost = "final(x)", burden = "final(y)" }
    """)
    curve = ocp.budget(model, budgets=[0.04, 0.36], jobs=1, starts=1)
    (section,) = (each for each in curve._as_document().sections if each.anchor == "decisions")
    assert {each.summary: each.blocks[0].printed().rows[0][-1] for each in section.blocks} == {
        "A budget of 0.04": "0.2",
        "A budget of 0.25": "0.5",  # the cost of the strategy
        "A budget of 0.36": "0.6",
    }


def test_a_users_words_are_quoted_where_they_would_run_into_the_sentence():
    model = ocp.loads(TRACKING.replace('"cover"', '"cover, by round"'))
    assert in_sentence(model, "c") == '"cover, by round"'
    names = [strategy_name(model, each) for each in ("none", "u+c", "all")]
    assert names == ["no control", "u+c", '"all"']


@pytest.mark.parametrize("columns", [38, 44, 50])
def test_the_terminal_wraps_between_words(capsys, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    row = ["Seasonal chemoprevention", "a b c d e f g h i j k l m", "x y z w v u", "0.1234"]
    words = (Column("", heading) for heading in ("Pulse", "Who", "Note"))
    table = Table(by_place(*words, Column("", "Amount", align="r")), [row])
    print_document(Document(sections=[untitled(table)]))
    printed = capsys.readouterr().out
    assert set(" ".join(row).split()) <= set(printed.split())
    assert max(map(len, printed.splitlines())) <= columns


def test_a_robust_schedule_s_timeline_has_the_calendar_s_dates():
    model = ocp.loads("""
time_unit = "day"
start_date = 2024-01-01
horizon = 31
minimize = "final(x) + integral(u^2)"
[parameters]
k = 1
[initial]
x = 50
[controls]
u = "lever"
[equations]
x = "-k*u"
[uncertainty]
k = { distribution = "uniform", min = 1, max = 2 }
""")
    view = ocp.robust(model, samples=2, test_samples=0, starts=1, jobs=1)._repr_html_()
    assert "<span>1 Jan 2024</span><span>1 Feb 2024</span>" in view
