"""The robust schedule on fresh draws, beside the nominal schedule and perfect knowledge."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.analysis.rivals import Referee, objective_scale, simulated_rivals
from ocp.analysis.single.run import solve_with
from ocp.analysis.transfer import broken, carried_out, schedule_in, selection_in, transferred
from ocp.analysis.uncertainty.distributions import drawn_model
from ocp.common.frozen import FrozenMap
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise
from ocp.problem.answer import usable
from ocp.results.solution import Simulation
from ocp.solvers.settings import Settings
from ocp.system.parts import Selection

ROBUST, NOMINAL, PERFECT = "robust", "nominal", "perfect"
# The tightest tolerance for a draw's own optimum. Sampling errors are a thousand times as large.
PERFECT_TOL = 1e-6


@dataclass(frozen=True)
class Attainment:
    """What one schedule attains in one draw, and which constraints and bounds it breaks there.

    `status` is `simulated` or `diverged`, or for perfect knowledge that of the solve.
    """

    status: str
    objective: float = math.nan
    outcomes: Mapping[str, float] = field(default_factory=FrozenMap)
    broken: tuple[str, ...] = ()


@dataclass(frozen=True)
class Trial:
    """A fresh draw, and the result of each schedule. If it has none, `message` says why."""

    values: Mapping[str, float]
    results: Mapping[str, Attainment] = field(default_factory=FrozenMap)
    message: str = ""


@dataclass(frozen=True)
class Mean:
    """A mean over draws, and its standard error."""

    mean: float
    se: float

    @classmethod
    def of(cls, values: Sequence[float]) -> Mean:
        count = len(values)
        se = float(np.std(values, ddof=1)) / math.sqrt(count) if count > 1 else math.nan
        return cls(float(np.mean(values)) if count else math.nan, se)


@dataclass(frozen=True)
class Performance:
    """A schedule over the fresh draws.

    The `objective`, its `worst` value and the mean `outcomes` are over the draws compared. The rest
    are over all that were tested: the share in which each constraint is `broken`, the share in
    which any is, and the number of draws with each status that gave no result.
    """

    objective: Mean
    worst: float
    outcomes: Mapping[str, float]
    broken: Mapping[str, float]
    any_broken: float
    unsolved: Mapping[str, int]


@dataclass(frozen=True)
class OutOfSample:
    """Of the `samples` fresh draws, `tested` made a model, and in `compared` all had a result.

    `gain` is by how much the robust schedule's objective beats the nominal one's, and `evpi` by how
    much perfect knowledge beats it in turn. `nominal` is None if there is no nominal schedule.
    In each draw, a difference within the tolerance of the solves counts as 0.
    """

    samples: int
    tested: int
    compared: int
    robust: Performance
    nominal: Performance | None
    perfect: Performance
    gain: Mean | None
    evpi: Mean
    trials: tuple[Trial, ...] = field(repr=False)


def try_draw(
    model: Model,
    values: Mapping[str, float],
    used: Selection,
    schedules: Mapping[str, Piecewise],
    settings: Settings,
) -> Trial:
    """The trial of each schedule at these `values`, beside the draw's own optimum."""
    try:
        drawn = drawn_model(model, values)
        moved = {name: schedule_in(drawn, model, each) for name, each in schedules.items()}
        results = _results(drawn, selection_in(drawn, model, used), moved, settings)
    except OcpError as error:
        return Trial(FrozenMap(values), message=str(error))
    return Trial(FrozenMap(values), FrozenMap(results))


def _results(
    drawn: Model, used: Selection, schedules: Mapping[str, Piecewise], settings: Settings
) -> dict[str, Attainment]:
    """What each schedule attains in the draw, and what perfect knowledge of it does."""
    runs = {name: carried_out(drawn, each, used, settings.tol) for name, each in schedules.items()}
    results = {
        name: _attained("simulated", run, broken(run, used)) if run else Attainment("diverged")
        for name, run in runs.items()
    }
    settings = replace(settings, tol=max(settings.tol, PERFECT_TOL))
    best = solve_with(
        settings, drawn, used, [transferred(drawn, s, used) for s in schedules.values()]
    )
    referee = Referee(settings, scale=objective_scale(best) if usable(best) else 0.0)
    best = referee.judged(best, simulated_rivals("a tested schedule", runs.values(), used))
    results[PERFECT] = _attained(best.status, best) if usable(best) else Attainment(best.status)
    return results


def _attained(status: str, run: Simulation, faults: tuple[str, ...] = ()) -> Attainment:
    return Attainment(status, run.objective, run.outcomes, faults)


def summarise(model: Model, trials: Sequence[Trial], has_nominal: bool, tol: float) -> OutOfSample:
    """The means over the draws in which every schedule has a result, so that they are paired."""
    tested = [each.results for each in trials if each.results]
    compared = [each for each in tested if all(math.isfinite(r.objective) for r in each.values())]
    sign = -1 if model.maximize else 1

    def performance(name: str) -> Performance:
        own, objectives = [r[name] for r in tested], [r[name].objective for r in compared]
        counts = dict.fromkeys(model.constraints, 0) | Counter(n for r in own for n in r.broken)
        count = len(own) or math.nan
        return Performance(
            objective=Mean.of(objectives),
            worst=max(objectives, key=lambda each: sign * each, default=math.nan),
            outcomes=FrozenMap(
                (n, Mean.of([r[name].outcomes[n] for r in compared]).mean) for n in model.outcomes
            ),
            broken=FrozenMap((n, times / count) for n, times in counts.items()),
            any_broken=sum(bool(each.broken) for each in own) / count,
            unsolved=FrozenMap(Counter(r.status for r in own if math.isnan(r.objective))),
        )

    def advantage(one: str, other: str, share: float) -> Mean:
        pairs = [(r[one].objective, r[other].objective) for r in compared]
        apart = [sign * (b - a) * (not math.isclose(a, b, rel_tol=2 * share)) for a, b in pairs]
        return Mean.of([each + 0.0 for each in apart])

    return OutOfSample(
        samples=len(trials),
        tested=len(tested),
        compared=len(compared),
        robust=performance(ROBUST),
        nominal=performance(NOMINAL) if has_nominal else None,
        perfect=performance(PERFECT),
        gain=advantage(ROBUST, NOMINAL, tol) if has_nominal else None,
        evpi=advantage(PERFECT, ROBUST, max(tol, PERFECT_TOL)),
        trials=tuple(trials),
    )
