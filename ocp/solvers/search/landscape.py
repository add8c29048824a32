"""What a search knows of the coarse problem: the minima found, and where its starts have been."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask, nonzero
from ocp.numerics.mesh import Mesh
from ocp.problem.strategy import Strategy
from ocp.solvers.ddp.steps import applies
from ocp.solvers.search.descent import FEASIBLE, descend, distance, is_steep, leads_to
from ocp.solvers.search.preparation import prepare
from ocp.solvers.search.rounds import HELD, Rounds
from ocp.solvers.search.schedules import Schedules
from ocp.solvers.search.shooting import Penalty, Shot

# A few seconds of simulation, in CasADi operations. One descent may take a sixth of it.
WORK = 9e8
# A choice of rounds needs as much as this many simulations, however large the system.
SIMULATIONS = 6000
# Under a path constraint, whose descents are longer, it needs so many times that.
UNDER_PATHS = 2.5
# The share of it that is spent where descents only creep.
CREEPING = 0.25
# Schedules that are simulated at once, between two looks at the clock.
BATCH = 32
# Trajectories are told apart mainly by their states, and by the other features with this weight.
MINOR_WEIGHT = 0.3
# The first penalty: a constraint that is missed by its own size costs 15 times the objective.
STIFFNESS = 30.0
# A descent this near a known minimum, with no barrier between them, would only find it again.
NEAR = 0.15
# The best minima, with which a new one is compared and from which variations are made.
CONTENDERS = 8
# How much worse, relatively, a changed minimum may at first be, and how near a tie is.
PROMISING = 0.3
TIE = 0.01
# A trough is deep if a state falls to this share of its earlier peak.
DEEP = 1e-12

# A wave rises and falls by at least this much in its logarithm. No more than so many count.
WAVE = 0.3
MOST_WAVES = 8
# The ends of the windows in which trajectories are compared, as shares of the horizon.
SHARES = np.array([0.02, 0.05, *np.linspace(0.1, 1, 19)])


class Landscape:
    """`minima` has one schedule for each basin, best first."""

    def __init__(self, strategy: Strategy, seed: int, overdue: Callable[[], bool]) -> None:
        self.shooting, self.grid = prepare(strategy)
        self.random = np.random.default_rng(seed)
        self.schedules = Schedules(self.grid, self.random)
        self.rounds = Rounds(self.grid, self.random)
        self.minima: list[Shot] = []
        self.tried: Counter[bytes] = Counter()  # the choices of rounds in starts and minima
        self._allowance = WORK * (UNDER_PATHS if self.rounds.paced else 1)
        self.interrupted, self._clock = False, overdue
        self.penalty = Penalty.first(self.grid, 1.0, STIFFNESS)
        self.has_cliffs = self._full_effort_empties_a_state()
        self._visited: list[Array] = []  # where the states of earlier starts and minima went

    def _full_effort_empties_a_state(self) -> bool:
        """Whether full effort sends a state down by many orders, on a problem that DDP can finish.

        The best schedules can then lie beside a cliff, at which the infection comes back.
        """
        grid = self.grid
        if not applies(grid.strategy, Mesh.of(grid.breaks, 1)):
            return False
        (full,) = self.schedules.steady(np.ones((1, len(grid.varying))))
        steps = self.shooting(grid, full, self.penalty).steps
        x = steps.values[:, : self.shooting.problem.states] if steps else np.zeros(1)
        return bool(((x >= 0) & (x < DEEP * np.maximum.accumulate(x))).any())

    @property
    def work(self) -> float:
        return self.shooting.work

    @property
    def allowance(self) -> float:
        """The work without a gain after which the search ends."""
        creeping = self.minima and self.crept(self.minima[0]) and waves(self.minima[0]) < 3
        return self._allowance * (CREEPING if creeping else 1.0)

    def crept(self, shot: Shot) -> bool:
        """Whether a descent ended here only because L-BFGS-B could not follow a cliff."""
        return self.has_cliffs and is_steep(shot)

    @property
    def feasible(self) -> list[Shot]:
        return [each for each in self.minima if each.violation < FEASIBLE]

    @property
    def chances(self) -> int:
        """The basins, and each further wave: an optimum may let that pass or hold it off."""
        return sum(not self.crept(each) for each in self.minima[1:]) + waves(self.minima[0])

    @property
    def settled(self) -> bool:
        """Whether nothing suggests that there is more than one optimum."""
        return self.chances == 1 and bool(self.feasible)

    def overdue(self) -> bool:
        self.interrupted = self._clock()
        return self.interrupted

    def simulated(self, pool: Iterable[Array], penalty: Penalty | None = None) -> list[Shot]:
        """Those of the schedules that can be simulated."""
        shots: list[Shot] = []
        rows = map(self._in_order, pool)
        while not (shots and self.overdue()) and (batch := list(islice(rows, BATCH))):
            penalties = [penalty or self.penalty] * len(batch)
            tried = self.shooting.each(self.grid, np.array(batch), penalties)
            shots += [each for each in tried if math.isfinite(each.merit)]
        return shots

    @cached_property
    def _interchangeable(self) -> list[Indices]:
        """Those of `Rounds.dated` in which it makes no difference which round takes which date."""
        tables = []
        for table in self.rounds.dated():
            v = np.tile(self.schedules.constants()[1], (2, 1))
            bounds = self.grid.bounds[:, table]
            v[:, table] = self.random.uniform(*np.clip(bounds, -1, 1))
            v[1, table] = np.roll(v[0, table], 1, axis=0)
            one, other = self.shooting.each(self.grid, v, [self.penalty] * 2)
            if one.steps and other.steps and (bounds == bounds[:, :1]).all():
                same = np.allclose(one.steps.last, other.steps.last, 1e-9, 0)
                tables += [table] * same
        return tables

    def _in_order(self, v: Array) -> Array:
        """The same schedule, with interchangeable rounds in the order of their dates."""
        for table in self._interchangeable:
            if (np.diff(v[table[:, 0]]) < 0).any():
                v = v.copy()
                v[table] = v[table[v[table[:, 0]].argsort()]]
        return v

    def reopened(self, shot: Shot, stiffness: float = STIFFNESS) -> Penalty:
        """A first penalty, but with the prices that the terminal constraints have at `shot`."""
        first = Penalty.first(self.grid, shot.penalty.unit, stiffness)
        return replace(first, terminal=shot.multipliers[0])

    def calibrated(self, pool: Array) -> list[Shot]:
        """The first schedules. The more feasible of them set the unit of the penalty."""
        before = self.work
        if not (shots := self.simulated(pool)):
            return shots
        if self.rounds.pulsed:
            simulations = SIMULATIONS * (UNDER_PATHS if len(self.shooting.problem.paths) else 1)
            self._allowance = max(WORK, simulations * (self.work - before) / len(shots))
        ranked = sorted(shots, key=lambda each: (each.merit - each.objective, each.objective))
        self.shooting.spread = float(np.ptp([each.objective for each in shots])) or math.inf
        count = len(ranked) // 4 + 1 if self.shooting.problem.constrained else 1
        sizes = [each.scale for each in ranked[:count]]
        unit = float(np.median(sizes)) or max(each.scale for each in shots) or 1.0
        self.penalty = replace(self.penalty, unit=unit)
        return [replace(each, penalty=self.penalty) for each in shots]

    def _distances(self, shots: list[Shot]) -> Callable[[int], Array]:
        """How far each of `shots` is from the k-th of the places visited, followed by the shots."""
        features = np.array([*self._visited, *features_of(shots)])
        # Each state, and each control, counts in proportion to its range among the schedules.
        features = features / nonzero(np.ptp(features, axis=(0, 1)))
        features[..., self.shooting.problem.states :] *= MINOR_WEIGHT
        own = features[len(self._visited) :]
        return lambda k: np.square(own - features[k]).sum(axis=(1, 2))

    def novelty(self, shots: list[Shot]) -> Array:
        """How far each of `shots` is from the nearest place visited."""
        apart = self._distances(shots)
        return np.asarray(np.min([apart(k) for k in range(len(self._visited))], axis=0))

    def diverse(self, shots: list[Shot], count: int) -> list[Shot]:
        """The best of each of `count` clusters, whose centres are far from all places visited.

        Choosing by the objective alone would miss thresholds, since every cheap schedule then
        leads back to doing nothing.
        """
        if not shots or count < 1:
            return []
        shots, known = sorted(shots, key=merit), len(self._visited)
        apart = self._distances(shots)
        distances = [apart(k) for k in range(known)]
        for _ in range(count):
            farthest = int(np.min(distances, axis=0).argmax()) if distances else 0
            distances.append(apart(known + farthest))
        clusters = np.argmin(distances, axis=0)
        firsts = [np.flatnonzero(clusters == k)[:1] for k in range(known, known + count)]
        return [shots[k] for k in np.sort(np.concatenate(firsts))]

    def visit(self, starts: list[Shot]) -> list[Shot]:
        """The starts, each with a penalty that suits it. Notes where they go."""
        self._visited += list(features_of(starts)) if starts else []
        if not self.shooting.problem.constrained:
            return starts
        # Breaking the constraints outright must not be a way to save a start's whole cost.
        units = (max(each.penalty.unit, each.scale) for each in starts)
        return [
            replace(each, penalty=replace(each.penalty, unit=unit))
            for each, unit in zip(starts, units, strict=True)
        ]

    def pauses(self, v: Array) -> Mask:
        """The periods that each schedule skips, under a path constraint.

        The first penalty is too soft to raise the barriers between one choice of pauses and
        another, so a descent would soon forget them.
        """
        pauses = np.zeros(v.shape, bool)
        if self.rounds.paced:
            pauses[..., self.rounds.sizes] = np.abs(self.rounds.plan(v)) <= HELD
        return pauses

    def descend(self, start: Shot, *, near: bool = False, pinned: Mask | bool = False) -> None:
        """Follow `start` downhill, and keep where it ends unless that is a known basin."""
        if self.minima and self.overdue():
            return
        tested: dict[Shot, float] = {}
        # The first descent is finished, since it sets the record, unless it may creep.
        arrived, allowed = (
            False,
            self.work + (self._allowance / 6 if self.minima or self.has_cliffs else math.inf),
        )
        feasible = self.feasible

        def stop(shot: Shot) -> bool:
            nonlocal arrived
            for known in feasible[:CONTENDERS] if not arrived else ():
                if (apart := distance(shot, known)) < tested.get(known, NEAR):
                    tested[known] = apart / 2
                    if arrived := self._above(shot, known) and leads_to(shot, known):
                        break
            return arrived or self.overdue() or self.work > allowed

        record = feasible[0].merit if feasible else math.inf
        end = descend(start, stop, near=near, record=record, pinned=pinned)
        self.tried.update({self.rounds.choice(start.v), self.rounds.choice(end.v)})
        if not arrived:
            if (v := self._in_order(end.v)) is not end.v:
                end = self.shooting(self.grid, v, end.penalty)
            self._visited.append(features_of([end])[0])
            self._record(end)

    def _above(self, shot: Shot, known: Shot) -> bool:
        # A start that breaks a path constraint is far above all the minima around it.
        if self.rounds.paced and self.rounds.choice(shot.v) != self.rounds.choice(known.v):
            return False
        if self.shooting.problem.constrained:
            shot = self.shooting(self.grid, shot.v, known.penalty)
        return shot.merit >= known.merit

    def _record(self, new: Shot) -> None:
        """Keep `new` unless it leads to a better minimum, and drop those that lead to it."""
        nearest = sorted(self.minima, key=lambda each: distance(new, each))[:CONTENDERS]
        if any(order(each) <= order(new) and leads_to(new, each) for each in nearest):
            return
        merged = [each for each in nearest if order(new) < order(each) and leads_to(each, new)]
        self.minima = sorted([new, *(m for m in self.minima if m not in merged)], key=order)


def merit(shot: Shot) -> float:
    return shot.merit


def order(shot: Shot) -> tuple[float, float]:
    """Feasible schedules by their merit, and then the others by their violation."""
    return shot.violation if shot.violation >= FEASIBLE else 0.0, shot.merit


def waves(shot: Shot) -> int:
    """How often a state turns from rising to falling, for the one that does so most."""
    assert shot.steps is not None
    x = np.abs(shot.steps.values[shot.steps.lengths > 0, : shot.shooting.problem.states])
    changes = np.diff(np.log(x + 1e-12 * x.max(axis=0) + 1e-300), axis=0).T
    # A run is a stretch in which one state only rises or only falls.
    turns = np.ones(changes.shape, bool)
    turns[:, 1:] = (changes[:, 1:] > 0) != (changes[:, :-1] > 0)
    runs = np.add.reduceat(changes.ravel(), np.flatnonzero(turns))
    large = np.abs(runs) > WAVE
    rising, states = runs[large] > 0, turns.nonzero()[0][large]
    peaks = rising[:-1] & ~rising[1:] & (states[:-1] == states[1:])
    return min(int(np.bincount(states[1:][peaks]).max(initial=1)), MOST_WAVES)


def features_of(shots: Sequence[Shot]) -> Array:
    """Where each schedule on one grid goes: (schedules, windows of time, components).

    The components are the states' means, which show each outbreak; their logarithms, which show
    the troughs between; the controls; and the horizon.
    """
    grid, n = shots[0].grid, shots[0].shooting.problem.states
    steps = [each.steps for each in shots if each.steps]
    # A window is a run of the grid's pieces, and has at least one.
    ends = np.unique(grid.middles.searchsorted(SHARES).clip(1))
    x = np.concatenate([each.values for each in steps])[:, :n]
    after, lasts = np.roll(x, -1, axis=0), np.cumsum([len(each.times) for each in steps]) - 1
    after[lasts] = [each.last[:n] for each in steps]
    areas = (x + after) * np.concatenate([each.lengths for each in steps])[:, None] / 2
    times = np.concatenate([each.times + 2 * k for k, each in enumerate(steps)])
    firsts = np.append(0, ends[:-1])
    starts = times.searchsorted(2 * np.arange(len(steps))[:, None] + grid.breaks[firsts])
    totals = np.add.reduceat(areas, starts.ravel()).reshape(*starts.shape, n)
    means = totals / (grid.breaks[ends] - grid.breaks[firsts])[:, None]
    sizes = np.abs(means)
    logarithms = np.log(sizes + 1e-30 * sizes.max(axis=1, keepdims=True) + 1e-300)
    u, z, horizon = grid.values(np.array([each.v for each in shots]))
    fixed = np.column_stack([z[:, grid.decided], np.log(horizon)])[:, None].repeat(
        len(ends), axis=1
    )
    return np.concatenate([means, logarithms, u[:, ends - 1], fixed], axis=-1)
