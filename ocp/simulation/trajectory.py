"""A trajectory with its totals, and the sizes that make errors relative."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.numerics.arrays import Array, Mask, nonzero, positive
from ocp.numerics.kernel import Kernel, Symbolic, column, symbols
from ocp.numerics.piecewise import INSET, Piecewise, Quadrature, crossings, with_stops
from ocp.problem.compiled import CompiledSystem
from ocp.problem.problem import Problem
from ocp.problem.pulses import Jump

# An objective below this share of its terms has lost digits that no method can recover.
CANCELLATION = 1e-4
# Beside a constant, terms below this share of it lose the digits that the checks need.
ROUNDING = 1e-6
# A final state below this share of its peak is taken to be meant as zero.
VANISHED = 1e-6
# The relative gain for a relative excess, at which a constraint needs the accuracy that it gets.
LEAST_PRICE = 0.02
# The relative step of second differences.
DIFFERENCE_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Multipliers: numbers for terminal constraints, densities in time for paths.

    Near a kink that a trajectory may slide along, a subgradient takes the place of the derivative.
    `kinks` then holds, for each kink, 1 where that is so and else 0; and then the subgradients.
    """

    terminal: Array
    paths: Piecewise
    kinks: Piecewise | None = None

    def stretched(self, end: float) -> Multipliers:
        kinks = self.kinks and self.kinks.stretched(end)
        return Multipliers(self.terminal, self.paths.stretched(end), kinks)

    @classmethod
    def zero(cls, problem: Problem, end: float) -> Multipliers:
        densities = Piecewise.constant(end, np.zeros(len(problem.paths)))
        return cls(np.zeros(len(problem.terminal)), densities)


@dataclass(frozen=True, eq=False)
class Lift:
    """At `time`, in a deep trough, the states were multiplied by `factors`. From then on, their
    true values are `shares` of those stored."""

    time: float
    factors: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Controls with their states, and `end` = (x(T), q, T)."""

    problem: Problem
    controls: Piecewise
    states: Piecewise
    end: Array
    integral_sizes: Array
    lifts: tuple[Lift, ...] = ()

    @property
    def true_states(self) -> Piecewise:
        """The states without their lifts. One that is too small for floating point is zero."""
        states = self.states
        shares = np.array([np.ones(self.problem.states), *(each.shares for each in self.lifts)])
        owners = np.searchsorted([each.time for each in self.lifts], states.breaks[:-1], "right")
        return Piecewise(states.breaks, states.coefficients * shares[owners, None])

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        end, n = self.end.copy(), self.problem.states
        if peaks := [*self.problem.compiled.symbols.peaks.values()]:
            end[n + np.array(peaks)] = self.greatest[peaks] * self.horizon
        return self.problem.evaluate_ends(end)

    @cached_property
    def greatest(self) -> Array:
        """The greatest value of each integrand, which may come just after a final pulse."""
        problem = self.problem
        points = Quadrature(with_stops(self.states.breaks, self.controls.breaks))
        values = problem.rates(points(self.states), points(self.controls), points.times)[1]
        # The rounding noise of a level piece would have turning points everywhere.
        varies = np.ptp(values, axis=1, keepdims=True) > 1e-12 * np.abs(values).max(axis=(0, 1))
        slopes = points.through(np.nan_to_num(values) * varies).derivative()
        turns = np.append(crossings(slopes, np.zeros((1, problem.integrals))), self.horizon)
        x = np.vstack([self.states(turns[:-1]), self.end[: problem.states]])
        others = problem.rates(x, self.controls(turns), turns[:, None] * (1 - INSET))[1]
        return np.asarray(np.maximum(values.max(axis=(0, 1)), others.max(axis=0)))

    @cached_property
    def jumps(self) -> dict[int, list[Jump]]:
        """The pulses that came at each of the states' breaks."""
        pulses, u, initial = self.problem.pulses, self.controls, self.problem.initial
        return {
            k: pulses.apply(
                due, self.states.ends[k - 1] if k else initial, pulses.decisions(u, due)
            )
            for k, due in pulses.by_break(u.first, self.states.breaks).items()
        }

    @property
    def gradients(self) -> Array:
        return self._ends[1]

    @property
    def horizon(self) -> float:
        return float(self.end[-1])

    @property
    def objective(self) -> float:
        """With the sign that is minimised."""
        return float(self._ends[0][0])

    @property
    def terminal(self) -> Array:
        return self._ends[0][1 : 1 + len(self.problem.terminal)]

    @property
    def outcomes(self) -> Array:
        return self._ends[0][1 + len(self.problem.terminal) :]

    @cached_property
    def peaks(self) -> Array:
        """How large each state and each integral gets."""
        return np.concatenate([self.states.peaks(), self.integral_sizes])

    @cached_property
    def magnitudes(self) -> Array:
        """For each total, the size of the terms that it is made of."""
        linear = np.abs(self.gradients) @ np.append(self.peaks, self.horizon)
        return np.asarray(linear + self._curvatures)

    @cached_property
    def _finals(self) -> Array:
        """The sizes of (x(T), q, T). A state that ends far below its peak counts as it ends."""
        n = self.problem.states
        states = np.maximum(np.abs(self.end[:n]), VANISHED * self.peaks[:n])
        return np.concatenate([states, self.integral_sizes, [self.horizon]])

    @cached_property
    def _differences(self) -> list[Array]:
        middle = len(self.states.breaks) // 2 - 1
        x, t = self.states.coefficients[middle, 0], self.states.breaks[middle : middle + 2]
        u = self.controls.coefficients[len(self.controls.breaks) // 2 - 1, 0]
        widths = np.minimum(self.problem.upper - self.problem.lower, 1.0)
        units = np.maximum(np.abs(u), DIFFERENCE_STEP * widths)
        kernel = self.problem.kernel(_differences)
        differences = kernel(x, u, t.mean(keepdims=True), units, self.end, self._finals)
        return [np.where(each < np.inf, each, 0.0) for each in differences]

    @cached_property
    def _curvatures(self) -> Array:
        """Second derivatives times squared sizes: a total at a minimum of 0 has no other scale."""
        _, running, _, final = self._differences
        weights = np.abs(self.gradients[:, self.problem.states : -1])
        return final + weights @ running * self.horizon

    @cached_property
    def integral_floors(self) -> Array:
        """The size below which an integral needs no relative accuracy, or is rounding noise."""
        terms = self.horizon * (self._differences[0] + self._differences[1])
        return positive(np.maximum(1e-2 * self.integral_sizes, CANCELLATION * terms))

    @cached_property
    def _variable_integrals(self) -> Array:
        """`integral_sizes`, less what no state or control changes, such as a fixed cost."""
        problem = self.problem
        if not (offset := problem.kept(_has_offset)).any():
            return self.integral_sizes
        points = Quadrature(self.states.breaks, 4)
        x, u = points(self.states), self.controls(points.times[..., 0])
        terms = problem.kernel(_integrand_terms)(x, u, points.times, np.dstack([x, u]))[0]
        variable = np.fmin(self.integral_sizes, points.pieces(terms).sum(axis=0))
        return np.where(offset, variable, self.integral_sizes)

    def _variable_terms(self, states: Array) -> Array:
        """For each total, the size of its terms that are not constant, at these sizes of x(T)."""
        sizes = np.concatenate([states, self._variable_integrals, [self.horizon]])
        return np.asarray(np.abs(self.gradients) @ sizes)

    @cached_property
    def objective_size(self) -> float:
        """What errors are relative to: the objective, unless its terms nearly cancel, or most of
        it is a constant."""
        curved = 1e-2 * self._curvatures[0]
        terms = np.abs(self.gradients[0]) @ self._finals + curved
        variable = self._variable_terms(self._finals[: self.problem.states])[0]
        whole = abs(self.objective)
        # Variable terms that are all 0 do not show how large they could be.
        size = whole if whole + variable == whole else _less_constant(whole, variable + curved)
        return float(max(size, CANCELLATION * terms)) or 1.0

    @property
    def objective_scale(self) -> float:
        """What differences of objectives are relative to: the objective, unless terms cancel."""
        return max(self.objective_size, abs(self.objective))

    @cached_property
    def terminal_sizes(self) -> Array:
        """What each violation is relative to: the stated limit, less any constant that the other
        side holds too, or else the constraint's terms."""
        stated = self.problem.terminal.stated
        own = slice(1, 1 + len(stated))
        variable = self._variable_terms(self.peaks[: self.problem.states])[own]
        limits = _less_constant(stated, variable + np.abs(self.terminal))
        return nonzero(np.where(stated > 0, limits, self.magnitudes[own]))

    @cached_property
    def path_sizes(self) -> Array:
        """The same for the path constraints."""
        problem, points = self.problem, Quadrature(self.states.breaks, 4)
        if not len(stated := problem.paths.stated):
            return stated
        x, u = points(self.states), self.controls(points.times[..., 0])
        peaks = np.concatenate([self.peaks[: problem.states], self.controls.peaks()])
        terms, values = (
            np.nan_to_num(np.abs(each), posinf=0).max(axis=(0, 1))
            for each in problem.kernel(_path_terms)(x, u, points.times, peaks)
        )
        return nonzero(np.where(stated > 0, _less_constant(stated, terms + values), terms))

    def weights(self, multipliers: Multipliers) -> Array:
        """The gradients in (x(T), q, T) of the functionals that have costates, one a row.

        Those are the Lagrangian, each outcome and, if there are any, the constraints' own part.
        """
        count = 1 + len(multipliers.terminal)
        priced = multipliers.terminal @ self.gradients[1:count]
        rows = [self.gradients[0] + priced, *self.gradients[count:]]
        if self.problem.constrained:
            # A constraint at its limit must be met accurately, however little it costs.
            sizes, prices = self.terminal_sizes, multipliers.terminal
            near = self.problem.terminal.excess(self.terminal) > -LEAST_PRICE * sizes
            least = near * LEAST_PRICE * self.objective_size / sizes
            rows.append(
                np.copysign(np.maximum(np.abs(prices), least), prices) @ self.gradients[1:count]
            )
        return np.array(rows)


def _differences(compiled: CompiledSystem) -> Kernel:
    """First and second differences of the integrands at one time, and of the totals at the end."""
    s, n, count = compiled.symbols, compiled.symbols.x.numel(), compiled.end.numel()
    end, sizes, units = symbols("end", count), symbols("sizes", count), symbols("u", s.u.numel())

    def differences(
        outputs: Symbolic, inputs: Symbolic, at: Symbolic, scale: Symbolic
    ) -> list[Symbolic]:
        # Each input gets a different step, so that the steps do not cancel in a difference.
        step = DIFFERENCE_STEP * scale / np.arange(1, scale.numel() + 1)
        up, here, down = (ca.substitute(outputs, inputs, at + k * step) for k in (1, 0, -1))
        first, second = ca.fabs(up - down), ca.fabs(up - 2 * here + down)
        return [first / DIFFERENCE_STEP, second / DIFFERENCE_STEP**2]

    point, finals = column([s.x, s.u]), column([sizes[:n], ca.SX(count - n, 1)])
    outputs = differences(s.integrands, point, point, column([s.x, units]))
    outputs += differences(compiled.totals, compiled.end, end, finals)
    return compiled.kernel([s.x, s.u, s.t, units, end, sizes], outputs)


def _less_constant(sizes: ArrayLike, variable: ArrayLike) -> Array:
    """`sizes`, but no more than their `variable` terms, as far as rounding allows."""
    return np.asarray(np.fmin(sizes, np.maximum(variable, ROUNDING * np.asarray(sizes))))


def _has_offset(problem: Problem) -> Mask:
    """The integrands that are not 0 when every state and control is. Over a free horizon, even
    such a part can be changed."""
    if problem.horizon.free:
        return np.zeros(problem.integrals, bool)
    times = np.linspace(0, problem.horizon.max, 12)[1:-1, None]
    values = problem.rates(np.zeros((len(times), problem.states)), 0 * problem.off, times)[1]
    return np.asarray((np.isfinite(values) & (values != 0)).any(axis=0))


def _terms(compiled: CompiledSystem, outputs: Symbolic, *others: Symbolic) -> Kernel:
    """Σ |∂output/∂z × size of z| over the states and controls z, and then the `others`."""
    s = compiled.symbols
    sizes = symbols("sizes", s.x.numel() + s.u.numel())
    terms = ca.fabs(ca.jacobian(outputs, column([s.x, s.u]))) @ ca.fabs(sizes)
    return compiled.kernel([s.x, s.u, s.t, sizes], [terms, *others])


def _integrand_terms(compiled: CompiledSystem) -> Kernel:
    return _terms(compiled, compiled.symbols.integrands)


def _path_terms(compiled: CompiledSystem) -> Kernel:
    return _terms(compiled, compiled.symbols.paths, compiled.symbols.paths)
