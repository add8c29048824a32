"""`ocp check`: the comparison of methods, and the audit of schedules."""

import json
import math
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import ocp
from ocp.analysis.checking import run
from ocp.analysis.checking.schedule_audit import audit_schedule
from ocp.analysis.rivals import without_model
from ocp.analysis.single.present import trajectory_csv
from ocp.numerics.piecewise import Piecewise
from ocp.schedules.files import read_controls
from ocp.solvers.settings import Settings

EXAMPLES = Path(__file__).parents[2] / "examples"
# H is least at u = 0.5 whatever the schedule, and the optimum is 1.
TRACKING = """
horizon = 10
minimize = "1 + integral((u - 0.5)^2 + (v - 0.5)^2)"
[initial]
x = 0
[controls]
u = "first"
v = "second"
[equations]
x = "u"
"""


@cache
def optimum(source):
    return ocp.solve(ocp.load(source), tol=1e-6)


def audited(schedule, best):
    with np.errstate(all="ignore"):
        settings = Settings(solver=lambda *_: pytest.fail("the optimum was beaten"))
        return audit_schedule(schedule, best, settings)


@pytest.fixture
def audit(tmp_path):
    def audit(rows, entries=None, **options):
        (tmp_path / "u.csv").write_text(rows.replace(" ", "\n"))
        model = ocp.loads(TRACKING).with_entries(entries or {})
        return ocp.check(model, controls_file=tmp_path / "u.csv", **options)

    return audit


@pytest.fixture
def command(cli):
    def command(*arguments, status=0):
        out, err = cli(["check", *arguments], status)
        return out if "--json" in arguments else " ".join((out + err).split())

    return command


def test_the_methods_side_by_side(command, tmp_path):
    found = command("seir-sei", "--controls", "u1,u3", "--json", "--out", tmp_path)
    assert found["verdict"] == "pass"
    assert list(found["methods"]) == ["collocation", "sweep", "pyomo"]
    best = found["methods"]["collocation"]["objective"]
    for name, method in found["methods"].items():
        assert (method["status"], method["method"]) == ("optimal", name)
        assert method["objective"] == pytest.approx(best, rel=1e-6)
    assert list(found["differences"]["sweep"]) == ["u1", "u3"]
    assert 0 < found["differences"]["sweep"]["u1"]["largest"] < 0.01
    assert json.loads((tmp_path / "check.json").read_text()) == found
    assert (tmp_path / "overlay.png").read_bytes().startswith(b"\x89PNG")


def test_a_diverging_textbook_sweep_is_a_finding_and_no_fault(command):
    text = command("knowlesi-travellers", "--controls", "none", "--sweep-steps", 900)
    assert "no other method applies" in text
    assert "textbook sweep diverged" in text
    assert "RK4 with 900 steps" in text


def test_a_sweep_that_does_not_apply_is_no_fault(command, tmp_path):
    (tmp_path / "m.toml").write_text(TRACKING + '[constraints]\ncap = "integral(u) <= 4"')
    found = command(tmp_path / "m.toml", "--json")
    assert found["methods"]["pyomo"]["status"] == "optimal"
    assert found["methods"]["sweep"]["status"] == found["textbook"]["status"] == "not_applicable"


def test_methods_that_disagree_fail_and_the_beaten_are_not_optimal():
    agreed = ocp.check(ocp.loads(TRACKING))
    luckier = {**agreed.methods, "sweep": replace(agreed.methods["sweep"], objective=0.99)}
    result = run.compared(replace(agreed, methods=luckier), Settings())
    (fault,) = result.faults
    assert "differ by 1.0e-02" in fault
    assert "sweep found the better" in fault
    assert [name for name, each in result.methods.items() if each.status == "optimal"] == ["sweep"]


def test_an_optimum_that_a_schedule_still_beats_after_another_solve_is_withdrawn():
    best = ocp.solve(ocp.loads(TRACKING))
    poor = replace(best, objective=1.5)
    stuck = Settings(solver=lambda *_: without_model(poor))
    with np.errstate(all="ignore"):
        audit = audit_schedule(best.trajectory.controls, poor, stuck)
    assert (audit.beaten, audit.optimum.status) == (poor, "inaccurate")
    assert "worse than that of the schedule" in audit.faults[0]


def test_an_infeasible_problem_fails():
    model = ocp.loads(TRACKING).with_entries({"constraints": {"far": "final(x) >= 11"}})
    assert "infeasible" in ocp.check(model).faults[0]


@pytest.mark.parametrize(
    "source",
    [
        "seir-sei",
        pytest.param(EXAMPLES / "problems/anti-angiogenesis.toml", marks=pytest.mark.slow),
        pytest.param(EXAMPLES / "problems/bryson-denham.toml", marks=pytest.mark.slow),
        EXAMPLES / "problems/fishing.toml",
    ],
    ids=lambda source: Path(source).stem,
)
def test_our_own_trajectory_passes(source, tmp_path):
    best = optimum(source)
    (tmp_path / "trajectory.csv").write_text(trajectory_csv(best))
    found = audited(read_controls(best.model, tmp_path / "trajectory.csv", best.controls), best)
    assert found.faults == ()
    assert abs(found.excess_cost) < 1e-5
    assert all(each.gap < 1e-4 for each in found.controls.values())


@pytest.mark.parametrize("source", ["seir-sei", "infective-immigrants", "drug-resistance"])
def test_a_rounded_textbook_sweep_passes(source):
    sweep = ocp.sweep(ocp.load(source), tolerance=1e-3)
    found = audited(Piecewise.lines(sweep.times, sweep.values.round(3)), optimum(source))
    assert (found.faults, found.notes) == ((), ())


def test_rounding_that_a_singular_arc_magnifies_is_excused():
    best, times = optimum(EXAMPLES / "problems/fishing.toml"), np.linspace(0, 12, 1001)
    assert audited(Piecewise.lines(times, best.trajectory.controls(times)), best).faults == ()


def test_a_wrong_control_fails_even_where_it_costs_next_to_nothing():
    sweep = ocp.sweep(ocp.load("drug-resistance"))
    values = sweep.values * np.where(sweep.times[:, None] > 70, [1, 1, 1, 0], 1)
    found = audited(Piecewise.lines(sweep.times, values), optimum("drug-resistance"))
    assert found.excess_cost < 1e-4
    assert found.faults == ("Pontryagin's conditions are violated for u4.",)
    (span,) = found.controls["u4"].spans
    assert 65 < span.start <= 70 < span.end
    assert span.wanted > span.value


def test_right_controls_are_not_blamed_for_a_wrong_one():
    sweep = ocp.sweep(ocp.load("seir-sei"))
    values = np.where((sweep.times[:, None] > 14) & [True, False, False, False], 1, sweep.values)
    found = audited(Piecewise.lines(sweep.times, values), optimum("seir-sei"))
    assert found.controls["u3"].miss > 0.1
    assert found.faults[-1] == "Pontryagin's conditions are violated for u1."
    (span,) = found.controls["u1"].spans
    assert (span.start, span.end) == pytest.approx((14, 20), abs=0.05)


def test_no_control_on_seir_sei(command, tmp_path):
    (tmp_path / "u.csv").write_text("0,0,0,0,0\n20,0,0,0,0\n")
    found = command("seir-sei", "--controls-file", tmp_path / "u.csv", "--json", status=1)
    assert found["verdict"] == "fail"
    assert found["excess_cost"] == pytest.approx(1.6978, abs=5e-5)
    assert found["objective"] == pytest.approx(31004.478222, rel=1e-9)


def test_random_faults_are_pinned_to_their_control_and_time():
    best, random = ocp.solve(ocp.loads(TRACKING)), np.random.default_rng(2)
    for _ in range(6):
        start, length, i = random.uniform(0.5, 6), random.uniform(0.5, 3), random.integers(2)
        error = random.choice([-1, 1]) * random.uniform(0.1, 0.5)
        values = np.full((6, 2), 0.5)
        values[2:4, i] += error
        times = np.array([0, start, start, start + length, start + length, 10])
        found = audited(Piecewise.lines(times, values), best)
        (span,) = found.controls["uv"[i]].spans
        assert found.controls["vu"[i]].spans == ()
        assert (span.start, span.end, span.wanted) == pytest.approx((start, start + length, 0.5))
        assert found.excess_cost == pytest.approx(error**2 * length)
        assert found.controls["uv"[i]].gap == pytest.approx(1 - 1 / (1 + error**2 * length))


def test_the_excess_cost_of_a_maximum_is_positive(audit):
    found = audit("0,0.4,0.5 10,0.4,0.5", {"maximize": "2 - integral((u - 0.5)^2 + (v - 0.5)^2)"})
    assert found.excess_cost == pytest.approx(0.05)


def test_the_limit_on_excess_cost_can_be_set(audit):
    assert audit("0,0.502,0.5 10,0.502,0.5").verdict == "pass"
    assert audit("0,0.502,0.5 10,0.502,0.5", max_excess=1e-5).verdict == "fail"


def test_a_broken_bound_is_reported_with_both_objectives(audit):
    found = audit("0,1.5,0.5 10,1.5,0.5")
    assert "u reaches 1.5, above its upper bound of 1" in found.faults[0]
    assert found.schedule.objective == pytest.approx(11)
    assert found.schedule.objective_within_bounds == pytest.approx(3.5)


def test_controls_outside_the_strategy(audit):
    assert audit("0,0.5 10,0.5", controls=["v"]).verdict == "pass"
    assert "not in use" in audit("0,0.5,0.5 10,0.5,0.5", controls=["v"]).faults[0]


@pytest.mark.parametrize(
    ("constraint", "fault"),
    [("integral(u) <= 4", "broken by 1."), ("x <= 4", "broken by 1, between t = 8")],
)
def test_a_broken_constraint_does_not_beat_the_optimum(audit, constraint, fault):
    found = audit("0,0.5,0.5 10,0.5,0.5", {"constraints": {"cap": constraint}})
    assert fault in found.faults[0]
    assert found.excess_cost < 0
    assert found.schedule.beaten is None


def test_a_budget_is_judged_at_its_price(audit):
    budget = {"constraints": {"cap": "integral(u) <= 4"}}
    found = audit("0,0.4,0.5 10,0.4,0.5", budget)
    assert (found.verdict, found.schedule.controls["u"].miss) == (
        "pass",
        pytest.approx(0, abs=1e-6),
    )
    early, late = audit("0,0.8,0.5 10,0,0.5", budget).schedule.controls["u"].spans
    assert (early.wanted, late.wanted) == pytest.approx((0.4, 0.4), abs=1e-6)
    assert early.end < 5 < late.start


def test_held_controls(audit):
    held = {"minimize": "1 + integral((u - t/10)^2 + v^2)", "controls": {"u": {"step": 5}}}
    assert audit("0,0.25,0 5,0.25,0 5,0.75,0 10,0.75,0", held).verdict == "pass"
    assert audit("0,0.25,0 5,0.75,0 10,0.75,0", held).verdict == "pass"
    assert "should be held" in audit("0,0.1,0 2,1,0 10,1,0", held).faults[0]
    (span,) = audit("0,0.25,0 10,0.25,0", held).schedule.controls["u"].spans
    assert (span.start, span.end, span.wanted) == pytest.approx((5, 10, 0.75))


def test_a_free_horizon(audit):
    free = {"horizon": {"min": 1, "max": 9}, "minimize": "integral(1 + u^2 + v^2) + 16/final(t)"}
    assert audit("0,0,0 4,0,0", free, tol=1e-5).verdict == "pass"
    assert "a shorter one" in audit("0,0,0 6,0,0", free, tol=1e-5).faults[-1]


def test_a_schedule_under_which_the_model_blows_up(audit):
    found = audit("0,1,0 10,1,0", {"equations": {"x": "max(u - 0.9, 0)*100*(1 + x^2)"}})
    assert "overflow" in found.faults[0]
    assert math.isnan(found.excess_cost)


def test_a_schedule_that_beats_our_optimum_is_announced(command, tmp_path):
    # A well too narrow for any start to feel.
    well = "- 0.9*exp(-((final(x) - 6.37)/0.001)^2)"
    (tmp_path / "m.toml").write_text(TRACKING.replace('^2)"', f'^2) {well}"'))
    (tmp_path / "u.csv").write_text("0,0.637,0.5\n10,0.637,0.5\n")
    arguments = tmp_path / "m.toml", "--controls-file", tmp_path / "u.csv"
    assert "BEATS THE OPTIMUM" in command(*arguments)
    found = command(*arguments, "--json", "--tol", 1e-6)
    assert found["beats_optimum"]
    assert found["optimal_objective"] == pytest.approx(0.1 + 10 * 0.137**2, rel=1e-5)


def test_adjoints(command):
    folder = EXAMPLES / "adjoints"
    arguments = "infective-immigrants", "--json", "--adjoints"
    found = command(*arguments, folder / "infective-immigrants.toml", status=1)
    assert (found["verdict"], "methods" in found) == ("fail", False)
    assert "S_h" in found["wrong_adjoints"]
    found = command(*arguments, folder / "infective-immigrants-corrected.toml")
    assert (found["wrong_adjoints"], found["wrong_controls"]) == ([], [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--controls-file", "absent.csv"], "absent.csv"),
        (["--sweep-damping", "1"], "damping"),
        (["--max-excess", "-1"], "excess cost"),
        (["--controls", "u9"], "u9"),
    ],
)
def test_bad_input(command, arguments, message):
    assert message in command("seir-sei", *arguments, status=2)


def test_a_schedule_beyond_its_bounds_is_priced_as_written(tmp_path):
    model = ocp.loads(
        'horizon = 1\nminimize = "final(x) + integral(u)"\n[initial]\nx = 0\n'
        '[controls]\nu = { min = 0.5, max = 2 }\n[equations]\nx = "1/u"'
    )
    (tmp_path / "u.csv").write_text("t,u\n0,4\n1,4\n")
    audit = ocp.check(model, controls_file=tmp_path / "u.csv").schedule
    assert (audit.objective, audit.objective_within_bounds) == pytest.approx((4.25, 2.5))
