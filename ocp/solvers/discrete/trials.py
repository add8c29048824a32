"""What a plan is worth: by one simulation, or by a descent in the real variables beside it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array, Indices
from ocp.numerics.integrate import DivergedError
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.replay import replay
from ocp.solvers.discrete.choices import Choices
from ocp.solvers.discrete.screening import BATCH, DIVERGED
from ocp.solvers.search.descent import descend, first_steps
from ocp.solvers.search.grid import Grid
from ocp.solvers.search.landscape import TIE, Landscape, order
from ocp.solvers.search.rounds import USUAL
from ocp.solvers.search.shooting import OVERHEAD, Penalty, Shot
from ocp.verify.paths import HEIGHT

# The relative error of the search's simulations is below this. Closer calls go to a replay.
DOUBT = 3e-4
REPLAY_RTOL = 1e-10
# A replay takes about as long as so many simulations.
REPLAY_WORK = 150
# A path constraint's greatest excess is noted in each of so many spans of time.
SPANS = 8
# The spread of the heights that neighbours are screened against, as a share of the parent's.
AIM = 0.05
# The most plans that are replayed to settle a tie.
TIES = 24
# Of a batch of plans with real variables, so many take a few steps, and so many descend.
STEPPED, DESCENDED = 24, 4


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan, with all the grid's variables `v`. Its `violation` is 0 if it seems feasible.

    `value` is what is minimised. `shot` is the end of its descent, if it had one.
    """

    plan: Indices
    v: Array
    violation: float
    value: float
    shot: Shot | None = None

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.value


def trials_for(land: Landscape, choices: Choices, leeway: float) -> Trials:
    """The kind of trials that the grid needs. A constraint may be broken by `leeway`."""
    real = len(land.grid.weights) - len(choices) - len(heights(land.grid))
    return (Descents if real else Simulations)(land, choices, leeway)


def heights(grid: Grid) -> dict[str, int]:
    """The variable of each peak's height, by the name that it shares with its constraint."""
    names = list(grid.strategy.problem.system.controls)
    decisions = enumerate(grid.decided.tolist(), start=grid.decisions.start)
    return {names[i]: variable for variable, i in decisions if names[i].startswith(HEIGHT)}


class Trials(ABC):
    """The plans that have been tried, each under its bytes in `known`."""

    few: int  # the most plans that are all tried
    doubt: float  # the share of the objective within which a plan may turn out to beat the best
    allowances: float  # of work without a gain, after which the search ends

    def __init__(self, land: Landscape, choices: Choices, leeway: float) -> None:
        self._land, self._choices, self._leeway = land, choices, leeway
        self.unit = land.penalty.unit
        self.known: dict[bytes, Trial] = {}

    @abstractmethod
    def simulated(self, plans: Indices, parent: Trial) -> tuple[list[Shot], Array]:
        """A shot of each plan with the parent's real variables, and a row of totals for `cost`."""

    @abstractmethod
    def attempt(self, plans: Indices, parent: Trial, *, every: bool = False) -> list[Trial]:
        """The trials of the likelier plans, or of `every` one. The likeliest come first."""

    def aimed(self, parent: Trial) -> Trial:
        """The parent as its neighbours are to be screened."""
        return parent

    def ranked(self) -> list[Trial]:
        """The trials that did not diverge, best first."""
        finite = (each for each in self.known.values() if math.isfinite(each.value))
        return sorted(finite, key=lambda each: each.rank)


class Simulations(Trials):
    """Every variable is whole, or the height of a peak, so a plan is worth what it simulates to.

    A plan that would be the best, and is near a limit, must meet it in a replay.
    """

    few, doubt, allowances = 5000, DOUBT, 2.0

    def __init__(self, land: Landscape, choices: Choices, leeway: float) -> None:
        super().__init__(land, choices, leeway)
        self._unpenalised = Penalty.first(land.grid, 1.0, 1e-100)
        self._record = math.inf
        self._replayed: set[bytes] = set()
        problem, own = land.shooting.problem, heights(land.grid)
        # For each peak: its height's variable, that variable's unit, and its path constraint.
        self._heights = np.array([*own.values()], np.intp)
        self._units = land.grid.sizes[land.grid.decided[self._heights - land.grid.decisions.start]]
        self._peaks = np.array([problem.paths.names.index(name) for name in own], np.intp)

    def aimed(self, parent: Trial) -> Trial:
        """The parent with its heights changed a little, at random.

        The greatest of several waves is not a sum of effects, but a limit on each wave is.
        """
        grid, v = self._land.grid, parent.v.copy()
        levels = grid.values(v[None])[1][0, grid.decided[self._heights - grid.decisions.start]]
        v[self._heights] += levels / self._units * self._land.random.normal(0, AIM, len(levels))
        return replace(parent, v=v)

    def simulated(self, plans: Indices, parent: Trial) -> tuple[list[Shot], Array]:
        shooting, v = self._land.shooting, self._choices.placed(plans, parent.v)
        shots = self._shots(v)
        paths = self._along_paths(shots)
        totals = reached = self._totals(shots, paths)
        if len(self._peaks):
            rises = paths[..., self._peaks].max(axis=1) * shooting.path_sizes[self._peaks]
            v, paths[..., self._peaks] = self._raised(v, rises), -1.0
            reached = self._totals(self._shots(v), paths)
        values = np.where(reached[:, 0] < DIVERGED, reached[:, 0], np.inf).tolist()
        violations = np.maximum(reached[:, 1:], 0).sum(axis=1).tolist()
        near = reached[:, 1:].max(axis=1, initial=-np.inf) > -2 * DOUBT
        near |= bool(paths.size)  # whose peaks may lie between two steps
        allowed = self._choices.allowed(plans)  # others are simulated only to predict from
        for k in np.argsort(values, kind="stable").tolist():
            if allowed[k] and (key := plans[k].tobytes()) not in self.known:
                self.known[key] = trial = Trial(plans[k], v[k], violations[k], values[k])
                if not trial.violation and trial.value < self._record:
                    trial = self._confirmed(trial) if near[k] else trial
                    self._record = min(self._record, math.inf if trial.violation else trial.value)
        return shots, totals

    def _shots(self, v: Array) -> list[Shot]:
        return self._land.shooting.each(self._land.grid, v, [self._unpenalised] * len(v))

    def _totals(self, shots: list[Shot], paths: Array) -> Array:
        """Each objective, and the excess over each limit, less what may be an error."""
        shooting, totals = self._land.shooting, np.array([each.totals for each in shots])
        excess, limits = totals[:, 1:] / shooting.terminal_sizes, shooting.problem.terminal
        sides = excess[:, np.isfinite(limits.upper)], -excess[:, np.isfinite(limits.lower)]
        excess = np.hstack([*sides, np.maximum(paths, -1.0).reshape(len(shots), -1)]) - DOUBT
        totals = np.column_stack([totals[:, 0] / self.unit, excess])
        totals[~np.isfinite(totals).all(axis=1)] = DIVERGED
        return totals

    def _raised(self, v: Array, rises: Array) -> Array:
        """`v` with its heights higher by `rises`, where those are known."""
        v = v.copy()
        v[..., self._heights] += np.nan_to_num(rises, posinf=0.0, neginf=0.0) / self._units
        return v

    def _along_paths(self, shots: list[Shot]) -> Array:
        """The greatest relative excess at the steps: (shots, spans, path constraints)."""
        grid, shooting = self._land.grid, self._land.shooting
        problem, runs = shooting.problem, {k: s.steps for k, s in enumerate(shots) if s.steps}
        excess = np.full((len(shots), SPANS, len(problem.paths)), -np.inf)
        if excess.size and runs:
            owners = np.repeat(list(runs), [len(each.times) + 1 for each in runs.values()])
            x = np.vstack([rows for each in runs.values() for rows in (each.values, each.last)])
            shares = np.hstack([times for each in runs.values() for times in (each.times, 1.0)])
            varying, z, ends = grid.values(np.array([each.v for each in shots]))
            u, pieces = z[owners], grid.breaks[1:-1].searchsorted(shares, side="right")
            u[:, grid.varying] = varying[owners, pieces]
            # As in a replay, a limit that jumps is taken from inside the piece.
            times = (shares + 1e-9 * (grid.middles[pieces] - shares)) * ends[owners]
            values = problem.rates(x[:, : problem.states], u, times[:, None])[2]
            values = problem.paths.excess(values) / shooting.path_sizes
            values[:-1][shares[1:] == 0] = -np.inf  # before a pulse at t = 0
            spans = np.minimum(shares * SPANS, SPANS - 1).astype(np.intp)
            np.maximum.at(excess, (owners, spans), values)
        return excess

    def _confirmed(self, trial: Trial) -> Trial:
        """The trial with the figures of a replay, which takes its place among those known."""
        shooting, violation, value = self._land.shooting, DIVERGED, math.inf
        if (key := trial.plan.tobytes()) not in self._replayed:
            self._replayed.add(key)
            shooting.work += REPLAY_WORK * OVERHEAD
            with suppress(DivergedError):
                run = replay(shooting.problem, self._land.grid.controls(trial.v), REPLAY_RTOL)
                if len(self._peaks):
                    rises = Feasibility(run).excess[len(run.terminal) :] * run.path_sizes
                    trial = replace(trial, v=self._raised(trial.v, rises[self._peaks]))
                    run = replay(shooting.problem, self._land.grid.controls(trial.v), REPLAY_RTOL)
                excess = Feasibility(run).excess
                violation = float(excess[excess > self._leeway].sum())
                value = run.objective / self.unit
            self.known[key] = replace(trial, violation=violation, value=value)
        return self.known[key]

    def attempt(self, plans: Indices, parent: Trial, *, every: bool = False) -> list[Trial]:
        keys = [each.tobytes() for each in plans]
        new = plans[[key not in self.known for key in keys]]
        for first in range(0, len(new), BATCH):
            if not (first and self._land.overdue()):
                self.simulated(new[first : first + BATCH], parent)
        return [self.known[key] for key in keys if key in self.known]

    def ranked(self) -> list[Trial]:
        """The trials, best first. Those that the search cannot tell from the best are replayed."""
        record, ties = math.inf, 0
        for trial in super().ranked():
            if trial.violation or trial.value > record + DOUBT or ties == TIES:
                break
            if not (trial := self._confirmed(trial)).violation:
                record, ties = min(record, trial.value), ties + 1
        return super().ranked()


@dataclass(frozen=True, eq=False)
class Face(Grid):
    """A grid whose variables keep within narrower `limits`."""

    limits: Array

    @cached_property
    def bounds(self) -> Array:
        return self.limits


class Descents(Trials):
    """Some variables are real, so a plan is worth the minimum that they reach under it."""

    few, doubt, allowances = 64, TIE, 4.0

    def simulated(self, plans: Indices, parent: Trial) -> tuple[list[Shot], Array]:
        shots = self._shots(self._choices.placed(plans, parent.v), parent)
        merits = np.array([each.merit for each in shots]) / self.unit
        return shots, np.minimum(merits, DIVERGED)[:, None]

    def _shots(self, v: Array, parent: Trial) -> list[Shot]:
        land = self._land
        penalty = land.reopened(parent.shot) if parent.shot else land.penalty
        return land.shooting.each(land.grid, v, [penalty] * len(v))

    def attempt(self, plans: Indices, parent: Trial, *, every: bool = False) -> list[Trial]:
        land, keys = self._land, [each.tobytes() for each in plans]
        new = plans[[key not in self.known for key in keys]][: None if every else STEPPED]
        # Each plan starts from the parent's real variables, and from some effort where the parent
        # has none: a round that was not worth its fixed cost has left its size at 0.
        idle = np.abs(parent.v) < 1e-3
        idle[-1] &= not land.grid.free_horizon
        starts = [parent.v, np.clip(np.where(idle, USUAL, parent.v), *land.grid.bounds)]
        rows = np.vstack([self._choices.placed(new, each) for each in starts[: 1 + idle.any()]])
        shots = self._shots(rows, parent) if len(rows) else []
        sound = [k for k, each in enumerate(shots) if math.isfinite(each.merit)]
        pinned = np.isin(np.arange(len(parent.v)), self._choices.variables)
        stepped = first_steps([shots[k] for k in sound], land.overdue, pinned) if sound else []
        best: dict[int, Shot] = {}
        for k, (shot, _) in sorted(zip(sound, stepped, strict=True), key=lambda p: p[1][0].merit):
            best.setdefault(k % len(new), shot)
        for k in list(best)[: None if every else DESCENDED]:
            if not (self.known and land.overdue()):
                self.known[new[k].tobytes()] = self._descended(new[k], best[k])
        return [self.known[key] for key in keys if key in self.known]

    def _descended(self, plan: Indices, start: Shot) -> Trial:
        land, limits = self._land, self._land.grid.bounds.copy()
        limits[:, self._choices.variables] = self._choices.measured(plan)
        face = Face(land.grid.strategy, land.grid.sizes, land.grid.cuts, limits)
        feasible = (each.value for each in self.known.values() if not each.violation)
        record = (min(feasible, default=math.inf) + TIE) * self.unit
        allowed = land.work + land.allowance / 12
        end = descend(
            replace(start, grid=face),
            lambda _: land.work > allowed or land.overdue(),
            near=not face.free_horizon,
            record=record,
        )
        return Trial(plan, end.v, order(end)[0], end.merit / self.unit, end)
