"""R0 and the equilibria must not depend on how a model is written, or in what units."""

import io
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from small_models import compartments

import ocp
from ocp.expr.parser import parse
from ocp.expr.tree import evaluate
from ocp.report.figures.canvas import figure_files

CORPUS = Path(__file__).parents[2] / "benchmarks/corpus"


def test_ebola_burns_out():
    # Births replace natural deaths only, so the population shrinks while anyone is infected.
    assert ocp.r0(CORPUS / "ebola-two-patch.toml").endemic == ()


@pytest.mark.parametrize("seed", range(6))
def test_a_fatal_disease_is_never_endemic_where_births_only_replace_other_deaths(seed):
    random = np.random.default_rng(seed)
    mu, d, g, size, number = map(
        float, 10 ** random.uniform([-5, -3, -1, 0, 0.1], [-2, -1, 0, 8, 1])
    )
    source = compartments(
        {
            "S": "mu*(I + H + R) - b*S*I",
            "I": "b*S*I - (g + d + mu)*I",
            "H": "g*I - (0.2 + mu)*H",
            "R": "0.2*H - mu*R",
        },
        {"I": "b*S*I"},
        {"mu": mu, "d": d, "g": g, "b": number * (g + d + mu) / size},
        {"S": 0.99 * size, "I": 0.01 * size, "R": 1e-9 * size * (seed % 2)},
    )
    result = ocp.r0(source)
    assert (result.r0, result.endemic) == (pytest.approx(number), ())


def test_tuberculosis_with_the_recovered_as_the_rest():
    source = ocp.load(CORPUS / "tuberculosis-linear.toml")
    p, result = source.parameters, ocp.r0(source)
    mu, delta, phi = p["mu"], p["delta"], p["phi"]
    transfers = [  # among L1, I, L2 and R
        [delta + p["tau1"] + mu, 0, 0, 0],
        [-phi * delta, p["tau0"] + mu, -p["omega"], -p["omegaR"]],
        [-(1 - phi) * delta, 0, p["omega"] + p["tau2"] + mu, 0],
        [-p["tau1"], -p["tau0"], -p["tau2"], p["omegaR"] + mu],
    ]
    assert result.r0 == pytest.approx(p["beta"] * np.linalg.inv(transfers)[1, 0], rel=1e-10)
    assert round(result.r0, 4) == 2.2021
    assert dict(result.disease_free) == {"S": 30000, "L1": 0, "I": 0, "L2": 0}
    assert result.to_dict()["infected"] == ["L1", "I", "L2", "R"]
    assert [e.stability for e in result.endemic] == ["stable"]


def relapsing(rest, seed=0, *, size="N", **tables):
    """R relapses and transmits. It has an equation if `rest` is None, and else is that formula."""
    beta, g, rho, mu, k = map(float, np.random.default_rng(seed).uniform(0.01, 1, 5))
    r = rest or "R"
    new = f"beta*S*(I + k*({r}))/{size}"
    equations = {"S": f"births - {new} - mu*S", "I": f"{new} + rho*({r}) - (g + mu)*I"}
    initial = {"S": 700.0, "I": 100.0}
    if rest is None:
        equations["R"] = "g*I - (rho + mu)*R"
    if size != "N":
        equations[size], initial[size] = f"births - mu*{size}", 900.0
    parameters = {"beta": beta, "g": g, "rho": rho, "mu": mu, "k": k, "N": 1000, "births": "mu*N"}
    listed = {"I": new} | ({} if rest else {"R": 0})
    return compartments(equations, listed, parameters, initial, **tables)


@pytest.mark.parametrize(
    ("seed", "rest", "options"),
    [
        (0, "R", {"definitions": {"R": "N - S - I"}}),
        (1, "N - (I + S)", {}),
        (2, "R", {"definitions": {"known": "S + I", "R": "N - known"}}),
        (3, "P - S - I", {"size": "P"}),
        (4, "N - S - I", {"disease_free": {"S": "N"}}),
    ],
)
def test_a_remainder_gives_what_its_own_equation_would(seed, rest, options):
    source = relapsing(rest, seed, **options)
    found, expected = ocp.r0(source), ocp.r0(relapsing(None, seed))
    assert found.r0 == pytest.approx(expected.r0, rel=1e-10)
    # Other births would change the population: a state can follow, and the constant N cannot.
    indices = {**expected.sensitivity, "births": 0 if "size" in options else np.nan}
    assert dict(found.sensitivity) == pytest.approx(indices, abs=1e-9, nan_ok=True)
    assert found.disease_free_stability == expected.disease_free_stability
    levels = [[e.states["I"] for e in each.endemic] for each in (found, expected)]
    assert levels[0] == pytest.approx(levels[1])
    values = {**source.parameters, **found.disease_free}
    assert evaluate(parse(found.to_dict()["formula"]), values) == pytest.approx(found.r0)


def test_a_remainder_that_cannot_be_read_gets_the_right_advice():
    with pytest.raises(ocp.InputError, match="give them an equation of their own"):
        ocp.r0(relapsing("N*(1 - S/N - I/N)"))
    with pytest.raises(ocp.InputError, match="infected unless S = 1000"):
        ocp.r0(relapsing("N - S - I", disease_free={"S": 600}))


def test_spillover_to_a_remainder_of_susceptibles_is_still_from_outside():
    new = "(0.5*I + 1e-4)*(1 - I - R)"
    source = compartments(
        {"I": f"{new} - 0.2*I", "R": "0.2*I - 0.01*R"}, {"I": new}, {}, {"I": 0.1}
    )
    assert "from outside" in ocp.r0(source).notes[0]


@pytest.mark.parametrize("media", [37510300, 1e12, 1e-3])
def test_chikungunya_is_open_in_any_units(media):
    source = ocp.load(CORPUS / "chikungunya.toml").with_values(M=media)
    p, result = source.parameters, ocp.r0(source)
    assert result.notes == ()
    assert result.disease_free["Su"] == pytest.approx(p["Lh"] / p["mu_h"])
    assert result.sensitivity["Lh"] == pytest.approx(-0.5)


def test_a_closed_population_is_found_in_ill_matched_units():
    source = compartments(
        {
            "S": "0.3*A + 0.2*I - 5e-9*S*I - 0.3*S*M",
            "A": "0.3*S*M - 0.3*A",
            "I": "5e-9*S*I - 0.2*I",
            "M": "0.5*I - M",
        },
        {"I": "5e-9*S*I"},
        {},
        {"S": 9e7, "A": 9e6, "I": 1e6, "M": 4e7},
    )
    result = ocp.r0(source)
    assert result.r0 == pytest.approx(2.5)
    assert result.disease_free["S"] == pytest.approx(1e8)


@pytest.mark.slow
def test_the_chart_holds_its_labels_whole():
    source = ocp.load("seir-sei")
    figure = ocp.r0(source).plot()
    labels = [each.get_text().replace("\n", " ") for each in figure.axes[0].get_yticklabels()]
    assert rf"$\beta_v$: {source.descriptions['beta_v'].label}" in labels
    picture = imread(io.BytesIO(figure_files(figure, "chart")["chart.png"]))
    assert (picture[:, :3, :3] == 1).all()
