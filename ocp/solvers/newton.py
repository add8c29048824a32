"""Newton's method on a program's optimality conditions, for a start that is already close.

IPOPT approaches a bound that is only just active by halving its distance, and so needs a dozen
iterations however good the start. Here the active bounds are guessed and corrected instead
(the primal-dual active-set method), which takes two or three.
"""

from __future__ import annotations

import numpy as np

from ocp.solvers.ipopt import Point
from ocp.solvers.nlp import Program

# More iterations than this mean that the start was not close.
MAX_ITERATIONS = 8
# The residual may grow this much while the active set settles.
GROWTH = 30.0


def newton(program: Program, start: Point, tolerance: float) -> Point | None:
    """The stationary point near `start`, if one is found."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    v, y, n = start.variables, start.multipliers, len(start.variables)
    (j_rows, j_columns), (h_rows, h_columns) = program.jacobian_pattern, program.hessian_pattern
    mirrored, everything = h_rows != h_columns, np.arange(n + len(y))
    rows = np.concatenate([everything, h_rows, h_columns[mirrored], j_rows + n, j_columns])
    columns = np.concatenate([everything, h_columns, h_rows[mirrored], j_columns, j_rows + n])
    equations = program.limits[0] == program.limits[1]
    least, aim = np.inf, v
    for iteration in range(MAX_ITERATIONS + 1):
        values = program.values(v)[1:]
        gradient, jacobian = program.derivatives(v)
        slope = gradient + np.bincount(j_columns, jacobian * y[j_rows], n)
        hessian = program.hessian(v, np.append(1.0, y))
        curvature = np.bincount(h_rows[~mirrored], hessian[~mirrored], n)
        # A bound or limit is active if the last step overshot it, or a multiplier presses on it.
        wanted = np.where(aim != v, aim, v - slope / np.where(curvature > 0, curvature, 1.0))
        bound, limit = (
            np.clip(wanted, program.lower, program.upper),
            np.clip(values + y, *program.limits),
        )
        resting, idle = bound != wanted, (limit == values + y) & ~equations
        residual = np.concatenate(
            [np.where(resting, v - bound, slope), np.where(idle, y, values - limit)]
        )
        error = np.abs(residual).max()
        if error < tolerance and iteration and (aim == v).all():
            pushes = np.where(resting, -slope, 0.0)
            return Point(
                np.where(resting, bound, v), y * ~idle, pushes, "Solve_Succeeded", iteration
            )
        if iteration == MAX_ITERATIONS or not error < GROWTH * max(least, 1e-3):
            return None
        least = min(least, error)
        # The row of a resting variable, or of an idle multiplier, only says where it must go.
        settled = np.concatenate([resting, idle])
        entries = np.concatenate([settled, hessian, hessian[mirrored], jacobian, jacobian])
        kept = ~settled[rows]
        kept[everything] = settled
        matrix = csc_array((entries[kept], (rows[kept], columns[kept])), shape=(len(settled),) * 2)
        try:
            step = splu(matrix).solve(-residual)
        except RuntimeError:  # singular
            return None
        aim = np.where(resting, bound, v + step[:n])
        v, y = np.clip(aim, program.lower, program.upper), y + step[n:]
        aim = np.where(np.abs(aim - v) < tolerance, v, aim)
    return None
