"""The checks on formulas that need the whole model: their jumps, their times, and their start.

A mistake that shows at t = 0 can be named before any solver meets it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from ocp.common.limits import MAX_COUPLED, MAX_ENTRIES, MAX_MOD_PERIODS
from ocp.common.provenance import entry_name
from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.expr.advice import ON_STATES
from ocp.expr.tree import (
    HORIZON,
    JUMPS,
    POINT,
    SPENT,
    TIME,
    TOTALS,
    Call,
    Expression,
    Name,
    calls,
    minus,
    names,
    names_used,
    to_text,
)
from ocp.model.controls import ROUNDING, Timeline, time_range
from ocp.model.costs import check_spent
from ocp.model.entries import located, value_of
from ocp.model.scope import Scope
from ocp.model.series import earliest_time
from ocp.model.specification import Specification
from ocp.system.linkage import largest_group
from ocp.system.parts import Control
from ocp.system.system import share_of_limits

# The share of its range at which a control is tried. Not a half: with symmetric bounds that
# is 0, where a formula such as 1/u has no value.
INTERIOR = 0.618


def formulas(model: Specification) -> Iterator[tuple[str, Expression]]:
    """Each formula that may vary in time or holds a total, with its entry."""
    yield from model.unlabelled.formulas()
    for name, control in model.controls.items():
        yield from ((entry_name("controls", name), each) for each in control.varying.values())
    for name, selection in model.strategies.items():
        efforts = (each for each in selection.efforts.values() if not isinstance(each, str))
        yield from ((entry_name("strategies", name), each) for each in efforts)
    yield from ((entry_name("new_infections", k), each) for k, each in model.new_infections.items())
    yield from ((entry_name("data", k), each.formula) for k, each in model.data.items())


def check_size(model: Specification) -> None:
    """Refuse a model in which too many states or controls act on one another."""
    if share_of_limits(model.unlabelled.sizes()) <= 1:
        return
    sizes = largest_group(model.unlabelled)
    if (share := share_of_limits(sizes)) <= 1:
        return
    kind = max(sizes, key=lambda each: sizes[each] / MAX_COUPLED[each])
    noun = "values of pulses' controls" if kind == "amounts" else kind
    groups, advice = model.grouping.groups, "Use fewer"
    if groups and (
        most := int(len(groups[name := max(groups, key=lambda g: len(groups[g]))]) / share)
    ):
        advice = (
            f"Give {name} at most {most:,} members, or let them meet only in sums, as a budget is"
        )
    raise model.error(
        "[equations]" if kind == "states" else "[controls]",
        f"{sizes[kind]:,} {noun} are coupled, over the limit of {MAX_COUPLED[kind]:,}. {advice}.",
    )


def check_usage(model: Specification, scope: Scope) -> None:
    """Refuse a condition, a time or a pulse's control that stands where it has no meaning."""
    pulses = {entry_name("pulses", name) for name in model.pulses}
    pulses |= {entry_name("costs", name) for name, each in model.costs.items() if each.pulse}
    decisions = Timeline(scope, model.series, model.horizon).with_horizon(model.controls)
    # Each is a state of its block. A model of many blocks has room for more.
    points, most = set[Call](), MAX_COUPLED["states"]
    most = MAX_ENTRIES["equations"] if 2 * len(model.equations) > most else most
    for entry, expression in formulas(model):
        for point in calls(expression, POINT):
            points.add(point)
            with located(model._origins, entry):
                if len(model.equations) + len(points) > most:
                    raise InputError(
                        f"states and values at given times are over their limit of {most:,}. "
                        "Name their sum in [definitions], and take that at the time."
                    )
                _check_time(model, scope, point)
        for total in calls(expression, SPENT):
            with located(model._origins, entry):
                check_spent(total, scope, model.costs, model.pulses, decisions)
        for jump in calls(expression, *JUMPS):
            if problem := _misuse(model, scope, jump) or _too_fast(model, scope, jump):
                raise model.error(entry, problem)
        if model.grouping.pulsed and entry not in pulses:
            for name in filter(model.grouping.pulsed.__contains__, scope.roots(expression)):
                raise model.error(
                    entry,
                    f"{name} is used by a pulse, so it has a value only at the pulse's times. For "
                    "one value at all times, give it constant = true. To count a pulse's cost, "
                    f'write bill = {{ at = "PULSE", value = "price*{name}" }} under [costs].',
                )
    if model.run_in:
        _check_run_in(model, scope)


def _check_run_in(model: Specification, scope: Scope) -> None:
    """Refuse a run-in that depends on what is chosen after it."""
    for state, formula in model.initial_decisions.items():
        chosen = "the free horizon" if any(map(scope.is_horizon, names(formula))) else "a control"
        raise model.error(
            entry_name("initial", state),
            f"it uses {chosen}, but it applies before the run-in, which has none. Use a pulse with "
            "at = 0.",
        )
    for state, rate in model.equations.items() if HORIZON in scope.decisions else ():
        if any(map(scope.is_horizon, scope.roots(rate))):
            raise model.error(
                entry_name("equations", state),
                "it uses the free horizon, which is not known during the run-in. Keep that term in "
                'a new state, with initial value 0 and equation "0", and let a pulse with at = 0 '
                "set it.",
            )


def _check_time(model: Specification, scope: Scope, point: Call) -> None:
    """Refuse a value at a time that may lie outside the horizon."""
    time, text = scope.decided(point.arguments[0]), to_text(point)
    decisions = Timeline(scope, model.series, model.horizon).with_horizon(model.controls)
    earliest, latest = time_range(time, scope, decisions)
    comes = "can come" if earliest < latest else "comes"
    mend = "Narrow the bounds of its time" if earliest < latest else "Change the time"
    if earliest < 0:
        raise InputError(f"{text} {comes} at t = {earliest:g}, but values begin at t = 0. {mend}.")
    if any(map(scope.is_horizon, scope.varying(names(time)))):
        if time_range(minus(time, Name(HORIZON)), scope, decisions)[1] > 0:
            raise InputError(f"{text} can come after the free horizon. Change the time.")
    elif (horizon := model.horizon) and latest > horizon.min * (1 + ROUNDING):
        shortest, which = ("shortest ", "'s min") if horizon.free else ("", "")
        raise InputError(
            f"{text} {comes} at t = {latest:g}, after the {shortest}horizon of {horizon.min:g}. "
            f"{mend}, or raise the horizon{which} to {latest:.12g}."
        )


def _misuse(model: Specification, scope: Scope, jump: Call) -> str:
    """What is wrong with a condition or a remainder, if anything."""
    what = "mod(...) of" if jump.function == "mod" else "a condition on"
    for total in calls(jump, *TOTALS):
        shown = to_text(total) if total.function == POINT else f"{total.function}(...)"
        return f"{what} {shown} is not supported. Use min and max."
    roots = scope.roots(jump)
    for name in roots:
        if scope.is_horizon(name):
            return (
                f"{what} the free horizon is not supported. To switch at a time such as "
                'horizon/2, let a pulse with at = "horizon/2" set a state from 0 to 1.'
            )
        if name in scope.decisions:
            return (
                f"{what} a control, {quoted(name)}, is not supported. To optimise the time of a "
                f'switch, let a pulse with at = "{name}" set a state from 0 to 1.'
            )
        if name != TIME and name not in model.series:
            return f"{what} {scope.noun(name)}, {quoted(name)}, is not supported. {ON_STATES}"
    in_steps = all(name != TIME and model.series[name].steps for name in roots)
    if jump.function == "==" and not in_steps:
        return "== holds only for an instant here. Use < or >, or a pulse for a sudden change."
    if roots and model.horizon and model.horizon.max == math.inf:
        return f"{what} time needs a horizon with a finite end. Give it a max."
    return ""


def _too_fast(model: Specification, scope: Scope, jump: Call) -> str:
    """What is wrong with a remainder that wraps round more often than its jumps can be found."""
    if jump.function != "mod" or model.horizon is None or not scope.roots(jump):
        return ""
    times = [earliest_time(model.run_in), 0.0, model.horizon.max]
    timeline = Timeline(scope, model.series, model.horizon)
    try:
        first, zero, last = timeline.values(Call("/", jump.arguments), times)
    except InputError:  # which the check at t = 0, or the simulation, reports in its own words
        return ""
    if (periods := max(abs(zero - first), abs(last - zero))) <= MAX_MOD_PERIODS:
        return ""
    return (
        f"mod(...) repeats {periods:,.0f} times, over the limit of {MAX_MOD_PERIODS:,}. "
        "Use the mean over so short a cycle, or sin and cos."
    )


def interior(control: Control) -> float:
    """A value of the control that is on neither bound."""
    if math.isfinite(control.max - control.min):
        return control.min + INTERIOR * (control.max - control.min)
    if math.isfinite(control.max):
        return control.max - INTERIOR
    return INTERIOR + (control.min if math.isfinite(control.min) else 0.0)


def start_values(model: Specification, controls: Mapping[str, float]) -> dict[str, float]:
    """Everything but the definitions, at t = 0."""
    series = {name: each.at(0.0) for name, each in model.series.items()}
    return {TIME: 0.0, **model.parameters, **series, **model.initial, **controls}


def check_start(model: Specification) -> None:
    """Refuse a model that has no value at t = 0, with its controls off or inside their bounds.

    One of the two is enough: a cost such as log(u) is sound although u = 0 is not.
    """
    try:
        _evaluate(model, {name: each.off for name, each in model.controls.items()})
    except InputError as error:
        try:
            _evaluate(model, {name: interior(each) for name, each in model.controls.items()})
        except InputError:
            raise error from None


def _evaluate(model: Specification, controls: Mapping[str, float]) -> None:
    values = start_values(model, controls)
    pointwise = list(_pointwise_formulas(model))
    # A definition that only final(...) uses need not exist at the start.
    needed = names_used((expression for _, expression in pointwise), model.definitions)

    def value(entry: str, expression: Expression) -> float:
        try:
            return value_of(expression, values, " at t = 0")
        except InputError as error:
            raise model.error(entry, str(error)) from None

    for name, expression in model.definitions.items():
        if name in needed:
            values[name] = value(entry_name("definitions", name), expression)
    for entry, expression in pointwise:
        value(entry, expression)


def _pointwise_formulas(model: Specification) -> Iterator[tuple[str, Expression]]:
    """Each formula that is evaluated along the whole trajectory, with its entry."""
    for state, equation in model.equations.items():
        yield entry_name("equations", state), equation
    yield from ((entry_name("costs", k), c.value) for k, c in model.costs.items() if not c.pulse)
    totals = [(entry_name("outcomes", name), each) for name, each in model.outcomes.items()]
    if model.objective is not None:
        totals.append((model.sense, model.objective))
    for name, constraint in model.constraints.items():
        sides = [(entry_name("constraints", name), s) for s in (constraint.left, constraint.right)]
        if constraint.path:
            yield from sides
        else:
            totals += sides
    for entry, total in totals:
        for integral in calls(total, "integral", "peak"):
            yield entry, integral.arguments[0]
