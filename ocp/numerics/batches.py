"""One computation for many samples at once, in arrays whose first axis is the sample.

The same code serves a single sample, which has no such axis: its `shape` is (). Wherever the code
makes a choice, it asks for the one that is `agreed`. If the samples differ, the batch is split by
their choices and each part starts again, so every sample takes the path that it would take alone.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ocp.errors import OcpError
from ocp.numerics.arrays import Array, Indices, Mask

Result = TypeVar("Result")
Shape: TypeAlias = tuple[int, ...]

# Elimination serves a matrix whose inverse magnifies by less than this share of what least squares
# would treat as infinite. The margin covers the error of estimating that from one vector.
WELL_CONDITIONED = 1e-3


class DisagreementError(Exception):
    """The samples of a batch make different choices. Those with equal `labels` make the same."""

    def __init__(self, labels: Indices) -> None:
        super().__init__("the samples of a batch disagree")
        self.labels = labels


def in_batches(
    compute: Callable[[Indices], Result], count: int
) -> Iterator[tuple[Indices, Result | OcpError]]:
    """Groups of the samples from 0 to `count`, each with its `compute(group)` or its refusal."""
    pending = [np.arange(count)] if count else []
    while pending:
        group = pending.pop()
        try:
            yield group, compute(group)
        except DisagreementError as error:
            order = np.argsort(error.labels, kind="stable")
            pending += np.split(group[order], np.flatnonzero(np.diff(error.labels[order])) + 1)
        except OcpError as error:
            yield group, error


def agreed(choices: ArrayLike, shape: Shape) -> NDArray[Any]:
    """The choice that every sample makes. Raises DisagreementError if there is none."""
    choices = np.asarray(choices)
    if not shape:
        return choices
    if (choices != choices[0]).any():
        rows = choices.reshape(len(choices), -1)
        differing = rows[:, (rows != rows[0]).any(axis=0)]
        raise DisagreementError(np.unique(differing, axis=0, return_inverse=True)[1].ravel())
    return np.asarray(choices[0])


def set_apart(samples: ArrayLike, shape: Shape) -> None:
    """Have each of the `samples` that are marked computed alone."""
    if shape:
        agreed(np.where(samples, np.arange(shape[0]), -1), shape)


def shape_of(values: Collection[Any]) -> Shape:
    """That of the batch, for values that are each a number or an array of samples."""
    return next((each.shape for each in values if isinstance(each, np.ndarray) and each.ndim), ())


def side_by_side(values: Collection[Any], shape: Shape) -> Array:
    """For each sample, a vector of these numbers or arrays of samples."""
    if not shape:
        return np.array(list(values), dtype=float)
    rows = np.empty((len(values), *shape))
    for row, value in zip(rows, values, strict=True):
        row[...] = value
    return np.ascontiguousarray(rows.T)


def diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def among(matrices: Array, chosen: Mask) -> Array:
    """The `chosen` rows and columns."""
    indices = np.flatnonzero(chosen)
    return matrices[..., indices[:, None], indices]


def product(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def finite(values: Array, infinity: float = np.finfo(float).max) -> Array:
    """`values`, with 0 for NaN, and ±`infinity` for what has overflowed."""
    if np.isfinite(values).all():
        return values
    return np.asarray(np.nan_to_num(values, posinf=infinity, neginf=-infinity))


def triangle(matrices: Array) -> Array:
    """R of the QR factorisation: square, with the same inner products of its columns."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def least_squares(matrices: Array, vectors: Array, rcond: float) -> Array:
    """For each matrix and vector, what `numpy.linalg.lstsq` gives. No matrix's norm is far from 1.

    Elimination is several times quicker, and gives the same wherever no direction is cut off.
    """
    count, rows, columns = matrices.shape
    if rows > columns:
        both = triangle(np.concatenate([matrices, vectors[..., None]], axis=-1))
        matrices, vectors = both[:, :columns, :columns], both[:, :columns, columns]
    probe = np.broadcast_to(np.sin(np.arange(columns) + 1.0), vectors.shape)
    solutions = np.full((count, columns, 2), np.nan)
    with suppress(np.linalg.LinAlgError):
        solutions = np.linalg.solve(matrices, np.stack([vectors, probe], axis=-1))
    singular = ~(abs(solutions[..., 1]).max(axis=-1, initial=0.0) * rcond < WELL_CONDITIONED)
    if singular.any():
        inverses = np.linalg.pinv(matrices[singular], rcond)
        solutions[singular, :, 0] = product(inverses, vectors[singular])
    return solutions[..., 0]
