"""The forward-backward sweeps of a study, and the ranking that the textbook one would give."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from ocp.analysis.checking.sweeping import Cause, Swept, cause, excess, is_worse
from ocp.analysis.icer.result import Dominance, Rank, RankingData
from ocp.analysis.rivals import Rival, solved_rival, verified_schedule
from ocp.analysis.single.run import solve_with
from ocp.common.frozen import FrozenMap
from ocp.errors import NotApplicableError
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.runner import Crash, Key, Progress, Runner
from ocp.problem.answer import usable
from ocp.results.solution import Solution, selection_of
from ocp.solvers.settings import Settings
from ocp.solvers.sweeps.settings import SweepSettings
from ocp.solvers.sweeps.textbook import sweep
from ocp.system.parts import Selection

# A cross-check should cost less than the solve that it checks, so the safeguarded sweep aims at
# this accuracy, in at most so many passes.
TOL = 1e-6
PASSES = 24
# An ICER that is off by more than this share disagrees.
ICER_OFF = 0.05


@dataclass(frozen=True)
class TextbookResult(Swept):
    """The papers' sweep, and its place among that sweep's own results. It may also have "failed".

    Unless it `agrees` with the verified result, it has a `cause`. That lies in the sweep of the
    strategy `culprit`, which is another one if only the comparison with it is off.
    """

    icer: float | None = None
    dominance: Dominance | None = None
    agrees: bool | None = None  # None in results that were stored without it
    cause: str = ""
    culprit: str = ""


@dataclass(frozen=True)
class SweepResult:
    """The safeguarded sweep's result: a Solution's status, or not_applicable."""

    status: str
    textbook: TextbookResult
    objective: float = math.nan
    error_estimate: float = math.nan
    reason: str = ""
    seconds: float = 0.0


class _Sweeps(NamedTuple):
    """`damped` is the textbook sweep under a heavier damping, if it converges only so."""

    result: SweepResult
    damped: TextbookResult | None = None
    rivals: Sequence[Rival] = ()


def sweep_each(
    runner: Runner, solutions: Mapping[Key, Solution], settings: Settings, progress: Progress | None
) -> tuple[dict[Key, SweepResult], dict[Key, Sequence[Rival]]]:
    """What the sweeps make of each strategy, and their schedules as rivals to its solution.

    A sweep that oscillates on most strategies leaves no ranking to compare. Then, unless its
    damping was given, it counts with the damping that cures it, as an author's would.
    """
    # The sweeps are tasks of their own, so that a crash in one costs no solution.
    tasks = {
        key: partial(_swept, s.model, selection_of(s), verified_schedule(s), s.objective, settings)
        for key, s in solutions.items()
    }
    done = {
        key: _crashed(each) if isinstance(each, Crash) else each
        for key, each in runner.map(tasks, progress).items()
    }
    results = {key: each.result for key, each in done.items()}
    statuses = [results[key].textbook.status for key, s in solutions.items() if s.controls]
    if settings.sweep.damping is None and statuses.count("converged") <= len(statuses) / 2:
        results |= {k: replace(e.result, textbook=e.damped) for k, e in done.items() if e.damped}
    return results, {key: each.rivals for key, each in done.items()}


def _swept(
    model: Model, used: Selection, start: Piecewise | None, objective: float, settings: Settings
) -> _Sweeps:
    """Both sweeps of a strategy whose verified schedule, if it has one, is `start`.

    The safeguarded one need not repeat the search: `start` is fitted to the search's coarse grid,
    and so only says which basin is the best.
    """
    plain, rivals = sweep(model.system, used, settings.sweep), []
    textbook = TextbookResult(**Swept.fields_of(plain), agrees=False)  # until it is compared
    damped = TextbookResult(**Swept.fields_of(plain.damped)) if plain.damped else None
    best = plain.damped or plain
    gain = (objective - best.replayed_objective) * (-1 if model.maximize else 1)
    if best.trajectory and gain > TOL * abs(objective):
        schedule, reached = best.trajectory.controls, best.replayed_objective
        rivals.append(Rival("the textbook sweep", schedule, reached, decisive=False))
    settings = replace(settings, method="sweep", tol=max(settings.tol, TOL), passes=PASSES)
    given = [start] if start else []
    try:
        swept = solve_with(settings.local(given) if given else settings, model, used, given)
    except NotApplicableError as error:
        return _Sweeps(SweepResult("not_applicable", textbook, reason=str(error)), damped, rivals)
    result = SweepResult(
        swept.status, textbook, swept.objective, swept.error_estimate, swept.message, swept.seconds
    )
    rivals += [solved_rival("the sweep", swept)] if swept.achieved_tol else []
    return _Sweeps(result, damped, rivals)


def _crashed(crash: Crash) -> _Sweeps:
    textbook = TextbookResult("failed", reason=crash.message, agrees=False)
    return _Sweeps(SweepResult("failed", textbook, reason=crash.message))


def relative_gap(objective: float, optimum: float) -> float:
    """|objective − optimum| as a share of the optimum, or as it is when the optimum is 0."""
    return abs(objective - optimum) / (abs(optimum) or 1.0)


@dataclass(frozen=True)
class SweepRanking:
    """The `frontier` of the textbook sweep's results, and whether it `agrees` on every strategy.

    `results` has each strategy's sweep with its place, and `ranking` is None if the study has none.
    """

    frontier: tuple[str, ...]
    agrees: bool
    recommended: str | None
    ranking: RankingData | None = field(repr=False)
    results: Mapping[str, TextbookResult] = field(repr=False)


@dataclass(frozen=True)
class Comparison:
    """The sweeps' `results` and their ranking, `swept`, beside the `verified` ones.

    Both rankings are on the `outcomes`, a cost and an effect. The sweeps had these `settings`.
    """

    solutions: Mapping[str, Solution]
    verified: RankingData | None
    results: Mapping[str, TextbookResult]
    swept: RankingData | None
    outcomes: Sequence[str]
    settings: SweepSettings

    def judged(self) -> SweepRanking:
        """Each disagreement with its cause, which takes more sweeps unless a result has it."""
        causes = {each.culprit: each.cause for each in self.results.values() if each.culprit}
        results = {}
        for name, result in self.results.items():
            place, culprit = _place(self.swept, name), self._culprit(name)
            if culprit and culprit not in causes:
                causes[culprit] = self._cause(culprit, self._price(name)).value
            results[name] = replace(
                result,
                icer=place.icer if place else None,
                dominance=place.dominance if place else None,
                agrees=not culprit,
                cause=causes.get(culprit, ""),
                culprit=culprit,
            )
        return SweepRanking(
            self.swept.frontier if self.swept else (),
            all(each.agrees for each in results.values()),
            self.swept.recommended if self.swept else None,
            self.swept,
            FrozenMap(results),
        )

    def _falls_short(self, name: str) -> bool:
        """Whether the strategy's own sweep disagrees, whatever the others do."""
        result, optimum = self.results[name], self.solutions[name]
        return result.status != "converged" or not usable(optimum) or is_worse(result, optimum)

    def _culprit(self, name: str) -> str:
        """The strategy whose sweep makes this one disagree, or nothing if it agrees."""
        if self._falls_short(name):
            return name
        ours, theirs = _place(self.verified, name), _place(self.swept, name)
        if ours is None or theirs is None:
            return name if ours else ""
        off = abs((theirs.icer or 0.0) - (ours.icer or 0.0))
        alike = (ours.dominance, ours.icer is None) == (theirs.dominance, theirs.icer is None)
        if alike and off <= ICER_OFF * abs(ours.icer or 0.0) + ours.icer_error:
            return ""
        price = self._price(name)

        def error(other: str) -> float:
            right, swept = _place(self.verified, other), _place(self.swept, other)
            if right is None or swept is None or self._falls_short(other):
                return math.inf
            return abs(swept.cost - right.cost) + price * abs(swept.effect - right.effect)

        return max((name, *ours.against, *theirs.against), key=error)

    def _price(self, name: str) -> float:
        """The cost of a unit of effect at this strategy's place, by which errors are weighed."""
        places = filter(None, (_place(each, name) for each in (self.verified, self.swept)))
        ranks = self.verified.strategies if self.verified else ()
        costs, effects = [0.0, *(e.cost for e in ranks)], [0.0, *(e.effect for e in ranks)]
        overall = (max(costs) - min(costs)) / (max(effects) - min(effects) or 1.0)
        return next((each.icer for each in places if each.icer), overall)

    def _cause(self, name: str, price: float) -> Cause:
        result, optimum = self.results[name], self.solutions[name]
        if result.status == "not_applicable":
            return Cause.NOT_APPLICABLE
        if result.status != "converged":
            return Cause.NO_CONVERGENCE
        if not usable(optimum):
            return Cause.UNVERIFIED
        weights = dict(zip(self.outcomes, (1.0, price), strict=False))
        return cause(result, optimum, self.settings, None if self._falls_short(name) else weights)


def _place(ranking: RankingData | None, name: str) -> Rank | None:
    return (
        next((each for each in ranking.strategies if each.name == name), None) if ranking else None
    )


def objective_excess(result: TextbookResult, optimum: Solution) -> float:
    """How much worse its controls are than the verified ones, relatively. NaN without either."""
    return excess(result.replayed_objective, optimum) if usable(optimum) else math.nan


class OtherChoice(NamedTuple):
    """From a willingness to pay of `low` to `high`, the sweep favours `theirs` over `ours`."""

    low: float
    high: float
    ours: str
    theirs: str


def other_choices(verified: RankingData, swept: RankingData) -> Iterator[OtherChoice]:
    """The ranges in which the two rankings choose differently, less those within ICER_OFF."""

    def choice(ranking: RankingData, wtp: float) -> str:
        return [name for name in ranking.frontier if (ranking[name].icer or 0.0) <= wtp][-1]

    icers = {each.icer for r in (verified, swept) for each in r.strategies if each.icer}
    for low, high in pairwise([0.0, *sorted(icers), math.inf]):
        ours, theirs = choice(verified, low), choice(swept, low)
        if not same_choice(verified, ours, theirs) and high > (1 + ICER_OFF) * low:
            yield OtherChoice(low, high, ours, theirs)


def same_choice(verified: RankingData, ours: str, theirs: str) -> bool:
    other = verified[theirs]
    return ours == theirs or (other.dominance == "tied" and other.against == (ours,))
