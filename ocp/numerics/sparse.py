"""The sparse matrices of optimality conditions, and their factorisation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ocp.numerics.arrays import Array, Indices


def symmetric(diagonal: Array, rows: Indices, columns: Indices, entries: Array) -> Any:
    """A matrix by columns: `diagonal`, plus `entries` of one triangle and their mirror image."""
    from scipy.sparse import csc_array

    places, off = np.arange(len(diagonal)), rows != columns
    pattern = np.hstack([places, rows, columns[off]]), np.hstack([places, columns, rows[off]])
    return csc_array((np.hstack([diagonal, entries, entries[off]]), pattern), (len(diagonal),) * 2)


def factorised(matrix: Any, threshold: float = 1.0) -> Callable[[Array], Array]:
    """Solves with `matrix` by LU. A diagonal pivot will do if it is `threshold` of the largest."""
    from scipy.sparse.linalg import splu

    # SuperLU's default panels are too wide for the small blocks of a transcription.
    factors = splu(matrix, diag_pivot_thresh=threshold, panel_size=4, relax=1)
    return cast(Callable[[Array], Array], factors.solve)


def factors_on_diagonal(matrix: Any, threshold: float) -> Any:
    """SuperLU's factors of a matrix whose diagonal mostly serves as pivots. Ordered for those, they
    have a fraction of the fill."""
    from scipy.sparse.linalg import splu

    return splu(matrix, "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True})
