"""A model with constant controls and time held still: its trajectories and its equilibria."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp.analysis.reproduction.equations import Equations, Flows, gross_rates, gross_slopes
from ocp.common.frozen import FrozenMap
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.batches import among, diagonal, finite, least_squares, product, triangle
from ocp.numerics.kernel import Kernel, Symbolic, column, symbols
from ocp.problem.run_in import SteadyRates, settle

Stability: TypeAlias = Literal["stable", "unstable", "neutral"]

# A rate this far below the fastest is rounding error. Real models span about seven decades.
NEGLIGIBLE_RATE = 1e-12
# In turnovers. Any longer, and a population that grows steadily would pass for one at rest.
LONGEST_WINDOW = 0.25 / NEGLIGIBLE_RATE
EMPTY = 1e-13  # a state this far below its usual size is zero
TRACE = 1e-6  # of a state's usual size: a first few individuals
FULL_RANK = 1e-7  # a least singular value above this is no rounding error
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
        sizes = abs(self.initial)
        largest = sizes.max(axis=-1, keepdims=True)
        self.scale: Array = np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1.0))
        self.seeded: Array = np.where(sizes > 0, self.initial, TRACE * self.scale)
        # The infection sets the time scale: other states may start far from rest, and very fast.
        turnover = diagonal(self.at(self.seeded, gross_slopes)[0][..., self.infected])
        fastest = finite(turnover, 0.0).max(axis=-1, keepdims=True)
        self.fastest: Array = np.where(fastest > 0, fastest, 1.0)  # a vector of one entry
        self._other_rates: tuple[Kernel, Kernel] | None = None

    def of_model(self, model: Model) -> Autonomous:
        """Another model, held in the same way."""
        return Autonomous(model, self.controls, self.time, disease_free=self._disease_free)

    def taken(self, samples: Any) -> Autonomous:
        """Some of the samples, as this NumPy index picks them, for their equilibria alone."""
        other = copy.copy(self)
        for name in ("held", "initial", "scale", "seeded", "fastest", "conserved"):
            setattr(other, name, getattr(self, name)[samples])
        other.shape, other._kept = other.held.shape[:-1], {}
        return other

    def using(self, rates: Kernel, jacobian: Kernel) -> Autonomous:
        """The same states under other rates, for equilibria alone. `jacobian` goes row by row."""
        other = copy.copy(self)
        other._other_rates = rates, jacobian
        return other

    def rates(self, x: Array) -> Array:
        if self._other_rates:
            return self._other_rates[0](x)[0]
        return self.at(x, _rates)[0][..., 0]

    def jacobian(self, x: Array) -> Array:
        if self._other_rates:
            return self._other_rates[1](x)[0].reshape(*x.shape, -1)
        return self.at(x, _jacobian)[0]

    def turnover(self, x: Array) -> Array:
        """The fastest rate at which a state turns over at `x`. It does not depend on units."""
        own = abs(finite(diagonal(self.jacobian(x)), 0.0)).max(axis=-1)
        return np.asarray(np.maximum(own, self.fastest[..., 0]))

    def follow(
        self, start: Array, free: Mask, *, turnovers: float, rtol: float, steps: int
    ) -> Array:
        """Where the `free` states settle from `start`, or else as far as they can be followed.

        The first window lasts for so many `turnovers` of infection, and each may take `steps`.
        """
        if not free.any():
            return start
        rates, x = self.flows.kept(_steady_rates, free.tobytes()), np.atleast_2d(start)
        constants = np.atleast_2d(np.concatenate([self.held, self.fastest, start[..., ~free]], -1))
        least = rtol * TRACE * self.scale.min(axis=-1).reshape(-1, 1, 1)

        def advance(y: Array, length: float, atol: Array) -> Array | None:
            going = np.isfinite(y).all(axis=(1, 2))
            if length > LONGEST_WINDOW or not going.any():
                return None
            after, options = y.copy(), {"rtol": rtol, "mxstep": steps}
            after[going, 0] = rates(
                constants[going], y[going, 0], length, atol[going, 0], **options
            )
            return after

        error, end = least.repeat(free.sum(), axis=-1), x.copy()
        counters = ~self.active[free]
        end[:, free] = settle(advance, x[:, None, free], turnovers, counters, error, rtol)[0][:, 0]
        return end.reshape(start.shape)

    def newton(
        self,
        x: Array,
        free: Mask,
        conserved: Array | None = None,
        base: Array | None = None,
        present: Mask | None = None,
    ) -> Array:
        """The point near `x` where the `free` states rest, or NaN if none is found.

        Its `conserved` totals are those of `base`, or else of `x`. For the states `present` it
        solves f/x = 0, which cannot end at zero.
        """
        x, count = x.copy(), int(free.sum())
        conserved = np.zeros((*x.shape[:-1], 0, len(free))) if conserved is None else conserved
        totals = product(conserved, x if base is None else base)
        per_head = np.zeros(count, dtype=bool) if present is None else present[free]
        heads, scale = np.flatnonzero(per_head), self.scale[..., free]
        going, converged = np.isfinite(x).all(axis=-1), np.zeros(x.shape[:-1], dtype=bool)
        for _ in range(NEWTON_STEPS):
            if not going.any():
                break
            y, f, jacobian = x[..., free], self.rates(x)[..., free], among(self.jacobian(x), free)
            jacobian[..., heads, heads] -= f[..., heads] / y[..., heads]
            size = np.where(per_head, y, abs(y) + TRACE * scale)
            matrix = np.concatenate([jacobian, conserved[..., free]], -2) * size[..., None, :]
            norms = abs(matrix) @ np.ones(count) + np.finfo(float).tiny
            norms[..., :count] += TRACE * self.fastest * size  # a row of rounding stays small
            residual = np.concatenate([f, product(conserved, x) - totals], -1) / norms
            going &= np.isfinite(norms + residual).all(axis=-1)
            matrix, step = matrix[going] / norms[going][..., None], np.zeros(y.shape)
            step[going] = -least_squares(matrix, residual[going], NEGLIGIBLE_RATE)
            moved = y + step * size
            moved = np.where(y >= 0, np.maximum(moved, DEEPEST_FALL * y), moved)
            x[..., free] = np.where(going[..., None], moved, y)
            converged |= going & (abs(step).max(axis=-1, initial=0.0) < CONVERGED)
            going &= ~converged
            if len(heads):  # infection that has all but vanished is on its way to zero
                going &= (abs(moved) > EMPTY * scale)[..., heads].any(axis=-1)
        x[free & (abs(x) < EMPTY * self.scale)] = 0.0
        return np.where((converged & self.at_rest(x)[..., free].all(axis=-1))[..., None], x, np.nan)

    def at_rest(self, x: Array) -> Mask:
        """For each state, whether its inflow and outflow cancel."""
        flows = product(finite(abs(self.jacobian(x))), abs(x))
        return abs(self.rates(x)) <= CONVERGED * flows + EMPTY * self.fastest * abs(x)

    @cached_property
    def conserved(self) -> Array:
        """Rows c with c @ f(x) = 0 for every x: the totals of closed populations."""
        count = len(self.names)
        # Over many decades, so that no flow is lost at every point beside a far greater one.
        shares = TRACE ** np.random.default_rng(0).random((4 * count + 16, count))
        shares[::2] **= 1 / 6  # and half of them within one decade of the usual sizes
        points = self.scale * shares.reshape(-1, *(1 for _ in self.shape), count)
        # Such a row also has c @ J = 0, so one Jacobian of full rank shows that there is none.
        size = points[0][..., self.active]
        jacobian = finite(among(self.jacobian(points[0]), self.active), 0.0) * size[..., None, :]
        jacobian /= (abs(jacobian).sum(axis=-1) + TRACE * self.fastest * size)[..., None]
        if np.linalg.svd(jacobian, compute_uv=False).min() > FULL_RANK:
            return np.zeros((*self.shape, 0, count))
        both = self.rates(points), self.at(points, gross_rates)[0][..., 0]
        rates, gross = (np.moveaxis(each, 0, -2)[..., self.active] for each in both)
        usable = np.expand_dims(np.isfinite(rates + gross).all(axis=-1) & gross.any(axis=-1), -1)
        if self.agreed(usable.sum(axis=(-2, -1)) <= rates.shape[-1]):
            return np.zeros((*self.shape, 0, count))
        norms = np.linalg.norm(np.where(usable, gross, 0.0), axis=-2, keepdims=True)
        norms[norms == 0] = 1.0
        # Scaled so that rounding errors are of one size throughout.
        rates = np.where(usable, rates / norms / (gross / norms).max(axis=-1, keepdims=True), 0.0)
        reduced = triangle(rates)
        null = self.agreed(np.linalg.svd(reduced, compute_uv=False) < NEGLIGIBLE_RATE)
        rows = np.zeros((*self.shape, null.sum(), count))
        if null.any():
            rows[..., self.active] = np.linalg.svd(reduced)[2][..., null, :] / norms
        return rows

    def eigenvalues(self, x: Array, moving: Mask | None = None) -> NDArray[Any]:
        """Those of disturbances that keep the conserved totals, or of the `moving` states alone."""
        free = self.active if moving is None else moving
        scale = np.where(abs(x) > EMPTY * self.scale, abs(x), self.scale)[free]
        jacobian, scale = balanced(among(self.jacobian(x), free), scale, self.turnover(x))
        if moving is None and len(self.conserved):
            basis = np.linalg.svd(self.conserved[:, free] * scale)[2][len(self.conserved) :]
            jacobian = basis @ jacobian @ basis.T
        return np.linalg.eigvals(jacobian) if jacobian.size else np.zeros(1)

    def equilibrium(self, x: Array, *, shown: Mask, moving: Mask | None = None) -> Equilibrium:
        """`x` with its stability; with `moving`, to disturbances of those states alone."""
        eigenvalues = self.eigenvalues(x, moving)
        growth = float(eigenvalues.real.max())
        if abs(growth) <= NEGLIGIBLE_RATE * max(float(self.turnover(x)), abs(eigenvalues).max()):
            growth = 0.0
        x = np.where(abs(x) < EMPTY * self.scale, 0.0, x)
        states = {name: float(x[i]) for i, name in enumerate(self.names) if shown[i]}
        stability: Stability = "neutral" if growth == 0 else "stable" if growth < 0 else "unstable"
        return Equilibrium(FrozenMap(states), stability, growth)


def _rates(flows: Flows) -> list[Symbolic]:
    return [flows.f]


def _jacobian(flows: Flows) -> list[Symbolic]:
    return [flows.jacobian]


def _steady_rates(flows: Flows, mask: bytes) -> SteadyRates:
    """The rates of the free states, in a time whose unit is one turnover.

    Its constants are what is held, the rate of turnover, and the states that are not free.
    """
    is_free, states, fastest = np.frombuffer(mask, bool), ca.vertsplit(flows.x), symbols("fastest")
    free, floor = np.flatnonzero(is_free).tolist(), np.full(len(states), -np.inf)
    # In a deep trough an infected state can dip below zero, and would then grow downward.
    floor[flows.rows] = 0.0
    rates = ca.substitute(flows.f[free], flows.x, ca.fmax(flows.x, floor))
    jacobian = flows.jacobian[free, free] @ ca.diag((flows.x >= floor)[free] / fastest)
    constants = column([flows.held, fastest, *compress(states, ~is_free)])
    return SteadyRates(flows.x[free], constants, rates / fastest, jacobian)


def balanced(jacobian: Array, scale: Array, rate: Array | float) -> tuple[Array, Array]:
    """The Jacobian in units near `scale` in which no entry dwarfs its rates, and those units.

    For s above the spectral radius of |J|, the units d = (I - |J|/s)⁻¹ scale have |J| d < s d.
    """
    jacobian = finite(jacobian, 0.0) * scale[..., None, :] / scale[..., None]
    radius = abs(np.linalg.eigvals(abs(jacobian))).max(axis=-1, initial=0.0)
    bound, size = 2 * np.maximum(rate, radius)[..., None, None], scale.shape[-1]
    widening = np.maximum(np.linalg.solve(np.eye(size) - abs(jacobian) / bound, np.ones(size)), 1.0)
    return jacobian * widening[..., None, :] / widening[..., None], scale * widening
