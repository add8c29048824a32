"""A fit's folder stands alone, and one that version 0.1.0 wrote still opens."""

import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp
from ocp.analysis.fitting.scenario import copy_of, files

# Written by version 0.1.0. Today the scenario's `gama` and the copy's 0.5–0.1 would be refused.
STORED = Path(__file__).parent / "stored"


def burden(model):
    """The infections by day 60, by SciPy. On day 25, 40% of the infectious are cured."""
    beta = np.array([model.parameters["beta_child"], model.parameters["beta_adult"]])

    def rates(_, y):
        new = beta * y[:2] * y[2:].sum() / 10_000
        return [*-new, *(new - 0.15 * y[2:])]

    y = solve_ivp(rates, (0, 25), [3995, 5995, 5, 5], rtol=1e-10).y[:, -1] * [1, 1, 0.6, 0.6]
    return 9990 - solve_ivp(rates, (25, 60), y, rtol=1e-10).y[:2, -1].sum()


@pytest.mark.parametrize("folder", ["linked", "copied"])
def test_a_fit_of_the_first_version_opens_whole(folder):
    with pytest.warns(UserWarning, match="0.5–0.1") if folder == "copied" else nullcontext():
        model = ocp.load(STORED / folder / "fitted.toml")
    assert model.parameters["beta_child"] == pytest.approx(0.4518358, rel=1e-7)
    assert [len(each.draws) for each in model.uncertainty.values()] == [500, 500]
    assert model.data["cases_adult"].values[:3] == (3, 30, 81)
    for each in (model, model.with_values(beta_child=0.3)):
        assert ocp.simulate(each).outcomes["burden"] == pytest.approx(burden(each), rel=1e-7)


def test_a_model_that_is_now_refused_is_not_fitted_afresh():
    with pytest.warns(UserWarning), pytest.raises(ocp.InputError, match="looks like a range"):
        ocp.fit(STORED / "copied" / "fitted.toml")


def test_the_folder_works_when_moved_and_when_the_model_is_gone(tmp_path):
    private = shutil.copytree(STORED, tmp_path / "private")
    scenario = private / "outbreak.toml"
    scenario.write_text(scenario.read_text().replace("gama = 0.2", ""))
    fit = ocp.fit(scenario, starts=1)
    assert fit.log_likelihood == pytest.approx(-98.644294, abs=1e-6)
    texts = files(fit)
    shutil.rmtree(private)
    for name, text in texts.items():
        assert "private" not in text
        (tmp_path / name).write_text(text, encoding="utf-8")
    model = ocp.load(tmp_path / "fitted.toml")
    assert (model.parameters, model.data) == (fit.model.parameters, fit.model.data)
    assert model.uncertainty["beta_adult"].draws == pytest.approx(fit.draws["beta_adult"])
    assert ocp.simulate(model).outcomes["burden"] == pytest.approx(burden(model), rel=1e-7)

    copy = tmp_path / "fit-model.toml"
    copy.write_text(copy.read_text("utf-8").replace("cured = 0.4", 'cured = "0.5–0.1"'), "utf-8")
    with pytest.raises(ocp.InputError, match="cured"):  # an edited copy gets every check
        ocp.load(tmp_path / "fitted.toml")


UNIFORM = {"distribution": "uniform", "min": "0.5*beta[age]", "max": "2*beta[age]"}
TABLE = {"draws": {"beta_child": [0.4, 0.5], "beta_adult": [0.2, 0.3]}}


@pytest.mark.parametrize("earlier", [{"beta[age]": UNIFORM}, {"fitted": TABLE}])
def test_the_draws_replace_what_was_said_of_the_fitted_values_alone(earlier, tmp_path):
    rows = {"file": str(STORED / "cases.csv"), "time": "day", "column": "child", "noise": "poisson"}
    model = ocp.load(STORED / "ages.toml").with_entries(
        {
            "parameters": {"beta_adult": 0.25},
            "data": {"cases": rows | {"incidence": "new[child]"}},
            "fit": {"beta_child": {}},
            "uncertainty": earlier,
        }
    )
    fit = ocp.fit(model, starts=1)
    for name, text in files(fit).items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    drawn = ocp.load(tmp_path / "fitted.toml").uncertainty
    assert drawn["beta_child"].draws == pytest.approx(fit.draws["beta_child"])
    assert drawn["beta_adult"] == model.uncertainty["beta_adult"]


def test_a_model_too_large_to_read_back_is_not_copied(monkeypatch):
    monkeypatch.setattr("ocp.analysis.fitting.scenario.MAX_MODEL_BYTES", 500)
    with pytest.raises(ocp.InputError, match=r"ages\.toml: with its tables it takes"):
        copy_of(ocp.load(STORED / "ages.toml"))
