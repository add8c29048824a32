"""The expected value of partial perfect information (EVPPI) of each uncertain name.

It is E[max_d E(net benefit of d | x)] less max_d E(net benefit of d). The inner expectation is a
smooth regression on x. The names that are drawn independently of x are fitted with it: that leaves
the expectation as it is, and takes their noise out.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from ocp.numerics.arrays import Array

MOST_PIECES = 16  # of a spline: enough for several turns, and the penalty removes the spare ones
SAMPLES_A_PIECE = 5  # at least, on average: one more than the coefficients of a cubic
ITERATIONS = 60  # the fit hardly changes after a dozen, though a penalty may go on to its limit
SETTLED = 0.01  # a change in the logarithm of every penalty
PENALTIES = (1e-8, 1e8)  # from none in effect to a straight line, for curves of unit size
LEAST_SAMPLES = 10  # with fewer, a curve cannot be told from noise
SAMPLES_A_NAME = 4  # with fewer, the other names would cost more freedom than they remove noise
REPLICATES = 200  # of the bootstrap: the standard error is then known to 5%
MOST_POINTS = 500  # quantiles of a name at which each replicate is evaluated


@dataclass(frozen=True)
class Information:
    """What learning one value before choosing is worth, and the standard error of that estimate."""

    value: float = math.nan
    se: float = math.nan


def evppi(
    inputs: Mapping[str, Array], benefits: Array, tables: Mapping[str, str]
) -> dict[str, Information]:
    """The EVPPI of each input, from the net `benefits` of each sample (row) and strategy.

    `tables` has the table of each name that is drawn from one, jointly with its other columns. The
    other names are a Latin hypercube.
    """
    if len(benefits) < LEAST_SAMPLES:
        return dict.fromkeys(inputs, Information())
    worth = dict.fromkeys(inputs, Information(0.0, 0.0))
    gains = benefits - benefits[:, [benefits.mean(axis=0).argmax()]]
    gains = gains[:, (gains > 0).any(axis=0)]  # the others never beat the present choice
    varied = [name for name, x in inputs.items() if np.ptp(x) > 0]
    if not gains.size:
        return worth
    regressions: dict[tuple[str, ...], _Regression] = {}
    for name in varied:
        fitted = tuple(n for n in varied if n == name or tables.get(n, n) != tables.get(name, name))
        if len(gains) < SAMPLES_A_NAME * len(fitted):
            fitted = (name,)
        if fitted not in regressions:
            stratified = [n not in tables for n in fitted]
            regressions[fitted] = _Regression([inputs[n] for n in fitted], stratified, gains)
        worth[name] = regressions[fitted].information(fitted.index(name))
    return worth


class _Regression:
    """Each strategy's gain over the present choice, regressed on the same inputs."""

    def __init__(self, inputs: Sequence[Array], stratified: Sequence[bool], gains: Array) -> None:
        self.orders, self.stratified = [np.argsort(x) for x in inputs], stratified
        self.design, self.means = Additive(inputs), gains.mean(axis=0)
        self.evpi = float(_best(gains).mean())
        centred = (gains - self.means).T
        fits = [self.design.fit(y) for y in centred]
        self.coefficients = np.column_stack([fit.coefficients for fit in fits])
        shifts = [self._bootstrap(y, fit) for y, fit in zip(centred, fits, strict=True)]
        self.mean_shifts, self.shifts = (
            np.stack(each, axis=-1) for each in zip(*shifts, strict=True)
        )

    def _bootstrap(self, y: Array, fit: Smooth) -> tuple[Array, Array]:
        """How the mean and the coefficients move when the residuals take random signs.

        This wild bootstrap allows for noise that varies with the inputs. The signs are the same
        for every strategy, which keeps the correlation between them. The coefficients also move
        by what the penalty may have smoothed away, as in their Bayesian covariance.
        """
        columns, count = self.design.columns, len(y)
        leverage = 1 / count + ((columns @ fit.solver) * columns).sum(axis=1)
        residuals = (y - columns @ fit.coefficients) / np.maximum(1 - leverage, 1 / count)
        random = np.random.default_rng(0)
        noise = residuals * (2 * random.integers(2, size=(REPLICATES, count), dtype=np.int8) - 1)
        smoothed = random.normal(size=(REPLICATES, len(fit.penalty)))
        smoothed *= np.sqrt(fit.variance * fit.penalty)
        return noise.mean(axis=1), (noise @ columns + smoothed) @ fit.solver

    def _effect(self, index: int) -> Array:
        term = self.design.terms[index]
        return self.design.columns[:, term] @ self.coefficients[term]

    def information(self, index: int) -> Information:
        expected = self.means + self._effect(index)
        best, term, count = _best(expected), self.design.terms[index], len(expected)
        points = min(count, MOST_POINTS)
        rows = self.orders[index][((np.arange(points) + 0.5) * count / points).astype(int)]
        moved = self.mean_shifts[:, None] + self.design.columns[rows, term] @ self.shifts[:, term]
        replicates = _best(expected[rows] + moved).mean(axis=1)
        replicates -= _best(self.means + self.mean_shifts)
        # About the estimate, not their own mean: noise biases a maximum upward, and that counts.
        variance = np.mean((replicates - _best(expected[rows]).mean()) ** 2)
        # The draws of each input also stand for its distribution only roughly.
        chosen = ((expected == best[:, None]) & (expected > 0)).mean(axis=0)
        for other, order in enumerate(self.orders):
            averaged = best if other == index else self._effect(other) @ chosen
            variance += _variance_of_mean(averaged[order], stratified=self.stratified[other])
        return Information(min(float(best.mean()), self.evpi), math.sqrt(variance))


def _best(gains: Array) -> Array:
    """The gain of the best strategy, or 0 for keeping the present choice."""
    return np.asarray(gains.max(axis=-1, initial=0.0))


def _variance_of_mean(values: Array, *, stratified: bool) -> float:
    """The variance of their mean. With one draw a stratum, neighbours show the spread in each."""
    spread = np.mean(np.diff(values) ** 2) / 2 if stratified else values.var(ddof=1)
    return float(spread) / len(values)


@dataclass(frozen=True)
class Smooth:
    """`coefficients` is `solver @ columns.T @ y`, and `variance` is that of the residuals."""

    coefficients: Array
    solver: Array
    penalty: Array
    variance: float


class Additive:
    """An additive regression on `inputs`, none of which is constant. `terms` are their columns.

    Each input has a straight line, which is free, and a cubic spline, whose penalty is set by
    restricted maximum likelihood through Schall's iteration.
    """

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
