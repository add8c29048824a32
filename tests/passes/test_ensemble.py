"""An ensemble is a System, so what bounds a file's input does not bound it."""

import pytest
from small_models import uniform

import ocp
from ocp.common.limits import MAX_COUPLED

DISTRICTS = """
horizon = 360
minimize = "integral(sum(d in district, I[d])) + final(spent)"
[groups]
district = 26
[parameters]
beta = 0.04
gamma = 0.025
[initial]
"I[district]" = 0.3
spent = 0
[controls]
"cover[district]" = { max = 0.8 }
[equations]
"I[district]" = "beta*(1 - I[district])*I[district] - gamma*I[district]"
spent = "0"
[pulses.mda]
at = [0, 90, 180, 270]
"I[district]" = "I[district]*(1 - 0.95*cover[district])"
spent = "spent + 30*sum(d in district, cover[d]^2)"
[uncertainty]
beta = { distribution = "uniform", min = 0.035, max = 0.045 }
"""


@pytest.mark.slow
def test_it_may_have_more_rounds_than_a_file_may_have_controls():
    """The districts are alike and independent, so each has the optimum of one alone."""
    many, one = (ocp.loads(DISTRICTS.replace("26", size)) for size in ("26", "1"))
    assert len(many.controls) > MAX_COUPLED["controls"]
    options = {"samples": 2, "test_samples": 0, "jobs": 1, "starts": 1, "tol": 1e-6}
    plan, alone = (ocp.robust(each, **options) for each in (many, one))
    assert plan.objective == pytest.approx(26 * alone.objective, rel=1e-5)
    assert plan.decisions["cover_26"] == pytest.approx(alone.decisions["cover_1"], abs=1e-2)


@pytest.mark.parametrize(
    "bounds",
    [
        {"min": "k*t", "max": "k*t + 0.1"},
        {"min": "if(t > 0.5, k, 0)", "max": "k + 0.1"},
        {"min": "k", "max": "if(abs(t - 0.5) < 1e-4, k + 0.1, 3)"},
    ],
)
def test_varying_bounds_that_cross_between_draws_are_refused(bounds):
    model = {
        "horizon": 1,
        "minimize": "integral(x + u^2)",
        "parameters": {"k": 1.5},
        "initial": {"x": 1},
        "controls": {"u": bounds},
        "equations": {"x": "-u"},
        "uncertainty": {"k": uniform(1, 2)},
    }
    with pytest.raises(ocp.InputError, match=r"\[controls\] u: no value suits every draw"):
        ocp.robust(model, samples=4, test_samples=0, jobs=1)
    narrowed = model | {"uncertainty": {"k": uniform(1.48, 1.52)}}
    plan = ocp.robust(narrowed, samples=4, test_samples=0, jobs=1, starts=1, tol=1e-4)
    least = max(each["k"] for each in plan.values)
    assert plan.control("u")(0.75) == pytest.approx(
        least * (0.75 if "*" in bounds["min"] else 1), 1e-2
    )
