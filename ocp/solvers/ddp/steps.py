"""Simulation by Radau steps, which are the collocation equations solved one interval at a time.

The states are joined by the integrals that the program has as variables.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask, positive
from ocp.numerics.mesh import Mesh, bernstein, radau
from ocp.numerics.piecewise import Piecewise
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
# Newton's method for one step: its iterations, and the relative correction at which it ends. The
# error left is of the order of its square.
ITERATIONS = 10
CORRECTION = 1e-6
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
def _differentiation(degree: int, n: int) -> Array:
    return np.asarray(np.kron(radau(degree).differentiation[:, 1:], np.eye(n)), float, order="F")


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
        # The entries of the rates' Jacobian in the states.
        outputs, inputs = self.node.jacobian_pattern
        self._entries = np.flatnonzero((outputs != n) & (inputs < n))
        self._rows = outputs[self._entries] - (outputs[self._entries] > n)
        self._columns = inputs[self._entries]
        self._places: dict[int, Indices] = {}

    def inputs(self, mesh: Mesh) -> Array:
        """A row for each node, with the states and the free controls yet to be filled in."""
        strategy, count = self.strategy, len(mesh.times)
        controls = np.tile(np.where(strategy.free, 0.0, strategy.lower), (count, 1))
        states, halves = np.zeros((count, strategy.problem.states)), mesh.widths[mesh.interval] / 2
        return np.column_stack([states, controls, mesh.times, halves])

    def factorised(self, jacobian: Array, scale: Array) -> tuple[Array, Indices]:
        """The LU factors of one step's equations, with each state in units of its `scale`."""
        from scipy.linalg.lapack import dgetrf

        degree, n = len(jacobian), self.n
        if degree not in self._places:
            first = n * np.arange(degree)[:, None]
            self._places[degree] = (first + self._columns) * degree * n + first + self._rows
        matrix = _differentiation(degree, n).copy(order="F")
        entries = jacobian[:, self._entries] * (scale[self._columns] / scale[self._rows])
        matrix.T.reshape(-1)[self._places[degree]] -= entries
        factors, pivots, _ = dgetrf(matrix, overwrite_a=True)
        return factors, pivots

    def step(self, start: Array, guess: Array, floors: Array, inputs: Array) -> Array | None:
        """The states at one interval's nodes, by Newton's method from `guess`. None if it fails.

        They are also written into `inputs`.
        """
        from scipy.linalg.lapack import dgetrs

        states, nodes = self.strategy.problem.states, guess
        differentiation = radau(len(guess)).differentiation
        given = np.outer(differentiation[:, 0], start) - TINY * self.populations
        within = differentiation[:, 1:]
        for _ in range(ITERATIONS):
            inputs[:, :states], scale = nodes[:, :states], np.abs(nodes).max(axis=0) + floors
            defects = given + within @ nodes - self.node.value(inputs)[0][:, self.rates]
            factors = self.factorised(self.node.jacobian(inputs)[0], scale)
            correction = dgetrs(*factors, (defects / scale).ravel())[0]
            nodes = nodes - correction.reshape(nodes.shape) * scale
            if (size := np.abs(correction).max()) < CORRECTION:
                inputs[:, :states] = nodes[:, :states]
                return np.asarray(nodes)
            if not size < math.inf:
                break
        return None


@dataclass(frozen=True, eq=False)
class Path:
    """The states and the `inputs` at a mesh's nodes, and each interval's control coefficients.

    If a step could not be solved, `failed` is its interval, and the states stand still from there.
    """

    equations: Equations
    mesh: Mesh
    coefficients: Sequence[Array]
    nodes: Array
    inputs: Array
    failed: int | None = None

    @cached_property
    def spans(self) -> list[slice]:
        """Each interval's nodes."""
        firsts = self.mesh.first.tolist()
        return list(map(slice, firsts, [*firsts[1:], len(self.nodes)]))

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
        growth = 2 * np.linalg.eigvals(np.nan_to_num(middles, posinf=0, neginf=0)).real.max(axis=1)
        return np.asarray((broken | (growth > GROWTH * mesh.degrees)) & (broken.cumsum() == broken))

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
    inputs, coefficients = equations.inputs(mesh), [np.zeros(0)] * len(mesh)
    inputs[:, :n], u = mesh.sample(run.states), mesh.sample(run.controls)[:, equations.free]
    for rule, members, own in mesh.groups():
        basis, fits = control_basis(own.shape[1], mesh.nodal), u[own]
        if not mesh.nodal:
            bounds = enumerate(zip(equations.lower, equations.upper, strict=True))
            fits = np.dstack([bounded_fit(u[own, i], basis.T, rule.weights, b) for i, b in bounds])
        fits = np.clip(fits, equations.lower, equations.upper)
        inputs[own[..., None], n + equations.free] = basis @ fits
        for k, each in zip(members.tolist(), fits, strict=True):
            coefficients[k] = each
    totals = np.tile(run.end[equations.integrals], (len(inputs), 1))
    return Path(equations, mesh, coefficients, np.hstack([inputs[:, :n], totals]), inputs)
