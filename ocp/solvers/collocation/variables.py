"""The variables of a transcription: how controls, times and the slacks of kinks depend on them."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ocp.numerics.arrays import Array, Indices, Mask, nonzero
from ocp.numerics.kernel import Kernel, column
from ocp.numerics.mesh import Mesh, bernstein
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.program import Affine
from ocp.problem.compiled import CompiledSystem, dependence
from ocp.problem.strategy import Strategy
from ocp.verify.candidate import Candidate

# A control that is not nodal is a polynomial this far below its interval's degree. The quadrature
# is then exact for its effect, so the optimiser gains nothing by chattering.
DEGREE_DROP = 3
# A switch may cross this share of the arcs beside it in one solve, so that switches keep order.
SWITCH_FREEDOM = 0.45
# A pulse may close this share of its distance to a breakpoint or another pulse, and move by this
# many intervals.
PULSE_FREEDOM = 0.98
PULSE_REACH = 2.0
# A last period shorter than this share of its present length is better dropped.
SHORTEST_TAIL = 0.01

# A kink is rounded over this share of the change of its argument across an interval, and over at
# least this share of the argument's peak.
ROUNDING = 0.05
LEAST_ROUNDING = 1e-9
# A slack is used where the argument comes within NEAR of its peak from zero, and a slack of that
# peak, kept up over the horizon, would cost at least COSTLY of the objective.
NEAR = 0.1
COSTLY = 1e-5


class Variables:
    """Collects scaled variables, with their starting values and bounds."""

    def __init__(self) -> None:
        self._columns: list[Array] = []
        self._count = 0

    def add(
        self, start: Array, size: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Indices:
        """Variables in the shape of `start`, each measured in its `size`."""
        columns = np.empty((3, *start.shape))
        columns[0], columns[1], columns[2] = np.clip(start, lower, upper), lower, upper
        self._columns.append((columns / np.asarray(size, float)).reshape(3, -1))
        self._count += start.size
        return np.arange(self._count - start.size, self._count).reshape(start.shape)

    def arrays(self) -> Array:
        """Three rows: the start, the lower bounds and the upper bounds."""
        return np.hstack(self._columns)


def controls_at_nodes(
    variables: Variables, strategy: Strategy, mesh: Mesh, guess: Array, sizes: Array
) -> Affine:
    """Each control at each node: fixed, held for a period, nodal, or a polynomial of low degree."""
    parts = [Affine.constant(guess[:, :0])]
    for i, size in enumerate(sizes):
        u, bounds = guess[:, i], (strategy.lower[i], strategy.upper[i])
        if not strategy.free[i]:
            parts.append(Affine.constant(np.full((len(u), 1), bounds[0])))
        elif strategy.held[i] or strategy.dependent[i] or (strategy.regular[i] and mesh.nodal):
            shared = np.arange(len(u))
            if strategy.held[i]:
                periods = strategy.periods(i, mesh.middles)
                shared = np.unique(periods, return_inverse=True)[1][mesh.interval]
            means = np.bincount(shared, u * mesh.durations) / np.bincount(shared, mesh.durations)
            index = variables.add(means, size, *bounds)[shared, None]
            parts.append(Affine.of(index, np.full(index.shape, size)))
        else:
            arcs = np.zeros(len(mesh), np.intp) if mesh.arcs is None else mesh.arcs[:, i]
            parts.append(_polynomials(variables, mesh, arcs, u, size, bounds))
    return Affine.joined(parts)


def _polynomials(
    variables: Variables,
    mesh: Mesh,
    arcs: Indices,
    guess: Array,
    size: float,
    bounds: tuple[float, float],
) -> Affine:
    """A bound on the arcs at one; elsewhere Bernstein polynomials with bounded coefficients."""
    at_bound, between = np.select([arcs == -1, arcs == 1], bounds, 0.0), np.abs(arcs) != 1
    terms = max(mesh.degrees[between].max(initial=0) - DEGREE_DROP, 0) + 1
    control = Affine.constant(at_bound[mesh.interval, None], terms)
    for rule, intervals, nodes in mesh.groups():
        if len(nodes := nodes[between[intervals]]):
            basis = bernstein(max(nodes.shape[1] - DEGREE_DROP, 0), (rule.points + 1) / 2)
            index = variables.add(
                bounded_fit(guess[nodes], basis, rule.weights, bounds), size, *bounds
            )
            control.index[nodes, 0, : len(basis)] = index[:, None, :]
            control.weight[nodes, 0, : len(basis)] = size * basis.T
    return control


def bounded_fit(values: Array, basis: Array, weights: Array, bounds: tuple[float, float]) -> Array:
    """Least-squares coefficients, drawn toward their mean until they are within `bounds`.

    Unlike clipping, that keeps the total effort of each interval.
    """
    root = np.sqrt(weights)
    fit = (values * root) @ np.linalg.pinv(basis * root)
    mean = np.clip(fit.mean(axis=1, keepdims=True), *bounds)
    beyond = (fit < bounds[0] - 1e-9 * np.abs(mean)) | (fit > bounds[1] + 1e-9 * np.abs(mean))
    shares = (np.clip(fit, *bounds) - mean) / np.where(beyond, fit - mean, 1.0)
    return np.asarray(
        mean + (fit - mean) * np.where(beyond, shares, 1.0).min(axis=1, keepdims=True)
    )


class Clock:
    """The mesh's times. Switches of linear controls, pulses that can move and a free horizon are
    variables.

    The breaks between two such knots, or a knot and a breakpoint, move in proportion. With
    `stretch`, breakpoints move too: that finds a free horizon roughly, wherever it lies.
    """

    def __init__(
        self,
        variables: Variables,
        strategy: Strategy,
        mesh: Mesh,
        stretch: bool = False,
        sliding: tuple[float, ...] = (),
        pulsed: Mask | bool = False,
    ) -> None:
        horizon, end = strategy.problem.horizon, mesh.horizon
        fixed = np.zeros(len(mesh) + 1, bool)
        if not stretch:
            fixed[mesh.nearest(strategy.breakpoints(end))] = True
        moving = np.zeros(len(mesh) + 1, bool)
        moving[mesh.switches] = ~fixed[mesh.switches]
        chosen_breaks = (np.array(sliding) * len(mesh)).astype(int)
        moving[chosen_breaks] = ~fixed[chosen_breaks] & (chosen_breaks > 0)
        fixed[[0, -1]] = True
        pulses = pulsed & ~fixed
        moving |= pulses
        moving[-1] = horizon.free
        knots = np.flatnonzero(fixed | moving)
        times, moving = mesh.breaks[knots], moving[knots]
        self.moves = bool(moving.any())

        room = np.diff(times, prepend=0.0, append=end)
        lower, upper = times - SWITCH_FREEDOM * room[:-1], times + SWITCH_FREEDOM * room[1:]
        # A pulse may come close to a breakpoint, but moves by only a few intervals at a time.
        # Two pulses keep their order by a row of the program, so that they can move together.
        beside = np.maximum(np.append(mesh.widths, 0), np.append(0, mesh.widths))[knots]
        reach, chosen = PULSE_REACH * np.maximum(beside, mesh.widths.mean()), pulses[knots]
        down, up = (
            np.minimum(np.select(kinds, (np.inf, SWITCH_FREEDOM), PULSE_FREEDOM) * each, reach)
            for side, each in ((1, room[:-1]), (-1, room[1:]))
            for kinds in [(np.roll(chosen, side) & (each > 0), np.roll(moving, side))]
        )
        lower, upper = np.where(chosen, times - down, lower), np.where(chosen, times + up, upper)
        if not moving[-2]:
            lower[-1] = times[-2] + (SHORTEST_TAIL if times[-2] else 1e-6) * room[-2]
        lower[-1], upper[-1] = max(lower[-1], horizon.min), horizon.max
        self._index = variables.add(times[moving], end, lower[moving], upper[moving])
        own = (lower > horizon.min) | (times < end), times < end  # limits that are not the system's
        self._limits = np.where(own, [lower, upper], np.nan)[:, moving] / end
        self._room = np.maximum(room[:-1], room[1:])[moving] / end

        offset, weight = np.where(moving, 0.0, times), np.where(moving, end, 0.0)
        index = np.zeros(len(knots), np.intp)
        index[moving] = self._index
        earlier = np.flatnonzero(chosen[:-1] & chosen[1:])
        self._pairs = index[earlier[:, None] + np.arange(2)]
        self._gaps = np.diff(times)[earlier] / end

        def between(segment: Indices, left: Array, right: Array) -> Affine:
            pair, shares = segment[..., None] + np.arange(2), np.stack([left, right], axis=-1)
            return Affine((offset[pair] * shares).sum(axis=-1), index[pair], weight[pair] * shares)

        segments = np.searchsorted(knots, np.arange(len(mesh) + 1), side="right") - 1
        segments = np.minimum(segments, len(knots) - 2)
        share = (mesh.breaks - times[segments]) / np.diff(times)[segments]
        self.breaks = between(segments, 1 - share, share)
        segment = segments[mesh.interval, None]
        length = np.diff(times)[segment]
        share = (mesh.times[:, None] - times[segment]) / length
        self.times = between(segment, 1 - share, share)
        share = mesh.widths[mesh.interval, None] / length
        self.widths = between(segment, -share, share)

    def __len__(self) -> int:
        """Its rows: the distance between each two pulses that are neighbours, relative to now."""
        return len(self._gaps)

    def limits(self) -> Array:
        return np.tile([[1 - PULSE_FREEDOM], [np.inf]], len(self))

    def terms(self, rows: Indices) -> tuple[Indices, Indices, Array]:
        return rows.repeat(2), self._pairs.ravel(), np.outer(1 / self._gaps, [-1, 1]).ravel()

    def limited(self, v: Array) -> bool:
        """Whether a knot stopped at the end of its freedom, and would go on."""
        closed = np.diff(v[self._pairs])[:, 0] / self._gaps < 1 - PULSE_FREEDOM + 1e-3
        stopped = np.abs(v[self._index] - self._limits) < 1e-4 * self._room
        return bool(closed.any() or stopped.any())


def _slack_costs(compiled: CompiledSystem) -> Kernel:
    """Each kink's argument a, and ∂H/∂|a|."""
    s, (terms, kinks, extra) = compiled.symbols, compiled.general
    both = column([kinks, ca.gradient(ca.dot(s.factors, terms), extra[3])])
    plain = ca.DM([1e-100] * kinks.numel() + [0] * (3 * kinks.numel()))
    outputs = ca.vertsplit_n(ca.substitute(both, column(extra), plain), 2)
    return compiled.kernel([s.x, s.u, s.t, s.factors], outputs)


class Slacks:
    """How each kink is treated at each node: `replaced` by a slack variable, or else rounded.

    Arrays have the shape (nodes, kinks).
    """

    def __init__(
        self, variables: Variables, mesh: Mesh, guess: Candidate, x: Array, u: Array
    ) -> None:
        self._problem = guess.trajectory.problem
        run, compiled = guess.trajectory, self._problem.compiled
        a = costs = np.zeros((len(x), 0))
        if compiled.moving_kinks.any():
            weights = run.weights(guess.multipliers)[0, self._problem.states : -1]
            costates = 0 * x if guess.costates is None else mesh.sample(guess.costates)
            factors = [
                costates,
                np.tile(weights, (len(x), 1)),
                mesh.sample(guess.multipliers.paths),
            ]
            kernel = self._problem.kernel(_slack_costs)
            a, costs = kernel(x, u, mesh.times[:, None], np.hstack(factors))
        moving = compiled.moving_kinks[: a.shape[1]]
        self.sizes = nonzero(np.abs(a).max(axis=0))

        def least(values: Array) -> Array:
            return np.asarray(np.minimum.reduceat(values, mesh.first)[mesh.interval])

        change = -least(-a) - least(a)
        self.widths = np.maximum(
            np.maximum(ROUNDING * change, LEAST_ROUNDING * self.sizes) * moving, 1e-100
        )
        costly = least(costs) * self.sizes * mesh.horizon > COSTLY * run.objective_size
        self.replaced = moving & costly & (least(np.abs(a)) < NEAR * self.sizes + change)
        # The upper bound only keeps a slack finite if its cost changes sign during the solve.
        sizes = np.broadcast_to(self.sizes, a.shape)
        chosen, index = sizes[self.replaced], np.zeros(a.shape, np.intp)
        index[self.replaced] = variables.add(np.abs(a[self.replaced]), chosen, upper=3 * chosen)
        self.values = Affine.of(index, sizes * self.replaced)

        # The rows z − a ≥ 0, then z + a ≥ 0, and the multipliers that the guess implies for them.
        self.limited = np.tile(self.replaced, 2)
        self.factors = self.limited / np.tile(self.sizes, 2)
        signs = np.sign(a)
        if guess.multipliers.kinks:
            given, subgradients = np.split(mesh.sample(guess.multipliers.kinks), 2, axis=1)
            signs = np.where(given > 0.5, np.clip(subgradients, -1, 1), signs)
        masses = -costs * self.sizes * mesh.durations[:, None] / 2
        self.multipliers = np.hstack([masses * (1 + signs), masses * (1 - signs)])[self.limited]

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """A value for each row as an array (nodes, 2 × kinks), with 0 where there is no slack."""
        whole = np.zeros(self.limited.shape, values.dtype)
        whole[self.limited] = values
        return whole

    def subgradients(self, mesh: Mesh, multipliers: Array) -> Piecewise | None:
        """`Multipliers.kinks`, from the rows' multipliers."""
        compiled = self._problem.compiled
        if not self.replaced.any():
            return None
        above, below = np.split(np.abs(self.spread(multipliers)), 2, axis=1)
        values = np.where(self.replaced, (above - below) / nonzero(above + below), 1.0)
        given = self.replaced[mesh.first] & dependence(compiled.kinks, compiled.symbols.x).any(
            axis=1
        )
        if not given.any():
            return None
        flags = Piecewise(mesh.breaks, given[:, None, :].astype(float))
        return Piecewise.stacked(mesh.breaks, flags, mesh.interpolate(values))
