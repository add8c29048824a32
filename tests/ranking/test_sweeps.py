"""The ranking that the textbook sweep would give, why it differs, and the methods paragraph."""

import json

import pytest

import ocp
from ocp.analysis.ranking.present import results_text
from ocp.analysis.ranking.sweep_report import finding, side_by_side

SIR = """
horizon = 100
minimize = "integral(10*I + effort)"
initial = { S = 0.99, I = 0.01 }
controls = { v = "vaccination", d = "distancing" }
definitions = { new = "0.3*(1 - d)*S*I", effort = "v^2 + 2*d^2" }
equations = { S = "-new - 0.02*v*S", I = "new - 0.1*I" }
outcomes = { cost = "integral(effort)", burden = "integral(1000*new)" }
"""
LAST_STEP = {"u1": ["u1"], "u1+u2": ["u1", "u2"], "all": ["u1", "u2", "u3", "u4"]}


def textbook(study):
    return {each.name: each.sweep.textbook for each in study.strategies}


def causes(study):
    return {name: each.cause for name, each in textbook(study).items() if not each.agrees}


@pytest.fixture(scope="module")
def sir():
    return ocp.run(ocp.loads(SIR), jobs=1)


@pytest.fixture(scope="module")
def malaria():
    return ocp.load("seir-sei").with_entries({"strategies": LAST_STEP})


def test_a_poorer_optimum_and_no_convergence(sir):
    swept = textbook(sir)
    assert swept["d"].objective == pytest.approx(91.96161, rel=1e-6)
    assert causes(sir) == {"d": "a poorer local optimum", "v+d": "no convergence"}
    assert (swept["v+d"].outcomes, swept["v+d"].dominance) == ({}, None)
    assert (sir.sweep_ranking.agrees, sir.sweep_ranking.frontier) == (False, ("none", "v"))
    assert "would choose v instead of v+d at a willingness to pay above 0.06398" in finding(sir)
    assert ["d", "dominated", "ext. dominated", "11.4%", "a poorer local optimum"] in (
        side_by_side(sir).printed().rows
    )


def test_the_choice_at_a_willingness_to_pay(sir):
    assert "would choose the same strategy, although" in finding(sir.rank(wtp=0.05))
    assert "would choose v instead of v+d: it" in finding(sir.rank(wtp=1))


def test_outcomes_are_those_of_a_simulation(sir):
    schedule = ocp.sweep(sir.model, ["d"])
    simulated = ocp.simulate(sir.model, schedule)
    assert textbook(sir)["d"].outcomes == pytest.approx(dict(simulated.outcomes), rel=1e-8)
    assert schedule.replayed_objective == pytest.approx(simulated.objective, rel=1e-8)


def test_stopping_early_nearly_doubles_an_icer(malaria):
    study = ocp.run(malaria, jobs=1, sweep_tolerance=1e-3)
    assert study["all"].icer == pytest.approx(950.7, abs=0.5)
    assert textbook(study)["all"].icer == pytest.approx(1732, abs=1)
    assert causes(study) == {"all": "stopped early"}
    assert study.sweep_ranking.frontier == study.frontier
    assert 'choose u1+u2 instead of "all" at a willingness to pay from 951 to 1732' in finding(
        study
    )


def test_rankings_that_agree_are_not_shown_twice(malaria):
    study = ocp.run(malaria, jobs=1)
    assert textbook(study)["all"].icer == pytest.approx(949.4, abs=0.1)
    assert study.to_dict()["sweep_ranking"]["agrees"] is True
    assert finding(study).endswith("would choose the same strategy: its ranking agrees.")
    assert not side_by_side(study).rows


def test_too_few_steps(malaria):
    study = ocp.run(malaria, jobs=1, sweep_steps=12, sweep_tolerance=1e-9)
    assert set(causes(study).values()) == {"too few steps"}
    assert {each.steps for each in textbook(study).values()} == {12}


@pytest.mark.slow
def test_unstable_steps_that_pass_for_convergence_are_too_few():
    coarse = {"sweep_steps": 20, "sweep_iterations": 2000}
    check = ocp.check("drug-resistance", controls_file={"u1": 1}, starts=1, **coarse)
    assert (check.textbook.status, check.textbook_cause) == ("converged", "too few steps")


def test_a_sweep_that_mostly_oscillates_is_damped_unless_its_damping_is_given():
    model = ocp.loads(SIR).with_entries({"strategies": {"both": ["v", "d"]}})
    study = ocp.run(model, jobs=1, starts=1)
    assert (textbook(study)["both"].status, textbook(study)["both"].damping) == ("converged", 0.8)
    assert "damped by up to 0.8" in finding(study)
    assert causes(ocp.run(model, jobs=1, starts=1, sweep_damping=0.5)) == {"both": "no convergence"}


def test_a_sweep_that_beats_a_local_solve_gives_it_a_start():
    model = ocp.loads(SIR).with_entries({"strategies": {"d": ["d"]}})
    study = ocp.run(model, jobs=1, starts=1, sweep_start=0.6, sweep_damping=0.9)
    assert textbook(study)["d"].objective == pytest.approx(82.53905, rel=1e-5)
    assert study["d"].objective == pytest.approx(82.53905, rel=1e-6)


def test_with_no_outcomes_the_objectives_are_compared():
    study = ocp.run(ocp.loads(SIR.partition("outcomes")[0]), jobs=1, starts=1)
    assert study.sweep_ranking.frontier == ()
    assert "would choose v instead of v+d: it" in finding(study)


def test_no_sweep_no_ranking():
    model = ocp.loads(SIR).with_entries({"strategies": {"v": ["v"]}})
    limited = model.with_entries({"constraints": {"doses": "integral(v) <= 10"}})
    for study in (ocp.run(model, jobs=1, sweep=False), ocp.run(limited, jobs=1, starts=1)):
        assert study.to_dict()["sweep_ranking"] is None
        assert "sweep" not in study.methods
    with pytest.raises(ocp.InputError, match="switched off"):
        ocp.run(model, sweep=False, sweep_steps=100)
    with pytest.raises(ocp.InputError, match="outside the bounds of every control"):
        ocp.run(model, sweep_start=50)


def test_the_methods_paragraph_is_of_what_ran():
    model = ocp.loads(SIR).with_entries({"strategies": {"v": ["v"]}})
    settings = {"steps": 250, "damping": 0.7, "tolerance": 1e-4, "start": 0.25}
    study = ocp.run(model, jobs=1, tol=1e-6, **{f"sweep_{k}": v for k, v in settings.items()})
    solution = study["v"].solution
    for words in (
        f"meshes of {len(solution.mesh[1])} intervals",
        f"degree {min(solution.mesh[1])}",
        f"IPOPT {study.versions['ipopt']} to a tolerance of 1e-5",
        "relative tolerance of 1e-6",
        "from controls of 0.25, with 250 steps",
        "a weight of 0.7",
        "a relative 0.0001",
        f"in {ocp.sweep(model, ['v'], **settings).iterations} iterations",
    ):
        assert words in study.methods


def test_the_methods_paragraph_claims_no_collocation_for_a_list_of_values():
    entries = {"controls": {"v": {"values": [0, 1], "step": 25}}, "strategies": {"v": ["v"]}}
    methods = ocp.run(ocp.loads(SIR).with_entries(entries), jobs=1).methods
    assert "chosen from lists of values" in methods
    assert [word for word in ("collocation", "Pontryagin", "sweep") if word in methods] == []


def test_the_comparison_is_saved_and_read_back(sir, tmp_path):
    (path := tmp_path / "results.json").write_text(results_text(sir))
    again = ocp.load_results(path)
    assert again.to_dict()["sweep_ranking"] == json.loads(path.read_text())["sweep_ranking"]
    assert (causes(again), finding(again), again.methods) == (
        causes(sir),
        finding(sir),
        sir.methods,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps"), [("knowlesi-travellers", 2700), ("knowlesi-resistance", 8200)]
)
def test_the_stiff_papers_get_the_comparison(name, steps):
    plans = {"u2": ["u2"], "all": ["u1", "u2", "u3"]}
    study = ocp.run(ocp.load(name).with_entries({"strategies": plans}), jobs=1)
    assert {(e.status, e.steps) for e in textbook(study).values()} == {("converged", steps)}
    assert study.sweep_ranking.agrees
