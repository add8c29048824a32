"""The local optima of a solve: the starts that the search gives, and which answers are distinct."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise, with_stops
from ocp.problem.answer import Answer, LocalOptimum, Search
from ocp.problem.strategy import Strategy
from ocp.solvers.answers import Start, starting_point
from ocp.solvers.search.descent import BETWEEN
from ocp.solvers.search.landscape import TIE
from ocp.solvers.search.multistart import Basins, multistart
from ocp.solvers.task import MAX_SECONDS, Task
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST, Score, withdrawn
from ocp.verify.verdict import curves

# Schedules are compared by their running totals, which ignore how a switch is smeared. Answers this
# close, as a share of the total effort, are one optimum; this far apart, different policies.
SAME = 0.02
DIFFERENT = 0.1
SAMPLES = 500

# The share of the time limit that the search may take.
SEARCH_SHARE = 0.4
# The basins that are followed up, and so the most local optima that are listed.
MOST_BASINS = 10
# How many times as long a limit is advised, where one has cut the search short.
LONGER = 5


def search(task: Task, given: Sequence[Piecewise]) -> Basins:
    """The basins of the task's problem. The `given` schedules are among the starts."""
    starts, seed = task.settings.starts, task.settings.seed
    return multistart(task.strategy, given, starts, seed, lambda: task.overdue(SEARCH_SHARE))


def replayed(task: Task, basins: Basins, given: Sequence[Piecewise] = ()) -> list[Start]:
    """A start for each basin and each `given` schedule, unless it cannot be replayed."""
    starts = []
    for basin in basins.ranked[:MOST_BASINS]:
        with suppress(DivergedError):
            estimate = starting_point(task.strategy, basin.controls, basin.multipliers)
            starts.append(Start(estimate, Score(basin.objective, basin.error)))
    for schedule in given:
        with suppress(DivergedError):
            # The search has descended from it, so it promises no more than its own objective.
            estimate = starting_point(task.strategy, schedule)
            reached = estimate.as_rival
            starts.append(Start(estimate, Score(reached.value + reached.error, 0.0)))
    return starts


def cut_short(answer: Answer, task: Task) -> Answer:
    """`answer`, withdrawn because time ran out while the search was still gaining."""
    limit = task.settings.time_limit or MAX_SECONDS
    message = (
        f"The time limit of {limit:g} s ended the search while it was still finding better "
        f"schedules. Use --time-limit {max(LONGER * limit, MAX_SECONDS):g}."
    )
    return withdrawn(answer, "search", message)


def summary(best: ErrorEstimate, answers: Sequence[ErrorEstimate], basins: Basins) -> Search:
    """The distinct optima among `answers`, best first.

    A schedule can stall where there is no optimum. So an unverified answer is listed only as the
    runner-up, if it is far from the best and the search's descent converged there.
    """
    sign, distinct = best.strategy.problem.sign, [best]
    for answer in sorted(answers, key=lambda each: each.residuals.lagrangian):
        credible = answer.meets(LOOSEST) or (len(distinct) == 1 and _stands(answer, best, basins))
        new = credible and not any(same(answer, each) for each in distinct)
        if new and not _slides_to(answer, best):
            distinct.append(answer)
    optima = []
    for rank, each in enumerate(distinct):
        shown = curves(each) if rank == 1 and _apart(each, best) > DIFFERENT else None
        optima.append(LocalOptimum(sign * each.trajectory.objective, each.meets(LOOSEST), shown))
    return Search(basins.starts, tuple(optima))


def same(one: ErrorEstimate, other: ErrorEstimate) -> bool:
    """Whether two answers are one optimum: their schedules are close, and neither is better."""
    tol = max(each.residuals.tolerances.objective for each in (one, other))
    first, second = one.as_answer(tol), other.as_answer(tol)
    if one is other or first.beats(second) or second.beats(first):
        return one is other
    return _apart(one, other) < SAME


def separation(strategy: Strategy, one: Piecewise, other: Piecewise) -> float:
    """How far apart two schedules' running totals get, as a share of the total effort."""
    shares, ends = (np.arange(SAMPLES) + 0.5) / SAMPLES, (one.breaks[-1], other.breaks[-1])
    sizes = strategy.sizes(np.maximum(one.peaks(), other.peaks()))
    a, b = ((u(shares * u.breaks[-1]) - strategy.problem.off) / sizes for u in (one, other))
    effort = max(np.abs(a).sum(), np.abs(b).sum(), 1e-3 * SAMPLES)
    apart = np.abs(np.cumsum(a - b, axis=0)).max(initial=0.0) / effort
    return float(apart + abs(math.log(ends[0] / ends[1])))


def _apart(one: ErrorEstimate, other: ErrorEstimate) -> float:
    return separation(one.strategy, one.trajectory.controls, other.trajectory.controls)


def _slides_to(worse: ErrorEstimate, best: ErrorEstimate) -> bool:
    """Whether a near tie only improves as `best` takes over from it, from either end of time.

    Where the objective is flat, a mesh can hold a switch at a time that is no optimum.
    """
    strategy, height = worse.strategy, worse.residuals.lagrangian
    near = height - best.residuals.lagrangian < TIE * best.trajectory.objective_size
    if not near or strategy.held.any() or strategy.problem.horizon.free:
        return False
    own, other = worse.trajectory.controls, best.trajectory.controls
    times = (np.arange(SAMPLES) + 0.5) / SAMPLES * own.breaks[-1]
    apart = np.abs(own(times) - other(times)) / strategy.sizes(own.peaks())
    totals = apart.sum(axis=1).cumsum()

    def gains(first: Piecewise, second: Piecewise, share: float) -> bool:
        spliced = _spliced(first, second, np.interp(share * totals[-1], totals, times))
        try:
            score = starting_point(strategy, spliced, worse.residuals.multipliers).as_rival
        except DivergedError:
            return False
        return score.value <= height + worse.as_rival.error

    return all(gains(other, own, share) for share in BETWEEN) or all(
        gains(own, other, 1 - share) for share in BETWEEN
    )


def _spliced(first: Piecewise, second: Piecewise, time: float) -> Piecewise:
    breaks = with_stops(first.breaks, np.append(second.breaks, time))
    terms = max(each.coefficients.shape[1] for each in (first, second))
    early, late = (
        np.pad(series, [(0, 0), (0, terms - series.shape[1]), (0, 0)])
        for series in (each.split(breaks).coefficients for each in (first, second))
    )
    return Piecewise(breaks, np.where((breaks[1:] <= time)[:, None, None], early, late))


def _stands(answer: ErrorEstimate, best: ErrorEstimate, basins: Basins) -> bool:
    """Whether an unverified answer is a feasible minimum of the search, far from `best`."""
    value = answer.residuals.lagrangian
    return (
        any(each.converged and abs(each.objective - value) <= each.error for each in basins.ranked)
        and answer.residuals.feasibility.violation < LOOSEST
        and _apart(answer, best) > 3 * DIFFERENT
    )
