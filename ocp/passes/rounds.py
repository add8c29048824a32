"""Rounds that share one decision: those of a constant effort, and those of a long programme.

A pulse's many rounds become one control, which is held from each round to the next. As decisions
of their own, n rounds are n columns at each of n times, so a solve would cost n². The search keeps
them apart, since it moves effort between rounds and has few columns in time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.common.frozen import FrozenMap
from ocp.expr.tree import Expression, Name, substitute
from ocp.numerics.arrays import Indices
from ocp.numerics.piecewise import APART, Piecewise, with_stops
from ocp.passes.rewriting import Pass, with_curves
from ocp.problem.answer import Answer, Curves
from ocp.problem.compiled import dependence
from ocp.problem.problem import Problem, problem_of
from ocp.problem.pulses import HELD, just_after
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import replay
from ocp.simulation.trajectory import Trajectory
from ocp.system.parts import CONSTANT, Selection
from ocp.system.system import System

# Fewer rounds cost less than compiling a second model does.
FEWEST_ROUNDS = 24


class HeldRounds:
    """`strategy` is the given one with its rounds held, where they are many."""

    def __init__(self, strategy: Strategy) -> None:
        self._separate = self.strategy = strategy
        self._groups = _groups(strategy)
        if not self._groups:
            return
        system = strategy.problem.system
        names = list(system.controls)
        # Each group takes the place of its first round.
        self._places = np.arange(len(names))
        for columns in self._groups:
            self._places[list(columns)] = next(iter(columns))
        self._kept, self._places = np.unique(self._places, return_inverse=True)
        held = {names[i]: HELD + names[next(iter(group))] for group in self._groups for i in group}
        controls = {held.get(names[i], names[i]): system.controls[names[i]] for i in self._kept}
        problem = problem_of(replace(_sharing(system, held), controls=controls))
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

    def restored(self, answer: Answer) -> Answer:
        """An answer for `strategy`, with a control for each round again."""
        return with_curves(answer, self._curves) if self._groups else answer

    def _curves(self, curves: Curves) -> Curves:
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
    system, pulses, s = problem.system, problem.pulses, problem.compiled.symbols
    if len(pulses) < FEWEST_ROUNDS or problem.horizon.free:
        return []
    end, column_of = problem.horizon.max, {name: i for i, name in enumerate(system.controls)}
    times: dict[int, set[float]] = defaultdict(set)
    fixed = np.where(pulses.setting.any(axis=1), np.inf, pulses.times(problem.off))
    for event, time in zip(pulses.events, fixed.tolist(), strict=True):
        for i in event.columns.tolist():
            times[i].add(time)
    named = np.asarray(dependence(s.terms, s.u).any(axis=0) | pulses.setting.any(axis=0))
    groups: dict[Any, dict[float, int]] = defaultdict(dict)
    for control, members in system.rounds.items():
        for i in (column_of[name] for name in members):
            if len(times[i]) == 1 and not named[i] and max(times[i]) < end * (1 - 100 * APART):
                bounds = strategy.lower[i], strategy.upper[i], *problem.limits[:, i]
                groups[control, bounds][max(times[i])] = i
    return [
        {i: time for time, i in sorted(group.items())}
        for group in groups.values()
        if len(group) >= FEWEST_ROUNDS and np.diff(sorted(group)).min() > 100 * APART * end
    ]


def rounds_by_time(system: System) -> dict[tuple[str, Expression], str]:
    """The name of the value that each control of a pulse takes at each of its times."""
    return {
        (name, time): member
        for pulse in system.pulses.values()
        for name, members in pulse.members.items()
        for time, member in zip(pulse.times, members, strict=True)
    }


def equal_rounds(source: System, selection: Selection) -> EqualRounds | None:
    """The pass after which a pulse's constant effort is that of its first round.

    A round whose bounds leave no choice, as before a programme begins, is left out.
    """
    system, copies = source, dict[str, str]()
    for name, members in source.rounds.items():
        rounds = {k: source.controls[k] for k in members if selection.efforts.get(k) == CONSTANT}
        if tied := [k for k, each in rounds.items() if each.min < each.max]:
            low, high = max(rounds[k].min for k in tied), min(rounds[k].max for k in tied)
            if low > high:
                cause = "no one value lies within the bounds of all its rounds"
                raise source.error("[strategies]", f"{name} cannot be constant: {cause}.")
            system = system.with_control(tied[0], min=low, max=high)
            copies |= dict.fromkeys(tied[1:], tied[0])
    if not copies:
        return None
    used = [name for name in selection if name not in copies]
    efforts = {name: each for name, each in selection.efforts.items() if name not in copies}
    firsts: dict[str, Expression] = {copy: Name(first) for copy, first in copies.items()}
    system = system.with_totals(lambda total: substitute(total, firsts))
    return EqualRounds(source, _sharing(system, copies), Selection(used, efforts), copies)


@dataclass(frozen=True, eq=False)
class EqualRounds(Pass):
    """`copies` has the first round for each that takes its value."""

    copies: Mapping[str, str]

    @property
    def columns(self) -> Indices:
        places = {name: i for i, name in enumerate(self.source.controls)}
        return np.array([places[self.copies.get(name, name)] for name in places], np.intp)


def _sharing(system: System, decisions: Mapping[str, str]) -> System:
    """The system whose pulses use these `decisions` in place of the rounds' own."""
    pulses = dict(system.pulses)
    for name, pulse in pulses.items():
        shared = {u: tuple(decisions.get(k, k) for k in each) for u, each in pulse.members.items()}
        pulses[name] = replace(pulse, members=FrozenMap(shared))
    return replace(system, pulses=pulses)
