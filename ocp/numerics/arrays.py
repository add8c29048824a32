"""Array types, guards against dividing by a size of zero, and sparse symmetric matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

# SuperLU's default panels are too wide for the blocks of a model with few states.
SMALL_BLOCKS = {"panel_size": 4, "relax": 1}


def nonzero(sizes: Array) -> Array:
    """`sizes`, with 1 in place of each zero."""
    return np.where(sizes > 0, sizes, 1.0)


def positive(sizes: Array) -> Array:
    """`sizes`, with the largest of them in place of each zero."""
    return np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)


def symmetric(diagonal: Array, rows: Indices, columns: Indices, entries: Array) -> Any:
    """A matrix by columns: `diagonal`, plus `entries` of one triangle and their mirror image."""
    from scipy.sparse import csc_array

    places, off = np.arange(len(diagonal)), rows != columns
    pattern = np.hstack([places, rows, columns[off]]), np.hstack([places, columns, rows[off]])
    return csc_array((np.hstack([diagonal, entries, entries[off]]), pattern), (len(diagonal),) * 2)


def factorised(matrix: Any) -> Callable[[Array], Array]:
    """Solves with `matrix` by LU, with partial pivoting."""
    from scipy.sparse.linalg import splu

    return cast(Callable[[Array], Array], splu(matrix, diag_pivot_thresh=1.0, **SMALL_BLOCKS).solve)


def factors_on_diagonal(matrix: Any, threshold: float, **sizes: int) -> Any:
    """SuperLU's factors of a matrix whose diagonal mostly serves as pivots. Ordered for those, they
    have a fraction of the fill. A diagonal pivot will do if it is `threshold` of the largest."""
    from scipy.sparse.linalg import splu

    return splu(matrix, "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True}, **sizes)
