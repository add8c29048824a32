"""Adaptive one-step integration with exact gradients, with no call into Python at each step.

A search simulates thousands of schedules, so it cannot afford such calls, which LSODA needs. The
gradient is the discrete adjoint of the accepted steps, their lengths held fixed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Indices
from ocp.numerics.kernel import Loop, Symbolic, column, symbols
from ocp.numerics.piecewise import INSET

Rate: TypeAlias = Callable[[Symbolic, Symbolic], Symbolic]
# Takes (rate, y, t, h) to the next y and an estimate of its error, which is of order h^5 or h^4.
Method: TypeAlias = Callable[[Rate, Symbolic, Symbolic, Symbolic], tuple[Symbolic, Symbolic]]

# The steps that there is room for at first. More are given room as they come.
ROOM = 256
# A search or a fit takes at least this many steps, which makes compiling at once worth while.
STEPS_EXPECTED = 10_000
# A step this short, as a share of the whole time, is at a singularity.
SHORTEST = 1e-13

# RODAS4 (Hairer and Wanner), in the form that needs no products with the Jacobian. Each stage has
# its time, the weight of ∂f/∂t, and the weights of earlier stages in the state and in the rate.
RODAS_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
RODAS_STAGES = (
    (0.0, 0.25, (), ()),
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (
        0.21,
        0.1035,
        (0.9466785280815826, 0.2557011698983284),
        (-2.430093356833875, -0.2063599157091915),
    ),
    (
        0.63,
        -0.0362,
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (
        1.0,
        0.0,
        _LAST,
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    ),
    (
        1.0,
        0.0,
        (*_LAST, 1.0),
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
)


def _combined(weights: Array | tuple[float, ...], stages: list[Symbolic]) -> Symbolic:
    return sum((float(w) * k for w, k in zip(weights, stages, strict=False)), ca.SX(0))


def dormand_prince(rate: Rate, y: Symbolic, t: Symbolic, h: Symbolic) -> tuple[Symbolic, Symbolic]:
    """The explicit pair of orders 5 and 4."""
    from scipy.integrate import RK45

    stages: list[Symbolic] = []
    for weights, share in zip(RK45.A, RK45.C, strict=True):
        stages.append(rate(y + h * _combined(weights, stages), t + float(share) * h))
    new = y + h * _combined(RK45.B, stages)
    return new, h * _combined(RK45.E, [*stages, rate(new, t + h)])


def rosenbrock(rate: Rate, y: Symbolic, t: Symbolic, h: Symbolic) -> tuple[Symbolic, Symbolic]:
    """The linearly implicit pair of orders 4 and 3, for stiff equations.

    A step beyond the pole of a growing mode takes that mode to 0 with a small error estimate, so
    an explosive epidemic would seem to die out. It has a negative pivot, and is given no accuracy.
    """
    first, scale = rate(y, t), RODAS_GAMMA * h
    solve, pivots = _factorised(ca.SX.eye(y.numel()) - scale * ca.jacobian(first, y))
    drift = h * ca.jacobian(first, t)
    stages: list[Symbolic] = []
    for share, timed, in_state, in_rate in RODAS_STAGES:
        point = y + _combined(in_state, stages)
        value = rate(point, t + share * h) if stages else first
        right = scale * (value + timed * drift) + RODAS_GAMMA * _combined(in_rate, stages)
        stages.append(solve(right))
    damped = ca.mmin(pivots * (first != 0)) < 0  # an absent infection has nothing to lose
    return point + stages[-1], stages[-1] + ca.if_else(damped, np.inf, 0)


def _factorised(matrix: Symbolic) -> tuple[Callable[[Symbolic], Symbolic], Symbolic]:
    """A solver by sparse LU with no exchange of rows, and its pivots.

    A small pivot only makes the step fail its error test.
    """
    n, upper, lower = matrix.size1(), ca.SX(matrix), ca.SX.eye(matrix.size1())
    for k in range(n - 1):
        rest = slice(k + 1, n)
        lower[rest, k] = upper[rest, k] / upper[k, k]
        upper[rest, rest] = upper[rest, rest] - lower[rest, k] @ upper[k, rest]
    upper = ca.triu(upper)
    return lambda right: ca.solve(upper, ca.solve(lower, right)), ca.diag(upper)


@dataclass(frozen=True, eq=False)
class Steps:
    """The accepted steps: each one's first value, time, length and piece. `last` ends them."""

    values: Array
    times: Array
    lengths: Array
    pieces: Indices
    last: Array


@dataclass(frozen=True, eq=False)
class Jumps:
    """What may become of y at the end of a piece. The driver's last entry chooses: k for the k-th
    of `after`, from 1; 0 for nothing; and -1 where only the rate jumps.

    If the ends are `moving`, the gradient in that entry is the one in the piece's end.
    """

    after: Sequence[Symbolic]
    moving: bool


class Stepper:
    """Solves y' = rate(y, d, t) within [0, 1], for a driver d that is constant on each piece.

    It is `expected` to take at least so many steps in its life. `work` counts the operations that
    it has run, as a measure of time that every machine shares.
    """

    def __init__(
        self,
        method: Method,
        y: Symbolic,
        driver: Symbolic,
        t: Symbolic,
        constants: Symbolic,
        rate: Symbolic,
        expected: int = STEPS_EXPECTED,
        jumps: Jumps | None = None,
    ) -> None:
        function = ca.Function("rate", [y, t, driver, constants], [ca.densify(rate)])
        h = symbols("h")

        def inside(y: Symbolic, time: Symbolic) -> Symbolic:
            return function(y, time + INSET * (1 - 2 * (time > t + h / 2)), driver, constants)

        new, error = method(inside, y, t, h)
        step = ca.Function("step", [y, t, h, driver, constants], [new, error], {"cse": True})
        self._rate, self._step, self._moving = function, step, jumps is not None and jumps.moving
        given = [y, driver, constants]
        self._jumps = [ca.Function("jump", given, [x]) for x in jumps.after] if jumps else None
        self._forward = Loop(_attempt(step, self._jumps or []), steered=True)
        self._forward.compiled(expected)
        self.work = 0

    @cached_property
    def _backward(self) -> Loop:
        y, t, h, driver, constants = self._step.sx_in()
        new, seed = self._step(y, t, h, driver, constants)[0], symbols("seed", y.numel())
        n, kind, both = y.numel(), driver[-1], column([y, driver])
        pulled = unchanged = column([seed, ca.SX.zeros(driver.numel())])
        if self._jumps is not None:
            # Each jump has its own adjoint, so that a NaN in one that is not chosen does no harm.
            afters = [each(y, driver, constants) for each in self._jumps]
            pulled = _chosen(kind, unchanged, [ca.jtimes(x, both, seed, True) for x in afters])
            if self._moving:
                later = ca.fmin(t + h + INSET, 1 - INSET)
                earlier = ca.if_else(kind < 0, t + h - INSET, later)
                before = self._rate(y, earlier, driver, constants)
                after = self._rate(_chosen(kind, y, afters), later, driver, constants)
                delay = ca.dot(pulled[:n], before) - ca.dot(seed, after)
                pulled[-1] = ca.if_else(kind != 0, delay, 0)
            pulled = ca.substitute(pulled, y, new)
        stepped = ca.densify(ca.substitute(ca.jtimes(new, both, seed, True), seed, pulled[:n]))
        parts = [stepped[:n], stepped[n:, :] + pulled[n:, :]]
        inputs = [seed, y, t, h, driver, constants]
        loop = Loop(ca.Function("adjoint", inputs, parts, {"cse": True}))
        loop.compiled(STEPS_EXPECTED)
        return loop

    def forward(
        self,
        start: Array,
        breaks: Array,
        drivers: Array,
        constants: Array,
        rtol: float,
        floors: Array,
        most: int,
    ) -> Steps | None:
        """None if the solution overflows, or needs more than `most` steps.

        Errors are relative to each component, or to its entry of `floors` where that is larger.
        """
        return self.forward_each(start, breaks, drivers[None], constants, rtol, floors, most)[0]

    def forward_each(
        self,
        start: Array,
        breaks: Array,
        drivers: Array,
        constants: Array,
        rtol: float,
        floors: Array,
        most: int,
    ) -> list[Steps | None]:
        """`forward` for each of several `drivers`, which share the cost of preparing for it.

        `breaks` may have a row for each, and a piece may have no length.
        """
        n, loop, (count, pieces, width) = len(start), self._forward, drivers.shape
        table = np.empty((count, pieces, 1 + width))
        table[..., 0], table[..., 1:] = breaks[..., 1:], drivers
        table = table.reshape(-1, 1 + width)
        fixed = np.concatenate([constants, floors, [rtol, pieces]])
        opening = breaks.item(0), max(breaks.item(1) - breaks.item(0), 1e-4), 0.0
        initial = np.concatenate([start, opening])
        # The attempts of each run follow those of the last on one tape.
        tape, first = np.empty((ROOM + 2 * len(table), n + 3)), 0
        run = loop.over(table, tape[:-1], fixed, tape[1:])
        spans: list[tuple[int, int] | None] = []
        for k in range(count):
            tape[first], last, (_, wanted, piece) = initial, first, opening
            while piece < pieces and last - first < most and wanted > SHORTEST:
                if last >= len(tape) - 2:
                    tape = np.concatenate([tape, np.empty((3 * len(tape), n + 3))])
                    run = loop.over(table, tape[:-1], fixed, tape[1:])
                room = min(first + most, len(tape) - 2) - last
                last += run(room, (k * pieces + int(piece), last, 0, last))
                wanted, piece = tape[last, n + 1 :].tolist()
            self.work += (last - first) * loop.instructions
            spans.append((first, last) if piece == pieces else None)
            first = last + 1 if piece == pieces else first
        return _accepted(tape[:first], spans)

    def backward(
        self, steps: Sequence[Steps], drivers: Array, constants: Array, seeds: Array
    ) -> tuple[Array, Array]:
        """For each run, the gradient of its seed · (the last y) in each piece's driver, and in
        the first y. The arrays have a row for each run."""
        loop, (count, pieces, width) = self._backward, drivers.shape
        lengths = [len(each.times) for each in steps]
        owners = np.concatenate([each.pieces + k * pieces for k, each in enumerate(steps)])
        given = (
            np.concatenate([each.values for each in steps]),
            np.concatenate([each.times for each in steps])[:, None],
            np.concatenate([each.lengths for each in steps])[:, None],
            drivers.reshape(-1, width)[owners],
        )
        if self._jumps is not None:  # only a piece's last step ends in its jump
            given[3][:-1, -1] *= owners[1:] != owners[:-1]
        costates = np.empty((max(lengths) + 1, seeds.shape[1]))
        gradients, firsts = np.empty((len(owners), width)), np.empty(seeds.shape)
        backwards = [each[::-1] for each in given]
        run = loop.over(costates[:-1], *backwards, constants, costates[1:], gradients[::-1])
        row = 0
        for k in reversed(range(count)):
            costates[0] = seeds[k]
            row += run(lengths[k], (0, row, row, row, row, 0, 0, row))
            firsts[k] = costates[lengths[k]]
        self.work += row * loop.instructions
        starts = owners.searchsorted(np.arange(count * pieces))
        return np.add.reduceat(gradients, starts).reshape(drivers.shape), firsts


def _accepted(tape: Array, spans: Sequence[tuple[int, int] | None]) -> list[Steps | None]:
    """The steps between each first and last row of a tape. A rejected one leaves the time and
    the piece as they were, and from one run to the next they go back."""
    lengths = tape[1:, -3] - tape[:-1, -3]
    rows = ((lengths > 0) | (tape[1:, -1] > tape[:-1, -1])).nonzero()[0]
    taken, lengths = tape[rows], lengths[rows]
    values, times, pieces = taken[:, :-3], taken[:, -3], taken[:, -1].astype(np.intp)
    runs: list[Steps | None] = []
    for span in spans:
        if span is None:
            runs.append(None)
            continue
        own, last = slice(*rows.searchsorted(span).tolist()), tape[span[1], :-3].copy()
        runs.append(Steps(values[own], times[own], lengths[own], pieces[own], last))
    return runs


def _chosen(kind: Symbolic, default: Symbolic, options: Sequence[Symbolic]) -> Symbolic:
    """The option numbered `kind`, from 1, or else the default. Most of their entries agree."""
    usual = ca.vertsplit(default)
    entries = list(usual)
    for k, option in enumerate(options, start=1):
        chosen = kind == k
        for i, entry in enumerate(ca.vertsplit(ca.densify(option))):
            if not ca.is_equal(entry, usual[i]):
                entries[i] = ca.if_else(chosen, entry, entries[i])
    return column(entries)


def _attempt(step: ca.Function, jumps: Sequence[ca.Function]) -> ca.Function:
    """Try one step, and choose the next. It takes a piece's end and driver, and the state, which
    is (y, t, the step to try, the piece). It steers a Loop through the pieces."""
    n, drivers, constants = (step.numel_in(i) for i in (0, 3, 4))
    y, t, wanted, piece = symbols("y", n), symbols("t"), symbols("wanted"), symbols("piece")
    end, finish, driver = symbols("end"), symbols("finish"), symbols("driver", drivers)
    values, floors, rtol = symbols("values", constants), symbols("floors", n), symbols("rtol")
    last = end - t < 1.1 * wanted
    h = ca.if_else(last, end - t, wanted)
    new, error = step(y, t, h, driver, values)
    ratio = ca.norm_2(error / ca.fmax(ca.fmax(ca.fabs(y), ca.fabs(new)), floors)) / rtol
    new = _chosen(last * driver[-1], new, [each(new, driver, values) for each in jumps])
    accepted = ca.logic_and(ratio <= 1, ca.norm_1(new) < 1e150)
    # The usual controller. fmax drops a NaN, so a step that overflowed is cut to a tenth.
    proposed = h * ca.fmin(
        ca.fmax(0.85 * (ratio + 1e-10) ** -0.22, 0.1), ca.if_else(accepted, 5, 0.7)
    )
    after = column(
        [new, ca.if_else(last, end, t + h), ca.fmax(proposed, last * wanted), piece + last]
    )
    result = ca.if_else(accepted, after, column([y, t, proposed, piece]))
    stop = ca.logic_or(result[-1] >= finish, ca.logic_not(result[n + 1] > SHORTEST))
    inputs = [column([end, driver]), column([y, t, wanted, piece])]
    inputs.append(column([values, floors, rtol, finish]))
    outputs = [result, column([result[-1] - piece, stop])]
    return ca.Function("attempt", inputs, [ca.densify(each) for each in outputs])
