"""H = costates · f + weights · g + densities · h, and its minimum over the controls."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.kernel import Kernel
from ocp.problem.compiled import CompiledSystem
from ocp.problem.strategy import Strategy

# Trial values across a control's range, where H is not known to be quadratic in it.
LEVELS = 17
# Stands for an infinite derivative at a bound, so that no move times it is zero.
STEEP = 1e30
# Passes over the controls when they are coupled or H is not quadratic.
PASSES = 6
# Corners of the box of controls are tried up to this many controls.
CORNER_CONTROLS = 5


def _kernel(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    hessian, gradient = ca.hessian(s.hamiltonian, s.u)
    outputs = [s.hamiltonian, gradient, ca.diag(hessian), s.paths]
    return compiled.kernel([s.x, s.u, s.t, s.factors], outputs)


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """H as a function of the controls, at many times along a trajectory."""

    strategy: Strategy
    x: Array
    t: Array
    factors: Array

    @classmethod
    def along(
        cls, strategy: Strategy, x: Array, t: Array, costates: Array, weights: Array, paths: Array
    ) -> Hamiltonian:
        weights = np.broadcast_to(weights, (*x.shape[:-1], len(weights)))
        return cls(strategy, x, t, np.concatenate([costates, weights, paths], axis=-1))

    def __call__(self, u: Array) -> tuple[Array, Array, Array, Array]:
        """H, ∂H/∂u, the diagonal of ∂²H/∂u², and the path constraints."""
        kernel = self.strategy.problem.kernel(_kernel)
        value, gradient, curvature, paths = kernel(self.x, u, self.t, self.factors)
        if not np.isfinite(gradient.sum() + curvature.sum()):  # as for sqrt(u) at 0
            gradient, curvature = (
                np.nan_to_num(a, posinf=STEEP, neginf=-STEEP) for a in (gradient, curvature)
            )
        return value[..., 0], gradient, curvature, paths

    def unclipped(self, u: Array) -> Array:
        """Where a Newton step would take each regular control if it had no bounds.

        Unlike the control, this is smooth where a bound is met, so it interpolates well.
        """
        strategy = self.strategy
        _, gradient, curvature, _ = self(u)
        convex = strategy.regular & (curvature > 0) & np.isfinite(curvature)
        target = u - np.where(convex, gradient, 0.0) / np.where(convex, curvature, 1.0)
        move = np.abs(np.clip(target, strategy.lower, strategy.upper) - u)
        sizes = strategy.sizes(np.abs(u).max(axis=tuple(range(u.ndim - 1))))
        trusted = np.isfinite(target) & (
            strategy.problem.compiled.quadratic | (move < 1e-3 * sizes)
        )
        return np.where(trusted, target, u)

    def minimum(self, u: Array, movable: Mask) -> tuple[Array, Array]:
        """The best controls that moving the `movable` ones finds, and how much lower H is there.

        A move that would break a path constraint further is not made.
        """
        strategy, problem = self.strategy, self.strategy.problem
        sizes = strategy.sizes(np.abs(u).max(axis=tuple(range(u.ndim - 1))))
        lower = np.where(np.isfinite(strategy.lower), strategy.lower, u - 2 * sizes)
        upper = np.where(np.isfinite(strategy.upper), strategy.upper, u + 2 * sizes)
        best = u.copy()
        start, gradient, curvature, paths = self(u)
        least, allowed = start.copy(), np.maximum(problem.paths.excess(paths), 0.0)

        def consider(trial: Array) -> None:
            value, new_gradient, new_curvature, paths = self(trial)
            better = (value < least) & (problem.paths.excess(paths) <= allowed).all(axis=-1)
            least[better], best[better] = value[better], trial[better]
            gradient[better], curvature[better] = new_gradient[better], new_curvature[better]

        def newton(chosen: Mask, damping: float = 1.0) -> Array:
            convex = curvature > 0
            step = -damping * gradient / np.where(convex, curvature, 1.0)
            # Where H is linear or concave, its least value is at the end that its chord favours.
            chord = gradient + curvature * ((lower + upper) / 2 - best)
            end = np.where(chord > 0, lower, np.where(chord < 0, upper, best))
            inner = np.clip(best + step, strategy.lower, strategy.upper)
            return np.where(chosen, np.where(convex, inner, end), best)

        indices = np.flatnonzero(movable)
        alone = np.eye(len(movable), dtype=bool)
        consider(newton(movable))
        if (
            not problem.compiled.coupled
            and problem.compiled.quadratic[movable].all()
            and not len(problem.paths)
        ):
            return best, start - least
        if problem.compiled.coupled and len(indices) <= CORNER_CONTROLS:
            for corner in product((False, True), repeat=len(indices)):
                high = np.zeros(len(movable), bool)
                high[indices] = corner
                consider(np.where(movable, np.where(high, upper, lower), best))
        for i in indices[~problem.compiled.quadratic[indices]]:
            for level in np.linspace(0, 1, LEVELS):
                consider(np.where(alone[i], lower + level * (upper - lower), best))
        for number in range(PASSES):
            before = least.copy()
            for i in indices:
                consider(newton(alone[i]))
                if not problem.compiled.quadratic[i]:
                    consider(newton(alone[i], 0.5 ** (1 + number)))
            if (before - least).sum() <= 1e-3 * (start - least).sum():
                break
        return best, start - least
