"""Newton's method on the whole plan, where each block has finitely many variables.

Each step solves a quadratic model within a trust region. Its Hessian has a small dense part for
each block, from differences of that block's gradients, and only the shared limits join those parts.
Variables that a gradient holds firmly at a bound are left out. The merit is the objective plus a
multiple of each constraint's excess.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask, nonzero
from ocp.numerics.integrate import DivergedError
from ocp.numerics.ipopt import COMMON
from ocp.numerics.mesh import Mesh
from ocp.problem.answer import Answer
from ocp.simulation.replay import replay
from ocp.simulation.trajectory import Multipliers
from ocp.solvers.blocks.master import ELASTIC
from ocp.solvers.blocks.prices import Plan
from ocp.solvers.blocks.replies import Reply, Shape
from ocp.solvers.blocks.simulator import CHUNK, priced_blocks
from ocp.solvers.blocks.verdict import Verified
from ocp.solvers.blocks.work import Chunk, Work
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import TIGHTEST
from ocp.verify.verdict import solution

MOST_STEPS = 40
FIRST_RADIUS = 0.2
# A variable at a bound is left out if its gradient is this share of the terms that make it up.
FIRM = 0.05
# The step of the differences, and the tolerance of their simulations.
DIFFERENCE = 1e-3
DIFFERENCE_RTOL = 1e-8
# A Hessian is kept until its variables, or relatively the prices, have moved this far.
STALE = 0.02
# Curvature that is added, so that a variable with no effect stays where it is.
DAMPING = 1e-6
# What IPOPT's barrier leaves between a variable and its bound.
BARRIER = 1e-8
# The loosest tolerance to which a block is verified, however little it matters.
LOOSEST_BLOCK = 1e-5
QUADRATIC = {"tol": 1e-12, "mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6}


@dataclass(frozen=True, eq=False)
class Point:
    """A block's variables, its totals, and their gradients, one a row."""

    v: Array
    totals: Array
    jacobian: Array


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where Newton's method ended: its `points`, the `prices`, and each block's own multipliers."""

    points: Sequence[Point]
    prices: Array
    multipliers: Sequence[Array]
    objective: float
    violation: float
    saddle: bool = False


def measured(chunk: Chunk, given: Mapping[int, tuple[Array, float]]) -> list[Point]:
    """The Point of each block at these variables and this tolerance. It is NaN if that diverges."""
    blocks, points = priced_blocks(chunk), []
    for place, (v, rtol) in given.items():
        block = blocks[place]
        shots = block.shots(v[None], rtol)
        (totals,), (seeds,) = block.totals(shots)
        jacobian = np.zeros((len(totals), len(v)))
        if len(v) and np.isfinite(totals).all():
            jacobian = block.gradients(shots * len(seeds), seeds)
        points.append(Point(v, totals, jacobian))
    return points


def curvatures(chunk: Chunk, given: Mapping[int, tuple[Array, Indices, Array]]) -> list[Array]:
    """The Hessian in some variables of each block's totals, times their weights."""
    blocks, hessians = priced_blocks(chunk), []
    for place, (v, chosen, weights) in given.items():
        block, points = blocks[place], np.tile(v, (1 + len(chosen), 1))
        steps = np.where(v + DIFFERENCE > block.grid.bounds[1], -DIFFERENCE, DIFFERENCE)[chosen]
        points[1 + np.arange(len(chosen)), chosen] += steps
        shots = block.shots(points, DIFFERENCE_RTOL)
        hessian = np.zeros((len(chosen), len(chosen)))
        if all(each.steps for each in shots):
            gradients = block.gradients(shots, weights @ block.totals(shots)[1])[:, chosen]
            hessian = (gradients[1:] - gradients[0]) / steps[:, None]
        hessians.append((hessian + hessian.T) / 2)
    return hessians


class Newton:
    """The constraints are the shared limits, and then each block's own.

    Those and the objective are scaled so that one block's part of each is about 1.
    """

    def __init__(self, work: Work, shapes: Sequence[Shape], typical: Plan) -> None:
        self._work, self._shapes, limits = work, shapes, work.blocks.split.limits
        self._count, totals = len(limits), [each.totals for each in typical.replies]
        means = np.abs([each[: 1 + len(limits)] for each in totals]).mean(axis=0)
        self._amounts = np.array([each.amount for each in limits])
        shared = nonzero(np.maximum(means[1:], np.abs(self._amounts) / len(shapes)))
        lower = [0.0 if each.exact else -np.inf for each in limits]
        table = np.hstack([np.array([lower, 0 * shared, shared]), *(each.own for each in shapes)])
        (self._lower, self._upper, self._sizes), self._unit = table, float(means[0]) or 1.0
        ends = np.cumsum([len(limits), *(each.own.shape[1] for each in shapes)])
        self._rows = [np.r_[: len(limits), a:b] for a, b in pairwise(ends)]
        self._penalties = [each.penalty for each in typical.replies]
        self._known: dict[tuple[int, bytes, float], Point] = {}
        self._hessians: dict[int, tuple[Array, Indices, Array, Array]] = {}

    def start(self, plan: Plan) -> Optimum:
        """The plan, with the multipliers that its replies had."""
        points = [Point(each.v, each.totals, np.zeros(0)) for each in plan.replies]
        pairs = zip(plan.replies, self._shapes, strict=True)
        own = [r.penalty.unit * r.penalty.terminal / shape.own[2] for r, shape in pairs]
        return Optimum(points, plan.prices, own, plan.objective, math.inf)

    def plan(self, optimum: Optimum) -> Plan:
        """The inverse of `start`, for a feasible optimum."""
        replies, weights = list[Reply](), np.abs(np.append(1.0, optimum.prices))
        for point, own, shape in zip(
            optimum.points, optimum.multipliers, self._shapes, strict=True
        ):
            unit = float(np.abs(point.totals[: len(weights)]) @ weights) or 1.0
            penalty = replace(
                self._penalties[len(replies)], unit=unit, terminal=own * shape.own[2] / unit
            )
            replies.append(Reply(point.v, point.totals, True, penalty))
        return Plan(replies, optimum.prices, optimum.objective, (), ())

    def improved(self, start: Optimum, tol: float) -> Optimum:
        """The local optimum near `start`, to about this relative tolerance if it is reached."""
        rtol, radius, scale = max(1e-2 * tol, 1e-13), FIRST_RADIUS, len(self._shapes)
        points = self._measured([each.v for each in start.points], rtol)
        y = np.concatenate([start.prices, *start.multipliers]) * self._sizes / self._unit
        penalties = np.zeros(len(y))
        for _ in range(MOST_STEPS if np.isfinite(self._values(points)[0]) else 0):
            objective, values = self._values(points)
            if self._error(points, y) <= 0.02 * tol * scale or self._work.seconds_left <= 0:
                break
            chosen = self._working(points, y)
            model = _Model(self, points, chosen, self._curvatures(points, chosen, y))
            step, new = model.solved(values, radius)
            penalties = np.maximum(2 * np.abs(new) + 1e-2, penalties / 2)

            def merit(objective: float, values: Array, weights: Array = penalties) -> float:
                return float(objective + weights @ self._excess(values))

            here = merit(objective, values)
            predicted = here - merit(objective + model.change(step), values + model.matrix @ step)
            enough = 0.1 * predicted - 10 * rtol * scale
            trial = self._measured(model.moved(step), rtol)
            if not here - merit(*self._values(trial)) >= enough:
                # The constraints' curvature may be all that spoils the step.
                shifted = self._values(trial)[1] - model.matrix @ step
                if np.isfinite(shifted).all():
                    trial = self._measured(model.moved(model.solved(shifted, radius)[0]), rtol)
            length, gain = np.abs(step).max(initial=0.0), here - merit(*self._values(trial))
            if length < 1e-11 and np.allclose(new, y, rtol=1e-9, atol=1e-12):
                break
            if gain >= enough:
                points, y = trial, new
                radius = max(radius, 2 * length) if gain > 0.7 * predicted else radius
            else:
                radius = length / 4
        objective, values = self._values(points)
        prices, excess = y * self._unit / self._sizes, self._excess(values)
        excess[: self._count] /= scale
        return Optimum(
            points,
            prices[: self._count],
            [prices[rows[self._count :]] for rows in self._rows],
            self._work.sign * self._work.blocks.split.constant + objective * self._unit,
            float(np.nan_to_num(excess, nan=np.inf).max(initial=0.0)),
        )

    def with_curvature(self, optimum: Optimum) -> Optimum:
        """`optimum`, marked if the objective curves down along some move that keeps to the limits.

        With the Hessian H and the active constraints' Jacobian A, it does not if and only if
        A H⁻¹ Aᵀ has as many negative eigenvalues as H.
        """
        points = optimum.points
        y = np.concatenate([optimum.prices, *optimum.multipliers]) * self._sizes / self._unit
        inner = [
            np.flatnonzero((each.v > shape.bounds[0]) & (each.v < shape.bounds[1]) & ~shape.whole)
            for each, shape in zip(points, self._shapes, strict=True)
        ]
        negative, schur = 0, np.zeros((len(y), len(y)))
        for k, hessian in enumerate(self._curvatures(points, inner, y)):
            noise = 10 * DIFFERENCE * np.abs(hessian).max(initial=0.0) + 10 * DAMPING
            levels, vectors = np.linalg.eigh(hessian + noise * np.eye(len(hessian)))
            along = self.scaled(k, points[k].jacobian)[1:, inner[k]] @ vectors
            schur[np.ix_(self._rows[k], self._rows[k])] += along / levels @ along.T
            negative += int((levels < 0).sum())
        active = np.flatnonzero(np.abs(y) > DAMPING)
        levels = np.linalg.eigvalsh(schur[np.ix_(active, active)]) if negative else np.zeros(0)
        return replace(optimum, saddle=bool((levels < 0).sum() < negative))

    def scaled(self, block: int, rows: Array) -> Array:
        """A block's totals, or their gradients, in the model's units."""
        return np.asarray((rows.T / np.append(self._unit, self._sizes[self._rows[block]])).T)

    def _measured(self, variables: Sequence[Array], rtol: float) -> list[Point]:
        keys = [(k, v.tobytes(), rtol) for k, v in enumerate(variables)]
        asked = {k: (variables[k], rtol) for k, key in enumerate(keys) if key not in self._known}
        self._known |= {
            keys[k]: each for k, each in self._work.each(measured, asked, CHUNK).items()
        }
        return [self._known[key] for key in keys]

    def _values(self, points: Sequence[Point]) -> tuple[float, Array]:
        """The objective and the constraints."""
        objective, values = 0.0, np.zeros(len(self._sizes))
        for k, point in enumerate(points):
            own = self.scaled(k, point.totals)
            objective += own[0]
            values[self._rows[k]] += own[1:]
        values[: self._count] -= self._amounts / self._sizes[: self._count]
        return objective, values

    def _excess(self, values: Array) -> Array:
        return np.asarray(np.abs(values - np.clip(values, self._lower, self._upper)))

    def _gradients(self, block: int, point: Point, y: Array) -> tuple[Array, Array]:
        """The Lagrangian's gradient, and the size of the terms that make it up."""
        weights, rows = np.append(1.0, y[self._rows[block]]), self.scaled(block, point.jacobian)
        return weights @ rows, np.abs(weights) @ np.abs(rows)

    def _error(self, points: Sequence[Point], y: Array) -> float:
        """What a move to the bounds would gain to first order, and what the constraints miss."""
        values = self._values(points)[1]
        error = np.abs(y * values).sum() + self._excess(values).sum()
        for k, (point, shape) in enumerate(zip(points, self._shapes, strict=True)):
            rooms = np.clip(shape.bounds - point.v, -1, 1) * ~shape.whole
            error -= (self._gradients(k, point, y)[0] * rooms).min(axis=0).sum()
        return float(error)

    def _working(self, points: Sequence[Point], y: Array) -> list[Indices]:
        """Each block's variables that may move in the next step."""
        chosen = []
        for k, (point, shape) in enumerate(zip(points, self._shapes, strict=True)):
            (gradient, terms), (low, high) = self._gradients(k, point, y), shape.bounds
            held: Mask = (point.v <= low) & (gradient > FIRM * terms)
            held |= (point.v >= high) & (gradient < -FIRM * terms)
            chosen.append(np.flatnonzero(~held & ~shape.whole & (terms > 0)))
        return chosen

    def _curvatures(
        self, points: Sequence[Point], chosen: Sequence[Indices], y: Array
    ) -> list[Array]:
        """Each block's Hessian of the Lagrangian in its `chosen` variables."""
        asked = {}
        for k, (point, own) in enumerate(zip(points, chosen, strict=True)):
            weights = np.append(1.0, y[self._rows[k]])
            v, had, before, _ = self._hessians.get(k, (point.v, own[:0], weights, None))
            moved = np.abs(np.append(v - point.v, (weights - before) / np.abs(weights).max())).max()
            if len(own) and (moved > STALE or not np.isin(own, had).all()):
                asked[k] = point.v, own, self.scaled(k, weights)
                self._hessians[k] = point.v, own, weights, np.zeros(0)
        for k, hessian in self._work.each(curvatures, asked, CHUNK).items():
            self._hessians[k] = (*self._hessians[k][:3], hessian)
        hessians = [np.zeros((0, 0))] * len(points)
        for k in (k for k, own in enumerate(chosen) if len(own)):
            places = self._hessians[k][1].searchsorted(chosen[k])
            hessians[k] = self._hessians[k][3][np.ix_(places, places)]
        return hessians


class _Model:
    """The quadratic model in the `chosen` variables, in which the constraints are elastic."""

    def __init__(
        self, newton: Newton, points: Sequence[Point], chosen: Sequence[Indices], parts: list[Array]
    ) -> None:
        from scipy.sparse import block_diag, csc_array, hstack

        self._points, self._chosen, count = points, chosen, len(newton._sizes)
        self._limits, self._shapes = (newton._lower, newton._upper), newton._shapes
        rows = [newton.scaled(k, each.jacobian)[:, chosen[k]] for k, each in enumerate(points)]
        self._gradient = np.concatenate([each[0] for each in rows])
        placed = (
            csc_array((np.ones(len(own)), (own, np.arange(len(own)))), (count, len(own)))
            for own in newton._rows
        )
        self.matrix = hstack(
            [a @ csc_array(b[1:]) for a, b in zip(placed, rows, strict=True)], "csc"
        )
        self._hessian = block_diag([each + DAMPING * np.eye(len(each)) for each in parts], "csc")
        rooms = zip(self._shapes, points, chosen, strict=True)
        self._rooms = np.hstack([(shape.bounds - each.v)[:, own] for shape, each, own in rooms])
        d, slacks = ca.SX.sym("d", len(self._gradient)), ca.SX.sym("slacks", count, 2)
        objective = ca.dot(_dense(self._gradient) + _sparse(self._hessian) @ d / 2, d)
        program = {
            "x": ca.vertcat(d, ca.vec(slacks)),
            "f": objective + ELASTIC * ca.sum1(ca.vec(slacks)),
            "g": ca.densify(_sparse(self.matrix) @ d + slacks[:, 0] - slacks[:, 1]),
        }
        options = {"ipopt": {**COMMON, **QUADRATIC, "acceptable_iter": 0}, "print_time": False}
        empty = not (len(self._gradient) or count)
        self._solver: Any = None if empty else ca.nlpsol("step", "ipopt", program, options)

    def solved(self, values: Array, radius: float) -> tuple[Array, Array]:
        """The step and the multipliers, where the constraints have these `values`."""
        if self._solver is None:
            return np.zeros(0), np.zeros(0)
        low, high = np.clip(self._rooms, -radius, radius)
        slacks, (lower, upper) = np.zeros(2 * len(values)), self._limits
        result = self._solver(
            lbx=np.append(low, slacks),
            ubx=np.append(high, slacks + np.inf),
            lbg=lower - values,
            ubg=upper - values,
        )
        y = np.array(result["lam_g"]).ravel()
        return np.array(result["x"]).ravel()[: len(low)], np.where(np.abs(y) > 1e-10, y, 0.0)

    def change(self, step: Array) -> float:
        return float((self._gradient + self._hessian @ step / 2) @ step)

    def moved(self, step: Array) -> list[Array]:
        """Each block's variables after the step."""
        ends, variables = np.cumsum([len(each) for each in self._chosen]), []
        steps = np.split(step, ends[:-1])
        for point, own, shape, d in zip(
            self._points, self._chosen, self._shapes, steps, strict=True
        ):
            v, (low, high) = point.v.copy(), shape.bounds
            v[own] += d
            variables.append(
                np.where(v < low + BARRIER, low, np.where(v > high - BARRIER, high, v))
            )
        return variables


def _dense(values: Array) -> Any:
    return ca.DM(values.reshape(-1, 1)) if len(values) else ca.DM(0, 1)


def _sparse(matrix: Any) -> Any:
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, _dense(matrix.data))


def verified(
    chunk: Chunk, given: Mapping[int, tuple[Array, Array, Array, float]]
) -> list[Verified]:
    """Each block's answer at its variables, the prices and its multipliers.

    The independent checks hold it to the given absolute error.
    """
    blocks, results = priced_blocks(chunk), []
    for place, (v, prices, terminal, allowed) in given.items():
        block = blocks[place]
        strategy, controls = block.at(prices), block.schedule(v)
        # Listed values are held, by bounds that leave them no choice.
        held = np.array([name in block.listed for name in block.form.system.controls], bool)
        lower, upper = (np.where(held, controls.first, b) for b in (strategy.lower, strategy.upper))
        strategy = replace(strategy, lower=lower, upper=upper, steps=strategy.steps * 1.0)
        strategy.steps[held] = 0.0
        problem, names = strategy.problem, tuple(block.form.selection)
        result = Verified(Answer(controls=names, method="", status="diverged"), 0.0)
        with suppress(DivergedError):
            own = replay(problem, controls, 1e-7)
            tol = float(np.clip(allowed / own.objective_size, TIGHTEST, LOOSEST_BLOCK))
            end = block.ends(v[None], max(1e-2 * tol, 1e-13))[0]
            own = replace(own, end=np.where(block.followed, end, own.end))
            multipliers = replace(Multipliers.zero(problem, own.horizon), terminal=terminal)
            mesh = Mesh.of(own.states.breaks, 1)
            estimate = ErrorEstimate.of(strategy, Candidate(own, None, multipliers, mesh), tol)
            answer = solution(estimate, tol, names, "")
            for each in reversed(block.form.passes):
                answer = each.restored(answer)
            result = Verified(answer, estimate.trajectory.objective_size)
        results.append(result)
    return results
