"""Everything that a user can choose about a solve, as one value.

A public function builds it from its keywords, and everything below passes it on whole. So a new
option is a field here, a keyword there, and the code that reads it. Checkpoints need no change.
"""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from ocp.errors import InputError
from ocp.numerics.ipopt import Ipopt, Options
from ocp.numerics.mesh import MAX_DEGREE
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.checkpoint import Checkpoint
from ocp.parallel.runner import Runner
from ocp.problem.answer import Answer, Round
from ocp.solvers.sweeps.settings import SweepSettings
from ocp.system.parts import Selection
from ocp.system.system import System
from ocp.verify.tolerances import LOOSEST, TIGHTEST

METHODS = ("collocation", "sweep", "pyomo")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `ocp.solve`, checked, and two fields that only ocp and its tests set."""

    method: str = "collocation"
    tol: float = 1e-8
    starts: int | None = None
    seed: int = 0
    time_limit: float | None = None
    nlp_solver: str = "casadi"
    ipopt_options: Options | None = None
    mesh: int | tuple[float, ...] | None = None  # a number of intervals, or times from 0 on
    degree: int | None = None
    gap: float = 1e-4  # from the bound, at which a search among whole numbers ends
    # Where the independent blocks of one solve run, and are saved. By default, here and nowhere.
    runner: Runner | None = None
    checkpoint: Checkpoint | None = None
    sweep: SweepSettings = field(default_factory=SweepSettings)  # for the textbook sweep
    progress: Callable[[Round], None] | None = None
    passes: int = 640  # the most that the safeguarded sweep makes from one start
    # Stands in for `solvers.solve.optimum`, so that a test can give an analysis a poor answer.
    solver: Callable[[Settings, System, Selection, Sequence[Piecewise]], Answer] | None = None

    @cached_property
    def ipopt(self) -> Ipopt:
        return Ipopt(self.nlp_solver, self.ipopt_options or {})

    def local(self, given: Sized) -> Settings:
        """These settings, for a solve that starts from the `given` schedules and no others."""
        return replace(self, starts=len(given) or 1)

    def __post_init__(self) -> None:
        _ = self.ipopt  # which refuses a build that is unknown or absent
        if self.method not in METHODS:
            raise InputError(f'Unknown method "{self.method}". Use {", ".join(METHODS)}.')
        if not (isinstance(self.tol, Real) and TIGHTEST <= self.tol <= LOOSEST):
            raise InputError(f"The tolerance must lie between {TIGHTEST:g} and {LOOSEST:g}.")
        if not (self.starts is None or (isinstance(self.starts, Integral) and self.starts >= 1)):
            raise InputError(
                f"The number of starts must be a whole number from 1 up, not {self.starts!r}."
            )
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise InputError(f"The seed must be a whole number from 0 up, not {self.seed!r}.")
        if not (isinstance(self.gap, Real) and 0 <= self.gap < 1):
            raise InputError(f"The gap must be a share from 0 to below 1, not {self.gap!r}.")
        limit = self.time_limit
        if not (limit is None or (isinstance(limit, Real) and limit > 0)):
            raise InputError(f"The time limit must be a positive number of seconds, not {limit!r}.")
        if self.mesh is not None:
            object.__setattr__(self, "mesh", _count_or_times(self.mesh))
            if self.method != "collocation":
                raise InputError(
                    f'A mesh is for collocation. Leave out the method "{self.method}".'
                )
        if self.degree is not None:
            if not (isinstance(self.degree, Integral) and 1 <= self.degree <= MAX_DEGREE):
                allowed = f"a whole number from 1 to {MAX_DEGREE}"
                raise InputError(f"The degree must be {allowed}, not {self.degree!r}.")
            if self.mesh is None:
                raise InputError("A degree needs a mesh too. Without one, ocp chooses both.")


def _count_or_times(mesh: object) -> int | tuple[float, ...]:
    """The mesh as a number of intervals, or as times that begin with 0."""
    if isinstance(mesh, Integral) and not isinstance(mesh, bool) and int(mesh) >= 1:
        return int(mesh)
    times = np.zeros(0)
    with suppress(TypeError, ValueError):
        times = np.array(mesh, float)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError(
            "The mesh must be a whole number of intervals from 1 up, or a list of two times or "
            f"more, not {reprlib.repr(mesh)}."
        )
    if times[0] < 0 or (np.diff(times) <= 0).any():
        raise InputError("The times of a mesh must rise, and none can be negative.")
    return (0.0, *times[times > 0].tolist())
