"""What `r0` finds."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from ocp import display
from ocp.analysis.ranges import Range
from ocp.analysis.reproduction.autonomous import Equilibrium, Stability
from ocp.expr.tree import Expression, to_text
from ocp.model.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
class Reproduction(display.Tabulated):
    """What `r0` finds. A number that is not defined is NaN, and `notes` say why.

    `sensitivity` holds (p / R0) dR0/dp for each parameter p, the shift of the disease-free state
    included. `disease_free` is empty, and `r0` NaN, if the model has no threshold.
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

    @cached_property
    def formulas(self) -> tuple[Expression | None, ...]:
        """Each strain's number as a formula, if it is short. Derived on first use.

        A state's name stands for its disease-free value.
        """
        if self.season:
            return (None,) * len(self.strains)
        from ocp.analysis.reproduction.formula import formulas

        strains = [(each.states, each.r0) for each in self.strains]
        return formulas(
            self._explicit or self.model, strains, self.time, self.controls, self.disease_free
        )

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """The diagram, the contours or the seasons, or else a bar for each sensitivity index."""
        return display.plot(self, ax)

    def save(self, directory: str | os.PathLike[str], *, jobs: int | None = None) -> Path:
        """Write the page, the tables and the figures. Returns the path of r0.html."""
        return display.save(self, directory, jobs)

    def to_dict(self) -> dict[str, Any]:
        """The JSON document of `ocp r0`. What is not defined is None."""
        model = self._explicit or self.model
        texts = [None if each is None else to_text(each) for each in self.formulas]
        formula = None
        if texts and all(texts):
            formula = texts[0] if len(texts) == 1 else f"max({', '.join(map(str, texts))})"
        equilibria = _equilibria(self.endemic)
        return {
            "r0": _known(self.r0),
            "formula": formula,
            "controls": dict(self.controls),
            "disease_free": dict(self.disease_free) or None,
            "disease_free_stability": self.disease_free_stability,
            "strains": [
                {
                    "name": strain.name,
                    "states": list(strain.states),
                    "r0": strain.r0,
                    "formula": text,
                    "sensitivity": _defined(strain.sensitivity),
                }
                for strain, text in zip(self.strains, texts, strict=True)
            ],
            "sensitivity": _defined(self.sensitivity),
            "infected": [x for x in model.equations if x in model.new_infections],
            "next_generation": [list(row) for row in self.next_generation],
            "endemic": equilibria[0]["states"] if equilibria else None,
            "endemic_stability": equilibria[0]["stability"] if equilibria else None,
            "endemic_equilibria": equilibria,
            "notes": [*self.notes, *self.objective_notes()],
            **(self._season_fields(self.season) if self.season else {}),
            **(self._varied_fields() if self.varied else {}),
            **(self._objective_fields() if self.objective or self.solve_failure else {}),
        }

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

    def _objective_fields(self) -> dict[str, Any]:
        solved = self.objective
        return {
            "objective": solved and solved.objective,
            "objective_sensitivity": solved and _defined(solved.derivatives),
            "objective_indices": solved and _defined(solved.indices),
        }

    @staticmethod
    def _season_fields(season: Season) -> dict[str, Any]:
        curves = {"times": list(season.times), "frozen": list(map(_known, season.frozen))}
        rest = {"averaged": _known(season.averaged), "states": _listed(season.states)}
        return {"season": {"period": season.period, **curves, **rest}}

    def _varied_fields(self) -> dict[str, Any]:
        return {
            "points": [
                {
                    "values": dict(each.values),
                    "r0": _known(each.r0),
                    "endemic_equilibria": _equilibria(each.endemic),
                    "note": each.note or None,
                }
                for each in self.points
            ],
            "thresholds": [dict(each) for each in self.thresholds],
            "branches": [
                {"stability": b.stability, "values": list(b.values), "states": _listed(b.states)}
                for b in self.branches
            ],
            "bifurcations": [
                {**vars(each), "r0": _known(each.r0), "states": dict(each.states)}
                for each in self.bifurcations
            ],
        }


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _defined(indices: Mapping[str, float]) -> dict[str, float | None]:
    return {name: _known(index) for name, index in indices.items()}


def _listed(states: Mapping[str, tuple[float, ...]]) -> dict[str, list[float]]:
    return {name: list(values) for name, values in states.items()}


def _equilibria(found: tuple[Equilibrium, ...]) -> list[dict[str, Any]]:
    return [{**vars(each), "states": dict(each.states)} for each in found]
