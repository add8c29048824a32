"""Schedules for models with decisions, pulses and bounds that vary in time."""

import math

import numpy as np
import pytest

import ocp
from ocp.analysis.single.present import trajectory_csv

MODEL = ocp.loads("""
horizon = 10
minimize = "integral(x + u^2) + final(x) + z^2"
[groups]
age = ["child", "adult"]
[initial]
x = "2 - z"
"y[age]" = 1
[controls]
u = { max = "if(t < 4, 0, 0.5 + t/20)" }
z = { constant = true }
cover = {}
"dose[age]" = {}
[definitions]
wet = "if(t <= 7, 0, 1)"
[equations]
x = "-(0.1*wet + u)*x"
"y[age]" = "0"
[pulses.mda]
at = [0, 3, 10]
x = "x*(1 - cover)"
[pulses.smc]
at = [1, 2]
"y[age]" = "y[age] + dose[age]"
""")
PLAN = {"u": lambda t: (t >= 4) * (0.5 + t / 20), "z": 0.25, "cover": [0.5, 0.2, 0.75]}


def test_a_mapping_gives_pulses_one_value_or_a_list():
    found = ocp.simulate(MODEL, {"dose[adult]": [0.1, 0.2], "dose": 0.3, "cover": 0.8})
    expected = {"z": 0, "cover": [0.8] * 3, "dose_child": [0.3, 0.3], "dose_adult": [0.1, 0.2]}
    assert found.decisions == expected
    assert ocp.simulate(MODEL, found.decisions).objective == found.objective


def test_the_table_has_both_sides_of_each_pulse_and_jump():
    table = ocp.simulate(MODEL, {"z": 0.25, "cover": PLAN["cover"]}).to_arrays()
    assert (np.diff(table["t"]) > 0).all()

    def near(time, name):
        values = table[name][np.abs(table["t"] - time) < 1e-8]
        return [values[0], values[-1]]

    assert near(0, "x") == pytest.approx([1.75, 0.875])
    assert near(3, "x") == pytest.approx([0.875, 0.7])
    assert near(10, "x") == pytest.approx([0.7 * math.exp(-0.3), 0.175 * math.exp(-0.3)])
    assert near(7, "wet") == [0, 1]


def test_a_written_file_replays_to_the_same_objective(tmp_path):
    found, file = ocp.simulate(MODEL, PLAN), tmp_path / "trajectory.csv"
    for _ in range(2):
        file.write_text(trajectory_csv(found))
        first, found = found, ocp.simulate(MODEL, file)
        assert found.objective == pytest.approx(first.objective, rel=1e-9)
        assert found.decisions == first.decisions


def test_one_column_gives_every_value_of_a_pulse(tmp_path):
    header = "t,u,z,cover,cover_2,dose_child,dose_adult\n"
    (tmp_path / "u.csv").write_text(header + "0,0,0,0.5,0.1,1,0\n10,0,0,0.5,0.1,1,0\n")
    found = ocp.simulate(MODEL, tmp_path / "u.csv").decisions
    assert (found["cover"], found["dose_child"]) == ([0.5, 0.1, 0.5], [1, 1])
    (tmp_path / "u.csv").write_text(header + "0,0,0,0.5,0.1,1,0\n10,0,0,0.6,0.1,1,0\n")
    with pytest.raises(ocp.InputError, match=r"u.csv: .* cover takes one value at each pulse"):
        ocp.read_schedule(MODEL, tmp_path / "u.csv")


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ({"u": 0.3}, "u reaches 0.3, above its upper bound of 0, between t = 0 and 3.999"),
        ({"t": [0, 3, 4, 10], "u": [0, 0, 0.7, 0.7]}, "two rows with the same time"),
        ({"t": [0, 4, 4, 10], "u": [0, 0, 0.8, 0.8]}, "between t = 4 and 5.99"),
        ({"z": [0, 1]}, "z varies from 0 to 1, but z is a constant control"),
        ({"z": lambda t: t > 9.5}, "z varies from 0 to 1"),
        ({"cover": [1, 0]}, "a list of 3"),
        ({"cover": lambda t: 0.5}, "a list of 3"),
        ({"cover": [0, 2, 0]}, "cover_2 is 2, above its upper bound of 1."),
        ({"dose": [0, 1]}, "dose is a family"),
        ({"covr": 1}, 'Did you mean "cover"'),
    ],
)
def test_a_bad_schedule_is_named(schedule, message):
    with pytest.raises(ocp.InputError) as raised:
        ocp.simulate(MODEL, schedule)
    assert message in str(raised.value)


# The optimum is c = (0.2, 0.8) and u = min(0.5, its bound), with an objective of 1 + 4 × 0.09.
TRACKING = ocp.loads("""
horizon = 10
minimize = "1 + final(x) + integral((u - 0.5)^2)"
[initial]
x = 0
[controls]
u = { max = "if(t < 4, 0.2, 2)" }
c = {}
[equations]
x = "0"
[pulses.p]
at = [2, 8]
x = "x + (c - t/10)^2"
[strategies]
flat = { u = "constant" }
""")
BEST = {"t": [0, 4, 4, 10], "u": [0.2, 0.2, 0.5, 0.5], "c": [0.2, 0.8]}


def audit(model=TRACKING, **changes):
    return ocp.check(model, controls_file=BEST | changes, starts=1)


def test_a_solution_passes_from_its_own_file(tmp_path):
    (tmp_path / "u.csv").write_text(trajectory_csv(ocp.solve(TRACKING, starts=1)))
    found = ocp.check(TRACKING, controls_file=tmp_path / "u.csv", starts=1)
    assert (found.verdict, found.schedule.beaten) == ("pass", None)
    assert found.schedule.objective == pytest.approx(1.36, rel=1e-8)


def test_a_wrong_pulse_is_named():
    found = audit(c=[0.2, 0.3])
    assert found.excess_cost == pytest.approx(0.25 / 1.36)
    assert "c_2 is 0.3 against 0.8" in found.schedule.notes[0]
    assert found.schedule.controls["u"].spans == ()
    assert "0.5 in c_2" in found._repr_html_()


def test_a_jump_that_is_early_by_rounding_costs_nothing():
    found = audit(t=[0, 4 - 1e-11, 4 - 1e-11, 10], u=[0.2, 0.2, 1.5, 1.5])
    assert found.schedule.objective == pytest.approx(1.36 + 6, rel=1e-9)


def test_a_control_is_judged_within_the_bounds_of_each_time():
    audited = audit(u=[0.6, 0.6, 0.9, 0.9], c=[0.2, 1.8]).schedule
    bound, decision = audited.broken_bounds
    assert (bound.limit, bound.worst, bound.end) == pytest.approx((0.2, 0.6, 4), abs=1e-3)
    assert (decision.control, decision.constant) == ("c_2", True)
    assert audited.objective == pytest.approx(1 + 0.04 + 0.96 + 1)
    assert audited.objective_within_bounds == pytest.approx(1 + 0.36 + 0.96 + 0.04)
    (span,) = audited.controls["u"].spans
    assert (span.start, span.value, span.wanted) == pytest.approx((4, 0.9, 0.5), abs=1e-2)


def test_what_the_audit_cannot_judge_is_said():
    peaked = TRACKING.with_entries(
        {"minimize": "peak(x) + integral((u - 0.5)^2)", "equations": {"x": "0.1"}}
    )
    found = audit(peaked, c=[0.2, 0.3])
    assert found.excess_cost == pytest.approx(0.25 / 1.36)
    assert "not judged, since a peak" in found.schedule.notes[-1]
    with pytest.raises(ocp.NotApplicableError, match="--controls u"):
        ocp.check(TRACKING, "flat", controls_file=BEST)
