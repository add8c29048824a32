"""A pulse's many rounds become one control, which is held from each round to the next.

As decisions of their own, n rounds are n columns at each of n times, so a solve would cost n².
The search keeps them apart, since it moves effort between rounds and has few columns in time.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.common.frozen import FrozenMap
from ocp.numerics.piecewise import APART, Piecewise, with_stops
from ocp.problem.compiled import dependence
from ocp.problem.problem import Problem, problem_of
from ocp.problem.pulses import HELD, just_after
from ocp.problem.replay import replay
from ocp.problem.solution import Curves, Solution
from ocp.problem.strategy import Strategy
from ocp.problem.trajectory import Trajectory

# Fewer rounds cost less than compiling a second model does.
FEWEST_ROUNDS = 24


class HeldRounds:
    """`strategy` is the given one with its rounds held, where they are many."""

    def __init__(self, strategy: Strategy) -> None:
        self._separate = self.strategy = strategy
        self._groups = _groups(strategy)
        if not self._groups:
            return
        model = strategy.problem.model
        names = list(model.controls)
        # Each group takes the place of its first round.
        self._places = np.arange(len(names))
        for columns in self._groups:
            self._places[list(columns)] = next(iter(columns))
        self._kept, self._places = np.unique(self._places, return_inverse=True)
        held = {names[i]: HELD + names[next(iter(group))] for group in self._groups for i in group}
        controls = {held.get(names[i], names[i]): model.controls[names[i]] for i in self._kept}
        pulses = dict(model.pulses)
        for name, pulse in pulses.items():
            shared = {u: tuple(held.get(k, k) for k in each) for u, each in pulse.members.items()}
            pulses[name] = replace(pulse, members=FrozenMap(shared))
        problem = problem_of(replace(model, controls=controls, pulses=pulses))
        own = (each[self._kept] for each in (strategy.lower, strategy.upper, strategy.steps))
        self.strategy = Strategy(problem, *own)

    def schedule(self, separate: Piecewise) -> Piecewise:
        """The same controls for `strategy`."""
        if not self._groups:
            return separate
        times = np.array([time for group in self._groups for time in group.values()])
        kept = Piecewise(separate.breaks, separate.coefficients[..., self._kept])
        kept = kept.split(with_stops(kept.breaks, times))
        series, middles = kept.coefficients.copy(), (kept.breaks[1:] + kept.breaks[:-1]) / 2
        for group in self._groups:
            columns = np.array(list(group))
            series[..., place := self._places[columns[0]]] = 0
            series[:, 0, place] = separate.first[columns[self.strategy.periods(place, middles)]]
        return Piecewise(kept.breaks, series)

    def restored(self, answer: Solution) -> Solution:
        """An answer for `strategy`, with a control for each round again."""
        if not self._groups:
            return answer
        optima = [
            replace(each, trajectory=self._curves(each.trajectory))
            for each in answer.search.local_optima
        ]
        return replace(
            answer,
            model=self._separate.problem.model,
            trajectory=self._curves(answer.trajectory),
            search=replace(answer.search, local_optima=tuple(optima)),
        )

    def _curves(self, curves: Curves | None) -> Curves | None:
        if curves is None:
            return None
        held = curves.controls
        series = held.coefficients[..., self._places]
        for group in self._groups:
            columns, times = list(group), just_after(np.array([*group.values()]), held)
            series[:, 0, columns] = held(times)[:, self._places[columns[0]]]
        return replace(curves, controls=Piecewise(held.breaks, series))


def replay_held(problem: Problem, controls: Piecewise, rtol: float) -> Trajectory:
    """A replay with the rounds held, for what does not depend on how they are written."""
    rounds = problem.kept(_held)
    return replay(rounds.strategy.problem, rounds.schedule(controls), rtol)


def _held(problem: Problem) -> HeldRounds:
    return HeldRounds(Strategy.of(problem, ()))


def _groups(strategy: Strategy) -> list[dict[int, float]]:
    """The rounds that can share a column, each with its time, in order of time.

    They belong to one control and have the same bounds. Each comes at a fixed time of its own
    before a fixed horizon, and no formula names it.
    """
    problem = strategy.problem
    model, pulses, s = problem.model, problem.pulses, problem.compiled.symbols
    if len(pulses) < FEWEST_ROUNDS or problem.horizon.free:
        return []
    end, column_of = problem.horizon.max, {name: i for i, name in enumerate(model.controls)}
    times: dict[int, set[float]] = defaultdict(set)
    fixed = np.where(pulses.setting.any(axis=1), np.inf, pulses.times(problem.off))
    for event, time in zip(pulses.events, fixed.tolist(), strict=True):
        for i in event.columns.tolist():
            times[i].add(time)
    named = np.asarray(dependence(s.terms, s.u).any(axis=0) | pulses.setting.any(axis=0))
    groups: dict[Any, dict[float, int]] = defaultdict(dict)
    for control, members in model.grouping.pulsed.items():
        for i in (column_of[name] for name in members):
            if len(times[i]) == 1 and not named[i] and max(times[i]) < end * (1 - 100 * APART):
                bounds = strategy.lower[i], strategy.upper[i], *problem.limits[:, i]
                groups[control, bounds][max(times[i])] = i
    return [
        {i: time for time, i in sorted(group.items())}
        for group in groups.values()
        if len(group) >= FEWEST_ROUNDS and np.diff(sorted(group)).min() > 100 * APART * end
    ]
