"""The jumps x⁺ = J(x⁻, z, p, t) of a compiled system, at times τ(z, p) that decisions z may set.

Initial values that use a decision count as a first pulse, at t = 0.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.expr.tree import Number, evaluate, names_used
from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.kernel import Kernel, Symbolic, column, symbols
from ocp.numerics.piecewise import APART, Piecewise
from ocp.problem.compiled import CompiledSystem, dependence
from ocp.problem.symbolic import CASADI
from ocp.system.parts import Pulse

# Begins the name of a decision that takes a new value at each pulse which uses it.
HELD = "rounds from "


def just_after(times: Array, controls: Piecewise) -> Array:
    """The times at which `controls` have the values that pulses at `times` use."""
    return np.asarray(times + 10 * APART * controls.breaks[-1])


@dataclass(frozen=True, eq=False)
class JumpMap:
    """One entry of [pulses]: `after` as a function of `inputs`, which are (x, its decisions, t)."""

    inputs: Symbolic
    after: Symbolic
    changed: list[int]


@dataclass(frozen=True, eq=False)
class Event:
    """One time of one pulse. `kind` numbers its JumpMap, and `columns` its decisions."""

    name: str
    kind: int
    columns: Indices


class CompiledPulses:
    """The symbolic `maps` of a system's pulses, their `events`, and the `times` of those."""

    def __init__(self, compiled: CompiledSystem) -> None:
        system, s = compiled.system, compiled.symbols
        pulses, column_of = dict(system.pulses), {name: i for i, name in enumerate(system.controls)}
        if system.initial_decisions:
            pulses = {"": Pulse("", (Number(0.0),), system.initial_decisions), **pulses}
        self.maps: list[JumpMap] = []
        self.events: list[Event] = []
        for kind, (name, pulse) in enumerate(pulses.items()):
            used = names_used(pulse.changes.values(), system.definitions)
            shared = [each for each in system.controls if each in used]
            values = s.values | {each: symbols(each) for each in pulse.members}
            after = [
                evaluate(pulse.changes[x], values, CASADI) if x in pulse.changes else values[x]
                for x in system.equations
            ]
            inputs = column([s.x, *(values[each] for each in (*shared, *pulse.members)), s.t])
            changed = [i for i, x in enumerate(system.equations) if x in pulse.changes]
            self.maps.append(JumpMap(inputs, column(after), changed))
            for k in range(len(pulse.times)):
                own = [*shared, *(members[k] for members in pulse.members.values())]
                self.events.append(
                    Event(name, kind, np.array([column_of[u] for u in own], np.intp))
                )
        self.times = column([s.exactly(time) for each in pulses.values() for time in each.times])
        self.setting: Mask = dependence(self.times, s.u)  # (events, controls)
        self._symbols = s

    def after(self, number: int) -> Symbolic:
        """The states after one event, in the system's own symbols (x, u, p, t)."""
        event, s = self.events[number], self._symbols
        jump, decisions = self.maps[event.kind], [s.u[i] for i in event.columns.tolist()]
        return ca.substitute(jump.after, jump.inputs, column([s.x, *decisions, s.t]))


def _times(compiled: CompiledSystem) -> Kernel:
    times, u = compiled.kept(CompiledPulses).times, compiled.symbols.u
    return compiled.kernel([u], [times])


def _time_gradients(compiled: CompiledSystem) -> Kernel:
    times, u = compiled.kept(CompiledPulses).times, compiled.symbols.u
    return compiled.kernel([u], [ca.jacobian(times, u).T])


def _jump(compiled: CompiledSystem, kind: int) -> Kernel:
    jump = compiled.kept(CompiledPulses).maps[kind]
    return compiled.kernel([jump.inputs], [jump.after])


def _jacobian(compiled: CompiledSystem, kind: int) -> Kernel:
    jump = compiled.kept(CompiledPulses).maps[kind]
    return compiled.kernel([jump.inputs], [ca.jacobian(jump.after, compiled.symbols.x).T])


def _adjoint(compiled: CompiledSystem, kind: int) -> Kernel:
    jump, n = compiled.kept(CompiledPulses).maps[kind], compiled.symbols.x.numel()
    costates = symbols("costates", n)
    gradient = ca.gradient(ca.dot(costates, jump.after), jump.inputs)
    curvature = ca.diag(ca.jacobian(gradient[n:], jump.inputs[n:]))
    return compiled.kernel([costates, jump.inputs], [gradient, curvature])


@dataclass(frozen=True, eq=False)
class Jump:
    """An event as it happened. `inputs` are the states before it, its decisions and its time."""

    number: int
    event: Event
    inputs: Array
    after: Array

    @property
    def before(self) -> Array:
        return self.inputs[: len(self.after)]

    @property
    def time(self) -> float:
        return float(self.inputs[-1])


class Pulses:
    """A system's pulses, at its values of the parameters. `u` is the controls at any one time."""

    def __init__(self, compiled: CompiledSystem, parameters: Array) -> None:
        self._compiled, self._parameters = compiled, parameters
        self.events = compiled.kept(CompiledPulses).events
        self.setting = compiled.kept(CompiledPulses).setting
        self._kernels: dict[tuple[object, int], Kernel] = {}

    def __len__(self) -> int:
        return len(self.events)

    def _kernel(self, build: Callable[[CompiledSystem, int], Kernel], event: Event) -> Kernel:
        if (key := (build, event.kind)) not in self._kernels:
            self._kernels[key] = self._compiled.kept(*key).at(self._parameters)
        return self._kernels[key]

    def times(self, u: Array) -> Array:
        """Each event's time, within the horizon or not."""
        return self._compiled.kept(_times).at(self._parameters)(u)[0] if self else np.zeros(0)

    @cached_property
    def held(self) -> dict[int, Array]:
        """For each HELD decision, by its column, the times at which it changes."""
        names = list(self._compiled.system.controls)
        times = self.times(np.zeros(len(names)))
        return {
            i: np.unique(times[[i in event.columns for event in self.events]])[1:]
            for i, name in enumerate(names)
            if name.startswith(HELD)
        }

    def decisions(self, controls: Piecewise, due: list[tuple[int, float]]) -> Array:
        """The values of `controls` for the events that are `due` at one break."""
        return controls(just_after(np.array(due[0][1]), controls)) if self.held else controls.first

    def time_gradients(self, u: Array) -> Array:
        """∂τ/∂u: (events, controls)."""
        kernel = self._compiled.kept(_time_gradients).at(self._parameters)
        return kernel(u)[0].reshape(len(self), -1)

    def by_break(self, u: Array, breaks: Array) -> dict[int, list[tuple[int, float]]]:
        """The events within the horizon, with their times, by the break that each is nearest to.

        Those at one break come in the order of the file.
        """
        if not self:
            return {}
        times, end = self.times(u), breaks[-1]
        nearest = np.searchsorted((breaks[1:] + breaks[:-1]) / 2, times)
        due: dict[int, list[tuple[int, float]]] = {}
        for k in np.flatnonzero(np.abs(times - end / 2) <= (0.5 + APART) * end).tolist():
            due.setdefault(int(nearest[k]), []).append((k, float(times[k])))
        return dict(sorted(due.items()))

    def apply(self, due: list[tuple[int, float]], x: Array, u: Array) -> list[Jump]:
        """The events that are `due` at one break, one after another from the states `x`."""
        jumps = []
        for number, time in due:
            event = self.events[number]
            inputs = np.concatenate([x, u[event.columns], [time]])
            x = self._kernel(_jump, event)(inputs)[0]
            jumps.append(Jump(number, event, inputs, x))
        return jumps

    def jacobian(self, jump: Jump) -> Array:
        """∂x⁺/∂x⁻."""
        return self._kernel(_jacobian, jump.event)(jump.inputs)[0].reshape(len(jump.after), -1)

    def adjoint(self, jump: Jump, costates: Array) -> tuple[Array, Array]:
        """The gradient of λ⁺·J in its inputs, and its second derivative in each decision and in t.

        The gradient's entries for x are λ⁻. `costates` may have a row for each functional.
        """
        gradient, curvature = self._kernel(_adjoint, jump.event)(costates, jump.inputs)
        return gradient, curvature

    def backward(self, jumps: list[Jump], costates: Array) -> list[Array]:
        """The costates before each of the jumps at one break, and lastly after them all."""
        stages = [costates]
        for jump in reversed(jumps):
            stages.append(self.adjoint(jump, stages[-1])[0][..., : len(jump.after)])
        return stages[::-1]
