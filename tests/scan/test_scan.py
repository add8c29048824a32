"""Scans of models whose changes are known in closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest

import ocp
from ocp.analysis.ranges import read_ranges
from ocp.analysis.ranking.result import Basis
from ocp.analysis.scan.figures import regions
from ocp.analysis.scan.findings import cautions, findings
from ocp.analysis.scan.run import scan_grid
from ocp.analysis.scan.studies import Studies
from ocp.model.loading import as_model
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.runner import Runner
from ocp.solvers.settings import Settings
from ocp.solvers.solve import optimum

QUICK = {"jobs": 1, "starts": 1}
# Two wells, at x(1) near ±1. Both are local optima throughout, and the lower wins above tilt = 0.3.
WELLS = {
    "horizon": 1,
    "minimize": "(final(x)^2 - 1)^2 + (tilt - 0.3)*final(x) + integral(u^2)/10",
    "parameters": {"tilt": 0},
    "initial": {"x": 0},
    "controls": {"u": {"min": -2, "max": 2}},
    "equations": {"x": "u"},
    "outcomes": {"cost": "integral(u^2)/10", "burden": "final(x)"},
}


def best_of_wells(tilt):
    """The optimal u is constant, so the objective is a quartic in x(1)."""
    quartic = np.poly1d([1, 0, -1.9, tilt - 0.3, 1])
    return min(quartic(x.real) for x in quartic.deriv().roots)


@pytest.fixture(scope="module")
def over_k(levers):
    return ocp.scan(levers, "k=0.5:8:log", points=3, wtp=3, **QUICK)


def test_each_study_keeps_the_settings_for_further_solves(over_k):
    assert {each.study.settings.starts for each in over_k.solved} == {QUICK["starts"]}


def test_a_change_is_located(over_k):
    (change,) = over_k.changes
    assert (change.name, change.before, change.after) == ("k", "B", "A")
    assert change.low <= math.sqrt(2) <= change.high <= 1.001 * change.low
    assert change.value == pytest.approx(math.sqrt(2), rel=1e-5)
    assert over_k.verified
    assert len(over_k.added) <= 5  # bisection would take 11
    assert "it is B from 0.5 to 1.414 and A from 1.414 to 8" in findings(over_k)[0]


def test_each_point_has_its_study(over_k):
    assert [each.values["k"] for each in over_k.points] == [0.5, 2, 8]
    assert [each.recommended for each in over_k.points] == ["B", "A", "A"]
    table = over_k.to_arrays()
    k, net = (table[name][table["strategy"] == "A"] for name in ("k", "net_benefit"))
    assert net == pytest.approx(2 * k**2, rel=1e-6)
    assert list(over_k.to_arrays("changes")["to"]) == ["A"]


def test_without_a_price_the_best_objective_and_the_frontier_are_followed(levers):
    # A's price per unit is 0.5, and B's is 1. A dominates once it averts more than B's 2.
    model = levers.with_entries({"outcomes": {"cost": "integral(a*u^2/4 + v^2/2)"}})
    found = ocp.scan(model, {"k": (1, 2)}, points=2, **QUICK)
    assert [(c.before, c.after) for c in found.changes] == [("B", "A")]
    (change,) = found.frontier_changes
    assert (change.before, change.after) == (("none", "A", "B"), ("none", "A"))
    assert change.value == pytest.approx(math.sqrt(2), rel=1e-3)
    assert found.points[0].recommended is None
    assert "the frontier is no control, A. It holds from 1.414 to 2" in findings(found)[1]


@pytest.mark.slow
def test_a_jump_between_optima_is_located():
    found = ocp.scan(WELLS, "tilt=0.2:0.5", points=2, wtp=1, jobs=1)
    (change,) = found.changes
    assert (change.before, change.after) == ("none", "u")
    assert change.value == pytest.approx(0.3, rel=1e-3)
    for point in found.solved:
        assert point.study["u"].objective == pytest.approx(best_of_wells(point.values["tilt"]))


def scan_by(solver, model, vary, points, basis=None):
    ranges, settings = read_ranges(model, vary), Settings(starts=1, solver=solver)
    studies = Studies(model, ranges, basis, settings, Runner())
    return scan_grid(studies, [each.grid(points) for each in ranges])


@pytest.mark.parametrize("well", [-1, 1])
def test_an_optimum_found_at_one_point_spreads_to_all_where_it_wins(well):
    """Each point's own search is made to find one well, and the search at one end the other."""

    def misled(settings, system, used, given):
        if given or not used:
            return optimum(settings, system, used, given)
        side = -well if system.parameters["tilt"] == 0.3 + 0.3 * well else well
        answer = optimum(settings, system, used, [Piecewise.constant(1.0, np.array([float(side)]))])
        assert answer.trajectory.states(1.0)[0] * side > 0
        return answer

    found = scan_by(misled, as_model({**WELLS, "outcomes": {}}), "tilt=0:0.6", 6)
    for point in found.points:
        assert point.study["u"].objective == pytest.approx(best_of_wells(point.values["tilt"]))


def test_a_point_that_a_neighbour_leads_to_a_better_unverified_schedule_is_not_optimal():
    """Each point finds its worse well, and no solve from the other's schedule is verified."""

    def misled(settings, system, used, given):
        if given:
            answer = optimum(settings, system, used, given)
            return replace(answer, status="inaccurate", achieved_tol=None)
        side = -1.0 if system.parameters["tilt"] < 0.3 else 1.0
        return optimum(settings, system, used, [Piecewise.constant(1.0, np.array([side]))])

    model = as_model({**WELLS, "outcomes": {}})
    ranges, settings = read_ranges(model, "tilt=0:0.6"), Settings(starts=1, solver=misled)
    studies = Studies(model, ranges, None, settings, Runner())
    studies.solve(places := [(0.0,), (0.6,)])
    studies.exchange([places])
    for place in places:
        assert "a schedule that could not be verified" in studies.found[place]["u"].solution.message


@pytest.mark.slow
def test_the_edge_of_feasibility_is_a_change(levers):
    entries = {"constraints": {"target": "integral(k*u) >= 2"}, "strategies": {"A": ["u"]}}
    model = levers.with_entries({**entries, "controls": {"u": {"max": 1}}})
    (change,) = ocp.scan(model, "k=1.997:2.2", points=2, wtp=3, **QUICK).changes
    assert (change.before, change.after) == (None, "A")
    assert change.located
    assert change.value == pytest.approx(2, rel=1e-3)


@pytest.mark.slow
def test_a_map_has_the_three_regions(levers):
    found = ocp.scan(levers, ["k=1:2", "w=1:9"], points=3, wtp=3, **QUICK)
    assert len(found.points) == 9
    assert len(found.changes) == 5
    for change in found.changes:
        assert change.value == pytest.approx({"k": math.sqrt(2), "w": 6}[change.name], rel=1e-3)
    areas = dict.fromkeys(["A", "B", "none"], 0.0)
    for choice, polygon in regions(found):
        x, y = np.transpose(polygon)
        areas[choice] += (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
    assert sum(areas.values()) == pytest.approx(8)
    assert list(areas.values()) == pytest.approx([5 * (2 - 2**0.5), 5 * (2**0.5 - 1), 3], rel=1e-3)
    assert [text.get_text() for text in found.plot().legends[0].texts][:3].count("no control") == 1


def test_a_point_that_fails_places_nothing(levers):
    def failing(settings, system, used, given):
        if 1.2 < system.parameters["k"] < 1.9:
            raise RuntimeError("no luck")
        return optimum(settings, system, used, given)

    found = scan_by(failing, levers, "k=1:2", 3, Basis("cost", "burden", wtp=3))
    (change,) = found.changes
    assert not change.located
    assert not found.verified
    assert change.low <= 1.2
    assert change.high >= 1.9
    assert "is known only to lie between" in " ".join(cautions(found))


def test_an_interrupted_scan_resumes_to_the_same_result(levers, over_k, tmp_path):
    def interrupt(done, total):
        if done == 4:
            raise KeyboardInterrupt

    options = {"points": 3, "wtp": 3, "checkpoint": tmp_path, **QUICK}
    with pytest.raises(KeyboardInterrupt):
        ocp.scan(levers, "k=0.5:8:log", progress=interrupt, **options)
    again = ocp.scan(levers, "k=0.5:8:log", **options)
    assert again.resumed == 4
    apart = {"resumed": 0, "seconds": 0}
    assert again.to_dict() | apart == over_k.to_dict() | apart
    assert ocp.scan(levers, "k=2:8", **options | {"points": 2}).resumed == 2
    assert ocp.scan(levers.with_values(w=1), "k=2:8", **options | {"points": 2}).resumed == 0


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ("k=1:2", {"points": 1}, "points must be a whole number from 2"),
        ("k=1:2", {"points": 2.5}, "points must be a whole number"),
        ("horizon=0:2", {}, "reaches horizon = 0.*levers.toml.*above 0"),
        ("k=1:1.00000000000001", {}, "too narrow"),
        ("k=1:2", {"cost": "price"}, 'no outcome "price"'),
        ("k=1:2", {"checkpoint": 3}, "checkpoint must be a path"),
    ],
)
def test_bad_input_is_refused_before_any_work(levers, vary, options, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.scan(levers, vary, **options)


def test_the_command_prints_json_and_leaves_nothing(folder, cli):
    command = "scan levers.toml --vary w=5:7 --points 2 --wtp 3 --starts 1 --jobs 1 --json"
    printed, _ = cli(command)
    assert [p["values"] for p in printed["points"]] == [{"w": 5}, {"w": 7}]
    assert [p["recommended"] for p in printed["points"]] == ["A", "none"]
    assert [s["name"] for s in printed["points"][0]["strategies"]] == ["none", "A", "B"]
    (change,) = printed["changes"]
    assert (change["from"], change["to"], change["value"]) == ("A", "none", pytest.approx(6, 1e-3))
    assert [path.name for path in folder.rglob("*") if path.is_file()] == ["levers.toml"]


@pytest.mark.slow
def test_the_command_writes_a_page_in_which_text_stays_text(folder, cli):
    command = "scan levers.toml --vary w=5:7 --points 2 --wtp 3 --starts 1 --jobs 2"
    out, _ = cli(command)
    assert "it is A from 5 to 6 and no control from 6 to 7" in " ".join(out.split())
    page = (folder / "levers-scan/scan.html").read_text(encoding="utf-8")
    assert "<script>alert" not in page
    assert page.count("<img") == 1
    assert "w,name,low,high" in (folder / "levers-scan/scan-changes.csv").read_text("utf-8-sig")


def test_it_shows_in_a_notebook_and_in_given_axes(over_k):
    from matplotlib.figure import Figure

    assert "&lt;script&gt;" in over_k._repr_html_()
    axes = Figure().subplots()
    over_k.plot(ax=axes)
    assert (axes.get_xscale(), axes.get_ylabel()) == ("log", "Net benefit")
