"""The arcs of controls that jump, so that the times of the jumps can become variables.

A linear control's arcs are read from a relaxed solution, which may take any value in each interval
and so smears each switch. Where H has several minima in a control, IPOPT stays in one that may not
be the least. The next mesh then gets a needle variation: a short arc at the least.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.numerics.arrays import Array, Indices
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.problem.strategy import Strategy
from ocp.verify.candidate import Candidate
from ocp.verify.residuals import Residuals

# A mean this near a bound, as a share of the control's size, is at that bound.
AT_BOUND = 1e-4
# A switch is smeared over at most this many intervals. More make a singular or boundary arc.
SMEAR = 2
# A singular arc's first intervals ring after the jump into it. They are merged into one, whose
# polynomial is too stiff to mimic a jump, so the switch time has to move to the right place.
RINGING = 3

# A needle's first width, as a share of the interval that it lies in.
WIDTH = 0.1
# In `Mesh.arcs`, a stretch between the bounds that is a different arc from its neighbours.
NEEDLE = 2
# Needles go where the gap is at least this share of the worst interval's.
NOTABLE = 0.3


def with_arcs(strategy: Strategy, mesh: Mesh, controls: Piecewise) -> Mesh:
    """The mesh with the arc sequence of the relaxed `controls`, and a break at each switch."""
    u = np.add.reduceat(mesh.masses(controls), mesh.first) / mesh.widths[:, None]
    sizes, kept = strategy.sizes(np.abs(u).max(axis=0)), np.ones(len(mesh) + 1, bool)
    sequences = {}
    for i in np.flatnonzero(strategy.linear).tolist():
        control = _Relaxed(mesh, u[:, i], strategy.lower[i], strategy.upper[i])
        sequences[i], dropped = control.arcs(control.kinds(sizes[i]))
        kept[dropped] = False
    fixed = mesh.nearest(strategy.stops(controls))
    kept[fixed] = True
    times = np.unique([start for arcs in sequences.values() for start, _ in arcs[1:]])
    cut = mesh.with_breaks(mesh.breaks[kept]).through(times, mesh.breaks[fixed])
    arcs = np.zeros((len(cut), len(sizes)), np.intp)
    for i, sequence in sequences.items():
        starts, kinds = np.array(sequence).T
        arcs[:, i] = kinds[np.searchsorted(starts, cut.middles) - 1]
    return replace(cut, arcs=arcs)


def with_needles(mesh: Mesh, guess: Candidate, residuals: Residuals) -> tuple[Mesh, Candidate]:
    """The next `mesh` and `guess`, with a needle in each interval that needs one."""
    gap = np.where(residuals.chattering, residuals.singular_gap, 0.0)
    if not gap.sum() > residuals.tolerances.objective / 4:
        return mesh, guess
    conditions = residuals.conditions
    times, gains = conditions.points.times.ravel(), conditions.jump_gap.ravel()
    owners, preferred = residuals.mesh.locate(times), conditions.preferred.reshape(len(times), -1)
    needles = []
    for k in np.flatnonzero(gap > NOTABLE * gap.max()).tolist():
        worst = np.where(owners == k, gains, -np.inf).argmax()
        j = mesh.locate(times[worst : worst + 1])[0]
        width = WIDTH * mesh.widths[j]
        centre = np.clip(times[worst], mesh.breaks[j] + 2 * width, mesh.breaks[j + 1] - 2 * width)
        needles.append((centre - width / 2, centre + width / 2, preferred[worst]))

    ends = np.array([needle[:2] for needle in needles]).ravel()
    mesh = mesh.with_breaks(np.union1d(mesh.breaks, ends))
    controls = guess.trajectory.controls
    controls = controls.split(np.union1d(controls.breaks, ends))
    series, starts = controls.coefficients.copy(), controls.breaks[:-1]
    arcs = np.zeros((len(mesh), series.shape[2]), np.intp) if mesh.arcs is None else mesh.arcs
    for start, end, least in needles:
        jumps = conditions.jumps(least, controls(np.array((start + end) / 2)))
        inside = np.ix_((starts >= start) & (starts < end), np.arange(series.shape[1]), jumps)
        series[inside] = np.eye(series.shape[1], 1) * least[jumps]
        own = np.ix_((mesh.middles > start) & (mesh.middles < end), jumps)
        arcs[own] = NEEDLE - arcs[own]
    run = replace(guess.trajectory, controls=Piecewise(controls.breaks, series))
    return replace(mesh, arcs=arcs), replace(guess, trajectory=run)


@dataclass(frozen=True, eq=False)
class _Relaxed:
    """One control, by its mean on each interval of `mesh`."""

    mesh: Mesh
    u: Array
    lower: float
    upper: float

    def kinds(self, size: float) -> Indices:
        """Whether the control is at its lower bound (-1), its upper (1) or neither."""
        near = AT_BOUND * size
        return np.where(self.u - self.lower < near, -1, np.where(self.upper - self.u < near, 1, 0))

    def _bound(self, kind: int) -> float:
        return self.lower if kind < 0 else self.upper

    def _time_at(self, kind: int, other: float, members: Indices) -> float:
        """How long to stay at a bound, and else at `other`, to spend what these intervals spend."""
        shares = (self.u[members] - other) / (self._bound(kind) - other)
        return float(
            np.clip(shares @ self.mesh.widths[members], 0, self.mesh.widths[members].sum())
        )

    def arcs(self, kinds: Indices) -> tuple[list[tuple[float, int]], list[int]]:
        """When each arc starts, with its kind; and the breaks to drop."""
        breaks, arcs = self.mesh.breaks, []
        dropped: list[int] = []
        for run in _runs(kinds):
            first, after = int(run[0]), int(run[-1]) + 1
            start, end = breaks[first], breaks[after]
            before = int(kinds[first - 1]) if first else 0
            then = int(kinds[after]) if after < len(kinds) else 0
            if kinds[first] or not (before or then):
                arcs.append((start, int(kinds[first])))
            elif len(run) > SMEAR or np.isinf(self.upper - self.lower):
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


def _runs(kinds: Indices) -> list[Indices]:
    return np.split(np.arange(len(kinds)), np.flatnonzero(np.diff(kinds)) + 1)
