"""Blocks with few packages: each one is simulated, so the master problem accounts for every plan.

What is kept of a package is its integrals and final values. Those do not depend on the limits or
on weights in the objective, so another budget costs only another master problem.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ocp.expr.tree import (
    TOTALS,
    Call,
    Expression,
    Name,
    Number,
    calls,
    joined,
    minus,
    names_used,
    replaced,
    to_text,
)
from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise
from ocp.passes.blocks import Replay, in_names_of
from ocp.passes.pipeline import Pipeline
from ocp.problem.answer import Answer, Bound
from ocp.problem.strategy import Strategy
from ocp.simulation.batches import Member, members, replays
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.formulas import along
from ocp.solvers.blocks.conflicts import no_package, no_plan
from ocp.solvers.blocks.master import Master
from ocp.solvers.blocks.packages import Packages, free_controls
from ocp.solvers.blocks.simulator import Simulator
from ocp.solvers.blocks.verdict import fixed_plan, nothing_to_choose, with_gap
from ocp.solvers.blocks.work import Chunk, Part, StoppedError, Work
from ocp.system.system import System
from ocp.system.whole import relaxed
from ocp.verify.tolerances import Tolerances

# The most packages that are listed: so many in all, and so many more for each block.
MOST = 20_000
MOST_EACH = 1024
# The packages in a task, and those that are simulated at once.
TASK = 4096
AT_ONCE = 256
# The tolerance of each step, as a share of the gap and within a range. Each package is simulated
# again at COARSER times that, and the largest change in its block is taken as its error.
RTOL = 1e-2
RTOLS = (1e-11, 1e-6)
COARSER = 10.0
# The tolerance of a replay, which takes their place under a path constraint, and its error.
REPLAY_RTOL = 1e-10
REPLAY_ERROR = 1e-8
# A limit that is passed by this share is met, but for rounding.
ROUNDING = 1e-12

_latest = threading.local()


@dataclass(frozen=True, eq=False)
class Listed:
    """A block's packages. They are schedules of `form.system`, whose outcomes are the `totals`."""

    part: Part
    form: Pipeline
    totals: Sequence[Call]
    packages: Packages

    @classmethod
    def of(cls, part: Part, most: int) -> Listed | None:
        """None if its packages cannot be listed, or are more than `most`."""
        system = part.system
        inner = (c for each in _decisive(part) for c in calls(each, *TOTALS))
        totals = sorted(dict.fromkeys(inner), key=to_text)
        bare = replace(
            system,
            objective=Number(0.0),
            constraints={name: each for name, each in system.constraints.items() if each.path},
            outcomes={f"total {k}": each for k, each in enumerate(totals)},
        )
        with in_names_of(part.block):
            form = Pipeline(relaxed(_with_used_parameters(bare, part)), part.selection)
            packages = Packages.of(form, free_controls(form, system), most)
        return None if packages is None else cls(part, form, totals, packages)

    def schedule(self, number: int) -> Piecewise:
        """One package, as a schedule of the block."""
        levels = self.packages.levels(np.array([number]))[0]
        return self.form.back(Piecewise(self.packages.breaks, levels[:, None]))

    def evaluated(self, values: Array, errors: Array) -> tuple[Array, Array]:
        """The `_decisive` formulas of each package and their errors, from those of the totals."""
        system, count = self.part.system, len(self.totals)
        names = [f"total {k}" for k in range(count)]
        standing: dict[Call, Expression] = dict(zip(self.totals, map(Name, names), strict=True))
        formulas = [replaced(each, standing) for each in _decisive(self.part)]
        varied = values + np.vstack([np.zeros(count), np.diag(errors)])[:, None]
        ends = np.full(varied.shape[:2], self.packages.breaks[-1])
        levels = self.form.levels(ends[0], self.packages.levels(np.arange(len(values)))[:, -1])
        totals = dict(zip(names, np.moveaxis(varied, -1, 0), strict=True))
        exact, *others = along(system, formulas, ends, None, levels, totals)
        return exact, np.abs(np.array([exact, *others]) - exact).sum(axis=0)


def _decisive(part: Part) -> list[Expression]:
    """The objective, the shares of the limits, and the sides of the constraints that hold once."""
    once = (each for each in part.system.constraints.values() if not each.path)
    sides = [side for each in once for side in (minus(each.left, each.right), each.right)]
    return [part.system.objective or Number(0.0), *part.block.shares.values(), *sides]


def _with_used_parameters(system: System, part: Part) -> System:
    """The system without the parameters that only its objective and its limits used."""
    bounds = [each for u in system.controls.values() for each in u.varying.values()]
    formulas = [each for _, each in system.formulas()]
    used = names_used([*formulas, *bounds, *part.selection.given.values()], {})
    return replace(system, parameters={k: v for k, v in system.parameters.items() if k in used})


def listed(parts: Sequence[Part]) -> list[Listed] | None:
    """The packages of every part, or None if they cannot all be listed."""
    left, lists = MOST + MOST_EACH * len(parts), []
    for part in parts:
        if (own := Listed.of(part, min(left, MOST + MOST_EACH))) is None:
            return None
        lists.append(own)
        left -= len(own.packages)
    return lists


def best_package(work: Work, lists: Sequence[Listed], given: Sequence[Piecewise]) -> Answer:
    """The best plan of listed packages, verified, with a bound on every other.

    It is no worse than any of the `given` schedules that is such a plan.
    """
    settings = work.settings
    leeway = Tolerances(settings.tol).constraints
    if all(len(each.packages) == 1 for each in lists):
        return nothing_to_choose(work, fixed_plan(work, [own.schedule(0) for own in lists])[0])
    columns = _columns(work, lists, leeway)
    lowest, known = -math.inf, list(_plans(work, lists, given))
    # The errors first favour each package, which gives the bound. If the replay then breaks a
    # limit, they count against each.
    for favour in (1.0, -1.0):
        allowed = columns.allowed(favour)
        master = columns.master(allowed, favour)
        choice = master.choice(settings.gap, work.seconds_left)
        if choice.weights is None:
            if choice.bound < math.inf or favour < 0:
                raise StoppedError("failed", "No plan was found that surely meets the limits.")
            freely = columns.master(columns.simulated, favour)
            raise no_plan(work, master, freely, columns.restricting(master))
        lowest = choice.bound if favour > 0 else lowest
        places = np.cumsum(allowed) - 1
        plans = [np.flatnonzero(allowed)[choice.weights > 0]]
        plans += [own for own in known if allowed[own].all() and master.meets_limits(places[own])]
        chosen = min(plans, key=lambda own: master.costs[places[own]].sum())
        numbers = columns.numbers[chosen].tolist()
        answer, run = fixed_plan(work, [*map(Listed.schedule, lists, numbers)])
        if run.violation <= leeway:
            break
    # A package that could not be simulated, or that the replay contradicts, leaves no proof.
    bound, scale = None, abs(run.objective) or run.objective_size
    if columns.simulated.all() and columns.agree(chosen, run):
        lowest = min(lowest, run.objective - answer.error_estimate * run.objective_size)
        bound = Bound(work.sign * lowest, (run.objective - lowest) / scale)
    work.record("HiGHS", run.objective, bound.gap if bound else math.nan, len(columns.owners))
    return with_gap(work, answer, bound, "Not every package could be simulated accurately.")


def _plans(work: Work, lists: Sequence[Listed], given: Sequence[Piecewise]) -> Iterator[Indices]:
    """The columns of each of the `given` schedules that is a package in every block."""
    firsts = np.cumsum([0, *(len(each.packages) for each in lists[:-1])])
    for schedule in given:
        pairs = zip(lists, work.blocks.schedules(schedule), strict=True)
        numbers = [own.packages.number(own.form.forward(controls)) for own, controls in pairs]
        if None not in numbers:
            yield firsts + np.array(numbers)


class _Columns:
    """The packages of all blocks, a row each: their totals, and the errors of those."""

    def __init__(
        self, work: Work, lists: Sequence[Listed], runs: Sequence[Sequence[Array]], leeway: float
    ) -> None:
        self._work, counts = work, [len(each.packages) for each in lists]
        self.owners = np.repeat(np.arange(len(lists)), counts)
        self.numbers = np.concatenate([np.arange(count) for count in counts])
        self._values, self._errors = np.zeros((2, sum(counts), 1 + work.parts[0].limits))
        self.simulated = np.ones(sum(counts), bool)
        # For each block and constraint of its own: each package's excess, and the error of that.
        self._own: list[dict[str, tuple[Array, Array | float]]] = []
        self._rows = [slice(end - n, end) for n, end in zip(counts, np.cumsum(counts), strict=True)]
        for rows, own, (totals, errors, paths) in zip(self._rows, lists, runs, strict=True):
            values, errors = own.evaluated(totals, errors)
            places = [0, *(1 + k for k in own.part.block.shares)]
            self._values[rows, places] = values[:, : len(places)]
            self._errors[rows, places] = errors[:, : len(places)]
            self.simulated[rows] = np.isfinite(np.hstack([totals, values, errors])).all(axis=1)
            constraints, excess = (
                own.part.system.constraints,
                dict[str, tuple[Array, Array | float]](),
            )
            once = [name for name, each in constraints.items() if not each.path]
            for name, k in zip(once, range(len(places), values.shape[1], 2), strict=True):
                over = values[:, k] * (-1 if constraints[name].relation == ">=" else 1)
                over = np.abs(over) if constraints[name].relation == "==" else over
                excess[name] = over - ROUNDING * np.abs(values[:, k + 1]), errors[:, k]
            lasting = [name for name in constraints if name not in once]
            excess |= {
                name: (each - leeway, 0.0) for name, each in zip(lasting, paths.T, strict=False)
            }
            self._own.append(excess)
        self._values[:, 0] *= work.sign

    def is_accurate(self, share: float) -> bool:
        """Whether the blocks' errors add up to less than this share of their least objectives."""
        firsts = [each.start for each in self._rows]
        least = np.fmin.reduceat(self._values[:, 0], firsts)
        return not np.fmax.reduceat(self._errors[:, 0], firsts).sum() > share * abs(least.sum())

    def allowed(self, favour: float) -> Mask:
        """The packages that meet their block's own constraints. Each block must have one."""
        allowed = self.simulated.copy()
        for part, rows, own in zip(self._work.parts, self._rows, self._own, strict=True):
            met = {name: over <= favour * error for name, (over, error) in own.items()}
            allowed[rows] &= np.logical_and.reduce(list(met.values()))
            if not allowed[rows].any():
                raise no_package(part, self.simulated[rows], met)
        return allowed

    def master(self, allowed: Mask, favour: float) -> Master:
        split, errors = self._work.blocks.split, self._errors[allowed]
        errors = errors * [True, *(not each.exact for each in split.limits)]
        values = self._values[allowed] - favour * errors
        constant = self._work.sign * split.constant
        return Master(self.owners[allowed], values[:, 0], values[:, 1:], split.limits, constant)

    def restricting(self, master: Master) -> list[str]:
        """The blocks' own constraints that rule out a package which uses less of some limit."""
        least = np.minimum.reduceat(master.usage, master.firsts)
        names = []
        for part, rows, own, used in zip(
            self._work.parts, self._rows, self._own, least, strict=True
        ):
            thrifty = (self._values[rows, 1:] + self._errors[rows, 1:] < used).any(axis=1)
            ruling = (k for k, (over, error) in own.items() if (thrifty & (over > error)).any())
            names += [part.block.names[name] for name in ruling]
        return names

    def agree(self, chosen: Indices, run: Replay) -> bool:
        """Whether the replay of these packages is within the errors that they were listed with."""
        replayed = np.column_stack([[each.objective for each in run.runs], run.shares])
        allowed = self._errors[chosen] + REPLAY_ERROR * np.abs(replayed)
        apart = np.abs(replayed - self._values[chosen]).sum(axis=0)
        return bool((apart <= allowed.sum(axis=0)).all())


def _columns(work: Work, lists: Sequence[Listed], leeway: float) -> _Columns:
    """The packages, simulated so accurately that their errors are a small part of the gap."""
    key = [(each.form.system, each.form.selection, each.part.system.controls) for each in lists]
    if getattr(_latest, "key", None) != key:
        _latest.key, _latest.runs = key, {}
    size = max(1, TASK * len(lists) // sum(len(each.packages) for each in lists))
    rtol = float(np.clip(RTOL * work.settings.gap, *RTOLS))
    while True:
        if rtol not in _latest.runs:
            given = dict.fromkeys(range(len(lists)), rtol)
            _latest.runs[rtol] = list(work.each(_simulate, given, size).values())
        columns = _Columns(work, lists, _latest.runs[rtol], leeway)
        if columns.is_accurate(max(work.settings.gap, work.settings.tol) / 4) or rtol <= RTOLS[0]:
            return columns
        rtol = max(rtol / 100, RTOLS[0])


def _simulate(chunk: Chunk, rtols: Mapping[int, float]) -> list[Sequence[Array]]:
    lists = [own for part in chunk.parts if (own := Listed.of(part, MOST + MOST_EACH))]
    systems = [own.form.system for own in lists]
    # Only the integrals in the objective are integrated.
    summed = [
        replace(s, objective=joined("+", [Number(0.0), *s.outcomes.values()])) for s in systems
    ]
    return list(map(_totals, lists, members(summed), rtols.values()))


def _totals(own: Listed, problem: Member, rtol: float) -> tuple[Array, Array, Array]:
    packages, count = own.packages, len(own.totals)
    values = np.full((2, len(packages), count), np.nan)
    paths = np.full((len(packages), len(problem.paths)), -np.inf)
    stepped = not (len(problem.paths) or problem.compiled.symbols.peaks)
    simulator = Simulator(Strategy.of(problem, own.form.selection), plain=True) if stepped else None
    for numbers in np.split(np.arange(len(packages)), range(AT_ONCE, len(packages), AT_ONCE)):
        levels = packages.levels(numbers)
        for results, factor in zip(values, (1.0, COARSER), strict=True) if simulator else ():
            assert simulator is not None
            ends = simulator.ends(simulator.variables(packages.breaks, levels), factor * rtol)
            outcomes = problem.evaluate_ends(ends)[0][:, 1:]
            results[numbers] = np.where(np.isnan(ends).any(axis=1, keepdims=True), np.nan, outcomes)
        # Where both tolerances took the same steps, their difference shows nothing.
        apart: Array = np.abs(values[1, numbers] - values[0, numbers]).sum(axis=1)
        values[1, numbers[apart == 0]] *= 1 + rtol / COARSER
        missing = np.isnan(values[:, numbers].sum(axis=(0, 2))) | (not stepped)
        schedules = [Piecewise(packages.breaks, each[:, None]) for each in levels[missing]]
        for k, totals, excess in _replayed(problem, numbers[missing], schedules):
            values[:, k], paths[k] = [totals, totals * (1 + REPLAY_ERROR)], excess
    return values[0], np.fmax.reduce(np.abs(values[1] - values[0]), initial=0.0), paths


def _replayed(
    problem: Member, numbers: Indices, schedules: Sequence[Piecewise]
) -> list[tuple[int, Array, Array]]:
    """The number, the totals and the paths' excess of each package that does not diverge."""
    with suppress(DivergedError):
        runs = replays([problem] * len(schedules), schedules, REPLAY_RTOL)
        pairs = zip(numbers.tolist(), runs, strict=True)
        return [(k, run.outcomes, Feasibility(run).excess) for k, run in pairs]
    half = len(numbers) // 2
    halves = (slice(half), slice(half, None)) if half else ()
    return [each for own in halves for each in _replayed(problem, numbers[own], schedules[own])]
