"""The studies at the points of a scan, each challenged by its neighbours' schedules.

Continuation alone would follow a local optimum past the point at which another wins. So each point
has the whole global search, and the warm starts from its neighbours, on both sides, come on top.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

from ocp.analysis.ranges import Range
from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import Basis
from ocp.analysis.ranking.run import solve_study
from ocp.analysis.ranking.solving import second_look, strategies_of
from ocp.analysis.rivals import Referee, Solve, simulated_rivals, without_model
from ocp.analysis.transfer import carried_out, schedule_in, transferred
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import entry_name, versions
from ocp.errors import InputError
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.checkpoint import Checkpoint, digest
from ocp.parallel.runner import Crash, Progress, Runner, part_of
from ocp.problem.answer import Answer, Totals, usable
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.results.solution import Simulation, Solution, selection_of
from ocp.solvers.optima import SAME, separation
from ocp.solvers.settings import Settings

Place: TypeAlias = tuple[float, ...]  # a value in each range


@dataclass(frozen=True, eq=False)
class Solved:
    """A study without its model and trajectories, which would fill the memory of a large scan.

    `schedules` has, for each strategy that was solved, the best and then any runner-up.
    """

    answers: Mapping[str, Answer]
    uncontrolled: Totals | None
    schedules: Mapping[str, tuple[Piecewise, ...]]


@dataclass(eq=False)
class Studies:
    """`found` has the study at each place so far. With a `directory`, they are saved there."""

    model: Model
    ranges: Sequence[Range]
    basis: Basis | None
    settings: Settings
    runner: Runner
    directory: str | os.PathLike[str] | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        self.found: dict[Place, Study] = {}
        self.resumed = 0  # how many studies were in the checkpoint
        self.checkpoint = Checkpoint(
            self.directory, (self.model.fingerprint, self.settings), Solved
        )
        self._solved: dict[Place, Solved] = {}
        self._offered: set[tuple[Place, str, str]] = set()

    def solve(self, places: Iterable[Place]) -> None:
        """Add the study at each place. Values that make no model give one that has failed."""
        models = {}
        for place in (each for each in places if each not in self.found):
            try:
                models[place] = model_at(self.model, self.ranges, place)
            except InputError as error:
                self._keep(place, self.model, Crash(str(error)))
        tasks = {m.fingerprint: partial(_solve_point, m, self.settings) for m in models.values()}
        progress = part_of(self.progress, len(self.found), 1)  # one stands for the work to follow
        before = self.checkpoint.resumed
        results = self.runner.map(tasks, progress, self.checkpoint)
        self.resumed += self.checkpoint.resumed - before
        for place, model in models.items():
            self._keep(place, model, results[model.fingerprint])

    def exchange(self, neighbours: Sequence[tuple[Place, Place]]) -> None:
        """Offer each point its neighbours' schedules, until none has been left untried.

        An optimum that one point finds thus spreads to every point at which it wins.
        """
        while offers := self._new_offers(neighbours):
            tasks = {}
            for place, offered in offers.items():
                model, solved = self.found[place].model, self._solved[place]
                key = place, model.fingerprint, digest((solved.schedules, offered))
                tasks[key] = partial(_challenge_point, model, solved, offered, self.settings)
            for (place, *_), result in self.runner.map(tasks, None, self.checkpoint).items():
                if result is not None:
                    self._keep(place, self.found[place].model, result)

    def _new_offers(
        self, neighbours: Sequence[tuple[Place, Place]]
    ) -> dict[Place, dict[str, list[Piecewise]]]:
        offers: dict[Place, dict[str, list[Piecewise]]] = {}
        for source, target in (*neighbours, *(pair[::-1] for pair in neighbours)):
            if source not in self._solved or target not in self._solved:
                continue
            here, there = self.found[source].model, self.found[target].model
            for name, schedules in self._solved[source].schedules.items():
                for schedule in (schedule_in(there, here, each) for each in schedules):
                    if (offer := (target, name, digest(schedule))) not in self._offered:
                        self._offered.add(offer)
                        offers.setdefault(target, {}).setdefault(name, []).append(schedule)
        return offers

    def _keep(self, place: Place, model: Model, solved: Solved | Crash) -> None:
        if isinstance(solved, Crash):
            self._solved.pop(place, None)
            answers: Mapping[str, Answer | Crash] = dict.fromkeys(strategies_of(model), solved)
            idle = None
        else:
            self._solved[place], answers, idle = solved, solved.answers, solved.uncontrolled
        solutions = {
            name: Solve(self.settings, model, used).solution(answers[name])
            for name, used in strategies_of(model).items()
        }
        self.found[place] = Study(
            model=model,
            solutions=FrozenMap(solutions),
            sweeps=FrozenMap(),
            uncontrolled=Simulation(model=model, outcomes=idle.outcomes) if idle else None,
            basis=self.basis,
            tol=self.settings.tol,
            seconds=sum(each.seconds for each in solutions.values()),
            versions=versions(),
            settings=self.settings,
        )


def model_at(model: Model, ranges: Sequence[Range], place: Place) -> Model:
    """The model at this place. Raises InputError if its values make none, or other strategies."""
    values = {n: value for each, value in zip(ranges, place, strict=True) for n in each.members}
    try:
        there = model.with_values(**values)
        if there.run_in:
            problem_of(there.system)  # which refuses a run-in that diverges or never settles
        for name, members in model.grouping.pulsed.items():
            if bool(members) != bool(there.grouping.pulsed.get(name)):
                raise there.error(
                    entry_name("controls", name),
                    f"{'none' if members else 'some'} of its pulses fall within the horizon there, "
                    "so the strategies are not the same. Narrow the range.",
                )
        return there
    except InputError as error:
        at = ", ".join(
            f"{each.name} = {value:g}" for each, value in zip(ranges, place, strict=True)
        )
        raise InputError(f"--vary reaches {at}, which makes no model. {error}") from None


def _solve_point(model: Model, settings: Settings) -> Solved:
    study = solve_study(model, Runner(), settings)
    idle = study.uncontrolled
    return _kept(study.solutions, idle and Totals(outcomes=idle.outcomes), {})


def _challenge_point(
    model: Model, solved: Solved, offers: Mapping[str, Sequence[Piecewise]], settings: Settings
) -> Solved | None:
    """The point after each strategy has met the schedules offered, or None if nothing changed."""
    before = {name: _restored(model, solved, name) for name in solved.answers}
    referee, distinct, rivals = Referee(settings), {}, {}
    for name, offered in offers.items():
        used, own = selection_of(before[name]), before[name].trajectory
        strategy = Strategy.of(problem_of(model.system), used)
        moved = [transferred(model, each, used) for each in offered]
        if far := [s for s in moved if not own or separation(strategy, s, own.controls) > SAME]:
            distinct[name] = far
        runs = (carried_out(model, each, used) for each in moved)
        rivals[name] = simulated_rivals("the schedule of a neighbouring point", runs, used)
    after = referee.challenged(referee.explored(before, distinct), rivals, local=True)

    def stands(name: str, answer: Answer) -> bool:
        old = before[name]
        return answer.trajectory is old.trajectory and answer.message == old.message

    if all(stands(name, each) for name, each in after.items()):
        return None
    solutions = second_look(referee, after, rivals)
    unchanged = {n: each for n, each in solved.schedules.items() if stands(n, solutions[n])}
    return _kept(solutions, solved.uncontrolled, unchanged)


def _restored(model: Model, solved: Solved, name: str) -> Solution:
    """A strategy's solution, with the trajectory that its kept schedule gives."""
    solution = Solution(model=model, **vars(solved.answers[name]))
    schedules = solved.schedules.get(name)
    run = carried_out(model, schedules[0], selection_of(solution)) if schedules else None
    return replace(solution, trajectory=run.trajectory if run else None)


def _kept(
    solutions: Mapping[str, Solution],
    uncontrolled: Totals | None,
    known: Mapping[str, tuple[Piecewise, ...]],
) -> Solved:
    """What a scan keeps of these solutions. The `known` schedules stay as they are."""
    answers, schedules = {}, dict(known)
    for name, each in solutions.items():
        optima = each.search.local_optima
        curves = [each.trajectory, *(optimum.trajectory for optimum in optima)]
        if usable(each) and each.controls and each.trajectory:
            schedules.setdefault(name, tuple(path.controls for path in curves if path))
        search = replace(
            each.search, local_optima=tuple(replace(o, trajectory=None) for o in optima)
        )
        light = replace(each, trajectory=None, search=search, history=(), mesh=((), ()))
        answers[name] = without_model(light)
    return Solved(FrozenMap(answers), uncontrolled, FrozenMap(schedules))
