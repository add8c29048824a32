"""What every pass is: the same problem in another form, with the way there and back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ocp.expr.tree import Call, Expression, Number, names
from ocp.numerics.arrays import Array, Indices
from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise
from ocp.problem.answer import Answer, AnyAnswer, Curves
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy, horizons
from ocp.simulation.formulas import along
from ocp.simulation.replay import time_features, without_control
from ocp.simulation.trajectory import Trajectory
from ocp.system.parts import Selection
from ocp.system.system import System


@dataclass(frozen=True, eq=False)
class Pass:
    """`system` and `selection` pose the problem of `source`.

    The states and controls that a pass adds come after the source's own. The way back hides them,
    and any constraint that was added. A pass overrides what it does otherwise.
    """

    source: System
    system: System
    selection: Selection

    @property
    def columns(self) -> Indices:
        """For each of the source's controls, the place of the one that stands for it."""
        return np.arange(len(self.source.controls))

    def forward(self, schedule: Piecewise) -> Piecewise:
        """The controls of `system` for a schedule of the source's."""
        return schedule

    def back(self, controls: Piecewise, breaks: Array | None = None) -> Piecewise:
        """The source's controls. `breaks`, if given, must resolve all that changes with time."""
        return controls.components(self.columns)

    def levels(self, times: Array, controls: Array) -> Array:
        """The source's controls for the values that those of `system` have at `times`."""
        return controls[..., self.columns]

    def curves(self, curves: Curves) -> Curves:
        """The source's controls, states, costates and multipliers."""
        own = slice(len(self.source.equations))
        paths = [name for name, each in self.system.constraints.items() if each.path]
        kept = [paths.index(name) for name, each in self.source.constraints.items() if each.path]
        return Curves(
            self.back(curves.controls, curves.states.breaks),
            curves.states.components(own),
            curves.costates and curves.costates.components(own),
            curves.multipliers.components(np.array(kept)) if curves.multipliers and kept else None,
        )

    def restored(self, answer: Answer) -> Answer:
        """An answer for `system` as one for the source."""
        reports = answer.constraints
        own = {name: reports[name] for name in self.source.constraints if name in reports}
        arcs = {name: each for name, each in answer.arcs.items() if name in self.source.controls}
        return with_curves(replace(answer, constraints=own, arcs=arcs), self.curves)


def with_curves(answer: AnyAnswer, change: Callable[[Curves], Curves | None]) -> AnyAnswer:
    """`answer`, with `change` made to its trajectory and to those of its other local optima."""
    optima = [
        replace(each, trajectory=each.trajectory and change(each.trajectory))
        for each in answer.search.local_optima
    ]
    return replace(
        answer,
        trajectory=answer.trajectory and change(answer.trajectory),
        search=replace(answer.search, local_optima=tuple(optima)),
    )


def with_decisions(schedule: Piecewise, levels: Array) -> Piecewise:
    """`schedule`, followed by a constant control for each of `levels`."""
    series = np.pad(schedule.coefficients, [(0, 0), (0, 0), (0, len(levels))])
    series[:, 0, schedule.coefficients.shape[2] :] = levels
    return Piecewise(schedule.breaks, series)


def after_run_in(system: System) -> System:
    """The system that starts where its run-in ends, and so no longer needs controls to be off."""
    if not system.run_in:
        return system
    initial = dict(zip(system.equations, problem_of(system).initial.tolist(), strict=True))
    return replace(system, run_in=0.0, initial=initial, running_totals=frozenset())


def values(system: System, formulas: Sequence[Expression], times: Array) -> Array:
    """Formulas of time at `times`, on a new last axis."""
    return along(system, formulas, times)


def features(system: System, formulas: Iterable[Expression]) -> Array:
    """The times between which the equations, and these formulas of time, are smooth."""
    integrals = {str(k): Call("integral", (each,)) for k, each in enumerate(formulas)}
    return problem_of(replace(system, outcomes=integrals)).kept(time_features)


def of_time_alone(system: System) -> System:
    """The system with only what formulas of time can use, and one state that stays at zero."""
    varying, definitions = {*system.equations, *system.controls}, {}
    for name, each in system.definitions.items():
        if varying.isdisjoint(names(each)):
            definitions[name] = each
        else:
            varying.add(name)
    emptied = (
        "controls",
        "constraints",
        "outcomes",
        "pulses",
        "rounds",
        "initial_decisions",
        "costs",
    )
    return replace(
        system,
        **{name: {} for name in emptied},  # type: ignore[arg-type]
        objective=None,
        definitions=definitions,
        equations={"no state": Number(0.0)},
        initial={"no state": 0.0},
        run_in=0.0,
    )


def uncontrolled(system: System) -> Trajectory | None:
    """A rough trajectory without control over the longest horizon, unless it diverges."""
    problem = problem_of(system)
    with suppress(DivergedError):
        run = without_control(problem, horizons(Strategy.of(problem, ()))[-1])
        return run if math.isfinite(run.objective) else None
    return None
