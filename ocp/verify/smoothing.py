"""Path multipliers and costates as they are reported: without the swings within mesh intervals.

Only the low moments of a multiplier affect a solver's answer, so its polynomials swing widely, and
with them the costates along a constraint. The checks use both as they are.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, nonzero
from ocp.numerics.kernel import Kernel
from ocp.numerics.piecewise import Piecewise, Quadrature, with_stops
from ocp.problem.compiled import CompiledSystem
from ocp.simulation.trajectory import Trajectory

# Below this share of its mean over the horizon, a multiplier is the trace of IPOPT's barrier.
TRACE = 1e-3


def local_means(densities: Piecewise) -> Piecewise:
    """Straight lines between the `densities`' means under each break's hat function.

    That keeps their integrals. No hat reaches into an interval that has only a trace, which keeps
    its own mean.
    """
    points, widths = Quadrature(densities.breaks), np.diff(densities.breaks)[:, None]
    values = points(densities)
    rising = (points.times - points.breaks[:-1, None, None]) / widths[..., None]
    masses, late = points.pieces(values), points.pieces(values * rising)
    active = np.abs(masses) / widths > TRACE * np.abs(masses).sum(axis=0) / widths.sum()

    def by_break(starts: Array, ends: Array) -> Array:
        after = np.pad(active * starts, [(0, 1), (0, 0)])
        before = np.pad(active * ends, [(1, 0), (0, 0)])
        return np.asarray(before + after)

    means = by_break(masses - late, late) / nonzero(by_break(widths / 2, widths / 2))
    levels = np.where(active, (means[1:] + means[:-1]) / 2, masses / widths)
    return Piecewise(points.breaks, np.stack([levels, active * np.diff(means, axis=0) / 2], axis=1))


def smooth_costates(run: Trajectory, costates: Piecewise, densities: Piecewise) -> Piecewise:
    """The costates that go with the `local_means` of the path multipliers, `densities`.

    As λ' holds the term −μ ∂h/∂x, the sum λ + ∂h/∂x ∫μ dt does not swing. So they differ from
    `costates` by ∂h/∂x times the change of ∫μ dt, which is 0 wherever no constraint is active.
    """
    problem, terms = run.problem, costates.coefficients.shape[1]
    points = Quadrature(with_stops(costates.breaks, densities.breaks), max(terms, 2))
    own, smooth = (points(each.running_integral()) for each in (densities, local_means(densities)))
    kernel = problem.kernel(_path_gradients)
    change = kernel(points(run.states), points(run.controls), points.times, own - smooth)[0]
    whole = costates.split(points.breaks).coefficients
    return Piecewise(points.breaks, whole + points.through(np.nan_to_num(change)).coefficients)


def _path_gradients(compiled: CompiledSystem) -> Kernel:
    """The gradient in the states of a weighted sum of the path constraints."""
    s = compiled.symbols
    weights = ca.SX.sym("weights", s.paths.numel())
    return compiled.kernel([s.x, s.u, s.t, weights], [ca.gradient(ca.dot(weights, s.paths), s.x)])
