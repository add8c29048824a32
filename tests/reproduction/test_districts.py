"""R0 of independent districts, against closed forms and the same model taken as one system."""

import math

import numpy as np
import pytest

import ocp
from ocp.analysis.reproduction.summaries import formula_lines
from ocp.analysis.reproduction.threshold import basic_number, infection_blocks

NAMES = ["Léo", "N'Dorola", "Pô Est", "Kaya", "Dori"]
BETAS = np.array([0.3, 0.5, 0.1, 0.4, 0.25])
NUMBERS = BETAS / 0.21


def districts(names=NAMES, betas=BETAS, **changes):
    """SIR with births, a national control and a national counter. R0 is beta/(gamma + mu)."""
    base = {
        "horizon": 100,
        "groups": {"d": names},
        "parameters": {"beta[d]": betas, "gamma": 0.2, "mu": 0.01},
        "initial": {"S[d]": 0.99, "I[d]": 0.01, "cases": 0},
        "controls": {"u": "distancing"},
        "definitions": {"new[d]": "(1 - u)*beta[d]*S[d]*I[d]"},
        "equations": {
            "S[d]": "mu - mu*S[d] - new[d]",
            "I[d]": "new[d] - (gamma + mu)*I[d]",
            "cases": "sum(j in d, new[j])",
        },
        "new_infections": {"I[d]": "new[d]"},
    }
    return ocp.load(base).with_entries(changes)


def as_one(model):
    """The same equations, with a term that links the districts and is zero."""
    name, rate = "S[d]", model.to_dict()["equations"]["S[d]"]
    linked = model.with_entries({"equations": {name: f"{rate} + 0*sum(j in d, S[j])"}})
    assert (len(infection_blocks(model)), len(infection_blocks(linked))) == (5, 1)
    return linked


def test_each_district_has_its_name_its_number_and_its_equilibrium():
    result, numbers = ocp.r0(districts(), controls={"u": 0.2}), 0.8 * NUMBERS
    assert [each.name for each in result.strains] == [NAMES[k] for k in np.argsort(-numbers)]
    assert [each.r0 for each in result.strains] == pytest.approx(sorted(numbers)[::-1])
    assert np.array(result.next_generation) == pytest.approx(np.diag(numbers))
    assert basic_number(result.model, {"u": 0.2}) == pytest.approx(result.r0)
    moving = {name: index for name, index in result.sensitivity.items() if index}
    assert moving == pytest.approx(
        {"beta_N_Dorola": 1, "gamma": -0.2 / 0.21, "mu": -0.01 / 0.21, "u": -0.25}
    )
    (endemic,) = result.endemic
    assert endemic.stability == "stable"
    assert [*endemic.states.values()][:5] == pytest.approx(np.minimum(1 / numbers, 1))
    assert all(result.formulas)


SEASONS = {
    "parameters": {"swing[d]": [0.5, 0.9, 0, 0.2, 0.7]},
    "definitions": {"new[d]": "(1 - u)*beta[d]*(1 + swing[d]*cos(2*pi*t/20))*S[d]*I[d]"},
    "pulses": {"shots": {"at": [5, 25, 45, 65, 85], "S[d]": "S[d]*(1 - swing[d]/4)"}},
}
RELAPSE = {
    "definitions": {"R[d]": "1 - S[d] - I[d]"},
    "equations": {"I[d]": "new[d] - (gamma + mu)*I[d] + 0.002*R[d]"},
}


@pytest.mark.parametrize(
    "changes",
    [{}, pytest.param(SEASONS, marks=pytest.mark.slow), RELAPSE],
    ids=["steady", "seasons", "remainder"],
)
def test_the_whole_system_gives_the_same(changes):
    model = districts(**changes)
    ours, theirs = ocp.r0(model), ocp.r0(as_one(model))
    assert ours.r0 == pytest.approx(theirs.r0, rel=1e-6)
    assert ours.disease_free_stability == theirs.disease_free_stability
    assert dict(ours.disease_free) == pytest.approx(
        {name: theirs.disease_free[name] for name in theirs.disease_free if name != "cases"}
    )
    for own, other in zip(ours.strains, theirs.strains, strict=True):
        assert (own.name, own.states) == (other.name, other.states)
        assert dict(own.sensitivity) == pytest.approx(dict(other.sensitivity), abs=1e-4)
    if ours.season:
        assert ours.season.frozen == pytest.approx(theirs.season.frozen, rel=1e-6)
        assert ours.season.averaged == pytest.approx(theirs.season.averaged, rel=1e-6)


def test_one_district_with_imported_infection_leaves_no_r0():
    result = ocp.r0(districts(equations={"I[Kaya]": "new[Kaya] - (gamma + mu)*I[Kaya] + 1e-4"}))
    assert math.isnan(result.r0)
    assert result.notes[0].startswith("Infection enters I_Kaya from outside")
    assert len(result.endemic[0].states) == 10


def test_many_districts_are_summed_up_and_all_are_in_the_table():
    betas = np.linspace(0.1, 0.4, 15)
    result = ocp.r0(districts([f"d{k}" for k in range(15)], betas))
    assert result.to_arrays("strains")["r0"] == pytest.approx(betas[::-1] / 0.21)
    assert "It is above 1 for 9 of all 15" in " ".join(formula_lines(result))
