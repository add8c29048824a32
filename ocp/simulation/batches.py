"""Many systems with the same formulas, run in and replayed by one integration.

LSODA holds each component to its own tolerance, so the results are as accurate as those of one
replay each. They share their breaks, and Python is called once for them all.
"""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import casadi as ca
import numpy as np

from ocp.expr.tree import JUMPS, calls, names_used
from ocp.numerics.arrays import Array, Mask, nonzero, positive
from ocp.numerics.integrate import CALLS, DEEPEST, TERMS, DivergedError, Integrator, deepest
from ocp.numerics.kernel import Loop, column
from ocp.numerics.piecewise import Piecewise, basis, inside, with_ends, with_stops
from ocp.problem.compiled import CompiledSystem, kinks_and_jumps
from ocp.problem.problem import Problem
from ocp.problem.run_in import RTOL, initial_state
from ocp.simulation.replay import FINEST, ROUGH, replay, series_fit, smooth_between, time_features
from ocp.simulation.trajectory import Trajectory
from ocp.simulation.troughs import LOW, compartments
from ocp.system.system import System

T = TypeVar("T")

# The scan of time sees a sum over the batch, in which each member's part is this much smaller.
MOST_SCANNED = 64


class Member(Problem):
    """A problem that stops wherever any other in its `batch` must."""

    batch: Batch

    def kept(self, build: Callable[..., T], *key: Any) -> T:
        if build is time_features:
            return cast(T, self.batch.features)
        return super().kept(build, *key)

    def with_values(self, values: Mapping[str, float]) -> Member:
        """A copy with other values of some parameters that only its objective uses."""
        other = copy.copy(self)
        other.system = replace(self.system, parameters={**self.system.parameters, **values})
        other.parameters, other._kept = np.array([*other.system.parameters.values()]), {}
        return other

    @property
    def kinks(self) -> Array:
        return self.batch.breakpoints[0]

    @property
    def jumps(self) -> Array:
        return self.batch.breakpoints[1]


def members(systems: Sequence[System]) -> list[Member]:
    """A problem for each of these systems, which have one fixed horizon, in batches."""
    problems = [Member(each) for each in systems]
    alike: dict[CompiledSystem, list[Member]] = defaultdict(list)
    for problem in problems:
        alike[problem.compiled].append(problem)
    for own in alike.values():
        batch = Batch(own)
        for problem in own:
            problem.batch = batch
    return problems


def after_run_ins(systems: Sequence[System]) -> list[System]:
    """The systems that start where the run-ins of these end."""
    if not systems or not (length := systems[0].run_in):
        return list(systems)
    problems = members([replace(each, run_in=0.0) for each in systems])
    ends: dict[Member, Array] = {}
    for batch in dict.fromkeys(each.batch for each in problems if length < math.inf):
        with suppress(DivergedError), np.errstate(all="ignore"):
            ends |= zip(batch.problems, batch.run_in(length), strict=True)
    started = []
    for system, problem in zip(systems, problems, strict=True):
        if problem not in ends:  # which settles, or says why it cannot
            ends[problem] = initial_state(system, problem.compiled, problem.parameters)
        initial = dict(zip(system.equations, ends[problem].tolist(), strict=True))
        initial |= {state: system.initial[state] for state in system.running_totals}
        started.append(replace(system, run_in=0.0, initial=initial, running_totals=frozenset()))
    return started


def replays(
    problems: Sequence[Member], schedules: Sequence[Piecewise], rtol: float
) -> list[Trajectory]:
    """The trajectory of each problem under its schedule. A problem may come more than once."""
    places: dict[Batch, list[int]] = defaultdict(list)
    for k, problem in enumerate(problems):
        places[problem.batch].append(k)
    runs: dict[int, Trajectory] = {}
    for own in (each for each in places.values() if len(each) > 1):
        with suppress(DivergedError):
            together = _together([problems[k] for k in own], [schedules[k] for k in own], rtol)
            runs |= {k: run for k, run in zip(own, together, strict=True) if run}
    pairs = enumerate(zip(problems, schedules, strict=True))
    return [runs.get(k) or replay(*each, rtol) for k, each in pairs]


class Batch:
    """Problems that share one compilation."""

    def __init__(self, problems: Sequence[Member]) -> None:
        self.problems, self.compiled = problems, problems[0].compiled
        self.end = problems[0].horizon.max

    @cached_property
    def breakpoints(self) -> list[Array]:
        """The times of all the members' kinks, and those of their jumps."""
        return [inside(each, self.end) for each in self._breakpoints(0.0, self.end)]

    @cached_property
    def features(self) -> Array:
        """Times between which every member's equations are smooth, simple functions of time."""
        return self._features(0.0, self.end, self.breakpoints[0])

    def run_in(self, length: float) -> Array:
        """Each member's states after so long without control, from t = -length."""
        problems, n = self.problems, self.problems[0].states
        kinks = inside(self._breakpoints(-length, 0.0)[0] + length, length)
        breaks = with_ends(self._features(-length, length, kinks), length)
        off = Piecewise.constant(length, np.concatenate([each.off for each in problems]))
        start = np.array([each.initial for each in problems])
        sizes = np.where(start > 0, deepest(start), RTOL * _positive_rows(start)).ravel()
        integrate = _Stacked(problems, self.compiled.kept(_rates, False), -length)
        end = integrate(off.split(breaks), start.ravel(), rtol=RTOL, sizes=sizes, fit=np.inf)[1]
        return np.where((end < 0) & (end > -sizes), 0.0, end).reshape(-1, n)

    def _breakpoints(self, start: float, end: float) -> list[Array]:
        switching = self.compiled.kept(_switching)
        distinct = {p.parameters[switching].tobytes(): p.parameters for p in self.problems}
        times = [kinks_and_jumps(self.compiled, each, start, end) for each in distinct.values()]
        return [np.concatenate(each) for each in zip(*times, strict=True)]

    def _features(self, start: float, length: float, kinks: Array) -> Array:
        s, loop = self.compiled.symbols, self.compiled.kept(_terms)
        if not ca.depends_on(s.terms, s.t):
            return kinks
        # Use random states and controls: a zero could cancel a time-dependent term.
        random, points = np.random.default_rng(0), []
        for each in self.problems:
            x = each.initial + positive(np.abs(each.initial)) * random.uniform(0.05, 0.1)
            low = np.clip(each.off - 1, each.lower, each.upper)
            u = low + np.minimum(each.upper - low, 2) * random.uniform(0.2, 0.4, len(low))
            points.append(np.concatenate([x, u, each.parameters]))
        sizes: dict[int, Array] = {}

        def rates(times: Array) -> Array:
            """Sums over the members of their terms, each relative to its size at the first call."""
            at, terms = start + times.reshape(-1, 1), np.empty((times.size, s.terms.numel()))
            sums = np.zeros((1 + (len(points) - 1) // MOST_SCANNED, *terms.shape))
            for k, point in enumerate(points):
                loop(at, point, terms)
                if not np.isfinite(terms.sum()):
                    np.nan_to_num(terms, copy=False, posinf=0, neginf=0)
                if k not in sizes:
                    sizes[k] = 1 / nonzero(np.sqrt(np.einsum("ij,ij->j", terms, terms)))
                terms *= sizes[k]
                sums[k // MOST_SCANNED] += terms
            return np.asarray(np.hstack(list(sums)).reshape(*times.shape, -1))

        return smooth_between(rates, kinks, length)


def _switching(compiled: CompiledSystem) -> Mask:
    """The parameters on which the time of a kink or a jump may depend."""
    system = compiled.system
    kinked = [c for _, each in system.formulas() for c in calls(each, *JUMPS, "abs", "min", "max")]
    used = names_used(filter(system.varies_in_time, kinked), system.definitions)
    return np.array([name in used for name in system.parameters], bool)


def _terms(compiled: CompiledSystem) -> Loop:
    s = compiled.symbols
    return Loop(ca.Function("terms", [s.t, column([s.x, s.u, s.p])], [ca.densify(s.terms)]))


def _rates(compiled: CompiledSystem, integrals: bool) -> Loop:
    """The rates times a step's length, from a member's states, controls and parameters."""
    s, step = compiled.symbols, ca.SX.sym("step")
    y = column([s.x, s.q]) if integrals else s.x
    rates = column([s.dynamics, s.integrands]) if integrals else s.dynamics
    inputs = [y, s.u, s.p, column([s.t, step])]
    return Loop(ca.Function("rates", inputs, [ca.densify(step * rates)]))


class _Stacked(Integrator):
    """An Integrator of the problems side by side, whose time begins at `start`."""

    def __init__(self, problems: Sequence[Problem], loop: Loop, start: float = 0.0) -> None:
        size, controls = loop.function.numel_in(0), len(problems[0].off)
        self._loop, self._start, self._band = loop, start, size - 1
        self._constants, self._frame = np.zeros(0), np.zeros(6)
        self._series = np.zeros((TERMS, len(problems) * controls))
        self._y, self._result = np.zeros((2, len(problems), size))
        self._u, self._time = np.zeros((len(problems), controls)), np.zeros(2)
        self._parameters = np.array([each.parameters for each in problems])
        self._limits = np.hstack([each.limits for each in problems])

    def _rate(self, pieces: int) -> Callable[[Array, float], Array]:
        count, arrays = len(self._y), (self._y, self._u, self._parameters, self._time, self._result)
        self._loop.compiled(CALLS * pieces * count)
        run, rows = self._loop.over(*arrays), (0,) * len(arrays)
        y, u, result = self._y.reshape(-1), self._u.reshape(-1), self._result.reshape(-1)

        def evaluate(value: Array, at: float) -> Array:
            now, step, local, pace, first, last = self._frame.tolist()
            y[:], self._time[:] = (
                value,
                (self._start + min(max(now + step * at, first), last), step),
            )
            series = self._series[: self._terms]
            levels = basis(np.array(local + pace * at), self._terms) @ series
            np.minimum(np.maximum(levels, self._limits[0]), self._limits[1], out=u)
            run(count, rows)
            return result

        return evaluate

    def __call__(self, driver: Piecewise, start: Array, **options: Any) -> tuple[Piecewise, Array]:
        self._terms = driver.coefficients.shape[1]
        return super().__call__(driver, start, **options)


def _positive_rows(values: Array) -> Array:
    return np.array([positive(row) for row in np.abs(values)])


def _together(
    problems: Sequence[Member], schedules: Sequence[Piecewise], rtol: float
) -> list[Trajectory | None]:
    """The replays of one batch, with None for any whose trough is too deep to follow unlifted."""
    batch, n, count = problems[0].batch, problems[0].states, len(problems)
    times = [p.pulses.times(u.first) for p, u in zip(problems, schedules, strict=True)]
    breaks = common_breaks(
        [*(each.breaks for each in schedules), batch.features, *times], batch.end
    )
    driver = Piecewise.stacked(breaks, *schedules)
    due: dict[int, list[tuple[int, list[tuple[int, float]]]]] = defaultdict(list)
    for i, (problem, schedule) in enumerate(zip(problems, schedules, strict=True)):
        for k, events in problem.pulses.by_break(schedule.first, breaks).items():
            due[k].append((i, events))

    def jump(k: int, y: Array) -> Array:
        rows = y.reshape(count, -1).copy()
        for i, events in due.get(k, ()):
            rows[i, :n] = (
                problems[i].pulses.apply(events, rows[i, :n], schedules[i].first)[-1].after
            )
        return rows.ravel()

    start = np.array([np.append(each.initial, np.zeros(each.integrals)) for each in problems])
    states = np.broadcast_to(np.arange(start.shape[1]) < n, start.shape)
    populations = np.zeros(start.shape, bool)
    populations[:, :n] = [each.kept(compartments) for each in problems]
    integrate = _Stacked(problems, batch.compiled.kept(_rates, True))

    def solved(rtol: float, sizes: Array) -> tuple[Piecewise, Array]:
        fit = np.where(states, series_fit(rtol), np.inf).ravel()
        sizes = np.where(populations, DEEPEST, sizes).ravel()
        return integrate(driver, start.ravel(), rtol=rtol, sizes=sizes, fit=fit, jump=jump)

    least = 1e-12 * _positive_rows(start)
    peaks = solved(ROUGH, least)[0].peaks().reshape(start.shape)
    sizes = np.where(states, np.maximum(1e-9 * peaks, least), 1e-2 * _positive_rows(peaks))
    path, last = solved(max(rtol, FINEST), sizes)
    series = path.coefficients.reshape(*path.coefficients.shape[:2], *start.shape)
    levels = path.sizes().reshape(-1, *start.shape)
    deep = np.asarray((populations & (levels > 0) & (levels < LOW)).any(axis=(0, 2)))
    ends = np.hstack([last.reshape(start.shape), np.full((count, 1), batch.end)])
    integrals = levels.max(axis=0)[:, n:]
    return [
        None
        if deep[i]
        else Trajectory(p, u, Piecewise(path.breaks, series[:, :, i, :n]), ends[i], integrals[i])
        for i, (p, u) in enumerate(zip(problems, schedules, strict=True))
    ]


def common_breaks(times: Sequence[Array], end: float) -> Array:
    """Breaks from 0 to `end` through all the `times`, with the first array's kept exact."""
    first = with_ends(inside(times[0], end), end)
    return with_stops(first, np.concatenate(times))
