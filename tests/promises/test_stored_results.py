"""A results.json of version 0.1.0 opens whole, even where its model is now refused.

`ocp run --tol 1e-3 --starts 2` of that version wrote the files in stored-0.1.0/. Never rewrite
them. Their trajectories belong to the models as that version read them, so a formula that it
misread must keep that reading here.
"""

import json
import math
from pathlib import Path

import pytest

import ocp
from ocp.analysis.ranking.present import results_text

STORED = Path(__file__).with_name("stored-0.1.0")
NAMES = sorted(path.stem for path in STORED.glob("*.json"))


def opened(name):
    return ocp.load_results(STORED / f"{name}.json")


def assert_holds_the_numbers(study, name):
    stored = json.loads((STORED / f"{name}.json").read_bytes())
    assert [each.name for each in study.strategies] == [e["name"] for e in stored["strategies"]]
    assert list(study.frontier) == stored["frontier"]
    for entry in stored["strategies"]:
        strategy = study[entry["name"]]
        assert strategy.status == entry["status"]
        assert strategy.objective == entry["objective"]
        assert dict(strategy.solution.outcomes) == entry["outcomes"]
        assert dict(strategy.solution.decisions) == entry["decisions"]
        assert strategy.icer == pytest.approx(entry["icer"])
        columns = strategy.solution.to_arrays()
        assert all(math.isfinite(columns[state].sum()) for state in study.model.equations)


@pytest.mark.parametrize("name", NAMES)
def test_stored_results_open_with_their_numbers(name, tmp_path):
    study = opened(name)
    assert_holds_the_numbers(study, name)
    assert "<table" in study._repr_html_()

    (tmp_path / "results.json").write_text(results_text(study), encoding="utf-8")
    again = ocp.load_results(tmp_path)
    assert_holds_the_numbers(again, name)
    assert again.model.parameters == study.model.parameters


def test_groups_and_pulses_are_kept():
    study = opened("groups-and-pulses")
    assert study.model.parameters["beta_south"] == 0.03
    solution = study["cover"].solution
    north, south = solution.decisions["cover_north"], solution.decisions["cover_south"]
    assert len(north) == len(south) == 2
    paid = sum(4 * cover**2 for cover in (*north, *south))
    assert solution.outcomes["cost"] == pytest.approx(paid)
    infected, cover = solution.state("I_north"), north[0]
    assert infected(10 + 1e-9) == pytest.approx((1 - cover) * infected(10 - 1e-9), rel=1e-3)


def test_a_time_series_is_kept():
    rain = opened("series-and-data")["none"].solution.to_arrays(times=[0, 31, 60])["rain"]
    assert list(rain) == pytest.approx([80, 120, 40])


def test_formulas_keep_the_reading_that_gave_the_stored_numbers():
    study = opened("arithmetic")
    read_then = {"gamma": 0.15, "tenth": 0.1, "small": 14, "least": 0, "lockdown": 2007}
    assert {name: study.model.parameters[name] for name in read_then} == pytest.approx(read_then)
    susceptible, pulse = study["none"].solution.state("S"), 2024 / 1 / 21
    assert susceptible(pulse + 1e-9) == pytest.approx(susceptible(pulse - 1e-9) / 2, rel=1e-3)


def test_entries_that_did_nothing_are_kept():
    study = opened("unused")
    assert study.model.parameters["beat"] == 0.2
    assert "U" in study.model.controls
    assert study["none"].solution.outcomes["run_in"] == 300
    assert study.model.run_in == opened("negative").model.run_in


def test_a_negative_population_is_kept():
    assert opened("negative")["v"].solution.state("S")(100) < -1000


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_stored_results_give_a_report(name, tmp_path, recwarn):
    page = opened(name).save(tmp_path, jobs=1)
    assert "could not be made" not in page.read_text(encoding="utf-8")
    assert not [each for each in recwarn if each.category is RuntimeWarning]
    assert_holds_the_numbers(ocp.load_results(tmp_path), name)
