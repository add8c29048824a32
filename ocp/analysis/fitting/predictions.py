"""What the uncontrolled model predicts for each row of the data, as a function of the unknowns.

Where a fit's integration must stop, and how the states and their derivatives jump there.

At a pulse x⁺ = J(x⁻, p), so ∂x⁺ = J_x ∂x⁻ + J_p. Where the rates jump from f⁻ to f⁺ at a time τ(p),
the states are continuous, and ∂x⁺ = ∂x⁻ + (f⁻ − f⁺) ∂τ.

The state at which the uncontrolled model settles, with its derivatives in the unknowns.

Both are integrated until they stop changing. Newton's method would be quicker, but it can find an
equilibrium that is never reached, and has no unique answer when a population is conserved.

The predictions again, from the fitted model as any command would read it, and by LSODA.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

import casadi as ca
import numpy as np

from ocp.analysis.fitting.unknowns import Unknown
from ocp.common.frozen import FrozenMap
from ocp.expr.tree import JUMPS, TIME, Call, Expression, calls, evaluate, names_used
from ocp.model.counters import running_totals
from ocp.model.model import Model
from ocp.model.observations import Observations
from ocp.model.series import earliest_time
from ocp.numerics.arrays import Array, Indices
from ocp.numerics.explicit import Jumps, Sensitivities
from ocp.numerics.integrate import TERMS
from ocp.numerics.kernel import Kernel, Symbolic, column, symbols
from ocp.numerics.piecewise import APART, INSET, Piecewise, spread
from ocp.passes.pipeline import RTOL
from ocp.problem.compiled import CompiledSystem, dependence, kinks_and_jumps
from ocp.problem.problem import problem_of
from ocp.problem.run_in import PIECES, feeding_back, settled
from ocp.problem.symbolic import CASADI, Symbols
from ocp.results.populations import check_states
from ocp.simulation.replay import replay, time_features
from ocp.system.parts import Horizon

# An infection is followed this far below the usual floor, since it may return from a deep trough.
TROUGH = 1e-24


class RunInToEquilibrium:
    """Integrates x' = f(x, p, t), with t just before 0, by the rules of `ocp.problem.run_in`."""

    def __init__(self, x: Symbolic, p: Symbolic, t: Symbolic, f: Symbolic, window: float) -> None:
        rate = ca.substitute(f, t, ca.SX(-1e-6 * window))
        # Explicit steps would hover round the equilibrium, at the edge of their stability.
        self._solve = Sensitivities(x, p, t, rate, column([]), stiff=True)
        self._unused, self._window = ~feeding_back(dependence(f, x)), window

    def __call__(self, start: Array, p: Array, rtol: float, floors: Array) -> Array | None:
        """`start` and the result have a row of values, then any rows of derivatives.

        None if the model does not settle.
        """
        for depth in (np.where(start[0] > 0, TROUGH, 1.0), 1.0):
            if (found := self._settled(start, p, rtol, depth * floors)) is not None:
                return found
        return None

    def _settled(self, start: Array, p: Array, rtol: float, floors: Array) -> Array | None:
        def advance(y: Array, length: float) -> Array | None:
            path = self._solve(y, p, np.array([0.0, length]), {}, rtol, floors)
            return None if path is None else np.asarray(path[-1])

        return settled(advance, start, self._window, self._unused, rtol * floors, rtol)


def all_names(model: Model, formulas: Iterable[Expression]) -> set[str]:
    """The names that `formulas` use, directly or through definitions and parameters."""
    follow = {
        name: each for name, each in model.parameter_formulas.items() if name not in model.fit
    }
    return names_used(formulas, {**follow, **model.definitions})


def moving_jumps(model: Model, formulas: Iterable[Expression]) -> list[Call]:
    """The conditions and remainders in `formulas` whose times depend on an unknown."""
    formulas = list(formulas)
    used = names_used(formulas, model.definitions)
    formulas += [each for name, each in model.definitions.items() if name in used]
    found = {c: all_names(model, [c]) for each in formulas for c in calls(each, *JUMPS)}
    return [c for c, its in found.items() if its & set(model.fit) and its & {TIME, *model.series}]


class Events:
    """For an `observed_model`, whose symbols `s` are in terms of the unknowns `own`.

    `rates` are those of the states and of the counts, and `off` is the controls' values.
    `timing` has the place in [fit] of each value that sets the time of a jump.
    """

    def __init__(
        self, model: Model, s: Symbols, own: Symbolic, off: Symbolic, rates: Symbolic, times: Array
    ) -> None:
        problem, self._states = problem_of(model.system), s.x.numel()
        self._start, self._end = earliest_time(model.run_in), times[-1]
        stops = [problem.kept(time_features), problem.pulses.times(problem.off).clip(0, self._end)]
        if self._start:
            times = np.append(self._start, times)
            stops.append(kinks_and_jumps(problem.compiled, problem.parameters, self._start, 0)[0])
            if ca.depends_on(rates, s.t):  # so that no step passes over a short season
                stops.append(np.linspace(self._start, 0, PIECES + 1))
        self._breaks = reduce(_with_stops, stops, times)

        maps = {name: _jump_map(model, name, s, own, off) for name in model.pulses}
        later = self._breaks[self._breaks >= 0]
        self._pulses = [
            (float(later[k]), jump)
            for k, due in problem.pulses.by_break(problem.off, later).items()
            for number, _ in due
            if (jump := maps.get(problem.pulses.events[number].name))
        ]
        moving = moving_jumps(model, (each for _, each in model.system.formulas()))
        self.move, used = bool(moving), all_names(model, moving)
        self.timing = [index for index, name in enumerate(model.fit) if name in used]
        if moving:
            self._compiled = CompiledSystem(model.system, {})
            self._parameters = Kernel([own], [column([s.values[n] for n in model.parameters])])
            self._rates = Kernel([s.t, s.x, own], [rates])
            switches = column([_switch(each, s) for each in moving])
            slopes = [ca.jacobian(switches, s.t), ca.jacobian(switches, own).T]
            self._switches = Kernel([s.t, own], [switches, *slopes])

    def __call__(self, own: Array) -> tuple[Array, Jumps]:
        """The breaks from the start of the run-in to the last observation, and the jumps."""
        breaks, changes = self._breaks, dict[float, list[Callable[[Array], Array]]]()
        if self.move:
            times, shifts = self._moving_times(own)
            breaks = _with_stops(breaks, times)
            for time, shift in zip(times.tolist(), shifts, strict=True):
                changes[time] = [partial(self._shifted, time, shift, own)]
        for time, jump in self._pulses:
            changes.setdefault(time, []).append(partial(self._pulsed, jump, time, own))
        at: dict[int, list[Callable[[Array], Array]]] = {}
        for k, each in zip(nearest(breaks, np.array(list(changes))), changes.values(), strict=True):
            at.setdefault(int(k), []).extend(each)
        return breaks, {k: partial(reduce, _applied, each) for k, each in at.items()}

    def _moving_times(self, own: Array) -> tuple[Array, Array]:
        """The times τ at which a switch g crosses zero, and ∂τ = −g_p / g_t for each."""
        span = self._end - self._start
        parameters = self._parameters(own)[0]
        times = np.sort(kinks_and_jumps(self._compiled, parameters, self._start, self._end)[1])
        times = times[np.diff(times, prepend=self._start) > APART * span]
        if not len(times):
            return times, np.zeros((0, len(own)))
        values, slopes, gradients = self._switches(times[:, None], own)
        # A switch also changes sign where a remainder in it wraps round, but is not zero there.
        crossing = np.abs(values) < APART * span * np.abs(slopes)
        rows = np.flatnonzero(crossing.any(axis=1))
        which = crossing[rows].argmax(axis=1)
        gradients = gradients.reshape(len(times), -1, len(own))
        return times[rows], -gradients[rows, which] / slopes[rows, which, None]

    def _shifted(self, time: float, shift: Array, own: Array, y: Array) -> Array:
        if len(y) == 1:
            return y
        sides = time + INSET * (self._end - self._start) * np.array([[-1.0], [1.0]])
        before, after = self._rates(sides, y[0, : self._states], own)[0]
        return np.vstack([y[:1], y[1:] + np.outer(shift, before - after)])

    def _pulsed(self, jump: Kernel, time: float, own: Array, y: Array) -> Array:
        n, y = self._states, y.copy()
        y[0, :n], jacobian = jump(y[0, :n], own, np.array([time]))
        if len(y) > 1:
            jacobian = jacobian.reshape(-1, n)
            y[1:, :n] = y[1:, :n] @ jacobian[:n] + jacobian[n:]
        return y


def _applied(y: Array, change: Callable[[Array], Array]) -> Array:
    return change(y)


def _jump_map(model: Model, name: str, s: Symbols, own: Symbolic, off: Symbolic) -> Kernel | None:
    """J and its Jacobian with the controls off. None if the pulse then changes nothing."""
    pulse = model.pulses[name]
    if not pulse.times:
        return None
    values: Mapping[str, Symbolic] = s.values | {
        u: s.values[z[0]] for u, z in pulse.members.items()
    }
    after = [
        evaluate(pulse.changes[x], values, CASADI) if x in pulse.changes else values[x]
        for x in model.equations
    ]
    new = ca.substitute(column(after), s.u, off)
    if ca.is_equal(new, s.x):
        return None
    return Kernel([s.x, own, s.t], [new, ca.jacobian(new, column([s.x, own]))])


def _switch(jump: Call, s: Symbols) -> Symbolic:
    """What passes smoothly through zero when a condition changes, or a remainder wraps round."""
    a, b = map(s.exactly, jump.arguments)
    return a / b - ca.floor(a / b + 0.5) if jump.function == "mod" else a - b


def nearest(breaks: Array, times: Array) -> Indices:
    return np.searchsorted((breaks[1:] + breaks[:-1]) / 2, times)


def _with_stops(breaks: Array, stops: Array) -> Array:
    """As `piecewise.with_stops`, for breaks that start before 0 if there is a run-in."""
    apart, stops = APART * (breaks[-1] - breaks[0]), np.sort(stops)
    stops = stops[np.diff(stops, prepend=-np.inf) > apart]
    return np.union1d(breaks, stops[np.abs(stops - breaks[nearest(breaks, stops)]) > apart])


# A state keeps its relative accuracy down to this share of its initial value or, if that is 0,
# of the least initial value that is not.
DEPTH = 1e-6


def observed_model(model: Model) -> Model:
    """The model up to its last observation, with no totals but those of the data."""
    end = max(series.times[-1] for series in model.data.values())
    totals = {n: Call("integral", (s.formula,)) for n, s in model.data.items() if s.incidence}
    return replace(
        model,
        horizon=Horizon(end, end),
        horizon_formula=None,
        objective=None,
        constraints=FrozenMap(),
        outcomes=FrozenMap(totals),
    )


class Predictions:
    """The predictions and spreads of `data`, at the coordinates z of the unknowns."""

    def __init__(
        self, model: Model, unknowns: Sequence[Unknown], data: Mapping[str, Observations]
    ) -> None:
        z = symbols("z", len(unknowns))
        own = z[: len(model.fit)]  # the spreads that follow do not enter the equations
        values = {each.name: each.value(z[i], ca) for i, each in enumerate(unknowns)}
        spreads = {each.series: values[each.name] for each in unknowns}
        observed = observed_model(model)
        s = Symbols(observed.system, _parameters(model, values))
        off = column(
            [
                s.of(each.formulas["off"]) if "off" in each.formulas else ca.SX(each.off)
                for each in model.controls.values()
            ]
        )
        formulas = column([s.of(series.formula) for series in data.values()])
        f, formulas = ca.substitute([s.dynamics, formulas], [s.u], [off])
        counted = [i for i, series in enumerate(data.values()) if series.incidence]
        g = column([formulas[i] for i in counted])

        initial = [values.get(n, s.of(each)) for n, each in model.initial_formulas.items()]
        start = column([*initial, ca.SX.zeros(len(counted))])
        spread = column(
            [s.of(e.spread) if e.spread else spreads.get(n, ca.SX(1)) for n, e in data.items()]
        )
        self._at_start = Kernel(
            [z], [ca.horzcat(start, ca.jacobian(start, own)), spread, ca.jacobian(spread, z).T]
        )
        self._observed = Kernel(
            [s.x, own, s.t], [formulas, ca.jacobian(formulas, column([s.x, own])).T]
        )
        self._coefficients = s.x, own, s.t, f, start[: len(initial)]
        self._times = [np.array(series.times) for series in data.values()]
        times = np.unique(np.concatenate([[0.0], *self._times]))
        self.end = float(times[-1])
        self.events = Events(observed, s, own, off, column([f, g]), times)
        self._solve = Sensitivities(s.x, own, s.t, f, g)
        self._settle = (
            RunInToEquilibrium(s.x, own, s.t, f, times[-1]) if model.run_in == math.inf else None
        )
        self._integral_of = {i: len(initial) + k for k, i in enumerate(counted)}
        self._totals = np.isin(list(model.equations), running_totals(model))
        self._states, self._own = len(initial), len(model.fit)
        self._count_floors = [
            DEPTH * min((abs(y) for y in series.values if y), default=1.0)
            for series in data.values()
            if series.incidence
        ]

    def spreads(self, z: Array) -> tuple[Array, Array]:
        """Each series' spread, and its gradient as a row."""
        _, values, gradients = self._at_start(z)
        return values, gradients.reshape(len(values), -1)

    def rate_sensitivities(self) -> Callable[[Array], Array]:
        """A function of z: how much a unit step in each entry of [fit] changes the model's rates.

        The rates are the entries of the Jacobian at the initial state, at times across the data.
        The result is NaN for an entry that is not in the equations, or that sets an initial value.
        """
        x, own, t, f, start = self._coefficients
        rates = column(ca.jacobian(f, x).nonzeros())
        changes = ca.substitute(ca.jacobian(rates, own), x, start)
        kernel = Kernel([t, own], [column([ca.norm_inf(c) for c in ca.horzsplit(changes)])])
        names = set(map(str, ca.symvar(f))) - set(map(str, ca.symvar(start)))
        acts = np.array([str(each) in names for each in ca.vertsplit(own)])
        times = self.end * np.linspace(0.01, 0.99, 7)[:, None]
        return lambda z: np.where(acts, kernel(times, z[: self._own])[0].max(axis=0), np.nan)

    def __call__(self, z: Array, rtol: float, *, derivatives: bool = False) -> list[Array] | None:
        """For each series, a column of predictions; with `derivatives`, one more for each [fit].

        A row at the time of a pulse sees the states after it. None if there is no solution.
        """
        n, own = self._states, z[: self._own]
        start = self._at_start(z)[0].reshape(1 + len(own), -1)[: None if derivatives else 1]
        sizes = np.abs(start[0, :n])
        least = sizes[sizes > 0].min(initial=1.0)
        floors = np.append(DEPTH * np.maximum(sizes, least), self._count_floors)
        if not np.isfinite(start).all():
            return None
        if self._settle:
            if (settled := self._settle(start[:, :n], own, rtol, floors[:n])) is None:
                return None
            start[:, :n] = np.where(self._totals, start[:, :n], settled)
        breaks, jumps = self.events(own)
        if breaks[0] < 0 and self._totals.any():
            zero = int(np.searchsorted(breaks, 0.0))
            jumps = {**jumps, zero: partial(self._restarted, start, jumps.get(zero))}
        if (y := self._solve(start, own, breaks, jumps, rtol, floors)) is None:
            return None
        y, breaks, found = y[breaks >= 0], breaks[breaks >= 0], []
        for i, times in enumerate(self._times):
            rows = np.searchsorted(breaks, times)
            if i in self._integral_of:
                pieces = y[1 : rows[-1] + 1, :, self._integral_of[i]]
                # A first row at t = 0 has no piece. It is always a missing observation.
                found.append(np.add.reduceat(pieces, np.append(0, rows[:-1])))
                continue
            values, gradients = self._observed(y[rows, 0, :n], own, times[:, None])
            found.append(values[:, [i]])
            if derivatives:
                gradient = gradients.reshape(len(rows), len(self._times), -1)[:, i]
                total = np.einsum("tps,ts->tp", y[rows, 1:, :n], gradient[:, :n]) + gradient[:, n:]
                found[-1] = np.hstack([found[-1], total])
        return found

    def _restarted(self, start: Array, then: Callable[[Array], Array] | None, y: Array) -> Array:
        """`y` after a run-in, with its running totals back at their `start`, before any pulse."""
        y, totals = y.copy(), np.flatnonzero(self._totals)
        y[:, totals] = start[:, totals]
        return then(y) if then else y


def _parameters(model: Model, unknown: Mapping[str, Symbolic]) -> dict[str, Symbolic]:
    """Each parameter in terms of the unknowns: one that is a formula of them follows them."""
    values: dict[str, Symbolic] = {}
    for name, formula in model.parameter_formulas.items():
        values[name] = unknown[name] if name in unknown else evaluate(formula, values, CASADI)
    return values


def replayed(fitted: Model) -> list[Array]:
    """The prediction for each row of each series. Raises DivergedError if there is none.

    A fit in which a population goes negative is refused, as any other run is.
    """
    problem = problem_of(observed_model(fitted).system)
    end, s = problem.horizon.max, problem.compiled.symbols
    trajectory = replay(problem, Piecewise.constant(end, problem.off), RTOL)
    states = trajectory.states
    check_states(fitted, states.breaks, states(states.breaks)[:, : problem.states])
    formulas = column([s.of(series.formula) for series in fitted.data.values()])
    kernel = problem.compiled.kernel([s.x, s.u, s.t], [formulas]).at(problem.parameters)

    def observed(times: Array, x: Array) -> Array:
        return kernel(x, problem.off, times[:, None])[0]

    nodes, weights = np.polynomial.legendre.leggauss(TERMS)
    found = []
    for index, series in enumerate(fitted.data.values()):
        times = np.array(series.times)
        if not series.incidence:
            x = states(times, states.piece(times + APART * end))  # after any pulse at that time
            x[times == end] = trajectory.end[: problem.states]
            found.append(observed(times, x)[:, index])
            continue
        breaks = np.union1d(states.breaks[states.breaks < times[-1]], times)
        points = spread(breaks, nodes).ravel()
        rates = observed(points, states(points))[:, index].reshape(-1, TERMS)
        rows = np.searchsorted(times, breaks[1:])
        pieces = rates @ weights * np.diff(breaks) / 2
        found.append(np.bincount(rows, pieces, len(times)).astype(float))
    return found
