"""Every feature of models, under every command: it gives the right number, or refuses in a line.

To add a feature, add a row to ROWS. Each row changes an infection that grows at the rate
r - u, where r = beta - 1. Its burden is log(I), so every optimum has a closed form: an effort that
lowers the burden by a for each unit, at a cost of effort²/2, is best at a and gains a²/2. With
G = ∫ a², all efforts gain G/2, and a budget B buys √(2 B G).
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from statistics import mean

import casadi
import pytest
import typer
from pytest import approx
from small_models import uniform

import ocp
from ocp.analysis.envelope import sensitivity_of_optimum
from ocp.cli.app import app
from ocp.report.figures import canvas

COST = "integral(u^2/2)"
BASE = {
    "horizon": 2,
    "parameters": {"beta": 2},
    "initial": {"I": 1},
    "controls": {"u": {"max": 5}},
    "equations": {"I": "(beta - 1 - u)*I"},
    "new_infections": {"I": "beta*I"},
    "uncertainty": {"beta": uniform(1.9, 2.1)},
    "fit": {"beta": {}},
}
DECISION = {"constant": True, "max": 5}
TIMES = [0.3, 0.7, 1.3, 1.9]  # of the observations
QUICK = {"starts": 1, "tol": 1e-7}
CLOSE = 1e-5


@dataclass(frozen=True)
class Row:
    """`entries` replace those of BASE. The objective is burden + cost, unless they give one.

    `idle` is the burden without control and `best` the optimal objective, each for a value of r.
    `bought` is the least burden for a cost of 1/24, and `course` is log(I) over time without
    control, both at r = 1. `pooled` picks the r for which the robust schedule is the best.
    `refused` has some words of each refusal, by command or method.
    """

    entries: Mapping
    idle: Callable
    best: Callable
    bought: float = math.nan
    cost: str = COST
    burden: str = "log(final(I))"
    observed: str = "I"
    course: Callable = lambda t: t
    r0: float = 2
    pooled: Callable = mean
    sampled: Mapping = field(default_factory=dict)  # outcomes, and columns at t = 0, of the optimum
    refused: Mapping = field(default_factory=dict)
    listed: bool = False  # its plans are all simulated, so its optimum has no costates

    def model(self):
        document = BASE | self.entries
        if not {"minimize", "maximize"} & document.keys():
            document["minimize"] = f"{self.burden} + {self.cost}"
        outcomes = {"cost": self.cost, "burden": self.burden, **document.get("outcomes", {})}
        seen = {"times": TIMES, "values": [math.exp(self.course(t)) for t in TIMES]}
        seen |= {"value": self.observed, "noise": "lognormal", "sd": 0.01}
        document.setdefault("strategies", {"plan": list(document["controls"])})
        return ocp.load(document | {"outcomes": outcomes, "data": {"seen": seen}})


WHOLE = dict.fromkeys(
    ("sweep", "pyomo", "derive", "sensitivity", "transcribe"), "takes one of a list of values"
)
ROWS = {
    # u gains 1, z = 3 gains 3/2, and each round gains 3/4 from a, which shuts out b.
    "values of a decision and of rounds, a limit on a pulse's controls, a real control": Row(
        {
            "controls": {
                "u": {"max": 5},
                "z": {"values": [0, 0.5, 3], "constant": True},
                "a": {"values": [0, 1]},
                "b": {"values": [0, 1]},
            },
            "equations": {"I": "(beta - 1 - u - z)*I"},
            "pulses": {"mda": {"every": 1, "I": "I*exp(-a - 0.75*b)"}},
            "costs": {"drugs": {"at": "mda", "value": "(a + b)/4"}},
            "constraints": {"one": "a + b <= 1"},
            "strategies": {"plan": ["u", "z", "a", "b"]},
        },
        cost=f"{COST} + z^2/2 + spent(all)",
        idle=lambda r: 2 * r,
        best=lambda r: 2 * r - 4,
        bought=2 - math.sqrt(4 / 24),
        refused=WHOLE,
    ),
    # u = 3/2 gains 3/8 in each unit of time, and a period of u = 1/4 costs 1/64.
    "values held for a step, max_switches, min_duration": Row(
        {
            "controls": {
                "u": {"values": [0, 0.25, 1.5], "step": 0.5, "max_switches": 2, "min_duration": 1}
            }
        },
        idle=lambda r: 2 * r,
        best=lambda r: 2 * r - 3 / 4,
        bought=2 - 1 / 4,
        listed=True,
        refused=WHOLE,
    ),
    # a = t, so u is on from t = 1/2, or for the last 1/12 that the budget buys.
    "values with optimised switches": Row(
        {
            "controls": {"u": {"values": [0, 1], "max_switches": 2}},
            "equations": {"I": "(beta - 1 - t*u)*I"},
        },
        idle=lambda r: 2 * r,
        best=lambda r: 2 * r - 9 / 8,
        bought=(23 / 12) ** 2 / 2,
        refused=WHOLE,
    ),
    # a = 2 t
    "groups, a time series, dates, maximise, I(30) in an outcome": Row(
        {
            "time_unit": "day",
            "start_date": "2027-01-01",
            "horizon": "2027-01-03",
            "maximize": f"-sum(a in age, log(final(I[a]))) - {COST}",
            "groups": {"age": ["child", "adult"]},
            "parameters": {
                "beta": 2,
                "risk[age]": [1, 0.5],
                "reach": {"times": ["2027-01-01", "2027-01-03"], "values": [0, 2]},
            },
            "initial": {"I[age]": 1},
            "equations": {"I[age]": "(beta*risk[age] - 1 - reach*u)*I[age]"},
            "new_infections": {"I[age]": "beta*risk[age]*I[age]"},
            "outcomes": {"survey": "I[child](2027-01-02)"},
        },
        burden="sum(a in age, log(final(I[a])))",
        observed="I[child]",
        idle=lambda r: 3 * r - 1,
        best=lambda r: 16 / 3 - (3 * r - 1),
        bought=2 - math.sqrt(32 / 3 / 12),
        sampled={"survey": math.exp(1 - 2 / 3)},
    ),
    # a is 1 for u, and 1 for each round of c. Only the second round is within the window.
    "costs as a rate and at pulses, a window on a total": Row(
        {
            "controls": {"u": {"max": 5}, "c": {"max": 5}},
            "pulses": {"p": {"at": [0.5, 1], "I": "I*exp(-c)"}},
            "costs": {"wages": "u^2/2", "bill": {"at": "p", "value": "c^2/2"}},
            "outcomes": {"late": "spent(all, 1, 2)", "early": "integral(u, 0, 0.5)"},
        },
        cost="spent(all)",
        idle=lambda r: 2 * r,
        best=lambda r: 2 * r - 2,
        bought=2 - math.sqrt(4 / 12),
        sampled={"late": 1, "early": 0.5},
        refused={"sweep": "pulse", "pyomo": "pulse", "derive": "payments at pulses"},
    ),
    # a is 1 and 1/2 in the two periods of u, and 2 for z.
    "a condition, a held control, a decision, a run-in": Row(
        {
            "run_in": 1,
            "controls": {"u": {"max": 5, "step": 1}, "z": DECISION},
            "equations": {"I": "(beta - 1 - if(t < 1.5, 1, 0)*u - z)*I"},
        },
        cost=f"{COST} + z^2/2",
        course=lambda t: t + 1,
        idle=lambda r: 3 * r,
        best=lambda r: 3 * r - 5.25 / 2,
        bought=3 - math.sqrt(5.25 / 12),
    ),
    # a = 1 for each of two rounds, and for u, which the plan gives as 1/2.
    "pulses, rounds, given and constant efforts": Row(
        {
            "initial": {"I": "exp(1)", "spent": 0},
            "controls": {"u": {"max": 5}, "cover": {"max": 5}},
            "equations": BASE["equations"] | {"spent": 0},
            "pulses": {
                "mda": {"every": 1, "I": "I*exp(-cover - 0.25)", "spent": "spent + cover^2/2"}
            },
            "strategies": {"plan": {"u": 0.5, "cover": "constant"}},
        },
        cost=f"{COST} + final(spent)",
        course=lambda t: 1 + t - math.ceil(t) / 4,
        r0=2 / 1.25,
        idle=lambda r: 2 * r + 0.5,
        best=lambda r: 2 * r + 0.5 - 1 - 0.75,
        bought=2.5 - math.sqrt(4 / 12),
        refused={"sweep": "a pulse", "pyomo": "a pulse", "audit": "fixes the effort"},
    ),
    # The pulse does most at t = 1, and a = 1 until the survey, but u is held to 1/2.
    "an optimised time, I(30), a fixed horizon by name, a path constraint": Row(
        {
            "controls": {"u": {"max": 5}, "day": {"constant": True, "min": 0.2, "max": 1.4}},
            "pulses": {"spray": {"at": "day", "I": "I*exp(-t*(horizon - t))"}},
            "constraints": {"staff": "u <= 1/2"},
        },
        burden="log(I(0.75*horizon))",
        course=lambda t: t - 0.36,
        idle=lambda r: 1.5 * r - 0.36,
        best=lambda r: 1.5 * r - 1 - 1.5 * 3 / 8,
        bought=0.5 - math.sqrt(1.5 / 12),
        refused={"sweep": "constraint", "pyomo": "a pulse", "r0": "(spray) are not seen to repeat"},
    ),
    # u is 1/8, and then P. A higher P gains 1 - P, which equals its price at P = 1/4.
    "a varying bound, a peak": Row(
        {
            "minimize": f"log(final(I)) + {COST} + 0.75*peak(u)",
            "controls": {"u": {"max": "if(t < 1, 1/8, 5)"}},
            "outcomes": {"most": "peak(u)"},
        },
        idle=lambda r: 2 * r,
        best=lambda r: 2 * r - 3 / 8 + 5 / 128 + 3 / 16,
        bought=2 - 1 / 8 - math.sqrt(1 / 12 - 1 / 64),
        sampled={"most": 1 / 4},
        refused={"sweep": "a peak"},
    ),
    # u T = r T + 2 costs (r T + 2)²/(2 T), which is least at T = 2/r.
    "a free horizon by name, a terminal constraint": Row(
        {
            "horizon": {"min": 1, "max": 4},
            "minimize": COST,
            "definitions": {"stock": "1/horizon"},
            "equations": {"I": "(beta - 1 - u - stock)*I"},
            "constraints": {"goal": "log(final(I)) <= -3"},
        },
        idle=lambda r: 4 * r - 1,
        best=lambda r: 4 * r,
        pooled=max,
        sampled={"stock": 1 / 2},
        refused={"sweep": "constraint", "budget": "horizon"}
        | dict.fromkeys(("r0", "fit"), "--set horizon=4"),
    ),
    # a = 1 for z, and for u until t = 1. The limit holds z at 1/2, which loses 1/8.
    "a free horizon, an optimised start, I(30) in a constraint": Row(
        {
            "horizon": {"min": 2, "max": 4},
            "initial": {"I": "exp(-z)"},
            "controls": {"u": {"max": 5}, "z": DECISION},
            "constraints": {"start": "I(0) >= exp(-1/2)"},
        },
        cost=f"{COST} + z^2/2 + (final(t) - 3)^2",
        burden="log(I(1))",
        idle=lambda r: r,
        best=lambda r: r - 1 + 1 / 8,
        refused={"sweep": "constraint", "pyomo": "I(0)", "budget": "horizon"},
    ),
}


def simulate(row, model):
    run = ocp.simulate(model)
    assert run.outcomes["burden"] == approx(row.idle(1))
    return run


def solve(row, model):
    best = ocp.solve(model, "plan", **QUICK)
    assert best.objective == approx(row.best(1), abs=CLOSE)
    assert ocp.simulate(model, best).objective == approx(best.objective, abs=CLOSE)
    table = best.to_arrays()
    values = {name: column[0] for name, column in table.items()} | dict(best.outcomes)
    assert {name: values[name] for name in row.sampled} == approx(row.sampled, rel=1e-3)
    costates = (f"costate_{state}" for state in model.equations if not row.listed)
    named = {"t", *model.equations, *model.controls, *costates, *model.definitions, *model.series}
    assert (table.keys(), best.constraints.keys()) == (named, model.constraints.keys())
    return best


def transcribe(row, model):
    """A fixed mesh, and its program in the user's hands."""
    best = ocp.solve(model, "plan", mesh=24, degree=4, **QUICK)
    nlp = ocp.transcribe(model, "plan", mesh=24, degree=4, guess=best, tol=QUICK["tol"])
    result = casadi.nlpsol("solver", "ipopt", nlp.problem, nlp.options)(**nlp.arguments)
    own = nlp.solution(result)
    assert [best.objective, own.objective] == approx([row.best(1)] * 2, abs=CLOSE)
    assert None not in (best.achieved_tol, own.achieved_tol)
    for kind, names in (("state", model.equations), ("control", model.controls)):
        expressions = [getattr(nlp, kind)(name, 0.6) for name in names]
        values = casadi.Function("values", [nlp.problem["x"]], expressions).call([result["x"]])
        expected = [getattr(own, kind)(name)(0.6) for name in names]
        assert list(map(float, values)) == approx(expected, abs=1e-4)
    return own


def run(row, model):
    study = ocp.run(model, jobs=1, **QUICK)
    assert study["plan"].objective == approx(row.best(1), abs=CLOSE)
    assert study.uncontrolled.outcomes["burden"] == approx(row.idle(1))
    return study


def check(row, model):
    checked = ocp.check(model, "plan", sweep_steps=50, **QUICK)
    assert checked.verdict == "pass", checked.faults
    for method in ("collocation", "sweep", "pyomo"):
        if method in row.refused:
            assert_is_refusal(checked.not_applicable[method], row.refused[method])
        else:
            assert checked.methods[method].objective == approx(row.best(1), abs=CLOSE)
            outcomes = checked.methods[method].outcomes
            assert outcomes == approx(checked.methods["collocation"].outcomes, abs=1e-3)
    return checked


def audit(row, model):
    best = ocp.solve(model, "plan", **QUICK)
    checked = ocp.check(model, "plan", controls_file=best, sweep_steps=50, **QUICK)
    assert (checked.faults, checked.excess_cost) == ((), approx(0, abs=CLOSE))
    return checked


def derive(row, model):
    """What it prints passes the audit of adjoints, and fails if any one formula is changed."""
    derivation = ocp.derive(model)
    text = derivation.to_text()
    edits = [each.end() for each in re.finditer(r"(?m)^  \S[^=\n]* = ", text)]
    for listing in (text, *(f"{text[:at]}0.01 + {text[at:]}" for at in edits)):
        with open("derived.txt", "w", encoding="utf-8") as file:
            file.write(listing)
        assert bool(ocp.check(model, adjoints="derived.txt").faults) == (listing != text), listing
    return derivation


def r0(row, model):
    result = ocp.r0(model)
    if math.isnan(result.r0):
        raise ocp.NotApplicableError(*result.notes)
    assert (result.r0, result.sensitivity["beta"]) == approx((row.r0, 1), abs=CLOSE)
    return result


def sensitivity(row, model):
    """`best` is linear in r. R0 may be refused, and the optimum still have its derivative."""
    slope = sensitivity_of_optimum(model, tol=1e-7).derivatives["beta"]
    assert slope == approx(row.best(2) - row.best(1), rel=1e-3)


def fit(row, model):
    fitted = ocp.fit(model.with_values(beta=1.7), starts=1)
    assert fitted.estimates["beta"].value == approx(2, abs=CLOSE)
    return fitted


def budget(row, model):
    curve = ocp.budget(model, budgets=[1 / 24], jobs=1, **QUICK)
    (point,) = (each for each in curve.budgets if each.budget == 1 / 24)
    assert (point.status, point.burden) == ("optimal", approx(row.bought, abs=1e-4))
    return curve


def uncertainty(row, model):
    result = ocp.uncertainty(model, samples=2, jobs=1, **QUICK)
    expected = [row.best(each.values["beta"] - 1) for each in result.draws]
    assert [each.results["plan"].objective for each in result.draws] == approx(expected, abs=CLOSE)
    return result


def scan(row, model):
    result = ocp.scan(model, "beta=1.9:2.1", points=2, jobs=1, **QUICK)
    objectives = [each.study["plan"].objective for each in result.points]
    assert objectives == approx([row.best(0.9), row.best(1.1)], abs=CLOSE)
    return result


def robust(row, model):
    plan = ocp.robust(model, "plan", samples=2, test_samples=1, jobs=1, **QUICK)
    r = row.pooled(each["beta"] for each in plan.values) - 1
    assert plan.objective == approx(row.best(r), abs=CLOSE)
    assert plan.out_of_sample.compared == 1
    return plan


CHEAP = (simulate, solve, derive, r0, fit)
DEAR = (transcribe, run, check, audit, sensitivity, budget, uncertainty, scan, robust)
# Names that only a pass gives.
ADDED = re.compile(
    r"height of |idle price|(min|max) of u|rounds from| \(horizon\)|costate_I\(|\(\)\("
)


def assert_is_refusal(message, words):
    assert words in message
    assert "\n" not in message
    assert not ADDED.search(message)


def crossed(command, row):
    """The command's result, once it is checked, or None if it is rightly refused."""
    if (words := row.refused.get(command.__name__)) is None:
        return command(row, row.model())
    with pytest.raises(ocp.InputError) as refusal:
        command(row, row.model())
    assert_is_refusal(str(refusal.value), words)
    return None


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_command_that_takes_a_model_is_crossed():
    commands = typer.main.get_command(app).commands.keys() - {"list", "new", "icer"}
    assert commands <= {each.__name__ for each in (*CHEAP, *DEAR)}


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize("command", CHEAP)
def test_each_feature_works_or_is_refused(command, row):
    crossed(command, ROWS[row])


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize("command", (*DEAR, solve, derive))
def test_and_its_files_hold_only_what_was_written(command, row, tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "figure_files", lambda _, stem: {f"{stem}.png": b""})
    if result := crossed(command, ROWS[row]):
        result.save("out", jobs=1)
        for path in (tmp_path / "out").rglob("*"):
            if path.suffix in (".csv", ".json", ".html", ".txt", ".tex"):
                assert not ADDED.search(path.read_text(encoding="utf-8")), path.name
