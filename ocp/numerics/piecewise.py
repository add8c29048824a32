"""Vector-valued piecewise polynomials: the form of every control, state and costate.

With them come their integrals, their crossings of a level, and their maxima.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike

from ocp.numerics.arrays import Array, Indices

# Times closer than this share of the horizon differ by rounding alone.
APART = 1e-10
# Equations are evaluated this share of the horizon inside a piece, so that where they jump at its
# end, they show the piece's own side.
INSET = 1e-13
# Points in each piece at which a crossing of a level is looked for.
SEARCH_POINTS = 33
# Beyond this many numbers, copying a piece's series for each time costs more than a loop.
MOST_GATHERED = 2_000_000

# Points for each term at which the maximum is first looked for, and the Newton steps from there.
POINTS_PER_TERM = 4
NEWTON_STEPS = 4


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Chebyshev series between `breaks`, continuous from the right.

    `coefficients` has shape (pieces, terms, components).
    """

    breaks: Array
    coefficients: Array

    @classmethod
    def through(cls, breaks: Array, values: Array) -> Piecewise:
        """Interpolate `values` (pieces, points, components) given at Chebyshev points."""
        return cls(breaks, fit_matrix(values.shape[1]) @ values)

    @classmethod
    def lines(cls, times: Array, values: Array) -> Piecewise:
        """Straight lines between rows of `values`; a repeated time is a jump."""
        wide = np.diff(times) > 0
        left, right = values[:-1][wide], values[1:][wide]
        breaks = np.append(times[:-1][wide], times[-1])
        return cls(breaks, np.stack([(left + right) / 2, (right - left) / 2], axis=1))

    @classmethod
    def constant(cls, end: float, value: Array) -> Piecewise:
        return cls(np.array([0.0, end]), np.array(value, dtype=float)[None, None, :])

    @classmethod
    def stacked(cls, breaks: Array, *parts: Piecewise) -> Piecewise:
        """The components of all `parts` side by side, on `breaks` that refine each of them."""
        blocks = [part.split(breaks).coefficients for part in parts]
        edges = np.cumsum([0, *(block.shape[2] for block in blocks)])
        series = np.zeros((len(breaks) - 1, max(block.shape[1] for block in blocks), edges[-1]))
        for block, start in zip(blocks, edges, strict=False):
            series[:, : block.shape[1], start : start + block.shape[2]] = block
        return cls(breaks, series)

    @cached_property
    def first(self) -> Array:
        """The value at the start."""
        return np.asarray((-1.0) ** np.arange(self.coefficients.shape[1]) @ self.coefficients[0])

    @cached_property
    def ends(self) -> Array:
        """The value at the end of each piece."""
        return np.asarray(self.coefficients.sum(axis=1))

    def piece(self, times: Array) -> Indices:
        return self.breaks[1:-1].searchsorted(times, side="right")

    def __call__(self, times: ArrayLike, pieces: Indices | None = None) -> Array:
        """Values at `times`, components last. `pieces` settles which side of a break is meant."""
        at = np.asarray(times, dtype=float)
        pieces = self.piece(at) if pieces is None else pieces
        start, end = self.breaks[pieces], self.breaks[pieces + 1]
        terms = basis((2 * at - start - end) / (end - start), self.coefficients.shape[1])
        if at.size * self.coefficients[0].size <= MOST_GATHERED:
            return np.asarray((terms[..., None, :] @ self.coefficients[pieces])[..., 0, :])
        values, pieces = (
            np.empty((*at.shape, self.coefficients.shape[2])),
            np.broadcast_to(pieces, at.shape),
        )
        for k in np.unique(pieces).tolist():
            values[pieces == k] = terms[pieces == k] @ self.coefficients[k]
        return values

    def on(self, breaks: Array, local: Array) -> Array:
        """Values at `local` points of each piece of finer `breaks`, taken from inside the piece."""
        if len(breaks) == len(self.breaks):
            return _known_basis(local.tobytes(), self.coefficients.shape[1]) @ self.coefficients
        if self.coefficients.shape[1] == 1:
            return self.split(breaks).coefficients.repeat(len(local), axis=1)
        pieces = self.piece((breaks[:-1] + breaks[1:]) / 2)
        start, end = self.breaks[pieces, None], self.breaks[pieces + 1, None]
        inside = (2 * spread(breaks, local) - start - end) / (end - start)
        return basis(inside, self.coefficients.shape[1]) @ self.coefficients[pieces]

    def split(self, breaks: Array) -> Piecewise:
        """The same function on finer `breaks`."""
        count = self.coefficients.shape[1]
        if len(breaks) == len(self.breaks):
            return self
        whole = self.coefficients[self.piece((breaks[:-1] + breaks[1:]) / 2)]
        if count == 1 or not whole.size:
            return Piecewise(breaks, whole)
        parts = fit_matrix(count) @ self.on(breaks, chebyshev_points(count))
        varying = whole[:, 1:].any(axis=1, keepdims=True)  # constants stay exact
        return Piecewise(breaks, np.where(varying, parts, whole))

    def sizes(self) -> Array:
        """The largest magnitude of each component in each piece."""
        return np.asarray(np.abs(self.on(self.breaks, chebyshev_points(9))).max(axis=1))

    @cached_property
    def _peaks(self) -> Array:
        return np.asarray(self.sizes().max(axis=0))

    def peaks(self) -> Array:
        return self._peaks

    def components(self, chosen: slice | Indices) -> Piecewise:
        return Piecewise(self.breaks, self.coefficients[..., chosen])

    def shifted(self, change: Array) -> Piecewise:
        """The same with `change` added to the components."""
        series = self.coefficients.copy()
        series[:, 0] += change
        return Piecewise(self.breaks, series)

    def scaled(self, factor: float) -> Piecewise:
        return Piecewise(self.breaks, factor * self.coefficients)

    def stretched(self, end: float) -> Piecewise:
        """The same shape over another horizon."""
        if end == self.breaks[-1]:
            return self
        return Piecewise(self.breaks / self.breaks[-1] * end, self.coefficients)

    def integral(self) -> Array:
        local, weights = lobatto(self.coefficients.shape[1] + 2)
        return np.asarray(np.diff(self.breaks) / 2 @ (weights @ self.on(self.breaks, local)))

    def running_integral(self) -> Piecewise:
        """The integral from the start up to each time."""
        series = chebyshev.chebint(self.coefficients, lbnd=-1, axis=1)
        series = series * np.diff(self.breaks)[:, None, None] / 2
        series[1:, 0] += series.sum(axis=1).cumsum(axis=0)[:-1]
        return Piecewise(self.breaks, series)

    def derivative(self) -> Piecewise:
        slopes = chebyshev.chebder(self.coefficients, axis=1)
        return Piecewise(self.breaks, slopes * (2 / np.diff(self.breaks))[:, None, None])

    def to_dict(self) -> dict[str, Any]:
        return {"breaks": self.breaks.tolist(), "chebyshev": self.coefficients.tolist()}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Piecewise:
        return cls(np.array(data["breaks"], dtype=float), np.array(data["chebyshev"], dtype=float))


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Gauss-Lobatto points in each piece between `breaks`."""

    breaks: Array
    count: int = 13

    @cached_property
    def times(self) -> Array:
        """Shape (pieces, points, 1), as kernels take it."""
        return within(self.breaks, lobatto(self.count)[0])[..., None]

    @cached_property
    def weights(self) -> Array:
        return np.diff(self.breaks)[:, None] / 2 * lobatto(self.count)[1]

    @cached_property
    def middles(self) -> Array:
        return (self.breaks[:-1] + self.breaks[1:]) / 2

    def through(self, values: Array) -> Piecewise:
        """The polynomials through `values` (pieces, points, components)."""
        return Piecewise(self.breaks, _to_series(self.count) @ values)

    def __call__(self, function: Piecewise) -> Array:
        return function.on(self.breaks, lobatto(self.count)[0])

    def pieces(self, values: Array) -> Array:
        """The integral over each piece of `values` (pieces, points, ...)."""
        return np.asarray(np.einsum("kp,kp...->k...", self.weights, values))


@cache
def chebyshev_points(count: int) -> Array:
    """`count` points on [-1, 1], ends included, on which interpolation is well conditioned."""
    return -np.cos(np.linspace(0.0, np.pi, count))


@cache
def lobatto(count: int) -> tuple[Array, Array]:
    """Gauss-Lobatto points and weights on [-1, 1]. With the ends, they see thin layers there."""
    last = legendre.Legendre.basis(count - 1)
    points = np.concatenate([[-1.0], np.sort(last.deriv().roots().real), [1.0]])
    return points, 2 / (count * (count - 1) * last(points) ** 2)


@cache
def fit_matrix(count: int) -> Array:
    """Takes values at Chebyshev points to coefficients."""
    return np.asarray(np.linalg.inv(basis(chebyshev_points(count), count)), dtype=float)


def basis(local: Array, count: int) -> Array:
    """The first `count` Chebyshev polynomials at `local` points of [-1, 1], on a new last axis."""
    angles = np.arccos(np.minimum(np.maximum(local, -1.0), 1.0))
    return np.asarray(np.cos(angles[..., None] * np.arange(count)))


@lru_cache(maxsize=256)
def _known_basis(local: bytes, count: int) -> Array:
    return basis(np.frombuffer(local), count)


def spread(breaks: Array, local: Array) -> Array:
    """The times of `local` points of [-1, 1] in each piece: shape (pieces, points)."""
    share = (local + 1) / 2
    return np.asarray(breaks[:-1, None] * (1 - share) + breaks[1:, None] * share)


def within(breaks: Array, local: Array) -> Array:
    """`spread`, for evaluating equations: a time at a piece's end lies just inside it."""
    return np.asarray(spread(breaks, local) - INSET * breaks[-1] * np.trunc(local))


def with_stops(breaks: Array, stops: Array) -> Array:
    """`breaks` and the `stops` between them. One that all but meets a break does not move it."""
    stops = inside(stops, breaks[-1])
    nearest = breaks[np.searchsorted((breaks[1:] + breaks[:-1]) / 2, stops)]
    return np.union1d(breaks, stops[np.abs(stops - nearest) > APART * breaks[-1]])


def inside(times: Array, end: float) -> Array:
    """The distinct `times` strictly between 0 and `end`; those a rounding error apart are one."""
    apart = APART * end
    times = np.sort(times[(times > apart) & (times < end - apart)])
    return times[np.diff(times, prepend=0.0) > apart]


def with_ends(times: ArrayLike, end: float) -> Array:
    """Breaks from 0 to `end`, through the `times` between them."""
    return np.concatenate([[0.0], times, [end]])


def crossings(function: Piecewise, levels: Array, points: int = SEARCH_POINTS) -> Array:
    """The times at which any component crosses its entry of any row of `levels`."""
    grid = chebyshev_points(points)
    values = function.on(function.breaks, grid) - levels[:, None, None, :]
    with np.errstate(invalid="ignore"):
        row, k, j, i = np.nonzero(values[:, :, 1:] * values[:, :, :-1] < 0)
    series, level = function.coefficients[k, :, i], levels[row, i]
    a, b, at_a, at_b = grid[j], grid[j + 1], values[row, k, j, i], values[row, k, j + 1, i]
    for _ in range(7 if len(k) else 0):  # the Illinois method, on all brackets at once
        middle = b - at_b * (b - a) / np.where(at_b == at_a, 1.0, at_b - at_a)
        value = (basis(middle, series.shape[1]) * series).sum(axis=1) - level
        flipped = value * at_b < 0
        a, at_a = np.where(flipped, b, a), np.where(flipped, at_b, at_a / 2)
        b, at_b = middle, value
    return np.asarray(function.breaks[k] + np.diff(function.breaks)[k] * (b + 1) / 2)


@cache
def _to_series(count: int) -> Array:
    return np.asarray(np.linalg.inv(basis(lobatto(count)[0], count)), float)


def argmax(series: Array) -> Array:
    """Where in [-1, 1] each Chebyshev series, one a row, is greatest."""
    terms = series.shape[1]
    grid, slope = chebyshev_points(POINTS_PER_TERM * terms), _differentiation(terms)
    nearest = (series @ basis(grid, terms).T).argmax(axis=1)
    low, high = grid[np.maximum(nearest - 1, 0)], grid[np.minimum(nearest + 1, len(grid) - 1)]
    local, derivatives = grid[nearest], np.stack([series @ slope, series @ slope @ slope])
    for _ in range(NEWTON_STEPS):
        first, second = (derivatives * basis(local, terms)).sum(axis=-1)
        local = np.clip(local - first / np.where(second < 0, second, np.inf), low, high)
    return np.asarray(local)


@cache
def _differentiation(terms: int) -> Array:
    """Takes a row of Chebyshev coefficients to those of the derivative."""
    return np.asarray(chebyshev.chebder(np.eye(terms, terms + 1), axis=1))


class Maxima:
    """A node function: the maximum on [-1, 1] of the Chebyshev series `inputs @ to_series`.

    `to_series` has a matrix for each node. The maximum is convex in the inputs, and has a
    continuous gradient wherever it is reached at one point only.
    """

    def __init__(self, to_series: Array) -> None:
        self.to_series, (_, count, self._terms) = to_series, to_series.shape
        self.jacobian_pattern = np.array([np.zeros(count, np.intp), np.arange(count)])
        self.hessian_pattern = np.array(np.triu_indices(count))

    def _at_maximum(self, inputs: Array) -> tuple[Array, Array]:
        """Where each maximum is, and the Chebyshev polynomials there."""
        local = argmax(np.einsum("ki,kij->kj", inputs, self.to_series))
        return local, basis(local, self._terms)

    def value(self, inputs: Array) -> list[Array]:
        return [(self.jacobian(inputs)[0] * inputs).sum(axis=1, keepdims=True)]

    def jacobian(self, inputs: Array) -> list[Array]:
        return [np.einsum("kij,kj->ki", self.to_series, self._at_maximum(inputs)[1])]

    def hessian(self, inputs: Array, weights: Array) -> list[Array]:
        (local, terms), slope = self._at_maximum(inputs), _differentiation(self._terms)
        first = np.einsum("kij,kj->ki", self.to_series, terms @ slope.T)
        second = np.einsum("ki,kij,kj->k", inputs, self.to_series, terms @ (slope @ slope).T)
        factors = -weights[:, 0] / np.where((np.abs(local) < 1) & (second < 0), second, np.inf)
        i, j = self.hessian_pattern
        return [factors[:, None] * first[:, i] * first[:, j]]
