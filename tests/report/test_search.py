"""What users see of the search, the solver's rounds and warnings, and of inaccurate answers."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest

import ocp
from ocp.analysis.icer.figures import plot_plane
from ocp.analysis.ranking import figures
from ocp.analysis.ranking import findings as study_findings
from ocp.analysis.ranking.present import results_text
from ocp.analysis.ranking.result import Basis
from ocp.analysis.ranking.run import solve_study
from ocp.analysis.ranking.tables import strategy_table
from ocp.analysis.single.findings import search_findings
from ocp.analysis.uncertainty import findings
from ocp.analysis.uncertainty.distributions import draws_of
from ocp.analysis.uncertainty.run import sampled
from ocp.cli.output import Output
from ocp.common.frozen import FrozenMap
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.runner import Runner
from ocp.problem.answer import LocalOptimum, Round, Search
from ocp.report.columns import Where
from ocp.solvers.settings import Settings
from ocp.solvers.solve import optimum

# Each control is alone in the objective: a = w/4 and b = w/2 throughout. So a averts 1/4 at a cost
# of 1/8, b averts 1 at 1/2, and the objective is 3 less half of what is averted.
MODEL = """
horizon = 1
minimize = "w*final(x) + integral(2*a^2 + 2*b^2)"
[parameters]
w = 1
[initial]
x = 3
[controls]
a = "first"
b = "second"
[equations]
x = "-a - 2*b"
[outcomes]
cost = "integral(2*a^2 + 2*b^2)"
burden = "final(x)"
[strategies]
A = ["a"]
B = ["b"]
AB = ["a", "b"]
[uncertainty]
w = { distribution = "uniform", min = 0.5, max = 1.5 }
"""
WARNING = "x falls a long way <and> returns."
ROUNDS = (
    Round(1, 8, 32, "ipopt", 11, math.nan, math.nan, math.nan, "IPOPT ran out of iterations"),
    Round(2, 16, 64, "newton", 3, 2.375, 3e-9, 2.375),
)


@pytest.fixture(scope="module")
def study():
    return ocp.run(ocp.loads(MODEL), jobs=1, sweep=False, wtp=1)


def with_rival(solution, times=(0, 1), levels=((0.25, 0), (0.25, 0))):
    """As if the search had found two more optima. By default the second leaves b off."""
    rival = ocp.simulate(solution.model, Piecewise.lines(np.array(times, float), np.array(levels)))
    optima = (
        LocalOptimum(solution.objective, True),
        LocalOptimum(rival.objective, True, rival.trajectory),
        LocalOptimum(3.00012, False),
    )
    return replace(solution, search=Search(12, optima), history=ROUNDS, warnings=(WARNING,))


def short(solution, achieved_tol=1e-5, **changes):
    changes |= {"status": "inaccurate", "message": "Not verified.", "achieved_tol": achieved_tol}
    return replace(solution, **changes)


def last_row(study):
    """Of strategies.csv."""
    return list(csv.DictReader(strategy_table(study).csv().splitlines()))[-1]


def changed(study, **solutions):
    return replace(study, solutions=FrozenMap({**study.solutions, **solutions}))


@pytest.fixture(scope="module")
def varied(study):
    """AB has a runner-up and a warning, and is verified to 1e-5 only."""
    return changed(study, AB=short(with_rival(study.solutions["AB"])))


def test_one_optimum_takes_one_sentence(study):
    solution = study.solutions["A"]
    alone = (LocalOptimum(solution.objective, True),)
    said = [search_findings(replace(solution, search=Search(n, alone))) for n in (0, 1, 8)]
    assert said[0] == []
    assert "one start only" in said[1][0]
    assert said[2] == ["8 starts found one local optimum."]


def test_the_runner_up_is_described_and_drawn(study):
    solution = with_rival(study.solutions["AB"])
    assert search_findings(solution) == [
        "12 starts found several local optima. The best have objectives of 2.375, 2.875 and "
        "about 3.",
        "A different policy is the runner-up: its objective is 2.875, or 21.1% worse. It differs "
        "most in b (second), which averages 0 against the best's 0.5.",
    ]
    panel_of_b = solution.plot().axes[1]
    assert [line.get_ydata()[0] for line in panel_of_b.lines] == pytest.approx([0.5, 0], abs=1e-6)
    view = solution._repr_html_()
    assert "<img" in view
    assert 'class="caution">x falls a long way &lt;and&gt; returns.' in view


def test_a_runner_up_may_differ_in_timing_alone(study):
    late = with_rival(
        study.solutions["AB"],
        times=(0, 0.2, 0.2, 0.5, 1),
        levels=[(0.25, b) for b in (0.4, 0.4, 1, 0.4, 0.4)],
    )
    ending = "timing of b (second), which at t = 0.201 is 0.999 against the best's 0.5."
    assert search_findings(late)[1].endswith(ending)


def test_solve_prints_the_search_the_rounds_and_the_warnings(study, capfd, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    solution = with_rival(study.solutions["AB"])
    Output(ocp.Solution, study.model, None, json=False, verbose=True).run("", lambda _: solution)
    out, err = capfd.readouterr()
    assert "12 starts found several local optima" in out
    assert "2 2 16 64 newton 3 2.375000000 3e-9" in " ".join(out.split())
    assert "Round 1: IPOPT ran out of iterations." in out
    assert f"Warning: {WARNING}" in err
    found = solution.to_dict()
    assert found["search"]["starts"] == 12
    assert found["search"]["local_optima"][2] == {"objective": 3.00012, "refined": False}
    assert (found["history"][0]["objective"], found["warnings"]) == (None, [WARNING])
    assert {"achieved_tol", "second_order"} <= {*found, *found["evidence"]}


def test_results_are_read_back_whole(varied, tmp_path):
    (tmp_path / "results.json").write_text(results_text(varied))
    again = ocp.load_results(tmp_path)
    assert results_text(again) == results_text(varied)
    solution = again.solutions["AB"]
    assert (solution.achieved_tol, solution.warnings) == (1e-5, (WARNING,))
    assert solution.history[1] == ROUNDS[1]
    assert math.isnan(solution.history[0].best)
    assert solution.runner_up.state("x")(1) == pytest.approx(2.75)


def test_an_inaccurate_strategy_is_ranked_and_marked(varied):
    assert (varied.frontier[-1], varied.recommended, varied.best) == ("AB",) * 3
    assert (varied["AB"].status, varied.verified) == ("inaccurate", False)
    assert varied["AB"].averted == pytest.approx(1.25, rel=1e-6)
    places = {row[0]: row[-1] for row in strategy_table(varied).printed(Where.BRIEF).rows}
    assert (places["AB"], places["B"]) == ("frontier (inaccurate)", "frontier")
    assert "choose AB (first and second; inaccurate)" in study_findings.findings(varied)[0]
    assert "AB (to 1e-5)" in study_findings.cautions(varied)[0]
    assert study_findings.cautions(varied)[1] == f"Under AB: {WARNING}"
    row = last_row(varied)
    assert (row["status"], float(row["achieved_tol"])) == ("inaccurate", 1e-5)
    assert float(row["cost"]) == pytest.approx(0.625, rel=1e-6)
    plane = figures.plane(varied).draw
    assert plane.func is plot_plane
    assert "AB* (recommended)" in [text.get_text() for text in plane().axes[0].texts]


def test_the_report_has_its_trajectory_and_its_runner_up(varied, tmp_path):
    page = varied.save(tmp_path, jobs=1).read_text(encoding="utf-8")
    names = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("[!.]*.*")}
    assert {"trajectories/AB.csv", "figures/runner-up-AB.png"} <= names
    assert names <= set(varied._file_names(varied.model))
    assert "Under AB, a different policy is the runner-up" in page
    assert "12 starts found several local optima" in page


def test_its_errors_decide_what_it_is_told_apart_from(study):
    errors = {"cost": 0.2, "burden": 0.3}  # it lies 0.125 and 0.25 from B
    vague = changed(study, AB=short(study.solutions["AB"], outcome_errors=errors))
    assert (vague["AB"].dominance, vague["AB"].against) == ("tied", ("B",))


def test_without_an_estimate_its_error_is_that_of_its_tolerance(study):
    unknown = short(study.solutions["AB"], 1e-2, outcome_errors={"cost": math.nan})
    row = last_row(changed(study, AB=unknown))
    assert float(row["cost_error"]) == pytest.approx(0.03 * 0.625, rel=1e-6)


def test_a_strategy_verified_to_no_tolerance_is_left_out(study):
    lost = changed(study, AB=short(study.solutions["AB"], None))
    assert (lost["AB"].dominance, lost.best) == (None, "B")
    assert "left out: AB" in study_findings.cautions(lost)[0]


def test_inaccurate_samples_count_with_their_errors():
    def inaccurate(settings, system, used, given):
        answer = optimum(settings, system, used, given)
        return short(answer) if used == ("a",) else answer

    model = ocp.loads(MODEL)
    nominal = solve_study(model, Runner(), Settings(solver=inaccurate), Basis("cost", "burden"))
    result = sampled(nominal, draws_of(model, 2, 0), 0, Runner())
    spread = result["A"]
    assert (spread.optimal, spread.inaccurate, spread.failed) == (0, 2, 2)
    assert (result.compared, result.verified) == (2, False)
    mean = np.mean([each.values["w"] for each in result.draws])
    assert spread.averted.mean == pytest.approx(mean / 4, rel=1e-5)
    assert spread.bands["a"].median[0] == pytest.approx(mean / 4, rel=1e-4)
    assert any("A (2)" in each and "1e-5" in each for each in findings.cautions(result))
