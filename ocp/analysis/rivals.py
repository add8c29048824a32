"""Trying, on one strategy, the schedules that were found for others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ocp.analysis.single.run import solve_with
from ocp.numerics.piecewise import Piecewise
from ocp.passes.pipeline import Pipeline
from ocp.problem.answer import Search
from ocp.results.solution import Solution, selection_of
from ocp.solvers.optima import DIFFERENT, search, separation
from ocp.solvers.settings import Settings
from ocp.solvers.task import Task
from ocp.verify.tolerances import LOOSEST, Score, refuted


def _is_better(unverified: Solution, answer: Solution, tol: float) -> bool:
    """Whether it is feasible, and the better by more than the constraints' leeway could gain."""
    feasible = unverified.trajectory and all(c.satisfied for c in unverified.constraints.values())
    reached = Score(Score.of(unverified).value, Score.of(answer, LOOSEST / 10).error)
    return bool(feasible) and reached.beats(Score.of(answer, tol))


def improved(settings: Settings, answer: Solution, schedules: Sequence[Piecewise]) -> Solution:
    """`answer`, or a better local optimum that one of the `schedules` leads to.

    If one leads to a better schedule that cannot be verified, `answer` is withdrawn.
    """
    assert answer.trajectory is not None
    used = selection_of(answer)
    form, own = Pipeline(answer.model.system, used), answer.trajectory
    strategy = form.strategy
    score = Score.of(answer, settings.tol)
    with np.errstate(all="ignore"):
        mine, *given = map(form.forward, [own.controls, *schedules])
        basins = search(Task(strategy, replace(settings, starts=len(schedules))), given)
    others = [
        form.back(each.controls)
        for each in basins.ranked
        if each.feasible
        and not score.beats(Score(each.objective, each.error))
        and (
            Score(each.objective, each.error).beats(score)
            or separation(strategy, each.controls, mine) > DIFFERENT
        )
    ]
    starts, optima = answer.search.starts + basins.starts, answer.search.local_optima
    if others:
        found = solve_with(replace(settings, starts=len(others)), answer.model, used, others)
        if found.achieved_tol and Score.of(found, found.achieved_tol).beats(score):
            beaten = [replace(each, trajectory=None if k else own) for k, each in enumerate(optima)]
            optima = (found.search.local_optima[0], *beaten)
            answer = replace(
                found,
                history=answer.history + found.history,
                seconds=answer.seconds + found.seconds,
            )
        elif _is_better(found, answer, settings.tol):
            answer = refuted(answer, "a schedule that could not be verified", found.objective)
    return replace(answer, search=Search(starts, optima))
