"""One sample of the uncertain values: every strategy optimised again, and its regret."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ocp.analysis.ranking.result import outcome_error, settled
from ocp.analysis.ranking.solving import second_look, uncontrolled_run
from ocp.analysis.reproduction.threshold import basic_number
from ocp.analysis.rivals import Referee, simulated_rivals
from ocp.analysis.single.run import solve_with
from ocp.analysis.transfer import (
    carried_out,
    schedule_in,
    selection_in,
)
from ocp.analysis.uncertainty.distributions import drawn_model
from ocp.common.frozen import FrozenMap
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise
from ocp.passes.rounds import rounds_by_time
from ocp.problem.answer import usable
from ocp.results.solution import Solution, selection_of
from ocp.solvers.settings import Settings

# Where controls are recorded, as shares of the horizon: as fine as a figure's panel can show.
SHARES = np.linspace(0.0, 1.0, 101)


@dataclass(frozen=True, slots=True)
class SampleResult:
    """How one strategy fares in one sample. It has numbers if it is verified to some tolerance.

    `regret` is the objective lost by keeping the nominal schedule. It is NaN if that schedule is
    unknown, or if it `breaks` this sample's bounds, constraints or equations. `excess` is by how
    much it passes each constraint that it breaks, in that constraint's units.
    """

    status: str
    message: str = ""
    objective: float = math.nan
    objective_error: float = math.nan
    horizon: float = math.nan
    outcomes: Mapping[str, float] = field(default_factory=FrozenMap)
    outcome_errors: Mapping[str, float] = field(default_factory=FrozenMap)
    regret: float = math.nan
    breaks: bool = False
    achieved_tol: float | None = None
    excess: Mapping[str, float] = field(default_factory=FrozenMap)


@dataclass(frozen=True, slots=True)
class Sample:
    """The `values` drawn, each strategy's result, and the outcomes and `r0` with no control.

    A status is a Solution's, or `invalid` where the values make no model or have the wrong sign.
    `no_r0` says why a model with [new_infections] has no R0 at these values.
    """

    values: Mapping[str, float]
    results: Mapping[str, SampleResult]
    uncontrolled: Mapping[str, float] = field(default_factory=FrozenMap)
    r0: float | None = None
    no_r0: str = ""

    @property
    def failed(self) -> bool:
        """Whether a strategy is neither optimal nor infeasible, or none is optimal."""
        return not settled(each.status for each in self.results.values())


# A sample, and its controls at SHARES: a row for each control of each strategy, NaN if unsolved.
Solved: TypeAlias = tuple[Sample, Array]


def solve_sample(
    model: Model, nominal: Mapping[str, Solution], values: Mapping[str, float], settings: Settings
) -> Solved:
    """The sample at these `values`, with each strategy's nominal solution among its starts."""
    try:
        drawn = drawn_model(model, values)
        strategies = {
            name: drawn.strategies.get(name) or selection_in(drawn, model, selection_of(s))
            for name, s in nominal.items()
        }
        starts = {strategies[name]: s if usable(s) else None for name, s in nominal.items()}
        solutions: dict[tuple[str, ...], Solution] = {
            used: solve_with(settings, drawn, used, [_schedule(drawn, s)] if s else [])
            for used, s in starts.items()
        }
        solutions = second_look(Referee(settings), solutions)
    except OcpError as error:
        return unsolved(nominal, values, "invalid", str(error))
    idle = uncontrolled_run(solutions[()])
    judged = {used: _result(solutions[used], start, settings) for used, start in starts.items()}
    results = FrozenMap({name: judged[used] for name, used in strategies.items()})
    # The rounds of a pulse go by the nominal ones, which the sample may lack.
    present = rounds_by_time(drawn.system)
    own = {member: present.get(key) for key, member in rounds_by_time(model.system).items()}
    profiles = [
        solutions[strategies[name]].control(control)(SHARES * results[name].horizon)
        if usable(results[name]) and control
        else np.full_like(SHARES, math.nan)
        for name, s in nominal.items()
        for control in (own.get(each, each) for each in s.controls)
    ]
    outcomes = FrozenMap(idle.outcomes if idle else {})
    sample = Sample(FrozenMap(values), results, outcomes, *r0_of(drawn))
    return sample, np.reshape(profiles, (-1, len(SHARES)))


def r0_of(model: Model, controls: Mapping[str, float] = FrozenMap()) -> tuple[float | None, str]:
    """R0, or None and the reason. A model without [new_infections] needs none."""
    try:
        return basic_number(model, controls) if model.new_infections else None, ""
    except OcpError as error:
        return None, str(error)


def unsolved(
    nominal: Mapping[str, Solution], values: Mapping[str, float], status: str, message: str
) -> Solved:
    results = FrozenMap(dict.fromkeys(nominal, SampleResult(status, message)))
    rows = sum(len(solution.controls) for solution in nominal.values())
    return Sample(FrozenMap(values), results), np.full((rows, len(SHARES)), math.nan)


def _result(solution: Solution, nominal: Solution | None, settings: Settings) -> SampleResult:
    """How the strategy fares, beside its `nominal` schedule, which may refute it."""
    model, used = solution.model, selection_of(solution)
    tol, regret = max(settings.tol, solution.achieved_tol or 0.0), math.nan
    run, rivals = None, []
    if nominal:
        leeway = max(tol, nominal.achieved_tol or 0.0)
        run = carried_out(model, _schedule(model, nominal), used, leeway)
        rivals = simulated_rivals("the nominal schedule", [run], used)
        # An objective that passes through zero among the samples is judged on its nominal scale.
        referee = Referee(settings, scale=abs(nominal.objective))
        solution = referee.judged(solution, rivals)
        for rival in rivals:
            loss = (-1 if model.maximize else 1) * (rival.objective - solution.objective)
            regret = loss if loss > 2 * referee.score(solution).error else 0.0
    if not usable(solution):
        return SampleResult(solution.status, solution.message)
    reports = run.constraints.items() if run else ()
    return SampleResult(
        solution.status,
        solution.message,
        objective=solution.objective,
        objective_error=tol * abs(solution.objective),
        horizon=solution.horizon,
        outcomes=FrozenMap(solution.outcomes),
        outcome_errors=FrozenMap({n: outcome_error(solution, n) for n in solution.outcomes}),
        regret=regret,
        breaks=nominal is not None and not rivals,
        achieved_tol=solution.achieved_tol,
        excess=FrozenMap((name, -each.slack) for name, each in reports if not each.satisfied),
    )


def _schedule(model: Model, nominal: Solution) -> Piecewise:
    assert nominal.trajectory is not None
    return schedule_in(model, nominal.model, nominal.trajectory.controls)
