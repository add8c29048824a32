"""A simulation and a solution, whose curves are read by the names of their model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ocp import display
from ocp.common.arguments import wrong_type
from ocp.errors import InputError, OcpError
from ocp.expr.parser import parse
from ocp.expr.tree import evaluate
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import APART, Piecewise
from ocp.problem.answer import Answer, Curves, Totals, usable
from ocp.system.parts import CONSTANT, Selection
from ocp.verify.smoothing import local_means

Curve: TypeAlias = Callable[[ArrayLike], Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation(Totals, display.SingleRun):
    """The trajectory of a model under given controls. A number that is not known is NaN."""

    model: Model = field(repr=False)
    _command = "simulation"

    def __post_init__(self) -> None:
        super().__post_init__()
        # So that whatever is sampled from it has this horizon, where formulas name a free one.
        object.__setattr__(self, "model", self.model.ending_at(self.horizon))

    def control(self, name: str) -> Curve:
        """The control as a function of a time, or of an array of times."""
        index = index_of("control", name, self.model.controls)
        return self._curve(self._path().controls, index, *self.model.controls[name].limits)

    @property
    def decisions(self) -> dict[str, float | list[float]]:
        """Each constant control's value, and a list for each control that a pulse uses."""
        if self.trajectory is None:
            return {}
        model, decisions = self.model, dict[str, float | list[float]]()
        values = {z: value for z, value in self._first().items() if self._is_constant(z)}
        owners = {z: name for name, members in model.grouping.pulsed.items() for z in members}
        for z, value in values.items():
            if z in owners:
                decisions[owners[z]] = [values[each] for each in model.grouping.pulsed[owners[z]]]
            else:
                decisions[z] = value
        return decisions

    @property
    def pulses(self) -> dict[str, list[float]]:
        """The times within the horizon at which each pulse came, in the order of the file."""
        model = self.model
        if self.trajectory is None or not model.pulses:
            return {}
        values = {**model.parameters, **self._first()}
        times = {k: [evaluate(t, values) for t in each.times] for k, each in model.pulses.items()}
        half = self.horizon / 2
        return {
            name: [t for t in each if abs(t - half) <= half + APART * self.horizon]
            for name, each in times.items()
        }

    def _first(self) -> dict[str, float]:
        """Each control at t = 0."""
        pairs = zip(self.model.controls.items(), self._path().controls.first.tolist(), strict=True)
        return {name: min(max(v, u.limits[0]), u.limits[1]) for (name, u), v in pairs}

    def _is_constant(self, control: str) -> bool:
        return self.model.controls[control].constant

    def state(self, name: str) -> Curve:
        """The state as a function of a time, or of an array of times."""
        return self._curve(self._path().states, index_of("state", name, self.model.equations))

    def _path(self) -> Curves:
        if self.trajectory is None:
            raise OcpError("This attempt ended before it had a trajectory.")
        return self.trajectory

    def _curve(
        self, path: Piecewise, index: int, low: float = -math.inf, high: float = math.inf
    ) -> Curve:
        def curve(time: ArrayLike) -> float | Array:
            try:
                times = np.asarray(time, dtype=float)
            except (TypeError, ValueError):
                raise wrong_type("A time", "a number or an array of numbers", time) from None
            if not np.all(np.abs(times / self.horizon - 0.5) <= 0.5 + 1e-9):
                raise InputError(f"Times must lie between 0 and the horizon, {self.horizon:g}.")
            values = np.clip(path.components(slice(index, index + 1))(times)[..., 0], low, high)
            return float(values) if values.ndim == 0 else values

        return curve


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Answer, Simulation):
    """One strategy's controls, with the evidence for them. Only a verified one is `optimal`."""

    _command = "solution"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "maximize", self.model.maximize)

    def _ending(self, directory: Path | None) -> display.Ending:
        verified = self.status == "optimal" or (self.fixed_mesh and usable(self))
        error = "" if verified else f"{self.status}: {self.message}"
        return display.Ending(verified, self.warnings, error)

    def _is_constant(self, control: str) -> bool:
        return super()._is_constant(control) or self.efforts.get(control) == CONSTANT

    @property
    def switches(self) -> dict[str, list[float]]:
        """The times at which each control meets or leaves a bound."""
        return {name: [arc.start for arc in arcs[1:]] for name, arcs in self.arcs.items()}

    @property
    def runner_up(self) -> Simulation | None:
        """The second-best local optimum, if it is a different policy. It has no outcomes."""
        for each in self.search.local_optima[1:]:
            if each.trajectory is not None:
                return Simulation(
                    model=self.model,
                    objective=each.objective,
                    horizon=float(each.trajectory.controls.breaks[-1]),
                    trajectory=each.trajectory,
                )
        return None

    def costate(self, name: str) -> Curve:
        """The costate of a state as a function of a time, or of an array of times."""
        costates = self._path().costates
        if costates is None:
            raise OcpError("This attempt ended before it had costates.")
        return self._curve(costates, index_of("state", name, self.model.equations))

    def multiplier(self, name: str) -> Curve:
        """A path constraint's multiplier, as a function of a time or of an array of times.

        It multiplies left − right in the Hamiltonian, so its integral is minus the shadow price.
        """
        index_of("constraint", name, self.model.constraints)
        if name not in (paths := path_constraints(self.model)):
            raise InputError(
                f'"{name}" limits a total, so its multiplier is one number: minus '
                f'constraints["{name}"].shadow_price.'
            )
        if (multipliers := path_multipliers(self)) is None:
            raise OcpError("This attempt ended before it had multipliers.")
        return self._curve(multipliers, paths.index(name))


def path_constraints(model: Model) -> list[str]:
    """The constraints that hold at all times, in the order of `Curves.multipliers`."""
    return [name for name, each in model.constraints.items() if each.path]


def path_multipliers(run: Simulation) -> Piecewise | None:
    """The local means of the path constraints' multipliers: 0 for one that does not bind."""
    if run.trajectory is None or run.trajectory.multipliers is None:
        return None
    means = local_means(run.trajectory.multipliers)
    reports = map(run.constraints.get, path_constraints(run.model))
    binding = np.array([each is None or each.binding for each in reports])
    return Piecewise(means.breaks, binding * means.coefficients)


def index_of(kind: str, name: str, known: Mapping[str, object]) -> int:
    """The place of `name` among the `known` names of its kind. Raises InputError if it has none."""
    if not isinstance(name, str) or name not in known:
        raise InputError(f'Unknown {kind} "{name}". The model has: {", ".join(known) or "none"}.')
    return list(known).index(name)


def selection_of(solution: Solution) -> Selection:
    """The strategy that it solves."""
    efforts = {k: text if text == CONSTANT else parse(text) for k, text in solution.efforts.items()}
    return Selection(solution.controls, efforts)


class SolveError(OcpError):
    """A solve was not verified. `solution` is the best attempt."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return f"{self.solution.status}: {self.solution.message}"
