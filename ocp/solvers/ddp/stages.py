"""The quadratic model of a path, interval by interval, for the Riccati recursion.

A population is measured by the logarithm of its size above its floor. An infection in a trough
grows or falls exponentially, so in those terms the system holds over many orders of magnitude.
Terminal constraints, such as a budget, enter by the augmented Lagrangian.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.mesh import Mesh, radau
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.riccati import riccati
from ocp.problem.strategy import Strategy, from_nodes
from ocp.solvers.ddp.steps import Path, control_basis, sampled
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


class Interval:
    """One stage, whose w are the states at its start and its scaled control coefficients."""

    def __init__(self, path: Path, k: int, damping: Array) -> None:
        """`damping` weighs a move of each control at each of the path's nodes."""
        from scipy.linalg.lapack import dgetrs

        equations, span = path.equations, path.spans[k]
        states, n, m = equations.strategy.problem.states, equations.n, len(equations.free)
        self._equations, self._inputs = equations, path.inputs[span]
        degree, coefficients = len(self._inputs), path.coefficients[k]
        self._basis = basis = control_basis(degree, path.mesh.nodal)
        rule, count = radau(degree), coefficients.size
        self._scale = scale = (np.abs(path.nodes[span]) + path.floors[span]).max(axis=0)
        self._factors = equations.factorised(path.entries[span], scale)
        in_states, in_controls = (each[span] for each in path.jacobians)

        pushes = np.zeros((degree, n, n + count))
        pushes[:, range(n), range(n)] = np.outer(
            -rule.differentiation[:, 0], path.scales[k] / scale
        )
        scaled = in_controls[:, equations.rates] / scale[:, None]
        pushes[..., n:] = (scaled[:, :, None] * basis[:, None, :, None]).reshape(degree, n, count)
        moves = dgetrs(*self._factors, pushes.reshape(degree * n, -1))[0].reshape(pushes.shape)
        # How the states at the nodes move with w, in the system's units.
        self.moves = moves * scale[:, None]
        self._last = scale / path.scales[k + 1]
        self.transition = moves[-1] * self._last[:, None]

        self._weights, self._cost = rule.weights, np.zeros((degree, n))
        self._cost[:, :states] = rule.weights[:, None] * in_states[:, states] * scale[:states]
        self.slope = self._cost.ravel() @ moves.reshape(degree * n, -1)
        self.slope[n:] += (basis.T @ (rule.weights[:, None] * in_controls[:, states])).ravel()
        bounds = np.array([equations.lower, equations.upper])[:, None]
        self.room = ((bounds - coefficients) / equations.sizes).reshape(2, -1)
        self.metric = np.diag((basis.T @ damping[span]).ravel())

        self._along = np.zeros((degree, self._inputs.shape[1] - 2, n + count))
        self._along[:, :states] = self.moves[:, :states]
        columns = n + np.arange(count).reshape(-1, m)
        self._along[:, states + equations.free, columns] = basis[..., None] * equations.sizes

    def multipliers(self, costate: Array) -> Array:
        """The weight of each rate at each node in the Lagrangian, given the next stage's v."""
        from scipy.linalg.lapack import dgetrs

        right = self._cost.copy()
        right[-1] += costate * self._last
        return np.asarray(
            dgetrs(*self._factors, right.ravel(), trans=1)[0].reshape(right.shape) / self._scale
        )

    def node_hessians(self, costate: Array) -> Array:
        """The Lagrangian's Hessian in (x, u) at each node."""
        equations, (degree, size, _) = self._equations, self._along.shape
        weights = np.empty((degree, equations.n + 1))
        weights[:, equations.rates] = self.multipliers(costate)
        weights[:, equations.strategy.problem.states] = self._weights
        rows, columns = equations.node.hessian_pattern
        hessians = np.zeros((degree, size, size))
        hessians[:, rows, columns] = hessians[:, columns, rows] = equations.node.hessian(
            self._inputs, weights
        )[0]
        return hessians

    def hessian(self, costate: Array) -> Array:
        along, transition, logs = self._along, self.transition, self._equations.populations
        size = along.shape[2]
        hessian = along.reshape(-1, size).T @ (self.node_hessians(costate) @ along).reshape(
            -1, size
        )
        # The curvature of the logarithms, at the interval's end and at its start.
        hessian -= transition.T @ (transition * (costate * logs)[:, None])
        gradient = self.slope + costate @ transition
        hessian.reshape(-1)[: len(logs) * size : size + 1] += gradient[: len(logs)] * logs
        return np.asarray(hessian)


def intervals(path: Path, unit: float) -> list[Interval]:
    """The path's stages. A metric of 1 means that moving a control across its trust region, for the
    whole horizon, costs `unit`.

    That region is the control's range, or less where less would multiply a population: where a flow
    holds a factor 1 − u, it is a region in log(1 − u).
    """
    n, mesh = path.equations.strategy.problem.states, path.mesh
    sizes = (np.abs(path.nodes) + path.floors)[:, :n]
    responses = np.abs(path.jacobians[1][:, :n]) * (path.lifetimes / sizes)[..., None]
    response = np.nan_to_num(responses, posinf=0).max(axis=1, initial=1.0)
    damping = unit * response**2 * mesh.durations[:, None] / mesh.horizon
    return [Interval(path, k, damping) for k in range(len(mesh))]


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


@dataclass(frozen=True, eq=False)
class _Quadratic:
    """A stage with no gradient, whose controls are each either free or fixed."""

    transition: Array
    slope: Array
    room: Array
    metric: Array
    matrix: Array

    def hessian(self, costate: Array) -> Array:
        return self.matrix


def by_riccati(
    strategy: Strategy, answer: Candidate, mesh: Mesh
) -> tuple[float, Callable[[float], Piecewise]]:
    """The least curvature and, if it is negative, controls some way along its direction.

    With W the Hessian of the objective in the controls that are off their bounds, and M its part
    from ∂²H/∂u², the recursion on W − σM stays convex if and only if that curvature is above σ.
    """
    run, n = answer.trajectory, strategy.problem.states
    path = sampled(strategy, mesh, run)
    equations, stages = path.equations, list[_Quadratic]()
    costate, final = final_cost(path, np.ones(1))
    for interval, span in zip(intervals(path, 1.0)[::-1], path.spans[::-1], strict=True):
        basis = control_basis(span.stop - span.start, mesh.nodal)
        own = np.diagonal(interval.node_hessians(costate), 0, 1, 2)[:, n + equations.free]
        least = LEAST_METRIC * run.objective_size * mesh.durations[span, None] / mesh.horizon
        weights = np.abs(own) * equations.sizes**2 + least
        metric = np.einsum("ja,jb,ji,ik->aibk", basis, basis, weights, np.eye(len(equations.free)))
        free = np.abs(interval.room).min(axis=0) > AT_BOUND
        room = np.outer([-1.0, 1.0], free)
        matrix, metric = interval.hessian(costate), metric.reshape(len(free), -1)
        stages.insert(0, _Quadratic(interval.transition, 0 * interval.slope, room, metric, matrix))
        costate = (interval.slope + costate @ interval.transition)[: equations.n]

    def convex(level: float) -> bool:
        return riccati(stages, 0 * costate, final, -level).convex

    # Where only the controls' cost curves, W − M is singular, so each level is taken a little low.
    place = bisect_left(LEVELS, True, key=lambda level: convex(level - 1e-3 * abs(level)))

    def moved(distance: float) -> Piecewise:
        policy, change = riccati(stages, 0 * costate, final, 0.0), np.zeros(equations.n)
        moves, first = (
            np.zeros((len(mesh.times), len(strategy.free))),
            len(mesh) - len(policy.steps),
        )
        for k, (step, gain) in enumerate(zip(policy.steps, policy.gains, strict=True), first):
            move, span = step + gain @ change, path.spans[k]
            change = stages[k].transition @ np.append(change, move)
            basis = control_basis(span.stop - span.start, mesh.nodal)
            moves[span, equations.free] = basis @ move.reshape(basis.shape[1], -1)
        moves[:, equations.free] *= distance * equations.sizes / (np.abs(moves).max() or 1.0)
        return from_nodes(strategy, mesh, path.controls + moves)

    return LEVELS[min(place, len(LEVELS) - 1)], moved
