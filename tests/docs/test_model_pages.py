"""The script that writes, on each bundled model's page, where its frontier holds."""

import runpy
from pathlib import Path

import pytest
from small_models import RIVAL_LEVERS

import ocp
from ocp.parallel.workers import Workers

SCRIPT = Path(__file__).parents[2] / "docs/models/weights.py"


def test_the_programme_has_one_weight_and_a_place_for_its_table(tmp_path):
    script, page = runpy.run_path(str(SCRIPT)), tmp_path / "page.md"
    assert script["weights"](ocp.load("seasonal-programme")) == ["worth"]
    page.write_text("# A model\n")
    script["rewrite"](page, "a table")
    assert page.read_text().endswith("holds\n\n<!-- weights -->\na table\n<!-- end -->\n")


@pytest.mark.slow
def test_the_walk_stops_at_the_first_change(tmp_path):
    script, levers = runpy.run_path(str(SCRIPT)), ocp.loads(RIVAL_LEVERS, name="levers.toml")
    # A's price per unit is half of B's, so B is dominated until it averts more: at a = k² = 2.25.
    model = levers.with_entries({"outcomes": {"cost": "integral(a*u^2/4 + v^2/2)"}})
    assert script["weights"](model) == ["w", "a"]
    found = script["limits"](model, "a", Workers(1), tmp_path, 0.01)
    assert found == (("none", "A"), ("0.2", "Not tried"), ("2.25", "B joins"))
