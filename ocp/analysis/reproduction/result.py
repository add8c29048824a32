"""What `r0` finds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

from ocp.analysis.ranges import Range
from ocp.analysis.reproduction.autonomous import Equilibrium, Stability
from ocp.common.limits import MAX_COUPLED
from ocp.expr.tree import Expression
from ocp.model.model import Model

if TYPE_CHECKING:
    from ocp.analysis.envelope import ObjectiveSensitivity

Kind: TypeAlias = Literal["forward", "backward", "fold", "hopf", "branch point"]


@dataclass(frozen=True)
class Point:
    """R0 and the endemic equilibria at these `values`. If R0 is NaN, `note` says why.

    `disease_free` is whether the model as written can rest without infection.
    """

    values: Mapping[str, float]
    r0: float
    endemic: tuple[Equilibrium, ...] = ()
    disease_free: bool = False
    note: str = ""


@dataclass(frozen=True)
class Branch:
    """A curve of endemic equilibria of one stability: the varied `values`, and each state's."""

    stability: Stability
    values: tuple[float, ...] = field(repr=False)
    states: Mapping[str, tuple[float, ...]] = field(repr=False)


@dataclass(frozen=True)
class Bifurcation:
    """The `value` at which equilibria appear, meet or lose their stability."""

    kind: Kind
    value: float
    r0: float
    states: Mapping[str, float] = field(repr=False)


@dataclass(frozen=True)
class Season:
    """One period without infection: the `states`, and R0 with the rates `frozen`, at `times`.

    `averaged` is R0 for the means of F and V. Neither of these numbers is a threshold.
    """

    period: float
    averaged: float
    times: tuple[float, ...] = field(repr=False)
    frozen: tuple[float, ...] = field(repr=False)
    states: Mapping[str, tuple[float, ...]] = field(repr=False)
    pulses: str = ""  # the names of those that act


@dataclass(frozen=True)
class Strain:
    """Infected states that all feed each other, with their own number and its indices."""

    states: tuple[str, ...]
    r0: float
    sensitivity: Mapping[str, float] = field(repr=False)
    # The member of a group that it alone is in, such as a district, if there is one.
    name: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ReproductionData:
    """What `r0` finds. A number that is not defined is NaN, and `notes` say why.

    `sensitivity` holds (p / R0) dR0/dp for each parameter or held control p, the shift of the
    disease-free state included. `disease_free` is empty, and `r0` NaN, if there is no threshold.
    `strains` has the largest number first, and `endemic` the stable equilibria first.

    If rates repeat there is a `season`, and no matrix, formula or endemic equilibrium. With values
    `varied` there are `points`, and the `thresholds` between them at which R0 is 1. One value also
    gives `branches` and `bifurcations`. `resumed` counts the points and thresholds that were read
    back from the file `checkpoint`. After a solve there is an `objective`, or a `solve_failure`.
    """

    model: Model = field(repr=False)
    r0: float = math.nan
    controls: Mapping[str, float]
    time: float = field(repr=False)
    # Whether rates that vary were held at `time`, or pulses left out: `r0` is then no threshold.
    frozen: bool = field(default=False, repr=False)
    # Whether the rates are constant or frozen. Otherwise there are no equilibria to look for.
    steady: bool = field(default=True, repr=False)
    disease_free: Mapping[str, float] = field(default_factory=dict)
    disease_free_stability: Stability | None = None
    strains: tuple[Strain, ...] = ()
    sensitivity: Mapping[str, float] = field(default_factory=dict, repr=False)
    # Row i, column j: new infections in state i from one in state j. The order is the model's.
    next_generation: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    endemic: tuple[Equilibrium, ...] = field(repr=False)
    notes: tuple[str, ...]
    season: Season | None = field(default=None, repr=False)
    varied: tuple[Range, ...] = field(default=(), repr=False)
    points: tuple[Point, ...] = field(default=(), repr=False)
    thresholds: tuple[Mapping[str, float], ...] = field(default=(), repr=False)
    branches: tuple[Branch, ...] = field(default=(), repr=False)
    bifurcations: tuple[Bifurcation, ...] = field(default=(), repr=False)
    resumed: int = field(default=0, repr=False)
    checkpoint: Path | None = field(default=None, repr=False)
    objective: ObjectiveSensitivity | None = field(default=None, repr=False)
    solve_failure: str = field(default="", repr=False)
    # The model with a state for each infected compartment that had no equation.
    _explicit: Model | None = field(default=None, repr=False)
    # The disease-free equilibrium, if the model as written has one.
    _at_rest: Equilibrium | None = field(default=None, repr=False)

    @property
    def formulas(self) -> tuple[Expression | None, ...]:
        """Each strain's number as a formula, if it has a readable one. Derived on first use.

        A state's name stands for its disease-free value.
        """
        return tuple(None if isinstance(each, str) else each for each in self._derived)

    @property
    def no_formula(self) -> str:
        """The sentence that says why a strain has no formula, if one has none."""
        reasons = [each for each in self._derived if isinstance(each, str)]
        whose = "R0" if len(self.strains) == 1 else f"{len(reasons)} of the strains"
        reason = ", or ".join(dict.fromkeys(reasons))
        return f"No formula is given for {whose}, because {reason}." if reasons else ""

    @cached_property
    def _derived(self) -> tuple[Expression | str, ...]:
        if self.season:
            return ("the rates change through the period",) * len(self.strains)
        from ocp.analysis.reproduction.formula import formulas

        strains = [(each.states, each.r0) for each in self.strains]
        return formulas(
            self._explicit or self.model, strains, self.time, self.controls, self.disease_free
        )

    def objective_notes(self) -> list[str]:
        """Why the optimal objective lacks some or all of its sensitivities."""
        if self.solve_failure:
            cause = self.solve_failure
            return [f"The optimal objective has no sensitivities, as the solve failed. {cause}"]
        derivatives = self.objective.derivatives if self.objective else {}
        lost = [name for name, each in derivatives.items() if math.isnan(each)]
        return [
            f"The optimal objective is given no derivative in {', '.join(lost)}. A change either"
            " parts two times that coincide, meets a kink, or is not possible in both directions."
            " Compare solves at other values, with --set or `ocp scan`."
        ] * bool(lost)


def is_vast(model: Model) -> bool:
    """Whether it has too many states for a table of every block against every other."""
    return len(model.equations) > MAX_COUPLED["states"]
