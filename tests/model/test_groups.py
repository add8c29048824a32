import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import gamma

import ocp
from ocp.analysis.ranking.figures import plot_controls
from ocp.analysis.ranking.solving import strategies_of
from ocp.analysis.single.statement import model_formulas
from ocp.model.template import new_file_text
from ocp.report.document import Formulas
from ocp.report.typeset.latex import display_latex
from ocp.report.typeset.notation import Notation

ROOT = Path(__file__).parents[2]
AGES, STAGES = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/groups.md").read_text("utf-8"), re.S)
TWIN = """
horizon = 100
minimize = "integral(Ic + Ia + 20*vc^2 + 30*va^2)"
[initial]
Sc = 0.399
Sa = 0.6
Ic = 0.001
Ia = 0
[controls]
vc = { max = 0.02 }
va = { max = 0.02 }
[definitions]
fc = "0.03*(9*Ic/0.4 + 4*Ia/0.6)"
fa = "0.03*(2.7*Ic/0.4 + 7*Ia/0.6)"
[equations]
Sc = "-(fc + vc)*Sc"
Sa = "-(fa + va)*Sa"
Ic = "fc*Sc - 0.2*Ic"
Ia = "fa*Sa - 0.2*Ia"
"""


def extended(model, **tables):
    """A whole model with further entries, which unlike a scenario's may be spare."""
    document = model.to_dict()
    return ocp.load(document | {key: document.get(key, {}) | each for key, each in tables.items()})


@pytest.fixture(scope="module")
def model():
    return ocp.loads(AGES)


@pytest.fixture(scope="module")
def solution(model):
    return ocp.solve(model, starts=1)


def values(model, stem):
    return [model.parameters[name] for name in model.grouping.families[stem].members]


def test_the_optimum_is_that_of_the_spelt_out_twin(solution):
    twin, times = ocp.solve(ocp.loads(TWIN), starts=1), np.linspace(0, 100, 21)
    assert solution.status == twin.status == "optimal"
    assert solution.objective == pytest.approx(twin.objective, rel=1e-8)
    for ours, theirs in (("v_child", "vc"), ("v_adult", "va")):
        assert solution.control(ours)(times) == pytest.approx(twin.control(theirs)(times), abs=1e-6)


def test_a_chain_of_stages_gives_a_gamma_delay():
    arrived = ocp.simulate(ocp.loads(STAGES)).state("I")(30.0)
    expected = 30 * gamma.cdf(30, 5, scale=2) - 10 * gamma.cdf(30, 6, scale=2)
    assert arrived == pytest.approx(expected, rel=1e-7)


def test_r0_is_the_spectral_radius(model):
    infections = {"I[age]": "force[age]*S[age]"}
    model = model.with_entries({"new_infections": infections, "disease_free": {"S[age]": "N[age]"}})
    expected = 0.03 / 0.2 * max(np.linalg.eigvals([[9, 4], [2.7, 7]]))
    assert ocp.r0(model).r0 == pytest.approx(expected)


def test_subscripts(model):
    parameters = {
        "x[d]": "10*d",
        "left[d]": "x[d - 1]/x[d - 1] + x[d + 2]",
        "m[i in d, j in d]": "10*i + j",
        "m[2, d]": [7, 8, 9],
        "m[2,3]": 0,
        "k[age, d]": "N[age]*d",
        "k": "sum(a in age, i in d, k[a, i])",
        "older[age]": "N[age + 1]",
    }
    model = extended(model, groups={"d": 3}, parameters=parameters)
    assert values(model, "left") == [30, 1, 1]
    assert values(model, "m") == [11, 12, 13, 7, 8, 0, 31, 32, 33]
    assert values(model, "older") == [0.6, 0]
    assert model.parameters["k"] == pytest.approx(6)
    assert ocp.load(model.to_dict()) == model


def test_setting_members_and_families(model):
    assert model.with_values(N_child=0.5).initial["S_child"] == 0.499
    assert model.with_values(I_child=0.1).initial["I_child"] == 0.1
    assert model.with_values(**{"I[adult]": 0.1}).initial["I_adult"] == 0.1
    assert model.with_values(I=0.01).initial["I_child"] == 0.01
    assert model.with_values(I="N[age]/2").initial["I_adult"] == 0.3
    assert values(model.with_values(N="[.3, 0.7]"), "N") == [0.3, 0.7]
    assert values(model.with_values(C=np.array([[1, 2], [3, 4]])), "C") == [1, 2, 3, 4]
    assert values(model.with_values(**{"C[adult, age]": [1, 2]}), "C") == [9, 4, 1, 2]
    for change, message in (({"N": [1, 2, 3]}, "wrong shape"), ({"v": 0}, "is a control")):
        with pytest.raises(ocp.InputError, match=message):
            model.with_values(**change)


def test_scenarios(model):
    changed = model.with_values(I_child=0.1).with_entries({"initial": {"I[child]": 0.2}})
    assert changed.initial["I_child"] == 0.2
    seeded = model.with_entries({"initial": {"I[age]": 0.01}})
    assert (seeded.initial["I_child"], seeded.initial["I_adult"]) == (0.001, 0.01)
    assert seeded.with_entries({"initial": {"I_child": False}}).initial["I_child"] == 0.01
    held = model.with_entries({"controls": {"v[adult]": {"step": 7}}}).controls["v_adult"]
    assert (held.step, held.max, held.label) == (7, 0.02, "vaccination (adult)")
    fixed = model.with_entries({"parameters": {"v[child]": 0}})
    assert (list(fixed.controls), fixed.parameters["v_child"]) == (["v_adult"], 0)
    assert not model.with_entries({"parameters": {"v[age]": 0}}).controls


def test_a_family_of_controls_is_one_intervention(model):
    figure = {"strategies": ["w+v"], "show": ["I"]}
    model = extended(model, controls={"w": "masks"}, comparisons={"c": figure})
    both = ("v_child", "v_adult")
    assert strategies_of(model) == {"none": (), "v": both, "w": ("w",), "v+w": (*both, "w")}
    assert model.comparisons[0].strategies == ("v+w",)
    assert model.comparisons[0].show == ("I_child", "I_adult")
    assert model.select_controls("v[adult],w") == ("v_adult", "w")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma*I[age]", "gama*I[age]", '[equations] I[age], for I_child: unknown name "gama"'),
        ("gamma*I[age]", "gamma*I", '[equations] I[age]: "I" is a family'),
        ("gamma*I[age]", "gamma[age]", '"gamma" is not a family'),
        ("gamma*I[age]", "I[chlid]", 'Did you mean "child"'),
        ("gamma*I[age]", "age", "which is no number"),
        ("gamma*I[age]", "I[age, age]", "takes 1 subscript, not 2"),
        ("gamma*I[age]", "I[2*age]", "cannot read a subscript"),
        ("gamma*I[age]", "I[t - 1]", "delays are not supported"),
        ("I[a] +", "I[age] +", 'minimize: "age" stands for no member here'),
        ("b in age", "b in ages", 'unknown group "ages"'),
        ("[0.4, 0.6]", "[0.4, 0]", "force[age], for force_child: division by zero"),
        ("[0.4, 0.6]", "[0.4]", "N[age]: wrong shape: found a list of 1 value"),
        ("[[9, 4], [2.7, 7]]", "[[1, 2, 3], [4, 5, 6]]", "a 2 by 3 matrix, but it needs a 2 by 2"),
        ("[[9, 4], [2.7, 7]]", "[[1, 2], [3]]", "rows of 1 to 2 values"),
        ("[[9, 4], [2.7, 7]]", '"N[age]"', "either subscript"),
        ('"I[age]" = 0\n', "", 'Add "I[age]" = ...'),
        ('"I[age]" = 0\n', '"I[age]" = 0\nI_child = 1\n', "gives I_child too"),
        ("gamma = 0.2", '"C[child, age]" = 1\n"C[age, child]" = 2', "an entry of its own"),
        ('"I[child]" = 0.001', '"I[child]" = "S[child]"', "a cycle"),
        ("[controls]", '[fit]\n"I[age]" = {}\n[controls]', "Add a parameter such as I_child0"),
        ('"adult"]', '"?"]', '[groups] age: "?" has no letter or digit'),
        ('age = ["child", "adult"]', "", "Declare it under [groups]"),
        ("[parameters]", "d = 900\n[parameters]\nm[d, d] = 0", "810,000 members are over"),
    ],
)
def test_errors_point_at_what_was_written(old, new, message):
    with pytest.raises(ocp.InputError, match=re.escape(message)):
        ocp.loads(AGES.replace(old, new, 1))


LINKED = "integral(sum(i in d, j in e, w[i, j])^2)"


def test_limits_and_swapped_subscripts(model):
    for entries, message in (
        (
            {"controls": {"w[d, e]": {}}, "minimize": LINKED},
            "121 controls are coupled.* at most 9 ",
        ),
        ({"parameters": {"x[d, e]": f"sum({'i in d, ' * 4}1 + 1)"}}, "limit of 3,000,000 terms"),
        ({"parameters": {"x[d, e]": 1, "y[d, e]": "x[e, d]"}}, "runs over d, not e"),
    ):
        with pytest.raises(ocp.InputError, match=message):
            model.with_entries({"groups": {"d": 11, "e": 11}, **entries})


@pytest.fixture
def from_file(model, tmp_path):
    def load(key, text, **entry):
        (tmp_path / "x.csv").write_text(text)
        groups = {"band": ["0_4", "5plus"], "d": 2}
        entry["file"] = str(tmp_path / "x.csv")
        return extended(model, groups=groups, parameters={key: entry})

    return load


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("x[age, age]", "5,6\n7,8"),
        ("x[age, age]", "V1,V2\n5,6\n7,8"),
        ("x[age, age]", "adult,child\n8,7\n6,5"),
        ("x[age, age]", ",Adult,Child\nAdult,8,7\nChild,6,5"),
        ("x[age, age]", '"","V1","V2"\n"1",5,6\n"2",7,8'),
        ("x[age, age]", "child,5,6\nadult,7,8"),
        ("x[band, band]", ",0-4,5+\n0-4,5,6\n5+,7,8"),
        ("x[band, band]", "0-4,5+\n5,6\n7,8"),
        ("x[d, d]", ",1,2\n1,5,6\n2,7,8"),
        ("x[d, d]", "d,1,2\n2,7,8\n1,5,6"),
        ("x[d, d]", "1,2\n5,6\n7,8"),
        ("x[age, age]", "adult,child,all,who\n8,7,15,adult\n6,5,11,child"),
        ("x[age]", "5\n6"),
        ("x[age]", "x,who\n6,adult\n5,child"),
        ("x[age]", "adult,child\n6,5"),
        ("x[age]", "group,y,x\nadult,0,6\nchild,0,5"),
        ("x[d]", "d,value\n2,6\n1,5"),
    ],
)
def test_tables(from_file, key, text):
    model = from_file(key, text)
    assert values(model, "x") == ([5, 6, 7, 8] if "," in key else [5, 6])


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("x[age, age]", "1,2,3\n4,5,6", "wrong shape: found a 2 by 3 matrix in"),
        ("x[age, age]", "1,3\n3,4\n5,6", "found a 3 by 2 matrix"),
        ("x[age]", "x\n1\n2\n3", "found 3 rows"),
        ("x[age]", "age,x\nadult,1\nkid,2", 'no row in column "age" for "child"'),
        ("x[age]", "age,a,b\nchild,1,2\nadult,2,3", "Say which"),
    ],
)
def test_bad_tables(from_file, key, text, message):
    with pytest.raises(ocp.InputError, match=message):
        from_file(key, text)


def test_a_series_for_each_member(from_file):
    model = from_file("x[age]", "t,adult,child\n0,1,2\n100,3,4", time="t")
    assert (model.series["x_child"].values, model.series["x_adult"].values) == ((2, 4), (1, 3))


def test_families_stay_together_in_reports(model, solution):
    figure = solution.plot()
    assert [each.get_ylabel() for each in figure.axes] == ["$v$", "$S$", "$I$"]
    assert figure.axes[0].get_title() == "vaccination"
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["child", "adult"]
    blocks = [each.statements for each in model_formulas(model) if isinstance(each, Formulas)]
    assert [len(each) for each in blocks] == [1, 2, 1, 1]
    assert r"\sum_{b\in\mathrm{age}}" in display_latex(blocks[2], Notation(model))


def test_the_example_loads_and_can_be_copied():
    path = ROOT / "examples/ages/ages.toml"
    model = ocp.load(path)
    assert (len(model.equations), len(values(model, "C"))) == (48, 256)
    assert ocp.loads(new_file_text("copy", path), name="ages") == model


def test_many_members_are_the_rows_of_a_heat_map():
    document = {
        "horizon": 1,
        "minimize": "integral(sum(i in d, (v[i] - i/10)^2) + w^2)",
        "groups": {"d": 8},
        "initial": {"x": 0},
        "controls": {"v[d]": "nets", "w": "spray"},
        "equations": {"x": "w"},
    }
    figure = plot_controls({"both": ocp.solve(ocp.load(document), starts=1)})
    family, alone = figure.axes
    assert [each.get_text() for each in family.get_yticklabels()] == [f"d {i}" for i in range(1, 9)]
    assert family.images[0].get_array()[:, 0].tolist() == pytest.approx(np.arange(1, 9) / 10)
    assert (family.images[0].get_clim(), len(alone.lines)) == ((0, 1), 1)
