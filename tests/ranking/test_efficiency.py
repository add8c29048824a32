"""The efficiency and the infection averted ratio, against an independent integration."""

import csv
import json
from pathlib import Path

import pytest
from scipy.integrate import solve_ivp

import ocp

EFFORTS = {"none": 0.0, "weak": 0.2, "strong": 0.5}
SIR = {
    "horizon": 30,
    "minimize": "integral(I + u^2)",
    "initial": {"S": 0.95, "I": 0.05},
    "controls": {"u": {}},
    "definitions": {"new": "0.6*(1 - u)*S*I"},
    "equations": {"S": "-new", "I": "new - 0.2*I"},
    "outcomes": {"cost": "integral(u)", "burden": "integral(new)", "recovered": "integral(0.2*I)"},
    "strategies": {name: {"u": effort} for name, effort in EFFORTS.items() if effort},
}


def infections_and_recoveries(effort):
    def rates(_, x):
        new = 0.6 * (1 - effort) * x[0] * x[1]
        return -new, new - 0.2 * x[1]

    s, i = solve_ivp(rates, (0, 30), (0.95, 0.05), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return 0.95 - s, 1 - s - i


def studied(**outcomes):
    model = SIR | {"outcomes": {k: v for k, v in (SIR["outcomes"] | outcomes).items() if v}}
    return ocp.run(model, jobs=1, starts=1, sweep=False)


@pytest.fixture(scope="module")
def study():
    return studied()


def test_both_are_those_of_an_independent_integration(study):
    uncontrolled, _ = infections_and_recoveries(0)
    frame = study.to_frame().set_index("name")
    for strategy in study.to_dict()["strategies"]:
        infections, recoveries = infections_and_recoveries(EFFORTS[strategy["name"]])
        expected = 100 * (1 - infections / uncontrolled), (uncontrolled - infections) / recoveries
        assert (strategy["efficiency"], strategy["iar"]) == pytest.approx(expected, rel=1e-6)
        row = frame.loc[strategy["name"]]
        assert (row.efficiency, row.iar) == (strategy["efficiency"], strategy["iar"])


def test_the_page_and_every_file_have_them(study, tmp_path):
    def strong_row(name):
        rows = csv.DictReader(Path(tmp_path, name).read_text().splitlines())
        return next(row for row in rows if "strong" in row.values())

    page = study.save(tmp_path, jobs=1).read_text(encoding="utf-8")
    strong = json.loads((tmp_path / "results.json").read_bytes())["strategies"][-1]
    whole, rounded = strong_row("strategies.csv"), strong_row("tables/strategies.csv")
    assert (float(whole["efficiency"]), float(whole["iar"])) == (
        strong["efficiency"],
        strong["iar"],
    )
    assert float(rounded["Efficiency (%)"]) == pytest.approx(strong["efficiency"], rel=5e-3)
    for text in (page, (tmp_path / "tables/strategies.tex").read_text()):
        assert "IAR" in text
        assert f"{strong['iar']:#.4g}" in text


def test_a_gain_has_neither(study):
    strong = study.rank(gain="recovered").to_dict()["strategies"][-1]
    assert (strong["efficiency"], strong["iar"]) == (None, None)


@pytest.mark.parametrize("recovered", [None, "integral(0*I)"])
def test_without_recoveries_there_is_no_ratio(recovered):
    strong = studied(recovered=recovered).to_dict()["strategies"][-1]
    assert strong["iar"] is None
    assert strong["efficiency"] > 0


def test_an_outcome_named_efficiency_keeps_its_column():
    columns = studied(efficiency="integral(2*u)").to_arrays()
    assert columns["efficiency"] == pytest.approx([0, 12, 30])
    assert columns["efficiency_"] == pytest.approx(100 * columns["averted"] / columns["burden"][0])
