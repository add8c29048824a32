import re
from pathlib import Path

import numpy as np
import pytest

import ocp
from ocp.model.loading import bundled
from ocp.model.template import new_file_text

DOCS = Path(__file__).parents[2] / "docs"
MODELS = [name for name, kind, _ in bundled() if kind == "model"]


@pytest.mark.parametrize("name", MODELS)
def test_every_value_is_described_and_on_its_page(name):
    model = ocp.load(name)
    page = (DOCS / "models" / f"{name}.md").read_text(encoding="utf-8")
    for entry in (*model.parameters, *model.initial):
        about = model.descriptions[entry]
        assert about.label and about.unit
        if (family := model.grouping.family_of(entry)) and len(family.members) > 10:
            continue  # the page names the table that holds these
        row = re.search(rf"^\| `{entry}(\(0\))?` \| `(.*?)` \|.*", page, re.MULTILINE)
        assert row[0].endswith(f"{about.label} | {'assumed' * about.assumed} |")
        documented = model.with_values(**{entry: row[2]})
        assert (documented.parameters, documented.initial) == (model.parameters, model.initial)


def test_the_scenario_of_the_format_reference_and_the_template_solve():
    """The reference's model is solved with the manual's other examples."""
    texts = re.findall(r"```toml\n(.*?)```", (DOCS / "format.md").read_text("utf-8"), re.DOTALL)
    _, scenario = texts
    for text in (scenario, new_file_text("starter")):
        assert ocp.solve(ocp.loads(text)).status == "optimal"


def test_net_budget_is_spent():
    solution = ocp.solve(ocp.load("net-budget"))
    times = np.linspace(0, solution.horizon, 4001)
    people = sum(solution.state(state)(times) for state in ("S_h", "E_h", "I_h", "R_h"))
    assert np.trapezoid(solution.control("u1")(times) * people, times) == pytest.approx(8000, 1e-4)


def test_spraying_changes_monthly():
    solution = ocp.solve(ocp.load("monthly-spraying"), controls=["u4"])
    months = solution.control("u4")(np.arange(0.5, 120)).reshape(4, 30)
    assert np.ptp(months, axis=1).max() < 1e-12
    assert solution.objective > solution.continuous_objective


def test_spraying_is_heavier_in_the_rain():
    spray = ocp.solve(ocp.load("rainy-season"), controls=["u4"]).control("u4")
    assert spray(90) > spray(170)


@pytest.mark.slow
def test_prevalence_ends_on_its_target():
    solution = ocp.solve(ocp.load("prevalence-target"))
    end = {state: solution.state(state)(solution.horizon) for state in ("S_h", "E_h", "I_h", "R_h")}
    assert (end["E_h"] + end["I_h"]) / sum(end.values()) == pytest.approx(0.01, rel=1e-5)


@pytest.mark.slow
def test_the_programmes_page_has_the_objective_of_nets_alone():
    page = (DOCS / "models" / "seasonal-programme.md").read_text(encoding="utf-8")
    stated = float(re.search(r"^\| nets \| (\S+) \|", page, re.MULTILINE)[1])
    assert ocp.solve("seasonal-programme", "nets").objective == pytest.approx(stated, rel=1e-7)
