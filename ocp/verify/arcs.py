"""The arcs of an answer's controls, on or between their bounds, and the kinks where they meet."""

from __future__ import annotations

from itertools import groupby

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.piecewise import crossings
from ocp.problem.answer import Arc, ArcKind
from ocp.verify.residuals import Residuals

# An arc that is shallower than this share of the control's values, or shorter than this share of
# the horizon, is the rounding of a control that grazes its bound.
SHALLOW = 1e-6
SHORT = 1e-6
# Where a path constraint binds, controls ripple more than that.
ROUGH = 1e-3
KINDS: dict[int, ArcKind] = {-1: "min", 0: "interior", 1: "max"}


def arcs(residuals: Residuals) -> dict[int, tuple[Arc, ...]]:
    """The arcs of each free control that varies in time, by its index."""
    strategy, conditions = residuals.strategy, residuals.conditions
    u, breaks = conditions.u, conditions.points.breaks
    minimiser = conditions.minimiser
    constrained = residuals.constrained[residuals.mesh.locate(conditions.points.middles)]
    checkable = strategy.regular & ~constrained[:, None]
    by_control = {}
    for i in np.flatnonzero(strategy.free & ~strategy.decisions).tolist():
        lower, upper = strategy.lower[i], strategy.upper[i]
        own = np.minimum(u[..., i] - lower, upper - u[..., i]).max(axis=1)
        own = np.where(conditions.at_bound[:, i], 0.0, own)
        kinds = np.where(own > 0, 0, np.where(upper - u[:, 0, i] < u[:, 0, i] - lower, 1, -1))
        # An arc is as deep as both the control and the independent costates agree that it is.
        inward = np.minimum(minimiser[..., i] - lower, upper - minimiser[..., i])
        agreed = np.where(own > 0, np.minimum(own, inward.max(axis=1)), -inward.min(axis=1))
        depths = np.where(checkable[:, i], agreed, np.where(own > 0, own, np.inf))
        by_control[i] = _merged(
            breaks, kinds, depths > np.where(constrained, ROUGH, SHALLOW) * np.ptp(u[..., i])
        )
    return by_control


def _merged(breaks: Array, kinds: Array, deep: Mask) -> tuple[Arc, ...]:
    """Arcs from pieces. A doubtful one joins an interior neighbour, or else the one before it."""
    firsts = np.flatnonzero(np.diff(kinds, prepend=2))
    times, kinds = np.append(breaks[firsts], breaks[-1]), kinds[firsts]
    sure = np.logical_or.reduceat(deep, firsts) & (np.diff(times) > SHORT * breaks[-1])
    known = np.flatnonzero(sure) if sure.any() else np.array([np.diff(times).argmax()])
    after = np.searchsorted(known, np.arange(len(kinds)))
    later, earlier = kinds[known[np.minimum(after, len(known) - 1)]], kinds[known[after - 1]]
    kinds = np.where(sure, kinds, np.where((later == 0) | (after == 0), later, earlier))
    result = []
    for kind, run in groupby(range(len(kinds)), key=lambda k: int(kinds[k])):
        members = list(run)
        result.append(Arc(float(times[members[0]]), float(times[members[-1] + 1]), KINDS[kind]))
    return tuple(result)


def regular_switches(residuals: Residuals) -> Array:
    """The times of kinks: in the equations, in a nodal control, or in the minimiser of H."""
    strategy, conditions, mesh = residuals.strategy, residuals.conditions, residuals.mesh
    nodal = strategy.regular & mesh.nodal
    kinks = [a.start for i, each in arcs(residuals).items() if nodal[i] for a in each[1:]]
    # The mesh may step over a short arc: then a control keeps to one bound, against its costates.
    u, minimiser = conditions.u, conditions.minimiser
    missed = (np.ptp(u, axis=1) == 0) & (
        np.ptp(conditions.preferred, axis=1) > 0.1 * conditions.sizes
    )
    missed &= nodal & ~residuals.constrained[mesh.locate(conditions.points.middles), None]
    if missed.any():
        beyond = conditions.points.through(np.where(missed[:, None], minimiser - u, 1.0))
        kinks += crossings(beyond, np.zeros((1, u.shape[-1]))).tolist()
    if strategy.problem.compiled.moving_kinks.any():
        points, x = conditions.points, conditions.hamiltonians[0].x
        values = strategy.problem.kink_values(x, u, points.times)[
            ..., strategy.problem.compiled.moving_kinks
        ]
        # Not where the trajectory slides along a kink.
        crossed = crossings(points.through(values), np.zeros((1, values.shape[-1])))
        where = mesh.locate(crossed)
        kinks += crossed[np.bincount(where, minlength=len(mesh))[where] == 1].tolist()
    return np.sort(kinks)
