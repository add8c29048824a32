"""Solving strategies on a runner, and challenging each answer with schedules from elsewhere.

Solves are local, so a schedule that was found for another strategy, budget or value may be better.
Each analysis says which schedules a strategy could follow. The `Referee` does the rest: it solves
again from them, keeps the better answer, and withdraws one that is still beaten.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np

from ocp.analysis.single.run import has_blocks, solve_with
from ocp.analysis.transfer import is_allowed, is_exactly_allowed
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.checkpoint import Checkpoint
from ocp.parallel.runner import Crash, Key, Progress, Runner
from ocp.passes import blocks
from ocp.passes.pipeline import Pipeline
from ocp.problem.answer import Answer, AnyAnswer, Search, usable
from ocp.results.solution import Simulation, Solution, selection_of
from ocp.solvers.optima import DIFFERENT, search, separation
from ocp.solvers.settings import Settings
from ocp.solvers.task import Task
from ocp.system.parts import Selection
from ocp.system.whole import chosen_whole
from ocp.verify.tolerances import LOOSEST, Score, refuted

SCALE_RTOL = 1e-9  # of the replay that measures an objective's scale


@dataclass(frozen=True, eq=False)
class Solve:
    """A task: one strategy, with the `given` schedules among its starts."""

    settings: Settings
    model: Model
    used: tuple[str, ...]
    given: Sequence[Piecewise] = ()

    def __call__(self) -> Answer:
        return without_model(solve_with(self.settings, self.model, self.used, self.given))

    def solution(self, result: Answer | Crash) -> Solution:
        """The task's result in the model's names, with a crash as a failed solve."""
        if isinstance(result, Crash):
            result = Answer(
                controls=tuple(self.used),
                efforts=Selection.of(self.used).texts,
                method=self.settings.method,
                status="failed",
                message=result.message,
            )
        return Solution(model=self.model, **vars(result))


def solve_each(
    runner: Runner,
    solves: Mapping[Key, Solve],
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> dict[Key, Solution]:
    """The solution of each task, verified or not."""
    results = runner.map(solves, progress, checkpoint)
    return {key: solves[key].solution(result) for key, result in results.items()}


def without_model(solution: Solution) -> Answer:
    """The part of a solution that travels between processes, and is saved."""
    return Answer(**{each.name: getattr(solution, each.name) for each in fields(Answer)})


def verified_schedule(answer: Answer) -> Piecewise | None:
    """The answer's controls, if they are verified to some tolerance."""
    return answer.trajectory.controls if answer.trajectory and usable(answer) else None


def objective_scale(solution: Solution) -> float:
    """What a difference from its objective is relative to, by `Trajectory.objective_scale`."""
    assert solution.trajectory is not None
    return blocks.objective_scale(solution.model.system, solution.trajectory.controls, SCALE_RTOL)


@dataclass(frozen=True, eq=False)
class Rival:
    """A schedule that a strategy could follow, and its objective there. Messages use its `name`.

    `error` is absolute, and by default that of the answer challenged. `excess` is how far it is
    known to pass each constraint: its lead must be more than that could buy. A rival that may have
    gained from an unknown excess is not `decisive`: it offers a start, and refutes nothing.
    """

    name: str
    schedule: Piecewise | None
    objective: float
    error: float | None = None
    excess: Mapping[str, float] = field(default_factory=dict)
    decisive: bool = True


def solved_rival(name: str, solution: Solution) -> Rival:
    """A verified solution, as a rival to a strategy that can copy it."""
    return Rival(name, verified_schedule(solution), solution.objective, Score.of(solution).error)


def simulated_rivals(
    name: str, runs: Iterable[Simulation | None], used: tuple[str, ...]
) -> list[Rival]:
    """A rival for each of the `runs` whose schedule the strategy `used` is allowed."""
    return [
        Rival(name, run.trajectory.controls, run.objective, decisive=is_exactly_allowed(run, used))
        for run in runs
        if run and run.trajectory and is_allowed(run, used)
    ]


class Referee:
    """Compares answers with rivals, and solves again on `runner` (by default, in this process).

    An objective that is smaller than `scale` is taken to be no more accurate than one that large.
    Every method returns an answer that it has not changed as the same object.
    """

    def __init__(self, settings: Settings, runner: Runner | None = None, scale: float = 0.0):
        self.settings, self.runner, self._scale = settings, runner or Runner(), scale

    def counts(self, answer: Answer) -> bool:
        """Whether the answer is good enough to be kept, and to need beating."""
        return usable(answer)

    def score(self, answer: Answer) -> Score:
        """The answer's objective, with the error that its status allows."""
        tol = max(self.settings.tol, answer.achieved_tol or 0.0)
        claim = Score.of(answer, tol)
        return Score(claim.value, max(claim.error, tol * self._scale))

    def solved_from(
        self,
        answers: Mapping[Key, Solution],
        starts: Mapping[Key, Sequence[Piecewise]],
        local: bool,
    ) -> dict[Key, Solution]:
        """A new solution from the `starts` of each key, and unless `local` from a new search."""
        solves = {
            key: Solve(
                self.settings.local(given) if local else self.settings,
                answers[key].model,
                selection_of(answers[key]),
                given,
            )
            for key, given in starts.items()
        }
        return solve_each(self.runner, solves)

    def beats(self, rival: Rival, answer: Answer) -> bool:
        """Whether errors cannot explain the rival's lead. An answer that does not count loses."""
        if not self.counts(answer):
            return True
        claim = self.score(answer)
        error = claim.error if rival.error is None else rival.error
        for name, excess in rival.excess.items():
            error += 2 * abs(answer.constraints[name].shadow_price) * excess
        return Score(-rival.objective if answer.maximize else rival.objective, error).beats(claim)

    def judged(self, answer: AnyAnswer, rivals: Iterable[Rival]) -> AnyAnswer:
        """`answer`, no longer optimal or infeasible if a decisive rival beats it."""
        claims = self.counts(answer) or answer.status == "infeasible"
        winner = self._winner(answer, (each for each in rivals if each.decisive))
        return refuted(answer, winner.name, winner.objective) if claims and winner else answer

    def challenged(
        self,
        answers: Mapping[Key, Solution],
        rivals: Mapping[Key, Sequence[Rival]],
        *,
        local: bool = False,
    ) -> dict[Key, Solution]:
        """`answers`, with each that is beaten solved again from its best rival, and then judged."""
        starts = {
            key: [winner.schedule] if winner.schedule else []
            for key, own in rivals.items()
            if not _is_withdrawn(answers[key]) and (winner := self._winner(answers[key], own))
        }
        best = dict(answers)
        for key, new in self.solved_from(answers, starts, local).items():
            standing = self.judged(answers[key], rivals[key])
            best[key] = self.judged(self._better(standing, new), rivals[key])
        return best

    def improved(
        self, answers: Mapping[Key, Solution], starts: Mapping[Key, Sequence[Piecewise]]
    ) -> dict[Key, Solution]:
        """`answers`, with any better optimum that their `starts` lead to, feasible or not."""
        starts = {key: each for key, each in starts.items() if not _is_withdrawn(answers[key])}
        again = self.solved_from(answers, starts, local=True)
        return {**answers, **{key: self._better(answers[key], new) for key, new in again.items()}}

    def explored(
        self, answers: Mapping[Key, Solution], offers: Mapping[Key, Sequence[Piecewise]]
    ) -> dict[Key, Solution]:
        """As `improved`, but a cheap descent first discards the offers that cannot win."""
        tasks = {
            key: partial(_promising, self.settings, answers[key], self.score(answers[key]), each)
            for key, each in offers.items()
            if self.counts(answers[key])
            and answers[key].trajectory
            and not has_blocks(answers[key].model)
        }
        starts = {key: each for key, each in offers.items() if key not in tasks}
        counted = dict(answers)
        for key, result in self.runner.map(tasks).items():
            if not isinstance(result, Crash):
                (starts[key], tried), own = result, answers[key].search
                counted[key] = replace(answers[key], search=replace(own, starts=own.starts + tried))
        return self.improved(counted, {key: each for key, each in starts.items() if each})

    def _winner(self, answer: Answer, rivals: Iterable[Rival]) -> Rival | None:
        """The best of the rivals that beat the answer."""
        better = (each for each in rivals if self.beats(each, answer))
        return (max if answer.maximize else min)(better, key=lambda r: r.objective, default=None)

    def _better(self, answer: Solution, new: Solution) -> Solution:
        """`new` if it is the better. If it is better but unverified, `answer` is withdrawn."""
        if not self.counts(answer):
            return new if self.counts(new) else answer
        if self.counts(new):
            return _succeeding(answer, new) if self.score(new).beats(self.score(answer)) else answer
        if not (new.trajectory and all(each.satisfied for each in new.constraints.values())):
            return answer
        leeway = Score.of(answer, LOOSEST / 10).error  # more than passing a limit could gain it
        name = "a schedule that could not be verified"
        return self.judged(answer, [Rival(name, None, new.objective, leeway)])


def _is_withdrawn(answer: Answer) -> bool:
    """Whether a rival has refuted it. That is final: a new solve may find the same optimum."""
    return answer.evidence is not None and "rival" in answer.evidence.failed_checks


def _succeeding(beaten: Solution, better: Solution) -> Solution:
    """`better`, with the history of both solves and `beaten` as its runner-up."""
    optima = [
        replace(each, trajectory=None if rank else beaten.trajectory)
        for rank, each in enumerate(beaten.search.local_optima)
    ]
    starts = beaten.search.starts + better.search.starts
    return replace(
        better,
        search=Search(starts, (*better.search.local_optima[:1], *optima)),
        history=beaten.history + better.history,
        seconds=beaten.seconds + better.seconds,
    )


def _promising(
    settings: Settings, answer: Solution, score: Score, schedules: Sequence[Piecewise]
) -> tuple[list[Piecewise], int]:
    """The schedules of other basins that could beat `answer`, and how many starts were tried."""
    assert answer.trajectory is not None
    if chosen_whole(answer.model.system, selection_of(answer)):  # which no descent can judge
        return list(schedules), 0
    form = Pipeline(answer.model.system, selection_of(answer))
    with np.errstate(all="ignore"):
        own, *given = map(form.forward, [answer.trajectory.controls, *schedules])
        basins = search(Task(form.strategy, settings.local(given)), given)
    others = [
        form.back(each.controls)
        for each in basins.ranked
        if each.feasible
        and not score.beats(reached := Score(each.objective, each.error))
        and (reached.beats(score) or separation(form.strategy, each.controls, own) > DIFFERENT)
    ]
    return others, basins.starts
