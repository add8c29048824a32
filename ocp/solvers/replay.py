"""The states and costates that belong to given controls."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.solvers.integrate import Integrator
from ocp.solvers.piecewise import Array, Piecewise, basis, lobatto, spread
from ocp.solvers.problem import Problem, inside
from ocp.solvers.symbolic import Kernel, Symbolic, column

# Accuracy of a pass that only has to find how large things get.
ROUGH = 1e-5
# Outcomes' costates only weigh errors, so a few digits do.
OUTCOME_RTOL = 1e-5
# An objective below this share of its terms has lost digits that no method can recover.
CANCELLATION = 1e-4
# A final state below this share of its peak is taken to be meant as zero.
VANISHED = 1e-6
# The relative step of second differences.
NUDGE = 1e-3
# LSODA refuses tolerances near rounding error.
FINEST = 1e-13


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The constraints' multipliers: numbers for the targets, densities in time for the paths."""

    targets: Array
    paths: Piecewise

    @classmethod
    def zero(cls, problem: Problem, end: float) -> Multipliers:
        densities = Piecewise.constant(end, np.zeros(len(problem.paths)))
        return cls(np.zeros(len(problem.targets)), densities)


@dataclass(frozen=True, eq=False)
class Course:
    """Controls with their states, and `end` = (x(T), q, T)."""

    problem: Problem
    controls: Piecewise
    states: Piecewise
    end: Array
    integral_sizes: Array

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        return self.problem.evaluate_ends(self.end)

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
    def targets(self) -> Array:
        return self._ends[0][1 : 1 + len(self.problem.targets)]

    @property
    def outcomes(self) -> Array:
        return self._ends[0][1 + len(self.problem.targets) :]

    @cached_property
    def peaks(self) -> Array:
        """How large each state and each integral gets."""
        return np.concatenate([self.states.peaks(), self.integral_sizes])

    @cached_property
    def magnitudes(self) -> Array:
        """For each total, the size of the terms that it is made of."""
        linear = np.abs(self.gradients) @ np.append(self.peaks, self.horizon)
        return np.asarray(linear + self._bends)

    @cached_property
    def _finals(self) -> Array:
        """The sizes of (x(T), q, T). A state that ends far below its peak counts as it ends."""
        n = self.problem.states
        states = np.maximum(np.abs(self.end[:n]), VANISHED * self.peaks[:n])
        return np.concatenate([states, self.integral_sizes, [self.horizon]])

    @cached_property
    def _bends(self) -> Array:
        """Second derivatives times squared sizes: a total at a minimum of zero has no other scale."""
        problem, n = self.problem, self.problem.states
        times = np.linspace(0.0, self.horizon, 8)
        x, u = self.states(times), self.controls(times)
        # Uneven, so that the nudges do not cancel in a difference.
        shares = NUDGE / np.arange(1, n + u.shape[1] + 1)
        units = np.maximum(np.abs(u), NUDGE * np.minimum(problem.upper - problem.lower, 1.0))
        signs = np.array([1.0, 0.0, -1.0])[:, None, None]
        moved = problem.rates(
            x + signs * shares[:n] * x, u + signs * shares[n:] * units, times[:, None]
        )
        running = np.abs(np.diff(moved[1], 2, axis=0)[0]).mean(axis=0) * self.horizon
        ends = np.tile(self.end, (3, 1))
        ends[:, :n] += signs[:, 0] * shares[:n] * self._finals[:n]
        final = np.abs(np.diff(problem.ends(ends)[0], 2, axis=0)[0])
        bends = final + np.abs(self.gradients[:, n:-1]) @ running
        return np.where(np.isfinite(bends), bends, 0.0) / NUDGE**2

    @cached_property
    def objective_size(self) -> float:
        """What errors are relative to: the objective, unless its terms nearly cancel."""
        terms = np.abs(self.gradients[0]) @ self._finals + 1e-2 * self._bends[0]
        return float(max(abs(self.objective), CANCELLATION * terms)) or 1.0

    @cached_property
    def target_sizes(self) -> Array:
        """What a target's violation is relative to: its stated limit, or else its terms."""
        stated = self.problem.targets.stated
        return nonzero(np.where(stated > 0, stated, self.magnitudes[1 : 1 + len(stated)]))

    @cached_property
    def path_sizes(self) -> Array:
        """The same for the path constraints."""
        problem, points = self.problem, Quadrature(self.states.breaks, 4)
        if problem.paths.stated.all():
            return problem.paths.stated
        x, u = points(self.states), self.controls(points.times[..., 0])
        slopes = np.nan_to_num(
            problem.kept(_path_slopes)(x, u, points.times)[0], posinf=0, neginf=0
        )
        slopes = np.abs(slopes).max(axis=(0, 1)).reshape(len(problem.paths), -1)
        terms = slopes @ np.concatenate([self.peaks[: problem.states], self.controls.peaks()])
        return nonzero(np.where(problem.paths.stated > 0, problem.paths.stated, terms))

    def weights(self, multipliers: Multipliers) -> Array:
        """The gradients in (x(T), q, T) of the Lagrangian and of each outcome, one a row."""
        count = 1 + len(multipliers.targets)
        lagrangian = self.gradients[0] + multipliers.targets @ self.gradients[1:count]
        return np.vstack([lagrangian, self.gradients[count:]])


def _path_slopes(problem: Problem) -> Kernel:
    s = problem.symbols
    return Kernel([s.x, s.u, s.t], [ca.jacobian(s.paths, column([s.x, s.u])).T])


def nonzero(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def positive(sizes: Array) -> Array:
    """`sizes`, with a stand-in for those that are zero."""
    return np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)


def _bounded(problem: Problem, rate: Symbolic) -> Symbolic:
    """`rate` with its controls clipped, so that rounding cannot take one past a bound."""
    u = problem.symbols.u
    low, high = np.minimum(problem.lower, problem.off), np.maximum(problem.upper, problem.off)
    return ca.substitute(rate, u, ca.fmin(ca.fmax(u, low), high)) if u.numel() else rate


def _forward(problem: Problem) -> Integrator:
    s = problem.symbols
    rate = _bounded(problem, column([s.dynamics, s.integrands]))
    return Integrator(column([s.x, s.q]), s.u, s.t, rate)


def _backward(problem: Problem, count: int) -> Integrator:
    """λ' = -∂H/∂x for `count` functionals at once; only the first feels the path constraints."""
    s = problem.symbols
    costates = ca.SX.sym("costates", problem.states, count)
    weights = ca.SX.sym("weights", problem.integrals, count)
    densities = ca.SX.sym("densities", len(problem.paths))
    seeds = ca.vertcat(
        costates, weights, ca.horzcat(densities, ca.SX(densities.numel(), count - 1))
    )
    rate = -ca.jtimes(column([s.dynamics, s.integrands, s.paths]), s.x, seeds, True)
    return Integrator(
        ca.vec(costates),
        column([s.u, s.x, densities]),
        s.t,
        _bounded(problem, ca.vec(rate)),
        constants=ca.vec(weights),
        band=problem.states - 1 if count > 2 else None,
    )


def _fit(rtol: float) -> float:
    """A series' last terms overstate its error, and only feed checks of second order."""
    return float(min(1e3 * rtol, 30 * rtol**0.8, 1e-3))


def replay(
    problem: Problem, controls: Piecewise, rtol: float, sizes: Array | None = None
) -> Course:
    """Integrate the states and integrals. Values below `sizes` get absolute accuracy only."""
    start = np.concatenate([problem.initial, np.zeros(problem.integrals)])
    end = controls.breaks[-1]
    if sizes is None and rtol < ROUGH:
        # An infection may fall far below its peak and still come back.
        sizes = positive(replay(problem, controls, ROUGH).peaks)
        sizes[: problem.states] *= 1e-9
    elif sizes is None:
        sizes = 1e-12 * positive(np.abs(start))
    driver = controls
    if len(problem.corners):
        times = inside(np.concatenate([controls.breaks, problem.corners]), end)
        driver = controls.split(np.concatenate([[0], times, [end]]))
    rtol = max(rtol, FINEST)
    fit = np.where(np.arange(len(start)) < problem.states, _fit(rtol), np.inf)
    path, last = problem.kept(_forward)(driver, start, rtol=rtol, sizes=sizes, fit=fit)
    states = path.components(slice(problem.states))
    integrals = path.components(slice(problem.states, None))
    return Course(problem, controls, states, np.append(last, end), integrals.peaks())


def sizes_that_matter(course: Course, costates: Piecewise | None) -> Array | None:
    """For replays near `course`: the size below which each state and integral is negligible."""
    if costates is None:
        return None
    n, peaks = course.problem.states, positive(course.peaks)
    leverage = costates.peaks() * peaks[:n] / course.objective_size
    shares = np.clip(0.1 / np.maximum(leverage, 1e-9), 1e-14, 1e-3)
    # An integral near zero need only be right on the scale of the objective.
    weights = np.abs(course.gradients[0, n:-1])
    felt = np.divide(course.objective_size, weights, where=weights > 0, out=0 * weights)
    return np.append(shares * peaks[:n], np.maximum(1e-2 * peaks[n:], 1e-3 * felt))


def costates(
    run: Course, multipliers: Multipliers, rtol: float, *, outcomes: bool = False
) -> Piecewise:
    """Integrate the costates back from the final time.

    With `outcomes`, each outcome's own costates follow the objective's, state by state.
    """
    problem, states = run.problem, run.problem.states
    weights = run.weights(multipliers)[: None if outcomes else 1]
    # A costate matters when, times its state, it is comparable with its functional.
    magnitudes = np.abs(weights) @ np.append(run.peaks, run.horizon)
    magnitudes[0] = max(magnitudes[0], run.magnitudes[0])
    magnitudes = positive(magnitudes)
    sizes = 1e-3 * magnitudes[:, None] / positive(run.peaks[:states])
    tolerances = np.full(sizes.shape, max(rtol, OUTCOME_RTOL))
    fit = np.full(sizes.shape, np.inf)
    tolerances[0], fit[0] = max(rtol, FINEST), _fit(max(rtol, FINEST))
    return problem.kept(_backward, len(weights))(
        Piecewise.stacked(run.states.breaks, run.controls, run.states, multipliers.paths),
        weights[:, :states].ravel(),
        rtol=tolerances.ravel(),
        sizes=sizes.ravel(),
        fit=fit.ravel(),
        constants=weights[:, states:-1].ravel(),
        backward=True,
    )[0]


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Gauss-Lobatto points in each piece between `breaks`."""

    breaks: Array
    count: int = 13

    @cached_property
    def times(self) -> Array:
        """Shape (pieces, points, 1), as kernels take it."""
        return spread(self.breaks, lobatto(self.count)[0])[..., None]

    @cached_property
    def weights(self) -> Array:
        return np.diff(self.breaks)[:, None] / 2 * lobatto(self.count)[1]

    @cached_property
    def middles(self) -> Array:
        return (self.breaks[:-1] + self.breaks[1:]) / 2

    def through(self, values: Array) -> Piecewise:
        """The polynomials through `values` (pieces, points, components)."""
        return Piecewise(
            self.breaks, np.linalg.solve(basis(lobatto(self.count)[0], self.count), values)
        )

    def __call__(self, function: Piecewise) -> Array:
        return function.on(self.breaks, lobatto(self.count)[0])

    def pieces(self, values: Array) -> Array:
        """The integral over each piece of `values` (pieces, points, ...)."""
        return np.asarray(np.einsum("kp,kp...->k...", self.weights, values))
