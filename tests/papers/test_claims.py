"""The findings that docs/models reports, against the papers' formulas and tables."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from optima import optimum

import ocp
from ocp.analysis.reproduction.run import r0
from ocp.model.loading import bundled


def solved(scenario, strategy):
    model = ocp.load(scenario)
    controls = tuple({"none": (), **model.strategies}[strategy])
    return optimum(scenario) if controls == tuple(model.controls) else optimum(scenario, controls)


@pytest.fixture(scope="module")
def study():
    return ocp.run(ocp.load("seir-sei"), jobs=1, sweep=False)


def mean(solution, *states):
    times = np.linspace(0, solution.horizon, 2001)
    return sum(solution.state(state)(times).mean() for state in states)


def parameters(name):
    return SimpleNamespace(**ocp.load(name).parameters)


def test_immigrants_formula_for_r0():
    p = parameters("infective-immigrants")
    ratio = (p.Lambda_m / p.mu_m) / ((p.Lambda_h + p.A) / p.mu_h)
    squared = ratio * p.beta_h * p.beta_m / (p.mu_m * (p.mu_h + p.gamma_h + p.delta_h))
    assert r0(ocp.load("infective-immigrants")).r0 == pytest.approx(math.sqrt(squared), rel=1e-9)


def test_travellers_formula_is_the_square_of_r0():
    p = parameters("knowlesi-travellers")
    printed = p.beta_1 * p.Lambda_M * p.Lambda_H / (p.mu_M**2 * (p.mu_H + p.mu_0))
    assert r0(ocp.load("knowlesi-travellers")).r0 ** 2 == pytest.approx(printed, rel=1e-9)


def test_knowlesi_formulas_for_each_strain():
    p = parameters("knowlesi-resistance")
    humans, macaques = (p.Lambda_h + p.pi_h) / p.mu_h, (p.Lambda_m + p.pi_m) / p.mu_m
    resistant = p.beta_hr * humans / (p.mu_hr + p.mu_h) + p.beta_mr * macaques / (p.mu_mr + p.mu_m)
    sensitive = p.beta_hs * humans / (p.tau + p.mu_0 + p.mu_h)
    sensitive += p.beta_ms * macaques / (p.mu_1 + p.mu_m + p.gamma_m)
    printed = [
        p.c_r * math.sqrt(p.beta_vr * p.Lambda_v * resistant) / p.mu_v,
        p.c_s * math.sqrt(p.beta_vs * p.Lambda_v * sensitive) / p.mu_v,
    ]
    strains = r0(ocp.load("knowlesi-resistance")).strains
    assert [strain.r0 for strain in strains] == pytest.approx(printed, rel=1e-9)


def test_the_frontier_of_seir_sei(study):
    assert study.frontier == ("none", "u1", "u1+u2", "u1+u2+u3+u4")
    icers = [study[name].icer for name in study.frontier[1:]]
    assert icers == pytest.approx([5.242, 104.5, 950.7], rel=5e-4)


def test_nets_with_treatment_leave_the_fewest_infected_but_not_the_most_recovered(study):
    paper, model = ocp.load("seir-sei-paper"), ocp.load("seir-sei")
    assert (paper.parameters, paper.initial, paper.horizon) == (
        model.parameters,
        model.initial,
        model.horizon,
    )
    runs = {name: study.solutions["+".join(used)] for name, used in paper.strategies.items()}
    assert min(runs, key=lambda s: mean(runs[s], "E_h", "I_h")) == "u1+u2"
    assert max(runs, key=lambda s: runs[s].state("R_h")(20)) == "u2+u4"


@pytest.mark.parametrize("name", [name for name, _, _ in bundled() if "immigrants-" in name])
def test_immigrants_experiments_beat_no_control(name):
    assert optimum(name).objective < optimum(name, ()).objective


def test_immigrants_controls_start_where_the_paper_says():
    run = solved("infective-immigrants-open-beta-h-high", "u1+u2+u3")
    assert [round(run.control(name)(0), 2) for name in ("u1", "u2")] == [0.05, 0.25]
    closed = solved("infective-immigrants-closed-beta-h-high", "u1+u2+u3")
    assert closed.control("u1")(np.linspace(0, 100, 50)).max() < 1e-4


def test_drug_resistance_claims_that_fail():
    idle = solved("drug-resistance-paper", "none")
    assert all(idle.state(x)(100) < idle.state(x)(0) for x in ("E_hs", "I_hs", "I_hr", "S_v"))
    switches = solved("drug-resistance-paper", "u1+u2+u3+u4").switches
    assert min(switches["u2"] + switches["u3"]) > 99  # the paper has 46 and 12


def test_mosquito_control_leaves_more_susceptible_mosquitoes():
    idle, controlled = (solved("knowlesi-travellers-paper", s) for s in ("none", "u1+u2"))
    assert mean(controlled, "S_M") > 10 * mean(idle, "S_M")
    assert mean(controlled, "I_M") < mean(idle, "I_M") / 10


@pytest.mark.slow
def test_quarantine_and_culling_do_not_protect_humans():
    idle, controlled = (solved("knowlesi-resistance-paper", s) for s in ("none", "C"))
    assert mean(controlled, "I_hr") == pytest.approx(mean(idle, "I_hr"), rel=1e-3)
    assert mean(controlled, "I_mr") < mean(idle, "I_mr") / 100
