"""A model with constant controls and time held still: its trajectories and its equilibria."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp.analysis.reproduction.equations import Equations, Flows, gross_rates, gross_slopes
from ocp.common.frozen import FrozenMap
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Mask, positive
from ocp.numerics.kernel import Kernel, column, symbols
from ocp.problem.run_in import SteadyRates, settle

Stability: TypeAlias = Literal["stable", "unstable", "neutral"]

# A rate this far below the fastest is rounding error. Real models span about seven decades.
NEGLIGIBLE_RATE = 1e-12
# In turnovers. Any longer, and a population that grows steadily would pass for one at rest.
LONGEST_WINDOW = 0.25 / NEGLIGIBLE_RATE
EMPTY = 1e-13  # a state this far below its usual size is zero
TRACE = 1e-6  # of a state's usual size: a first few individuals
NEWTON_STEPS = 40  # several times what it takes from any start that converges
CONVERGED = 1e-9  # relative; one more Newton step from here reaches rounding error
DEEPEST_FALL = 0.02  # a Newton step leaves this share of a population, so that it stays positive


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
        super().__init__(model, controls, time, disease_free=disease_free)
        start = np.array(list(model.initial.values()))
        self.scale = positive(abs(start))
        self.seeded: Array = np.where(start != 0, start, TRACE * self.scale)
        # The infection sets the time scale: other states may start far from rest, and very fast.
        turnover = np.diag(self.at(self.seeded, gross_slopes)[0][:, self.infected])
        self.fastest = float(np.nan_to_num(turnover, posinf=0).max()) or 1.0

    def of_model(self, model: Model) -> Autonomous:
        """Another model, held in the same way."""
        return Autonomous(model, self.controls, self.time, disease_free=self._disease_free)

    def _hold(self, change: Array) -> None:
        super()._hold(change)
        self._rates, self._jacobian = (
            k.at(self.held) for k in self.flows.kept(_rates_and_jacobian)
        )

    def using(self, rates: Kernel, jacobian: Kernel) -> Autonomous:
        """The same states under other rates, for equilibria alone. `jacobian` goes row by row."""
        other = copy.copy(self)
        other._rates, other._jacobian = rates, jacobian
        return other

    def rates(self, x: Array) -> Array:
        return self._rates(x)[0]

    def jacobian(self, x: Array) -> Array:
        return self._jacobian(x)[0].reshape(len(x), len(x))

    def turnover(self, x: Array) -> float:
        """The fastest rate at which a state turns over at `x`. It does not depend on units."""
        diagonal = np.nan_to_num(np.diag(self.jacobian(x)), posinf=0, neginf=0)
        return max(float(abs(diagonal).max()), self.fastest)

    def follow(
        self, start: Array, free: Mask, *, turnovers: float, rtol: float, steps: int
    ) -> Array:
        """Where the `free` states settle from `start`, or else as far as they can be followed.

        The first window lasts for so many `turnovers` of infection, and each may take `steps`.
        """
        rates, constants = self.flows.kept(_steady_rates), np.r_[self.held, free]
        both, error = np.outer(free, free), np.full(len(start), rtol * TRACE * self.scale.min())

        def jacobian(x: Array, _: float) -> Array:
            return np.where(both, self.jacobian(x), 0.0)

        def advance(y: Array, length: float, atol: Array) -> Array | None:
            if length * self.fastest > LONGEST_WINDOW:
                return None
            return rates(constants, y, length, Dfun=jacobian, rtol=rtol, atol=atol, mxstep=steps)

        end = settle(advance, start[None], turnovers / self.fastest, ~self.active, error, rtol)[0]
        return np.asarray(end[0])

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
        with_gross = self.flows.kept(_with_gross_rates).at(self.held)
        rates, gross = (each[:, self.active] for each in with_gross(self.scale * shares))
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


def _rates_and_jacobian(flows: Flows) -> tuple[Kernel, Kernel]:
    return flows.kernel(flows.f), flows.kernel(flows.jacobian.T)


def _with_gross_rates(flows: Flows) -> Kernel:
    return flows.kernel(flows.f, *flows.kept(gross_rates))


def _steady_rates(flows: Flows) -> SteadyRates:
    """The rates of the free states. Its constants are what is held, then 1 for each free state."""
    free, floor = symbols("free", flows.x.numel()), np.full(flows.x.numel(), -np.inf)
    # In a deep trough an infected state can dip below zero, and would then grow downward.
    floor[flows.rows] = 0.0
    rates = ca.substitute(flows.f, flows.x, ca.fmax(flows.x, floor))
    return SteadyRates(flows.x, column([flows.held, free]), ca.if_else(free, rates, 0))


def balanced(jacobian: Array, scale: Array, rate: float) -> tuple[Array, Array]:
    """The Jacobian in units near `scale` in which no entry dwarfs its rates, and those units.

    For s above the spectral radius of |J|, the units d = (I - |J|/s)⁻¹ scale have |J| d < s d.
    """
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0) * scale / scale[:, None]
    bound = 2 * max(rate, abs(np.linalg.eigvals(abs(jacobian))).max(initial=0.0))
    widening = np.linalg.solve(np.eye(len(scale)) - abs(jacobian) / bound, np.ones(len(scale)))
    widening = np.maximum(widening, 1.0)
    return jacobian * widening / widening[:, None], scale * widening
