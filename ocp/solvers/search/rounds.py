"""Which rounds are held, and for which members: a combinatorial choice, and the moves within it.

With a set-up cost, or a threshold, a round that is skipped stays skipped under any small change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ocp.numerics.arrays import Array, Indices, nonzero
from ocp.problem.compiled import dependence
from ocp.solvers.search.grid import Grid

# Shares of a round's full size: above which it is held, below which it is small, and above which it
# counts as full.
HELD, SMALL, FULL = 0.02, 0.7, 0.9
# The size of a new round, as such a share, where none is held.
USUAL = 0.6
# Two plans count as the same choice if their dates agree to this share of their ranges.
SAME_DATE = 0.04
# The size of a round that is tried at other dates, as a share of the largest.
REVIVED = 0.15


class Moves:
    """Changes to a plan, which has the rounds of one member after another, so many for each.

    A move returns up to `count` changed plans, a row for each, drawn at random if there are more.
    """

    def __init__(self, lengths: list[int], random: np.random.Generator) -> None:
        self._random = random
        self._owners = np.repeat(np.arange(len(lengths)), lengths)
        self._members = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])

    def added(self, plan: Array, count: int) -> Array:
        """One more round."""
        chosen = self._some(np.flatnonzero(plan <= HELD), count)
        return np.where(chosen[:, None] == np.arange(len(plan)), self._usual(plan), plan)

    def dropped(self, plan: Array, count: int) -> Array:
        """One round fewer."""
        chosen = self._some(np.flatnonzero(plan > HELD), count)
        return np.where(chosen[:, None] == np.arange(len(plan)), 0.0, plan)

    def swapped(self, plan: Array, count: int) -> Array:
        """A round given up for another, of any member."""
        old, new = self._pairs(np.flatnonzero(plan > HELD), np.flatnonzero(plan <= HELD), count)
        plans, rows = np.tile(plan, (len(old), 1)), np.arange(len(old))
        plans[rows, old], plans[rows, new] = 0.0, plan[old]
        return plans

    def shifted(self, plan: Array, count: int) -> Array:
        """A run of one member's rounds, each held one chance earlier or later."""
        held, plans = np.flatnonzero(plan > HELD), []
        for first, direction in zip(*self._pairs(held, np.array([-1, 1]), count), strict=True):
            member = self._members[self._owners[first]]
            lasts = held[(held >= first) & (held <= member[-1])]
            for last in self._some(lasts, max(count // (2 * len(held)), 1)).tolist():
                window = member[(member >= first + min(direction, 0))]
                window = window[window <= last + max(direction, 0)]
                plans.append(plan.copy())
                plans[-1][window] = np.roll(plan[window], direction)
        return np.reshape(plans, (-1, len(plan)))

    def transposed(self, plan: Array, count: int) -> Array:
        """Two rounds of one member, at most two chances apart, with their sizes exchanged."""
        plans = []
        for first, gap in zip(
            *self._pairs(np.arange(len(plan)), np.array([1, 2]), count), strict=True
        ):
            pair = [first, first + gap]
            alike = (
                pair[1] >= len(plan) or np.ptp(self._owners[pair]) or np.ptp(plan[pair]) < 1 - FULL
            )
            if not alike:
                plans.append(plan.copy())
                plans[-1][pair] = plan[pair[::-1]]
        return np.reshape(plans, (-1, len(plan)))

    def respaced(self, plan: Array, count: int) -> Array:
        """One member's rounds at even steps, and about as many of them."""
        members, plans = [each for each in self._members if len(each) > 3], {}
        for _ in range(count if members else 0):
            index = int(self._random.integers(len(members)))
            member, random = members[index], self._random
            wanted = max((plan[member] > HELD).sum() + random.uniform(-1.5, 1.5), 1.0)
            step = max(round(len(member) / wanted), 1)
            if (key := (index, step, int(random.integers(step)))) not in plans:
                plans[key] = own = plan.copy()
                own[member] = 0.0
                own[member[key[2] :: step]] = self._usual(plan)
        return np.reshape(list(plans.values()), (-1, len(plan)))

    def served(self, plan: Array, count: int) -> Array:
        """A member served in full, or given up."""
        members = np.arange(len(self._members) if len(self._members) > 1 else 0)
        chosen, levels = self._pairs(members, np.arange(2), count)
        return np.where(chosen[:, None] == self._owners, levels[:, None], plan)

    def reallocated(self, plan: Array, count: int) -> Array:
        """Two members' rounds exchanged or, if their chances differ, one's given to the other."""
        members = np.arange(len(self._members))
        givers, takers = self._pairs(np.unique(self._owners[plan > HELD]), members, count)
        plans = np.tile(plan, (len(givers), 1))
        for row, giver, taker in zip(plans, givers, takers, strict=True):
            one, other = self._members[giver], self._members[taker]
            if len(one) == len(other):
                row[one], row[other] = plan[other], plan[one]
            else:
                row[one], row[other] = 0.0, np.maximum(plan[other], plan[one].max())
        return plans

    def _usual(self, plan: Array) -> float:
        held = plan[plan > HELD]
        return float(held @ held / held.sum()) if len(held) else USUAL

    def _some(self, options: Indices, count: int) -> Indices:
        return options if len(options) <= count else self._random.choice(options, count, False)

    def _pairs(self, firsts: Indices, seconds: Indices, count: int) -> tuple[Indices, Indices]:
        total = len(firsts) * len(seconds)
        i, j = np.divmod(self._random.choice(total, min(count, total), False), len(seconds) or 1)
        return firsts[i], seconds[j]


class Rounds(Moves):
    """The variables of `grid` that are the sizes of rounds, and those that are their `dates`.

    A member is one control's rounds, in order: its values at the times of a pulse, its periods if
    it is held, or else its one value. A plan has each round's share of its full size.
    """

    def __init__(self, grid: Grid, random: np.random.Generator) -> None:
        self._grid = grid
        strategy, symbols = grid.strategy, grid.strategy.problem.compiled.symbols
        self._variable = np.full(len(grid.off), -1)
        self._variable[grid.decided] = np.arange(grid.decisions.start, grid.decisions.stop)
        self.dates: Indices = self._variable[strategy.timing]
        left, members = strategy.free & strategy.decisions & ~strategy.timing, []
        for controls in (each for table in self._tables.values() for each in table.T):
            if len(own := np.unique(controls[left[controls]])):
                members.append(self._variable[own])
                left[own] = False
        self.pulsed = bool(members or len(self.dates))
        # Periods of effort under a path constraint are mostly full or skipped, and each order of
        # the full, the partial and the skipped ones can be an optimum.
        held = strategy.held[grid.varying].any() and not grid.free_horizon
        self.paced = bool(held and len(strategy.problem.paths)) and not self.pulsed
        if left.any():
            acting = dependence(symbols.dynamics, symbols.u).any(axis=0)
            members += list(self._variable[left & acting, None])
        if not grid.free_horizon:
            members += map(np.unique, grid.index.T[strategy.held[grid.varying]])
        super().__init__([len(each) for each in members], random)
        self.sizes: Indices = np.concatenate([np.zeros(0, np.intp), *members])
        lower, upper = grid.bounds[:, self.sizes]
        self._full = np.where(upper > 0, np.minimum(upper, 1.0), np.maximum(lower, -1.0))

    @cached_property
    def _tables(self) -> dict[int, Indices]:
        """For each kind of pulse, the controls that it reads at each of its times."""
        rows: dict[int, list[Indices]] = {}
        for event in self._grid.strategy.problem.pulses.events:
            rows.setdefault(event.kind, []).append(event.columns)
        return {kind: np.array(each) for kind, each in rows.items()}

    def dated(self) -> list[Indices]:
        """For each pulse with several rounds that each have a date of their own, a row for each
        such round: the variable of its date, and those of its sizes."""
        strategy, tables = self._grid.strategy, []
        setting = strategy.problem.pulses.setting & strategy.free
        kinds = np.array([each.kind for each in strategy.problem.pulses.events])
        for kind, table in self._tables.items():
            own = setting[kinds == kind]
            alone = (own.sum(axis=1) == 1) & (own @ setting.sum(axis=0) == 1)
            if alone.sum() > 1:
                sizes = self._variable[table[alone]]
                apart = (sizes[0] != sizes[1]) & (sizes >= 0).all(axis=0)
                dates = self._variable[own[alone].argmax(axis=1)]
                tables.append(np.column_stack([dates, sizes[:, apart]]))
        return tables

    def plan(self, v: Array) -> Array:
        return np.asarray(v[..., self.sizes] / self._full)

    def choice(self, v: Array) -> bytes:
        """What tells one combinatorial choice from another."""
        kinds = np.digitize(self.plan(v), [HELD, FULL] if self.paced else [HELD], right=True)
        return kinds.tobytes() + np.rint(v[self.dates] / SAME_DATE).tobytes()

    def moved(self, v: Array, move: Move, count: int) -> Array:
        """The variables after a move: (changes, 2, variables). The second of each pair is scaled
        to the total effort in `v`, as a budget or a cap would have it."""
        plan = self.plan(v)
        plans = move(self, plan, count)
        factors = np.clip(np.abs(plan).sum() / nonzero(np.abs(plans).sum(axis=1)), 0.5, 2.0)
        varied = np.tile(v, (len(plans), 2, 1))
        varied[..., self.sizes] = np.stack([plans, plans * factors[:, None]], axis=1) * self._full
        return np.clip(varied, *self._grid.bounds)

    def by_member(self, v: Array, count: int) -> list[Array]:
        """For each member, the variables after moves that change its rounds alone."""
        plan = self.plan(v)
        moves = (self.added, self.dropped, self.shifted, self.served)
        plans = np.unique(np.vstack([move(plan, count) for move in moves]), axis=0)
        changed = (plans > HELD) != (plan > HELD)
        plans, owners = plans[changed.any(axis=1)], self._owners[changed.argmax(axis=1)]
        varied, owners = np.tile(v, (len(plans), 1)), owners[changed.any(axis=1)]
        varied[:, self.sizes] = plans * self._full
        return [np.clip(varied[owners == k], *self._grid.bounds) for k in np.unique(owners)]

    def openings(self, v: Array, count: int) -> tuple[Array, Array]:
        """`v` without its small rounds, and the change that each absent round makes in full."""
        small, base = self.plan(v) < SMALL, v.copy()
        base[self.sizes[small]] = 0.0
        chosen = self._some(np.flatnonzero(small), count)
        return base, (self.sizes[chosen, None] == np.arange(len(v))) * self._full[chosen, None]

    def splits(self, v: Array, count: int) -> Iterator[Array]:
        """`v` with one dated round moved to just after another, and half of that one's size."""
        for table in self.dated():
            rows = np.arange(len(table) if table.shape[1] > 1 else 0)
            for own, other in zip(*(table[k] for k in self._pairs(rows, rows, count)), strict=True):
                if own[0] != other[0] and np.abs(v[own[1:]]).max() > np.abs(v[other[1:]]).max():
                    split = v.copy()
                    split[other[0]], split[other[1:]] = v[own[0]] + 1e-3, v[own[1:]] / 2
                    split[own[1:]] /= 2
                    yield np.clip(split, *self._grid.bounds)

    def revivals(self, v: Array, count: int) -> Iterator[Array]:
        """For each pulse with dated rounds, a scan of a small round over `count` dates.

        It is the smallest round, whose own size goes to the round that is nearest in time.
        """
        for table in (each for each in self.dated() if each.shape[1] > 1):
            dates, sizes = v[table[:, 0]], v[table[:, 1:]]
            least, *_, most = np.abs(sizes).max(axis=1).argsort()
            apart = np.where(np.arange(len(dates)) == least, np.inf, np.abs(dates - dates[least]))
            varied = np.tile(v, (count, 1))
            varied[:, table[apart.argmin(), 1:]] += sizes[least]
            varied[:, table[least, 1:]] = REVIVED * sizes[most]
            earliest, latest = self._grid.bounds[:, table[least, 0]]
            varied[:, table[least, 0]] = np.linspace(earliest, latest, count)
            yield np.clip(varied, *self._grid.bounds)

    def variation(self, v: Array) -> Array:
        """`v` after a move of any kind."""
        varied = self.moved(v, MOVES[self._random.integers(len(MOVES))], 1)
        return np.asarray(varied[0, self._random.integers(2)]) if len(varied) else v


Move: TypeAlias = Callable[[Rounds, Array, int], Array]
MOVES: tuple[Move, ...] = (
    Rounds.swapped,
    Rounds.dropped,
    Rounds.added,
    Rounds.shifted,
    Rounds.respaced,
    Rounds.served,
    Rounds.reallocated,
)
