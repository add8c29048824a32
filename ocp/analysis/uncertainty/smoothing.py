"""An additive regression on penalised cubic splines, whose smoothness the data choose.

Each input has a straight line, which is free, and a curve, whose penalty is set by restricted
maximum likelihood through Schall's iteration.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from ocp.numerics.arrays import Array

MOST_PIECES = 16  # of a spline: enough for several turns, and the penalty removes the spare ones
SAMPLES_A_PIECE = 5  # at least, on average: one more than the coefficients of a cubic
ITERATIONS = 60  # the fit hardly changes after a dozen, though a penalty may go on to its limit
SETTLED = 0.01  # a change in the logarithm of every penalty
PENALTIES = (1e-8, 1e8)  # from none in effect to a straight line, for curves of unit size


@dataclass(frozen=True)
class Smooth:
    """`coefficients` is `solver @ columns.T @ y`, and `variance` is that of the residuals."""

    coefficients: Array
    solver: Array
    penalty: Array
    variance: float


class Additive:
    """The design for `inputs`, none of which is constant. `terms` are the columns of each."""

    def __init__(self, inputs: Sequence[Array]) -> None:
        blocks = [_basis(x) for x in inputs]
        self.columns = np.hstack(blocks)
        edges = [0, *accumulate(block.shape[1] for block in blocks)]
        self.terms = [slice(*each) for each in pairwise(edges)]
        self._curves = [slice(t.start + 1, t.stop) for t in self.terms if t.stop > t.start + 1]
        self._gram = self.columns.T @ self.columns

    def fit(self, y: Array) -> Smooth:
        """The regression of `y`, which has mean zero."""
        moments, total = self.columns.T @ y, y @ y
        penalty = np.full(len(moments), PENALTIES[0])
        for curve in self._curves:
            penalty[curve] = 1.0
        for _ in range(ITERATIONS):
            solver = np.linalg.inv(self._gram + np.diag(penalty)).astype(float)
            coefficients, freedom = solver @ moments, 1 - penalty * np.diag(solver)
            misfit = max(total - coefficients @ (moments + penalty * coefficients), 0.0)
            variance = misfit / max(len(y) - 1 - freedom.sum(), 1.0)
            before = penalty.copy()
            for curve in self._curves:
                size = coefficients[curve] @ coefficients[curve]
                wanted = variance * freedom[curve].sum() / size if size else np.inf
                penalty[curve] = np.clip(wanted, *PENALTIES)
            if abs(np.log(penalty / before)).max() < SETTLED:
                break
        return Smooth(coefficients, solver, before, float(variance))


def _basis(x: Array) -> Array:
    """A line, then curves in which the penalty is a sum of squares. Each column has mean zero."""
    from scipy.interpolate import BSpline

    x = (x - x.mean()) / x.std()
    line = x[:, None] / np.linalg.norm(x)
    distinct = np.unique(x)
    if len(distinct) == 2:
        return np.asarray(line)
    pieces = min(MOST_PIECES, max(1, len(distinct) // SAMPLES_A_PIECE))
    knots = np.pad(np.quantile(distinct, np.linspace(0, 1, pieces + 1)), 3, mode="edge")
    splines = BSpline.design_matrix(x, knots, 3).toarray()
    # The penalty is on each turn of the control polygon, so a straight line has none. A turn is
    # measured over the knots beside it, so that a long tail does not stiffen the crowded middle.
    gaps = np.diff(np.convolve(knots[1:-1], np.ones(3) / 3, mode="valid"))
    slopes = np.diff(np.eye(splines.shape[1]), axis=0) / gaps[:, None]
    turns = np.diff(slopes, axis=0) * np.sqrt(gaps[:-1] + gaps[1:])[:, None]
    curves = splines @ np.linalg.pinv(turns)
    curves -= curves.mean(axis=0) + line * (line.T @ curves)
    return np.hstack([line, curves / np.linalg.norm(curves)])
