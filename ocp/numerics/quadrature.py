"""Integrals over the pieces of a trajectory."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise, basis, lobatto, within


@cache
def _to_series(count: int) -> Array:
    return np.asarray(np.linalg.inv(basis(lobatto(count)[0], count)), float)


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
