"""Direct transcription by Radau collocation.

On an interval of width h, with differentiation matrix D and weights w, the program is

    minimise    objective(x(T), q, T)
    subject to  (D X)_j = h f(X_j, U_j, t_j)      the defects, at each node j
                q = Σ h w_j g(X_j, U_j, t_j)      the integrals
                the jumps at pulses, the path and terminal constraints, and the controls' bounds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Indices, positive
from ocp.numerics.ipopt import MOST_ITERATIONS, PrimalDual
from ocp.numerics.kernel import column, symbols
from ocp.numerics.mesh import Mesh
from ocp.numerics.program import (
    Affine,
    BlockProgram,
    NodeBlock,
    NodeFunction,
    gradient_of_lagrangian,
)
from ocp.problem.compiled import CompiledSystem
from ocp.problem.hamiltonian import Hamiltonian
from ocp.problem.strategy import Strategy, from_nodes
from ocp.simulation.trajectory import Multipliers, Trajectory
from ocp.solvers.collocation.jumps import Jumps, without_effect
from ocp.solvers.collocation.path_limits import PathLimits, touch_points
from ocp.solvers.collocation.variables import Clock, Slacks, Variables, controls_at_nodes
from ocp.verify.candidate import Candidate

# The objective's size in the program: IPOPT's tolerances are absolute, and a sum over hundreds
# of nodes should leave each with a gradient well above them.
OBJECTIVE_SIZE = 100.0
# The furthest that the barrier keeps a control from a bound that is active, as a share of its size.
NEAR = 1e-2
# A move of the controls, as a share of their size, that any solve must be able to make in one step.
SMALL_MOVE = 1e-2
# A decision this near a bound, as a share of its size, is kept off it only by the last barrier.
ON_BOUND = 5e-11


@dataclass(frozen=True)
class Trust:
    """How far a solve may go from its guess."""

    barrier: float = 1e-6  # IPOPT's first barrier parameter; a small one stays near the guess
    radius: float = math.inf  # how far a control may move, as a share of its size
    stretch: bool = False  # breakpoints move with a free horizon, to find it roughly
    sliding: tuple[float, ...] = ()  # the breaks that move, as shares of the mesh's intervals
    iterations: int = MOST_ITERATIONS
    drift: Array | float = 0.0  # how far the last replay missed each terminal value, relatively


class Transcription:
    """The program of one strategy on one mesh, scaled by a guess.

    Path constraints may be exceeded by `leeway`, and terminal ones keep a `margin`, relatively.
    """

    def __init__(
        self,
        strategy: Strategy,
        mesh: Mesh,
        guess: Candidate,
        trust: Trust,
        leeway: Array | float = 0.0,
        margin: Array | float = 0.0,
    ) -> None:
        strategy = strategy.pinned(guess.trajectory.controls, without_effect(guess))
        self.strategy, self.mesh, self.guess, self.trust = strategy, mesh, guess, trust
        problem, trajectory = strategy.problem, guess.trajectory
        count, n = len(mesh.times), problem.states

        variables = Variables()
        x, u = mesh.sample(trajectory.states), mesh.sample(trajectory.controls)
        self.u_sizes = strategy.sizes(np.abs(u).max(axis=0))
        self.sizes = sizes = state_sizes(strategy, mesh, x, u, guess.floors)
        self.x = Affine.of(variables.add(x, sizes), sizes)
        self.jumps = jumps = Jumps(variables, strategy, mesh, guess, self.x)
        self.u = controls_at_nodes(variables, strategy, mesh, u, self.u_sizes)
        self.clock = clock = Clock(
            variables, strategy, mesh, trust.stretch, trust.sliding, jumps.pulsed
        )
        functions = problem.compiled.kept(Functions, clock.moves)
        self.integrals = n + np.array(functions.variable, dtype=np.intp)
        self.q_sizes = q_sizes = _integral_sizes(trajectory)[functions.variable]
        q = Affine.of(variables.add(trajectory.end[self.integrals], q_sizes)[None], q_sizes[None])

        self.slacks = slacks = Slacks(variables, mesh, guess, x, u)
        values = problem.rates(x, u, mesh.times[:, None])[2] / trajectory.path_sizes
        touches = touch_points(strategy, mesh, guess)
        self.paths = PathLimits(variables, strategy, mesh, values, leeway, jumps.pulsed, touches)

        # The rows: objective, defects, integrals, paths, terminal constraints, slacks, pulses, the
        # paths' maxima, and the order of pulses.
        counts = [1, count * n, len(q_sizes), count * len(problem.paths), len(problem.terminal)]
        counts += [int(slacks.limited.sum()), len(jumps), len(self.paths), len(clock)]
        self.rows = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        objective, defects, integrals, paths, terminal, above, pulses, maxima, order = self.rows
        defects, paths = defects.reshape(count, n), paths.reshape(count, -1)
        self.unit = trajectory.objective_size / OBJECTIVE_SIZE
        shares, sums = mesh.weights[:, None], np.tile(np.append(objective, integrals), (count, 1))
        kinks = Affine.constant(np.hstack([slacks.widths, slacks.replaced]))
        factors = [
            -shares / sizes,
            shares / np.append(self.unit, -q_sizes),
            np.ones_like(shares) / trajectory.path_sizes,
            slacks.factors,
        ]
        each_node = NodeBlock(
            functions.node.at(problem.parameters),
            Affine.joined([self.x, self.u, slacks.values, clock.times, clock.widths, kinks]),
            np.hstack([defects, sums, paths, slacks.spread(above)]),
            np.hstack(factors),
        )
        at_end = NodeBlock(
            functions.end.at(problem.parameters),
            Affine.joined([jumps.states[-1:], q, clock.breaks[None, -1:]]),
            np.append(objective, terminal)[None],
            1 / np.append(self.unit, trajectory.terminal_sizes)[None],
        )
        offset = np.zeros(sum(counts))
        terms = [(integrals, q.index.ravel(), np.ones(len(integrals)))]
        terms += self._differentiation(defects, offset)
        blocks, linear = jumps.assemble(pulses, self.u, clock.breaks, offset)
        blocks += self.paths.blocks(maxima)
        terms += [*self.paths.terms(paths), *linear, clock.terms(order)]
        rows, columns, weights = (np.concatenate(part) for part in zip(*terms, strict=True))
        zeros = np.zeros(sum(counts[1:4]))
        low, high = np.hstack([jumps.limits(), self.paths.limits(), clock.limits()])
        limits = (
            np.concatenate([zeros, problem.terminal.lower + margin, np.zeros(len(above)), low]),
            np.concatenate(
                [zeros, problem.terminal.upper - margin, np.full(len(above), np.inf), high]
            ),
        )
        self.start, lower, upper = variables.arrays()
        self._radii = np.full(len(lower), np.inf)
        self._radii[self.u.index[self.u.weight != 0]] = trust.radius
        lower = np.maximum(lower, self.start - self._radii)
        upper = np.minimum(upper, self.start + self._radii)
        self.program = BlockProgram(
            [each_node, at_end, *blocks], (rows, columns, weights), offset, (lower, upper), limits
        )

    def _differentiation(
        self, defects: Indices, offset: Array
    ) -> list[tuple[Indices, Indices, Array]]:
        """The defects' linear part, w (D X). The initial state's share goes into `offset`."""
        starts, terms = self.jumps.states, []
        for rule, intervals, nodes in self.mesh.groups():
            index, sizes = (
                np.concatenate([start[intervals, None, :, 0], own[nodes, :, 0]], axis=1)
                for start, own in ((starts.index, self.x.index), (starts.weight, self.x.weight))
            )
            matrix = rule.weights[:, None] * rule.differentiation
            weights = matrix[:, :, None] * sizes[:, None] / self.sizes[nodes][:, :, None]
            rows, columns = np.broadcast_arrays(defects[nodes][:, :, None], index[:, None])
            terms.append((rows.ravel(), columns.ravel(), weights.ravel()))
            offset[defects[nodes]] = (
                matrix[:, :1] * starts.offset[intervals, None] / self.sizes[nodes]
            )
        return terms

    def point(self) -> PrimalDual | Array:
        """The guess, with the multipliers that its costates imply if it has any."""
        guess, mesh, program = self.guess, self.mesh, self.program
        if guess.costates is None:
            return np.asarray(self.start)
        trajectory, given = guess.trajectory, guess.multipliers
        masses = mesh.masses(given.paths) * trajectory.path_sizes
        parts = (
            -mesh.sample(guess.costates) * self.sizes,
            -trajectory.weights(given)[0, self.integrals] * self.q_sizes,
            masses,
            given.terminal * trajectory.terminal_sizes,
            self.slacks.multipliers,
            self.jumps.multipliers(guess),
            self.paths.multipliers(masses),
            np.zeros(len(self.clock)),
        )
        multipliers = np.concatenate([part.ravel() for part in parts]) / self.unit
        residual = -gradient_of_lagrangian(program, *program.derivatives(self.start), multipliers)
        return PrimalDual(self.start, multipliers, residual)

    def read(self, point: PrimalDual) -> Candidate:
        """The trajectories that a point of the program stands for."""
        strategy, problem, guess = self.strategy, self.strategy.problem, self.guess.trajectory
        v, mesh = point.variables, self.mesh
        if self.clock.moves:
            breaks = self.clock.breaks(v)
            breaks[-1] = np.clip(breaks[-1], problem.horizon.min, problem.horizon.max)
            mesh = replace(mesh, breaks=breaks)
        x, t = self.x(v), mesh.times[:, None]
        u = np.clip(self.u(v), strategy.lower, strategy.upper)
        # A Bernstein sum is only rounded to a bound, and the barrier keeps a decision just off it.
        barrier = ON_BOUND * self.u_sizes * strategy.decisions
        for bound in (strategy.lower, strategy.upper):
            u = np.where(np.abs(u - bound) < 1e-14 * np.abs(u) + barrier, bound, u)

        y = np.append(0.0, point.multipliers) * self.unit
        costates = -y[self.rows[1]].reshape(x.shape) / self.sizes
        densities = y[self.rows[3]].reshape(len(x), -1) / guess.path_sizes / mesh.durations[:, None]
        terminal, kinks = (
            y[self.rows[4]] / guess.terminal_sizes,
            self.slacks.subgradients(mesh, y[self.rows[5]]),
        )
        multipliers = Multipliers(terminal, mesh.interpolate(densities), kinks)
        starts = self.jumps.states(v)
        states = mesh.interpolate(x, starts[:-1])

        integrands = problem.rates(x, u, t)[1]
        end = np.concatenate([starts[-1], mesh.durations @ integrands, [mesh.horizon]])
        trajectory = Trajectory(
            problem, guess.controls, states, end, mesh.durations @ abs(integrands)
        )
        if point.converged and mesh.nodal:
            weights = trajectory.weights(multipliers)[0, problem.states : -1]
            minimiser = Hamiltonian.along(strategy, x, t, costates, weights, densities).unclipped(u)
            # Beyond a bound it shows where the kink lies. Between the bounds it undoes what is left
            # of the barrier, but that would move an active constraint.
            near = (
                np.abs(np.clip(minimiser, strategy.lower, strategy.upper) - u) < NEAR * self.u_sizes
            )
            beyond = (minimiser <= strategy.lower) | (minimiser >= strategy.upper)
            excess = problem.terminal.excess(trajectory.terminal) / guess.terminal_sizes
            slack = not len(problem.paths) and (excess < -NEAR).all()
            u = np.where((near & beyond) | slack, minimiser, u)
        return Candidate(
            replace(trajectory, controls=from_nodes(strategy, mesh, u)),
            mesh.interpolate(costates),
            multipliers,
            mesh,
            "" if point.converged else f"IPOPT stopped with {point.status}",
            point.iterations,
            self.clock.limited(v) or bool((abs(v - self.start) > 0.99 * self._radii).any()),
            tolerance=point.tolerance,
        )


class Functions:
    """The functions that a transcription repeats: one at each node, and one at the final time.

    `node` takes (x, u, slacks, t, h, widths, replaced), with the symbols of `Kinks`, and `end`
    takes (x, variable integrals, T). `moving` says whether t and h depend on variables.

    An integral that only adds to the objective goes straight there; one that is used in any
    other way becomes a variable. Those that only outcomes use stay out of the program.
    """

    def __init__(self, compiled: CompiledSystem, moving: bool) -> None:
        s, totals = compiled.symbols, compiled.decisive
        weights = ca.jacobian(totals, s.q)
        used = compiled.used_integrals
        added = [
            k
            for k in used
            if not ca.depends_on(weights[:, k], compiled.end) and not weights[1:, k].nnz()
        ]
        self.variable = [k for k in used if k not in added]
        q = column([s.q[k] if k in self.variable else 0 for k in range(s.q.numel())])
        inputs = column([s.x, *(s.q[k] for k in self.variable), s.t])
        self.end = NodeFunction(inputs, ca.substitute(totals, s.q, q), inputs.numel(), s.p)

        terms, kinks, (widths, replaced, subgradients, slacks) = compiled.general
        n, h = s.x.numel(), symbols("h")
        integrands = [terms[n + k] for k in range(s.q.numel())]
        running = sum((weights[0, k] * integrands[k] for k in added), ca.SX(0))
        rates = column([terms[:n], running, *(integrands[k] for k in self.variable)])
        paths = column([terms[k] for k in range(n + len(integrands), terms.numel())])
        outputs = column([h * rates, paths, slacks - kinks, slacks + kinks])
        outputs = ca.substitute(outputs, subgradients, ca.SX.zeros(subgradients.numel()))
        varying = n + s.u.numel() + slacks.numel() + 2 * moving
        inputs = column([s.x, s.u, slacks, s.t, h, widths, replaced])
        self.node = NodeFunction(inputs, outputs, varying, s.p)


def state_sizes(strategy: Strategy, mesh: Mesh, x: Array, u: Array, floors: Array) -> Array:
    """Each state's size in each node's interval, or what a small move of the controls would add to
    it there. A compartment that only a control fills is empty in a guess that does not use it."""
    inward = (
        np.where(u - strategy.lower < strategy.upper - u, SMALL_MOVE, -SMALL_MOVE) * strategy.free
    )
    both = np.stack([u, u + inward * strategy.sizes(np.abs(u).max(axis=0))])
    before, after = strategy.problem.rates(np.stack([x, x]), both, mesh.times[:, None])[0]
    added = np.nan_to_num(np.abs(after - before), posinf=0) * mesh.widths[mesh.interval, None]
    local = np.maximum.reduceat(np.maximum(np.abs(x), added), mesh.first)
    return np.asarray(np.maximum(local, floors)[mesh.interval])


def _integral_sizes(trajectory: Trajectory) -> Array:
    """An integral that is small in the guess may have to grow to the size of its limit."""
    problem = trajectory.problem
    gradients = np.abs(trajectory.gradients[1 : 1 + len(problem.terminal), problem.states : -1])
    needed = np.divide(
        trajectory.terminal_sizes[:, None], gradients, where=gradients > 0, out=0 * gradients
    )
    return positive(np.maximum(trajectory.integral_sizes, needed.max(axis=0, initial=0.0)))
