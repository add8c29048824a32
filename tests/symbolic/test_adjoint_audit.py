import json
from pathlib import Path

import pytest
from small_models import one_control

from ocp.analysis.checking.adjoint_audit import audit_adjoints
from ocp.analysis.checking.findings import adjoint_audit_text
from ocp.analysis.symbolic.derivation import formula_text
from ocp.analysis.symbolic.present import derivation_text, derive
from ocp.errors import InputError
from ocp.expr.tree import Call
from ocp.model.loading import load

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples" / "adjoints"
FILES = sorted([*ROOT.glob("models/*.toml"), *ROOT.glob("examples/problems/*.toml")])
FILES.remove(ROOT / "models/district-programme.toml")  # whole numbers have no derivation


@pytest.fixture
def audit(tmp_path):
    """Audits the exact adjoints, with some replaced, and any controls."""

    def run(model, adjoints=None, controls=None):
        tables = {"adjoints": derive(model).to_dict()["adjoints"] | (adjoints or {})}
        tables["controls"] = controls or {}
        lines = []
        for title, table in tables.items():
            lines += [f"[{title}]", *(f"{k} = {json.dumps(v)}" for k, v in table.items() if v)]
        (tmp_path / "a.toml").write_text("\n".join(lines))
        return audit_adjoints(model, tmp_path / "a.toml")

    return run


def problem(objective, rate="-u*x", control=None, **more):
    return one_control(objective, rate, control, **more)


def test_the_printed_immigrants_adjoints_hold_the_population_constant():
    model = load("infective-immigrants")
    result = audit_adjoints(model, EXAMPLES / "infective-immigrants.toml")
    assert (result.wrong_adjoints, result.wrong_controls) == (["S_h", "I_h", "R_h"], [])
    assert result.adjoints["R_h"].missing == (
        "(costate_I_h - costate_S_h)*(1 - u2)*beta_h*S_h*I_m/N_h^2",
        "(costate_I_m - costate_S_m)*(1 - u3)*beta_m*I_h*S_m/N_h^2",
    )
    assert "Adjoint of R_h is wrong. It treats N_h as a constant." in adjoint_audit_text(result)
    assert audit_adjoints(model, EXAMPLES / "infective-immigrants-corrected.toml").verdict == "pass"


def test_the_printed_drug_resistance_derivation():
    model = load("drug-resistance")
    document = audit_adjoints(model, EXAMPLES / "drug-resistance.toml").to_dict()
    assert document["verdict"] == "fail"
    assert document["wrong_adjoints"] == list(model.equations)
    assert document["wrong_controls"] == ["u1", "u2", "u3"]
    assert document["control_mistakes"]["u2"]["flipped"] == ["(costate_I_hs - costate_R_h)*I_hs/c2"]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_text_of_a_derivation_passes(path, tmp_path):
    model = load(path)
    (tmp_path / "a.txt").write_text(derivation_text(derive(model)))
    result = audit_adjoints(model, tmp_path / "a.txt")
    assert (result.verdict, result.unchecked_controls) == ("pass", ())


@pytest.mark.parametrize("state", ["S_h", "E_h", "I_h", "R_h", "S_v", "E_v", "I_v"])
def test_any_dropped_term_or_flipped_sign_is_pinned_and_named(state, audit):
    model = load("seir-sei")
    terms = derive(model).adjoints[state].arguments
    for index, term in enumerate(terms):
        others = (*terms[:index], *terms[index + 1 :])
        for kind, written in (("missing", others), ("flipped", (*others, Call("neg", (term,))))):
            text = " + ".join(f"({formula_text(each)})" for each in written)
            result = audit(model, {state: text})
            assert result.wrong_adjoints == [state]
            found = result.to_dict()["adjoint_mistakes"][state]
            assert [k for k in ("missing", "extra", "flipped") if found[k]] == [kind]
            if "death_v" not in formula_text(term):  # which is written out
                assert found[kind] == [formula_text(term)]


def test_another_form_of_the_same_equation_passes_and_its_slips_are_still_named(audit):
    model, total = load("infective-immigrants"), "(S_h + I_h + R_h)"
    written = (
        f"(costate_S_h - costate_I_h)*beta_h*(I_m - u2*I_m)*(I_h + R_h)/{total}^2"
        " + (costate_I_m - costate_S_m)*new_m/N_h"
    )
    assert audit(model, {"S_h": f"{written} + mu_h*costate_S_h"}).verdict == "pass"
    mistake = audit(model, {"S_h": f"{written} + mu_m*costate_S_h"}).adjoints["S_h"]
    assert (mistake.missing, mistake.extra) == (("costate_S_h*mu_h",), ("costate_S_h*mu_m",))


def test_the_example_in_the_manual_passes(tmp_path):
    manual = (ROOT / "docs" / "derivations.md").read_text(encoding="utf-8")
    (tmp_path / "a.toml").write_text(manual.split("```toml")[1].split("```")[0], encoding="utf-8")
    model = problem(
        "integral(I + c*u^2/2)",
        parameters={"beta": 0.5, "gamma": 0.2, "c": 3},
        initial={"S": 0.9, "I": 0.1},
        equations={"S": "-beta*S*I*(1 - u)", "I": "beta*S*I*(1 - u) - gamma*I"},
    )
    result = audit_adjoints(model, tmp_path / "a.toml")
    assert (result.verdict, result.unchecked_controls) == ("pass", ())


def test_equal_values_do_not_hide_a_wrong_name(audit):
    result = audit(load("seir-sei"), controls={"u2": "(costate_I_h - costate_R_h)*c*I_h/a1"})
    assert result.wrong_controls == ["u2"]
    assert "at the model's parameter values" in result.controls["u2"].note


def test_tiny_terms_distant_branches_and_derived_parameters(audit):
    parameters = {"mu": 1e-30, "k": 3, "rate": "2*k"}
    model = problem(
        "integral(u^2 + max(0, x - 500))",
        "-(mu + rate)*x",
        parameters=parameters,
        initial={"x": 900},
    )
    step = "(1 + (x - 500)/abs(x - 500))/2"
    assert audit(model, {"x": f"costate_x*(mu + 2*k) - {step}"}).verdict == "pass"
    assert audit(model, {"x": f"costate_x*rate - {step}"}).adjoints["x"].missing == (
        "costate_x*mu",
    )
    assert audit(model, {"x": "costate_x*(mu + rate)"}).verdict == "fail"


@pytest.mark.parametrize(
    ("cost", "formula", "right"),
    [
        ("u^2", "costate_x*x/2", True),
        ("u^2", "max(0, min(costate_x*x/2, 1))", True),
        ("u^2", "min(1, x*max(0, costate_x)/2)", True),
        ("u^2", "min(1, max(0, costate_x*x))", False),
        ("u^2", "min(0.9, max(0, costate_x*x/2))", False),
        ("u^2", "min(2, max(0, costate_x*x/2))", False),
        ("u^2", "max(1, min(0, costate_x*x/2))", False),
        ("1e9*u^2", "min(1, max(0, costate_x*x/1e9))", False),
        ("u^3", "min(1, sqrt(max(0, costate_x*x/3)))", True),
        ("u^3", "sqrt(costate_x*x/3)", True),
        ("u^3", "costate_x*x/(3*u)", True),
        ("u^3", "sqrt(abs(costate_x*x/3))", False),
        ("u^3", "sqrt(costate_x*x/2)", False),
        ("u^3", "sqrt(-costate_x*x/3)", False),
        ("u", "1 - costate_x*x", True),
        ("u", "(1 + (costate_x*x - 1)/abs(costate_x*x - 1))/2", True),
        ("u", "costate_x*x - 1", False),
        ("u", "min(1, max(0, costate_x*x))", False),
    ],
)
def test_control_formulas(cost, formula, right, audit):
    result = audit(problem(f"integral(x + {cost})"), controls={"u": formula})
    assert result.wrong_controls == ([] if right else ["u"])


def test_a_bound_may_be_its_parameter_or_its_number(audit):
    model = problem("integral(x + u^2)", control={"max": "cap"}, parameters={"cap": 0.8})
    for bound in ("cap", "0.8"):
        assert audit(model, controls={"u": f"min({bound}, costate_x*x/2)"}).verdict == "pass"
    assert "projection" in audit(model, controls={"u": "min(1, costate_x*x/2)"}).controls["u"].note


def test_multipliers_may_be_left_out_altogether(audit):
    model = problem("integral(x + u^2)", constraints={"cap": "x <= 2"})
    result = audit(model, {"x": "-1 + costate_x*u"})
    assert result.verdict == "pass"
    assert "multiplier_cap" in result.notes[0]
    assert audit(model, {"x": "-1 + costate_x*u + multiplier_cap"}).adjoints["x"].flipped


def test_an_equation_that_is_absent_or_has_no_value_fails(audit):
    assert audit(load("seir-sei"), {"R_h": None}).wrong_adjoints == ["R_h"]
    for nonsense in ("1/0", "log(-R_h)", "9^9^9^9", "R_h/(R_h - R_h)"):
        assert audit(load("seir-sei"), {"R_h": nonsense}).wrong_adjoints == ["R_h"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[adjoints]\nS_h = "costate_Sh"', r'a.toml, \[adjoints\] S_h: .*mean "costate_S_h"'),
        ('[adjoints]\nS_x = "0"', "unknown state"),
        ('[adjoints]\nS_h = "2 mu_h"', r'"\*" is missing'),
        ('[adjoints]\nS_h = "integral(I_h)"', "no value at a single time"),
        ("[adjoints]\nS_h = 0\ncostate_S_h = 1", "given twice"),
        ("[adjoints]\nS_h = 0\n[controls]\nu9 = 0", "unknown control"),
        ("[adjoints]\nS_h = 0\n[definitions]\nN_h = 1", "name is taken"),
        ("[adjoint]\nS_h = 0", 'mean "adjoints"'),
        ("adjoints = 3", "as a table"),
        ("", r"no \[adjoints\]"),
    ],
)
def test_bad_files(text, message, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        audit_adjoints(load("seir-sei"), tmp_path / "a.toml")
