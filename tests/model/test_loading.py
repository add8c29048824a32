import copy
import json
import math
import pickle
import random
import subprocess
import sys

import pytest

from ocp.errors import InputError
from ocp.model.entries import Description
from ocp.model.loading import from_dict, load, loads
from ocp.system.parts import Horizon, Series

SIR = """\
title = "Café"
time_unit = "day"
horizon = "2*T"
minimize = "integral(I + u^2)"
[parameters]
beta = "R0*gamma"
R0 = { value = 2, label = "reproduction number", assumed = true }
gamma = 0.25
T = 10
[initial]
I = "gamma/25"
S = 0.99
[controls]
u = { label = "distancing", max = "2*gamma" }
[definitions]
new = "force*S"
force = "beta*(1 - u)*I"
[equations]
S = "-new"
I = "new - gamma*I"
"""


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    write("sir.toml", SIR)
    return write


def test_entries_are_evaluated_and_ordered():
    model = loads(SIR)
    assert list(model.parameters.items()) == [("beta", 0.5), ("R0", 2), ("gamma", 0.25), ("T", 10)]
    assert list(model.parameter_formulas) == ["R0", "gamma", "beta", "T"]
    assert list(model.definitions) == ["force", "new"]
    assert list(model.initial.items()) == [("S", 0.99), ("I", 0.01)]
    assert model.horizon == Horizon(20, 20)
    assert model.descriptions == {"R0": Description("reproduction number", "", True)}


def test_only_initial_values_and_equations_are_needed():
    model = loads('[initial]\nx = 1\n[equations]\nx = "-x"')
    assert (model.horizon, model.objective, model.controls) == (None, None, {})


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ({}, (0, 0.5, 0)),
        ({"min": 0.1}, (0.1, 0.5, 0.1)),
        ({"min": -math.inf, "max": -1}, (-math.inf, -1, -1)),
        ({"min": "-inf", "max": "inf", "off": "gamma"}, (-math.inf, math.inf, 0.25)),
    ],
)
def test_control_bounds_and_off(entry, expected):
    control = loads(SIR).with_entries({"controls": {"u": entry}}).controls["u"]
    assert (control.min, control.max, control.off, control.label) == (*expected, "distancing")


def test_constraints():
    written = {"a": "I < 0.1", "b": "integral(u) ≤ T", "c": "1 >= S >= 0.2", "d": "final(t) = 3"}
    found = loads(SIR).with_entries({"constraints": written}).constraints
    assert {name: (each.relation, each.path) for name, each in found.items()} == {
        "a": ("<=", True),
        "b": ("<=", False),
        "c_min": (">=", True),
        "c_max": ("<=", True),
        "d": ("==", False),
    }
    assert found["c_min"].text == "S >= 0.2"


def test_everything_written_in_a_parameter_follows_it():
    original = loads(SIR)
    model = original.with_values(gamma="1/2", T=1, S=0.5, R0=3)
    assert model.parameters["beta"] == 1.5
    assert dict(model.initial) == {"S": 0.5, "I": 0.02}
    assert (model.horizon.max, model.controls["u"].max) == (2, 1)
    assert model.descriptions["R0"] == Description("reproduction number")
    assert original == loads(SIR)


def test_python_keywords_are_names():
    model = loads(
        '[parameters]\nself = 1\nlambda = 2\n[initial]\nx = "self*lambda"\n[equations]\nx = 0'
    )
    assert model.with_values(**{"self": 3, "lambda": 4}).initial["x"] == 12


def test_models_are_immutable_and_travel():
    model = loads(SIR).with_entries({"controls": {"u": {"max": math.inf}}})
    with pytest.raises(TypeError):
        model.parameters["beta"] = 1
    again = from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False)))
    assert pickle.loads(pickle.dumps(model)) == again == model
    assert hash(again) == hash(model)
    assert again.fingerprint == model.fingerprint != model.with_values(T=11).fingerprint


def test_chain_of_scenarios_finds_files_beside_the_one_that_names_them(write):
    write("a/rain.csv", "Day;MM\n0;1,5\n20;2\n")
    write("a/wet.toml", 'model = "../sir.toml"\n[parameters]\nR0 = { file = "rain.csv" }')
    model = load(write("b/top.toml", 'model = "../a/wet"\nmaximize = "final(S)"'))
    assert model.series == {"R0": Series((0, 20), (1.5, 2))}
    assert list(model.definitions) == ["beta", "force", "new"]
    assert model.maximize
    assert from_dict(model.to_dict()) == model
    for horizon in (21, {"min": 1, "max": 21}):
        with pytest.raises(InputError, match=r"wet.toml, \[parameters\] R0: .*do not cover"):
            model.with_values(horizon=horizon)


@pytest.mark.parametrize(
    ("data", "entry", "message"),
    [
        ("t,mm\n1,1\n20,1", "", "row for t = 0"),
        ("t,mm\n0,1\n20,1\n20,2", "", "line 3 and line 4 are both for"),
        ("t,mm\n0,1\n20,1", ', column = "m"', 'Did you mean "mm"'),
        ("t,a,b\n0,1,2\n20,1,2", "", "Say which"),
        ("month,mm\n0,1\n20,1", "", "months and the model's in days"),
        ("date,mm\n2024-01-01,1\n2024-02-01,1", "", "start_date = 2024-01-01"),
        ("t,mm\n0,1\n10,wet\n20,1", "", "line 3.*not a finite number"),
    ],
)
def test_bad_series(write, data, entry, message):
    write("r.csv", data)
    path = write("s.toml", f'model = "sir.toml"\n[parameters]\nR0 = {{ file = "r.csv"{entry} }}')
    with pytest.raises(InputError, match=rf"s.toml, \[parameters\] R0: .*{message}"):
        load(path)


def test_scenario_lists_its_own_strategies_and_removes_entries():
    base = load("net-budget")
    assert base.with_values(b=0.5).strategies == base.strategies
    model = base.with_entries({"strategies": {"X": ["u2", "u1"]}, "constraints": {"budget": False}})
    assert (model.strategies, model.constraints, model.comparisons) == ({"X": ("u1", "u2")}, {}, ())


def test_scenario_named_after_the_bundled_model_builds_on_it(write):
    assert load(write("seir-sei.toml", 'model = "seir-sei"\nhorizon = 3')).horizon.max == 3


def test_starting_value_set_as_a_parameter():
    with pytest.raises(InputError, match=r"^s, \[parameters\] S_h: .*goes in \[initial\]"):
        loads('model = "seir-sei"\n[parameters]\nS_h = 1', name="s")


def test_cycle_of_files(write):
    write("a.toml", 'model = "b.toml"')
    with pytest.raises(InputError, match=r"b.toml -> a.toml -> b.toml"):
        load(write("b.toml", 'model = "a.toml"'))


def test_error_names_the_file_that_holds_the_entry(write):
    write("bad.toml", SIR.replace("- gamma*I", "- gama*I"))
    with pytest.raises(InputError, match=r"bad.toml, \[equations\] I"):
        load(write("top.toml", 'model = "bad.toml"\nhorizon = 1'))


@pytest.mark.parametrize(
    "saved",
    [
        *(SIR.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        SIR.replace("\n", "\r\n").encode(),
        SIR.replace("\n", "\r").encode(),
        SIR.replace('= "', "= “").replace('"', "”").replace("-", "–").encode("cp1252"),
        SIR.replace('= "', "= ‘")
        .replace('"', "’")
        .replace(" ", "\u00a0")
        .replace("n\u00a0n", "n n")
        .encode(),
        SIR.replace("-", "−").replace("*", "·").replace("^2", "²").encode(),
    ],
    ids=range(10),
)
def test_files_as_people_save_them(write, saved):
    assert load(write("model.toml", saved)) == loads(SIR)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1253"])
def test_unquoted_greek_keys(write, encoding):
    title = "Μοντέλο επιδημίας με εμβολιασμό και θεραπεία του πληθυσμού"
    model = load(
        write(
            "m.toml",
            SIR.replace("Café", title).replace("gamma", "γ_h").encode(encoding),
        )
    )
    assert model.parameters["γ_h"] == 0.25


def test_mixed_encodings_are_refused(write):
    with pytest.raises(InputError, match="cannot be a name"):
        load(write("m.toml", b"# \xe9\n" + SIR.replace("gamma", "γ").encode()))


def test_curly_quotes_inside_proper_strings_are_text():
    title = "The “best”, or ‘worst’ – β = 1 # plan"
    assert loads(SIR.replace("Café", title)).title == title


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("- gamma*I", "- gama*I", r'\[equations\] I: unknown name "gama". Did you mean "gamma"'),
        ("- gamma*I", "- gammaI", r"\[equations\] I: .*gamma\*I"),
        ("T = 10", "T = 10\nT = 11", r"line 10, \[parameters\] T: duplicate"),
        ("T = 10", "T = 10\nS = 1", r"\[equations\] S: duplicate name.*\[parameters\]"),
        ("T = 10", "T = 10\nµ = 1\nμ = 2", "look-alike"),
        ("T = 10", "T = 10\nt = 1", "reserved for time"),
        ("T = 10", "T = 10\nhorizon = 1", "belongs at the top"),
        ("T = 10", "T = 1/3", 'in quotes: T = "1/3"'),
        ("T = 10", "T = 0,5", "decimal point"),
        ("T = 10", "T = nan", "not a finite number"),
        ("T = 10", "T = 2020-01-01", "a date"),
        ("T = 10", 'T = "9^9^9^9"', r"\[parameters\] T: a number too large"),
        ("T = 10", 'T = "S"', r"Move T to \[definitions\]"),
        ("T = 10", "T = -1", "horizon: .*above 0"),
        ("T = 10", "T = " + "[" * 5000, "nested too deeply"),
        ("T = 10", "a." * 5000 + "a = 1", "nested too deeply"),
        ("T = 10", "#" * 2_000_001, "larger than the limit"),
        ("[equations]", "[equation]", r"\[equation\]: unknown table. Did you mean \[equations\]"),
        ("horizon", "horizont", 'horizont: unknown key. Did you mean "horizon"'),
        ("max =", "mx =", r'\[controls\] u: unknown key "mx". Did you mean "max"'),
        ("max =", "min = 1, max =", r"\[controls\] u: crossed bounds"),
        ("S = 0.99\n", "", r"\[initial\] S: the initial value is missing"),
        ("S = 0.99", "s = 0.99", r'\[initial\] s: .*Did you mean "S"'),
        ("S = 0.99", 'S = "1 - u"', r'\[initial\] S: "u" is a control'),
        ('S = "-new"', 'dS/dt = "-new"', "after its state alone: S ="),
        ("beta*(1", "new*(1", r"\[definitions\] \w+: a cycle.*new -> force"),
        ("gamma = 0.25", 'gamma = "beta"', r"\[parameters\] \w+: a cycle"),
        (
            "force*S",
            "force/(S - 0.99)",
            r"\[definitions\] new: division by zero at t = 0.*S = 0.99",
        ),
        ("I + u^2", "log(t)", "minimize: a logarithm.*at t = 0"),
        ("integral(I + u^2)", "I + u^2", r"minimize: .*Write integral\(I\)"),
        ("integral(I + u^2)", "final(new)", 'minimize: .*the control "u"'),
        ("u^2)", "u^2)/(T - 10)", 'minimize: division by zero: "T - 10" is 0'),
        ("I + u^2", "final(I)", "cannot be nested"),
        ('"-new"', '"integral(I)"', r"\[equations\] S: integral"),
        ("[initial]", '[constraints]\nc = "I"\n[initial]', "compares nothing"),
        ("[initial]", '[constraints]\nc = "1 <= I <= 0"\n[initial]', "crossed bounds"),
        ("[initial]", '[constraints]\nc = "I <= final(I)"\n[initial]', "outside any total"),
        ("[initial]", '[strategies]\nA = ["U"]\n[initial]', r'A: .*Did you mean "u"'),
        ("[initial]", "[new_infections]\ni = 0\n[initial]", 'Did you mean "I"'),
    ],
    ids=lambda value: value[:25],
)
def test_mistakes(old, new, message):
    assert old in SIR
    with pytest.raises(InputError, match=rf"^sir\.toml[,:] .*{message}"):
        loads(SIR.replace(old, new, 1), name="sir.toml")


def test_unknown_names_to_set_or_load():
    with pytest.raises(InputError, match='Did you mean "gamma"'):
        loads(SIR).with_values(gama=1)
    with pytest.raises(InputError, match='Did you mean "seir-sei"'):
        load("seir_sei")


def test_a_cost_that_is_undefined_only_with_the_control_off_is_sound():
    assert loads(SIR.replace("u^2", "-log(u)")).objective is not None


def test_too_many_states():
    states = {f"x{i}": 0 for i in range(1001)}
    with pytest.raises(InputError, match="over the limit of 1,000"):
        from_dict({"initial": states, "equations": states})


def test_definitions_that_double_are_never_expanded():
    levels = {f"d{i}": f"(d{i + 1} + d{i + 1})/2" for i in range(3000)} | {"d3000": "S"}
    model = from_dict({"initial": {"S": 1}, "definitions": levels, "equations": {"S": "-d0"}})
    assert next(iter(model.definitions)) == "d3000"
    assert pickle.loads(pickle.dumps(model)) == model


def test_damaged_documents_raise_only_input_errors():
    chance = random.Random(0)
    documents = [
        load(n).to_dict()
        for n in ("rainy-season", "prevalence-target", "drug-resistance-uncertainty")
    ]
    junk = [None, True, False, -1, 0, 1e308, math.nan, "", "t", "u1", "1/0", [], [1], ["u1"], {}]
    refused = 0
    for _ in range(600):
        document = table = copy.deepcopy(chance.choice(documents))
        key = chance.choice(list(table))
        while isinstance(table[key], dict) and chance.random() < 0.8:
            table, key = table[key], chance.choice(list(table[key]))
        table[key] = chance.choice(junk)
        try:
            from_dict(document)
        except InputError:
            refused += 1
    assert refused > 300


def test_loading_imports_no_numerical_library():
    code = "import sys, ocp; ocp.load('rainy-season'); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_step_too_short_to_solve_loads_but_cannot_be_optimised():
    text = 'horizon = 20\n[initial]\nx = 0\n[equations]\nx = "u"\n[controls]\nu = {{ step = {} }}'
    assert loads(text.format(1e-3)).controls["u"].step == 1e-3
    model = loads(text.format(1e-7))
    model.system.check_steps([])
    with pytest.raises(InputError, match=r"\[controls\] u: .* 2e\+08 periods"):
        model.system.check_steps(["u"])
