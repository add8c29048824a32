"""The studies at the points of a scan, as they accumulate.

The work at one point of a scan: its own study, and then its neighbours' schedules as rivals.

Continuation alone would follow a local optimum past the point at which another wins. So each point
has the whole global search, and the warm starts from its neighbours, on both sides, come on top.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

from ocp.analysis.ranges import Range
from ocp.analysis.ranking.result import Basis, Study
from ocp.analysis.ranking.run import solve_study
from ocp.analysis.ranking.solving import Progress, received, second_look, strategies_of
from ocp.analysis.rivals import improved
from ocp.analysis.single.run import solve_with
from ocp.analysis.transfer import best_rival, carried_out, is_beaten, schedule_in, transferred
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import entry_name, versions
from ocp.errors import InputError
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.checkpoint import Resumable
from ocp.parallel.workers import Crash, Workers
from ocp.problem.answer import usable
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.results.solution import Simulation, Solution, selection_of
from ocp.solvers.optima import SAME, separation
from ocp.solvers.settings import Settings
from ocp.verify.tolerances import refuted


@dataclass(frozen=True, eq=False)
class Solved:
    """A study without its trajectories, which would fill the memory of a large scan.

    `schedules` has, for each strategy that was solved, the best and then any runner-up.
    """

    solutions: Mapping[str, Solution]
    uncontrolled: Simulation | None
    schedules: Mapping[str, tuple[Piecewise, ...]]


def solve_point(model: Model, settings: Settings) -> Solved:
    study = solve_study(model, Workers(1), None, sweep=False, **settings.options)
    idle = study.uncontrolled
    return _kept(study.solutions, idle and Simulation(model=model, outcomes=idle.outcomes), {})


def challenge_point(
    model: Model, solved: Solved, offers: Mapping[str, Sequence[Piecewise]], settings: Settings
) -> Solved | None:
    """The point after each strategy has met the schedules offered, or None if nothing changed."""
    before = {name: _restored(model, solved, name) for name in solved.solutions}
    after = {name: _challenged(before[name], each, settings) for name, each in offers.items()}
    if all(each is before[name] for name, each in after.items()):
        return None
    solutions = before | after
    by_strategy: dict[tuple[str, ...], Solution] = {
        selection_of(each): each for each in solutions.values()
    }
    by_strategy = second_look(model, by_strategy, {}, Workers(1), settings)
    solutions = {name: by_strategy[selection_of(each)] for name, each in solutions.items()}
    unchanged = {n: s for n, s in solved.schedules.items() if solutions[n] is before[n]}
    return _kept(solutions, solved.uncontrolled, unchanged)


def _challenged(answer: Solution, offers: Sequence[Piecewise], settings: Settings) -> Solution:
    """`answer` itself, unless a warm start leads to a better one or a rival refutes it."""
    model, used, best = answer.model, selection_of(answer), answer
    offers = [transferred(model, each, used) for each in offers]
    if usable(answer) and answer.trajectory:
        strategy, own = Strategy.of(problem_of(model.system), used), answer.trajectory.controls
        if distinct := [each for each in offers if separation(strategy, each, own) > SAME]:
            descended = improved(settings, answer, distinct)
            best = answer if descended.objective == answer.objective else descended
    rival = best_rival(model, offers, used)

    def beaten(solution: Solution) -> bool:
        return rival is not None and is_beaten(solution, rival, settings.tol)

    if not usable(best) or beaten(best):
        again = solve_with(replace(settings, starts=len(offers)), model, used, offers)
        best = again if usable(again) else best
    if rival is not None and beaten(best) and (usable(best) or best.status == "infeasible"):
        return refuted(best, "the schedule of a neighbouring point", rival)
    return best


def _restored(model: Model, solved: Solved, name: str) -> Solution:
    solution, schedules = solved.solutions[name], solved.schedules.get(name)
    run = carried_out(model, schedules[0], selection_of(solution)) if schedules else None
    return replace(solution, trajectory=run.trajectory if run else None)


def _kept(
    solutions: Mapping[str, Solution],
    uncontrolled: Simulation | None,
    known: Mapping[str, tuple[Piecewise, ...]],
) -> Solved:
    light, schedules = {}, dict(known)
    for name, each in solutions.items():
        optima = each.search.local_optima
        curves = [each.trajectory, *(optimum.trajectory for optimum in optima)]
        if usable(each) and each.controls and each.trajectory:
            schedules.setdefault(name, tuple(path.controls for path in curves if path))
        search = replace(
            each.search, local_optima=tuple(replace(o, trajectory=None) for o in optima)
        )
        light[name] = replace(each, trajectory=None, search=search, history=(), mesh=((), ()))
    return Solved(FrozenMap(light), uncontrolled, FrozenMap(schedules))


Place: TypeAlias = tuple[float, ...]  # a value in each range


def model_at(model: Model, ranges: Sequence[Range], place: Place) -> Model:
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


@dataclass(eq=False)
class Studies:
    """`found` has the study at each place. No result depends on the order in which tasks finish."""

    model: Model
    ranges: Sequence[Range]
    basis: Basis | None
    settings: Settings
    work: Resumable
    progress: Progress | None = None
    found: dict[Place, Study] = field(default_factory=dict)
    resumed: int = 0
    _solved: dict[Place, Solved] = field(default_factory=dict)
    _offered: set[tuple[Place, str, bytes]] = field(default_factory=set)

    def solve(self, places: Iterable[Place]) -> None:
        """Add the study at each place. Values that make no model give one that has failed."""
        models: dict[str, tuple[Place, Model]] = {}
        for place in (each for each in places if each not in self.found):
            try:
                model = model_at(self.model, self.ranges, place)
                models[model.fingerprint] = place, model
            except InputError as error:
                self._keep(place, self.model, Crash(str(error)))
        tasks = {
            key: partial(solve_point, each, self.settings) for key, (_, each) in models.items()
        }
        # One more stands for the work that follows these.
        total, before = len(self.found) + len(tasks) + 1, self.work.resumed
        for key, solved in self.work.stream(tasks):
            self._keep(*models[key], solved)
            if self.progress:
                self.progress(len(self.found), total)
        self.resumed += self.work.resumed - before

    def exchange(self, neighbours: Sequence[tuple[Place, Place]]) -> None:
        """Offer each point its neighbours' schedules, until none has been left untried.

        An optimum that one point finds thus spreads to every point at which it wins.
        """
        while offers := self._new_offers(neighbours):
            tasks: dict[str, Callable[[], Solved | None]] = {}
            places = {}
            for place, offered in offers.items():
                model, solved = self.found[place].model, self._solved[place]
                key = f"{model.fingerprint} {_digest(solved.schedules)} {_digest(offered)}"
                tasks[key] = partial(challenge_point, model, solved, offered, self.settings)
                places[key] = place, model
            for key, result in self.work.stream(tasks):
                if result is not None:
                    self._keep(*places[key], result)
                if self.progress:
                    self.progress(len(self.found), len(self.found) + 1)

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
                    if (offer := (target, name, _identity(schedule))) not in self._offered:
                        self._offered.add(offer)
                        offers.setdefault(target, {}).setdefault(name, []).append(schedule)
        return offers

    def _keep(self, place: Place, model: Model, solved: Solved | Crash) -> None:
        # A checkpoint holds no model.
        solutions = {
            name: received(model, used, solved)
            if isinstance(solved, Crash)
            else replace(solved.solutions[name], model=model)
            for name, used in strategies_of(model).items()
        }
        if isinstance(solved, Crash):
            self._solved.pop(place, None)
            solved = Solved(solutions, None, {})
        else:
            self._solved[place] = replace(solved, solutions=solutions)
        self.found[place] = Study(
            model=model,
            solutions=FrozenMap(solutions),
            sweeps=FrozenMap(),
            uncontrolled=solved.uncontrolled and replace(solved.uncontrolled, model=model),
            basis=self.basis,
            tol=self.settings.tol,
            seconds=sum(each.seconds for each in solutions.values()),
            versions=versions(),
            settings=self.settings,
        )


def _identity(schedule: Piecewise) -> bytes:
    return hashlib.sha256(schedule.breaks.tobytes() + schedule.coefficients.tobytes()).digest()


def _digest(schedules: Mapping[str, Sequence[Piecewise]]) -> str:
    parts = [(name, [_identity(each) for each in own]) for name, own in schedules.items()]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
