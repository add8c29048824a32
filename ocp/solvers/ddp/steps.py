"""Simulation by Radau steps, which are the collocation equations solved one interval at a time.

The states are joined by the integrals that the program has as variables. The functions that take
`Steps` keep to the subset of numerics/native.py.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask, positive
from ocp.numerics.kernel import Kernel
from ocp.numerics.mesh import MAX_DEGREE, Mesh, bernstein, radau
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.riccati import PLAIN, factorise, greatest, product, solve
from ocp.problem.strategy import Strategy
from ocp.simulation.trajectory import Trajectory
from ocp.simulation.troughs import compartments
from ocp.solvers.collocation.transcription import Functions
from ocp.solvers.collocation.variables import DEGREE_DROP, bounded_fit

# Each step factorises a dense matrix of its degree times the states. Beyond so many states, IPOPT's
# sparse factors are the quicker.
MOST_STATES = 200
# The share of its peak below which a population is in a trough.
TROUGH = 1e-8
# A population's floor is this share of what flows, or could be made to flow, into it in its
# lifetime. No lifetime counts as longer than LIFETIME of the horizon.
FLOOR = 1e-2
LIFETIME = 0.05
# This much flows into every population in each step, so that none is lost to underflow and every
# infection can return.
TINY = 1e-240
# Newton's method for one step: its iterations, and the relative error that it may leave. Its matrix
# is kept until the states have moved by more than REUSE, relatively.
ITERATIONS = 12
NEWTON_ERROR = 1e-12
REUSE = 1e-3
# Radau's method of degree d has a pole at about 1.2 d e-folds of growth. An optimiser would exploit
# the steps near it, so one may hold this many for each degree.
GROWTH = 0.9


def applies(strategy: Strategy, mesh: Mesh, run: Trajectory | None = None) -> bool:
    """Whether DDP is the method for a program on `mesh`.

    All that is chosen must be each interval's own controls. With linear controls or terminal
    constraints IPOPT is the quicker, unless the `run` from which they start has a trough.
    """
    problem, smooth = strategy.problem, not (strategy.linear.any() or strategy.problem.constrained)
    return bool(
        strategy.free.any()
        and (strategy.timed == strategy.free).all()
        and not (len(problem.paths) or problem.horizon.free or problem.pulses)
        and not problem.compiled.moving_kinks.any()
        and mesh.arcs is None
        and problem.states <= MOST_STATES
        and (smooth or (run is not None and has_trough(run)))
    )


def has_trough(run: Trajectory, *, returning: bool = True) -> bool:
    """Whether some population falls by many orders and, if `returning`, rises again."""
    sizes = run.states.sizes()[:, run.problem.kept(compartments)]
    before, after = np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1]
    return bool(((sizes < TROUGH * before) & ((sizes < after / 10) | (not returning))).any())


@cache
def control_basis(degree: int, nodal: bool) -> Array:
    """Takes an interval's coefficients to the controls at its nodes."""
    if nodal:
        return np.eye(degree)
    return bernstein(max(degree - DEGREE_DROP, 0), (radau(degree).points + 1) / 2).T


@cache
def _rules(nodal: bool) -> tuple[Array, Array, Array]:
    """For each degree, padded with zeros: Radau's differentiation and weights, and the basis."""
    tables = np.zeros((3, MAX_DEGREE + 1, MAX_DEGREE, MAX_DEGREE + 1))
    for degree in range(1, MAX_DEGREE + 1):
        rule = radau(degree)
        parts = rule.differentiation, rule.weights[:, None], control_basis(degree, nodal)
        for table, part in zip(tables, parts, strict=True):
            table[degree, :degree, : part.shape[1]] = part
    return tables[0], tables[1, ..., 0], tables[2]


class Steps(NamedTuple):
    """The equations on one mesh, as machine code reads them. An interval's controls have so many
    `terms`, and the last three tables have an entry for each degree."""

    value: Kernel
    jacobian: Kernel
    hessian: Kernel
    state_entries: Indices  # each one's place in the sparse Jacobian, its rate and its state
    hessian_pattern: Indices
    states: int
    rates: Indices
    populations: Indices
    free: Indices
    sizes: Array
    bounds: Array
    first: Indices
    degrees: Indices
    terms: Indices
    differentiation: Array
    weights: Array
    basis: Array


class Equations:
    """One strategy's functions at the nodes. A row of inputs is (x, u, t, half the interval)."""

    def __init__(self, strategy: Strategy, sizes: Array) -> None:
        """`sizes` are the controls' units."""
        problem, n = strategy.problem, strategy.problem.states
        functions = problem.compiled.kept(Functions, False)
        self.strategy, self.free = strategy, np.flatnonzero(strategy.free)
        self.node, self.end = (f.at(problem.parameters) for f in (functions.node, functions.end))
        self.integrals = n + np.array(functions.variable, np.intp)
        self.n = n + len(self.integrals)
        self.rates = np.delete(np.arange(self.n + 1), n)  # the outputs other than the running cost
        self.start = np.append(problem.initial, np.zeros(len(self.integrals)))
        self.populations = np.append(problem.kept(compartments), self.integrals < 0)
        self.sizes, self.lower, self.upper = (
            each[self.free] for each in (sizes, strategy.lower, strategy.upper)
        )
        outputs, inputs = self.node.jacobian_pattern
        own = np.flatnonzero((outputs != n) & (inputs < n))
        self._entries = np.column_stack([own, outputs[own] - (outputs[own] > n), inputs[own]])

    def on(self, mesh: Mesh) -> Steps:
        node, terms = self.node, np.maximum(mesh.degrees - DEGREE_DROP, 0) + 1
        return Steps(
            node.value,
            node.jacobian,
            node.hessian,
            self._entries,
            node.hessian_pattern,
            self.strategy.problem.states,
            self.rates,
            self.populations.astype(np.intp),
            self.free,
            self.sizes,
            np.array([self.lower, self.upper]),
            mesh.first,
            mesh.degrees,
            mesh.degrees if mesh.nodal else terms,
            *_rules(mesh.nodal),
        )

    def inputs(self, mesh: Mesh) -> Array:
        """A row for each node, with the states and the free controls yet to be filled in."""
        strategy, count = self.strategy, len(mesh.times)
        controls = np.tile(np.where(strategy.free, 0.0, strategy.lower), (count, 1))
        states, halves = np.zeros((count, strategy.problem.states)), mesh.widths[mesh.interval] / 2
        return np.column_stack([states, controls, mesh.times, halves])


def factorise_step(
    steps: Steps, jacobians: Array, scale: Array, matrix: Array, pivots: Array
) -> None:
    """Fill `matrix` with the factors of one step's equations, in the units of `scale`."""
    degree, n = len(jacobians), len(scale)
    matrix[:] = 0.0
    for j in range(degree):
        for other in range(degree):
            for i in range(n):
                matrix[other * n + i, j * n + i] = steps.differentiation[degree, j, other + 1]
        for k in range(len(steps.state_entries)):
            entry = steps.state_entries[k]
            row, column = entry[1], entry[2]
            slope = jacobians[j, entry[0]] * (scale[column] / scale[row])
            matrix[j * n + column, j * n + row] -= slope
    factorise(matrix, pivots)


def step(steps: Steps, start: Array, nodes: Array, floors: Array, inputs: Array) -> bool:
    """Whether Newton's method takes `nodes` from a guess to the states of one interval.

    They are also written into `inputs`.
    """
    (degree, n), states = nodes.shape, steps.states
    differentiation, moved = steps.differentiation[degree, :degree], math.inf
    given = differentiation[:, 0, None] * start - TINY * steps.populations
    factors, pivots = np.zeros((degree * n, degree * n)), np.zeros(degree * n)
    scale, correction = np.zeros(n), np.zeros((1, degree * n))
    inputs[:, :states] = nodes[:, :states]
    for _ in range(ITERATIONS):
        if moved > REUSE:
            scale[:], moved = 0.0, 0.0
            for j in range(degree):
                scale[:] = np.maximum(scale, abs(nodes[j]) + floors)
            factorise_step(steps, steps.jacobian.rows(inputs), scale, factors, pivots)
        slopes, outputs = (
            product(differentiation[:, 1 : degree + 1], nodes),
            steps.value.rows(inputs),
        )
        for j in range(degree):
            for i in range(n):
                defect = given[j, i] + slopes[j, i] - outputs[j, steps.rates[i]]
                correction[0, j * n + i] = defect / scale[i]
        solve(factors, pivots, correction, PLAIN)
        for j in range(degree):
            nodes[j] -= correction[0, j * n : (j + 1) * n] * scale
        inputs[:, :states], size = nodes[:, :states], greatest(abs(correction))
        moved += size
        # The error left is about the correction times the matrix's own error.
        if size * moved < NEWTON_ERROR:
            return True
        if not size < math.inf:
            break
    return False


@dataclass(frozen=True, eq=False)
class Path:
    """The states and the `inputs` at a mesh's nodes, and each interval's control coefficients.

    If a step could not be solved, `failed` is its interval, and the states stand still from there.
    """

    equations: Equations
    mesh: Mesh
    coefficients: Array  # (intervals, terms, free controls), padded with zeros
    nodes: Array
    inputs: Array
    failed: int | None = None

    @cached_property
    def steps(self) -> Steps:
        return self.equations.on(self.mesh)

    @cached_property
    def starts(self) -> Array:
        """The states at the breaks."""
        return np.vstack([self.equations.start, self.nodes[np.cumsum(self.mesh.degrees) - 1]])

    @property
    def controls(self) -> Array:
        return self.inputs[:, self.equations.strategy.problem.states : -2]

    @cached_property
    def outputs(self) -> Array:
        return self.equations.node.value(self.inputs)[0]

    @cached_property
    def last(self) -> Array:
        """The inputs of the objective's final term."""
        return np.append(self.nodes[-1], self.mesh.horizon)

    @cached_property
    def totals(self) -> Array:
        """The objective, and the terminal constraints."""
        totals, n = self.equations.end.value(self.last)[0], self.equations.strategy.problem.states
        totals[0] += 2 * self.mesh.weights @ self.outputs[:, n]
        return totals

    @cached_property
    def entries(self) -> Array:
        """The sparse Jacobian at each node."""
        return self.equations.node.jacobian(self.inputs)[0]

    @cached_property
    def jacobians(self) -> tuple[Array, Array]:
        """The outputs' derivatives at each node: in the states, and in the scaled free controls."""
        equations, n = self.equations, self.equations.strategy.problem.states
        dense = np.zeros((*self.outputs.shape, self.inputs.shape[1]))
        dense[:, *equations.node.jacobian_pattern] = self.entries
        return dense[..., :n], dense[..., n + equations.free] * equations.sizes

    @cached_property
    def lifetimes(self) -> Array:
        """How long each state takes to forget a change, in halves of its node's interval."""
        n, halves = self.equations.strategy.problem.states, self.inputs[:, -1:]
        decay = np.abs(self.jacobians[0][:, np.arange(n), np.arange(n)])
        return np.asarray(1 / (decay + halves / (LIFETIME * self.mesh.horizon)))

    @cached_property
    def floors(self) -> Array:
        """At each node, the size below which a state's changes are taken absolutely.

        A state that is no population keeps one size throughout.
        """
        n, sizes = self.equations.strategy.problem.states, np.abs(self.nodes)
        in_states, in_controls = (np.abs(each[:, :n]) for each in self.jacobians)
        inflows = (in_states @ sizes[:, :n, None])[..., 0] + in_controls.sum(axis=2)
        reach = np.zeros(sizes.shape)
        reach[:, :n] = np.nan_to_num(
            self.lifetimes * (inflows + np.abs(self.outputs[:, :n])), posinf=0
        )
        whole = positive((sizes + FLOOR * reach).max(axis=0))
        return np.where(self.equations.populations, FLOOR * reach + TINY, whole)

    @cached_property
    def scales(self) -> Array:
        """Each state's unit at each break."""
        ends = np.append(0, np.cumsum(self.mesh.degrees) - 1)
        return np.asarray(np.abs(self.starts) + self.floors[ends])

    @cached_property
    def flaws(self) -> Mask:
        """The intervals in which a mode grows too fast, and the first whose step fails or
        turns a population negative."""
        mesh, n = self.mesh, self.equations.strategy.problem.states
        broken = (self.equations.populations & (self.starts < -self.scales / 3))[1:].any(axis=1)
        broken |= np.arange(len(mesh)) == self.failed
        middles = self.jacobians[0][mesh.first + mesh.degrees // 2, :n]
        middles, allowed = np.nan_to_num(middles, posinf=0, neginf=0), GROWTH * mesh.degrees / 2
        # Gershgorin's bound on the eigenvalues clears most intervals.
        diagonals = np.diagonal(middles, 0, 1, 2)
        fast = (np.abs(middles).sum(axis=1) + 2 * np.minimum(diagonals, 0)).max(axis=1) > allowed
        fast[fast] = np.linalg.eigvals(middles[fast]).real.max(axis=1) > allowed[fast]
        return np.asarray((broken | fast) & (broken.cumsum() == broken))

    @property
    def strained(self) -> Mask:
        """The intervals in which a population falls so fast that a step may turn it negative."""
        mesh, populations = self.mesh, self.equations.populations
        falls = np.log(self.scales[:-1] / self.scales[1:])[:, populations].max(axis=1, initial=0.0)
        dips = (self.nodes < -self.floors)[:, populations].any(axis=1)
        return np.asarray(
            (falls > GROWTH * mesh.degrees) | np.logical_or.reduceat(dips, mesh.first)
        )

    def trajectory(self, controls: Piecewise | None = None) -> Trajectory:
        """The path's states and integrals, with its own controls or else with these."""
        problem, mesh = self.equations.strategy.problem, self.mesh
        x = self.nodes[:, : problem.states]
        integrands = problem.rates(x, self.controls, mesh.times[:, None])[1]
        end = np.concatenate([x[-1], mesh.durations @ integrands, [mesh.horizon]])
        states = mesh.interpolate(x, problem.initial)
        controls = controls or mesh.interpolate(self.controls)
        return Trajectory(problem, controls, states, end, mesh.durations @ np.abs(integrands))


def sampled(strategy: Strategy, mesh: Mesh, run: Trajectory) -> Path:
    """A trajectory at the nodes of `mesh`. It is a guess, and need not obey the steps."""
    equations, n = (
        Equations(strategy, strategy.sizes(run.controls.peaks())),
        strategy.problem.states,
    )
    inputs, terms = equations.inputs(mesh), equations.on(mesh).terms.max()
    coefficients = np.zeros((len(mesh), terms, len(equations.free)))
    inputs[:, :n], u = mesh.sample(run.states), mesh.sample(run.controls)[:, equations.free]
    for rule, members, own in mesh.groups():
        basis, fits = control_basis(own.shape[1], mesh.nodal), u[own]
        if not mesh.nodal:
            bounds = enumerate(zip(equations.lower, equations.upper, strict=True))
            fits = np.dstack([bounded_fit(u[own, i], basis.T, rule.weights, b) for i, b in bounds])
        fits = np.clip(fits, equations.lower, equations.upper)
        inputs[own[..., None], n + equations.free] = basis @ fits
        coefficients[members, : basis.shape[1]] = fits
    totals = np.tile(run.end[equations.integrals], (len(inputs), 1))
    return Path(equations, mesh, coefficients, np.hstack([inputs[:, :n], totals]), inputs)
