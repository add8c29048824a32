"""Meshes of Radau intervals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from math import comb

import numpy as np
from numpy.polynomial import legendre

from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.piecewise import INSET, Piecewise, basis

MAX_DEGREE = 9


@dataclass(frozen=True, eq=False)
class Radau:
    """Radau IIA on [-1, 1]: the points include the right end, which makes it stiffly accurate."""

    points: Array
    weights: Array
    differentiation: Array  # values at -1 and the points, to derivatives at the points
    to_series: Array  # values at the points, to Chebyshev coefficients
    to_series_from_start: Array  # the same, with the value at -1 first


@cache
def radau(degree: int) -> Radau:
    points = np.sort(legendre.legroots([0] * (degree - 1) + [-1, 1]).real)
    points[-1] = 1.0
    weights = np.linalg.solve(legendre.legvander(points, degree - 1).T, np.eye(degree)[0] * 2)
    support = np.append(-1.0, points)
    slopes = legendre.legval(points, legendre.legder(np.eye(degree + 1))).T
    return Radau(
        points,
        weights,
        slopes @ np.linalg.inv(legendre.legvander(support, degree)),
        np.asarray(np.linalg.inv(basis(points, degree)), dtype=float),
        np.asarray(np.linalg.inv(basis(support, degree + 1)), dtype=float),
    )


def bernstein(order: int, shares: Array) -> Array:
    """The Bernstein polynomials at `shares` of [0, 1]: (order + 1, points).

    They are non-negative and add up to 1, so a sum of them stays within its coefficients' range.
    """
    powers = np.arange(order + 1)[:, None]
    counts = np.array([[comb(order, j)] for j in range(order + 1)])
    return np.asarray(counts * shares**powers * (1 - shares) ** (order - powers))


@dataclass(frozen=True, eq=False)
class Mesh:
    """Intervals between `breaks`, each with as many collocation nodes as its degree.

    Controls are polynomials of a lower degree than their interval, unless they are `nodal`: then
    they have a value at each node. `arcs` is the arc sequence of the linear controls, if it is
    known: in each interval, each is at its lower bound (-1), its upper (1), or between them (0).
    """

    breaks: Array
    degrees: Indices
    arcs: Indices | None = None
    nodal: bool = False

    @classmethod
    def of(cls, breaks: Array, degree: int) -> Mesh:
        return cls(breaks, np.full(len(breaks) - 1, degree))

    def __len__(self) -> int:
        return len(self.degrees)

    @property
    def horizon(self) -> float:
        return float(self.breaks[-1])

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.breaks)

    @cached_property
    def middles(self) -> Array:
        return self.breaks[:-1] + self.widths / 2

    @cached_property
    def first(self) -> Indices:
        """Each interval's first node."""
        return np.cumsum(self.degrees) - self.degrees

    @cached_property
    def interval(self) -> Indices:
        """Each node's interval."""
        return np.repeat(np.arange(len(self)), self.degrees)

    @cached_property
    def position(self) -> Array:
        """How far through its interval each node is, from 0 to 1."""
        return (np.concatenate([radau(degree).points for degree in self.degrees.tolist()]) + 1) / 2

    @cached_property
    def weights(self) -> Array:
        """Each node's share of its interval."""
        return np.concatenate([radau(degree).weights for degree in self.degrees.tolist()]) / 2

    @cached_property
    def durations(self) -> Array:
        """Each node's weight in an integral over time."""
        return self.weights * self.widths[self.interval]

    @cached_property
    def times(self) -> Array:
        """An interval's last node lies just inside it."""
        exact = self.breaks[self.interval] + self.widths[self.interval] * self.position
        return np.asarray(exact - INSET * self.horizon * (self.position == 1))

    def locate(self, times: Array) -> Indices:
        return self.breaks[1:-1].searchsorted(times, side="right")

    def nearest(self, times: Array) -> Indices:
        """The break nearest to each time."""
        return np.searchsorted(self.middles, times)

    @cached_property
    def switches(self) -> Indices:
        """The breaks at which a linear control changes from one arc to another."""
        arcs = np.zeros((len(self), 0)) if self.arcs is None else self.arcs
        return np.flatnonzero((arcs[1:] != arcs[:-1]).any(axis=1)) + 1

    def groups(self) -> Iterator[tuple[Radau, Indices, Indices]]:
        """For each degree: its rule, its intervals, and their nodes (intervals, degree)."""
        for degree in sorted(set(self.degrees.tolist())):
            intervals = np.flatnonzero(self.degrees == degree)
            yield radau(degree), intervals, self.first[intervals, None] + np.arange(degree)

    def sample(self, function: Piecewise) -> Array:
        """Values at the nodes. One at an interval's end sees the function from the left."""
        just_before = self.times - 1e-6 * self.widths[self.interval]
        return function(self.times, function.piece(just_before))

    def masses(self, density: Piecewise) -> Array:
        """Each node's part in the integral of `density`."""
        return self.sample(density) * self.durations[:, None]

    def interpolate(self, values: Array, start: Array | None = None) -> Piecewise:
        """Polynomials through nodal `values`; continuous, given the value at the `start`.

        `start` may also have a row for each interval, as where the function jumps.
        """
        if start is not None and start.ndim == 1:
            start = np.vstack([start, values[self.first[1:] - 1]])
        terms = self.degrees.max() + (start is not None)
        series = np.zeros((len(self), terms, values.shape[1]))
        for rule, intervals, nodes in self.groups():
            degree = nodes.shape[1]
            if start is None:
                series[intervals, :degree] = rule.to_series @ values[nodes]
            else:
                support = np.concatenate([start[intervals, None], values[nodes]], axis=1)
                series[intervals, : degree + 1] = rule.to_series_from_start @ support
        return Piecewise(self.breaks, series)

    def with_breaks(self, breaks: Array) -> Mesh:
        """Other intervals, each with the degree and arcs of the one that its middle lay in."""
        parents = self.locate((breaks[:-1] + breaks[1:]) / 2)
        arcs = None if self.arcs is None else self.arcs[parents]
        return Mesh(breaks, self.degrees[parents], arcs, self.nodal)

    def halved(self, chosen: Mask) -> Mesh:
        return self.with_breaks(np.union1d(self.breaks, self.middles[chosen]))

    def through(self, times: Array, keep: Array) -> Mesh:
        """A mesh with breaks at `times`. A nearby break moves there, unless it is in `keep`."""
        breaks, settled = self.breaks.tolist(), {0.0, self.horizon, *keep.tolist()}
        for time in times.tolist():
            k = min(max(int(np.searchsorted(breaks, time)), 1), len(breaks) - 1)
            near = k if breaks[k] - time < time - breaks[k - 1] else k - 1
            distance = abs(breaks[near] - time)
            if breaks[near] not in settled:
                room = min(breaks[near] - breaks[near - 1], breaks[near + 1] - breaks[near])
                if distance < 0.4 * room:
                    breaks[near], distance = time, 0.0
            if distance > 1e-10 * self.horizon:
                breaks.insert(k, time)
            settled.add(time)
        return self.with_breaks(np.array(breaks))
