"""Finding the arcs of linear controls, so that their switch times can become variables."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ocp.solvers.core.mesh import Mesh
from ocp.solvers.core.piecewise import Array, Indices, Piecewise
from ocp.solvers.core.problem import Strategy

# A constant piece this near a bound, as a share of the control's size, is at that bound.
AT_BOUND = 1e-4
# A switch blurs over at most this many intervals. A longer blur is a singular arc.
BLUR = 2
# A singular arc's first intervals ring after the jump into it. They are merged into one, whose
# polynomial is too stiff to mimic a jump, so the switch time has to move to the right place.
RINGING = 3


@dataclass(frozen=True, eq=False)
class _Blurred:
    """One control, constant on each interval of `mesh`."""

    mesh: Mesh
    u: Array
    lower: float
    upper: float

    def pins(self, size: float, tangents: bool) -> Indices:
        near = AT_BOUND * size
        pins = np.where(self.u - self.lower < near, -1, np.where(self.upper - self.u < near, 1, 0))
        for before, after in pairwise(_runs(pins) if tangents else []):
            # The objective hardly feels when a control meets its bound without a jump.
            inner, outer = (before[::-1], after) if pins[after[0]] else (after, before)
            rising = np.abs(self.u[inner[1:5]] - self._bound(pins[outer[0]]))
            if len(rising) > BLUR and (np.diff(rising) > 0).all() and rising[0] < 0.6 * rising[-1]:
                pins[outer] = 0
        return pins

    def _bound(self, pin: int) -> float:
        return self.lower if pin < 0 else self.upper

    def _time_at(self, pin: int, other: float, members: Indices) -> float:
        """How long to stay at a bound, and else at `other`, to spend what these intervals spend."""
        shares = (self.u[members] - other) / (self._bound(pin) - other)
        return float(
            np.clip(shares @ self.mesh.widths[members], 0, self.mesh.widths[members].sum())
        )

    def arcs(self, pins: Indices) -> tuple[list[tuple[float, int]], list[int]]:
        """When each arc starts, with its pin; and the breaks to drop."""
        breaks, arcs = self.mesh.breaks, []
        dropped: list[int] = []
        for run in _runs(pins):
            first, after = int(run[0]), int(run[-1]) + 1
            start, end = breaks[first], breaks[after]
            before = int(pins[first - 1]) if first else 0
            then = int(pins[after]) if after < len(pins) else 0
            if pins[first] or not (before or then):
                arcs.append((start, int(pins[first])))
            elif len(run) > BLUR or np.isinf(self.upper - self.lower):
                count = min(RINGING, (len(run) - 1) // 2)
                if before and count:
                    start += 0.98 * self._time_at(before, self.u[first + count], run[:count])
                    dropped += range(first + 1, first + count)
                arcs.append((start, 0))
                if then and count:
                    end -= 0.98 * self._time_at(then, self.u[after - count - 1], run[-count:])
                    dropped += range(after - count + 1, after)
                    arcs.append((end, then))
            else:
                before, then = before or -then, then or -before
                away = self._time_at(-before, self._bound(before), run)
                centre = (start + end) / 2 if before == then else end - away / 2
                arcs += [(start, before), (centre - away / 2, -before)]
                arcs += [(centre + away / 2, then)] if before == then else []
        return [arc for k, arc in enumerate(arcs) if not k or arc[1] != arcs[k - 1][1]], dropped


def _runs(pins: Indices) -> list[Indices]:
    return np.split(np.arange(len(pins)), np.flatnonzero(np.diff(pins)) + 1)


def sharpened(strategy: Strategy, mesh: Mesh, controls: Piecewise) -> Mesh:
    """The mesh with breaks at the switches of piecewise constant controls, and pins between."""
    u, anchors = controls(mesh.middles), strategy.anchors(mesh.horizon)
    sizes = strategy.sizes(np.abs(u).max(axis=0))
    # A singular arc begins with a jump, but one along a path constraint may end without.
    tangents = bool(len(strategy.problem.paths))
    schedules, kept = {}, np.ones(len(mesh) + 1, bool)
    for i in np.flatnonzero(strategy.linear).tolist():
        control = _Blurred(mesh, u[:, i], strategy.lower[i], strategy.upper[i])
        schedules[i], dropped = control.arcs(control.pins(sizes[i], tangents))
        kept[dropped] = False
    kept[mesh.nearest(anchors)] = True
    times = np.unique([start for arcs in schedules.values() for start, _ in arcs[1:]])
    mesh = mesh.with_breaks(mesh.breaks[kept]).through(times, mesh.breaks[mesh.nearest(anchors)])
    pins = np.zeros((len(mesh), len(sizes)), np.intp)
    for i, arcs in schedules.items():
        starts, kinds = np.array(arcs).T
        pins[:, i] = kinds[np.searchsorted(starts, mesh.middles) - 1]
    return Mesh(mesh.breaks, mesh.degrees, pins)
