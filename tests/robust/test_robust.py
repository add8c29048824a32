"""One schedule for all draws, against closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from small_models import uniform

import ocp
from ocp.analysis.robust import restating
from ocp.analysis.robust.findings import cautions, findings
from ocp.analysis.robust.out_of_sample import try_draw
from ocp.analysis.robust.restating import ensemble_of
from ocp.analysis.single.run import solve_with
from ocp.analysis.transfer import broken, carried_out
from ocp.numerics.piecewise import Piecewise
from ocp.solvers.settings import Settings
from ocp.solvers.solve import optimum

# A constant u has the objective 100 − 2 k u + u²/2 in the draw k.
LEVER = """
title = "<script>alert(1)</script> $x^$"
horizon = "T"
minimize = "2*final(x) + integral(u^2/2)"
[parameters]
k = 1
T = 1
top = 10
[initial]
x = 50
[controls]
u = { label = "<b>lever</b> $a^$", max = "top" }
[equations]
x = "-k*u"
[outcomes]
cost = "integral(u^2/2)"
burden = "final(x)"
[uncertainty]
k = { distribution = "uniform", min = 1, max = 2 }
"""
TARGET = {"constraints": {"target": "final(x) <= 45"}}
QUICK = {"jobs": 1, "starts": 1, "samples": 4}


def drawn(values, name="k"):
    return np.array([each[name] for each in values])


@pytest.fixture(scope="module")
def lever():
    return ocp.loads(LEVER, name="lever.toml")


@pytest.fixture(scope="module")
def targeted(lever):
    return ocp.robust(lever.with_entries(TARGET), test_samples=12, seed=1, **QUICK)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_mean_and_the_value_of_knowledge(lever, sign):
    if sign < 0:
        lever = lever.with_entries({"maximize": "-2*final(x) - integral(u^2/2)"})
    found = ocp.robust(lever, test_samples=5, **QUICK)
    u, test = 2 * drawn(found.values).mean(), found.out_of_sample
    assert found.control("u")(0.3) == pytest.approx(u, rel=1e-6)
    assert found.objective == pytest.approx(sign * (100 - u**2 / 2), rel=1e-8)
    assert found.outcomes["burden"] == pytest.approx(50 - u**2 / 2, rel=1e-6)
    assert found.state("x")(1) == pytest.approx(50 - u, rel=1e-6)  # at the nominal k = 1
    k = drawn(each.values for each in test.trials)
    assert not set(k) & set(drawn(found.values))
    regret, nominal_regret = (u - 2 * k) ** 2 / 2, (2 - 2 * k) ** 2 / 2
    assert test.perfect.objective.mean == pytest.approx(sign * np.mean(100 - 2 * k**2))
    assert test.robust.worst == pytest.approx(sign * (100 - 2 * k.min() * u + u**2 / 2))
    assert test.evpi.mean == pytest.approx(regret.mean(), rel=1e-4)
    assert test.evpi.se == pytest.approx(regret.std(ddof=1) / 5**0.5, rel=1e-4)
    assert test.gain.mean == pytest.approx(np.mean(nominal_regret - regret), rel=1e-4)


def test_a_constraint_holds_in_every_draw_and_its_breaks_are_counted(targeted):
    k, test = drawn(targeted.values), targeted.out_of_sample
    u, report = 5 / k.min(), targeted.constraints["target"]
    assert targeted.control("u")(0.5) == pytest.approx(u, rel=1e-6)
    assert report.satisfied
    assert report.binding
    assert report.shadow_price == pytest.approx(-(u - 2 * k.mean()) / k.min(), rel=1e-5)
    share = np.mean(drawn(each.values for each in test.trials) < k.min())
    assert 0 < share == test.robust.broken["target"] == test.robust.any_broken
    assert test.nominal.broken == test.perfect.broken == {"target": 0}  # nominal k is the least
    assert f"It breaks a constraint in {round(12 * share)} of 12" in " ".join(findings(targeted))
    assert targeted.to_arrays("draws")["slack_target"] == pytest.approx(k * u - 5, abs=1e-5)


def test_a_regulator_with_uncertain_decay_matches_the_riccati_solution():
    model = {
        "horizon": 1,
        "minimize": "integral(x^2 + u^2)",
        "parameters": {"a": 1},
        "initial": {"x": 1},
        "controls": {"u": {"min": "-inf", "max": "inf"}},
        "equations": {"x": "a*x + u"},
        "uncertainty": {"a": uniform(-2, 2), "x": uniform(0.5, 1.5)},
    }
    found = ocp.robust(model, samples=5, test_samples=0, jobs=1)
    a, start = np.diag(drawn(found.values, "a")), drawn(found.values, "x")
    flow = expm(np.block([[a, -np.ones((5, 5))], [-np.eye(5) / 5, -a]]))
    exact = -start @ np.linalg.solve(flow[5:, 5:], flow[5:, :5] @ start)
    assert found.objective == pytest.approx(exact, rel=1e-8)
    assert found.out_of_sample is None


def test_the_ensemble_is_the_mean_of_its_draws():
    """With groups, a series, a parameter of time, an uncertain off value and names that clash."""
    totals = [
        "integral(p*I_a + u^2) - 3*final(S)/q",
        "integral(I_b)^2/final(S) + p*integral(u*rain)",
        "max(final(I_a), 0.1)*integral(I_b*S)/2 + final(spent)",
        "integral(q/S - I_a/(1 + u)) + p",
        "peak(I_a*t*(2 - t)) + integral(if(mod(t, 1) < p/2, S, 0))",
    ]
    model = ocp.load(
        {
            "horizon": 2,
            "minimize": totals[0],
            "groups": {"g": ["a", "b"]},
            "parameters": {
                "p": 1,
                "q": 2,
                "p_draw1": "2*p",
                "wave": "p*sin(pi*t)^2",
                "rest": 0.1,
                "rain": {"times": [0, 0.5, 1], "values": [1, 2, 1], "period": 1},
            },
            "initial": {"S": "1 + p", "I[g]": 0.1, "spent": 0},
            "controls": {"u": "used", "v": {"off": "rest"}},
            "equations": {
                "S": "wave - rain*S*sum(k in g, I[k])",
                "I[g]": "rain*S*I[g] - (p_draw1 + u + v)*I[g]",
                "spent": "q*u",
            },
            "constraints": {"cap": "0 <= I_a <= p", "budget": "final(spent) <= 9"},
            "outcomes": {f"total {k}": each for k, each in enumerate(totals)},
        }
    )
    random = np.random.default_rng(0)
    for count in (1, 2, 5):
        draws = [
            model.with_values(p=p, rest=rest) for p, rest in random.uniform(0.2, 1, (count, 2))
        ]
        ensemble, together = ensemble_of(model, draws, model.select_controls("u"))
        schedule = {"u": random.random(4)}
        whole, parts = (
            ocp.simulate(together, schedule),
            [ocp.simulate(d, schedule) for d in draws],
        )
        assert len(together.equations) == 3 * count + 1
        assert whole.objective == pytest.approx(np.mean([p.objective for p in parts]), rel=1e-9)
        for name, value in whole.outcomes.items():
            assert value == pytest.approx(np.mean([p.outcomes[name] for p in parts]), rel=1e-9)
        slacks = [whole.constraints[name].slack for name in ensemble.constraints("cap_max")]
        assert slacks == pytest.approx([p.constraints["cap_max"].slack for p in parts], abs=1e-4)
        assert ensemble.constraints("budget") == ["budget"]


def test_an_uncertain_bound_holds_in_every_draw(lever):
    model = lever.with_entries({"uncertainty": {"top": uniform(1, 2)}})
    found = ocp.robust(model, test_samples=12, **QUICK)
    least, test = drawn(found.values, "top").min(), found.out_of_sample
    assert found.control("u")(0.5) == pytest.approx(least)
    tops = drawn((each.values for each in test.trials), "top")
    assert test.robust.broken.get("bounds of u", 0) == np.mean(tops < least)
    assert test.nominal.broken == {"bounds of u": 1}


def test_draws_that_no_one_schedule_suits_are_infeasible(lever):
    model = lever.with_entries({"constraints": {"band": "45 <= final(x) <= 45.5"}})
    with pytest.raises(ocp.SolveError, match="infeasible") as caught:
        ocp.robust(model, **QUICK)
    assert "can be met at the nominal values" in " ".join(cautions(caught.value.solution))
    assert caught.value.solution.out_of_sample is None


def test_an_ensemble_that_is_not_its_draws_is_never_optimal(lever):
    values, used = [{"k": 1.0}, {"k": 2.0}], lever.select_controls(None)
    draws = [lever.with_values(**each) for each in values]
    ensemble, together = ensemble_of(lever, [each.with_values(x=49) for each in draws], used)
    solved = solve_with(Settings(starts=1), together, ensemble.selection)
    restated = restating.restated(ensemble, draws, solved, ocp.solve(lever, starts=1), values)
    assert (solved.status, restated.status) == ("optimal", "failed")
    assert "Simulated on its own, draw 1" in restated.message


def test_perfect_knowledge_that_a_tested_schedule_beats_has_no_result(lever):
    def stuck(settings, system, used, given):
        narrow = {name: replace(each, max=0.1) for name, each in system.controls.items()}
        return optimum(settings, replace(system, controls=narrow), used)

    schedules = {"robust": ocp.solve(lever, starts=1).trajectory.controls}
    used = lever.select_controls(None)
    trial = try_draw(lever, {"k": 1.5}, used, schedules, Settings(starts=1, solver=stuck))
    assert trial.results["perfect"].status == "inaccurate"


def test_rows_of_a_table_are_fresh_only_if_unused_and_each_is_tested_once(lever):
    model = lever.with_entries({"uncertainty": {"k": False, "rows": {"draws": {"k": [1, 1.5, 2]}}}})
    two = ocp.robust(model, **QUICK | {"samples": 2})
    (unused,) = {1, 1.5, 2} - set(drawn(two.values))
    assert list(drawn(each.values for each in two.out_of_sample.trials)) == [unused]
    three = ocp.robust(model, **QUICK | {"samples": 3})
    assert three.out_of_sample is None
    assert "There is no test" in " ".join(cautions(three))
    assert cautions(ocp.robust(model, **QUICK | {"samples": 3, "test_samples": 0})) == []


def test_a_constraint_is_broken_only_beyond_the_tolerance_of_the_solve(lever):
    model, schedule = lever.with_entries(TARGET), Piecewise.constant(1, np.array([4.998]))
    # The target is missed by 0.002, which is 4e-5 of it.
    assert broken(carried_out(model, schedule, ("u",), 1e-4), ("u",)) == ()
    assert broken(carried_out(model, schedule, ("u",), 1e-8), ("u",)) == ("target",)


def test_differences_within_the_tolerance_are_no_findings(lever):
    # The uncertain value only shifts the objective, so one schedule is the best in every draw.
    model = lever.with_entries({"uncertainty": {"k": False, "x": uniform(40, 60)}})
    found = ocp.robust(model, test_samples=3, **QUICK)
    assert (found.out_of_sample.gain.mean, found.out_of_sample.evpi.mean) == (0, 0)
    assert " ".join(findings(found)).count("to within the tolerance") == 2


def test_an_interrupted_run_resumes_to_the_same_result(targeted, tmp_path):
    def interrupt(done, total):
        if done == total - 3:
            raise KeyboardInterrupt

    options = {"test_samples": 12, "seed": 1, "checkpoint": tmp_path, **QUICK}
    with pytest.raises(KeyboardInterrupt):
        ocp.robust(targeted.model, progress=interrupt, **options)
    again = ocp.robust(targeted.model, **options)
    assert again.resumed == 2 + 9
    again = replace(again, resumed=0, seconds=targeted.seconds)
    assert again.to_dict() == targeted.to_dict()


@pytest.mark.parametrize(
    ("entries", "options", "message"),
    [
        ({"uncertainty": {"k": False}}, {}, "lever.toml.*nothing is uncertain"),
        ({"uncertainty": {"T": uniform(1, 2)}}, {}, "lever.toml.*horizon.*same times"),
        ({"controls": {"u": {"step": "k/4"}}}, {}, r"\[controls\] u.*same times"),
        ({"controls": {"u": {"min": "k", "max": "k + 0.1"}}}, {}, "no value suits every draw"),
        ({"initial": {"y": 0}, "equations": {"y": "x"}}, {"samples": 501}, "at most 500 samples"),
        ({}, {"samples": 0}, "samples must be a whole number from 1"),
        ({}, {"test_samples": -1}, "test_samples must be"),
        ({}, {"seed": "a"}, "seed must be"),
        ({}, {"controls": "w"}, '"w"'),
    ],
)
def test_bad_input_is_refused(lever, entries, options, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.robust(lever.with_entries(entries), **options)


@pytest.mark.slow
def test_the_command_writes_a_page_and_a_schedule_that_can_be_replayed(tmp_path, cli):
    (tmp_path / "lever.toml").write_text(f'{LEVER}[constraints]\n"<i>" = "final(x) <= 45"')
    command = "robust lever.toml --samples 3 --test-samples 4 --jobs 2 --out out"
    assert "Perfect knowledge" in cli(command)[0]
    page = (tmp_path / "out/robust.html").read_text(encoding="utf-8")
    assert [tag for tag in ("<script>alert", "<i>", "<b>lever") if tag in page] == []
    assert page.count("<img") == 3
    stored = json.loads((tmp_path / "out/robust.json").read_text())
    assert (stored["status"], stored["out_of_sample"]["tested"]) == ("optimal", 4)
    replayed = ocp.simulate("lever.toml", "out/robust-schedule.csv")
    assert replayed.outcomes["cost"] == pytest.approx(stored["outcomes"]["cost"], rel=1e-6)


def test_the_command_fails_with_json_for_an_infeasible_ensemble(tmp_path, cli):
    (tmp_path / "lever.toml").write_text(f'{LEVER}[constraints]\nfar = "final(x) <= 0"')
    command = "robust lever.toml --samples 2 --starts 1 --jobs 1 --json --out out"
    printed, _ = cli(command, 1)
    assert (printed["status"], printed["out_of_sample"]) == ("infeasible", None)
    assert "<img" not in (tmp_path / "out/robust.html").read_text(encoding="utf-8")
