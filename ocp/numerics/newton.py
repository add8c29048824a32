"""Newton's method on a program's optimality conditions, for a start that is already close.

IPOPT approaches a bound that is only just active by halving its distance, and so needs a dozen
iterations however good the start. Here the active bounds are guessed and corrected instead
(the primal-dual active-set method), which takes two or three.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.ipopt import PrimalDual
from ocp.numerics.program import Program, gradient_of_lagrangian
from ocp.numerics.sparse import SMALL_BLOCKS, factors_on_diagonal, symmetric

# More iterations than this mean that the start was not close.
MAX_ITERATIONS = 8
# The residual may grow this much while the active set settles.
GROWTH = 30.0
# A factorisation is kept while each step cuts the residual to this share.
REUSE = 3e-3
# Added to the diagonal, since SuperLU is not safe on a singular matrix. Only the step feels it.
SHIFT = 1e-13
# Newton's method corrects the rounding that a smaller pivot causes, and there is less fill.
PIVOT_THRESHOLD = 0.01
# Conjugate gradients: a relative accuracy that keeps Newton's convergence fast, and a cap.
CG_RTOL = 1e-5
CG_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class System:
    """[[Hessian, Jacobianᵀ], [Jacobian, 0]] step = -residual; `fixed` rows are the identity."""

    program: Program
    hessian: Array
    jacobian: Array
    fixed: Mask


Solver = Callable[[Array], Array]  # from a residual to a step


def whole(system: System) -> Solver:
    """Steps from a sparse factorisation of the whole matrix."""
    program, fixed, n = system.program, system.fixed, len(system.program.lower)
    (j_rows, j_columns), (h_rows, h_columns) = program.jacobian_pattern, program.hessian_pattern
    rows, columns = np.append(h_rows, j_rows + n), np.append(h_columns, j_columns)
    shift = np.where(np.arange(len(fixed)) < n, SHIFT, -SHIFT)
    matrix = symmetric(shift, rows, columns, np.append(system.hessian, system.jacobian))
    diagonal = matrix.indices == np.arange(len(fixed)).repeat(np.diff(matrix.indptr))
    matrix.data = np.where(fixed[matrix.indices], diagonal, matrix.data)
    matrix.eliminate_zeros()
    # The leading constraints are the equations of the leading variables. With their rows exchanged,
    # the pivots lie on the diagonal, and there is less fill.
    k, order = min(n, len(fixed) - n), np.arange(len(fixed))
    order[:k], order[n : n + k] = n + np.arange(k), np.arange(k)
    factors = factors_on_diagonal(matrix[order], PIVOT_THRESHOLD, **SMALL_BLOCKS)
    return lambda residual: np.asarray(factors.solve(-residual[order]))


def reduced(system: System) -> Solver:
    """Steps where the constraints are equations that fix as many leading variables.

    Only their square Jacobian is factorised, which for many states is ten times cheaper. The
    other variables follow by conjugate gradients.
    """
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import LinearOperator, cg

    program = system.program
    n, m = len(program.lower), len(program.limits[0])
    jacobian = csc_array((system.jacobian, program.jacobian_pattern), shape=(m, n))
    upper = csc_array((system.hessian, program.hessian_pattern), shape=(n, n))
    hessian = upper + upper.T - diags_array(upper.diagonal())
    states = factors_on_diagonal(jacobian[:, :m], PIVOT_THRESHOLD)
    controls, free = jacobian[:, m:], ~system.fixed[m:n]

    def complete(moves: Array, residual: Array) -> tuple[Array, Array]:
        """The step that goes with these moves of the controls, and the gradient that it leaves."""
        step = np.append(-states.solve(residual[n:] + controls @ moves), moves)
        lagrangian_gradient = residual[:n] + hessian @ step
        multipliers = -states.solve(lagrangian_gradient[:m], "T")
        return np.append(step, multipliers), (
            lagrangian_gradient[m:] + controls.T @ multipliers
        ) * free

    scaling, zero = diags_array(1 / np.maximum(upper.diagonal()[m:], 1e-300)), np.zeros(n + m)
    curvature = LinearOperator((n - m,) * 2, lambda d: complete(d * free, zero)[1], dtype=float)

    def step(residual: Array) -> Array:
        moves = -residual[m:n] * ~free
        lagrangian_gradient = complete(moves, residual)[1]
        moves += (
            free
            * cg(curvature, -lagrangian_gradient, rtol=CG_RTOL, maxiter=CG_ITERATIONS, M=scaling)[0]
        )
        return complete(moves, residual)[0]

    return step


def newton(
    program: Program,
    start: PrimalDual,
    tolerance: float,
    factorise: Callable[[System], Solver] = whole,
) -> PrimalDual | None:
    """The stationary point near `start`, if one is found."""
    v, y, n = start.variables, start.multipliers, len(start.variables)
    h_rows, h_columns = program.hessian_pattern
    diagonal, equations = h_rows == h_columns, program.limits[0] == program.limits[1]
    least, target = np.inf, v
    system: System | None = None
    for iteration in range(MAX_ITERATIONS + 1):
        values = program.values(v)[1:]
        gradient, jacobian = program.derivatives(v)
        lagrangian_gradient = gradient_of_lagrangian(program, gradient, jacobian, y)
        hessian = program.hessian(v, np.append(1.0, y))
        curvature = np.bincount(h_rows[diagonal], hessian[diagonal], n)
        # A bound or limit is active if the last step overshot it, or its multiplier says so.
        unclipped = np.where(
            target != v, target, v - lagrangian_gradient / np.where(curvature > 0, curvature, 1.0)
        )
        bound = np.clip(unclipped, program.lower, program.upper)
        limit = np.clip(values + y, *program.limits)
        at_bound, inactive = bound != unclipped, (limit == values + y) & ~equations
        residual = np.append(
            np.where(at_bound, v - bound, lagrangian_gradient),
            np.where(inactive, y, values - limit),
        )
        error = np.abs(residual).max()
        if error < tolerance and iteration and (target == v).all():
            v, bound_multipliers = (
                np.where(at_bound, bound, v),
                np.where(at_bound, -lagrangian_gradient, 0.0),
            )
            return PrimalDual(v, y * ~inactive, bound_multipliers, "Solve_Succeeded", iteration)
        if iteration == MAX_ITERATIONS or not error < GROWTH * max(least, 1e-3):
            return None
        if not np.isfinite(hessian.sum() + jacobian.sum()):
            return None
        fixed = np.append(at_bound, inactive)
        if system is None or error > REUSE * least or (fixed != system.fixed).any():
            system = System(program, hessian, jacobian, fixed)
            try:
                solve = factorise(system)
            except RuntimeError:  # singular
                return None
        least, step = min(least, error), solve(residual)
        target = np.where(at_bound, bound, v + step[:n])
        v, y = np.clip(target, program.lower, program.upper), y + step[n:]
        target = np.where(np.abs(target - v) < tolerance, v, target)
    return None
