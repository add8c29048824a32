"""Solving every strategy of a model.

Which strategies are free to follow the schedules of others, and so can do no worse.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import TypeAlias

import numpy as np

from ocp.analysis.ranking.sweeps import SweepResult, crashed_sweeps, run_sweeps
from ocp.analysis.rivals import improved
from ocp.analysis.single.run import attempt, simulate
from ocp.analysis.transfer import broken, carried_out, is_held
from ocp.common.frozen import FrozenMap
from ocp.errors import OcpError
from ocp.expr.parser import parse
from ocp.expr.tree import TIME, Expression, names_used
from ocp.model.controls import SAMPLES
from ocp.model.model import Model
from ocp.model.sections import NO_CONTROL
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.workers import Crash, Workers
from ocp.passes.rewriting import values
from ocp.problem.answer import usable
from ocp.results.solution import Simulation, Solution, selection_of
from ocp.solvers.settings import Settings
from ocp.system.parts import CONSTANT, Selection
from ocp.verify.tolerances import Score, refuted


def freedom(used: tuple[str, ...]) -> tuple[int, int, int]:
    """An order in which no strategy comes before one that it can copy."""
    efforts = list(Selection.of(used).efforts.values())
    return len(used), -len(efforts), efforts.count(CONSTANT)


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


Controls: TypeAlias = tuple[str, ...]
Progress: TypeAlias = Callable[[int, int], None]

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
    workers: Workers,
    settings: Settings,
    *,
    sweep: bool = False,
    progress: Progress | None = None,
) -> tuple[Mapping[str, Solution], Mapping[str, SweepResult]]:
    """Each strategy's solution and, with `sweep`, what the sweeps make of it."""
    strategies = strategies_of(model)
    # The largest take longest, so they go first.
    subsets = sorted(dict.fromkeys(strategies.values()), key=len, reverse=True)
    solutions: dict[Controls, Solution] = {}
    sweeps: dict[Controls, SweepResult] = {}
    swept: dict[Controls, Solution | None] = {}

    def note() -> None:
        if progress:
            progress(len(solutions) + len(sweeps), len(subsets) * (1 + sweep))

    solves = (partial(attempt, model, used, **settings.options) for used in subsets)
    for index, result in workers.stream(solves):
        solutions[subsets[index]] = received(model, subsets[index], result)
        note()
    # The sweeps are tasks of their own, so that a crash in one costs no solution.
    found = (solutions[used] for used in subsets if sweep)
    starts_of = (s.trajectory.controls if s.trajectory and usable(s) else None for s in found)
    tasks = (
        partial(run_sweeps, model, *each, settings)
        for each in zip(subsets, starts_of, strict=False)
    )
    for index, outcome in workers.stream(tasks):
        if isinstance(outcome, Crash):
            sweeps[subsets[index]] = crashed_sweeps(outcome)
        else:
            sweeps[subsets[index]], swept[subsets[index]] = outcome
        note()
    solutions = _shared({used: solutions[used] for used in subsets}, workers, settings)
    solutions = second_look(model, solutions, swept, workers, settings)
    return (
        FrozenMap({name: solutions[used] for name, used in strategies.items()}),
        FrozenMap({name: sweeps[used] for name, used in strategies.items() if sweep}),
    )


def _shared(
    solutions: dict[Controls, Solution], workers: Workers, settings: Settings
) -> dict[Controls, Solution]:
    """Where there are several optima, try on each strategy the schedules of its neighbours.

    Neighbours differ by one intervention at most. A purely local study shares nothing.
    """
    solved = {used: each for used, each in solutions.items() if each.achieved_tol and used}
    offers: dict[Controls, list[Piecewise]] = {}
    for used, own in solved.items() if settings.starts != 1 else ():
        near = [each for other, each in solved.items() if _neighbours(each.model, used, other)]
        if near and any(len(each.search.local_optima) > 1 for each in (own, *near)):
            curves = [each.trajectory for each in near]
            curves += [optimum.trajectory for each in near for optimum in each.search.local_optima]
            offers[used] = [each.controls for each in curves if each]
    tasks = (partial(improved, settings, solved[used], each) for used, each in offers.items())
    for index, result in workers.stream(tasks):
        used = list(offers)[index]
        if not isinstance(result, Crash):
            solutions[used] = replace(result, model=solved[used].model)
    return solutions


def _neighbours(model: Model, one: Controls, other: Controls) -> bool:
    return one != other and len(model.grouping.together(set(one) ^ set(other))) <= 1


def second_look(
    model: Model,
    solutions: dict[Controls, Solution],
    swept: Mapping[Controls, Solution | None],
    workers: Workers,
    settings: Settings,
) -> dict[Controls, Solution]:
    """Solve again each strategy that does worse than a solution open to it, starting from that.

    Such a result is a poor local optimum, or falsely infeasible. Smaller strategies go first,
    since the larger are measured against them.
    """
    tol = settings.tol
    for size in sorted(set(map(freedom, solutions))):
        rivals = [
            (used, rival)
            for used, solution in solutions.items()
            if freedom(used) == size
            and (rival := _rival(solution, solutions, swept.get(used), tol)) is not None
        ]
        tasks = (
            partial(attempt, model, used, start=rival, **settings.options) for used, rival in rivals
        )
        for index, result in workers.stream(tasks):
            used, rival = rivals[index]
            again = received(model, used, result)
            kept = again if again.achieved_tol else solutions[used]
            solutions[used] = _judged(kept, rival, tol)
    return solutions


def _rival(
    solution: Solution, solutions: Mapping[Controls, Solution], swept: Solution | None, tol: float
) -> Solution | None:
    """The best verified schedule, of any strategy or of the sweep, that is open to `solution`
    and beats it."""
    model = solution.model
    others: list[Solution] = []
    for each in (each for each in solutions.values() if each is not solution):
        others += [each] if can_copy(solution, each) else _followed(solution, each, tol)
    better = (
        other
        for other in (*others, swept)
        if other and other.achieved_tol and _beaten(solution, other, tol)
    )
    sign = -1 if model.maximize else 1
    return min(better, key=lambda other: sign * other.objective, default=None)


def _followed(solution: Solution, other: Solution, tol: float) -> Iterator[Solution]:
    """Those local optima of another strategy that beat `solution`, and happen to be open to it."""
    model, used = solution.model, selection_of(solution)
    left_out = [(k, u) for k, (name, u) in enumerate(model.controls.items()) if name not in used]
    optima = other.search.local_optima[1:]
    rivals = [
        replace(other, objective=each.objective, trajectory=each.trajectory) for each in optima
    ]
    for rival in [other, *rivals] if other.achieved_tol and used else ():
        if rival.trajectory is None or not _beaten(solution, rival, tol):
            continue
        schedule = rival.trajectory.controls
        levels = schedule.on(schedule.breaks, np.linspace(-1, 1, 5))
        if any(
            np.abs(levels[..., k] - u.off).max() > UNUSED * min(u.max - u.min, 1 + abs(u.off))
            for k, u in left_out
        ) or not is_held(model, schedule, used):
            continue
        if (run := carried_out(model, schedule, used, tol)) and not broken(run, used):
            yield replace(rival, objective=run.objective)


def _beaten(solution: Solution, rival: Solution, tol: float) -> bool:
    claim = solution.achieved_tol
    return claim is None or Score.of(rival).beats(Score.of(solution, max(tol, claim)))


def _judged(solution: Solution, rival: Solution, tol: float) -> Solution:
    claims = solution.achieved_tol or solution.status == "infeasible"
    if not claims or not _beaten(solution, rival, tol):
        return solution
    subset = "+".join(solution.model.grouping.together(rival.controls)) or NO_CONTROL
    name = "the sweep" if rival.method == "sweep" else f"its subset {subset}"
    if not can_copy(solution, rival):
        return refuted(solution, f"a schedule of {subset} that it could follow", rival.objective)
    name += " with a given or constant effort" * (rival.efforts != solution.efforts)
    return refuted(solution, name, rival.objective)


def received(model: Model, used: Controls, result: Solution | Crash) -> Solution:
    """What a worker sent back, with a crash as a failed solve."""
    if isinstance(result, Crash):
        return Solution(
            model=model,
            controls=tuple(used),
            efforts=Selection.of(used).texts,
            method="collocation",
            status="failed",
            message=result.message,
        )
    return replace(result, model=model)  # in place of the worker's copy


def uncontrolled_run(idle: Solution) -> Simulation | None:
    """The simulation with no control, even if it breaks a constraint. None if it diverges."""
    if idle.status == "optimal":
        return idle
    try:
        simulation = simulate(idle.model)
    except OcpError:
        return None
    return simulation if math.isfinite(simulation.horizon) and simulation.trajectory else None
