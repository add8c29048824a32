"""The derived conditions of pulses, decisions, peaks and conditions in time.

SciPy integrates the states and the derived adjoints. The derived derivatives of the objective must
then match central differences of `ocp.simulate`, which shares no code with the derivation.
"""

import re
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from small_models import one_control

import ocp
from ocp.analysis.symbolic.present import derivation_text, derive
from ocp.errors import NotApplicableError
from ocp.expr.tree import Number, calls, evaluate, replaced

CAMPAIGNS = """
horizon = 10
minimize = "integral(I*(1 + z) + u^2)*(1 + z/4) + final(spent + z*S^2) + price*sin(z) + first/50"
[parameters]
beta = 0.9
price = 0.3
rain = { times = [0, 4.5, 8.2], values = [1, 1.4, 0.8], steps = true }
wage = { times = [0, 10], values = [1, 2] }
[initial]
S = "0.9*(1 - z^2/2)"
I = 0.1
spent = 0
[controls]
u = { max = "if(t < 4.5, 0.5, 0.9)" }
z = { constant = true }
first = { constant = true, min = 0.5, max = 2 }
gap = { constant = true, min = 2, max = 4 }
cover = "treatment"
[definitions]
N = "S + I"
new = "beta*rain*(1 - u)*(1 - z/3)*if(mod(t, 6) < 4.5, S*I/N, S*I^2)"
[equations]
S = "-new + 0.1*I"
I = "new - 0.4*I"
spent = "z*I"
[pulses.mda]
at = ["first", "first + gap", "first^2 + 2*gap"]
I = "I*(1 - cover*(1 - z/5))"
S = "S + cover*I*S/N"
spent = "spent + price*wage*exp(-t/9)*cover^2*N"
[pulses.imports]
at = [0, "first", 10]
I = "I + 0.05*cover*S*z"
"""


class Replay:
    """The states, and then the costates by the derived formulas, under constant controls."""

    def __init__(self, model, chosen, stops):
        self.model, self.chosen, self.derived = model, chosen, derive(model)
        self.end, self.integrands = model.horizon.max, calls(model.objective, "integral")
        self.events = [
            (evaluate(time, {**model.parameters, **chosen}), name, number)
            for name, pulse in model.pulses.items()
            for number, time in enumerate(pulse.times)
        ]
        self.times = sorted({0, self.end, *stops, *(time for time, _, _ in self.events)})
        self.weights, self.sides, self.totals = {}, {}, {}
        self.backward(self.forward())

    def values(self, t, x, costates=(), event=None):
        model = self.model
        known = {"t": t, **model.parameters, **self.chosen, **self.weights}
        known |= {name: each.at(t) for name, each in model.series.items()}
        for name, slope in self.derived.slopes.items():
            (t0, t1), (y0, y1) = model.series[name].times, model.series[name].values
            known[slope] = (y1 - y0) / (t1 - t0)
        known |= zip(model.equations, x, strict=False)
        known |= zip(self.derived.costates.values(), costates, strict=False)
        if event:
            members = model.pulses[event[1]].members
            known |= {u: self.chosen[each[event[2]]] for u, each in members.items()}
        for name, definition in model.definitions.items():
            known[name] = evaluate(definition, known)
        return known

    def integrate(self, formulas, span, start, arguments):
        low, high = min(span) + 1e-9, max(span) - 1e-9

        def rates(t, y):
            known = self.values(min(max(t, low), high), *arguments(t, y))
            return [evaluate(each, known) for each in formulas]

        return solve_ivp(rates, span, start, "DOP853", dense_output=True, rtol=1e-10, atol=1e-12)

    def forward(self):
        model, n = self.model, len(self.model.equations)
        known = {**model.parameters, **self.chosen}
        start = {**model.initial_formulas, **model.initial_decisions}
        y = np.array([*(evaluate(start[x], known) for x in start), *[0] * len(self.integrands)])
        formulas = [*model.equations.values(), *(each.arguments[0] for each in self.integrands)]
        arcs = {}
        for time, later in pairwise([*self.times, None]):
            for event in (each for each in self.events if each[0] == time):
                changes, known = model.pulses[event[1]].changes, self.values(time, y, (), event)
                before, y = y, y.copy()
                for name, change in changes.items():
                    y[list(model.equations).index(name)] = evaluate(change, known)
                self.sides[event] = [before[:n], y[:n]]
            if later is not None:
                arcs[time] = self.integrate(formulas, (time, later), y, lambda _, y: (y,))
                y = arcs[time].y[:, -1]
        self.last = self.values(self.end, y)
        self.totals = dict(zip(self.integrands, y[n:], strict=True))
        self.weights = {k: self.total(each) for k, each in self.derived.weights.items()}
        return arcs

    def backward(self, arcs):
        derived, n = self.derived, len(self.model.equations)
        integrals = [c for each in derived.decisions.values() for c in calls(each, "integral")]
        integrals = [each for each in integrals if each not in self.totals]
        y = np.array([*map(self.total, derived.transversality.values()), *[0] * len(integrals)])
        formulas = [*derived.adjoints.values(), *(each.arguments[0] for each in integrals)]
        for time, earlier in pairwise([*self.times[::-1], None]):
            for event in (each for each in self.events[::-1] if each[0] == time):
                before, after = self.sides[event]
                self.sides[event] = [
                    self.values(time, before, (), event),
                    self.values(time, after, y),
                ]
                y = y.copy()
                for name, jump in derived.pulses[event[1]].costates.items():
                    y[list(self.model.equations).index(name)] = self.at(event, jump)
                self.sides[event][0] = self.values(time, before, y, event)
            if earlier is not None:
                arc = arcs[earlier].sol
                arguments = lambda t, y, arc=arc: (arc(t), y)  # noqa: E731
                y = self.integrate(formulas, (time, earlier), y, arguments).y[:, -1]
        self.totals |= zip(integrals, -y[n:], strict=True)
        self.first = dict(zip(derived.costates.values(), y, strict=False))

    def at(self, event, formula):
        sides = self.sides[event]
        parts = {}
        for call in calls(formula, "before", "after"):
            (name,), known = call.arguments, sides[call.function == "after"]
            parts[call] = Number(
                evaluate(self.derived.hamiltonian if name.name == "#H" else name, known)
            )
        return evaluate(replaced(formula, parts), sides[0])

    def total(self, formula):
        parts = {call: evaluate(*call.arguments, self.last) for call in calls(formula, "final")}
        for call in calls(formula, "initial"):
            parts[call] = evaluate(*call.arguments, self.first)
        for call in calls(formula, "at"):
            pulse, *number, term = call.arguments
            events = [each for each in self.events if each[1] == pulse.name]
            events = [events[int(number[0].value) - 1]] if number else events
            parts[call] = sum(self.at(each, term) for each in events)
        numbers = {call: Number(value) for call, value in (self.totals | parts).items()}
        return evaluate(replaced(formula, numbers), self.last)


@pytest.mark.parametrize("seed", range(2))
def test_each_decision_matches_differences_of_simulations(seed):
    model, random = ocp.loads(CAMPAIGNS), np.random.default_rng(seed)
    chosen = {
        u: c.min + random.uniform(0.1, 0.5) * (c.max - c.min) for u, c in model.controls.items()
    }
    replay = Replay(model, chosen, stops=(4.5, 6, 8.2))
    assert replay.total(model.objective) == pytest.approx(ocp.simulate(model, chosen).objective)
    assert list(replay.derived.decisions) == ["z", "first", "gap", *model.grouping.pulsed["cover"]]
    for name, formula in replay.derived.decisions.items():
        up, down = (
            ocp.simulate(model, chosen | {name: chosen[name] + step}).objective
            for step in (1e-4, -1e-4)
        )
        assert replay.total(formula) == pytest.approx((up - down) / 2e-4, rel=1e-6, abs=1e-8), name


def problem(objective, rate="u - x", control=None, sense="minimize", **more):
    return one_control(objective, rate, control, sense, **{"horizon": 4} | more)


def test_a_condition_in_time_passes_through_the_derivatives():
    model = problem("integral(if(t < 2, u^2, 3*u^2 + x^2))", "u - if(mod(t, 2) < 1, x, 0)")
    document = derive(model).to_dict()
    assert document["adjoints"]["x"] == "-if(t < 2, 0, 2*x) + costate_x*if(mod(t, 2) < 1, 1, 0)"
    assert document["controls"]["u"]["formula"] == "min(1, max(0, -costate_x/if(t < 2, 2, 6)))"


def test_a_bound_that_varies_is_in_the_formula_and_its_definition_is_given():
    model = problem(
        "integral(x + u^2)", control={"max": "cap"}, definitions={"cap": "if(t < 2, 0, 0.8)"}
    )
    text = derivation_text(derive(model))
    assert "u* = min(cap, max(0, -costate_x/2))" in text
    assert "cap = if(t < 2, 0, 0.8)" in text


def test_a_series_in_steps_has_no_slope_at_a_free_final_time():
    price = {"times": [0, 1.5], "values": [1, 2], "steps": True}
    model = problem(
        "final(price*x + mod(t, 3)^2) + integral(u^2)",
        horizon={"min": 1, "max": 2},
        parameters={"price": price},
    )
    derivation = derive(model)
    assert derivation.to_dict()["final_hamiltonian"] == "-2*mod(final(t), 3)"
    assert "where a formula jumps in time" in derivation_text(derivation)


@pytest.mark.parametrize(("run_in", "words"), [(30, "t = -30"), ("equilibrium", "settles")])
def test_a_run_in_changes_no_condition(run_in, words):
    with_run_in = derive(problem("integral(x + u^2)", run_in=run_in))
    assert with_run_in.to_dict() == derive(problem("integral(x + u^2)")).to_dict()
    assert words in derivation_text(with_run_in)


def test_a_peak_has_the_conditions_of_a_decision_and_a_path_constraint():
    derived = derive(problem("3*peak(x) + integral(u^2)*peak(x)")).to_dict()
    twin = problem(
        "3*peak_x + integral(u^2)*peak_x",
        controls={"u": {}, "peak_x": {"constant": True, "min": "-inf", "max": "inf"}},
        constraints={"peak_x": "x <= peak_x"},
    )
    expected = derive(twin).to_dict() | {"peaks": {"peak_x": "x"}}
    del expected["controls"]["peak_x"]
    assert derived == expected
    assert derived["decisions"] == {"peak_x": "3 + integral(u^2) - integral(multiplier_peak_x)"}


@pytest.mark.parametrize(
    ("more", "entry"),
    [
        ({"objective": "peak(x)", "sense": "maximize"}, "maximize"),
        ({"objective": "integral(u^2) - peak(x)"}, "minimize"),
        ({"objective": "integral(u^2)", "constraints": {"a": "peak(x) >= 2"}}, "[constraints] a"),
        ({"objective": "integral(u^2)", "constraints": {"a": "peak(x) == 2"}}, "[constraints] a"),
    ],
)
def test_a_peak_that_is_wanted_high_is_refused(more, entry):
    with pytest.raises(NotApplicableError, match=rf"{re.escape(entry)}: it asks for a high value"):
        derive(problem(**more))


def test_the_conditions_of_one_pulse_in_closed_form():
    model = problem(
        "integral(x) + final(x)",
        "-x",
        controls={"cover": {}, "when": {"constant": True, "max": 4}},
        pulses={"cull": {"at": "when", "x": "x*(1 - cover) + t"}},
    )
    assert derive(model).to_dict()["pulses"]["cull"] == {
        "costates": {"x": "after(costate_x)*(1 - cover)"},
        "sizes": {"cover": "-after(costate_x)*before(x)"},
        "delay": "before(H) - after(H) + after(costate_x)",
    }
