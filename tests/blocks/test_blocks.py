"""Independent blocks: found from the equations, simulated and solved apart."""

from itertools import product

import numpy as np
import pytest

import ocp
from benchmarks.country import plan_of
from benchmarks.generated.country import districts, document
from benchmarks.independent import country as reference
from ocp.analysis.single.run import attempt, solve_with
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.checkpoint import Checkpoint
from ocp.parallel.runner import Runner
from ocp.passes.blocks import Blocks, simulated
from ocp.passes.pipeline import Pipeline
from ocp.problem.problem import problem_of
from ocp.solvers.blocks.master import Master
from ocp.solvers.blocks.solve import SAVED
from ocp.solvers.settings import Settings
from ocp.system.blocks import Limit


def towns(count, controls, **entries):
    """x' = -u x in each town, so that x(1) = w exp(-∫u)."""
    base = {
        "horizon": 1,
        "minimize": "sum(k in town, final(x[k]))",
        "groups": {"town": count},
        "parameters": {"w[town]": weights(count).tolist()},
        "initial": {"x[town]": "w[town]"},
        "controls": controls,
        "equations": {"x[town]": "-u[town]*x[town]"},
    }
    return ocp.load(base).with_entries(entries) if entries else ocp.load(base)


def weights(count):
    return np.linspace(1, 2, count)


def budget(amount, rate="u[k]", relation="<="):
    return {"budget": f"integral(sum(k in town, {rate})) {relation} {amount}"}


REAL = {"u[town]": {"max": 3, "constant": True}}
WHOLE = {"u[town]": {"values": [0, 1, 2], "constant": True}}
TOTAL = "sum(k in town, x[k])"


@pytest.mark.parametrize(
    ("entries", "count"),
    [
        ({}, 5),
        ({"constraints": budget(1)}, 5),
        ({"constraints": {"few": "sum(k in town, u[k]) <= 2"}}, 5),
        ({"outcomes": {"worst": f"peak({TOTAL})", "odd": f"integral(1/{TOTAL})"}}, 5),
        ({"initial": {"paid": 0}, "equations": {"paid": f"exp(-t)*{TOTAL}"}}, 5),
        ({"equations": {"x[1]": "-u[1]*x[1] + x[2]"}}, 4),
        ({"constraints": {"beds": f"{TOTAL} <= 9"}}, 1),
        ({"minimize": f"final({TOTAL})^2"}, 1),
        ({"initial": {"c": 0}, "equations": {"c": TOTAL}, "minimize": "final(c^2)"}, 1),
        ({"equations": {"x[town]": f"-u[town]*x[town]*{TOTAL}"}}, 1),
    ],
)
def test_only_sums_leave_blocks_apart(entries, count):
    assert Blocks(towns(5, REAL, **entries).system).count == count


def test_alike_blocks_are_compiled_once():
    assert len({each.compiled for each in Blocks(towns(30, REAL).system).problems}) == 1


def test_blocks_simulate_as_the_whole_does():
    model = towns(
        5,
        {"u[town]": {"max": 3}, "dose[town]": {}},
        run_in=0.5,
        maximize=f"7 - integral({TOTAL} + t) - final(paid)",
        initial={"paid": 2},
        definitions={"total": TOTAL, "share": "x[1]/total"},
        equations={
            "x[town]": "(sin(w[town]*t) - u[town])*x[town]",
            "paid": "if(t < 0, 0, 3 + sum(k in town, u[k]^2))",
        },
        pulses={
            "round": {
                "at": [0, 0.4, 1],
                "x[town]": "x[town]*(1 - dose[town]/2)",
                "paid": "paid + 1 + sum(k in town, dose[k]*x[k])",
            }
        },
        constraints={
            "floor": "final(paid) >= 100",
            "own[town]": "x[town] <= 1.5",
            "doses": "sum(k in town, dose[k]) <= 2",
        },
        outcomes={
            "ratio": "final(paid)/integral(total)",
            "mean": "integral(share)",
            "top": "peak(total*sin(3*t))",
            "last": "final(share)",
            "points": "share(0) + share(0.4) + total(0.7) + share(1)",
        },
    )
    system, random = model.system, np.random.default_rng(0)
    levels = random.uniform(0, 1, (4, len(system.controls)))
    levels[:, 5:] = levels[0, 5:]
    schedule = Piecewise.lines(np.array([0, 0.3, 0.6, 1]), levels)
    assert Blocks(system).count == 5
    apart, whole = simulated(system, schedule, 0.0), Pipeline(system).simulated(schedule, 0.0)
    assert apart.objective == pytest.approx(whole.objective, rel=1e-9)
    assert dict(apart.outcomes) == pytest.approx(dict(whole.outcomes), rel=1e-8)
    for name, report in whole.constraints.items():
        assert apart.constraints[name].slack == pytest.approx(report.slack, abs=1e-8)
    times = np.linspace(0.01, 0.99, 9)
    assert apart.trajectory.states(times) == pytest.approx(whole.trajectory.states(times), rel=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_the_master_finds_the_best_plan_and_never_bounds_above_it(seed):
    random = np.random.default_rng(seed)
    costs, usage = random.normal(size=(5, 4)), random.uniform(size=(5, 4, 2))
    amounts = random.uniform(1.2, 3, 2)
    limits = [Limit(str(k), each, False, 1.0) for k, each in enumerate(amounts)]
    master = Master(np.repeat(np.arange(5), 4), costs.ravel(), usage.reshape(-1, 2), limits)
    plans = [(range(5), each) for each in product(range(4), repeat=5)]
    feasible = (costs[each].sum() for each in plans if (usage[each].sum(axis=0) <= amounts).all())
    best, choice = min(feasible, default=np.inf), master.choice(1e-4)
    assert choice.objective == pytest.approx(best)
    assert choice.bound <= best + 1e-12
    assert choice.bound == pytest.approx(best, rel=1e-4)


def test_a_country_agrees_with_the_reference():
    table = districts(6, 3)
    solution = ocp.solve(document(table), jobs=1)
    dalys = reference.simulated(table, plan_of(solution, 6), 1.0)[0].sum()
    assert solution.objective == pytest.approx(dalys, rel=1e-6)
    assert solution.objective == pytest.approx(reference.best(table, 2.5, 0.0)[0], rel=1e-5)
    assert solution.bound.value <= solution.objective
    assert solution.to_dict()["bound"]["gap"] < 1e-4


class Counting(Runner):
    tasks = 0

    def stream(self, tasks):
        tasks = list(tasks)
        self.tasks += len(tasks)
        return super().stream(tasks)


def test_another_budget_simulates_no_package_again():
    controls, runner = {"u[town]": {"values": [0, 1], "step": 0.1}}, Counting()
    for amount in (1.0, 2.0):
        model = towns(5, controls, constraints=budget(amount))
        assert solve_with(Settings(runner=runner), model).bound.gap < 1e-4
        assert runner.tasks == 2


def equal_margins(count, amount):
    """The least Σ w exp(-u) with Σ u = amount has every w exp(-u) equal to the price."""
    price = np.exp((np.log(weights(count)).sum() - amount) / count)
    return count * price, price


@pytest.mark.parametrize("relation", ["<=", "=="])
def test_real_decisions_reach_equal_margins(relation):
    solution = ocp.solve(towns(6, REAL, constraints=budget(6, relation=relation)), jobs=1)
    best, price = equal_margins(6, 6)
    assert solution.objective == pytest.approx(best, rel=1e-8)
    assert solution.constraints["budget"].shadow_price == pytest.approx(-price, rel=1e-6)
    assert solution.costate("x_2")(0.0) == pytest.approx(price / weights(6)[1], rel=1e-6)
    assert solution.bound is None and solution.history[-1].solver == "Newton"


def test_a_floor_of_one_block_and_a_maximum():
    floor = {"fair": "final(x[1]) <= exp(-2)", "budget": "-sum(k in town, u[k]) >= -6"}
    solution = ocp.solve(towns(5, REAL, maximize=f"-final({TOTAL})", constraints=floor), jobs=1)
    price = np.exp((np.log(weights(5)[1:]).sum() - 4) / 4)
    assert solution.history[-1].solver == "Newton"
    assert solution.objective == pytest.approx(-np.exp(-2) - 4 * price, rel=1e-8)
    assert solution.constraints["budget"].shadow_price == pytest.approx(-price, rel=1e-6)
    assert solution.constraints["fair"].shadow_price == pytest.approx(price * np.e**2 - 1, rel=1e-5)


@pytest.mark.slow
def test_controls_of_time_share_a_budget():
    """With x' = -u and a cost of u² exp(t), u = w exp(-t) / (2 price)."""
    model = towns(
        8,
        {"u[town]": {"max": 3}},
        minimize="sum(k in town, w[k]*final(x[k]))",
        equations={"x[town]": "-u[town]"},
        constraints=budget(0.5, "exp(t)*u[k]^2"),
    )
    solution, squares = ocp.solve(model, jobs=1), (weights(8) ** 2).sum()
    gain = np.sqrt(0.5 * squares * (1 - np.exp(-1)))
    assert solution.history[0].solver == "prices" and solution.history[-1].solver == "prices"
    assert solution.objective == pytest.approx(squares - gain, rel=1e-8)
    assert solution.constraints["budget"].shadow_price == pytest.approx(-gain, rel=1e-3)


@pytest.mark.slow
def test_a_fixed_cost_with_a_free_coverage():
    controls = {"go[town]": {"values": [0, 1], "constant": True}, **REAL}
    model = towns(
        5,
        controls,
        equations={"x[town]": "-go[town]*u[town]*x[town]"},
        constraints=budget(4, "go[k]*(0.6 + u[k])"),
    )
    w, plans = weights(5), []
    for n in range(1, 5):  # the n largest towns, at equal margins
        price = np.exp((np.log(w[-n:]).sum() - 4 + 0.6 * n) / n)
        plans.append(w[:-n].sum() + n * max(price, w[-1] * np.exp(-3)))
    solution = ocp.solve(model, jobs=1)
    assert solution.objective == pytest.approx(min(plans), rel=1e-8)
    assert solution.bound is None and "could be listed" in solution.message


def test_packages_too_many_to_list_claim_no_bound():
    controls = {"u[town]": {"values": [0, 2], "step": 0.05}}
    solution = ocp.solve(towns(4, controls, constraints=budget(3.05)), jobs=1)
    x = weights(4)
    for _ in range(30):  # each period goes where it gains the most
        x[x.argmax()] *= np.exp(-0.1)
    assert solution.objective == pytest.approx(x.sum(), rel=1e-8)
    assert solution.bound is None and "could be listed" in solution.message


@pytest.mark.parametrize("controls", [WHOLE, REAL])
def test_impossible_limits_name_those_that_conflict(controls):
    limits = budget(2) | {"target": f"final({TOTAL}) <= 2", "ample": "sum(k in town, u[k]) <= 99"}
    answer = attempt(towns(5, controls, constraints=limits))
    assert answer.status == "infeasible"
    assert '"budget"' in answer.message and '"target"' in answer.message
    assert "ample" not in answer.message
    answer = attempt(
        towns(5, controls, constraints=budget(2) | {"fair[town]": "final(x[town]) <= 0.5"})
    )
    assert answer.status == "infeasible"
    assert '"budget"' in answer.message and '"fair_1"' in answer.message
    answer = attempt(towns(5, controls, constraints={"fair": "final(x[2]) <= 0.001"}))
    assert answer.status == "infeasible" and '"fair"' in answer.message


def test_a_solve_resumes_from_its_checkpoint(tmp_path):
    model, answers, counts = towns(16, REAL, constraints=budget(16)), [], []
    for _ in range(2):
        saved, runner = Checkpoint(tmp_path, "same", *SAVED), Counting()
        answers.append(solve_with(Settings(runner=runner, checkpoint=saved, starts=1), model))
        counts.append(runner.tasks)
    assert counts[0] > 0 == counts[1]
    assert answers[0].objective == answers[1].objective == pytest.approx(equal_margins(16, 16)[0])


@pytest.mark.slow
def test_workers_do_not_change_the_answer(tmp_path):
    model = towns(16, REAL, constraints=budget(16))
    alone, shared = (ocp.solve(model, jobs=n, starts=1, checkpoint=tmp_path / "s") for n in (1, 2))
    assert alone.decisions == shared.decisions
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_blocks_run_on_dask():
    distributed = pytest.importorskip("distributed")
    model = towns(16, REAL, constraints=budget(16))
    options = {"processes": False, "dashboard_address": None, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", **options) as cluster:
        solution = ocp.solve(model, starts=1, scheduler=cluster.scheduler_address)
    assert solution.history[-1].solver == "Newton"
    assert solution.objective == pytest.approx(equal_margins(16, 16)[0], rel=1e-8)


def test_a_model_past_the_limits_is_taken_only_in_blocks():
    model = towns(1100, REAL, definitions={"total": TOTAL}, outcomes={"left": "final(total)"})
    run = ocp.simulate(model, {"u": 1.0})
    assert run.outcomes["left"] == pytest.approx(weights(1100).sum() / np.e, rel=1e-9)
    with pytest.raises(ocp.InputError, match="as one system"):
        problem_of(model.system)
    travel = {"x[town]": "total/100 - u[town]*x[town]"}
    with pytest.raises(ocp.InputError, match=r"120 controls are coupled.* at most 100 members"):
        towns(120, REAL, definitions={"total": TOTAL}, equations=travel)
    assert towns(100, REAL, definitions={"total": TOTAL}, equations=travel).controls
