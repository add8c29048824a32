"""All that an author chooses about the textbook sweep, the formulas that they printed included."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from ocp.common.arguments import as_count, as_number
from ocp.errors import InputError
from ocp.expr.tree import Expression

# Unless they are given, the sweep takes the usual steps, or as many more as RK4 needs to be stable.
USUAL_STEPS = 1000
MOST_CHOSEN_STEPS = 20_000
# A pass holds every step in memory, and a sweep of this many takes minutes.
MAX_STEPS = 1_000_000
USUAL_DAMPING = 0.5
USUAL_TOLERANCE = 1e-6
USUAL_ITERATIONS = 500


class Formula(NamedTuple):
    """One printed formula, for the state or control `name`.

    It is a costate's rate (`adjoint`) or `final` value, a `control`, or H's `gradient` in one.
    """

    kind: Literal["adjoint", "final", "control", "gradient"]
    name: str
    expression: Expression


@dataclass(frozen=True)
class Printed:
    """An author's `formulas`, from the `file` of this name. Those `in_use` replace the exact ones.

    Besides the system's names, they may use the `costates`, in the order of the states; the
    `weights`, which are made of totals; the `slopes` of series; and their own `definitions`.
    """

    file: str = ""
    formulas: tuple[Formula, ...] = ()
    in_use: tuple[bool, ...] = ()
    costates: tuple[str, ...] = ()
    weights: tuple[tuple[str, Expression], ...] = ()
    slopes: tuple[tuple[str, str], ...] = ()
    definitions: tuple[tuple[str, Expression], ...] = ()

    def using(self, chosen: Collection[Formula]) -> Printed:
        return replace(self, in_use=tuple(each in chosen for each in self.formulas))


@dataclass(frozen=True, kw_only=True)
class SweepSettings:
    """None leaves the choice to ocp.

    `damping` is the share of the old controls that each update keeps. `start` is the controls'
    first value, as far as their bounds allow, and by default each one's off value.
    """

    steps: int | None = None
    damping: float | None = None
    tolerance: float = USUAL_TOLERANCE
    start: float | None = None
    iterations: int | None = None
    printed: Printed = Printed()

    def __post_init__(self) -> None:
        if self.steps is not None:
            as_count("The sweep's steps", self.steps, 1, MAX_STEPS)
        if self.iterations is not None:
            as_count("The sweep's iterations", self.iterations, 1)
        if self.damping is not None and not 0 <= as_number("The sweep's damping", self.damping) < 1:
            raise InputError(
                "The sweep's damping is the share of the old controls that an update keeps, "
                "so it must be at least 0 and less than 1."
            )
        if not 0 < as_number("The sweep's tolerance", self.tolerance) < 1:
            raise InputError("The sweep's tolerance must lie between 0 and 1, as 1e-3 does.")
        if self.start is not None and not math.isfinite(as_number("The sweep's start", self.start)):
            raise InputError("The sweep's start is the controls' first value, such as 0.5.")
