import re
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from latex_runs import needs_pdflatex, pdflatex
from small_models import AWKWARD, one_control

from ocp.analysis.symbolic.derivation import formula_text
from ocp.analysis.symbolic.present import derivation_latex, derivation_text, derive
from ocp.errors import InputError, NotApplicableError
from ocp.expr.parser import parse
from ocp.expr.tree import evaluate
from ocp.model.loading import from_dict, load, loads
from ocp.problem.symbolic import Symbols

ROOT = Path(__file__).parents[2]
FILES = sorted([*ROOT.glob("models/*.toml"), *ROOT.glob("examples/problems/*.toml")])
FILES.remove(ROOT / "models/district-programme.toml")  # whole numbers have no derivation


def problem(objective, rate="u", control=None, sense="minimize", **more):
    return one_control(objective, rate, control or {"min": -1, "max": 1}, sense, **more)


def value(expression, model, values):
    """Through the text, so that what is printed is what is checked."""
    values = {**model.parameters, **values}
    for name, definition in model.definitions.items():
        values[name] = evaluate(definition, values)
    return evaluate(parse(formula_text(expression)), values)


def assert_matches_automatic_differentiation(model):
    derivation, symbols, random = (
        derive(model),
        Symbols(model.system, model.parameters),
        np.random.default_rng(1),
    )
    x, costates = random.uniform(0.5, 2, (2, len(model.equations)))
    u = random.uniform(0.1, 0.9, len(model.controls))
    running = ca.mtimes(ca.jacobian(symbols.objective, symbols.q), symbols.integrands)
    hamiltonian = running + ca.dot(costates, symbols.dynamics)
    outputs = [
        hamiltonian,
        -ca.gradient(hamiltonian, symbols.x),
        ca.gradient(hamiltonian, symbols.u),
    ]
    exact = ca.Function("exact", [symbols.x, symbols.u, symbols.t], outputs)(x, u, 0.7)
    values = {"t": 0.7} | dict.fromkeys(derivation.multipliers.values(), 0.0)
    values |= zip([*model.equations, *model.controls], [*x, *u], strict=True)
    values |= zip(derivation.costates.values(), costates, strict=True)
    gradients = [law.gradient for law in derivation.controls.values()]
    derived = [[derivation.hamiltonian], derivation.adjoints.values(), gradients]
    for formulas, expected in zip(derived, exact, strict=True):
        found = [value(each, model, values) for each in formulas]
        assert found == pytest.approx(expected.full().ravel(), rel=1e-10, abs=1e-12)
    for name, law in derivation.controls.items():
        if law.stationary is not None:
            best = {name: value(law.stationary, model, values)}
            assert value(law.gradient, model, values | best) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_formulas_match_automatic_differentiation(path):
    assert_matches_automatic_differentiation(load(path))


@pytest.mark.parametrize("seed", range(25))
def test_random_models_match_automatic_differentiation(seed):
    random = np.random.default_rng(seed)
    shapes = [
        "({} + {})",
        "({} - {})",
        "{}*{}",
        "-{}*(1 - {})",
        "{}/(3 + ({})^2)",
        "max({}, 0.9*{})",
    ]
    shapes += [
        "tanh({})*{}",
        "abs({} - 0.77)*sin({})",
        "sqrt(1 + ({})^2)*{}",
        "(2 + cos({}))^tanh({})",
    ]

    def formula(depth, leaves):
        if depth == 0:
            return str(random.choice(leaves))
        return random.choice(shapes).format(formula(depth - 1, leaves), formula(depth - 1, leaves))

    leaves = ["x", "y", "a", "u", "t", "0.4", "3"]
    model = problem(
        f"integral(a*u^2 + {formula(1, leaves)})",
        parameters={"a": 1.3},
        initial={"x": 1, "y": 1},
        definitions={"flow": formula(2, leaves), "N": "x + y"},
        equations={
            "x": f"{formula(2, [*leaves, 'N'])} - flow/N",
            "y": f"flow/N - {formula(2, [*leaves, 'flow'])}",
        },
    )
    assert_matches_automatic_differentiation(model)


def test_costates_are_grouped_and_totals_keep_their_names():
    document = derive(load("seir-sei")).to_dict()
    assert document["adjoints"]["I_v"] == (
        "-A3 + (costate_S_h - costate_E_h)*(1 - u1)*b*beta_h*S_h/N_h + costate_I_v*death_v"
    )
    expected = "min(1, max(0, (costate_I_h - costate_R_h)*c*I_h/a2))"
    assert document["controls"]["u2"]["formula"] == expected


@pytest.mark.parametrize(
    ("objective", "sense", "kind", "formula"),
    [
        ("integral(u^2)", "minimize", "projected", "min(1, max(-1, -costate_x/2))"),
        ("integral(x - u^2)", "maximize", "projected", "min(1, max(-1, costate_x/2))"),
        ("integral(u^2)", "maximize", "extreme", None),
        ("integral(x + u)", "minimize", "linear", None),
        ("integral(u^4)", "minimize", "implicit", None),
        ("integral(u^2 + abs(u))", "minimize", "implicit", None),
    ],
)
def test_each_kind_of_control(objective, sense, kind, formula):
    law = derive(problem(objective, sense=sense)).to_dict()["controls"]["u"]
    assert (law["kind"], law["formula"]) == (kind, formula)


def test_terminal_costs_a_free_horizon_and_multipliers():
    model = problem(
        "3*final(x)^2 + 5*final(t) + integral(u^2)",
        horizon={"min": 1, "max": 2},
        constraints={"end": "final(2*x) >= 1", "cap": "x*u <= 2", "dose": "integral(x) <= 3"},
    )
    derivation = derive(model)
    document, text = derivation.to_dict(), derivation_text(derivation)
    assert document["transversality"]["x"] == "6*final(x) + 2*multiplier_end"
    assert document["final_hamiltonian"] == "-5"
    assert document["adjoints"]["x"] == "-multiplier_cap*u - multiplier_dose"
    assert document["controls"]["u"]["gradient"] == "2*u + costate_x + multiplier_cap*x"
    assert "multiplier_end <= 0" in text
    assert "multiplier_cap >= 0" in text


def test_an_objective_that_is_not_linear_in_its_integrals_has_weights():
    document = derive(problem("integral(u^2)/integral(x)")).to_dict()
    assert document["weights"] == {
        "weight_1": "1/integral(x)",
        "weight_2": "-integral(u^2)/integral(x)^2",
    }
    assert document["adjoints"]["x"] == "-weight_2"


def test_a_held_control_has_an_integral_condition_and_no_projection():
    text = derivation_text(derive(problem("integral(u^2)", control={"step": 0.25})))
    assert "held for periods of length 0.25" in text
    assert "min(" not in text


def test_a_time_series_has_a_slope_at_a_free_final_time(tmp_path):
    (tmp_path / "price.csv").write_text("t,price\n0,1\n9,2\n")
    model = problem(
        "final(price*x) + integral(u^2)",
        horizon={"min": 1, "max": 2},
        parameters={"price": {"file": str(tmp_path / "price.csv"), "column": "price"}},
    )
    document = derive(model).to_dict()
    assert document["transversality"]["x"] == "final(price)"
    assert document["final_hamiltonian"] == "-final(slope_price)*final(x)"


def test_what_cannot_be_derived_is_refused():
    with pytest.raises(NotApplicableError, match="need an objective"):
        derive(from_dict({"initial": {"x": 1}, "equations": {"x": "-x"}}))
    doubling = {"d0": "x", "d1": "x"} | {f"d{i}": f"sin(d{i - 1}*d{i - 2})" for i in range(2, 60)}
    with pytest.raises(InputError, match="nested too deeply"):
        derive(problem("integral(u^2)", "d59 + u", definitions=doubling))
    with pytest.raises(InputError, match="too large"):
        derive(problem("integral(u^2)", "u + (2*x)^999999999", initial={"x": 0.5}))


@needs_pdflatex
def test_the_latex_compiles_within_the_margins(tmp_path):
    long = " + ".join(f"{i}*x^{i}/(u + {i} + x)" for i in range(1, 20))
    models = [*map(load, FILES), loads(AWKWARD), problem("integral(u^2)", f"sqrt({long})")]
    documents = [derivation_latex(derive(model)).split(r"\begin{document}") for model in models]
    bodies = [body.removesuffix("\\end{document}\n") for _, body in documents]
    whole = documents[0][0] + r"\begin{document}" + r"\newpage".join(bodies) + r"\end{document}"
    (tmp_path / "all.tex").write_text(whole, encoding="ascii")
    assert not re.findall(r"Overfull \\hbox.*", pdflatex(tmp_path))


def test_latex_keeps_names_apart():
    latex = derivation_latex(derive(loads(AWKWARD)))
    assert r"\psi_{H}" in latex  # the model has a lambda
    assert r"\mathcal{H}(t_{f})" in latex  # and an H, and a T
    assert r"\beta_{h}" in latex
    assert r"beta\_h" in latex
