"""SciPy's HiGHS for whole numbers, kept from printing.

It has a debugging line on the standard output that no option turns off.
"""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from contextlib import ExitStack, suppress
from typing import Any

from ocp.numerics.arrays import Array

_redirecting = threading.Lock()


def milp(costs: Array, **problem: Any) -> Any:
    """The result of `scipy.optimize.milp`."""
    from scipy import optimize

    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    with _redirecting, open(os.devnull, "wb") as nowhere, ExitStack() as undo:
        with suppress(OSError):  # there may be no standard output
            library.fflush(None)
            undo.callback(os.close, kept := os.dup(1))
            undo.callback(os.dup2, kept, 1)
            undo.callback(library.fflush, None)
            os.dup2(nowhere.fileno(), 1)
        return optimize.milp(costs, **problem)
