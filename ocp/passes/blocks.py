"""A system as its independent blocks: schedules go out to them, and their results come back as one.

The whole system is never compiled, so its size costs time and memory only in proportion.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from ocp.errors import InputError
from ocp.expr.tree import POINT, TOTALS, Call, Expression, Number, calls, replaced
from ocp.numerics.arrays import Array, nonzero
from ocp.numerics.piecewise import APART, INSET, Piecewise, Quadrature, crossings, inside
from ocp.passes.pipeline import RTOL, STATING, Pipeline
from ocp.passes.point_values import recorded_values
from ocp.passes.rewriting import Pass
from ocp.problem.answer import ConstraintReport, Curves, Totals
from ocp.problem.problem import problem_of
from ocp.simulation.batches import Member, after_run_ins, common_breaks, members, replays
from ocp.simulation.feasibility import BINDING, Feasibility, check_instants
from ocp.simulation.formulas import along
from ocp.simulation.trajectory import Trajectory
from ocp.system.blocks import Block, Split, split
from ocp.system.linkage import Linkage
from ocp.system.parts import Selection
from ocp.system.system import System

# Fewer blocks than this are simulated and solved as one system, which is as quick.
FEWEST_BLOCKS = 4
# The systems whose blocks are remembered in each thread.
KEPT = 3


class Blocks:
    """The blocks of `source`, after the passes that give its formulas their meaning.

    `efforts` are the formulas that a strategy gives to controls.
    """

    def __init__(self, source: System, efforts: Sequence[Expression] = ()) -> None:
        self.source, self._efforts, self.passes = source, efforts, list[Pass]()
        self.system = source
        # Each block records its own values at given times.
        for rewrite in (each for each in STATING if each is not recorded_values):
            if made := rewrite(self.system, Selection()):
                self.passes.append(made)
                self.system = made.system
        self._linkage = Linkage(self.system)

    @cached_property
    def count(self) -> int:
        """The number of blocks that have a state of their own. A free horizon links them all."""
        groups = self._linkage.groups
        if self.source.horizon is None or self.source.horizon.free:
            return 1
        return len({groups[x] for x in self.source.equations if groups.get(x, -1) >= 0})

    @property
    def worth_parting(self) -> bool:
        return self.count >= FEWEST_BLOCKS

    @cached_property
    def split(self) -> Split:
        return split(self.system, self._efforts, self._linkage)

    @cached_property
    def systems(self) -> list[System]:
        """Each block's system, from the end of its run-in."""
        return after_run_ins([each.system for each in self.split.blocks])

    @cached_property
    def problems(self) -> list[Member]:
        """The same, compiled. Their last outcomes are their shares of the limits."""
        stated = []
        for block, system in zip(self.split.blocks, self.systems, strict=True):
            shares = {f"share {k}": each for k, each in block.shares.items()}
            stated.append(Pipeline(replace(system, outcomes={**system.outcomes, **shares})).system)
        return members(stated)

    @cached_property
    def initial(self) -> Array:
        """The whole system's states at t = 0, before any pulse."""
        return self._added([np.array([*each.initial.values()]) for each in self.systems])

    def check_instants(self) -> None:
        """Refuse a limit that holds only for an instant, in any block."""
        for block, system in zip(self.split.blocks, self.systems, strict=True):
            with in_names_of(block):
                check_instants(system)

    def schedules(self, whole: Piecewise) -> list[Piecewise]:
        """Each block's controls."""
        return [whole.components(np.array(b.controls, np.intp)) for b in self.split.blocks]

    def schedule(self, schedules: Sequence[Piecewise]) -> Piecewise:
        """The inverse of `schedules`."""
        order = np.argsort([k for block in self.split.blocks for k in block.controls])
        end = self.source.stated_horizon().max
        breaks = common_breaks([each.breaks for each in schedules], end)
        return Piecewise.stacked(breaks, *schedules).components(order)

    def replay(self, schedules: Sequence[Piecewise], rtol: float) -> Replay:
        """What each block does under its schedule."""
        return Replay(self, replays(self.problems, schedules, rtol))

    def states(self, curves: Sequence[Piecewise]) -> Piecewise:
        """The whole system's states, from each block's. The parts of a counter add up."""
        end = self.source.stated_horizon().max
        breaks = common_breaks([each.breaks for each in curves], end)
        terms = max(each.coefficients.shape[1] for each in curves)
        series = np.zeros((len(breaks) - 1, terms, len(self.system.equations)))
        for block, curve in zip(self.split.blocks, curves, strict=True):
            own = curve.components(slice(len(block.states))).split(breaks).coefficients
            series[:, : own.shape[1], list(block.states)] += own
        return Piecewise(breaks, series)

    def restored(self, curves: Curves) -> Curves:
        """Curves of `system` as those of the source."""
        for each in reversed(self.passes):
            curves = each.curves(curves)
        return curves

    def _added(self, values: Sequence[Array]) -> Array:
        whole = np.zeros(len(self.system.equations))
        for block, own in zip(self.split.blocks, values, strict=True):
            whole[list(block.states)] += own[: len(block.states)]
        return whole


@dataclass(frozen=True, eq=False)
class Replay:
    """The `runs` of all the blocks, and what they come to together."""

    blocks: Blocks
    runs: Sequence[Trajectory]

    @cached_property
    def objective(self) -> float:
        """With the sign that is minimised."""
        constant = self.runs[0].problem.sign * self.blocks.split.constant
        return constant + math.fsum(each.objective for each in self.runs)

    @cached_property
    def objective_size(self) -> float:
        """What errors are relative to: the objective less its constant, unless terms cancel."""
        parts = np.array([each.objective for each in self.runs])
        return float(max(abs(parts.sum()), 1e-4 * np.abs(parts).sum())) or 1.0

    @cached_property
    def shares(self) -> Array:
        """Each block's share of each limit."""
        split = self.blocks.split
        shares = np.zeros((len(split.blocks), len(split.limits)))
        for row, block, run in zip(shares, split.blocks, self.runs, strict=True):
            row[list(block.shares)] = run.outcomes[len(block.sums) :]
        return shares

    @cached_property
    def limit_sizes(self) -> Array:
        """What each limit's excess is relative to: its amount, or else the shares."""
        amounts = np.abs([each.amount for each in self.blocks.split.limits])
        return nonzero(np.where(amounts > 0, amounts, np.abs(self.shares).sum(axis=0)))

    @cached_property
    def excess(self) -> Array:
        """How far each limit is passed, relatively. It is negative where there is slack."""
        limits = self.blocks.split.limits
        over: Array = (
            self.shares.sum(axis=0) - [each.amount for each in limits]
        ) / self.limit_sizes
        return np.where([each.exact for each in limits], np.abs(over), over)

    @cached_property
    def feasibility(self) -> dict[Block, Feasibility]:
        """That of each block that has constraints of its own."""
        pairs = zip(self.blocks.split.blocks, self.runs, strict=True)
        return {block: Feasibility(run) for block, run in pairs if run.problem.constrained}

    @cached_property
    def violation(self) -> float:
        """The largest relative excess of any constraint."""
        own = (each.violation for each in self.feasibility.values())
        return float(max([np.nan_to_num(self.excess, nan=np.inf).max(initial=0.0), *own]))

    def reports(self, leeway: float) -> dict[str, ConstraintReport]:
        """How each of the source's constraints fares. One may be broken by `leeway`."""
        reports = {
            block.names[name]: report
            for block, each in self.feasibility.items()
            for name, report in each.reports(leeway).items()
        }
        rows = zip(self.blocks.split.limits, self.excess.tolist(), self.limit_sizes, strict=True)
        for limit, excess, size in rows:
            binding = excess > -max(BINDING, leeway)
            reports[limit.name] = ConstraintReport(float(-excess * size), excess <= leeway, binding)
        return {name: reports[name] for name in self.blocks.source.constraints}

    @cached_property
    def curves(self) -> Curves:
        """The controls and the states of `Blocks.system`."""
        controls = self.blocks.schedule([each.controls for each in self.runs])
        return Curves(controls, self.blocks.states([each.true_states for each in self.runs]))

    def outcomes(self, parts: Sequence[Array] | None = None) -> Array:
        """The source's outcomes, from the blocks' own or else from these `parts` in their place."""
        split, end = self.blocks.split, np.array(self.runs[0].horizon)
        sums = np.zeros(len(split.sums))
        for block, own in zip(split.blocks, parts or [r.outcomes for r in self.runs], strict=True):
            sums[list(block.sums)] += own[: len(block.sums)]
        formulas = [replaced(each, self._linked_totals) for each in split.outcomes.values()]
        return along(split.system, formulas, end, others=dict(zip(split.sums, sums, strict=True)))

    def totals(self, leeway: float) -> Totals:
        """What the source does. A constraint may be broken by `leeway`."""
        source, sign = self.blocks.source, self.runs[0].problem.sign
        return Totals(
            objective=math.nan if source.objective is None else sign * self.objective,
            horizon=self.runs[0].horizon,
            outcomes=dict(zip(source.outcomes, self.outcomes().tolist(), strict=True)),
            constraints=self.reports(leeway),
            trajectory=self.blocks.restored(self.curves),
        )

    @cached_property
    def _linked_totals(self) -> Mapping[Call, Expression]:
        """The value of each total in the outcomes that is no sum over the blocks."""
        totals = (c for each in self.blocks.split.outcomes.values() for c in calls(each, *TOTALS))
        return {each: Number(self._along_curves(each)) for each in dict.fromkeys(totals)}

    def _along_curves(self, total: Call) -> float:
        system, end = self.blocks.system, self.runs[0].horizon
        controls, states = self.curves.controls, self.curves.states

        def at(times: Array, x: Array) -> Array:
            return along(system, total.arguments[-1:], times, x, controls(times))

        last = self.blocks._added([each.end for each in self.runs])
        final = at(np.array(end * (1 - INSET)), last).item()
        if total.function == POINT:
            time = along(system, total.arguments[:1], np.array(end), None, controls.first)[0]
            x = self.blocks.initial if time == 0 else states(time + APART * end)
            return final if time > end * (1 - APART) else at(np.array(time), x).item()
        if total.function == "final":
            return final
        points = Quadrature(states.breaks, 2 * states.coefficients.shape[1])
        values = at(points.times[..., 0], points(states))
        if total.function == "integral":
            return float(points.pieces(values).sum())
        turns = crossings(points.through(values).derivative(), np.zeros((1, 1)))
        return float(max(values.max(), at(turns, states(turns)).max(initial=final)))


@contextmanager
def in_names_of(block: Block) -> Iterator[None]:
    """A refusal of the block's system is raised again in the names of the whole."""
    try:
        yield
    except InputError as error:
        raise type(error)(block.named(str(error))) from None


_latest = threading.local()


def blocks_of(system: System, efforts: Sequence[Expression] = ()) -> Blocks:
    """The system's Blocks. The last few are kept, since all that follows a solve asks again."""
    kept: list[Blocks] = _latest.__dict__.setdefault("blocks", [])
    serves = [each.source.is_same(system) and set(efforts) <= set(each._efforts) for each in kept]
    blocks = next(compress(kept, serves), None) or Blocks(system, efforts)
    kept[:] = [*(each for each in kept if each is not blocks), blocks][-KEPT:]
    return blocks


def initial_states(system: System) -> Array:
    """The states at t = 0, after the run-in and before any pulse."""
    if not system.run_in:
        return np.array(list(system.initial.values()), dtype=float)
    blocks = blocks_of(system)
    parted = blocks.worth_parting
    return blocks.initial[: len(system.equations)] if parted else problem_of(system).initial


def discontinuities(system: System) -> Array:
    """The times at which the equations jump."""
    if not (blocks := blocks_of(system)).worth_parting:
        return problem_of(system).jumps
    jumps = [batch.breakpoints[1] for batch in {each.batch: None for each in blocks.problems}]
    return inside(np.concatenate(jumps), system.stated_horizon().max)


def objective_scale(system: System, schedule: Piecewise, rtol: float) -> float:
    """What differences from the schedule's objective are relative to."""
    if not (blocks := blocks_of(system)).worth_parting:
        return Pipeline(system).replay(schedule, rtol).objective_scale
    run = blocks.replay(blocks.schedules(schedule), rtol)
    return max(run.objective_size, abs(run.objective))


def simulated(system: System, schedule: Piecewise, leeway: float) -> Totals:
    """What the system does under `schedule`. A constraint may be broken by `leeway`."""
    blocks = blocks_of(system)
    if not blocks.worth_parting:
        check_instants(system)
        return Pipeline(system).simulated(schedule, leeway)
    blocks.check_instants()
    return blocks.replay(blocks.schedules(schedule), RTOL).totals(leeway)
