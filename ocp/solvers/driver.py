"""The method, from a strategy to its best verified schedule.

1. Search: a multistart on coarse schedules finds the basins of the objective.
2. Solve, estimate and refine: find the optimum of each basin that could hold the best, loosely at
   first, and then to the tolerance for those that still could.
3. Verify: an answer stands only if it passes every check and no other schedule beats it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from ocp.numerics.piecewise import Piecewise
from ocp.problem.solution import Search
from ocp.solvers.optima import summary
from ocp.solvers.race import LOSER_TOL, Race
from ocp.solvers.refinement import Refinement
from ocp.solvers.rounds import FIRST_TOL
from ocp.solvers.search.multistart import CONTENDERS, TIE, Basin, Multistart
from ocp.solvers.task import Task
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST

# The share of the time limit that the search may take.
SEARCH_SHARE = 0.4
# How many basins are solved for the list of local optima, within as much work again as
# the best has taken, but about a second's at most.
MOST_OPTIMA = 10
LISTING_WORK = 2e5
CUT_SHORT = "The time limit cut the search short, so it may have missed a better optimum."
UNFINISHED = (
    f"Many local optima lie within {TIE:.0%} of the best, and the search was still finding more, "
    "so it may have missed a slightly better one. Try more --starts, or another --seed."
)


@dataclass(frozen=True, eq=False)
class Basins:
    """What a search found, best first, and any `warnings` that it may have missed something."""

    found: list[Basin]
    starts: int
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Result:
    """The best answer, if there is any, and why refinement got no further."""

    estimate: ErrorEstimate | None
    reason: str = ""
    search: Search = field(default_factory=Search)
    warnings: tuple[str, ...] = ()


def search(task: Task, given: Sequence[Piecewise]) -> Basins:
    """The `given` schedules are among the starts."""
    settings = task.settings
    multistart = Multistart(task.strategy, settings.seed, lambda: task.overdue(SEARCH_SHARE))
    found = multistart.run(settings.starts, given)
    warnings = (CUT_SHORT,) * multistart.interrupted + (UNFINISHED,) * multistart.unfinished
    return Basins(found, multistart.starts, warnings)


def optimise(
    task: Task,
    basins: Basins,
    given: Sequence[Piecewise] = (),
    method: type[Refinement] = Refinement,
) -> Result:
    """The best of the basins' optima. It is no worse than any feasible `given` schedule."""
    race, tol, found = Race(task, method), task.settings.tol, basins.found
    for basin in found[:CONTENDERS]:
        if race.could_win(basin, found[0]):
            race.enter(basin, tol if len(found) == 1 else max(tol, FIRST_TOL))
    race.finish()
    for schedule in given:
        race.challenge(schedule)
    if not race.entries:
        return Result(None, "no start could be replayed")

    # Basins that cannot win are solved loosely too, so that the user can be shown them.
    allowed = task.work + min(max(task.work, LISTING_WORK / 4), LISTING_WORK)
    for basin in found[:MOST_OPTIMA]:
        if basin.feasible and task.work < allowed:
            race.enter(basin, LOSER_TOL, allowed - task.work)
    race.finish()

    leader = race.leader()
    if leader.best.meets(LOOSEST):
        leader.examine(leader.best)
    optima = summary(leader.best, [each.best for each in race.entries.values()], basins.starts)
    return Result(leader.best, leader.reason, optima, basins.warnings)
