"""A sparse nonlinear program made of small functions, each repeated at many nodes.

A node's function is differentiated once. The program's exact Jacobian and Hessian are then
weighted sums of its derivatives, so building a program costs no symbolic work.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Indices
from ocp.numerics.kernel import Kernel, Symbolic, column, symbols
from ocp.numerics.piecewise import NEWTON_STEPS, POINTS_PER_TERM, Maxima, chebyshev_points


class Program(Protocol):
    """Minimise values(v)[0] with v between `lower` and `upper`, and the rest between `limits`.

    Patterns are (rows, columns), sorted by column and then row; the Hessian's is its upper half.
    """

    lower: Array
    upper: Array
    limits: tuple[Array, Array]
    jacobian_pattern: tuple[Indices, Indices]
    hessian_pattern: tuple[Indices, Indices]

    def values(self, v: Array) -> Array: ...

    def derivatives(self, v: Array) -> tuple[Array, Array]:
        """The objective's gradient, and the entries of the constraints' Jacobian."""

    def hessian(self, v: Array, multipliers: Array) -> Array:
        """The entries of the Hessian of multipliers · values(v)."""


def gradient_of_lagrangian(program: Program, gradient: Array, jacobian: Array, y: Array) -> Array:
    """From the program's `derivatives` at a point, and the constraints' multipliers `y`."""
    rows, columns = program.jacobian_pattern
    return np.asarray(gradient + np.bincount(columns, jacobian * y[rows], len(gradient)))


class NodeFunction:
    """outputs(inputs), with derivatives in the first `varying` inputs."""

    def __init__(
        self, inputs: Symbolic, outputs: Symbolic, varying: int, parameters: Symbolic
    ) -> None:
        weights = symbols("weights", outputs.numel())
        jacobian = ca.jacobian(outputs, inputs[:varying])
        hessian = ca.triu(ca.hessian(ca.dot(weights, outputs), inputs[:varying])[0])
        self._formula, self._values = ([inputs, parameters], [outputs]), np.zeros(0)
        self.value = Kernel([inputs], [outputs], parameters)
        self.jacobian = Kernel([inputs], [ca.cse(column(jacobian.nonzeros()))], parameters)
        self.hessian = Kernel([inputs, weights], [ca.cse(column(hessian.nonzeros()))], parameters)
        self.jacobian_pattern = np.array(jacobian.sparsity().get_triplet(), dtype=np.intp)
        self.hessian_pattern = np.array(hessian.sparsity().get_triplet(), dtype=np.intp)

    def at(self, values: Array) -> NodeFunction:
        """The same function with these values of its parameters."""
        other = copy.copy(self)
        other.value, other.jacobian = self.value.at(values), self.jacobian.at(values)
        other.hessian, other._values = self.hessian.at(values), values
        return other

    def symbolic(self, inputs: Symbolic) -> Symbolic:
        """The outputs as CasADi expressions. Inputs and outputs have a column for each node."""
        return ca.Function("node", *self._formula).map(inputs.shape[1])(inputs, self._values)


@dataclass(frozen=True, eq=False)
class Affine:
    """offset + Σ weight · v[index], summed over the last axis of `index` and `weight`."""

    offset: Array
    index: Indices
    weight: Array

    @classmethod
    def constant(cls, offset: Array, terms: int = 1) -> Affine:
        shape = (*offset.shape, terms)
        return cls(offset.astype(float), np.zeros(shape, np.intp), np.zeros(shape))

    @classmethod
    def of(cls, index: Indices, weight: Array) -> Affine:
        return cls(np.zeros(index.shape), index[..., None], np.array(weight)[..., None])

    @classmethod
    def joined(cls, parts: Sequence[Affine]) -> Affine:
        """Side by side, for parts of shape (nodes, inputs)."""
        offset = np.hstack([part.offset for part in parts])
        whole = cls.constant(offset, max(part.index.shape[-1] for part in parts))
        start = 0
        for part in parts:
            _, count, terms = part.index.shape
            whole.index[:, start : start + count, :terms] = part.index
            whole.weight[:, start : start + count, :terms] = part.weight
            start += count
        return whole

    @classmethod
    def stacked(cls, parts: Sequence[Affine]) -> Affine:
        """One after another, for parts of shape (nodes, inputs)."""
        flipped = [cls(p.offset.T, p.index.swapaxes(0, 1), p.weight.swapaxes(0, 1)) for p in parts]
        whole = cls.joined(flipped)
        return cls(whole.offset.T, whole.index.swapaxes(0, 1), whole.weight.swapaxes(0, 1))

    def __getitem__(self, part: Any) -> Affine:
        return Affine(self.offset[part], self.index[part], self.weight[part])

    def __call__(self, v: Array) -> Array:
        return np.asarray(self.offset + np.einsum("...k,...k->...", self.weight, v[self.index]))

    def symbolic(self, v: Symbolic) -> Symbolic:
        """The values as one column of CasADi expressions, in the order of `ravel`."""
        rows = np.arange(self.offset.size).repeat(self.index.shape[-1])
        return self.offset.ravel() + _summed(self.offset.size, rows, self.index, self.weight, v)


def _summed(height: int, rows: Indices, columns: Indices, weights: Array, v: Symbolic) -> Symbolic:
    """For each row, the sum of weight × v[column] over the entries that name it."""
    from scipy.sparse import csc_matrix  # a solve need not load it

    kept = np.flatnonzero(weights)
    places = rows.ravel()[kept], columns.ravel()[kept]
    matrix = csc_matrix((weights.ravel()[kept], places), (height, v.numel()))
    return ca.densify(ca.mtimes(ca.DM(matrix), v))


def _maxima(function: Maxima, inputs: Symbolic) -> Symbolic:
    """`function.value` as CasADi expressions, by the steps of `argmax`. Each column is a node."""
    terms = function.to_series.shape[2]
    series, local = symbols("series", terms), symbols("local")
    polynomials = [ca.SX(1), local]
    while len(polynomials) < terms:
        polynomials.append(2 * local * polynomials[-1] - polynomials[-2])
    value = ca.dot(series, column(polynomials[:terms]))
    second, first = ca.hessian(value, local)
    height = ca.Function("height", [local, series], [value])
    step = ca.Function("step", [local, series], [ca.if_else(second < 0, first / second, 0)])
    grid = chebyshev_points(POINTS_PER_TERM * terms).tolist()
    best, bracket = height(grid[0], series), ca.SX([grid[0], grid[0], grid[1]])
    for around in zip(grid, grid[1:], [*grid[2:], 1.0], strict=False):
        here = height(around[1], series)
        best, bracket = ca.fmax(best, here), ca.if_else(here > best, ca.SX(around), bracket)
    low, top, high = ca.vertsplit(bracket)
    for _ in range(NEWTON_STEPS):
        trial = top - step(top, series)
        top = ca.if_else(trial < low, low, ca.if_else(trial > high, high, trial))
    greatest = ca.Function("greatest", [series], [height(top, series)])
    return ca.horzcat(
        *(greatest(ca.mtimes(each.T, inputs[:, k])) for k, each in enumerate(function.to_series))
    )


@dataclass(frozen=True, eq=False)
class NodeBlock:
    """Adds weights × function(inputs(v)) to `rows` of the program's values, at each node."""

    function: NodeFunction | Maxima
    inputs: Affine
    rows: Indices
    weights: Array


class _Sums:
    """The entries of a sparse matrix, each a weighted sum of some source values."""

    def __init__(self, terms: Sequence[tuple[Indices, Indices, Array]], height: int) -> None:
        """Each term's first axes run over its source values, and give (row, column, weight)."""
        keys, sources, weights, start = [], [], [], 0
        for rows, columns, weight in terms:
            kept = np.flatnonzero(weight)
            count = weight.shape[0] * weight.shape[1]
            keys.append(np.broadcast_to(columns * height + rows, weight.shape).ravel()[kept])
            sources.append(start + kept // max(1, weight.size // max(1, count)))
            weights.append(weight.ravel()[kept])
            start += count
        unique, self._targets = np.unique(np.concatenate(keys), return_inverse=True)
        self._sources, self._weights = np.concatenate(sources), np.concatenate(weights)
        self.columns, self.rows = np.divmod(unique, height)

    def __call__(self, sources: Sequence[Array]) -> Array:
        values = np.concatenate([each.ravel() for each in sources])[self._sources]
        return np.bincount(self._targets, self._weights * values, len(self.rows)).astype(float)


class BlockProgram:
    """values(v) = offset + linear · v + the blocks' contributions."""

    def __init__(
        self,
        blocks: Sequence[NodeBlock],
        linear: tuple[Indices, Indices, Array],
        offset: Array,
        bounds: tuple[Array, Array],
        limits: tuple[Array, Array],
    ) -> None:
        self._blocks, self._linear, self._offset = blocks, linear, offset
        self.lower, self.upper = bounds
        self.limits = limits
        first = [(linear[0][:, None], linear[1][:, None], linear[2][:, None])]
        second = []
        for block in blocks:
            index, weight = block.inputs.index, block.inputs.weight
            out, i = block.function.jacobian_pattern
            first.append(
                (block.rows[:, out, None], index[:, i], block.weights[:, out, None] * weight[:, i])
            )
            i, j = block.function.hessian_pattern
            a, b = index[:, i, :, None], index[:, j, None, :]
            # An entry off the node's diagonal stands for its mirror image too.
            count = np.where((i == j)[:, None, None], a <= b, 1 + (a == b))
            product = weight[:, i, :, None] * weight[:, j, None, :] * count
            second.append((np.minimum(a, b), np.maximum(a, b), product))
        self._first = _Sums(first, len(offset))
        self._second = _Sums(second, len(self.lower))
        self._ones = np.ones(len(linear[0]))
        self._gradient = self._first.rows == 0
        rest = ~self._gradient
        self.jacobian_pattern = self._first.rows[rest] - 1, self._first.columns[rest]
        self.hessian_pattern = self._second.rows, self._second.columns

    def values(self, v: Array) -> Array:
        rows, columns, weights = self._linear
        total = self._offset + np.bincount(rows, weights * v[columns], len(self._offset))
        for block in self._blocks:
            outputs = block.weights * block.function.value(block.inputs(v))[0]
            total += np.bincount(block.rows.ravel(), outputs.ravel(), len(total))
        return total

    def symbolic(self, v: Symbolic) -> Symbolic:
        """`values` as CasADi expressions of the symbols `v`."""
        total = self._offset + _summed(len(self._offset), *self._linear, v)
        for block in self._blocks:
            inputs = ca.reshape(block.inputs.symbolic(v), -1, len(block.rows))
            function, places = block.function, np.arange(block.rows.size)
            outputs = (
                _maxima(function, inputs)
                if isinstance(function, Maxima)
                else function.symbolic(inputs)
            )
            total += _summed(len(self._offset), block.rows, places, block.weights, ca.vec(outputs))
        return total

    def derivatives(self, v: Array) -> tuple[Array, Array]:
        nodes = [block.function.jacobian(block.inputs(v))[0] for block in self._blocks]
        entries = self._first([self._ones, *nodes])
        gradient = np.zeros(len(v))
        gradient[self._first.columns[self._gradient]] = entries[self._gradient]
        return gradient, entries[~self._gradient]

    def hessian(self, v: Array, multipliers: Array) -> Array:
        return self._second(
            [
                block.function.hessian(block.inputs(v), block.weights * multipliers[block.rows])[0]
                for block in self._blocks
            ]
        )
