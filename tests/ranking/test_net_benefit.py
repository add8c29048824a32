"""The schedule chosen for net benefit, beside the ranked strategies."""

import math
from dataclasses import replace

import pytest

import ocp
from ocp.analysis.ranking.findings import findings
from ocp.analysis.ranking.tables import study_fields
from ocp.analysis.rivals import without_model
from ocp.solvers.settings import Settings

# The strategy has u = 2. A constant u has the net benefit W u − u²/2, which is greatest at u = W.
LEVER = {
    "horizon": 1,
    "minimize": "2*final(x) + integral(u^2/2)",
    "initial": {"x": 50},
    "controls": {"u": {"max": 10}},
    "equations": {"x": "-u"},
    "outcomes": {"cost": "integral(u^2/2)", "burden": "final(x)", "health": "-final(x)"},
}


@pytest.fixture(scope="module")
def study():
    return ocp.run(LEVER, jobs=1, sweep=False)


@pytest.mark.parametrize("basis", [{}, {"gain": "health"}])
@pytest.mark.parametrize(("wtp", "ranked"), [(5, 8), (0.5, 0), (2.001, 2.002)])
def test_it_beats_the_strategies_away_from_the_objectives_own_price(study, basis, wtp, ranked):
    priced = study.rank(wtp=wtp, **basis)
    optimum = priced.net_benefit_optimum
    assert optimum.solution.control("u")(0.5) == pytest.approx(wtp, rel=1e-5)
    assert (optimum.cost, optimum.effect) == pytest.approx((wtp**2 / 2, wtp), rel=1e-5)
    assert optimum.net_benefit == pytest.approx(wtp**2 / 2, rel=1e-6)
    assert optimum.advantage == pytest.approx(wtp**2 / 2 - ranked, abs=2e-6)
    assert study_fields(priced)["net_benefit_optimum"]["advantage"] == optimum.advantage


def test_it_is_mentioned_only_where_it_wins(study):
    assert "reaches 12.5, against 8" in " ".join(findings(study.rank(wtp=5)))
    assert study.rank(wtp=2).net_benefit_optimum.advantage == 0
    assert "chosen for net benefit" not in " ".join(findings(study.rank(wtp=2)))
    assert study.net_benefit_optimum is None


def test_it_keeps_the_constraints():
    model = LEVER | {"constraints": {"stock": "integral(u) <= 3"}}
    optimum = ocp.run(model, jobs=1, sweep=False, wtp=5).net_benefit_optimum
    assert optimum.net_benefit == pytest.approx(15 - 4.5, rel=1e-6)


def test_a_solve_that_fails_claims_nothing(study):
    failed = replace(study.solutions["u"], status="inaccurate", achieved_tol=None)
    settings = Settings(solver=lambda *_: without_model(failed))
    priced = replace(study, settings=settings).rank(wtp=5)
    assert math.isnan(priced.net_benefit_optimum.net_benefit)
    assert "would do better is not known" in " ".join(findings(priced))
