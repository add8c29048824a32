"""A control whose bounds vary in time becomes its share v of their range: u = a + b v.

A given effort becomes both bounds of its control, and a constant effort makes it a decision.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ocp.expr.tree import TIME, Call, Expression, Name, Number
from ocp.model.model import Model
from ocp.model.parts import CONSTANT, Selection, Series
from ocp.model.schema import entry_name
from ocp.model.scope import names_used, written_out
from ocp.numerics.piecewise import APART, chebyshev_points, with_stops, within
from ocp.passes.rewriting import minus, uncontrolled, values, with_control
from ocp.problem.problem import problem_of
from ocp.problem.replay import time_features

Range: TypeAlias = tuple[Expression, Expression]  # a and b

SIDES = ("min", "max")
# Where a control's bounds meet, its share has no effect. So that it is still determined, a share
# of 1 there throughout is made to cost this much of the uncontrolled objective.
IDLE_COST = 0.1
PRICE = "idle price"
# Points in each smooth piece of a period at which the tightest bounds are looked for.
POINTS = 1025


def as_share(model: Model, name: str) -> tuple[Model, Range]:
    """The model with the bounds of a share for this control, and what the share stands for."""
    control = model.controls[name]
    bounds = [control.varying.get(key, Number(getattr(control, key))) for key in SIDES]
    if control.step:
        model, bounds = _by_period(model, name, bounds)
    low, high = (written_out(each, model.definitions) for each in bounds)
    if math.isfinite(control.max - control.min):
        found, most = (low, minus(high, low)), 1.0
    else:
        upward = math.isinf(control.max)
        found, most = (low, Number(1.0)) if upward else (high, Number(-1.0)), math.inf
    return with_control(model, name, min=0.0, max=most, off=0.0, varying={}), found


def _by_period(model: Model, name: str, bounds: list[Expression]) -> tuple[Model, list[Expression]]:
    """A held control keeps, through each period, to the tightest bounds within it."""
    model.check_steps([name])
    control = model.controls[name]
    integrals = {key: Call("integral", (each,)) for key, each in control.varying.items()}
    problem = problem_of(replace(model, outcomes=integrals))  # which finds their features
    end = problem.horizon.max
    starts = np.arange(0, end * (1 - APART), control.step)
    breaks = with_stops(np.append(starts, end), problem.kept(time_features))
    sampled = values(model, bounds, within(breaks, chebyshev_points(POINTS))) * [1, -1]
    tightest = np.maximum.reduceat(sampled.max(axis=1), breaks.searchsorted(starts)) * [1, -1]
    for k in np.flatnonzero(tightest[:, 0] > tightest[:, 1])[:1]:
        raise model.error(
            entry_name("controls", name),
            f"no one value lies within its bounds throughout the period from t = {starts[k]:g}. "
            "Shorten its step, or widen them.",
        )
    series = dict(model.series)
    for k, (key, rows) in enumerate(zip(SIDES, tightest.T.tolist(), strict=True)):
        if key in control.varying:
            series[f"{key} of {name}"] = Series((*starts.tolist(), end), (*rows, 0.0), steps=True)
            bounds[k] = Name(f"{key} of {name}")
    return replace(model, series=series), bounds


def with_idle_cost(model: Model, original: Model, ranges: Mapping[str, Range]) -> Model:
    """The cost is 0 at the optimum, and so changes nothing else."""
    idle = [
        Call("if", (Call("<=", (width, Number(0.0))), Name(name), Number(0.0)))
        for name, (_, width) in ranges.items()
        if not isinstance(width, Number)
    ]
    if not idle or model.objective is None:
        return model
    run = uncontrolled(original)
    price = IDLE_COST * run.objective_size / run.horizon if run else 1.0
    cost = Call("*", (Name(PRICE), Call("integral", (Call("+", (Number(0.0), *idle)),))))
    return replace(
        model,
        objective=Call("+", (model.objective, cost)),
        parameters={**model.parameters, PRICE: -price if model.maximize else price},
    )


def with_efforts(original: Model, selection: Selection) -> tuple[Model, dict[str, Range]]:
    """The model, and what stands for each control that is given by a formula of time."""
    model, ranges = original, dict[str, Range]()
    for name, effort in selection.efforts.items():
        if isinstance(effort, str):
            model = with_control(model, name, constant=True, step=None)
        elif names_used([effort], model.definitions) & {TIME, *model.series}:
            ranges[name] = written_out(effort, model.definitions), Number(0.0)
            model = with_control(model, name, min=0.0, max=0.0, off=0.0, varying={})
        else:
            value = float(values(original, [effort], np.zeros(1))[0, 0])
            model = with_control(model, name, min=value, max=value, varying={})
    return model, ranges


def with_equal_rounds(model: Model, selection: Selection) -> tuple[Model, dict[str, str]]:
    """The model in which a pulse's constant effort is that of its first round, and the rounds
    that copy it. One whose bounds leave no choice, as before a programme begins, is left out."""
    copies: dict[str, str] = {}
    for name, members in model.grouping.pulsed.items():
        rounds = {k: model.controls[k] for k in members if selection.efforts.get(k) == CONSTANT}
        if tied := [k for k, each in rounds.items() if each.min < each.max]:
            low, high = max(rounds[k].min for k in tied), min(rounds[k].max for k in tied)
            if low > high:
                cause = "no one value lies within the bounds of all its rounds"
                raise model.error("[strategies]", f"{name} cannot be constant: {cause}.")
            model = with_control(model, tied[0], min=low, max=high)
            copies |= dict.fromkeys(tied[1:], tied[0])
    pulses = dict(model.pulses)
    for name, pulse in pulses.items():
        shared = {u: tuple(copies.get(k, k) for k in each) for u, each in pulse.members.items()}
        pulses[name] = replace(pulse, members=shared)
    return replace(model, pulses=pulses), copies
