"""How the optimal objective, with all controls on, responds to each parameter.

By the envelope theorem, the optimal objective has the derivative of the Lagrangian, with the
controls and multipliers held fixed. That needs a problem whose limits do not move. So each control
is held as a share of its range, and time as a share of the stretch between two jumps or pulses.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import leggauss

from ocp.analysis.rivals import Referee, Rival
from ocp.analysis.single.run import solve
from ocp.common.frozen import FrozenMap
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise, inside, spread, with_ends, with_stops
from ocp.passes.pipeline import Pipeline
from ocp.problem.answer import Answer
from ocp.problem.strategy import Strategy
from ocp.results.solution import Solution, SolveError, selection_of
from ocp.simulation.replay import FINEST, replay
from ocp.simulation.trajectory import Trajectory
from ocp.solvers.settings import Settings
from ocp.solvers.solve import optimum
from ocp.system.parts import Selection
from ocp.system.whole import check_real

# Gauss points in each piece. They leave out its ends, at which the states may jump.
POINTS = 13
# The relative steps of central differences. The first balances their error against the
# integrator's, and the others serve where the Lagrangian curves sharply.
STEPS = [10.0**-k for k in range(4, 12)]
# A second difference is harmless below this share of the first, or this share of the objective.
STRAIGHT = 1e-3
NOISE = 1e-9
# A first difference below this share of the objective is the integrator's error.
ROUNDING = 2e-13
# With a tenth of the step, a second difference falls to a hundredth where the Lagrangian is smooth,
# and only to a tenth at a kink. The test applies once it is below STRAIGHT of the objective.
KINKED = 1 / 30


@dataclass(frozen=True)
class ObjectiveSensitivity:
    """`derivatives` are dJ/dp, and `indices` (p / J) dJ/dp, which is NaN if J is zero.

    Both are NaN for a parameter in which J has a kink, or which cannot move both ways.
    """

    objective: float
    derivatives: Mapping[str, float]
    indices: Mapping[str, float]


def sensitivity_of_optimum(model: Model, *, tol: float) -> ObjectiveSensitivity:
    """Raises SolveError unless the solve is verified."""
    check_real(model.system, model.select_controls(None), "The optimum's sensitivity")
    solution = solve(model, tol=tol)
    value, derivatives = solution.objective, objective_sensitivity(solution)
    indices = {
        name: derivative * model.parameters[name] / value if value else math.nan
        for name, derivative in derivatives.items()
    }
    return ObjectiveSensitivity(value, FrozenMap(derivatives), FrozenMap(indices))


def objective_sensitivity(solution: Solution) -> dict[str, float]:
    """d(objective)/d(parameter). Parameters written in terms of another follow it."""
    model = solution.model
    with np.errstate(all="ignore"):
        lagrangian = OptimumLagrangian.of(solution)
        middle = lagrangian(model)
        return {name: _derivative(lagrangian, middle, model, name) for name in model.parameters}


def _derivative(lagrangian: OptimumLagrangian, middle: float, model: Model, name: str) -> float:
    value, size, previous = model.parameters[name], lagrangian.size, math.inf

    def at(changed: float) -> float:
        try:
            return lagrangian(model.with_values(**{name: changed}))
        except OcpError:
            return math.nan

    for share in STEPS:
        step = share * (abs(value) or 1.0)
        up, down = at(value + step), at(value - step)
        second = abs(up - 2 * middle + down)
        if second <= STRAIGHT * abs(up - down) + NOISE * size:
            return (up - down) / (2 * step) if abs(up - down) > ROUNDING * size else 0.0
        if math.isnan(second) or (previous < STRAIGHT * size and second > KINKED * previous):
            break
        previous = second
    return math.nan


@dataclass(frozen=True, eq=False)
class OptimumLagrangian:
    """`optimum` solves the `form` that solvers take, in which a peak has multipliers.

    `used` is the strategy, and `size` is what the objective's errors are relative to.
    """

    used: Selection
    form: Pipeline
    optimum: Answer
    size: float

    @classmethod
    def of(cls, solution: Solution) -> OptimumLagrangian:
        if solution.status != "optimal" or solution.trajectory is None:
            raise OcpError("Sensitivities need a verified solution.")
        used = selection_of(solution)
        form = Pipeline(solution.model.system, used)
        answer: Answer = solution
        if form.passes:
            settings = Settings(tol=max(solution.achieved_tol or 0.0, Settings().tol), starts=1)
            start = form.forward(solution.trajectory.controls)
            answer = optimum(settings, form.system, form.selection, [start])
            first = Rival("the first solve", start, solution.objective)
            answer = Referee(settings).judged(answer, [first])
            if answer.status != "optimal":
                raise SolveError(replace(solution, **vars(form.restored(answer, settings.tol))))
        assert answer.trajectory is not None
        run = replay(form.problem, answer.trajectory.controls, FINEST)
        return cls(used, form, answer, run.objective_size)

    def __call__(self, model: Model) -> float:
        """Its value in `model`. It is NaN if times that met have parted, or a pulse is lost."""
        optimum, form = self.optimum, Pipeline(model.system, self.used)
        path = optimum.trajectory
        assert path is not None
        if list(form.system.controls) != list(self.form.system.controls):
            return math.nan
        old = self.form.strategy
        new = form.strategy
        scale, shift = _affine(old.lower, old.upper, new.lower, new.upper)
        horizons = (np.array([h.min, h.max]) for h in (old.problem.horizon, new.problem.horizon))
        longer, later = _affine(*(bound for each in horizons for bound in each))
        before = _knots(old, path.controls.first, optimum.horizon)
        after = _knots(
            new, scale * path.controls.first + shift, float(longer * optimum.horizon + later)
        )
        if len(before) != len(after):
            return math.nan
        breaks = with_stops(path.controls.breaks, before)
        series = scale * path.controls.split(breaks).coefficients
        controls = Piecewise(np.interp(breaks, before, after), series).shifted(shift)
        run = replay(new.problem, controls, FINEST)
        prices = [optimum.constraints[name].shadow_price for name in new.problem.terminal.names]
        value = new.problem.sign * run.objective - float(np.dot(prices, run.terminal))
        return value + self._along_paths(run, before, after)

    def _along_paths(self, run: Trajectory, before: Array, after: Array) -> float:
        """∫ μ·h, with each multiplier following its point in time."""
        path = self.optimum.trajectory
        if path is None or path.multipliers is None:
            return 0.0
        breaks = np.union1d(path.states.breaks, path.multipliers.breaks)
        points, weights = leggauss(POINTS)
        times = spread(breaks, points)
        moved = np.interp(times, before, after)
        excess = run.problem.rates(run.states(moved), run.controls(moved), moved[..., None])[2]
        return float(np.diff(breaks) / 2 @ (path.multipliers(times) * excess).sum(axis=2) @ weights)


def _affine(low: Array, high: Array, new_low: Array, new_high: Array) -> tuple[Array, Array]:
    """The scale and shift that take each finite bound to its new value."""
    with np.errstate(all="ignore"):
        scale = (new_high - new_low) / (high - low)
        scale = np.where(np.isfinite(scale), scale, 1.0)
        shift = np.where(np.isfinite(low), new_low - scale * low, new_high - high)
    return scale, np.where(np.isfinite(shift), shift, 0.0)


def _knots(strategy: Strategy, decisions: Array, end: float) -> Array:
    """The ends of the horizon, and the times at which the problem makes something jump."""
    problem, steps = strategy.problem, set(strategy.steps[strategy.held & ~strategy.decisions])
    times = [problem.jumps, problem.pulses.times(decisions), *(np.arange(0, end, s) for s in steps)]
    return with_ends(inside(np.concatenate(times), end), end)
