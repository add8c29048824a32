"""The whole-number variables of a grid: which plans are allowed, and the moves between them.

A plan has, for each such variable, the place of its value in its control's list. A member is one
control's variables in order: its periods, its rounds, or its one value.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain, product

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask
from ocp.solvers.search.grid import Grid
from ocp.solvers.search.rounds import Moves
from ocp.system.parts import Control
from ocp.system.whole import SHORTFALL, sequences

# Of each kind of move, so many are drawn. Windows are many more, and so are drawn more often.
DRAWN = 64
WINDOWS = 256
# One variable is tried at so many values on either side of its own.
REACH = 2
MOVES = (
    Moves.swapped,
    Moves.shifted,
    Moves.transposed,
    Moves.respaced,
    Moves.served,
    Moves.reallocated,
)


@dataclass(frozen=True, eq=False)
class Member:
    """`places` are its variables' in a plan, which take effect at `times`. `off` is the place of
    the control's off value in its list, or -1."""

    control: Control
    places: slice
    times: Array
    widths: Array
    off: int

    def switched(self, plans: Indices) -> Mask:
        """Whether each of its variables differs from the one before."""
        return np.asarray(np.diff(plans[:, self.places], prepend=self.off) != 0)

    def hasty(self, plans: Indices) -> Mask:
        """Whether each plan switches again within the control's `min_duration`."""
        switched = self.switched(plans)
        latest = np.maximum.accumulate(np.where(switched, self.times, -np.inf), axis=1)
        soon = self.times[1:] - latest[:, :-1] < self.control.min_duration * (1 - SHORTFALL)
        return np.asarray((switched[:, 1:] & soon).any(axis=1))

    def rounded(self, wanted: Array, levels: Array, owed: float, threshold: float) -> list[int]:
        """The sum-up rounding of `wanted` to `levels`, from a first debt of `owed`.

        It switches only once the debt passes the `threshold`, which rises until the switches are
        few enough.
        """
        control, rises = self.control, np.ptp(levels) * self.widths.mean() / 8
        while True:
            plan, debt, switches = [self.off], owed, [-math.inf]
            for time, width, level in zip(self.times, self.widths, wanted, strict=True):
                chosen = int(np.abs(levels - level - debt / width).argmin())
                if plan[-1] >= 0:
                    bearable = abs(debt + width * (level - levels[plan[-1]])) <= threshold
                    soon = time - switches[-1] < control.min_duration * (1 - SHORTFALL)
                    chosen = plan[-1] if bearable or soon else chosen
                switches += [time] * (chosen != plan[-1])
                debt += width * (level - levels[chosen])
                plan.append(chosen)
            if len(switches) - 1 <= (control.max_switches or math.inf):
                return plan[1:]
            threshold = 1.3 * threshold + rises


class Choices:
    """The `variables` of `grid` that belong to the `whole` controls, which it has relaxed."""

    def __init__(
        self, grid: Grid, whole: Mapping[str, Control], random: np.random.Generator
    ) -> None:
        self._random, self.members = random, list[Member]()
        system, end = grid.strategy.problem.system, grid.strategy.problem.horizon.max
        names, variables, owners = list(system.controls), list[int](), list[int]()

        def add(columns: list[int], own: list[int], times: Array, widths: Array) -> None:
            control = whole[names[columns[0]]]
            off = control.values.index(control.off) if control.off in control.values else -1
            places = slice(len(variables), len(variables) + len(own))
            self.members.append(Member(control, places, times, widths, off))
            variables.extend(own)
            owners.extend(columns)

        for index, i in zip(grid.index.T, grid.varying.tolist(), strict=True):
            if names[i] in whole:
                own, firsts = np.unique(index, return_index=True)
                add(
                    [i] * len(own), own.tolist(), end * grid.breaks[firsts], end * grid.weights[own]
                )
        pulsed = {member: name for name, members in system.rounds.items() for member in members}
        rounds: dict[str, dict[int, int]] = {}
        for variable, i in enumerate(grid.decided.tolist(), start=grid.decisions.start):
            if names[i] in whole:
                rounds.setdefault(pulsed.get(names[i], names[i]), {})[i] = variable
        for each in rounds.values():
            add(
                list(each),
                list(each.values()),
                np.arange(len(each), dtype=float),
                np.ones(len(each)),
            )

        self.variables: Indices = np.array(variables, np.intp)
        lists = [whole[names[i]].values for i in owners]
        self.counts: Indices = np.array([len(each) for each in lists], np.intp)
        widest = int(self.counts.max(initial=1))
        padded = np.reshape(
            [each + each[-1:] * (widest - len(each)) for each in lists], (-1, widest)
        )
        # Each value as the grid measures it: (variables, places).
        self.levels: Array = (padded - grid.off[owners, None]) / grid.sizes[owners, None]
        self._moves = Moves([len(each.times) for each in self.members], random)

    def __len__(self) -> int:
        return len(self.variables)

    def measured(self, plans: Indices) -> Array:
        """The plans' values as the grid measures them."""
        return np.asarray(self.levels[np.arange(len(self)), plans])

    def placed(self, plans: Indices, v: Array) -> Array:
        """For each plan, the grid's variables `v` with the whole ones set."""
        rows = np.array(np.broadcast_to(v, (len(plans), v.shape[-1])))
        rows[:, self.variables] = self.measured(plans)
        return rows

    def surplus(self, plans: Indices) -> Array:
        """The switches beyond each `max_switches`: (plans, the members that have one)."""
        counts = [
            each.switched(plans).sum(axis=1) - each.control.max_switches
            for each in self.members
            if each.control.max_switches
        ]
        return np.array(counts, float).reshape(len(counts), len(plans)).T

    def patient(self, plans: Indices) -> Mask:
        """Whether each plan keeps to every `min_duration`."""
        hasty = [each.hasty(plans) for each in self.members if each.control.min_duration]
        return np.asarray(~np.array(hasty, bool).reshape(len(hasty), len(plans)).any(axis=0))

    def allowed(self, plans: Indices) -> Mask:
        """Whether each plan keeps to every rule on switches."""
        return self.patient(plans) & (self.surplus(plans) <= 0).all(axis=1)

    def everything(self, most: int) -> Indices | None:
        """Every allowed plan, or None if there are over `most`."""
        lists, count = [], 1
        for member in self.members:
            control = member.control
            # Without a step its pieces are uneven, and `allowed` sees to the durations.
            even = control if control.step else replace(control, min_duration=0.0)
            rows = sequences(even, len(member.times), most // count)
            if rows is None:
                return None
            lists.append(np.searchsorted(control.values, rows).tolist())
            count *= len(rows)
        plans = np.array([list(chain(*parts)) for parts in product(*lists)], np.intp)
        return np.asarray(plans[self.allowed(plans)])

    def rounded(self, v: Array, noise: float = 0.0) -> Indices:
        """An allowed plan that follows `v`. With `noise` up to 1, it is one of many, at random."""
        plan, random = np.zeros(len(self), np.intp), self._random
        for member in self.members:
            wanted, levels = v[self.variables[member.places]], self.levels[member.places.start]
            unit = noise * np.ptp(levels) * member.widths.mean()
            owed, threshold = unit * random.uniform(-0.5, 0.5), unit * random.exponential(0.5)
            plan[member.places] = member.rounded(wanted, levels, owed, threshold)
        return plan

    def singles(self, plan: Indices) -> tuple[Indices, Indices]:
        """The variable and the new place in each change of one: to a near value, or to an end."""
        places, last = np.arange(self.levels.shape[1]), self.counts[:, None] - 1
        apart = np.abs(places - plan[:, None])
        tried = (apart <= REACH) | (places == 0) | (places == last)
        variables, new = np.nonzero(tried & (apart > 0) & (places <= last))
        return variables, new

    def moved(self, plan: Indices) -> Indices:
        """Plans after moves that change several variables. They may switch too often."""
        drawn = [move(self._moves, plan.astype(float), DRAWN) for move in MOVES]
        plans = np.minimum(np.rint(np.vstack(drawn)).astype(np.intp), self.counts - 1)
        plans = np.vstack([plans, self._windows(plan)])
        plans = distinct(plans[(plans != plan).sum(axis=1) > 1])
        return np.asarray(plans[self.patient(plans)])

    def _windows(self, plan: Indices) -> Indices:
        """Plans with a stretch at one value. Most begin or end at a switch, and so move it."""
        random, count = self._random, len(plan)
        switches = np.flatnonzero(np.diff(plan, prepend=-1, append=-1))
        anywhere = random.integers(count + 1, size=(2, WINDOWS))
        ends = np.where(
            random.random((2, WINDOWS)) < 0.6, random.choice(switches, (2, WINDOWS)), anywhere
        )
        reach = np.rint(count ** random.random(WINDOWS) * random.choice([-1, 1], WINDOWS))
        ends[1] = np.where(random.random(WINDOWS) < 0.7, ends[0] + reach, ends[1])
        first, last = np.sort(np.clip(ends, 0, count), axis=0)[..., None]
        inside = (np.arange(count) >= first) & (np.arange(count) < last)
        places = (random.random((WINDOWS, 1)) * self.counts).astype(np.intp)
        return np.where(inside, places, plan)


def distinct(plans: Indices) -> Indices:
    """The plans without repeats, in the order in which each first comes."""
    firsts: dict[bytes, int] = {}
    for k, plan in enumerate(plans):
        firsts.setdefault(plan.tobytes(), k)
    return plans[list(firsts.values())]
