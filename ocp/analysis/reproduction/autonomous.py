"""A model with constant controls and time held still: its trajectories and its equilibria."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp.analysis.reproduction.equations import Equations, held_at
from ocp.common.frozen import FrozenMap
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.kernel import Kernel, Symbolic, column

Stability: TypeAlias = Literal["stable", "unstable", "neutral"]

# A rate this far below the fastest is rounding error. Real models span about seven decades.
NEGLIGIBLE_RATE = 1e-12
EMPTY = 1e-13  # a state this far below its usual size is zero
TRACE = 1e-6  # of a state's usual size: a first few individuals
NEWTON_STEPS = 40  # several times what it takes from any start that converges
CONVERGED = 1e-9  # relative; one more Newton step from here reaches rounding error
DEEPEST_FALL = 0.02  # a Newton step leaves this share of a population, so that it stays positive

# A failure of LSODA shows in its status. The filter is set once, since catching warnings around
# each step is not safe in threads.
warnings.filterwarnings("ignore", "lsoda: ", module=r"scipy\.integrate\._ivp\.lsoda")


@dataclass(frozen=True)
class Equilibrium:
    """States at rest. `growth_rate` is the largest real part of the Jacobian's eigenvalues,
    leaving out disturbances that would change a conserved total."""

    states: Mapping[str, float]
    stability: Stability
    growth_rate: float


class Autonomous(Equations):
    """The equations with `controls` at the levels given, and rates at their values at `time`."""

    def __init__(
        self, model: Model, controls: Mapping[str, float], time: float, *, disease_free: bool
    ) -> None:
        super().__init__(model, {**held_at(model, time), **controls}, disease_free=disease_free)
        self.controls, self.time, self._disease_free = controls, time, disease_free
        starts = {**model.initial_formulas, **model.initial_decisions}
        self.initial = column([self.of(starts[name]) for name in self.names])
        jacobian = ca.jacobian(self.f, self.x)
        self._rates = Kernel([self.x], [self.nominal(self.f)])
        self._jacobian = Kernel([self.x], [self.nominal(jacobian).T])

        start = np.array(list(model.initial.values()))
        self.scale: Array = np.where(start != 0, abs(start), abs(start).max() or 1.0)
        self.seeded: Array = np.where(start != 0, start, TRACE * self.scale)
        # The infection sets the time scale: other states may start far from rest, and very fast.
        turnover = np.diag(self.at(self.seeded, self.gross[1])[0][:, self.infected])
        self.fastest = float(np.nan_to_num(turnover, posinf=0).max()) or 1.0

    def of_model(self, model: Model) -> Autonomous:
        """Another model, held in the same way."""
        return Autonomous(model, self.controls, self.time, disease_free=self._disease_free)

    def at(self, x: Array, *expressions: Symbolic, change: Array | float = 0.0) -> list[Array]:
        """The values of matrices that are needed only once or twice."""
        function = ca.Function("at", [self.x, self.change], list(expressions))
        return [each.full() for each in function.call([x, change])]

    def rates(self, x: Array) -> Array:
        return self._rates(x)[0]

    def jacobian(self, x: Array) -> Array:
        return self._jacobian(x)[0].reshape(len(x), len(x))

    def turnover(self, x: Array) -> float:
        """The fastest rate at which a state turns over at `x`. It does not depend on units."""
        diagonal = np.nan_to_num(np.diag(self.jacobian(x)), posinf=0, neginf=0)
        return max(float(abs(diagonal).max()), self.fastest)

    def changed(self, change: Array) -> Autonomous:
        """The same system with each parameter multiplied by 1 + its `change`."""
        f = ca.substitute(self.f, self.change, ca.SX(change))
        return self.using(Kernel([self.x], [f]), Kernel([self.x], [ca.jacobian(f, self.x).T]))

    def using(self, rates: Kernel, jacobian: Kernel) -> Autonomous:
        """The same states under other rates. `jacobian` gives its matrix row by row."""
        other = copy.copy(self)
        other._rates, other._jacobian = rates, jacobian
        return other

    def follow(
        self, start: Array, free: Mask, *, rtol: float, steps: int
    ) -> Iterator[tuple[float, Array]]:
        """The times and states of a trajectory on which only the `free` states move."""
        from scipy.integrate import LSODA

        yield 0.0, start
        # In a deep trough an infected state can dip below zero, and would then grow downward.
        floor = np.where(self.infected, 0.0, -np.inf)
        solver = LSODA(
            lambda _, x: np.where(free, self.rates(np.maximum(x, floor)), 0.0),
            0.0,
            start,
            1 / (NEGLIGIBLE_RATE * self.fastest),
            rtol=rtol,
            atol=rtol * TRACE * self.scale.min(),
            jac=lambda _, x: np.where(np.outer(free, free), self.jacobian(x), 0.0),
        )
        for _ in range(steps):
            with suppress(UserWarning):  # raised only where the user has made warnings errors
                solver.step()
            if solver.status != "running" or not np.isfinite(solver.y).all():
                return
            yield solver.t, solver.y.copy()

    def newton(
        self, x: Array, free: Mask, conserved: Array, totals: Array, present: Mask | None = None
    ) -> Array | None:
        """The point near `x` where the `free` states rest and `conserved @ x == totals`.

        For the states `present` it solves f/x = 0, which cannot end at zero.
        """
        x = x.copy()
        per_head = np.zeros(free.sum(), dtype=bool) if present is None else present[free]
        for _ in range(NEWTON_STEPS):
            y, f, jacobian = x[free], self.rates(x)[free], self.jacobian(x)[np.ix_(free, free)]
            jacobian[per_head, per_head] -= f[per_head] / y[per_head]
            size = np.where(per_head, y, abs(y) + TRACE * self.scale[free])
            matrix = np.vstack([jacobian, conserved[:, free]]) * size
            norms = abs(matrix).sum(axis=1) + np.finfo(float).tiny
            norms[: len(y)] += TRACE * self.fastest * size  # a row of rounding errors stays small
            matrix, residual = matrix / norms[:, None], np.r_[f, conserved @ x - totals] / norms
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None
            step = -np.linalg.lstsq(matrix, residual, rcond=NEGLIGIBLE_RATE)[0]
            moved = y + step * size
            x[free] = np.where(y >= 0, np.maximum(moved, DEEPEST_FALL * y), moved)
            if abs(step).max(initial=0.0) < CONVERGED:
                x[free & (abs(x) < EMPTY * self.scale)] = 0.0
                return x if self.at_rest(x)[free].all() else None
        return None

    def at_rest(self, x: Array) -> Mask:
        """For each state, whether its inflow and outflow cancel."""
        flows = np.nan_to_num(abs(self.jacobian(x))) @ abs(x)
        return abs(self.rates(x)) <= CONVERGED * flows + EMPTY * self.fastest * abs(x)

    @cached_property
    def conserved(self) -> Array:
        """Rows c with c @ f(x) = 0 for every x: the totals of closed populations."""
        count = len(self.names)
        # Over many decades, so that no flow is lost at every point beside a far greater one.
        shares = TRACE ** np.random.default_rng(0).random((4 * count + 16, count))
        shares[::2] **= 1 / 6  # and half of them within one decade of the usual sizes
        sizes = self.nominal(column(list(map(self.magnitude, self.model.equations.values()))))
        found = Kernel([self.x], [self.nominal(self.f), sizes])(self.scale * shares)
        rates, gross = (each[:, self.active] for each in found)
        usable = np.isfinite(rates + gross).all(axis=1) & gross.any(axis=1)
        if usable.sum() <= rates.shape[1]:
            return np.zeros((0, count))
        norms = np.linalg.norm(gross[usable], axis=0)
        norms[norms == 0] = 1.0
        # Scaled so that rounding errors are of one size throughout.
        rates = rates[usable] / norms / (gross[usable] / norms).max(axis=1, keepdims=True)
        _, singular, directions = np.linalg.svd(rates, full_matrices=False)
        null = directions[singular < NEGLIGIBLE_RATE]
        rows = np.zeros((len(null), count))
        rows[:, self.active] = null / norms
        return rows

    def eigenvalues(self, x: Array, moving: Mask | None = None) -> NDArray[Any]:
        """Those of disturbances that keep the conserved totals, or of the `moving` states alone."""
        free = self.active if moving is None else moving
        scale = np.where(abs(x) > EMPTY * self.scale, abs(x), self.scale)[free]
        jacobian, scale = balanced(self.jacobian(x)[np.ix_(free, free)], scale, self.turnover(x))
        if moving is None and len(self.conserved):
            basis = np.linalg.svd(self.conserved[:, free] * scale)[2][len(self.conserved) :]
            jacobian = basis @ jacobian @ basis.T
        return np.linalg.eigvals(jacobian) if jacobian.size else np.zeros(1)

    def equilibrium(self, x: Array, *, shown: Mask, moving: Mask | None = None) -> Equilibrium:
        """`x` with its stability; with `moving`, to disturbances of those states alone."""
        eigenvalues = self.eigenvalues(x, moving)
        growth = float(eigenvalues.real.max())
        if abs(growth) <= NEGLIGIBLE_RATE * max(self.turnover(x), abs(eigenvalues).max()):
            growth = 0.0
        x = np.where(abs(x) < EMPTY * self.scale, 0.0, x)
        states = {name: float(x[i]) for i, name in enumerate(self.names) if shown[i]}
        stability: Stability = "neutral" if growth == 0 else "stable" if growth < 0 else "unstable"
        return Equilibrium(FrozenMap(states), stability, growth)


def balanced(jacobian: Array, scale: Array, rate: float) -> tuple[Array, Array]:
    """The Jacobian in units near `scale` in which no entry dwarfs its rates, and those units.

    For s above the spectral radius of |J|, the units d = (I - |J|/s)⁻¹ scale have |J| d < s d.
    """
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0) * scale / scale[:, None]
    bound = 2 * max(rate, abs(np.linalg.eigvals(abs(jacobian))).max(initial=0.0))
    widening = np.linalg.solve(np.eye(len(scale)) - abs(jacobian) / bound, np.ones(len(scale)))
    widening = np.maximum(widening, 1.0)
    return jacobian * widening / widening[:, None], scale * widening
