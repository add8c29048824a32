"""A control whose bounds vary in time becomes its share v of their range: u = a + b v.

A given effort becomes both bounds of its control, and a constant effort makes it a decision.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TypeAlias

import numpy as np

from ocp.common.provenance import entry_name
from ocp.expr.tree import (
    Call,
    Expression,
    Name,
    Number,
    minus,
    substitute,
    written_out,
)
from ocp.numerics.arrays import Array, nonzero
from ocp.numerics.integrate import TERMS
from ocp.numerics.piecewise import APART, Piecewise, chebyshev_points, with_stops, within
from ocp.passes.rewriting import Pass, after_run_in, features, uncontrolled, values
from ocp.problem.answer import Answer, Arc, ArcKind, Curves
from ocp.problem.problem import problem_of
from ocp.simulation.replay import time_features
from ocp.system.parts import Selection, Series
from ocp.system.system import System

Range: TypeAlias = tuple[Expression, Expression]  # a and b

SIDES = ("min", "max")
# Where a control's bounds meet, its share has no effect. So that it is still determined, a share
# of 1 there throughout is made to cost this much of the uncontrolled objective.
IDLE_COST = 0.1
PRICE = "idle price"
# Points in each smooth piece of a period at which the tightest bounds are looked for.
POINTS = 1025


def fixed_bounds(source: System, selection: Selection) -> Pass | None:
    """The pass after which each control in use is free between two numbers."""
    if not (selection.efforts or any(source.controls[name].varying for name in selection)):
        return None
    system, ranges = _with_efforts(after_run_in(source), selection)
    for name in selection:
        if system.controls[name].varying:
            system, ranges[name] = _as_share(system, name)
    formulas = {k: Call("+", (a, Call("*", (b, Name(k))))) for k, (a, b) in ranges.items()}
    system = _with_idle_cost(system.mapped(lambda e: substitute(e, formulas)), source, ranges)
    return Shares(source, system, Selection(selection), ranges)


@dataclass(frozen=True, eq=False)
class Shares(Pass):
    """Each control in `ranges` is a + b v, where v is the control of that name in `system`."""

    ranges: Mapping[str, Range]

    def forward(self, schedule: Piecewise) -> Piecewise:
        breaks = self._resolving(schedule)
        u, (a, b) = self._sampled(schedule, breaks)
        return _through(breaks, np.clip((u - a) / nonzero(b), *problem_of(self.system).limits))

    def back(self, controls: Piecewise, breaks: Array | None = None) -> Piecewise:
        if not self.ranges:
            return controls
        breaks = self._resolving(controls) if breaks is None else breaks
        v, (a, b) = self._sampled(controls, breaks)
        return _through(breaks, a + b * v)

    def levels(self, times: Array, controls: Array) -> Array:
        a, b = self._coefficients(times)
        return np.asarray(a + b * controls)

    def restored(self, answer: Answer) -> Answer:
        if curves := answer.trajectory:
            own = {k: self._arcs(k, v, curves) for k, v in answer.arcs.items() if k in self.ranges}
            answer = replace(answer, arcs={**answer.arcs, **own})
        return super().restored(answer)

    def _resolving(self, controls: Piecewise) -> Array:
        return with_stops(controls.breaks, problem_of(self.system).kept(time_features))

    def _sampled(self, controls: Piecewise, breaks: Array) -> tuple[Array, tuple[Array, Array]]:
        points = chebyshev_points(TERMS)
        return controls.on(breaks, points), self._coefficients(within(breaks, points))

    def _coefficients(self, times: Array) -> tuple[Array, Array]:
        """a and b of every control at `times`."""
        names = list(self.system.controls)
        a, b = np.zeros((*times.shape, len(names))), np.ones((*times.shape, len(names)))
        if self.ranges:
            both = values(self.system, [e for pair in self.ranges.values() for e in pair], times)
            columns = [names.index(name) for name in self.ranges]
            a[..., columns], b[..., columns] = both[..., ::2], both[..., 1::2]
        return a, b

    def _arcs(self, name: str, arcs: Sequence[Arc], curves: Curves) -> tuple[Arc, ...]:
        """The control's arcs for its share's. Where its bounds meet, it is at its least."""
        breaks = with_stops(curves.states.breaks, np.array([arc.start for arc in arcs]))
        middles = (breaks[1:] + breaks[:-1]) / 2
        widths = values(self.system, self.ranges[name][1:], middles)[:, 0]
        owners = np.searchsorted([arc.end for arc in arcs[:-1]], middles)
        kinds: list[ArcKind] = [
            "min" if not width else "max" if width < 0 and arcs[k].kind == "min" else arcs[k].kind
            for k, width in zip(owners.tolist(), widths.tolist(), strict=True)
        ]
        runs = ((kind, list(run)) for kind, run in groupby(range(len(kinds)), kinds.__getitem__))
        return tuple(Arc(float(breaks[r[0]]), float(breaks[r[-1] + 1]), kind) for kind, r in runs)


def _through(breaks: Array, samples: Array) -> Piecewise:
    """The polynomials through `samples`. Constants stay exact."""
    series = Piecewise.through(breaks, samples).coefficients
    flat = (samples == samples[:, :1]).all(axis=1, keepdims=True)
    return Piecewise(breaks, np.where(flat, np.eye(series.shape[1], 1) * samples[:, :1], series))


def _as_share(system: System, name: str) -> tuple[System, Range]:
    """The system with the bounds of a share for this control, and what the share stands for."""
    control = system.controls[name]
    bounds = [control.varying.get(key, Number(getattr(control, key))) for key in SIDES]
    if control.step:
        system, bounds = _by_period(system, name, bounds)
    low, high = (written_out(each, system.definitions) for each in bounds)
    if math.isfinite(control.max - control.min):
        affine, most = (low, minus(high, low)), 1.0
    else:
        upward = math.isinf(control.max)
        affine, most = (low, Number(1.0)) if upward else (high, Number(-1.0)), math.inf
    return system.with_control(name, min=0.0, max=most, off=0.0, varying={}), affine


def _by_period(
    system: System, name: str, bounds: list[Expression]
) -> tuple[System, list[Expression]]:
    """The system with a series for the tightest bounds in each period, and the new `bounds`."""
    system.check_steps([name])
    control = system.controls[name]
    end = system.stated_horizon().max
    starts = np.arange(0, end * (1 - APART), control.step)
    breaks = with_stops(np.append(starts, end), features(system, control.varying.values()))
    sampled = values(system, bounds, within(breaks, chebyshev_points(POINTS))) * [1, -1]
    tightest = np.maximum.reduceat(sampled.max(axis=1), breaks.searchsorted(starts)) * [1, -1]
    for k in np.flatnonzero(tightest[:, 0] > tightest[:, 1])[:1]:
        raise system.error(
            entry_name("controls", name),
            f"no one value lies within its bounds throughout the period from t = {starts[k]:g}. "
            "Shorten its step, or widen them.",
        )
    series = dict(system.series)
    for k, (key, rows) in enumerate(zip(SIDES, tightest.T.tolist(), strict=True)):
        if key in control.varying:
            series[f"{key} of {name}"] = Series((*starts.tolist(), end), (*rows, 0.0), steps=True)
            bounds[k] = Name(f"{key} of {name}")
    return replace(system, series=series), bounds


def _with_idle_cost(system: System, original: System, ranges: Mapping[str, Range]) -> System:
    """The system with a cost on shares that have no effect. It is 0 at the optimum."""
    idle = [
        Call("if", (Call("<=", (width, Number(0.0))), Name(name), Number(0.0)))
        for name, (_, width) in ranges.items()
        if not isinstance(width, Number)
    ]
    if not idle or system.objective is None:
        return system
    run = uncontrolled(original)
    price = IDLE_COST * run.objective_size / run.horizon if run else 1.0
    cost = Call("*", (Name(PRICE), Call("integral", (Call("+", (Number(0.0), *idle)),))))
    return replace(
        system,
        objective=Call("+", (system.objective, cost)),
        parameters={**system.parameters, PRICE: -price if system.maximize else price},
    )


def _with_efforts(original: System, selection: Selection) -> tuple[System, dict[str, Range]]:
    """The system, and what stands for each control that is given by a formula of time."""
    system, ranges = original, dict[str, Range]()
    for name, effort in selection.efforts.items():
        if isinstance(effort, str):
            system = system.with_control(name, constant=True, step=None)
        elif system.varies_in_time(effort):
            ranges[name] = written_out(effort, system.definitions), Number(0.0)
            system = system.with_control(name, min=0.0, max=0.0, off=0.0, varying={})
        else:
            value = float(values(original, [effort], np.zeros(1))[0, 0])
            system = system.with_control(name, min=value, max=value, varying={})
    return system, ranges
