"""A study: every strategy's solution, ranked on a pair of outcomes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ocp import display
from ocp.analysis.icer.increments import CostEffect, Elimination, ratio_error
from ocp.analysis.icer.present import Ranking, ratio_text
from ocp.analysis.icer.ranking import check_wtp, rank
from ocp.analysis.icer.result import Dominance
from ocp.analysis.ranking.net_benefit import NetBenefitOptimum, solve_for_net_benefit
from ocp.analysis.ranking.solving import solve_strategies, uncontrolled_run
from ocp.analysis.ranking.sweeps import Comparison, SweepRanking, SweepResult
from ocp.common.arguments import check_texts
from ocp.common.frozen import FrozenMap
from ocp.common.suggest import did_you_mean
from ocp.errors import InputError
from ocp.model.model import Model
from ocp.model.sections import NO_CONTROL as NO_CONTROL
from ocp.parallel.workers import Workers
from ocp.problem.answer import usable
from ocp.report.document import Document
from ocp.report.text import number
from ocp.results.solution import Simulation, Solution
from ocp.solvers.settings import Settings
from ocp.verify.tolerances import Score, Tolerances

# The last share of the horizon, in which a lapse is looked for. An effort has lapsed if it ends
# below LAPSE of its peak in that time, and a state rebounds if it ends at REBOUND times its least.
# A lapse only calls for a second ranking, so these err towards finding one.
ENDING = 0.25
LAPSE = 0.8
REBOUND = 1.25
# An effort below this share of its range is the solver's noise.
SLIGHT = 1e-4
POINTS = 401  # times at which the curves are compared


@dataclass(frozen=True)
class Basis:
    """The outcomes to rank on.

    A strategy's effect is how much of `outcome` it averts against no control, or how much it adds
    if `gain`. `wtp` is the willingness to pay for a unit of effect.
    """

    cost: str
    outcome: str
    gain: bool = False
    wtp: float | None = None


@dataclass(frozen=True)
class StrategyResult(display.Displayed):
    """One strategy's solution and its place in the ranking. What does not apply is None.

    `averted` is its effect, and `acer` what it adds to the cost of no control, per unit of effect.
    The errors of the two ratios are absolute.
    """

    name: str
    solution: Solution
    sweep: SweepResult | None = field(default=None, repr=False)
    averted: float | None = None
    acer: float | None = None
    dominance: Dominance | None = None
    icer: float | None = None
    against: tuple[str, ...] = ()
    net_benefit: float | None = None
    icer_error: float | None = None
    acer_error: float | None = None

    @property
    def controls(self) -> tuple[str, ...]:
        return self.solution.controls

    @property
    def status(self) -> str:
        return self.solution.status

    @property
    def objective(self) -> float:
        return self.solution.objective

    def _subject(self) -> Model:
        return self.solution.model

    def _as_document(self) -> Document:
        view = self.solution._as_document()
        numbers = {
            "effect": number(self.averted),
            "ICER": ratio_text(self.icer, self.icer_error),
            "net benefit": number(self.net_benefit),
        }
        parts = [f"{name} {text}" for name, text in numbers.items() if text]
        place = (self.dominance or "not ranked").replace("_", " ")
        findings = [*view.findings, f"Ranking: {', '.join([place, *parts])}."]
        return replace(view, title=f"{view.title}: {self.name}", findings=findings)


@dataclass(frozen=True)
class LongerHorizon:
    """The `study` over twice the horizon. If it cannot be made, it is None and `reason` says why.

    `changes` says whether it has another recommended strategy or, with no willingness to pay,
    another frontier or strategy of best objective.
    """

    horizon: float
    study: StudyData | None = field(default=None, repr=False)
    changes: bool = False
    reason: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyData:
    """The result of `run`. `study["u1+u2"]` is one strategy.

    `uncontrolled` is the simulation with no control, even if that breaks a constraint. `basis` is
    None for a model with no outcomes to rank on. `settings` and `jobs` are for further solves.
    """

    model: Model = field(repr=False)
    solutions: Mapping[str, Solution] = field(repr=False)
    sweeps: Mapping[str, SweepResult] = field(repr=False)
    uncontrolled: Simulation | None = field(repr=False)
    basis: Basis | None
    tol: float
    seconds: float
    versions: Mapping[str, str] = field(repr=False)
    settings: Settings = field(default_factory=Settings, repr=False)
    jobs: int = field(default=1, repr=False)
    # A study that was read back has the paragraph of the run, and not all the settings behind it.
    saved_methods: str = field(default="", repr=False)
    # The solutions at the `values` of the comparisons, by names such as "A, b = 0.3".
    variants: Mapping[str, Solution] = field(default_factory=FrozenMap, repr=False)

    @cached_property
    def ranking(self) -> Ranking | None:
        """The ranking of the optimal strategies, and of those verified to a looser tolerance.

        There is none with a free horizon: totals over different periods cannot be compared.
        """
        return self._ranked({name: each.outcomes for name, each in self._rankable().items()})

    @cached_property
    def sweep_ranking(self) -> SweepRanking | None:
        """The ranking that the textbook sweep would give, if it was run and applies.

        Finding why it disagrees takes more sweeps, which are made on first use.
        """
        results = {name: each.textbook for name, each in self.sweeps.items()}
        if not any(each.steps and self.solutions[n].controls for n, each in results.items()):
            return None
        pair = (self.basis.cost, self.basis.outcome) if self.basis and self.ranking else ()
        outcomes = {
            name: results[name].outcomes
            for name in self._rankable()
            if all(math.isfinite(results[name].outcomes.get(each, math.nan)) for each in pair)
        }
        swept, settings = self._ranked(outcomes), self.settings.sweep
        return Comparison(self.solutions, self.ranking, results, swept, pair, settings).judged()

    def _ranked(self, outcomes: Mapping[str, Mapping[str, float]]) -> Ranking | None:
        """The ranking of strategies on these `outcomes`, with the errors of their solutions."""
        basis, solved = self.basis, self._rankable()
        if basis is None or not outcomes or has_free_horizon(self.model):
            return None
        sign = 1 if basis.gain else -1
        reference = self._baseline(basis.outcome)
        if reference is None:  # ratios need only differences, so the worst strategy will do
            reference = sign * min(sign * s.outcomes[basis.outcome] for s in solved.values())
        # The reference's own error shifts every effect alike, and so cannot change the ranking.
        points = [
            CostEffect(
                name,
                own[basis.cost],
                sign * (own[basis.outcome] - reference) + 0.0,
                outcome_error(solved[name], basis.cost),
                outcome_error(solved[name], basis.outcome) + math.ulp(reference),
                len(solved[name].controls),
            )
            for name, own in outcomes.items()
        ]
        return rank(points, wtp=basis.wtp)

    @cached_property
    def strategies(self) -> tuple[StrategyResult, ...]:
        """Every strategy, solved or not: `none`, then the file's order or by size."""
        return tuple(map(self._strategy, self.solutions))

    @property
    def frontier(self) -> tuple[str, ...]:
        return self.ranking.frontier if self.ranking else ()

    @property
    def eliminations(self) -> tuple[Elimination, ...]:
        """The rounds of ICER elimination that lead to the frontier."""
        return self.ranking.eliminations if self.ranking else ()

    @property
    def recommended(self) -> str | None:
        """The strategy of greatest net benefit, given a willingness to pay."""
        return self.ranking.recommended if self.ranking else None

    @property
    def leader(self) -> str | None:
        """The recommended strategy, or else the one of best objective."""
        return self.recommended or self.best

    @cached_property
    def longer_horizon(self) -> LongerHorizon | None:
        """The ranking over twice the horizon, if the leader's effort lapses near the end.

        It solves every strategy again, which is done on first use.
        """
        if self.ranking is None or self.leader is None or not lapses(self.solutions[self.leader]):
            return None
        horizon = 2 * self.solutions[self.leader].horizon
        try:
            model = self.model.with_values(horizon=horizon)
            with Workers(self.jobs) as workers:
                solutions, _ = solve_strategies(
                    model, workers, replace(self.settings, tol=self.tol)
                )
        except InputError as error:
            return LongerHorizon(horizon, reason=str(error))
        idle = uncontrolled_run(solutions[NO_CONTROL])
        other = replace(
            self, model=model, solutions=solutions, sweeps=FrozenMap(), uncontrolled=idle
        )
        for name, each in solutions.items():
            if not usable(each) and each.status != "infeasible":
                return LongerHorizon(horizon, reason=f"{name} is not verified ({each.status}).")
        if other.ranking is None:
            return LongerHorizon(horizon, reason="No strategy meets the constraints.")
        frontier_counts = self.recommended is None and other.frontier != self.frontier
        return LongerHorizon(horizon, other, other.leader != self.leader or frontier_counts)

    @cached_property
    def net_benefit_optimum(self) -> NetBenefitOptimum | None:
        """The schedule chosen for net benefit itself, given a willingness to pay.

        It takes one more solve, which is made on first use.
        """
        basis, ranking = self.basis, self.ranking
        if basis is None or basis.wtp is None or ranking is None or ranking.recommended is None:
            return None
        place, rival = ranking[ranking.recommended], self.solutions[ranking.recommended]
        wtp, sign = float(basis.wtp), 1 if basis.gain else -1
        prices = [(basis.cost, 1.0), (basis.outcome, -sign * wtp)]
        settings = replace(self.settings, tol=self.tol)
        own = solve_for_net_benefit(self.model, prices, rival, settings)
        if not usable(own):
            return NetBenefitOptimum(own)
        cost = own.outcomes[basis.cost]
        effect = place.effect + sign * (own.outcomes[basis.outcome] - rival.outcomes[basis.outcome])
        advantage = wtp * (effect - place.effect) - (cost - place.cost)
        error = sum(abs(price) * outcome_error(s, n) for s in (own, rival) for n, price in prices)
        error += Score.of(own, max(self.tol, own.achieved_tol or 0.0)).error
        advantage = advantage if abs(advantage) > error else 0.0
        return NetBenefitOptimum(own, cost, effect, wtp * effect - cost, advantage)

    @property
    def best(self) -> str | None:
        """The strategy of best objective; within error, the one of fewest controls."""
        scores = {name: _score(s) for name, s in self.solutions.items() if usable(s)}
        if not scores:
            return None
        top = min(scores.values(), key=lambda score: score.value)
        equal = (name for name, score in scores.items() if not top.beats(score))
        return min(equal, key=lambda name: len(self.solutions[name].controls))

    @property
    def verified(self) -> bool:
        """Whether each strategy is optimal or was found infeasible, and at least one is optimal."""
        return settled(each.status for each in (*self.solutions.values(), *self.variants.values()))

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader must know about the ranking."""
        if has_free_horizon(self.model):
            return (
                f"The strategies are not ranked by cost-effectiveness: {one_period(self.model)}",
            )
        if self.basis is None:
            return (
                'The strategies are not ranked by cost-effectiveness: that needs "cost" and '
                '"burden" under [outcomes], or two other outcomes named with --cost and --burden.',
            )
        notes = []
        rankable = self._rankable()
        for name, solution in self.solutions.items():
            if usable(solution) and name not in rankable:
                notes.append(f"{name} is not ranked: its cost or its effect is not a number.")
        if self.ranking and self._baseline(self.basis.outcome) is None:
            notes.append(
                "The trajectory with no control could not be computed, so nothing is given as "
                "averted. Net benefit is measured from the least effective strategy."
            )
        return tuple(notes)

    def __getitem__(self, name: str | Iterable[str]) -> StrategyResult:
        """The strategy of this name, or else the first that has these controls."""
        if isinstance(name, str) and name in self.solutions:
            return self.strategies[list(self.solutions).index(name)]
        with suppress(InputError, StopIteration):
            used = self.model.select_controls(name)
            return next(each for each in self.strategies if each.controls == used)
        raise KeyError(f'No strategy "{name}". The study has: {", ".join(self.solutions)}.')

    def rank(
        self,
        *,
        cost: str | None = None,
        burden: str | None = None,
        gain: str | None = None,
        wtp: float | None = None,
    ) -> Self:
        """The same solutions, ranked afresh. The options, and their defaults, are `run`'s."""
        return replace(self, basis=choose_basis(self.model, cost, burden, gain, wtp))

    def _rankable(self) -> dict[str, Solution]:
        pair = (self.basis.cost, self.basis.outcome) if self.basis else ()
        return {
            name: solution
            for name, solution in self.solutions.items()
            if usable(solution)
            and all(math.isfinite(solution.outcomes[outcome]) for outcome in pair)
        }

    def _baseline(self, outcome: str) -> float | None:
        value = self.uncontrolled.outcomes.get(outcome, math.nan) if self.uncontrolled else math.nan
        return value if math.isfinite(value) else None

    def _point(self, name: str, cost: float, effect: float) -> CostEffect:
        """A strategy's cost and effect, with their errors."""
        assert self.basis is not None
        error = partial(outcome_error, self.solutions[name])
        return CostEffect(name, cost, effect, error(self.basis.cost), error(self.basis.outcome))

    def _strategy(self, name: str) -> StrategyResult:
        solution, sweep = self.solutions[name], self.sweeps.get(name)
        if sweep and self.sweep_ranking:
            sweep = replace(sweep, textbook=self.sweep_ranking.results[name])
        unranked = StrategyResult(name, solution, sweep)
        if self.basis is None or self.ranking is None or name not in self._rankable():
            return unranked
        place = self.ranking[name]
        averted = None if self._baseline(self.basis.outcome) is None else place.effect
        base_cost = self._baseline(self.basis.cost)
        own = self._point(name, place.cost, averted or 0.0)
        idle = self._point(NO_CONTROL, base_cost or 0.0, 0.0)
        acer = acer_error = None
        if base_cost is not None and own.effect > own.effect_error + idle.effect_error:
            acer, acer_error = (own.cost - idle.cost) / own.effect, ratio_error(idle, own)
        return replace(
            unranked,
            averted=averted,
            acer=acer,
            dominance=place.dominance,
            icer=place.icer,
            against=place.against,
            net_benefit=place.net_benefit,
            icer_error=None if place.icer is None else place.icer_error,
            acer_error=acer_error,
        )


def choose_basis(
    model: Model, cost: str | None, burden: str | None, gain: str | None, wtp: float | None
) -> Basis | None:
    """The checked outcomes to rank on. None if none was asked for and the usual are absent."""
    check_wtp(wtp)
    check_texts(cost=cost, burden=burden, gain=gain)
    if burden is not None and gain is not None:
        raise InputError("Rank on a burden (less is better) or a gain (more is better), not both.")
    basis = Basis(cost or "cost", gain or burden or "burden", gain is not None, wtp)
    for name in (basis.cost, basis.outcome):
        if name in model.outcomes:
            continue
        if (cost, burden, gain, wtp) == (None,) * 4:
            return None
        hint = did_you_mean(name, model.outcomes).strip() or "Add it, or name another outcome."
        raise model.error("[outcomes]", f'there is no outcome "{name}" to rank on. {hint}')
    return basis


def has_free_horizon(model: Model) -> bool:
    return model.horizon is not None and model.horizon.free


def one_period(model: Model) -> str:
    """Why a free horizon allows no comparison of costs and effects, and what does."""
    assert model.horizon is not None
    example = model.horizon.max if math.isfinite(model.horizon.max) else model.horizon.min or 100
    return (
        "with a free horizon, each schedule's totals cover a period of its own. For one period, "
        f"fix the horizon, as with --set horizon={example:g}."
    )


def settled(statuses: Iterable[str]) -> bool:
    """Whether each solve is optimal or was found infeasible, and at least one is optimal."""
    return set(statuses) - {"infeasible"} == {"optimal"}


def outcome_error(solution: Solution, outcome: str) -> float:
    """The absolute error estimate. Without one, an inaccurate solution has its tolerance's."""
    error = solution.outcome_errors.get(outcome, math.nan)
    if math.isfinite(error):
        return error
    if solution.status == "optimal" or solution.achieved_tol is None:
        return 0.0
    return Tolerances(solution.achieved_tol).first_order * abs(solution.outcomes[outcome])


def _score(solution: Solution) -> Score:
    """An inaccurate solution claims no more than the tolerance that it achieved."""
    return Score.of(solution, 0.0 if solution.status == "optimal" else solution.achieved_tol or 0.0)


def lapses(solution: Solution) -> bool:
    """Whether an effort falls off near the end while an infected state grows.

    Without [new_infections], any state may be an infected one.
    """
    model, path = solution.model, solution.trajectory
    if path is None:
        return False
    # Just short of the horizon, so that a pulse on the last day is no rebound.
    times = np.linspace(1 - ENDING, 1 - 1e-6, POINTS) * solution.horizon
    controls = model.controls.values()
    efforts = np.abs(path.controls(times) - [each.off for each in controls])
    widths = np.array([each.max - each.min for each in controls])
    sizes, peaks = np.where(np.isfinite(widths), widths, path.controls.peaks()), efforts.max(axis=0)
    lapsed = (peaks > SLIGHT * sizes) & (efforts[-1] < LAPSE * peaks)
    watched = [name in (model.new_infections or model.equations) for name in model.equations]
    states = path.states(times)[:, watched]
    least = states.min(axis=0)
    rebounding = (least > 0) & (states[-1] > REBOUND * least) & (states[-1] > states[-2])
    return bool(lapsed.any() and rebounding.any())
