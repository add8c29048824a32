"""Audits of hand derivations with conditions in time, pulses, decisions and peaks."""

import pytest

import ocp
from ocp.analysis.checking.findings import adjoint_audit_text
from ocp.errors import InputError

MODEL = """
horizon = 3650
minimize = "integral(x + u^2) + peak(x) + z^2 + final(y)"
[parameters]
mode = 2
twice = "2*mode"
rain = { times = [0, 3650], values = [0, 100] }
[initial]
x = "1 - z"
y = 0
[controls]
u = { max = "if(t < 60, 0.2, 0.8)" }
z = { constant = true }
cover = "culling"
[equations]
x = "-u - x*if(200 < mod(t, 365) < 203, 3, 1)"
y = "-y*if(twice == 4, 2, 1) - y*if(rain > 40, 1, 0)"
[pulses.cull]
at = [100, 200]
x = "x*(1 - cover)"
y = "y + cover^2*x"
"""
RIGHT = """
[adjoints]
x = "-1 + costate_x*if(200 < mod(t, 365) < 203, 3, 1) - multiplier_peak_x"
y = "costate_y*(if(mode == 2, 2, 1) + if(rain <= 40, 0, 1))"
[controls]
u = "min(if(t < 60, 0.2, 0.8), max(0, costate_x/2))"
[pulses.cull]
x = "after(costate_x)*(1 - cover) + costate_y*cover^2"
cover = "(2*cover*costate_y - costate_x)*before(x)"
"""


@pytest.fixture
def audit(tmp_path):
    def run(text, model=MODEL):
        (tmp_path / "a.toml").write_text(text)
        return ocp.check(ocp.loads(model), adjoints=tmp_path / "a.toml").adjoints

    return run


def test_a_right_derivation_passes_and_what_is_not_checked_is_said(audit):
    result = audit(RIGHT)
    assert (result.verdict, result.unchecked_controls) == ("pass", ("z",))
    assert "The file has no formula for z" in adjoint_audit_text(result)
    assert (
        audit(
            RIGHT.replace("min(if(t < 60, 0.2, 0.8), max(0, costate_x/2))", "costate_x/2")
        ).verdict
        == "pass"
    )


@pytest.mark.parametrize(
    ("right", "wrong", "named"),
    [
        ("< 203", "< 203.01", "x"),
        ("if(200 < mod(t, 365) < 203, 3, 1)", "1", "x"),
        ("if(mode == 2, 2, 1)", "1", "y"),
        ("rain <= 40", "rain <= 40.01", "y"),
        ("t < 60", "t < 60.01", "u"),
        ("if(t < 60, 0.2, 0.8)", "0.8", "u"),
        ("if(t < 60, 0.2, 0.8)", "if(t < 60, 1e9, 0.8)", "u"),
        (" + costate_y*cover^2", "", "x at cull"),
        ('x = "after(costate_x)*(1 - cover) + costate_y*cover^2"', "", "x at cull"),
        ("[pulses.cull]", '[pulses.cull]\ny = "2*costate_y"', "y at cull"),
        ("after(costate_x)", "before(costate_x)", "x at cull"),
        ("2*cover*", "cover*", "cover at cull"),
    ],
)
def test_each_slip_is_found(audit, right, wrong, named):
    assert right in RIGHT
    result = audit(RIGHT.replace(right, wrong))
    assert [*result.wrong_adjoints, *result.wrong_controls] == [named]


def test_a_bang_bang_control_switches_to_the_bound_of_its_time(audit):
    model, text = MODEL.replace("u^2", "u"), RIGHT.split("[controls]")[0] + "[controls]\nu = "
    assert audit(text + '"if(costate_x > 1, if(t < 60, 0.2, 0.8), 0)"', model).verdict == "pass"
    assert audit(text + '"if(costate_x > 1, 0.8, 0)"', model).wrong_controls == ["u"]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("[pulses.cull]", "[pulses.cul]", 'unknown pulse "cul"'),
        ("[pulses.cull]\nx", "[pulses]\ncull", "a table of its own"),
        ("\ncover =", "\nu =", r"\[pulses.cull\] u: unknown state or control of the pulse"),
        ("\nu =", "\ncover =", "it belongs to a pulse"),
        ("- multiplier_peak_x", "- cover", 'unknown name "cover"'),
    ],
)
def test_bad_files_are_refused(audit, right, wrong, message):
    with pytest.raises(InputError, match=message):
        audit(RIGHT.replace(right, wrong))
