"""Scans, robust schedules, samples and net benefit with pulses, run-ins and efforts."""

import math

import numpy as np
import pytest

import ocp
from ocp.analysis.rivals import simulated_rivals
from ocp.analysis.robust.restating import ensemble_of
from ocp.analysis.transfer import carried_out
from ocp.numerics.piecewise import Piecewise

QUICK = {"jobs": 1, "starts": 1}
ROBUST = {"samples": 3, "test_samples": 2, **QUICK}
DOUBT = {"k": {"distribution": "uniform", "min": 1, "max": 2}}


def best_rival(model, schedules, used):
    rivals = simulated_rivals("it", (carried_out(model, each, used) for each in schedules), used)
    return min((each.objective for each in rivals if each.decisive), default=None)


def tracking(control=None, **entries):
    """Minimise 1 + ∫ (u − k t)² up to t = 1."""
    document = {
        "horizon": 1,
        "minimize": "final(x)",
        "parameters": {"k": 1.5},
        "initial": {"x": 1},
        "controls": {"u": control or {"max": 5}},
        "equations": {"x": "(u - k*t)^2"},
        "outcomes": {"cost": "integral(u)", "burden": "final(x)"},
        "uncertainty": DOUBT,
    }
    return ocp.load(document | entries)


def rounds(**entries):
    """Each round adds 1 + (c − k t)²."""
    document = {
        "horizon": 3.5,
        "minimize": "final(x)",
        "parameters": {"k": 1.5, "gap": 1},
        "initial": {"x": 0},
        "controls": {"c": {"max": 9}},
        "equations": {"x": 0},
        "pulses": {"p": {"every": "gap", "first": 1, "x": "x + (c - k*t)^2 + 1"}},
        "strategies": {"free": ["c"], "level": {"c": "constant"}, "given": {"c": "k"}},
        "uncertainty": DOUBT,
    }
    return ocp.load(document | entries)


def drawn(values):
    return np.array([each["k"] for each in values])


def test_a_rival_must_be_open_to_the_strategy():
    ramp = Piecewise.lines(np.array([0.0, 1.0]), np.array([[0.0], [1.5]]))
    strategies = {"level": {"u": "constant"}, "given": {"u": "t"}}
    model = tracking(strategies=strategies)
    assert best_rival(model, [ramp], ("u",)) == pytest.approx(1)
    assert best_rival(model, [ramp], model.strategies["level"]) is None
    assert best_rival(model, [ramp], model.strategies["given"]) == pytest.approx(1 + 0.25 / 3)
    gap = tracking({"max": "if(t > 0.5 and t < 0.501, 0, 5)"})
    assert best_rival(gap, [ramp], ("u",)) is None
    assert best_rival(tracking({"max": 5, "step": 0.5}), [ramp], ("u",)) is None
    model, uneven = rounds(), Piecewise.constant(3.5, np.array([1.5, 3, 4.5]))
    assert best_rival(model, [uneven], model.strategies["free"]) == pytest.approx(3)
    assert best_rival(model, [uneven], model.strategies["level"]) is None


def objectives(point):
    return {each.name: each.objective for each in point.strategies}


def test_a_scan_over_which_the_number_of_rounds_changes():
    scan = ocp.scan(rounds(), {"gap": (1, 2)}, points=2, **QUICK)
    assert scan.verified
    assert [objectives(each) for each in scan.points] == [
        pytest.approx({"none": 34.5, "free": 3, "level": 7.5, "given": 14.25}),
        pytest.approx({"none": 24.5, "free": 2, "level": 6.5, "given": 11}),
    ]


def test_a_scan_refuses_a_range_that_loses_a_strategy():
    with pytest.raises(ocp.InputError, match=r"horizon = 0.5.*none of its pulses"):
        ocp.scan(rounds(strategies={}), {"horizon": (0.5, 3)}, **QUICK)


def test_a_scan_of_a_moving_bound_refutes_no_optimum():
    model = tracking({"max": "if(t < k, 0, 5)"}, equations={"x": "(u - 1)^2"}, outcomes={})
    scan = ocp.scan(model, {"k": (0.2, 0.6)}, points=2, **QUICK)
    assert scan.verified
    assert [objectives(each)["u"] for each in scan.points] == pytest.approx([1.2, 1.6])


def test_a_scan_of_the_run_in():
    model = tracking(equations={"x": "(u - 1)^2"}, outcomes={})
    scan = ocp.scan(model, "run_in=0:2", points=2, **QUICK)
    assert [objectives(each)["u"] for each in scan.points] == pytest.approx([1, 3])


@pytest.mark.parametrize("strategy", ["free", "level", "given"])
def test_robust_rounds(strategy):
    plan = ocp.robust(rounds(), strategy, **ROBUST)
    k, t = drawn(plan.values)[:, None], np.arange(1, 4)
    c = {"free": k.mean() * t, "level": np.full(3, 2 * k.mean()), "given": k}[strategy]
    assert plan.objective == pytest.approx(3 + ((c - k * t) ** 2).sum(axis=1).mean(), rel=1e-8)
    assert plan.decisions["c"] == pytest.approx([1.5] * 3 if strategy == "given" else c, abs=1e-4)
    for trial in plan.out_of_sample.trials:
        least = {"free": 0, "level": 2, "given": 5}[strategy] * trial.values["k"] ** 2
        assert trial.results["perfect"].objective == pytest.approx(3 + least, rel=1e-5)


def test_a_robust_time_with_an_uncertain_delay():
    model = tracking(
        horizon=10,
        minimize="integral(x)",
        initial={"x": 0},
        controls={"a": {"constant": True, "max": 7}},
        equations={"x": 1},
        pulses={"reset": {"at": "a + k", "x": 0}},
        outcomes={},
    )
    plan = ocp.robust(model, **ROBUST)
    k = drawn(plan.values)
    assert plan.decisions["a"] == pytest.approx(5 - k.mean(), abs=1e-4)
    assert plan.objective == pytest.approx(25 + k.var(), rel=1e-8)


def test_a_robust_schedule_saves_a_table_of_its_decisions_and_one_of_its_pulses(tmp_path):
    constant = {"controls": {"z": {"constant": True}}, "equations": {"x": "(z - k/2)^2"}}
    plan = ocp.robust(rounds().with_entries(constant), samples=2, test_samples=0, **QUICK)
    plan.save(tmp_path, jobs=1)
    first, second = (tmp_path / "tables" / f"robust-schedule{end}.csv" for end in ("", "-2"))
    assert first.read_text(encoding="utf-8").splitlines()[1].startswith("z,")
    assert len(second.read_text(encoding="utf-8").splitlines()) == 1 + 3


def test_a_robust_schedule_keeps_to_the_bounds_of_every_draw_after_its_own_run_in():
    model = tracking({"max": "k*t/2"}, run_in="k", equations={"x": "(u - 1)^2"})
    plan = ocp.robust(model, **ROBUST)
    k = drawn(plan.values)
    slope = k.min() / 2
    assert plan.objective == pytest.approx(2 + k.mean() - slope + slope**2 / 3, rel=1e-8)


def test_a_budget_on_rounds_binds_once_for_draws_that_start_at_their_own_equilibria():
    model = rounds(
        run_in="equilibrium",
        minimize="integral(x)",
        initial={"x": 1, "spent": 0},
        equations={"x": "k - x", "spent": 0},
        pulses={"p": {"at": [1, 2], "x": "x - c", "spent": "spent + c^2"}},
        constraints={"funds": "final(spent) <= 1"},
    )
    plan = ocp.robust(model, "free", **ROBUST)
    gains = 1 - np.exp([-2.5, -1.5])
    least = 3.5 * drawn(plan.values).mean() - np.linalg.norm(gains)
    assert plan.objective == pytest.approx(least, rel=1e-7)
    assert list(plan.ensemble.constraints) == ["funds"]
    assert "Amount" in plan._repr_html_()


def test_each_copy_follows_its_draw():
    model = tracking(
        minimize="integral(y) + peak(x) + z*k",
        parameters={"k": 1.5, "r": {"times": [0, 0.2], "values": [1, 3], "steps": True}},
        initial={"x": "k*(1 - z)", "y": 1, "w": 2},
        controls={"u": "", "z": {"constant": True}, "c": {"off": "k/4"}},
        equations={"x": "r - u*x", "y": "if(mod(t, k/3) < 0.1, x, 0)", "w": "-w"},
        pulses={"p": {"at": [0, "z", 1], "w": "w*(1 - c)", "y": "y + w"}},
        strategies={"s": {"u": "t/k", "z": "optimal"}},
    )
    draws, used = [model.with_values(k=k) for k in (1.1, 1.9)], model.strategies["s"]
    schedule = Piecewise.constant(1, np.full(5, 0.4))
    ensemble, together = ensemble_of(model, draws, used)
    runs = [carried_out(each, schedule, used) for each in draws]
    run = carried_out(together, schedule, ensemble.selection)
    assert run.objective == pytest.approx(np.mean([r.objective for r in runs]), rel=1e-9)
    assert run.outcomes["burden"] == pytest.approx(np.mean([r.state("x")(1) for r in runs]))


def test_robust_refuses_draws_with_other_rounds():
    model = rounds(horizon=3, pulses={"p": {"every": "k", "x": "x + c"}})
    with pytest.raises(ocp.InputError, match=r"\[controls\] c.*same rounds"):
        ocp.robust(model, **ROBUST)


def test_a_checkpoint_tells_efforts_apart(tmp_path):
    options = ROBUST | {"checkpoint": tmp_path, "test_samples": 0}
    free, level, again = (ocp.robust(rounds(), s, **options) for s in ("free", "level", "level"))
    assert (level.resumed, again.resumed) == (0, 2)
    assert again.objective == level.objective > free.objective + 1


def test_samples_keep_each_strategys_efforts():
    model = rounds(parameters={"k": 1.5, "gap": "k - 0.4"})
    result = ocp.uncertainty(model, samples=4, **QUICK)
    counts = set()
    for sample in result.draws:
        k = sample.values["k"]
        t = np.arange(1, 3.5, k - 0.4)
        counts.add(len(t))
        spread = {"free": 0 * t, "level": t - t.mean(), "given": t - 1}
        for name, each in spread.items():
            assert sample.results[name].objective == pytest.approx(len(t) + k**2 * each @ each)
        assert sample.results["given"].regret == 0
        level = 1.5 * 2.1 - k * t.mean()  # the nominal level, less the best
        assert sample.results["level"].regret == pytest.approx(len(t) * level**2, rel=1e-3)
    assert len(counts) > 1
    assert result["free"].bands["c_1"].median[0] == pytest.approx(
        np.median(drawn(each.values for each in result.draws)), rel=1e-4
    )


def test_net_benefit_may_leave_off_a_control_that_cannot_rest():
    model = tracking(
        minimize="final(x) + integral(u^2 + v)",
        controls={"u": {"max": 5}, "v": {"min": 1, "max": 2, "off": 0}},
        equations={"x": "-u"},
        outcomes={"cost": "integral(u^2 + v)", "burden": "final(x)"},
    )
    study = ocp.run(model, sweep=False, wtp=4, seed=3, **QUICK)
    assert study.net_benefit_optimum.net_benefit == pytest.approx(4)
    assert study.settings.seed == 3


def test_net_benefit_says_why_a_peak_cannot_be_a_gain():
    model = tracking(outcomes={"cost": "integral(u)", "top": "peak(x)"})
    optimum = ocp.run(model, sweep=False, wtp=4, gain="top", **QUICK).net_benefit_optimum
    assert math.isnan(optimum.net_benefit) and "kept low" in optimum.solution.message
