"""A system's formulas along given curves, in NumPy, so that nothing has to be compiled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ocp.expr.functions import arithmetic_from
from ocp.expr.tree import TIME, Expression, Number, evaluate, names_used
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import APART, Piecewise
from ocp.problem.pulses import Event, Jump
from ocp.system.parts import Pulse, Series
from ocp.system.system import System

NUMPY = arithmetic_from(
    np,
    {
        "number": np.float64,
        "abs": np.abs,
        "min": np.fmin,
        "max": np.fmax,
        "and": np.logical_and,
        "or": np.logical_or,
        "if": np.where,
    },
)


def along(
    system: System,
    formulas: Sequence[Expression],
    times: Array,
    states: Array | Piecewise | None = None,
    controls: Array | Piecewise | None = None,
    others: Mapping[str, Any] | None = None,
) -> Array:
    """The `formulas` at `times`, on a new last axis.

    The `states` and `controls` are curves, or their values there. `others` has any further names.
    """
    used = names_used(formulas, system.definitions)
    values: dict[str, Any] = {
        k: np.float64(system.parameters[k]) for k in system.parameters.keys() & used
    }
    values |= {TIME: times, **(others or {})}
    for table, columns in ((system.equations, states), (system.controls, controls)):
        places = {name: i for i, name in enumerate(table) if name in used}
        if isinstance(columns, Piecewise):
            own = columns.components(np.array([*places.values()], np.intp))(times)
            values |= {name: own[..., k] for k, name in enumerate(places)}
        elif columns is not None:
            values |= {name: columns[..., i] for name, i in places.items()}
    values |= {name: _sampled(system.series[name], times) for name in system.series.keys() & used}
    results = np.empty((*times.shape, len(formulas)))
    with np.errstate(all="ignore"):
        for name, definition in system.definitions.items():
            if name in used:
                values[name] = np.asarray(evaluate(definition, values, NUMPY), float)
        for k, formula in enumerate(formulas):
            results[..., k] = evaluate(formula, values, NUMPY)
    return results


class Events:
    """A system's pulses, numbered as its compiled `Pulses` are."""

    def __init__(self, system: System) -> None:
        self._system, self._pulses = system, dict(system.pulses)
        if system.initial_decisions:
            self._pulses = {"": Pulse("", (Number(0.0),), system.initial_decisions), **self._pulses}
        columns = {name: i for i, name in enumerate(system.controls)}
        self._rows = {name: i for i, name in enumerate(system.equations)}
        self.events: list[Event] = []
        for kind, (name, pulse) in enumerate(self._pulses.items()):
            used = names_used(pulse.changes.values(), system.definitions)
            shared = sorted(columns[each] for each in used if each in columns)
            for k in range(len(pulse.times)):
                own = [*shared, *(columns[members[k]] for members in pulse.members.values())]
                self.events.append(Event(name, kind, np.array(own, np.intp)))

    def jumps(self, initial: Array, u: Array, states: Piecewise) -> dict[int, list[Jump]]:
        """The events at each break of the `states`, which start from `initial`."""
        formulas = [time for pulse in self._pulses.values() for time in pulse.times]
        times, breaks = along(self._system, formulas, np.zeros(()), None, u), states.breaks
        nearest = np.searchsorted((breaks[1:] + breaks[:-1]) / 2, times).tolist()
        jumps: dict[int, list[Jump]] = {}
        for number in np.flatnonzero(np.abs(times / breaks[-1] - 0.5) <= 0.5 + APART).tolist():
            earlier = jumps.setdefault(k := nearest[number], [])
            before = earlier[-1].after if earlier else states.ends[k - 1] if k else initial
            earlier.append(self.jump(number, float(times[number]), before, u))
        return dict(sorted(jumps.items()))

    def jump(self, number: int, time: float, before: Array, u: Array) -> Jump:
        """One event, from the states `before` it and under the decisions `u`."""
        event, after = self.events[number], before.copy()
        pulse, decisions = self._pulses[event.name], u[event.columns]
        amounts = dict(
            zip(pulse.members, decisions[len(decisions) - len(pulse.members) :], strict=True)
        )
        changed = along(self._system, [*pulse.changes.values()], np.array(time), before, u, amounts)
        after[[self._rows[state] for state in pulse.changes]] = changed
        return Jump(number, event, np.concatenate([before, decisions, [time]]), after)


def _sampled(series: Series, times: Array) -> Array:
    if not series.steps:
        return np.asarray(np.interp(times, series.times, series.values))
    rows = np.maximum(np.searchsorted(series.times, times, side="right"), 1) - 1
    return np.asarray(np.array(series.values)[rows])
