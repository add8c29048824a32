"""The quadratic model of a path, interval by interval, for the Riccati recursion.

A population is measured by the logarithm of its size above its floor. An infection in a trough
grows or falls exponentially, so in those terms the system holds over many orders of magnitude.
Terminal constraints, such as a budget, enter by the augmented Lagrangian.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.mesh import Mesh
from ocp.numerics.native import native
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.riccati import (
    PLAIN,
    TRANSPOSED,
    Policy,
    add_product,
    drop_concave_part,
    eliminate,
    product,
    solve,
    times,
)
from ocp.problem.strategy import Strategy, from_nodes
from ocp.solvers.ddp.steps import Path, Steps, control_basis, factorise_step, sampled
from ocp.verify.candidate import Candidate
from ocp.verify.pontryagin import AT_BOUND

# A constraint that is missed by its own size costs half this many times the objective. Each update
# of the multipliers then gains about as many times the accuracy.
STIFFNESS = 100.0

# The values of σ among which the curvature is placed, to one digit.
_SIZES = [float(f"{k}e{n}") for n in range(-6, -1) for k in (1, 2, 5)] + [
    k / 10 for k in range(1, 11)
]
LEVELS = [*reversed(_SIZES), 0.0, *(-each for each in _SIZES)]
# Where H does not curve in a control, moving it across its range counts as this share of the
# objective.
LEAST_METRIC = 1e-9


class Stages(NamedTuple):
    """A stage for each interval. Its w are the states at its start and its scaled control
    coefficients, and arrays are padded with zeros to the longest w."""

    inputs: Array
    moves: Array  # how the states and then the controls move with w, in rows for node after node
    prices: Array  # each rate's weight in the Lagrangian at each node, as a map of (the next v, 1)
    transitions: Array  # the next state's Jacobian in w
    slopes: Array  # the gradient of the stage's own cost in w
    room: Array  # how far each coefficient may move down, and up
    metrics: Array  # the positive definite matrix that measures such a move

    def multipliers(self, mesh: Mesh, costates: Array) -> Array:
        """The weight of each rate at each node, given the v that follows each stage."""
        given = np.column_stack([costates, np.ones(len(mesh))])[mesh.interval, :, None]
        return np.asarray((self.prices.reshape(len(given), -1, given.shape[1]) @ given)[..., 0])


def stages_of(path: Path, unit: float) -> Stages:
    """The path's stages. A metric of 1 means that moving a control across its trust region, for the
    whole horizon, costs `unit`.

    That region is the control's range, or less where less would multiply a population: where a flow
    holds a factor 1 − u, it is a region in log(1 − u).
    """
    steps, mesh, (nodes, n) = path.steps, path.mesh, path.nodes.shape
    states, sizes, count = steps.states, np.abs(path.nodes) + path.floors, path.coefficients[0].size
    responses = (
        np.abs(path.jacobians[1][:, :states]) * (path.lifetimes / sizes[:, :states])[..., None]
    )
    response = np.nan_to_num(responses, posinf=0).max(axis=1, initial=1.0)
    damping = unit * response**2 * mesh.durations[:, None] / mesh.horizon
    room = (steps.bounds[:, None] - path.coefficients[:, None]) / steps.sizes
    stages = Stages(
        path.inputs,
        np.zeros((nodes * (n + path.controls.shape[1]), n + count)),
        np.zeros((nodes * n, n + 1)),
        np.zeros((len(mesh), n, n + count)),
        np.zeros((len(mesh), n + count)),
        room.reshape(len(mesh), 2, count),
        np.zeros((len(mesh), count, count)),
    )
    costs = path.jacobians[0][:, states]
    _linearise(steps, stages, path.entries, costs, path.jacobians[1], sizes, path.scales, damping)
    return stages


@native
def _linearise(
    steps: Steps,
    stages: Stages,
    entries: Array,
    costs: Array,
    in_controls: Array,
    sizes: Array,
    scales: Array,
    damping: Array,
) -> None:
    """Fill in the `stages`. `costs` are the running cost's derivatives in the states."""
    n, m, states = len(steps.rates), len(steps.free), steps.states
    height = len(stages.moves) // len(sizes)
    for k in range(len(steps.first)):
        first, degree, width = steps.first[k], steps.degrees[k], n + steps.terms[k] * m
        scale, factors = np.zeros(n), np.zeros((degree * n, degree * n))
        for j in range(degree):
            scale[:] = np.maximum(scale, sizes[first + j])
        pivots, last = np.zeros(degree * n), (degree - 1) * n
        factorise_step(steps, entries[first : first + degree], scale, factors, pivots)

        # The right-hand sides: one for each entry of w, and one for each entry of (v, 1).
        pushes, pulls = np.zeros((width, degree * n)), np.zeros((n + 1, degree * n))
        for j in range(degree):
            node, weight = first + j, steps.weights[degree, j]
            pulls[n, j * n : j * n + states] = weight * costs[node] * scale[:states]
            for i in range(n):
                pushes[i, j * n + i] = -steps.differentiation[degree, j, 0] * (
                    scales[k, i] / scale[i]
                )
            for term in range(steps.terms[k]):
                share = steps.basis[degree, j, term]
                for c in range(m):
                    own = term * m + c
                    for i in range(n):
                        push = in_controls[node, steps.rates[i], c] / scale[i]
                        pushes[n + own, j * n + i] = share * push
                    stages.slopes[k, n + own] += share * weight * in_controls[node, states, c]
                    stages.metrics[k, own, own] += share * damping[node, c]
                    stages.moves[node * height + n + steps.free[c], n + own] = (
                        share * steps.sizes[c]
                    )
        solve(factors, pivots, pushes, PLAIN)
        stages.slopes[k, :width] += times(pushes, pulls[n])
        for i in range(n):
            pulls[i, last + i] = scale[i] / scales[k + 1, i]
            stages.transitions[k, i, :width] = pushes[:, last + i] * pulls[i, last + i]
        solve(factors, pivots, pulls, TRANSPOSED)
        for j in range(degree):
            for i in range(n):
                stages.moves[(first + j) * height + i, :width] = pushes[:, j * n + i] * scale[i]
                stages.prices[(first + j) * n + i] = pulls[:, j * n + i] / scale[i]


def riccati(
    path: Path,
    stages: Stages,
    final: tuple[Array, Array],
    shift: float,
    most: float = -np.inf,
    *,
    convexified: bool = False,
    stationary: bool = False,
) -> Policy:
    """The policy that minimises the model, with `shift` times each stage's metric added to it.

    `final` is the gradient and Hessian of the cost in the last state. A stage that is not convex
    gets a larger shift, up to `most`. A `convexified` model has only the convex part of each
    stage's Hessian, and a `stationary` one has no gradient in the controls.
    """
    (v, hessian), count = (each.copy() for each in final), stages.room.shape[2]
    policy = Policy.blank(len(path.mesh), len(v), count)
    path.steps.hessian.expect(len(path.nodes))
    _backward(
        path.steps, stages, policy, v, hessian, float(shift), float(most), convexified, stationary
    )
    return policy


@native
def _backward(
    steps: Steps,
    stages: Stages,
    policy: Policy,
    v: Array,
    hessian: Array,
    shift: float,
    most: float,
    convexified: bool,
    stationary: bool,
) -> None:
    n = len(v)
    for k in reversed(range(len(steps.first))):
        count = steps.terms[k] * len(steps.free)
        transition, policy.costates[k] = stages.transitions[k, :, : n + count], v
        g, q = stages.slopes[k, : n + count] + times(transition.T, v), _hessian(steps, stages, k, v)
        # The curvature of the logarithms, at the interval's end and at its start.
        add_product(q, transition.T, transition * (-v * steps.populations)[:, None])
        for i in range(n):
            q[i, i] += g[i] * steps.populations[i]
        if convexified:
            drop_concave_part(q)
        if stationary:
            g[n:] = 0.0
        add_product(q, transition.T, product(hessian, transition))
        room, metric = stages.room[k, :, :count], stages.metrics[k, :count, :count]
        if not eliminate(policy, k, g, q, room, metric, shift, most):
            break
        v[:] = g[:n]
        hessian[:] = (q[:n, :n] + q[:n, :n].T) / 2


def _hessian(steps: Steps, stages: Stages, k: int, v: Array) -> Array:
    """The Hessian in w of stage k's Lagrangian, given the `v` that follows it."""
    first, degree, n, (nodes, inputs) = (
        steps.first[k],
        steps.degrees[k],
        len(v),
        stages.inputs.shape,
    )
    height, width = len(stages.moves) // nodes, n + steps.terms[k] * len(steps.free)
    prices = stages.prices[first * n : (first + degree) * n]
    multipliers, given = times(prices[:, :n], v) + prices[:, n], np.zeros((degree, inputs + n + 1))
    given[:, :inputs] = stages.inputs[first : first + degree]
    for j in range(degree):
        given[j, inputs + steps.states] = steps.weights[degree, j]
        for i in range(n):
            given[j, inputs + steps.rates[i]] = multipliers[j * n + i]
    entries, at_node = steps.hessian.rows(given), np.zeros((height, height))
    moves = stages.moves[first * height : (first + degree) * height, :width]
    weighted = np.zeros((degree * height, width))
    for j in range(degree):
        for e in range(entries.shape[1]):
            # A node's function has no integrals between its states and its controls.
            row, column = steps.hessian_pattern[0, e], steps.hessian_pattern[1, e]
            row += (n - steps.states) * (row >= steps.states)
            column += (n - steps.states) * (column >= steps.states)
            at_node[row, column], at_node[column, row] = entries[j, e], entries[j, e]
        top, bottom = j * height, (j + 1) * height
        add_product(weighted[top:bottom], at_node, moves[top:bottom])
    return product(moves.T, weighted)


def final_cost(path: Path, weights: Array) -> tuple[Array, Array]:
    """The gradient and Hessian of `weights` · the totals, in the last stage's state."""
    end, n, scale = path.equations.end, path.equations.n, path.scales[-1]
    jacobian, hessian = np.zeros((len(weights), n + 1)), np.zeros((n + 1, n + 1))
    jacobian[*end.jacobian_pattern] = end.jacobian(path.last)[0]
    rows, columns = end.hessian_pattern
    hessian[rows, columns] = hessian[columns, rows] = end.hessian(path.last, weights)[0]
    gradient = weights @ jacobian[:, :n] * scale
    curvature = scale[:, None] * hessian[:n, :n] * scale
    return gradient, curvature + np.diag(gradient * path.equations.populations)


@dataclass(frozen=True, eq=False)
class Merit:
    """The objective, plus what the constraints cost at these `multipliers`."""

    multipliers: Array
    stiffness: Array

    @classmethod
    def of(cls, guess: Candidate) -> Merit:
        run = guess.trajectory
        return cls(
            guess.multipliers.terminal, STIFFNESS * run.objective_size / run.terminal_sizes**2
        )

    def updated(self, path: Path) -> Merit:
        """The same, with the multipliers that `path` implies."""
        limits = path.equations.strategy.problem.terminal
        shifted = path.totals[1:] + self.multipliers / self.stiffness
        excess = shifted - np.clip(shifted, limits.lower, limits.upper)
        return replace(self, multipliers=self.stiffness * excess)

    def _forces(self, path: Path) -> Array:
        """The penalty's slope in each constraint. One with a price is held from both sides, or a
        step from just inside its limit would not see it."""
        held = self.multipliers + self.stiffness * path.totals[1:]
        return np.where(self.multipliers != 0, held, self.updated(path).multipliers)

    def __call__(self, path: Path) -> float:
        if path.failed is not None:
            return np.inf
        return float(path.totals[0] + (self._forces(path) ** 2 / self.stiffness).sum() / 2)

    def residual(self, path: Path) -> float:
        """What meeting the constraints exactly would change in the objective, at most."""
        new = self.updated(path).multipliers
        return float(
            np.abs((new - self.multipliers) / self.stiffness)
            @ np.fmax(abs(new), abs(self.multipliers))
        )

    def final(self, path: Path) -> tuple[Array, Array]:
        """The gradient and Hessian in the last stage's state."""
        new = self._forces(path)
        gradient, hessian = final_cost(path, np.append(1.0, new))
        for k in np.flatnonzero(new).tolist():
            normal = final_cost(path, np.eye(len(new) + 1)[k + 1])[0]
            hessian += self.stiffness[k] * np.outer(normal, normal)
        return gradient, hessian


def by_riccati(
    strategy: Strategy, answer: Candidate, mesh: Mesh
) -> tuple[float, Callable[[float], Piecewise]]:
    """The least curvature and, if it is negative, controls some way along its direction.

    With W the Hessian of the objective in the controls that are off their bounds, and M its part
    from ∂²H/∂u², the recursion on W − σM stays convex if and only if that curvature is above σ.
    """
    path = sampled(strategy, mesh, answer.trajectory)
    equations, stages, final = path.equations, stages_of(path, 1.0), final_cost(path, np.ones(1))
    fixed = stages._replace(room=np.zeros(stages.room.shape))
    costates = riccati(path, fixed, final, 0.0, stationary=True).costates
    free = np.abs(stages.room).min(axis=1, keepdims=True) > AT_BOUND
    metrics = _own_curvatures(
        path, stages.multipliers(mesh, costates), answer.trajectory.objective_size
    )
    stages = stages._replace(room=free * np.array([[-1.0], [1.0]]), metrics=metrics)

    def convex(level: float) -> bool:
        return riccati(path, stages, final, -level, stationary=True).convex

    # Where only the controls' cost curves, W − M is singular, so each level is taken a little low.
    place = bisect_left(LEVELS, True, key=lambda level: convex(level - 1e-3 * abs(level)))

    def moved(distance: float) -> Piecewise:
        policy = riccati(path, stages, final, 0.0, stationary=True)
        (first, move), change = policy.concave_direction(), np.zeros(equations.n)
        w = np.zeros(stages.slopes.shape)
        for k in range(first, len(mesh)):
            w[k] = np.append(change, move if k == first else policy.gains[k] @ change)
            change = stages.transitions[k] @ w[k]
        by_node = stages.moves.reshape(len(mesh.times), -1, len(w[0]))[:, equations.n :]
        moves = (by_node @ w[mesh.interval, :, None])[..., 0]
        longest = np.abs(moves[:, equations.free] / equations.sizes).max()
        return from_nodes(strategy, mesh, path.controls + moves * distance / (longest or 1.0))

    return LEVELS[min(place, len(LEVELS) - 1)], moved


def _own_curvatures(path: Path, multipliers: Array, size: float) -> Array:
    """For each stage, the part of its Hessian in the controls that comes from |∂²H/∂u²|."""
    equations, mesh, steps = path.equations, path.mesh, path.steps
    weights = np.insert(multipliers, steps.states, 2 * mesh.weights, axis=1)
    entries, (rows, columns) = steps.hessian(path.inputs, weights)[0], steps.hessian_pattern
    diagonal = np.zeros(path.inputs.shape)
    diagonal[:, rows[rows == columns]] = entries[:, rows == columns]
    own = np.abs(diagonal[:, steps.states + equations.free]) * equations.sizes**2
    own += LEAST_METRIC * size * mesh.durations[:, None] / mesh.horizon
    count, eye = path.coefficients[0].size, np.eye(len(equations.free))
    metrics = np.zeros((len(mesh), count, count))
    for _, members, nodes in mesh.groups():
        basis = control_basis(nodes.shape[1], mesh.nodal)
        sums, used = (
            np.einsum("ja,jb,nji->naib", basis, basis, own[nodes]),
            basis.shape[1] * len(eye),
        )
        metrics[members, :used, :used] = (sums[..., None] * eye[:, None]).reshape(-1, used, used)
    return metrics
