"""Every strategy of a model: solved, swept, and challenged by the schedules it could follow."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TypeAlias

import numpy as np

from ocp.analysis.ranking.sweeps import SweepResult, sweep_each
from ocp.analysis.rivals import Referee, Rival, Solve, solve_each, solved_rival
from ocp.analysis.single.run import simulate
from ocp.analysis.transfer import broken, carried_out, is_held
from ocp.common.frozen import FrozenMap
from ocp.errors import OcpError
from ocp.expr.parser import parse
from ocp.expr.tree import TIME, Expression, names_used
from ocp.model.controls import SAMPLES
from ocp.model.model import Model
from ocp.model.sections import NO_CONTROL
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.runner import Key, Progress, Runner, part_of
from ocp.passes.rewriting import values
from ocp.results.solution import Simulation, Solution, selection_of
from ocp.solvers.settings import Settings
from ocp.system.parts import CONSTANT

Controls: TypeAlias = tuple[str, ...]

# 256 subsets are minutes of work and the most that a table can usefully show.
MOST_CONTROLS = 8
# A control that stays this near its off value, as a share of its range, may be switched off.
UNUSED = 1e-3


def strategies_of(model: Model) -> dict[str, Controls]:
    """No control, then the file's strategies or else every subset, with families whole."""
    if not model.controls:
        raise model.error(
            "[controls]", "there is none to optimise. Add one, or use `ocp simulate`."
        )
    named: dict[str, Controls] = {
        name: model.select_controls(used) for name, used in model.strategies.items()
    }
    if named:
        return {NO_CONTROL: (), **named}
    interventions = model.grouping.together(model.controls)
    count = len(interventions)
    if count > MOST_CONTROLS:
        raise model.error(
            "[controls]",
            f"{count} controls make {2**count} subsets, and the limit is {MOST_CONTROLS} controls. "
            "Name the ones to compare under [strategies], such as "
            f'A = ["{next(iter(interventions))}"].',
        )
    if NO_CONTROL in interventions:
        raise model.error("[controls] none", "that is the name of no control. Choose another.")
    subsets = (used for size in range(count + 1) for used in combinations(interventions, size))
    return {"+".join(used) or NO_CONTROL: model.select_controls(used) for used in subsets}


def solve_strategies(
    model: Model,
    runner: Runner,
    settings: Settings,
    *,
    sweep: bool = False,
    progress: Progress | None = None,
) -> tuple[Mapping[str, Solution], Mapping[str, SweepResult]]:
    """Each strategy's solution and, with `sweep`, what the sweeps make of it."""
    strategies = strategies_of(model)
    # The largest take longest, so they go first.
    subsets = sorted(dict.fromkeys(strategies.values()), key=len, reverse=True)
    solves = {used: Solve(settings, model, used) for used in subsets}
    solutions = solve_each(runner, solves, part_of(progress, 0, len(subsets) * sweep))
    sweeps, swept = sweep_each(
        runner, solutions if sweep else {}, settings, part_of(progress, len(subsets), 0)
    )
    referee = Referee(settings, runner)
    if settings.starts != 1:  # a purely local study looks for no other optima
        solutions = referee.explored(solutions, _neighbouring_schedules(solutions))
    solutions = second_look(referee, solutions, swept)
    return (
        FrozenMap({name: solutions[used] for name, used in strategies.items()}),
        FrozenMap({name: sweeps[used] for name, used in strategies.items() if sweep}),
    )


def _neighbouring_schedules(
    solutions: Mapping[Controls, Solution],
) -> dict[Controls, list[Piecewise]]:
    """For each strategy with a sign of several optima, the schedules of its neighbours."""
    solved = {used: each for used, each in solutions.items() if each.achieved_tol and used}
    offers = {}
    for used, own in solved.items():
        near = [each for other, each in solved.items() if _neighbours(each.model, used, other)]
        if near and any(len(each.search.local_optima) > 1 for each in (own, *near)):
            curves = [each.trajectory for each in near]
            curves += [optimum.trajectory for each in near for optimum in each.search.local_optima]
            offers[used] = [each.controls for each in curves if each]
    return offers


def _neighbours(model: Model, one: Controls, other: Controls) -> bool:
    """Whether two strategies differ, and by one intervention at most."""
    return one != other and len(model.grouping.together(set(one) ^ set(other))) <= 1


def second_look(
    referee: Referee,
    solutions: Mapping[Key, Solution],
    further: Mapping[Key, Sequence[Rival]] | None = None,
) -> dict[Key, Solution]:
    """`solutions`, once each has been challenged by the others and by its `further` rivals.

    Smaller strategies go first, since the larger are measured against them.
    """
    for size in sorted(set(map(_freedom, solutions.values()))):
        rivals = {
            key: [*_rivals(referee, own, solutions.values()), *(further or {}).get(key, ())]
            for key, own in solutions.items()
            if _freedom(own) == size
        }
        solutions = referee.challenged(solutions, rivals)
    return dict(solutions)


def _freedom(solution: Solution) -> tuple[int, int, int]:
    """A key by which no strategy sorts before one that it can copy."""
    efforts = list(solution.efforts.values())
    return len(solution.controls), -len(efforts), efforts.count(CONSTANT)


def _rivals(referee: Referee, own: Solution, solutions: Iterable[Solution]) -> Iterator[Rival]:
    """The verified schedules of other strategies that the strategy of `own` could follow."""
    for other in solutions:
        if other is own or not other.achieved_tol:
            continue
        subset = "+".join(own.model.grouping.together(other.controls)) or NO_CONTROL
        if can_copy(own, other):
            efforts = " with a given or constant effort" * (other.efforts != own.efforts)
            yield solved_rival(f"its subset {subset}{efforts}", other)
        elif own.controls:
            best = solved_rival(f"a schedule of {subset} that it could follow", other)
            runners_up = (
                replace(best, schedule=each.trajectory.controls, objective=each.objective)
                for each in other.search.local_optima[1:]
                if each.trajectory
            )
            for rival in (each for each in (best, *runners_up) if referee.beats(each, own)):
                if rival.schedule and (run := _followed(own, rival.schedule, referee.settings.tol)):
                    yield replace(rival, objective=run.objective)


def _followed(own: Solution, schedule: Piecewise, tol: float) -> Simulation | None:
    """The simulation of a larger strategy's schedule, if the strategy of `own` allows it."""
    model, used = own.model, selection_of(own)
    levels = schedule.on(schedule.breaks, np.linspace(-1, 1, 5))
    needs_more = any(
        np.abs(levels[..., k] - u.off).max() > UNUSED * min(u.max - u.min, 1 + abs(u.off))
        for k, (name, u) in enumerate(model.controls.items())
        if name not in used
    )
    if needs_more or not is_held(model, schedule, used):
        return None
    run = carried_out(model, schedule, used, tol)
    return run if run and not broken(run, used) else None


def never_off(model: Model) -> set[str]:
    """The controls whose bounds exclude their off value, so that in use they cannot be off."""
    return {
        name
        for name, each in model.controls.items()
        if not each.min <= each.off <= each.max
        or any(_excludes(model, formula, each.off, key) for key, formula in each.varying.items())
    }


def _excludes(model: Model, bound: Expression, off: float, side: str) -> bool:
    """Whether a bound that varies in time ever excludes the value `off`."""
    assert model.horizon is not None
    levels = values(model.system, [bound], np.linspace(0, model.horizon.max, SAMPLES)) - off
    return bool((levels > 0 if side == "min" else levels < 0).any())


def can_copy(solution: Solution, other: Solution) -> bool:
    """Whether the strategy of one solution is free to follow the schedule of the other."""
    model = solution.model
    always_on, rounds = never_off(model), model.grouping.pulsed_values

    def allows(name: str) -> bool:
        control = model.controls[name]
        own, theirs = solution.efforts.get(name), other.efforts.get(name)
        if name not in other.controls:
            return name not in solution.controls or (
                own in (None, CONSTANT) and name not in always_on
            )
        if name not in solution.controls or own not in (None, CONSTANT) or own == theirs:
            return name in solution.controls and own == theirs
        if theirs is None or theirs == CONSTANT:
            return own is None
        steady = not names_used([parse(theirs)], model.definitions) & {TIME, *model.series}
        if name in always_on or (own == CONSTANT and (control.varying or name in rounds)):
            return False  # a given effort may be off, and may differ from round to round
        return steady or not (own or control.step)

    return all(map(allows, model.controls))


def uncontrolled_run(idle: Solution) -> Simulation | None:
    """The simulation with no control, even if it breaks a constraint. None if it diverges."""
    if idle.status == "optimal":
        return idle
    try:
        simulation = simulate(idle.model)
    except OcpError:
        return None
    return simulation if math.isfinite(simulation.horizon) and simulation.trajectory else None
