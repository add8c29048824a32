"""The second-order condition: the Lagrangian must curve upward along every feasible direction.

With W the Hessian of the transcription's Lagrangian and A the Jacobian of its active constraints,
the least curvature is the minimum of dᵀWd / dᵀMd over Ad = 0. The diagonal metric M holds the
magnitudes of W's own diagonal, so the result has no units: it is 1 where only the controls' cost
curves, 0 at the edge of convexity and negative at a saddle. It is found by Lanczos's method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ocp.numerics.arrays import Array, factorised, factors_on_diagonal, symmetric
from ocp.numerics.integrate import DivergedError
from ocp.numerics.ipopt import PrimalDual
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise, Quadrature
from ocp.numerics.program import Program, gradient_of_lagrangian
from ocp.problem.strategy import Strategy, from_nodes
from ocp.simulation.replay import START_RTOL, replay
from ocp.solvers.collocation.transcription import Transcription, Trust
from ocp.solvers.ddp.stages import by_riccati
from ocp.solvers.ddp.steps import applies
from ocp.verify.candidate import Candidate
from ocp.verify.tolerances import CURVATURE_NOISE

# The spectrum clusters at 1, so its lowest end shows within this many steps.
LANCZOS_STEPS = 24
# A random vector has all but certainly more than this part along any given direction.
HIDDEN = 1e-9
# Where W has no diagonal, as for linear controls, a move is measured by what it does to the states:
# changing them by their own size counts as 1% of the objective. Other variables count much less.
STATE_WEIGHT = 1.0
OTHER_WEIGHT = 1e-6
# Stands for the infinite curvature at an active bound.
RIGID = 1e14
# A saddle is confirmed, and then left, by moving the controls these shares of their size.
PROBE = 0.03
ESCAPE = 0.2
# The accuracy of those replays. The second is needed only where the first shows little.
PROBE_RTOLS = (START_RTOL, 1e-11)
# What makes the matrix of the projection quasi-definite. A smaller shift is lost to rounding.
SHIFT = 1e-9
# The most steps of iterative refinement, and the relative error at which they end.
REFINEMENTS = 12
REFINED = 1e-12
# With fewer variables, the fill costs less than the refinement.
FEW_VARIABLES = 3000


def least_curvature(
    strategy: Strategy, answer: Candidate, mesh: Mesh
) -> tuple[float, Piecewise | None]:
    """The least curvature on `mesh` and, at a saddle, controls some way along its direction."""
    method = by_riccati if applies(strategy, mesh) else _by_lanczos
    curvature, moved = method(strategy, answer, mesh)
    if curvature > -CURVATURE_NOISE:
        return curvature, None
    # The transcription's active set can be in doubt, so a saddle must show in replays too.
    with suppress(DivergedError):
        for rtol in PROBE_RTOLS:
            probes = (moved(step) for step in (-PROBE, 0, PROBE))
            down, here, up = (_lagrangian(strategy, each, answer, rtol) for each in probes)
            bend = (up + down - 2 * here) / answer.trajectory.objective_size
            if abs(bend) > 1e3 * rtol:
                break
        if bend < -1e-9:
            return curvature, moved(ESCAPE if up < down else -ESCAPE)
    return 0.0, None


def _by_lanczos(
    strategy: Strategy, answer: Candidate, mesh: Mesh
) -> tuple[float, Callable[[float], Piecewise]]:
    """The least curvature of any program, and the controls at a distance along its direction."""
    transcription = Transcription(strategy, mesh, answer, Trust())
    program, point = transcription.program, transcription.point()
    assert isinstance(point, PrimalDual)
    floor = np.full(len(point.variables), OTHER_WEIGHT / len(mesh.times))
    floor[transcription.x.index[..., 0]] = STATE_WEIGHT * mesh.durations[:, None] / mesh.horizon
    curvature, direction = _lowest(program, point, floor)

    move = transcription.u(direction) - transcription.u(0 * direction)
    times = transcription.clock.breaks(direction) - transcription.clock.breaks(0 * direction)
    length = max(
        np.abs(move / transcription.u_sizes).max(initial=0), 10 * np.abs(times).max() / mesh.horizon
    )

    def moved(step: float) -> Piecewise:
        v = np.clip(
            point.variables + step * direction / (length or 1.0), program.lower, program.upper
        )
        return from_nodes(
            strategy, Mesh(transcription.clock.breaks(v), mesh.degrees), transcription.u(v)
        )

    return curvature, moved


def _lagrangian(strategy: Strategy, controls: Piecewise, answer: Candidate, rtol: float) -> float:
    run = replay(strategy.problem, controls, rtol)
    multipliers = answer.multipliers.stretched(run.horizon)
    points = Quadrature(np.union1d(run.states.breaks, multipliers.paths.breaks[1:-1]))
    paths = strategy.problem.rates(points(run.states), points(controls), points.times)[2]
    priced = points.pieces(paths * points(multipliers.paths)).sum()
    return float(run.objective + multipliers.terminal @ run.terminal + priced)


def _lowest(program: Program, point: PrimalDual, floor: Array) -> tuple[float, Array]:
    v, y, n = point.variables, point.multipliers, len(point.variables)
    (j_rows, j_columns), (h_rows, h_columns) = program.jacobian_pattern, program.hessian_pattern
    gradient, jacobian = program.derivatives(v)
    # A bound curves as it does in IPOPT's barrier: by its multiplier over its distance.
    force = gradient_of_lagrangian(program, gradient, jacobian, y)
    distance = np.where(force > 0, v - program.lower, program.upper - v)
    at_bound = np.minimum(v - program.lower, program.upper - v) < 1e-9
    barrier = np.where(at_bound, RIGID, np.abs(force) / np.maximum(distance, 1e-9))
    barrier = np.nan_to_num(barrier, nan=RIGID)
    values, (low, high) = program.values(v)[1:], program.limits
    active = (low == high) | (np.abs(y) + 1e-9 > np.minimum(values - low, high - values))

    entries = _finite(program.hessian(v, np.append(1.0, y)))
    diagonal = np.bincount(h_rows, entries * (h_rows == h_columns), n)
    unit = 1 / np.sqrt(np.abs(diagonal) + floor + barrier)
    scaled = entries * unit[h_rows] * unit[h_columns]
    hessian = symmetric(barrier * unit**2, h_rows, h_columns, scaled)
    kept, count = active[j_rows], int(active.sum())
    rows, columns = n + np.cumsum(active)[j_rows[kept]] - 1, j_columns[kept]
    # The small shift lets the constraints be dependent.
    shifted = np.append(np.ones(n), np.full(count, -1e-16))
    solve = _solver(symmetric(shifted, rows, columns, _finite(jacobian[kept] * unit[columns])), n)
    right = np.zeros(n + count)

    def project(direction: Array) -> Array:
        right[:n] = direction
        return solve(right)[:n]

    value, vector = _lanczos(hessian.dot, project, n)
    return value, unit * vector


def _finite(entries: Array) -> Array:
    return np.where(np.isfinite(entries), entries, 0.0)


def _solver(matrix: Any, variables: int) -> Callable[[Array], Array]:
    """Solves with [[I, Aᵀ], [A, 0]]. Pivoting would fill its factors, so a quasi-definite matrix
    near it is factorised without, and the solution refined. If that is too slow, it pivots."""
    from scipy.sparse import diags_array

    if variables < FEW_VARIABLES:
        return factorised(matrix)
    shift = diags_array(SHIFT * (np.arange(matrix.shape[0]) >= variables))
    factors = factors_on_diagonal((matrix - shift).tocsc(), 0.0)

    def refined(right: Array) -> tuple[Array, bool]:
        """The solution, and whether refinement has converged on it."""
        solution, size = factors.solve(right), np.abs(right).max()
        before = size
        for _ in range(REFINEMENTS):
            change = factors.solve(right - matrix @ solution)
            solution, step = solution + change, np.abs(change[:variables]).max()
            if step**2 <= REFINED * size * before:  # the next step would shrink as this one has
                return solution, True
            before = step
        return solution, False

    trial = np.random.default_rng(0).normal(size=matrix.shape[0]) * (shift.diagonal() == 0)
    return (lambda right: refined(right)[0]) if refined(trial)[1] else factorised(matrix)


def _lanczos(
    multiply: Callable[[Array], Array], project: Callable[[Array], Array], size: int
) -> tuple[float, Array]:
    """The lowest Ritz pair of a symmetric matrix within a subspace. It is never too low."""
    basis, products = np.zeros((2, LANCZOS_STEPS, size))
    vector, count = np.random.default_rng(0).normal(size=size), 0
    pivot, hidden = math.inf, 1.0
    while count < LANCZOS_STEPS:
        length, known = math.sqrt(vector @ vector), basis[:count]
        for _ in range(2):  # once leaves rounding errors, which the steps would amplify
            vector = project(vector - (known @ vector) @ known)
        left = math.sqrt(vector @ vector)
        if count:
            # While the tridiagonal matrix has positive pivots, this product bounds the part of the
            # first vector that lies along directions of negative curvature.
            hidden = hidden * left / pivot if pivot > 0 else math.inf
        if not left > 1e-8 * length or hidden < HIDDEN:
            break
        basis[count] = vector / left
        products[count] = vector = multiply(basis[count])
        pivot = basis[count] @ vector - left**2 / pivot if pivot > 0 else 0.0
        count += 1
    if not count:
        return 1.0, np.zeros(size)
    values, vectors = np.linalg.eigh(basis[:count] @ products[:count].T)
    return float(values[0]), vectors[:, 0] @ basis[:count]
