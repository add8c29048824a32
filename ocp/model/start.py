"""Evaluate a model at t = 0, where a mistake can be named before any solver meets it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from ocp.errors import InputError
from ocp.expr.tree import TIME, Expression, calls
from ocp.model.entries import value_of
from ocp.model.parts import Control
from ocp.model.schema import entry_name
from ocp.model.scope import names_used
from ocp.model.specification import Specification

# The share of its range at which a control is tried. Not a half: with symmetric bounds that
# is 0, where a formula such as 1/u has no value.
INTERIOR = 0.618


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
