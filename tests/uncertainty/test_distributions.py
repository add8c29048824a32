import math
from statistics import NormalDist

import numpy as np
import pytest

import ocp
from ocp.analysis.uncertainty.distributions import latin_hypercube

PHI = NormalDist().cdf
LOG_SD = math.sqrt(math.log(1.25))


def erlang(x):
    return 1 - math.exp(-x / 3) * (1 + x / 3)


# Each distribution, and its distribution function in closed form.
LAWS = [
    ("uniform", {"min": 2, "max": 6}, lambda x: (x - 2) / 4),
    (
        "triangular",
        {"min": 1, "mode": 2, "max": 5},
        lambda x: (x - 1) ** 2 / 4 if x < 2 else 1 - (5 - x) ** 2 / 12,
    ),
    ("normal", {"mean": 3, "sd": 2}, lambda x: PHI((x - 3) / 2)),
    ("normal", {"mean": 0, "sd": 2, "min": 0}, lambda x: 2 * PHI(x / 2) - 1),
    ("lognormal", {"mu": 1, "sigma": 0.5}, lambda x: PHI((math.log(x) - 1) / 0.5)),
    ("lognormal", {"median": 4, "sigma": 0.5}, lambda x: PHI(math.log(x / 4) / 0.5)),
    ("lognormal", {"mean": 2, "sd": 1}, lambda x: PHI(math.log(x / 2) / LOG_SD + LOG_SD / 2)),
    ("beta", {"alpha": 3, "beta": 1}, lambda x: x**3),
    ("beta", {"mean": 2.5, "sd": math.sqrt(0.15), "min": 1, "max": 3}, lambda x: (x - 1) ** 3 / 8),
    ("gamma", {"shape": 2, "scale": 3}, erlang),
    ("gamma", {"shape": 2, "rate": "1/3"}, erlang),
    ("gamma", {"mean": 6, "sd": math.sqrt(18)}, erlang),
    ("gamma", {"shape": 2, "scale": 3, "max": 4}, lambda x: erlang(x) / erlang(4)),
]


def drawn(model, family, arguments, samples=50, seed=0):
    changed = model.with_entries({"uncertainty": {"k": {"distribution": family, **arguments}}})
    return latin_hypercube(changed, samples, seed)["k"]


@pytest.mark.parametrize(("family", "arguments", "cdf"), LAWS)
def test_one_draw_falls_in_each_equally_likely_range(lever, family, arguments, cdf):
    assert sorted(int(50 * cdf(x)) for x in drawn(lever, family, arguments)) == list(range(50))


def test_the_seed_decides_the_draws_and_names_are_independent(lever):
    first, again, other = (drawn(lever, *LAWS[0][:2], 2000, seed) for seed in (1, 1, 2))
    assert (first == again).all()
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.1
    assert abs(np.corrcoef(first, latin_hypercube(lever, 2000, 1)["w"])[0, 1]) < 0.1


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        ("uniform", {"min": 2, "max": 2}),
        ("normal", {"mean": 2, "sd": 0}),
        ("lognormal", {"mu": "log(2)", "sigma": 0}),
    ],
)
def test_no_spread_gives_a_constant(lever, family, arguments):
    assert drawn(lever, family, arguments) == pytest.approx(2)


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        ("unifrom", {}, 'Did you mean "uniform"'),
        ("normal", {"mean": 1, "std": 1}, 'unknown key "std". Did you mean "sd"'),
        ("uniform", {"min": 1}, "takes min and max"),
        ("gamma", {"shape": 1, "scale": 1, "rate": 1}, "takes shape and scale, or"),
        ("uniform", {"min": 2, "max": 1}, "is above max"),
        ("triangular", {"min": 0, "mode": 3, "max": 1}, "lies outside"),
        ("normal", {"mean": 1, "sd": -1}, "cannot be negative"),
        ("normal", {"mean": 0, "sd": 1, "min": 50}, "almost none"),
        ("lognormal", {"mean": 0, "sd": 1}, "above 0"),
        ("lognormal", {"mu": 1000, "sigma": 1}, "beyond the range"),
        ("beta", {"mean": 0.5, "sd": 0.6}, "must be below 0.5"),
    ],
)
def test_a_bad_distribution_is_named(lever, family, arguments, message):
    with pytest.raises(ocp.InputError, match=rf"\[uncertainty\] k: .*{message}"):
        drawn(lever, family, arguments)


def test_a_model_with_nothing_uncertain_is_told_what_to_add(lever):
    with pytest.raises(ocp.InputError, match=r'nothing is uncertain.*w = \{ distribution = "uni'):
        ocp.uncertainty(lever.with_entries({"uncertainty": {"w": False}}))
