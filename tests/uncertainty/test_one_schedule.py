"""One schedule over the samples, against closed forms and against one sample at a time."""

import csv
import json

import numpy as np
import pytest
import tomli_w
from scipy import stats
from scipy.special import lambertw
from typer.testing import CliRunner

import ocp
from ocp.cli.app import app


def uniform(low, high):
    return {"distribution": "uniform", "min": low, "max": high}


SIR = {
    "horizon": 1000,
    "parameters": {"beta": 0.5, "gamma": 0.15, "idle": 1},
    "initial": {"S": "1 - I", "I": 0.001},
    "controls": {"u": "distancing"},
    "definitions": {"new": "(1 - u)*beta*S*I"},
    "equations": {"S": "-new", "I": "new - gamma*I"},
    "new_infections": {"I": "new"},
    "outcomes": {"burden": "integral(new)", "top": "peak(I)", "effort": "integral(idle*u)"},
    "constraints": {"beds": "I <= 0.2", "spared": "final(S) >= 0.1"},
    "uncertainty": {
        "beta": uniform(0.4, 0.7),
        "gamma": uniform(0.1, 0.2),
        "I": uniform(1e-4, 1e-2),
    },
}
DECAY = {
    "horizon": 10,
    "parameters": {"k": 0.2, "day": 4},
    "initial": {"x": 1},
    "controls": {"u": {"max": 1}},
    "equations": {"x": "-(k + u)*x"},
    "outcomes": {"left": "final(x)"},
    "uncertainty": {"k": uniform(0.1, 0.3)},
}


def sample(document, samples=20, **options):
    result = ocp.uncertainty(document, samples=samples, **{"jobs": 1, **options})
    return result, result.to_arrays()


def prcc(inputs, output):
    """From the inverse of the matrix of rank correlations."""
    precision = np.linalg.inv(stats.spearmanr(np.column_stack([*inputs, output])).statistic)
    return -precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1])


def test_r0_the_final_size_the_peak_and_the_constraints_are_those_of_the_closed_forms():
    result, table = sample(SIR, 200, controls={"u": 0.3})
    beta, gamma, seed = inputs = list(result.draws.values())
    r0, start = 0.7 * beta / gamma, 1 - seed
    spared = -lambertw(-r0 * start * np.exp(-r0)).real / r0
    top = 1 - (1 + np.log(r0 * start)) / r0
    assert table["r0"] == pytest.approx(r0, rel=1e-12)
    assert table["burden"] == pytest.approx(start - spared, rel=1e-9)
    assert table["top"] == pytest.approx(top, rel=1e-9)
    assert (result.failed, result.no_r0, result.objective) == (0, 0, None)

    for spread, values in ((result.r0, r0), (result.outcomes["top"], top)):
        ends = [spread.low, spread.median, spread.high]
        assert ends == pytest.approx(np.quantile(values, [0.025, 0.5, 0.975]))
        coefficients = [each.coefficient for each in spread.prcc.values()]
        assert coefficients == pytest.approx(prcc(inputs, values), abs=1e-9)
    r = prcc(inputs, r0)[2]
    chance = 2 * stats.t.sf(abs(r) * np.sqrt(196 / (1 - r * r)), 196)
    assert result.r0.prcc["I"].p_value == pytest.approx(chance)
    assert np.isnan(result.outcomes["effort"].prcc["beta"].coefficient)

    beds, broken = result.constraints["beds"], top > 0.2
    assert 0 < beds.broken == broken.sum() < 200
    assert beds.share == broken.mean()
    assert beds.excess.mean == pytest.approx((top - 0.2)[broken].mean(), rel=1e-4)
    assert result.constraints["spared"].broken == (spared < 0.1).sum()
    assert ["beds" in each for each in table["broken"]] == broken.tolist()


@pytest.mark.parametrize(
    ("entries", "left"),
    [
        ({}, lambda k, **_: np.exp(-10 * k - 3)),
        ({"run_in": 2}, lambda k, **_: np.exp(-12 * k - 3)),
        ({"outcomes": {"left": "x(day)"}}, lambda k, **_: np.exp(-4 * k - 1.2)),
        (
            {"outcomes": {"left": "x(day)"}, "uncertainty": {"day": uniform(2, 8)}},
            lambda k, day: np.exp(-day * (k + 0.3)),
        ),
        ({"pulses": {"p": {"every": 5, "x": "k*x"}}}, lambda k, **_: k * k * np.exp(-10 * k - 3)),
        ({"equations": {"x": "-(30*k + u)*x"}}, lambda k, **_: np.exp(-300 * k - 3)),
        ({"equations": {"x": "1e6*(k - x)"}}, lambda k, **_: k),
        (
            {"horizon": "day", "uncertainty": {"day": uniform(2, 8)}},
            lambda k, day: np.exp(-day * (k + 0.3)),
        ),
        (
            {
                "equations": {"x": "-(k + u + if(abs(t - day) < 0.0005, 1000, 0))*x"},
                "uncertainty": {"day": uniform(2, 8)},
            },
            lambda k, **_: np.exp(-10 * k - 4),
        ),
        (
            {
                "pulses": {"p": {"at": "day", "x": "x/2"}},
                "parameters": {"day": 12},
                "uncertainty": {"day": uniform(5, 15)},
            },
            lambda k, day: np.exp(-10 * k - 3) / (1 + (day < 10)),
        ),
    ],
)
def test_each_feature_of_a_model_follows_the_draws(entries, left):
    result, table = sample(ocp.load(DECAY).with_entries(entries), 4, controls={"u": 0.3})
    assert table["left"] == pytest.approx(left(**result.draws), rel=1e-8, abs=0)


def test_a_controls_file_is_followed_and_r0_is_then_for_no_control(tmp_path):
    (file := tmp_path / "u.csv").write_text("t,u\n0,0\n4,0.8\n10,0.2\n")
    model = ocp.load(DECAY).with_entries(
        {"equations": {"x": "0.1*x - (k + u)*x"}, "new_infections": {"x": "0.1*x"}}
    )
    result, table = sample(model, controls_file=file)
    assert table["left"] == pytest.approx(np.exp(1 - 10 * result.draws["k"] - 4.6), rel=1e-9)
    assert table["r0"] == pytest.approx(0.1 / result.draws["k"])
    assert "R0, with no control," in result._repr_html_()
    file.write_text("t,u\n0,0.5\n10,0.5\n")
    assert sample(model, controls_file=file)[1]["r0"] == pytest.approx(
        0.1 / (result.draws["k"] + 0.5)
    )


def test_a_model_with_no_horizon_has_r0_alone_and_says_so():
    result, table = sample({k: each for k, each in SIR.items() if k != "horizon"})
    assert table["r0"] == pytest.approx(result.draws["beta"] / result.draws["gamma"])
    assert (result.outcomes, result.verified) == ({}, True)
    assert "no horizon" in result.to_dict()["notes"][0]


@pytest.mark.parametrize(
    ("entries", "status", "fails", "words"),
    [
        ({"equations": {"x": "(k - 0.12)*x^2 - 0*u"}}, "diverged", lambda k: k > 0.22, "overflow"),
        (
            {
                "equations": {"x": "0.12 - k - 0*u"},
                "initial": {"x": {"value": 1, "label": "people"}},
            },
            "invalid",
            lambda k: k > 0.22,
            "is negative",
        ),
        ({"controls": {"u": {"max": "2*k"}}}, "invalid", lambda k: k < 0.15, "0.3"),
        (
            {"uncertainty": {"k": {"distribution": "normal", "mean": 0.2, "sd": 0.3}}},
            "invalid",
            lambda k: k < 0,
            "Add min = 0",
        ),
    ],
)
def test_draws_that_fail_are_counted_and_said(entries, status, fails, words):
    document = DECAY | entries
    result, table = sample(document, 10, controls={"u": 0.3})
    failed = fails(result.draws["k"])
    assert table["status"].tolist() == np.where(failed, status, "ok").tolist()
    assert 0 < result.failed == failed.sum() == 10 - result.outcomes["left"].count
    fields = result.to_dict()
    assert [each["sample"] - 1 for each in fields["failures"]] == np.flatnonzero(failed).tolist()
    assert all(words in each["message"] for each in fields["failures"])
    assert f"{failed.sum()} of 10 samples failed" in fields["notes"][0]
    assert not result.verified


def test_draws_with_no_r0_are_counted_and_said():
    entries = {"equations": {"x": "0.1*x - (k - 0.15 + u)*x"}, "new_infections": {"x": "0.1*x"}}
    result, table = sample(DECAY | entries)
    assert np.isnan(table["r0"]).tolist() == (result.draws["k"] < 0.15).tolist()
    assert (result.no_r0, result.r0.count, result.failed) == (5, 15, 0)
    assert "There is no R0 in 5 of 20 samples." in result.to_dict()["notes"][0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"controls": {"u": 2}}, "cannot be held at 2"),
        ({"controls": {"v": 0.1}}, "v"),
        ({"controls": {"u": 0.1}, "controls_file": {"u": 0.1}}, "Leave one out"),
        ({"controls": {"u": 0.1}, "wtp": 3}, "--wtp ranks strategies"),
    ],
)
def test_options_that_cannot_apply_are_refused(options, words):
    with pytest.raises(ocp.InputError, match=words):
        sample(DECAY, **options)


def test_a_model_with_nothing_to_sample_is_refused():
    with pytest.raises(ocp.InputError, match="nothing to sample"):
        sample(DECAY | {"outcomes": {}})


def test_an_interrupted_run_resumes_to_the_same_bits(tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    options = {"samples": 1010, "controls": {"u": 0.3}, "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        sample(DECAY, progress=interrupt, **options)
    (rest, table), (_, whole) = sample(DECAY, **options), sample(DECAY, 1010, controls={"u": 0.3})
    assert rest.resumed == 1000
    assert table["left"].tolist() == whole["left"].tolist()
    assert sample(DECAY, **options | {"controls": {"u": 0.4}})[0].resumed == 0
    assert sample(DECAY | {"uncertainty": {"k": uniform(0.1, 0.4)}}, **options)[0].resumed == 0


@pytest.mark.slow
def test_results_do_not_depend_on_jobs():
    tables = [sample(SIR | {"horizon": 40}, 2100, jobs=jobs)[1] for jobs in (1, 2)]
    np.testing.assert_equal(*tables)


@pytest.mark.slow
def test_the_command_writes_the_correlations_of_r0_and_of_every_outcome(tmp_path):
    (file := tmp_path / "sir.toml").write_text(tomli_w.dumps(SIR))
    flags = ["--control", "u=0.3", "--samples", "50", "--jobs", "1", "--out", str(tmp_path / "out")]
    run = CliRunner().invoke(app, ["uncertainty", str(file), *flags])
    assert run.exit_code == 0, run.output
    assert "R0, with u = 0.3," in run.output
    rows = csv.DictReader((tmp_path / "out/prcc.csv").read_text("utf-8-sig").splitlines())
    assert {row["quantity"] for row in rows} == {"R0", *SIR["outcomes"]}
    fields = json.loads((tmp_path / "out/uncertainty.json").read_text())
    assert 0 < fields["constraints"]["beds"]["broken"] < 50


def test_the_optimising_analysis_has_the_correlations_of_r0_and_of_every_outcome():
    entries = {
        "minimize": "integral(x + u^2)",
        "parameters": {"k": 0.2, "b": 0.1},
        "equations": {"x": "b*x - (k + u)*x"},
        "new_infections": {"x": "b*x"},
        "outcomes": {"left": "final(x)", "effect": "integral(u)"},
        "uncertainty": {"k": uniform(0.1, 0.3), "b": uniform(0.05, 0.15)},
    }
    result = ocp.uncertainty(DECAY | entries, samples=6, jobs=1, starts=1)
    table, (k, b) = result.to_arrays("prcc"), list(result.to_arrays("draws").values())[1:]
    assert set(table["quantity"]) == {"objective", "left", "outcome_effect", "R0"}
    idle = table["strategy"] == table["strategy"][table["quantity"] == "R0"][0]
    for quantity, values in {"R0": b / k, "left": b - k}.items():
        own = table["prcc"][idle & (table["quantity"] == quantity)]
        assert own == pytest.approx(prcc([k, b], values))
