import csv
from dataclasses import replace

import numpy as np
import pytest
from small_models import uniform

import ocp
from ocp.analysis.ranking.result import Basis
from ocp.analysis.ranking.run import solve_study
from ocp.analysis.uncertainty import sample
from ocp.analysis.uncertainty.distributions import draws_of
from ocp.analysis.uncertainty.run import sampled
from ocp.parallel.runner import Runner
from ocp.solvers.settings import Settings
from ocp.solvers.solve import optimum


def only(model, name, distribution, **entries):
    return model.with_entries({"uncertainty": {"w": False, name: distribution}, **entries})


def drawn(result, name):
    return np.array([each.values[name] for each in result.draws])


@pytest.fixture(scope="module")
def result(lever):
    model = lever.with_entries({"uncertainty": {"idle": uniform(0, 1)}})
    return ocp.uncertainty(model, samples=20, jobs=1, wtp=1)


def test_each_sample_is_optimised_again(result):
    w, lever = drawn(result, "w"), result["u"]
    own = [each.results["u"] for each in result.draws]
    assert (result.samples, result.failed, result.compared, lever.optimal) == (20, 0, 20, 20)
    assert [each.objective for each in own] == pytest.approx(50 * w - w**2 / 2, rel=1e-8)
    assert [each.regret for each in own] == pytest.approx((w - 2) ** 2 / 2, abs=1e-5)
    assert lever.averted.mean == pytest.approx(w.mean(), rel=1e-5)
    assert lever.outcomes["cost"].median == pytest.approx(np.median(w**2 / 2), rel=1e-5)
    band = lever.bands["u"]
    for edge, share in ((band.low, 0), (band.median, 0.5), (band.high, 1)):  # too few for tails
        assert edge == pytest.approx([np.quantile(w, share)] * 101, rel=1e-5)
    assert lever.prcc["effect"]["w"].coefficient == pytest.approx(1)
    assert lever.prcc["effect"]["idle"].coefficient == 0


def test_acceptability_and_evpi_follow_the_closed_form(result):
    for each in result.acceptability:  # a Latin hypercube is off by one sample at most
        exact = np.clip(each.threshold - 0.5, 0, 1)
        assert each.probability["u"] == pytest.approx(exact, abs=1 / 20)
    # At a threshold of 1 the net benefit is w - w²/2, whose mean is negative.
    assert result.at_wtp.best == "none"
    assert result.at_wtp.evpi == pytest.approx(1 / 6, abs=0.5 / 20)


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(lever):
    one, two = (ocp.uncertainty(lever, samples=4, jobs=jobs) for jobs in (1, 2))
    assert one.draws == two.draws
    assert one.acceptability == two.acceptability


def test_a_maximised_objective_and_a_gain_keep_their_signs(lever):
    model = lever.with_entries(
        {"maximize": "-w*final(x) - integral(u^2/2)", "outcomes": {"health": "-final(x)"}}
    )
    result = ocp.uncertainty(model, samples=4, jobs=1, gain="health", wtp=5)
    w = drawn(result, "w")
    assert result["u"].regret.mean == pytest.approx(np.mean((w - 2) ** 2 / 2), abs=1e-5)
    assert result["u"].averted.mean == pytest.approx(w.mean(), rel=1e-5)
    assert result.at_wtp.probability["u"] == 1


def test_invalid_draws_are_counted_and_shown(lever, tmp_path):
    result = ocp.uncertainty(only(lever, "T", uniform(-1, 3)), samples=8, jobs=1)
    assert (result.failed, result.compared, result["u"].optimal) == (2, 6, 6)
    assert [each.failed for each in result.draws] == list(drawn(result, "T") <= 0)
    assert not result.verified
    assert result["u"].regret.high == 0  # the schedule is stretched, and the optimum is constant
    page = result.save(tmp_path, jobs=1).read_text()
    assert "2 of 8 samples failed" in page
    assert page.count("Give a final time above 0") == 2
    assert page.count("data:image/png") == 6
    assert "<script" not in page
    assert "<b>lever" not in page
    rows = list(csv.DictReader((tmp_path / "samples.csv").open()))
    assert [row["objective"] for row in rows if row["status"] == "invalid"] == [""] * 4
    assert "2 of 8 samples failed" in result._repr_html_()


def test_an_unverified_strategy_keeps_its_sample_out_of_the_choice(lever):
    def solver(settings, system, used, given):
        answer = optimum(settings, system, used, given)
        if used and system.parameters["w"] > 2:
            return replace(answer, status="inaccurate", message="No.", achieved_tol=None)
        return answer

    nominal = solve_study(lever, Runner(), Settings(solver=solver), Basis("cost", "burden"))
    result = sampled(nominal, draws_of(lever, 4, 0), 0, Runner())
    assert (result.failed, result.compared) == (2, 2)
    assert (result["none"].objective.count, result["u"].objective.count) == (4, 2)
    assert max(result["u"].bands["u"].high) < 2


def test_an_optimum_that_the_nominal_schedule_beats_is_not_optimal(lever):
    def stuck(settings, system, used, given):
        narrow = {"u": replace(system.controls["u"], max=1)}
        return optimum(settings, replace(system, controls=narrow), used)

    nominal = {"none": ocp.solve(lever, []), "u": ocp.solve(lever)}
    drawn, _ = sample.solve_sample(lever, nominal, {"w": 2.1}, Settings(solver=stuck))
    assert drawn.results["u"].status == "inaccurate"
    assert "worse than that of the nominal schedule" in drawn.results["u"].message


def test_a_schedule_that_breaks_a_limit_has_no_regret(lever):
    bounded = only(lever, "top", uniform(1, 3))
    limited = only(
        lever.with_values(idle=3), "idle", uniform(1, 3), constraints={"cap": "integral(u) <= idle"}
    )
    for model in (bounded, limited):
        result = ocp.uncertainty(model, samples=4, jobs=1)
        assert (result.failed, result["u"].breaks, result["u"].regret.count) == (0, 2, 2)


def test_an_infeasible_strategy_is_no_failure(lever):
    goal = {"goal": "final(x) <= idle"}
    model = only(lever.with_values(idle=51), "idle", uniform(49, 51), constraints=goal)
    result = ocp.uncertainty(model, samples=4, jobs=1, wtp=0)
    assert (result.failed, result["none"].infeasible, result["u"].averted.count) == (0, 2, 4)
    assert (result.at_wtp.best, result.at_wtp.probability["none"]) == ("u", 0.5)
    assert result.at_wtp.evpi == pytest.approx(1, rel=1e-5)


def test_a_model_without_outcomes_still_has_intervals(lever):
    model = lever.with_entries({"outcomes": {"cost": False, "burden": False}})
    result = ocp.uncertainty(model, samples=2, jobs=1)
    assert (result.acceptability, result["u"].objective.count) == ((), 2)
    assert [axes.get_xlabel() for axes in result.plot().axes] == ["objective"]


def test_the_command_prints_json_and_leaves_nothing(folder, cli):
    found, _ = cli("uncertainty lever.toml --samples 4 --jobs 1 --json --set k=2")
    assert (found["samples"], found["failed"]) == (4, 0)
    assert found["acceptability"][0]["probability"] == {"none": 1, "u": 0}
    assert found["acceptability"][0]["evpi"] == 0
    assert found["strategies"][1]["nominal"]["objective"] == pytest.approx(92)
    assert [path.name for path in folder.rglob("*") if path.is_file()] == ["lever.toml"]


def test_the_command_reports_even_when_every_sample_fails(folder, cli):
    with (folder / "lever.toml").open("a") as file:
        file.write('T = { distribution = "uniform", min = -2, max = -1 }')
    out, _ = cli("uncertainty lever.toml --samples 3 --jobs 1", 1)
    assert "3 of 3 samples failed" in out
    assert "3 of 3 samples failed" in (folder / "lever-uncertainty/uncertainty.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--samples 0", "samples must be"),
        ("--seed -1", "seed must be"),
        ("--cost cots", 'Did you mean "cost"'),
        ("--out lever.toml", "is not a directory"),
    ],
)
def test_bad_options_are_refused(folder, cli, options, message):
    assert message in cli(f"uncertainty lever.toml {options}", 2)[1]


@pytest.mark.parametrize(
    ("name", "distribution", "entries", "failed"),
    [
        ("k", {"distribution": "normal", "mean": 1e-9, "sd": 1}, {}, 2),
        ("k", {"distribution": "normal", "mean": 1e-9, "sd": 1, "min": -9}, {}, 0),
        ("k", {"distribution": "normal", "mean": 0, "sd": 1}, {}, 0),
        ("x", uniform(-50, 50), {"initial": {"x": {"label": "people"}}}, 2),
        ("idle", uniform(0, 100), {"initial": {"x": {"value": "50 - idle", "label": "people"}}}, 2),
    ],
)
def test_a_negative_rate_or_population_is_invalid(lever, name, distribution, entries, failed):
    result = ocp.uncertainty(only(lever, name, distribution, **entries), samples=4, jobs=1)
    assert (result.failed, result["u"].optimal) == (failed, 4 - failed)
    for each in (each.results["u"] for each in result.draws if each.failed):
        assert each.status == "invalid"
        assert "negative" in each.message
