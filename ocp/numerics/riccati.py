"""One stage of the Riccati recursion, with bounds on the controls, and its small dense algebra.

A stage takes a state ξ and controls c to the next state. With w = (ξ, c), the cost from there on is
modelled as gᵀw + wᵀQw/2, and minimising that over c leaves a model vᵀξ + ξᵀVξ/2 for the stage
before. The whole problem is convex in the free controls if and only if each stage's Q is.

The functions keep to the subset of native.py.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.native import Routine

# Projected Newton steps for one stage's controls. They seldom take more than three.
MOST_STEPS = 12
# The first shift that a stage gets if it is not convex.
LEAST_SHIFT = 1e-8

DGEMM = Routine("blas", "dgemm")
DGETRF, DGETRS, DPOSV, DSYEV = (
    Routine("lapack", f"d{e}") for e in ("getrf", "getrs", "posv", "syev")
)
PLAIN, TRANSPOSED, LOWER, VECTORS = b"NTLV"


class Policy(NamedTuple):
    """Each stage's move, `steps[k] + gains[k] @ ξ`, and the v that follows the stage.

    The model predicts `reductions` of the cost. The recursion stops at a stage that is not convex.
    That one has NaN for its reduction, ones in its step for the free controls, and their Hessian in
    `curvature`.
    """

    steps: Array
    gains: Array
    costates: Array
    reductions: Array
    shifts: Array
    curvature: Array

    @classmethod
    def blank(cls, stages: int, states: int, controls: int) -> Policy:
        shapes = (controls,), (controls, states), (states,), (), ()
        arrays = [np.zeros((stages, *shape)) for shape in shapes]
        return cls._make([*arrays, np.zeros((controls, controls))])

    @property
    def reduction(self) -> float:
        return float(self.reductions.sum())

    @property
    def convex(self) -> bool:
        return not math.isnan(self.reduction)

    def concave_direction(self) -> tuple[int, Array]:
        """The stage that is not convex, and a direction of negative curvature in its controls."""
        k = int(np.isnan(self.reductions).argmax())
        free, direction = self.steps[k] != 0, np.zeros(len(self.curvature))
        if free.any() and np.isfinite(own := self.curvature[free][:, free]).all():
            direction[free] = np.linalg.eigh(own)[1][:, 0]
        return k, direction


def eliminate(
    policy: Policy,
    k: int,
    g: Array,
    q: Array,
    room: Array,
    metric: Array,
    shift: float,
    most: float,
) -> bool:
    """Whether stage k is convex. If so, its policy is set, and `g` and `q` begin with v and V.

    The controls may move down and up by the rows of `room`. `shift` times their `metric` is added
    to their Hessian, and more, up to `most`, if that is not convex.
    """
    count = len(metric)
    n, own_shift, convex, passed = len(g) - count, shift, False, False
    step, gain, own = (
        policy.steps[k, :count],
        policy.gains[k, :count],
        policy.curvature[:count, :count],
    )
    while True:
        own[:] = q[n:, n:] + own_shift * metric
        passed = _bounded_minimum(own, g[n:], q[n:, :n], room[0], room[1], step, gain)
        # One that is only just convex would have enormous gains, so it is raised once more.
        if (passed and (convex or own_shift == shift)) or own_shift > most:
            break
        convex, own_shift = passed, max(4 * own_shift, LEAST_SHIFT)
    policy.reductions[k], policy.shifts[k] = math.nan, own_shift
    if passed:
        policy.reductions[k] = -dot(step, g[n:] + times(own, step) / 2)
        g[:n] += times(q[n:, :n].T, step)
        add_product(q[:n, :n], q[n:, :n].T, gain)
    return passed


def _bounded_minimum(
    q: Array, g: Array, mixed: Array, down: Array, up: Array, step: Array, gain: Array
) -> bool:
    """Whether q is convex in the free controls. If not, `step` marks those with ones.

    If so, `step` is the c between `down` and `up` that minimises gᵀc + cᵀqc/2, and `gain` is its
    derivative in the state.
    """
    count, n = mixed.shape
    slope, free, solved = 1.0 * g, np.zeros(count), False
    step[:], gain[:] = 0.0, 0.0
    for _ in range(MOST_STEPS):
        chosen, same = 0, solved
        for i in range(count):
            movable = (step[i] > down[i] or slope[i] < 0) and (step[i] < up[i] or slope[i] > 0)
            movable = movable or (slope[i] == 0 and down[i] < up[i])
            chosen, same, free[i] = chosen + movable, same and movable == free[i], movable
        if chosen == 0 or same:
            break
        own, moves = np.where(free[:, None] * free, q, 0.0), np.zeros((n + 1, count))
        for i in range(count):
            if free[i]:
                moves[:n, i], moves[n, i] = mixed[i], slope[i]
            else:
                own[i, i] = 1.0
        failed = DPOSV(LOWER, count, n + 1, own, count, moves, count)
        if failed != 0 or not greatest(abs(moves)) < math.inf:
            step[:] = free
            return False
        gain[:], length, solved = -moves[:n].T, 1.0, True
        for i in range(count):
            target = step[i] - moves[n, i]
            solved = solved and target >= down[i] and target <= up[i]
        reached = np.zeros(count)
        for _ in range(MOST_STEPS + 1):  # a projected step may go uphill
            reached[:] = np.minimum(np.maximum(step - length * moves[n], down), up)
            if solved:
                break
            move = reached - step
            if dot(move, slope + times(q, move) / 2) < 0:
                break
            length /= 4
        step[:] = reached
        slope[:] = g + times(q, step)
    gain *= free[:, None]
    return True


def drop_concave_part(q: Array) -> None:
    """Take the negative eigenvalues out of `q`, in units in which its rows are alike."""
    size = len(q)
    units, values, work = np.zeros(size), np.zeros(size), np.zeros(8 * size)
    for i in range(size):
        units[i] = np.sqrt(greatest(abs(q[i : i + 1]))) + 1e-150
    vectors = q / units / units[:, None]
    vectors[:] = np.where(abs(vectors) < math.inf, vectors, 0.0)
    DSYEV(VECTORS, LOWER, size, vectors, size, values, work, len(work))
    vectors *= units * np.sqrt(np.maximum(values, 0.0))[:, None]
    q[:] = 0.0
    add_product(q, vectors.T, vectors)


def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


def greatest(matrix: Array) -> float:
    """The greatest entry of a matrix of magnitudes, or NaN if it holds one."""
    most = 0.0
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            most = np.maximum(most, matrix[i, j])
    return most


def times(matrix: Array, vector: Array) -> Array:
    result = np.zeros(len(matrix))
    add_product(result[:, None], matrix, vector[:, None])
    return result


def product(a: Array, b: Array) -> Array:
    result = np.zeros((len(a), b.shape[1]))
    add_product(result, a, b)
    return result


def add_product(total: Array, a: Array, b: Array) -> None:
    """Add a @ b to `total`, whose rows are contiguous. Those of `a` and `b`, or their columns, are.

    BLAS stores matrices by column, so it is asked for bᵀaᵀ.
    """
    (rows, inner), columns = a.shape, b.shape[1]
    (a_form, a_pitch), (b_form, b_pitch), (_, pitch) = _layout(a), _layout(b), _layout(total)
    DGEMM(b_form, a_form, columns, rows, inner, 1.0, b, b_pitch, a, a_pitch, 1.0, total, pitch)


def _layout(matrix: Array) -> tuple[int, int]:
    """Whether BLAS must transpose a matrix, and the entries from one line of it to the next."""
    (rows, columns), (down, across) = matrix.shape, matrix.strides
    by_rows = across == 8 or columns == 1
    pitch = max(down // 8, columns) if by_rows else max(across // 8, rows)
    return PLAIN if by_rows else TRANSPOSED, pitch


def factorise(transposed: Array, pivots: Array) -> None:
    """Put the LU factors of a matrix in place of its transpose. Only LAPACK reads the `pivots`."""
    size = len(transposed)
    DGETRF(size, size, transposed, size, pivots)


def solve(factors: Array, pivots: Array, rights: Array, form: int) -> None:
    """Put solutions in place of the rows of `rights`. The `form` is PLAIN or TRANSPOSED."""
    size = len(factors)
    DGETRS(form, size, len(rights), factors, size, pivots, rights, size)
