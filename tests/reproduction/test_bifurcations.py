import csv
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from small_models import compartments

import ocp
from ocp.cli import execute

CORPUS = Path(__file__).parents[2] / "benchmarks/corpus"
SIS = """
title = "<script>SIS $x^$"
[parameters]
beta = { value = 0.8, label = "<b>contact</b> $^$" }
k = 5
m = 0
[initial]
I = 0.001
[controls]
u = "distancing"
[definitions]
new = "(1 - u)*beta*(1 + k*I)*(1 - I)*I"
[equations]
I = "new + m*(1 - I) - I"
[new_infections]
I = "new"
"""


@pytest.fixture(scope="module")
def sis():
    """Its equilibria solve beta (1 + k I)(1 - I) = 1, with a fold at beta = 4k/(1 + k)²."""
    return ocp.loads(SIS)


def marks(result):
    return [(each.kind, each.value) for each in result.bifurcations]


@pytest.mark.parametrize("seed", range(3))
def test_a_backward_bifurcation_and_its_fold(sis, seed):
    # The least k puts the whole of the unstable branch between two points of the grid.
    k = 1 + [0.02, *np.random.default_rng(0).uniform(0.2, 20, 4)][seed]
    vary = {"beta": (0.1, 2.1, "log" if seed % 2 else "linear")}
    result = ocp.r0(sis.with_values(k=float(k)), vary=vary, points=4)
    fold = 4 * k / (1 + k) ** 2
    assert marks(result) == [
        ("fold", pytest.approx(fold, rel=1e-9)),
        ("backward", pytest.approx(1)),
    ]
    assert result.bifurcations[0].r0 == pytest.approx(fold)
    assert result.bifurcations[0].states["I"] == pytest.approx((k - 1) / (2 * k))
    assert sorted(each.stability for each in result.branches) == ["stable", "unstable"]
    for branch in result.branches:
        beta, x = np.array(branch.values), np.array(branch.states["I"])
        assert beta * (1 + k * x) * (1 - x) == pytest.approx(1, rel=1e-9)
        side = 1 if branch.stability == "stable" else -1
        assert (side * (x - (k - 1) / (2 * k)) > -1e-8).all()
    for point in result.points:
        beta = point.values["beta"]
        assert (point.r0, len(point.endemic)) == (
            pytest.approx(beta),
            (beta > fold) * (1 + (beta < 1)),
        )


def test_a_constant_control_gives_the_critical_coverage(sis):
    result = ocp.r0(sis.with_values(k=0.5, beta=4), vary="u=0:1", points=5)
    assert marks(result) == [("forward", pytest.approx(0.75))]
    assert result.thresholds == ({"u": pytest.approx(0.75)},)
    assert [len(each.endemic) for each in result.points] == [1, 1, 1, 0, 0]
    assert result.notes == ()


def test_a_trickle_of_imports_rounds_off_the_bifurcation(sis):
    result = ocp.r0(sis.with_values(k=0, m=1e-10), vary="beta=0.5:2", points=3)
    (branch,) = result.branches
    assert (result.bifurcations, branch.stability) == ((), "stable")
    assert min(branch.states["I"]) == pytest.approx(2e-10)
    assert max(branch.states["I"]) == pytest.approx(0.5)
    assert "R0 is not defined at 3 of the 3 points" in result.notes[-1]


def test_a_closed_loop_of_equilibria():
    new = "(1 - p^2 - (I - 2)^2 + 9)*I"
    source = compartments({"I": f"{new} - 9*I"}, {"I": new}, {"p": 0}, {"I": 2})
    result = ocp.r0(source, vary="p=-1.5:1.4", points=4)
    assert marks(result) == [("fold", pytest.approx(-1)), ("fold", pytest.approx(1))]
    assert len(result.notes) == 0
    lengths = [np.hypot(np.diff(b.values), np.diff(b.states["I"])).sum() for b in result.branches]
    assert sum(lengths) == pytest.approx(2 * math.pi, rel=2e-3)


@pytest.mark.slow
def test_a_hopf_bifurcation():
    # A pathogen with saturating uptake of logistic hosts: cycles begin at K = h (b + g)/(b - g).
    new = "b*S*I/(h + S)"
    equations = {"S": f"S*(1 - S/K) - {new}", "I": f"{new} - g*I"}
    source = compartments(
        equations, {"I": new}, {"b": 3, "g": 1, "h": 2, "K": 2}, {"S": 1, "I": 0.1}
    )
    result = ocp.r0(source, vary="K=0.5:6", points=3)
    assert marks(result) == [("forward", pytest.approx(1)), ("hopf", pytest.approx(4))]
    assert [each.stability for each in result.branches] == ["stable", "unstable"]


def test_a_second_strain_invades_and_then_excludes_the_first():
    # B also takes over hosts of A. It invades A = 1/2 at b = 2/3, and later ousts it.
    new = {"A": "2*A*(1 - A - B)", "B": "b*B*(1 - A - B) + 2*b*A*B"}
    equations = {"A": f"{new['A']} - 2*b*A*B - A", "B": f"{new['B']} - B"}
    source = compartments(equations, new, {"b": 1}, {"A": 0.1, "B": 0.1})
    result = ocp.r0(source, vary="b=0.3:3", points=2)
    ousting = max(np.roots([2, -1, -2]))  # 2/b - 2 b (1 - 1/b) = 1
    assert [kind for kind, _ in marks(result)] == ["branch point"] * 3
    assert [value for _, value in marks(result)] == pytest.approx([2 / 3, 1, ousting])
    (both,) = (b for b in result.branches if max(b.states["A"]) > 0 < max(b.states["B"]))
    assert both.stability == "stable"
    assert sorted(both.values[:: len(both.values) - 1]) == pytest.approx([2 / 3, ousting])


@pytest.mark.slow
def test_symmetry_breaks_between_two_patches():
    new = {f"I{i}": f"b*(1 + 5*I{i})*(1 - I{i})*I{i}" for i in (0, 1)}
    equations = {f"I{i}": f"{new[f'I{i}']} - I{i} + 0.05*(I{1 - i} - I{i})" for i in (0, 1)}
    result = ocp.r0(
        compartments(equations, new, {"b": 1.2}, {"I0": 0.1}), vary="b=0.4:1.3", points=7
    )
    # A difference between the patches stops growing where b I (4 - 10 I) = 0.1.
    levels = np.roots([-9.5, 3.6, -0.1])
    crossings = sorted(1 / ((1 + 5 * levels) * (1 - levels)))
    assert [v for kind, v in marks(result) if kind == "branch point"] == pytest.approx(crossings)
    for point in result.points:
        # The first equation gives I1 as a cubic in I0, and the second is then of degree 9.
        x, b = np.polynomial.Polynomial([0, 1]), point.values["b"]
        other = x - 20 * (b * (1 + 5 * x) * (1 - x) * x - x)
        roots = (b * (1 + 5 * other) * (1 - other) * other - other + 0.05 * (x - other)).roots()
        expected = sorted(r.real for r in roots if not r.imag and min(r.real, other(r.real)) > 1e-5)
        if b != 1:  # where rounding decides
            assert sorted(e.states["I0"] for e in point.endemic) == pytest.approx(expected)


@pytest.mark.slow
def test_births_that_balance_deaths_keep_the_population():
    new = "b*S*I/N"
    equations = {"S": f"mu*N - {new} - mu*S", "I": f"{new} - (0.1 + mu)*I", "R": "0.1*I - mu*R"}
    source = compartments(
        equations,
        {"I": new},
        {"b": 0.5, "mu": 4e-5},
        {"S": 1e6, "I": 1},
        definitions={"N": "S + I + R"},
    )
    result = ocp.r0(source, vary="b=0.1:0.1001", points=2)
    (branch,) = result.branches
    assert (marks(result), branch.stability) == ([("forward", pytest.approx(0.10004))], "stable")
    assert branch.states["S"] == pytest.approx(1_000_001 * 0.10004 / np.array(branch.values))


@pytest.mark.slow
@pytest.mark.parametrize(("vary", "threshold"), [("N=100:2000", 400), ("S=90:1990", 390)])
def test_the_size_of_a_closed_population(vary, threshold):
    equations = {"S": "0.01*R - b*S*I", "I": "b*S*I - 0.2*I", "R": "0.2*I - 0.01*R"}
    source = compartments(
        equations, {"I": "b*S*I"}, {"b": 5e-4, "N": 1000}, {"S": "N - 10", "I": 10}
    )
    result = ocp.r0(source, vary=vary, points=3)
    (branch,) = result.branches
    assert marks(result) == [("forward", pytest.approx(threshold))]
    expected = (np.array(branch.values) - threshold) / 21
    assert branch.states["I"] == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_an_epidemic_that_burns_out_has_a_threshold_and_no_branch():
    source = ocp.load(CORPUS / "ebola-two-patch.toml")
    result = ocp.r0(source, vary="bI=1e-6:4e-6", points=2)
    assert result.thresholds == ({"bI": pytest.approx(source.parameters["bI"] / result.r0)},)
    assert (result.branches, result.bifurcations) == ((), ())


def test_contours_over_a_parameter_and_a_control(sis):
    seen = []
    vary = {"beta": (0.5, 4), "u": (0, 0.9)}
    result = ocp.r0(sis, vary=vary, points=3, progress=lambda *counts: seen.append(counts))
    fields = json.loads(json.dumps(pickle.loads(pickle.dumps(result)).to_dict(), allow_nan=False))
    assert len(fields["points"]) == 9
    for point in fields["points"]:
        number = point["values"]["beta"] * (1 - point["values"]["u"])
        assert point["r0"] == pytest.approx(number)
        assert bool(point["endemic_equilibria"]) == (number > 20 / 36)
    assert [t["beta"] * (1 - t["u"]) for t in result.thresholds] == pytest.approx([1] * 4)
    assert seen[-1] == (13, 13)
    assert list(result.to_arrays("thresholds")) == ["beta", "u"]


def test_an_interrupted_map_resumes(sis, tmp_path):
    options = {"vary": {"beta": (0.5, 4), "u": (0, 0.9)}, "points": 2, "checkpoint": tmp_path}

    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ocp.r0(sis, progress=interrupt, **options)
    rest, again = ocp.r0(sis, **options), ocp.r0(sis, **options)
    assert (rest.resumed, again.resumed) == (3, 6)
    assert (again.points, again.thresholds) == (rest.points, rest.thresholds)
    assert [each.r0 for each in again.points] == pytest.approx([0.5, 0.05, 4, 0.4])


def test_points_saved_at_one_level_of_a_control_do_not_serve_another(sis, tmp_path):
    for level in (0, 0.5):
        result = ocp.r0(sis, controls={"u": level}, vary="beta=4:6", points=2, checkpoint=tmp_path)
        assert result.points[0].r0 == pytest.approx(4 * (1 - level))


def test_values_that_have_no_r0_are_gaps():
    source = compartments({"I": "2*I*(1 - I) - g*I"}, {"I": "2*I*(1 - I)"}, {"g": 1}, {"I": 0.1})
    result = ocp.r0(source, vary="g=0:3", points=4)
    assert [each["r0"] for each in result.to_dict()["points"]] == pytest.approx([None, 2, 1, 2 / 3])
    assert "At g = 0" in result.notes[0]
    assert "never empties" in result.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": "u=0:2"}, "cannot be held at 2"),
        ({"vary": "bta=0:2"}, "unknown name"),
        ({"vary": "beta=0:2", "points": 1}, "from 2 to"),
        ({"vary": ["beta=0:2", "k=0:1"], "points": 500}, "from 2 to 201"),
        ({"points": 5}, "Give the range with --vary"),
        ({"scheduler": ""}, "Give it with --vary"),
    ],
)
def test_bad_ranges(sis, options, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.r0(sis, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "charts", "words"),
    [
        ("--vary beta=0.2:2", ["diagram", "diagram-by-r0"], "fold at beta = 0.5555556"),
        ("--vary beta=0.2:2:log --vary u=0:1", ["contours"], "can persist although"),
    ],
)
def test_the_command_writes_a_page(tmp_path, capfd, options, charts, words):
    (tmp_path / "sis.toml").write_text(SIS)
    arguments = ["r0", str(tmp_path / "sis.toml"), *options.split(), "--points", "4"]
    assert execute([*arguments, "--out", str(tmp_path), "--json"]) == 0
    printed = json.loads(capfd.readouterr().out)
    page = (tmp_path / "r0.html").read_text()
    assert printed == json.loads((tmp_path / "r0.json").read_text())
    assert words in page
    assert "<script" not in page
    assert "<b>contact" not in page
    assert sorted(each.stem for each in tmp_path.glob("*.png")) == [*charts, "sensitivity"]
    rows = list(csv.DictReader((tmp_path / "points.csv").read_text().splitlines()))
    assert len(rows) == sum(len(p["endemic_equilibria"]) or 1 for p in printed["points"])


@pytest.mark.slow
def test_the_result_draws_and_saves_its_diagram(sis, tmp_path):
    result = ocp.r0(sis, vary="beta=0.2:2", points=3)
    assert [axes.get_ylabel() for axes in result.plot().axes] == ["$R_0$", "$I$"]
    axes = Figure().subplots()
    result.plot(ax=axes)
    assert set(axes.get_legend_handles_labels()[1]) == {"stable", "unstable", "fold", "backward"}
    assert "Bifurcation diagram" in result.save(tmp_path, jobs=1).read_text()
