"""Everything that a user can choose about one solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from ocp.errors import InputError
from ocp.numerics.ipopt import Ipopt
from ocp.problem.answer import Round
from ocp.verify.tolerances import LOOSEST, TIGHTEST

METHODS = ("collocation", "sweep", "pyomo")


@dataclass(frozen=True)
class Settings:
    """The arguments of `ocp.solve`, checked."""

    method: str = "collocation"
    tol: float = 1e-8
    starts: int | None = None
    seed: int = 0
    time_limit: float | None = None
    ipopt: Ipopt = field(default_factory=Ipopt)
    progress: Callable[[Round], None] | None = None
    passes: int = 640  # the most that the safeguarded sweep makes from one start

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that a study passes on to each of its solves."""
        return {name: getattr(self, name) for name in ("tol", "starts", "seed", "time_limit")}

    def __post_init__(self) -> None:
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
        limit = self.time_limit
        if not (limit is None or (isinstance(limit, Real) and limit > 0)):
            raise InputError(f"The time limit must be a positive number of seconds, not {limit!r}.")
