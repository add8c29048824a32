"""SciPy's L-BFGS-B, with BLAS on one thread.

Its matrices are too small to gain from more. Yet it wakes OpenBLAS's threads, which then keep the
other cores busy waiting.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from ocp.numerics.arrays import Array

_limiting = threading.Lock()


def lbfgsb(
    evaluate: Callable[[Array], tuple[float, Array]],
    start: Array,
    lower: Array,
    upper: Array,
    **options: float,
) -> None:
    """Descend within the bounds. `evaluate` gives a value and its gradient, and keeps the best."""
    from scipy.optimize import Bounds, minimize

    bounds = Bounds(lower, upper)
    with _one_thread():
        minimize(evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)


@cache
def _blas() -> Any:
    """The BLAS libraries that are loaded. Finding them takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _one_thread() -> Iterator[None]:
    """One descent at a time sets the limit. A second would take it for the user's, and keep it."""
    with ExitStack() as undo:
        if _limiting.acquire(blocking=False):
            undo.callback(_limiting.release)
            undo.enter_context(_blas().limit(limits=1))
        yield
