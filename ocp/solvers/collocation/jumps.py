"""Pulses in a transcription. The states that one changes get new variables, x⁺ − J(x⁻, z, τ) = 0.

A pulse that can move lies on a break whose time is a variable, equated with its formula τ(z). No
solve on one mesh can take it past a breakpoint or another pulse. So a pulse that has run up against
such an obstacle is put just beyond it. If it comes back, it is put on the obstacle, and stays there
until the verifier finds that leaving would gain.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.integrate import DivergedError
from ocp.numerics.kernel import column
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import APART, with_ends, with_stops
from ocp.numerics.program import Affine, NodeBlock, NodeFunction
from ocp.problem.compiled import CompiledSystem, dependence
from ocp.problem.pulses import CompiledPulses, Jump
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import ROUGH, replay
from ocp.solvers.collocation.variables import PULSE_FREEDOM, Variables
from ocp.verify.candidate import Candidate
from ocp.verify.residuals import Residuals

# A pulse beyond an end of the horizon is kept this share of the horizon away from it.
OUTSIDE = 1e-9
# A pulse changes nothing if it is worth less than this share of the objective.
NO_EFFECT = 1e-9

# A pulse is put at most this share of the horizon beyond an obstacle.
BEYOND = 1e-3


class Jumps:
    """`states` are those at each break after its pulses, and `pulsed` the breaks that have any.

    Its rows are numbered from 0: those of the jumps, and then those of the times.
    """

    def __init__(
        self, variables: Variables, strategy: Strategy, mesh: Mesh, guess: Candidate, x: Affine
    ) -> None:
        problem, self._strategy, self._mesh = strategy.problem, strategy, mesh
        self._z, maps = guess.trajectory.controls.first, problem.compiled.kept(CompiledPulses).maps
        lasts = np.cumsum(mesh.degrees) - 1
        self.states = states = Affine.stacked([Affine.constant(problem.initial[None]), x[lasts]])
        self._due = problem.pulses.by_break(self._z, mesh.breaks)
        self.pulsed: Mask = np.isin(np.arange(len(mesh) + 1), list(self._due))
        self._jumps: dict[int, list[Jump]] = {}
        # For each event: its break, the states before it, and its own variables with their sizes.
        self._parts: list[tuple[int, Jump, Affine, Indices, Array]] = []
        for k, due in self._due.items():
            before = guess.trajectory.states(mesh.times[lasts[k - 1]]) if k else problem.initial
            z = problem.pulses.decisions(guess.trajectory.controls, due)
            self._jumps[k] = problem.pulses.apply(due, before, z)
            for jump in self._jumps[k]:
                changed, following = maps[jump.event.kind].changed, lasts[min(k, len(mesh) - 1)]
                after = np.nan_to_num(jump.after[changed], posinf=0, neginf=0)
                sizes = np.maximum(np.abs(after), x.weight[following, changed, 0])
                index = variables.add(after, sizes)
                self._parts.append((k, jump, states[np.array([k])], index, sizes))
                states.offset[k, changed], states.index[k, changed, 0] = 0.0, index
                states.weight[k, changed, 0] = sizes

        # Pulses with one formula for their time share a row.
        pulses, self._places = problem.pulses, np.full(len(problem.pulses), -1)
        for k, jump, *_ in self._parts:
            self._places[jump.number] = k
        self._timed = np.flatnonzero(strategy.moving)
        if len(self._timed):
            keys = np.column_stack([pulses.times(self._z), pulses.time_gradients(self._z)])
            self._timed = self._timed[np.unique(keys[self._timed], axis=0, return_index=True)[1]]
        self._count = sum(len(part[3]) for part in self._parts)

    def __len__(self) -> int:
        return self._count + len(self._timed)

    def limits(self) -> Array:
        limits = np.zeros((2, len(self)))
        late = self._strategy.problem.pulses.times(self._z)[self._timed] > 0
        outside = np.where(late, [[OUTSIDE], [np.inf]], [[-np.inf], [-OUTSIDE]])
        limits[:, self._count :] = np.where(self._places[self._timed] < 0, outside, 0.0)
        return limits

    def assemble(
        self, rows: Indices, u: Affine, breaks: Affine, offset: Array
    ) -> tuple[list[NodeBlock], list[tuple[Indices, Indices, Array]]]:
        """The blocks and linear terms of its `rows`. Constants go into `offset`."""
        problem, end, z = self._strategy.problem, self._mesh.horizon, u[:1]
        by_kind: dict[int, list[tuple[Affine, Indices, Array]]] = {}
        terms, start = [], 0
        for k, jump, before, index, sizes in self._parts:
            own, start = rows[start : start + len(index)], start + len(index)
            moves = self._strategy.moving[jump.number]
            time = breaks[None, k : k + 1] if moves else Affine.constant(jump.inputs[None, -1:])
            node = self._mesh.first[min(k, len(self._mesh) - 1)]
            inputs = Affine.joined([before, u[node : node + 1, jump.event.columns], time])
            by_kind.setdefault(jump.event.kind, []).append((inputs, own, -1 / sizes))
            terms.append((own, index, np.ones(len(index))))
        blocks = []
        for kind, parts in by_kind.items():
            given, numbers, weights = zip(*parts, strict=True)
            function = problem.compiled.kept(_jump, kind).at(problem.parameters)
            blocks.append(
                NodeBlock(function, Affine.stacked(given), np.array(numbers), np.array(weights))
            )
        if len(timed := self._timed):
            own, places = rows[self._count :], self._places[timed]
            every, factors = (
                np.zeros((1, len(problem.pulses)), np.intp),
                np.zeros(len(problem.pulses)),
            )
            every[0, timed], factors[timed] = own, 1 / end
            function = problem.compiled.kept(_times).at(problem.parameters)
            blocks.append(NodeBlock(function, z, every, factors[None]))
            # One outside the horizon is measured from the nearer end.
            at = breaks[
                np.where((places < 0) & (problem.pulses.times(self._z)[timed] < 0), 0, places)
            ]
            offset[own] = -at.offset / end
            terms.append((own.repeat(2), at.index.ravel(), -at.weight.ravel() / end))
        return blocks, terms

    def multipliers(self, guess: Candidate) -> Array:
        """What the guess's costates imply for the jumps' rows. Those of the times are 0."""
        problem, mesh, run = self._strategy.problem, self._mesh, guess.trajectory
        assert guess.costates is not None
        maps, after = problem.compiled.kept(CompiledPulses).maps, []
        for k, jumps in self._jumps.items():
            last = run.weights(guess.multipliers)[0, : problem.states]
            following = (
                last if k == len(mesh) else guess.costates(mesh.breaks[k] + 1e-6 * mesh.widths[k])
            )
            after += problem.pulses.backward(jumps, following)[1:]
        of_jumps = [
            -costates[maps[jump.event.kind].changed] * sizes
            for (_, jump, _, _, sizes), costates in zip(self._parts, after, strict=True)
        ]
        return np.asarray(np.nan_to_num(np.concatenate([*of_jumps, np.zeros(len(self._timed))])))


def _jump(compiled: CompiledSystem, kind: int) -> NodeFunction:
    jump = compiled.kept(CompiledPulses).maps[kind]
    outputs = column([jump.after[i] for i in jump.changed])
    return NodeFunction(jump.inputs, outputs, jump.inputs.numel(), compiled.symbols.p)


def _times(compiled: CompiledSystem) -> NodeFunction:
    u = compiled.symbols.u
    return NodeFunction(u, compiled.kept(CompiledPulses).times, u.numel(), compiled.symbols.p)


def without_effect(guess: Candidate) -> Mask:
    """The decisions that do nothing but set the times of pulses that change nothing.

    IPOPT would move such a pulse to wherever the mesh's error is the most favourable.
    """
    run, problem = guess.trajectory, guess.trajectory.problem
    if guess.costates is None or not problem.pulses.setting.any():
        return np.zeros(len(problem.off), bool)
    effects, s = np.zeros(len(problem.pulses)), problem.compiled.symbols
    idle = np.asarray(~dependence(s.terms, s.u).any(axis=0))
    for jumps in run.jumps.values():
        for jump in jumps:
            effects[jump.number] = guess.costates.peaks() @ np.abs(jump.after - jump.before)
            idle[jump.event.columns] = False
    acting = problem.pulses.setting[effects > NO_EFFECT * run.objective_size]
    return np.asarray(idle & ~acting.any(axis=0))


class Obstacles:
    """The obstacles that pulses have passed, in the solves on one mesh."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy
        self._passed: set[frozenset[int]] = set()

    def passed(self, before: Candidate, after: Candidate) -> Candidate:
        """`after`, or with a pulse moved that stopped short of an obstacle in that solve."""
        strategy, pulses, end = self._strategy, self._strategy.problem.pulses, after.mesh.horizon
        if not (after.limited and strategy.moving.any()):
            return after
        old, z = (each.trajectory.controls.first for each in (before, after))
        fixed = with_ends(strategy.breakpoints(end), end)
        earlier, times = (np.append(pulses.times(u)[strategy.moving], fixed) for u in (old, z))
        gradients = np.vstack([pulses.time_gradients(z)[strategy.moving], np.outer(0 * fixed, z)])
        order = np.argsort(times)
        gaps, was = np.diff(times[order]), np.diff(earlier[order])
        active = gaps < 1.1 * (1 - PULSE_FREEDOM) * was
        inner = np.abs(times[order][1:] + times[order][:-1] - end) < end
        for k in np.flatnonzero(active & inner & (was > APART * end))[:1].tolist():
            pair = order[k : k + 2]
            gradient = np.diff(gradients[pair], axis=0)[0] * strategy.free
            if not gradient.any():
                continue
            # Beyond an end of the horizon, a pulse is gone: that is another basin.
            again = frozenset(pair.tolist()) in self._passed or np.isin(times[pair], (0, end)).any()
            self._passed.add(frozenset(pair.tolist()))
            beyond = 0.0 if again else _beyond(times, end)
            return retimed(strategy, after, -(gaps[k] + beyond) * gradient / (gradient @ gradient))
        return after


def _beyond(times: Array, end: float) -> float:
    return float(min(BEYOND * end, np.median(np.diff(np.unique(times))) / 4))


def released(mesh: Mesh, guess: Candidate, residuals: Residuals) -> tuple[Mesh, Candidate]:
    """The next `mesh` and `guess`, with a pulse moved off an obstacle if that would gain."""
    strategy, controls = residuals.strategy, residuals.trajectory.controls
    if (
        not residuals.timing.gap
        or residuals.timing.departure[0] < residuals.tolerances.first_order / 3
    ):
        return mesh, guess
    change, end = residuals.timing.departure[1], mesh.horizon
    speed = np.abs(strategy.problem.pulses.time_gradients(controls.first) @ change).max()
    step = _beyond(np.append([0, end], strategy.stops(controls)), end) / (speed or np.inf)
    guess = retimed(strategy, replace(guess, mesh=mesh), step * change)
    return guess.mesh, guess


def retimed(strategy: Strategy, guess: Candidate, change: Array) -> Candidate:
    """`guess` with its decisions changed, and its states and mesh to match."""
    old, mesh = guess.trajectory.controls, guess.mesh
    z = np.clip(old.first + change, strategy.lower, strategy.upper)
    controls = old.shifted((z - old.first) * strategy.timing)
    stops, pulses = strategy.stops(controls), strategy.problem.pulses
    # Breaks that a pulse has squeezed against an obstacle go, with its own.
    spans = np.sort([pulses.times(each.first) for each in (old, controls)], axis=0)
    margin, inner = APART * mesh.horizon, mesh.breaks[1:-1, None]
    crossed = (inner > spans[0] - margin) & (inner < spans[1] + margin) & (spans[0] < spans[1])
    kept = with_ends(mesh.breaks[1:-1][~crossed.any(axis=1)], mesh.horizon)
    with suppress(DivergedError):
        run = replay(strategy.problem, controls, ROUGH)
        return replace(guess, trajectory=run, mesh=mesh.with_breaks(with_stops(kept, stops)))
    return guess
