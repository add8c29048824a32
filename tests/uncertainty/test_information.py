import math

import numpy as np
import pytest
from scipy.stats import norm, qmc

import ocp
from ocp.analysis.uncertainty.information import evppi


def normals(names, samples, seed=0):
    draws = norm.ppf(qmc.LatinHypercube(len(names), rng=seed).random(samples))
    return dict(zip(names, draws.T, strict=True))


def against_nothing(inputs, *benefits, tables=None):
    return evppi(inputs, np.column_stack([0 * benefits[0], *benefits]), tables or {})


def loss_integral(mean, sd):
    """E max(0, X) - max(0, E X) for a normal X."""
    z = abs(mean) / sd
    return sd * (norm.pdf(z) - z * norm.sf(z))


def test_a_difference_of_normals():
    z = normals(["p1", "p2", "idle"], 2000)
    p = {"p1": 1 + z["p1"], "p2": 2 * z["p2"], "idle": z["idle"]}
    found = against_nothing(p, p["p1"] - p["p2"])
    exact = [loss_integral(1, 1), loss_integral(1, 2), 0]
    assert exact == pytest.approx([0.0833155, 0.3955931, 0], abs=1e-7)
    assert [each.value for each in found.values()] == pytest.approx(exact, abs=1e-3)
    assert 0 < found["p1"].se < 1e-3


def test_a_parabola_which_a_line_would_miss():
    inputs = normals(["x"], 20000)
    found = against_nothing(inputs, inputs["x"] ** 2 - 1)["x"]
    y = inputs["x"] ** 2 - 1
    assert found.value == pytest.approx(y.clip(0).mean() - max(y.mean(), 0), abs=1e-6)
    assert found.value == pytest.approx(2 * norm.pdf(1), abs=2e-4)


def test_the_standard_error_is_the_size_of_the_error():
    estimates = []
    for seed in range(40):
        z = normals("abc", 200, seed)
        found = against_nothing(z, 1 + z["a"] - 2 * z["b"] + 2 * z["a"] * z["c"])["b"]
        estimates.append((found.value - loss_integral(1, 2), found.se))
    errors, ses = np.array(estimates).T
    assert ses.mean() == pytest.approx(math.sqrt(np.mean(errors**2)), rel=0.3)
    assert np.mean(abs(errors) < 2 * ses) >= 0.875


def test_a_name_tells_of_those_that_are_drawn_with_it():
    a, noise, c = np.random.default_rng(0).normal(size=(3, 4000))
    b = 0.6 * a + 0.8 * noise
    tables = {"a": "fitted", "b": "fitted"}
    found = against_nothing({"a": a, "b": b, "c": c}, 0.3 + b + c, tables=tables)
    for name, sd in (("a", 0.6), ("b", 1)):
        assert found[name].value == pytest.approx(loss_integral(0.3, sd), abs=3 * found[name].se)
        assert found[name].se < 0.02


def test_a_hedge_that_wins_no_sample_can_be_the_informed_choice():
    z = normals("xy", 1000)
    gamble = z["x"] - 0.7 + 5 * np.sign(z["y"])
    found = against_nothing(z, z["x"] - 0.5, gamble, gamble - 10 * np.sign(z["y"]))["x"]
    assert found.value == pytest.approx(loss_integral(0.5, 1), abs=2 * found.se)


@pytest.mark.parametrize("seed", range(5))
def test_the_evppi_lies_within_the_evpi_and_ignores_units_and_shared_benefits(seed):
    random = np.random.default_rng(seed)
    z = normals("abc", int(random.integers(10, 120)), seed)
    inputs = {"a": np.exp(2 * z["a"]), "b": np.round(z["b"]), "c": z["c"], "d": 0 * z["c"]}
    net = np.tanh(np.column_stack(list(z.values())) @ random.normal(size=(3, 4)))
    found = evppi(inputs, net, {})
    evpi = net.max(axis=1).mean() - net.mean(axis=0).max()
    assert all(0 <= each.value <= evpi + 1e-12 and each.se >= 0 for each in found.values())
    assert found["d"].value == 0
    moved = {name: 1e-6 * x + 1e-3 for name, x in inputs.items()}
    other = evppi(moved, 1e9 * (net + inputs["a"][:, None]), {})
    for name, each in found.items():
        assert other[name].value / 1e9 == pytest.approx(each.value, rel=1e-4, abs=1e-8)


def test_too_few_samples_give_no_estimate():
    inputs = normals(["x"], 9)
    assert math.isnan(against_nothing(inputs, inputs["x"])["x"].value)


@pytest.fixture(scope="module")
def result(lever):
    """The lever beside an infection that it does not touch, with R0 = b/g."""
    infection = {
        "parameters": {"b": 1.5, "g": 1},
        "initial": {"I": 0.1},
        "equations": {"I": "b*I*(1 - I) - g*I"},
        "new_infections": {"I": "b*I*(1 - I)"},
        "uncertainty": {"b": {"distribution": "uniform", "min": 0.5, "max": 2.5}},
    }
    return ocp.uncertainty(lever.with_entries(infection), samples=12, jobs=1, wtp=1, starts=1)


def test_only_the_weight_is_worth_measuring(result):
    fields = result.to_dict()["at_wtp"]
    w, b = fields["evppi"]["w"], fields["evppi"]["b"]
    assert w["value"] == pytest.approx(fields["evpi"], rel=1e-4)
    assert w["value"] == pytest.approx(1 / 6, abs=2 * w["se"])  # E max(0, w - w²/2)
    assert b["value"] == 0


def test_the_spread_of_r0(result):
    b = np.array([each.values["b"] for each in result.draws])
    assert result.to_arrays("r0")["r0"] == pytest.approx(b)
    r0 = result.to_dict()["r0"]
    assert [r0["low"], r0["median"], r0["high"]] == pytest.approx([min(b), np.median(b), max(b)])
    assert (r0["nominal"], r0["above_one"]) == pytest.approx((1.5, 0.75))
    assert [r0["prcc"][name]["coefficient"] for name in "bw"] == pytest.approx([1, 0])


@pytest.mark.slow
def test_the_page_uses_the_health_economists_words(result, tmp_path):
    page = result.save(tmp_path, jobs=1).read_text()
    for words in (
        "(PSA)",
        "(CEAC)",
        "(CEAF)",
        "The largest EVPPI is that of w",
        "R0 has the median",
    ):
        assert words in page
    assert (tmp_path / "figures/uncertainty-evppi.png").exists()
