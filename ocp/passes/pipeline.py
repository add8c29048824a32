"""The passes that take a system to the form that is simulated or solved, and bring answers back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise
from ocp.passes.bounds import fixed_bounds
from ocp.passes.costs import counted_costs
from ocp.passes.horizon import tied_horizon
from ocp.passes.peaks import with_peak_errors, without_peaks
from ocp.passes.point_values import recorded_values
from ocp.passes.rewriting import Pass
from ocp.passes.rounds import equal_rounds, replay_held
from ocp.problem.answer import Answer, Curves, Totals
from ocp.problem.problem import Problem, problem_of
from ocp.problem.strategy import Strategy
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.replay import replay
from ocp.simulation.trajectory import Trajectory
from ocp.system.parts import Selection
from ocp.system.system import System
from ocp.system.whole import check_real
from ocp.verify.tolerances import Tolerances, withdrawn

# It gives None for a system that it would not change.
Rewrite: TypeAlias = Callable[[System, Selection], Pass | None]

# The passes that give a system's formulas their meaning, and so serve a simulation too.
STATING: tuple[Rewrite, ...] = (counted_costs, recorded_values)
# Those that leave a solver only known parameters, fixed bounds, and totals that are smooth.
SOLVING: tuple[Rewrite, ...] = (tied_horizon, equal_rounds, fixed_bounds, without_peaks)

RTOL = 1e-12


class Pipeline:
    """`system` and `selection` are what the passes make of the `source` and of its strategy.

    Without a strategy there is nothing to choose, and the result can be simulated only. One that
    chooses from a list of values is refused, since a solver would take any value between them.
    """

    def __init__(self, source: System, strategy: Selection | None = None) -> None:
        self.source, self._used = source, Selection() if strategy is None else strategy
        self.system, self.selection = source, self._used
        self.passes: list[Pass] = []
        check_real(source, self._used, "This analysis")
        for rewrite in STATING if strategy is None else (*STATING, *SOLVING):
            if made := rewrite(self.system, self.selection):
                self.passes.append(made)
                self.system, self.selection = made.system, made.selection

    @property
    def problem(self) -> Problem:
        return problem_of(self.system)

    def problem_under(self, schedule: Piecewise) -> Problem:
        """The problem whose formulas have the schedule's own final time for a free horizon."""
        return problem_of(self.system.ending_at(float(schedule.breaks[-1])))

    @property
    def strategy(self) -> Strategy:
        return Strategy.of(self.problem, self.selection)

    def forward(self, schedule: Piecewise) -> Piecewise:
        """The controls of `system` for a schedule of the source's."""
        for each in self.passes:
            schedule = each.forward(schedule)
        return schedule

    def back(self, controls: Piecewise) -> Piecewise:
        """The source's controls for those of `system`."""
        for each in reversed(self.passes):
            controls = each.back(controls)
        return controls

    def levels(self, times: Array, controls: Array) -> Array:
        """The same for their values at `times`."""
        for each in reversed(self.passes):
            controls = each.levels(times, controls)
        return controls

    def replay(self, schedule: Piecewise, rtol: float) -> Trajectory:
        """The trajectory of `system` under a schedule of the source's."""
        return replay(self.problem_under(schedule), self.forward(schedule), rtol)

    def simulated(self, schedule: Piecewise, leeway: float) -> Totals:
        """What the source does under `schedule`. A constraint may be broken by `leeway`."""
        return self.totals(self.replay(schedule, RTOL), leeway)

    def totals(self, run: Trajectory, leeway: float) -> Totals:
        """The same for a `replay`."""
        source = self.source
        curves, reports = Curves(run.controls, run.true_states), Feasibility(run).reports(leeway)
        for each in reversed(self.passes):
            curves = each.curves(curves)
        return Totals(
            objective=math.nan if source.objective is None else run.problem.sign * run.objective,
            horizon=run.horizon,
            outcomes=dict(zip(source.outcomes, run.outcomes.tolist(), strict=True)),
            constraints={name: reports[name] for name in source.constraints},
            trajectory=curves,
        )

    def restored(self, answer: Answer, tol: float) -> Answer:
        """A solver's answer in the source's terms, checked by a replay of the source as stated."""
        controls = self.system.controls
        free = {name for name in self._used if controls[name].min < controls[name].max}
        for each in reversed(self.passes):
            answer = each.restored(answer)
        answer = replace(answer, controls=tuple(self._used), efforts=self._used.texts)
        answer = with_peak_errors(self.source, answer, free, tol)
        if self.passes and answer.achieved_tol is not None:
            return _confirmed(self.source, answer, max(tol, answer.achieved_tol))
        return answer


def replay_stated(system: System, schedule: Piecewise, rtol: float) -> Trajectory:
    """A replay for the totals and the constraints, with none of the passes that serve solvers."""
    stated = Pipeline(system)
    return replay_held(stated.problem_under(schedule), stated.forward(schedule), rtol)


def _confirmed(system: System, answer: Answer, claimed: float) -> Answer:
    """`answer` with the figures of a replay, or withdrawn if those differ by over `claimed`."""
    assert answer.trajectory is not None
    run = replay_stated(system, answer.trajectory.controls, RTOL)
    reports = Feasibility(run).reports(2 * Tolerances(claimed).constraints)
    constraints = {
        name: replace(own, slack=reports[name].slack, binding=reports[name].binding)
        for name, own in answer.constraints.items()
    }
    objective = run.problem.sign * run.objective
    apart = abs(objective - answer.objective) / run.objective_size
    answer = replace(answer, objective=objective, constraints=constraints)
    if apart <= claimed and all(each.satisfied for each in reports.values()):
        return replace(answer, error_estimate=max(answer.error_estimate, apart))
    message = (
        "Not verified: the problem was solved in a rewritten form, "
        f"and a replay of the model as written differs, by {apart:.1e} in the objective."
    )
    return withdrawn(replace(answer, error_estimate=math.nan), "replay", message)
