"""The growth of dy/dt = A(t) y over one period, by products of matrix exponentials.

Exponentials neither overflow over a long period nor need short steps for fast rates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ocp.errors import NotApplicableError
from ocp.numerics.arrays import Array

# A(t) at each of an array of times.
Coefficients: TypeAlias = Callable[[Array], Array]
# The time and the matrix of each sudden change of y, in order.
Jumps: TypeAlias = list[tuple[float, Array]]

STEP_ERROR = 1e-9  # relative, in one step; the halved steps that are used have 1/16 of it
INSET = 1e-10  # of a step: a jump at its very end belongs to the next
HALVINGS = 45  # enough to locate a jump in a rate to within rounding
MOST_ENTRIES = 20_000_000  # in the matrices of a mesh: 160 MB


def samples(coefficients: Coefficients, starts: Array, ends: Array) -> Array:
    """A at the start, the middle and the end of each step, times the step's length.

    With the ends among them, a jump cannot hide between the samples.
    """
    inset = INSET * (ends - starts)
    times = np.stack([starts + inset, (starts + ends) / 2, ends - inset])
    return coefficients(times) * (ends - starts)[:, None, None]


def simpson(sampled: Array) -> Array:
    return np.asarray((sampled[0] + 4 * sampled[1] + sampled[2]) / 6)


def propagators(sampled: Array) -> Array:
    """Each step's fundamental matrix, by the commutator-free Magnus method of order four."""
    from scipy.linalg import expm

    half, tilt = simpson(sampled) / 2, (sampled[2] - sampled[0]) / 6
    return np.asarray(expm(half + tilt) @ expm(half - tilt))


def refined(coefficients: Coefficients, edges: Array) -> tuple[Array, Array]:
    """`edges` halved until every step meets the tolerance, and the propagators of those steps."""
    starts, ends = edges[:-1], edges[1:]
    whole = propagators(samples(coefficients, starts, ends))
    kept: list[tuple[Array, Array]] = []
    for depth in range(HALVINGS + 1):
        middles = (starts + ends) / 2
        first = propagators(samples(coefficients, starts, middles))
        second = propagators(samples(coefficients, middles, ends))
        both = second @ first
        good = abs(both - whole).max(axis=(1, 2)) <= STEP_ERROR * abs(both).max(axis=(1, 2))
        kept.append((starts[good], both[good]))
        if good.all():
            break
        if depth == HALVINGS or whole.size > MOST_ENTRIES:
            raise NotApplicableError("The rates change too fast to be followed over one period.")
        starts, ends = np.r_[starts[~good], middles[~good]], np.r_[middles[~good], ends[~good]]
        whole = np.concatenate([first[~good], second[~good]])
    starts, steps = (np.concatenate(each) for each in zip(*kept, strict=True))
    return np.r_[np.sort(starts), edges[-1]], steps[np.argsort(starts)]


def with_jumps(steps: Array, edges: Array, jumps: Jumps) -> Array:
    """The steps between `edges`, with each jump before the step that starts at its time."""
    if not jumps:
        return steps
    times, matrices = zip(*jumps, strict=True)
    return np.insert(steps, edges.searchsorted(times), matrices, axis=0)


def product(steps: Array) -> tuple[Array, float]:
    """The product of the steps, latest first, as a matrix and the logarithm of a factor."""
    exponent = 0.0
    while len(steps) > 1:
        paired = 2 * (len(steps) // 2)
        steps = np.concatenate([steps[1:paired:2] @ steps[:paired:2], steps[paired:]])
        sizes = abs(steps).max(axis=(1, 2), initial=np.finfo(float).tiny)
        steps, exponent = steps / sizes[:, None, None], exponent + float(np.log(sizes).sum())
    return steps[0], exponent


def growth(steps: Array) -> float:
    """The logarithm of the largest Floquet multiplier."""
    matrix, exponent = product(steps)
    if not np.isfinite(matrix).all():
        return math.nan
    return exponent + float(np.log(abs(np.linalg.eigvals(matrix)).max()))
