"""Nothing in an edited copy of `ocp derive`'s text goes unchecked under a pass."""

import re
from pathlib import Path

import pytest

import ocp
from ocp.analysis.symbolic.present import derivation_text
from ocp.cli import execute

MODEL = """
horizon = { min = 10, max = 40 }
minimize = "integral(I + u^2 + v + w^2)^2 + final(I)^2 + z^2 + 3*final(t)"
parameters = { beta = 0.3, top = 0.6 }
initial = { I = "0.1*(1 - z)" }
definitions = { new = "beta*(1 - u)*(1 - I)*I" }
equations = { I = "new - (0.1 + v + w)*I" }
constraints = { cap = "I <= 0.5" }
[controls]
u = "distancing"
v = { max = "top" }
w = { step = 5 }
z = { constant = true }
day = { constant = true, min = 1, max = 9 }
cover = "coverage"
[pulses]
"mass treatment" = { at = ["day"], I = "(1 - cover)*I" }
late = { at = [400], I = "I/2" }
"""


@pytest.fixture(scope="module")
def model():
    return ocp.loads(MODEL)


@pytest.fixture(scope="module")
def printed(model):
    return derivation_text(ocp.derive(model))


@pytest.fixture
def audit(model, tmp_path):
    def run(text, model=model):
        (tmp_path / "a.txt").write_text(text)
        return ocp.check(model, adjoints=tmp_path / "a.txt")

    return run


def edited(text, pattern, replacement):
    text, count = re.subn(pattern, replacement, text, count=1)
    assert count
    return text


def test_the_text_passes_with_every_control_checked(audit, printed):
    result = audit(printed)
    assert (result.verdict, result.adjoints.unchecked_controls) == ("pass", ())


@pytest.mark.parametrize(
    ("pattern", "replacement", "named"),
    [
        (r"H = ", "H = I + ", "H"),
        (r"new = beta", "new = 2*beta", "new"),
        (r"weight_1 = 2", "weight_1 = 3", "weight_1"),
        (r"final\(costate_I\) = 2", "final(costate_I) = -2", "final(costate_I)"),
        (r"final\(H\) = -3", "final(H) = 0", "final(H)"),
        (r"dH/dw = ", "dH/dw = 1 + ", "w"),
        (r"positive,\sv\* = 0", "positive, v* = top", "v* where dH/dv is positive"),
        (r"\*\(1 - cover\)", "*(1 + 7*cover)", "I at mass treatment"),
        (r"= after\(costate_I\)\*", "= before(costate_I)*", "I at mass treatment"),
        (r"  before\(costate_I\) = .*", "", "I at mass treatment"),
        (r"\*\(1 - cover\)", "*(1 - cover)\n * 2", "I at mass treatment"),
        (r"\*before\(I\)", "*after(I)", "cover at mass treatment"),
        (r"= before\(H\) - after\(H\)", "= after(H) - before(H)", "dJ/d(time) at mass treatment"),
        (r"initial\(costate_I\)", "final(costate_I)", "z"),
        (r"dJ/dday = at", "dJ/dday = -at", "day"),
    ],
)
def test_each_slip_is_named(audit, printed, pattern, replacement, named):
    result = audit(edited(printed, pattern, replacement))
    wrong = [*result.wrong_adjoints, *result.wrong_controls, *result.adjoints.wrong_conditions]
    assert (result.verdict, wrong) == ("fail", [named])


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (r"= 2\*final\(I\)", "= I +\n  I  # as in section 3, where x = 2"),
        (r"after\(costate_I\)\*\(1 - cover\)", "costate_I - cover*costate_I"),
        (r"H = ", "gap = u - I\nH = gap + I - u + "),
        (r"negative,\sv\* = top", "negative, v* = 0.6"),
        (r"Hamiltonian\n", "Copied from the appendix, page 4.\n\nHamiltonian\n"),
        (r"\nPulses\n(?s:.*)", ""),
    ],
)
def test_other_ways_to_say_the_same_pass(audit, printed, pattern, replacement):
    assert audit(edited(printed, pattern, replacement)).verdict == "pass"


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        ("multiplier_cap >= 0", "multiplier_cap <= 0"),
        ("I <= 0.5", "I <= 0.5 + u"),
        (r"final\(costate_I\) =", "costate_I(T) ="),
        (r"\Z", "So u* = 2*costate_I.\n"),
    ],
)
def test_what_cannot_be_read_is_refused_and_the_advice_works(audit, printed, pattern, replacement):
    text = edited(printed, pattern, replacement)
    with pytest.raises(ocp.InputError, match=r"line \d+: .* cannot be checked") as refusal:
        audit(text)
    lines = text.splitlines()
    index = int(re.search(r"line (\d+)", str(refusal.value))[1]) - 1
    lines[index] = "# " + lines[index]
    assert audit("\n".join(lines)).verdict == "pass"


def test_a_formula_for_a_decision_is_refused(audit):
    with pytest.raises(ocp.InputError, match=r"\[controls\] z: a decision has no formula"):
        audit('[adjoints]\nI = 0\n[controls]\nz = "costate_I"')


def test_the_command_fails_a_wrong_jump(printed, tmp_path, capfd):
    (tmp_path / "m.toml").write_text(MODEL)
    (tmp_path / "a.txt").write_text(edited(printed, r"\(1 - cover\)", "(1 + 7*cover)"))
    assert execute(["check", str(tmp_path / "m.toml"), "--adjoints", str(tmp_path / "a.txt")]) == 1
    assert "Verdict: fail" in capfd.readouterr().out


@pytest.mark.slow
def test_no_formula_of_a_family_can_change_unseen(audit):
    model = ocp.load(Path(__file__).with_name("programme.toml"))
    text = derivation_text(ocp.derive(model))
    signs = [each.end() for each in re.finditer(r"(?m)^  \S[^=\n]* = ", text)]
    assert len(signs) > 15
    for at in signs:
        assert audit(f"{text[:at]}0.01 + {text[at:]}", model).verdict == "fail", text[at:][:60]
