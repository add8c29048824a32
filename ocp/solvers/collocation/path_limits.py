"""Path constraints in a transcription, which hold between the nodes too.

On each interval, a constraint's values at the nodes are equated with a Bernstein polynomial. It
keeps to the limit if its coefficients do, and that serves along a boundary arc. But coefficients
overshoot a peak, unless it lies on a break, and so would hold a touch point at the nearest break.
Around such a point, the polynomial's exact maximum is limited instead.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.mesh import Mesh, bernstein
from ocp.numerics.piecewise import Maxima, with_stops
from ocp.numerics.program import Affine, NodeBlock
from ocp.problem.problem import Limits
from ocp.problem.strategy import Strategy
from ocp.solvers.collocation.structure import AT_BOUND
from ocp.solvers.collocation.variables import Variables
from ocp.verify.candidate import Candidate
from ocp.verify.paths import active_constraints

# Coefficients can only overshoot where their second differences fall below minus this.
CONCAVE = 1e-7
# A peak is no boundary arc if the constraint's second derivative stays below minus SHARP, in units
# of the horizon, until it has fallen by PROMINENCE on both sides.
SHARP = 1.0
PROMINENCE = 1e-3
# Cuts around a touch point, in widths of its interval.
AROUND = np.array([-0.1, -1e-2, -1e-3, -1e-4, 0.0, 1e-4, 1e-3, 1e-2, 0.1])


def touch_points(strategy: Strategy, mesh: Mesh, answer: Candidate) -> Mask:
    """Where each constraint can touch its limit but not follow it: (intervals, constraints).

    The maximum of a level polynomial is far from smooth, so nothing may be able to flatten such a
    peak. Decisions cannot. Of other controls only a solved `answer` shows that they do not: the
    peak lies within one period of those that are held, and the rest stay on their bounds.
    """
    paths, run, fixed = strategy.problem.paths, answer.trajectory, not strategy.varying.any()
    if not (len(paths) and (fixed or answer.iterations)):
        return np.zeros((len(mesh), len(paths)), bool)
    x, u = mesh.sample(run.states), mesh.sample(run.controls)
    values = run.problem.rates(x, u, mesh.times[:, None])[2] / run.path_sizes
    heights, local = mesh.interpolate(_signs(paths) * values), np.linspace(-1, 1, 9)
    levels = heights.on(mesh.breaks, local)
    curvatures = heights.derivative().derivative().on(mesh.breaks, 0.8 * local)
    touches = fixed & (curvatures.min(axis=1) * mesh.widths[:, None] ** 2 / 8 < -PROMINENCE)

    room = np.minimum(u - strategy.lower, strategy.upper - u) / strategy.sizes(run.controls.peaks())
    moving = np.maximum.reduceat(room[:, strategy.timed].max(axis=1, initial=0.0), mesh.first)
    sharp = (curvatures.max(axis=1) * mesh.horizon**2 < -SHARP) & (moving < AT_BOUND)[:, None]
    stops = mesh.nearest(strategy.stops(run.controls))
    for i in np.flatnonzero(~strategy.mixed).tolist():
        edges = np.flatnonzero(np.diff(sharp[:, i], prepend=False, append=False))
        for first, after in pairwise(np.union1d(edges, stops).tolist()):
            own = levels[first:after, :, i].ravel()
            if sharp[first, i] and own.max() - max(own[0], own[-1]) > PROMINENCE:
                touches[first:after, i] = True
    return np.asarray(touches)


def _signs(paths: Limits) -> Array:
    """The sign that makes each constraint's limit an upper one."""
    return np.where(np.isinf(paths.upper), -1.0, 1.0)


def around_touch_points(strategy: Strategy, answer: Candidate, tol: float) -> Mesh:
    """The answer's mesh, cut so finely at its touch points that no coefficient overshoots."""
    own, cuts = answer.mesh, [np.zeros(0)]
    masses = own.masses(answer.multipliers.paths)
    total, moment = (np.add.reduceat(e, own.first) for e in (masses, masses * own.times[:, None]))
    for k, i in np.argwhere(active_constraints(answer, tol) & touch_points(strategy, own, answer)):
        cuts.append(moment[k, i] / total[k, i] + AROUND * own.widths[k])
    return own.with_breaks(with_stops(own.breaks, np.concatenate(cuts)))


class PathLimits:
    """Its own rows are the exact maxima. `guess` holds the constraints' relative values at the
    nodes, `leeway` how far each may be exceeded, and `pulsed` the breaks at which states jump.
    The maxima are limited where it only `touches`."""

    def __init__(
        self,
        variables: Variables,
        strategy: Strategy,
        mesh: Mesh,
        guess: Array,
        leeway: Array | float = 0.0,
        pulsed: Mask | bool = False,
        touches: Mask | bool = False,
    ) -> None:
        paths, self._mesh = strategy.problem.paths, mesh
        margins, width = np.broadcast_to(leeway, len(paths)), int(mesh.degrees.max())
        jumps = pulsed | np.isin(np.arange(len(mesh) + 1), mesh.nearest(strategy.problem.jumps))
        touches = np.broadcast_to(touches, (len(mesh), len(paths)))
        self._signs = _signs(paths)
        self._parts: list[tuple[int, Indices, Indices, Array]] = []
        # For each interval and constraint: the coefficients, if their maximum is what is limited.
        self._exact = np.zeros((len(mesh), len(paths)), bool)
        self._coefficients = Affine.constant(np.zeros((len(mesh), len(paths), width)))
        self._to_series = np.zeros((len(mesh), width, width))
        for i in np.flatnonzero(paths.lower < paths.upper).tolist():
            on_states = not (strategy.problem.compiled.path_controls[i] & strategy.free).any()
            for rule, intervals, nodes in mesh.groups():
                count = nodes.shape[1]
                basis = np.tile(bernstein(count - 1, (rule.points + 1) / 2).T, (len(nodes), 1, 1))
                self._to_series[intervals, :count, :count] = (rule.to_series @ basis[0]).T
                lower, upper = (np.full(nodes.shape, e[i]) for e in (paths.lower, paths.upper))
                exact = touches[intervals, i].copy()
                if on_states and count > 1:
                    # A state is continuous, so the interval before has held its first value. Nodal
                    # controls could still drive it beyond the limit before the first node.
                    held = ~jumps[intervals] & (not mesh.nodal)
                    lower[held, 0], upper[held, 0] = -np.inf, np.inf
                    if intervals[0] == 0 and not jumps[0]:
                        # No control can move a state that starts on its limit.
                        basis[0], lower[0], upper[0] = np.eye(count), paths.lower[i], paths.upper[i]
                        exact[0] = False
                start = np.asarray(np.linalg.solve(basis, guess[nodes, i, None])[..., 0], float)
                exact &= (self._signs[i] * np.diff(start, 2) < -CONCAVE).any(axis=1)
                lower[exact], upper[exact] = -np.inf, np.inf
                index = variables.add(start, 1.0, lower - margins[i], upper + margins[i])
                self._parts.append((i, nodes, index, basis))
                self._exact[intervals, i] = exact
                self._coefficients.index[intervals, i, :count, 0] = index
                self._coefficients.weight[intervals, i, :count, 0] = self._signs[i]
        self._margins = margins[np.nonzero(self._exact)[1]]

    def __len__(self) -> int:
        return len(self._margins)

    def limits(self) -> Array:
        return np.array([np.full(len(self), -np.inf), self._margins])

    def terms(self, rows: Indices) -> list[tuple[Indices, Indices, Array]]:
        """The linear terms (row, variable, weight) in the `rows` of the nodes' values."""
        terms = []
        for i, nodes, index, basis in self._parts:
            parts = np.broadcast_arrays(rows[nodes, i, None], index[:, None, :], -basis)
            terms.append((parts[0].ravel(), parts[1].ravel(), parts[2].ravel()))
        return terms

    def blocks(self, rows: Indices) -> list[NodeBlock]:
        """The block of its own `rows`, if it has any."""
        if not len(self):
            return []
        maxima = Maxima(self._to_series[np.nonzero(self._exact)[0]])
        inputs = self._coefficients[self._exact]
        return [NodeBlock(maxima, inputs, rows[:, None], np.ones((len(self), 1)))]

    def multipliers(self, masses: Array) -> Array:
        """Those of its rows, from the multipliers of the nodes' values."""
        sums = np.add.reduceat(masses, self._mesh.first) * self._signs
        return np.asarray(np.maximum(sums[self._exact], 0.0))
