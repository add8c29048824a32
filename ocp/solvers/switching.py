"""Finding the arcs of linear controls, so that their switch times can become variables."""

from __future__ import annotations

from itertools import groupby

import numpy as np

from ocp.solvers.mesh import Mesh
from ocp.solvers.piecewise import Array, Piecewise
from ocp.solvers.problem import Strategy

# A constant piece this near a bound, as a share of the control's size, is at that bound.
AT_BOUND = 1e-4
# A switch blurs over at most this many intervals. A longer blur is a singular arc.
BLUR = 2

Schedule = list[tuple[float, int]]  # when each arc starts, and its pin


def _schedule(mesh: Mesh, u: Array, lower: float, upper: float, size: float) -> Schedule:
    """The arcs of one control, from its value in each interval."""
    pins = np.where(u - lower < AT_BOUND * size, -1, np.where(upper - u < AT_BOUND * size, 1, 0))
    arcs: Schedule = []
    for pin, run in groupby(range(len(mesh)), key=lambda k: int(pins[k])):
        members = list(run)
        first, after = members[0], members[-1] + 1
        start, end = mesh.breaks[first], mesh.breaks[after]
        before = int(pins[first - 1]) if first else 0
        then = int(pins[after]) if after < len(mesh) else 0
        if pin or len(members) > BLUR or not (before or then) or np.isinf(upper - lower):
            arcs.append((start, pin))
            continue
        # Sharp switches that spend what the blur spends.
        before, then = before or -then, then or -before
        high = (u[members] - lower) / (upper - lower) * mesh.widths[members]
        away = high if before < 0 else mesh.widths[members] - high
        arcs.append((start, before))
        if before != then:
            arcs.append((end - away.sum(), then))
        else:
            centre = away @ mesh.middles[members] / away.sum()
            arcs += [(centre - away.sum() / 2, -before), (centre + away.sum() / 2, then)]
    return [arc for k, arc in enumerate(arcs) if not k or arc[1] != arcs[k - 1][1]]


def sharpened(strategy: Strategy, mesh: Mesh, controls: Piecewise) -> Mesh:
    """The mesh with breaks at the switches of piecewise constant controls, and pins between."""
    u = controls(mesh.middles)
    sizes = strategy.sizes(np.abs(u).max(axis=0))
    schedules = {
        i: _schedule(mesh, u[:, i], strategy.lower[i], strategy.upper[i], sizes[i])
        for i in np.flatnonzero(strategy.linear).tolist()
    }
    times = np.unique([start for arcs in schedules.values() for start, _ in arcs[1:]])
    mesh = mesh.through(times, strategy.anchors(mesh.horizon))
    pins = np.zeros((len(mesh), len(sizes)), np.intp)
    for i, arcs in schedules.items():
        starts, kinds = np.array(arcs).T
        pins[:, i] = kinds[np.searchsorted(starts, mesh.middles) - 1]
    return Mesh(mesh.breaks, mesh.degrees, pins)
