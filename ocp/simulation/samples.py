"""The totals and constraints of one schedule, for many samples of the parameters and the start.

Each sample is integrated by compiled Runge–Kutta steps, as accurately as `replay` would, between
the stops of a replay at the nominal values. A sample for which that may not do is left `unsure`,
for `replay` to settle: one that overflows, is stiff, goes negative, passes through a very deep
trough, or is near the leeway of a constraint.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.expr.tree import TIME, TOTALS, Call, Expression, names_used, walk
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.integrate import chebyshev_terms
from ocp.numerics.kernel import Kernel, column, symbols
from ocp.numerics.piecewise import INSET, argmax, basis, chebyshev_points, fit_matrix, with_stops
from ocp.numerics.runge_kutta import Stepper, dormand_prince
from ocp.problem.compiled import CompiledSystem, compile_system
from ocp.problem.problem import problem_of
from ocp.problem.pulses import Pulses
from ocp.problem.run_in import initial_state
from ocp.simulation.replay import stops
from ocp.simulation.trajectory import Trajectory
from ocp.simulation.troughs import compartments
from ocp.system.system import System

RTOL = 1e-12
# With more steps than this, besides a few for each piece, LSODA is quicker.
MOST_STEPS = 20_000
# The horizon is cut into at least so many pieces, so that no step passes over a whole peak.
PIECES = 32
# Empty compartments have begun to fill by this share of the horizon.
FILLED = 1e-3
# The shares of its usual size down to which a state has relative accuracy: if it is a compartment
# that is not empty, and otherwise.
DEEP, SHALLOW = 1e-200, 1e-9
# A population or a new infection is clearly not negative above this share of its state's peak.
NEGATIVE = 1e-6
# A constraint's size is taken to be within this factor of its nominal size.
SIZES = 100.0
# Points in a step at which a peak is sought, and the relative change of a step that is level.
POINTS = 7
LEVEL = 1e-13


@dataclass(frozen=True, eq=False)
class SampledTotals:
    """A row for each sample: its objective and outcomes, and by how much it passes each of the
    system's constraints that it breaks. That is NaN for the others."""

    totals: Array
    excess: Array
    unsure: Mask


def moves_stops(system: System, varied: Collection[str]) -> bool:
    """Whether these parameters may move a pulse, or a kink or a narrow feature in time."""
    timing = [time for each in system.pulses.values() for time in each.times]
    formulas = [each for _, each in system.formulas()]
    nodes = (node for each in formulas for node in walk(each) if isinstance(node, Call))
    for node in nodes if TIME in names_used(formulas, {}) else ():
        if node.function not in ("+", "*", "neg", "if", *TOTALS):
            inner = node.arguments[node.function == "/" :]
            timing += inner if TIME in names_used(inner, system.definitions) else ()
    return not names_used(timing, system.definitions).isdisjoint(varied)


class SampledReplay:
    """Repeats the `nominal` replay where the `varied` parameters differ. They move no stops.

    The `populations` must not go negative, nor the `inflows` of the states that name them. A
    constraint may be broken by the relative `leeway`.
    """

    def __init__(
        self,
        nominal: Trajectory,
        varied: Collection[str],
        populations: Collection[str],
        inflows: Mapping[str, Expression],
        leeway: float,
    ) -> None:
        self._nominal, self._problem, self._leeway = nominal, nominal.problem, leeway
        problem, self._system = nominal.problem, nominal.problem.system
        fixed = {k: each for k, each in problem.compiled.structural.items() if k not in varied}
        self._compiled = compile_system(self._system, fixed)
        terms, names = nominal.controls.coefficients.shape[1], list(self._system.equations)
        self._steps = self._compiled.kept(_Steps, terms, *inflows.values())
        self._populations = np.isin(names, list(populations))
        self._receiving = [names.index(name) for name in inflows]
        # Each peak, then each path constraint from above and from below.
        limited = np.isfinite([problem.paths.upper, problem.paths.lower]).ravel()
        self._peaks = np.array([*self._compiled.symbols.peaks.values()], dtype=np.intp)
        self._watched = np.flatnonzero(np.append(np.ones(len(self._peaks)), limited)).tolist()
        # A limit on a control has no meaning for the instant after a pulse at the horizon.
        free = problem.compiled.path_controls[:, np.isfinite(problem.steps)].any(axis=1)
        self._at_end = np.r_[np.ones(len(self._peaks), dtype=bool), ~free, ~free]

    def __call__(self, parameters: Array, initial: Array) -> SampledTotals:
        """For a row of each in each sample. States that passes added may be left out."""
        problem, nominal, n = self._problem, self._nominal, self._problem.states
        self._cut(parameters[0])
        ends = np.full((len(parameters), len(nominal.end)), np.nan)
        highest = np.full((len(parameters), len(self._at_end)), -np.inf)
        near_peaks: list[tuple[int, int, Array]] = []
        for k, start in enumerate(np.pad(initial, [(0, 0), (0, n - initial.shape[1])])):
            constants = np.concatenate([parameters[k], *problem.limits, [nominal.horizon]])
            if (run := self._integrated(start, constants)) is None:
                continue
            steps, after, last = run
            values = self._steps.values.at(constants)
            within, flows = values(*steps[:2], steps[-1])
            if self._is_negative(np.vstack([steps[0][:, :n], last[:n]]), flows):
                continue
            ends[k] = np.append(last[: n + problem.integrals], nominal.horizon)
            if len(self._watched):
                ending = np.vstack([after, last]), np.vstack([steps[1] + steps[2], 1.0]) - 2 * INSET
                final = values(*ending, np.vstack([steps[-1], self._drivers[-1]]))[0]
                tops = np.maximum(within, final[:-1])
                highest[k] = np.maximum(
                    tops.max(axis=0), np.where(self._at_end, final[-1], -np.inf)
                )
                near_peaks += [
                    (k, i, self._around(tops[:, i], i, steps, constants)) for i in self._watched
                ]
        if near_peaks:
            owners = np.repeat(
                [each[:2] for each in near_peaks], [len(e[2]) for e in near_peaks], 0
            )
            series = np.concatenate([each[2] for each in near_peaks]) @ fit_matrix(POINTS).T
            np.maximum.at(highest, tuple(owners.T), (series * basis(argmax(series), POINTS)).sum(1))
        return self._totalled(parameters, ends, highest)

    def _cut(self, parameters: Array) -> None:
        """Set the pieces. A feature in time may have no size at the nominal `parameters`."""
        system, controls = self._system, self._nominal.controls
        values = dict(zip(system.parameters, parameters.tolist(), strict=True))
        other, end = problem_of(replace(system, parameters=values, run_in=0.0)), controls.breaks[-1]
        breaks = controls.breaks
        for problem in (self._problem, other):
            breaks = with_stops(breaks, stops(problem, controls.first))
        breaks = with_stops(breaks, end * np.append(FILLED, np.linspace(0, 1, PIECES + 1)))
        owners = controls.piece((breaks[1:] + breaks[:-1]) / 2)
        left, right = controls.breaks[owners], controls.breaks[owners + 1]
        series = controls.coefficients[owners].mT.reshape(len(owners), -1)
        self._drivers = np.column_stack([(left + right) / 2, (right - left) / 2, series])
        self._shares, self._due = (
            breaks / end,
            self._problem.pulses.by_break(controls.first, breaks),
        )
        filled = int(np.abs(self._shares - FILLED).argmin())
        self._restarts = sorted({0, filled, *self._due, len(owners)})
        self._total_floors = np.append(
            self._nominal.integral_floors, end * self._nominal.path_sizes
        )

    def _integrated(self, x: Array, constants: Array) -> tuple[list[Array], Array, Array] | None:
        """The steps, the value after each, and the last value after any pulse. None if unsure.

        The steps are their first values, times, lengths and drivers.
        """
        system, controls, n = self._system, self._nominal.controls, len(x)
        parameters = constants[: len(system.parameters)]
        if system.run_in:
            initial = dict(zip(system.equations, x.tolist(), strict=True))
            try:
                x = initial_state(replace(system, initial=initial), self._compiled, parameters)
            except InputError:
                return None
        sizes, is_compartment = np.abs(x), self._problem.kept(compartments)
        usual = np.where(sizes > 0, sizes, sizes.min(where=sizes > 0, initial=1.0))
        y, parts = np.append(x, 0 * self._total_floors), []
        pulses = Pulses(self._compiled, parameters)
        for first, last in pairwise([*self._restarts, None]):
            if due := self._due.get(first or 0):
                jumps = pulses.apply(due, y[:n], pulses.decisions(controls, due))
                y = np.append(jumps[-1].after, y[n:])
            if first is None or last is None:
                break
            floors = usual * np.where(is_compartment & (y[:n] != 0), DEEP, SHALLOW)
            steps = self._steps.stepper.forward(
                y,
                self._shares[first : last + 1],
                self._drivers[first:last],
                constants,
                RTOL,
                np.append(floors, self._total_floors),
                MOST_STEPS + 4 * (last - first),
            )
            if steps is None:
                return None
            y, after = steps.last, np.vstack([steps.values[1:], steps.last])
            # An infection that has sunk below its floor may return, at the wrong time.
            sunk = (np.abs(steps.values[:, :n]) > floors) & (np.abs(after[:, :n]) <= floors)
            if (sunk & is_compartment).any():
                return None
            drivers = self._drivers[first + steps.pieces]
            parts.append(
                (steps.values, steps.times[:, None], steps.lengths[:, None], drivers, after)
            )
        *joined, after = map(np.concatenate, zip(*parts, strict=True))
        joined[1] += INSET
        return joined, after, y

    def _is_negative(self, states: Array, flows: Array) -> bool:
        allowed = NEGATIVE * np.abs(states).max(axis=0)
        drained = flows.min(axis=0) * self._nominal.horizon < -allowed[self._receiving]
        return bool(((states.min(axis=0) < -allowed) & self._populations).any() or drained.any())

    def _around(self, tops: Array, which: int, steps: Sequence[Array], constants: Array) -> Array:
        """One watched value at POINTS in each step that may hold a local maximum of it.

        `tops` is the greater of its values at the ends of each step.
        """
        rise = np.diff(tops, prepend=-np.inf, append=-np.inf)
        rise[np.abs(rise) <= LEVEL * np.abs(tops).max()] = 0.0
        # Two steps share the highest of their ends, so a top has a rise before it or a fall after.
        summit = (rise[:-1] >= 0) & (rise[1:] <= 0) & (rise[:-1] > rise[1:])
        y, time, length, driver = (
            each[np.convolve(summit, np.ones(3))[1:-1] > 0] for each in steps
        )
        lengths = (length - 3 * INSET) * (chebyshev_points(POINTS)[:, None, None] + 1) / 2
        return self._steps.within.at(constants)(lengths, y, time, driver)[0][..., which].T

    def _totalled(self, parameters: Array, ends: Array, highest: Array) -> SampledTotals:
        problem, nominal, peaks = self._problem, self._nominal, len(self._peaks)
        ends[:, problem.states + self._peaks] = highest[:, :peaks] * nominal.horizon
        totals, count = self._compiled.kept(_totals)(ends, parameters)[0], len(problem.terminal)
        above, below = np.split(highest[:, peaks:], 2, axis=1)
        paths = np.maximum(above - problem.paths.upper, below + problem.paths.lower)
        excess = np.hstack([problem.terminal.excess(totals[:, 1 : 1 + count]), paths])
        relative = excess / np.append(nominal.terminal_sizes, nominal.path_sizes) / self._leeway
        clear = ((relative < 1 / SIZES) | (relative > SIZES)).all(axis=1)
        names = (*problem.terminal.names, *problem.paths.names)
        return SampledTotals(
            np.column_stack([problem.sign * totals[:, 0], totals[:, 1 + count :]]),
            np.where(relative > 1, excess, np.nan)[
                :, [*map(names.index, self._system.constraints)]
            ],
            ~(clear & np.isfinite(np.hstack([ends, totals])).all(axis=1)),
        )


class _Steps:
    """Steps of the states, the integrals, and the path constraints' integrals, in shares of time.

    The last are there to make the steps resolve the constraints. A driver is the middle and the
    half width of a piece of the controls, and their series of so many `terms`. `values` gives what
    is watched for its peak, and the `inflows`. `within` gives the first after part of a step.
    """

    def __init__(self, compiled: CompiledSystem, terms: int, *inflows: Expression) -> None:
        s, share, length, end = compiled.symbols, symbols("s"), symbols("h"), symbols("end")
        frame, series = symbols("frame", 2), ca.SX.sym("series", terms, s.u.numel())
        low, high = symbols("low", s.u.numel()), symbols("high", s.u.numel())
        y = column([s.x, s.q, symbols("paths", s.paths.numel())])
        driver, constants = column([frame, ca.vec(series)]), column([s.p, low, high, end])
        u = series.T @ chebyshev_terms()((end * share - frame[0]) / frame[1])[:terms]
        u = ca.fmin(ca.fmax(u, low), high) if s.u.numel() else s.u
        watched = column([*(s.integrands[k] for k in s.peaks.values()), s.paths, -s.paths])
        rate, watched, flows = ca.substitute(
            [end * s.terms, watched, column([*map(s.exactly, inflows)])],
            [column([s.u, s.t])],
            [column([u, end * share])],
        )
        self.stepper = Stepper(dormand_prince, y, driver, share, constants, rate)
        self.values = Kernel([y, share, driver], [watched, flows], constants)
        slope = ca.Function("rate", [y, share, driver, constants], [rate])
        after = dormand_prince(lambda *point: slope(*point, driver, constants), y, share, length)[0]
        later = ca.substitute(watched, column([y, share]), column([after, share + length]))
        self.within = Kernel([length, y, share, driver], [later], constants)


def _totals(compiled: CompiledSystem) -> Kernel:
    return Kernel([compiled.end, compiled.symbols.p], [compiled.totals])
