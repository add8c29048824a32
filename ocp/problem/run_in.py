"""The run-in: the time without control before t = 0, which may last until the states settle.

The rules are stated once, for any integrator. A Problem follows them by LSODA, and
`ocp.simulation.derivatives` by steps that can be differentiated.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.numerics.arrays import Array, Mask, positive
from ocp.numerics.integrate import DIVERGENCE_ADVICE, DivergedError, Integrator, deepest, lsoda
from ocp.numerics.kernel import Kernel, Loop, Symbolic, column, symbols
from ocp.numerics.piecewise import Piecewise, inside, with_ends
from ocp.problem.compiled import CompiledSystem, kinks_and_jumps
from ocp.system.system import System

# Integrates a row of states, and any rows of their derivatives, for a length of time and with the
# given absolute errors. It returns None or NaN if it fails.
Advance: TypeAlias = Callable[[Array, float, Array], Array | None]

RTOL = 1e-12
# The run-in is cut into this many pieces, so that the integrator cannot step over a short season.
PIECES = 200
# The system has settled once no state changes by this share in a window as long as all before it,
# or has fallen to VANISHED of its peak.
SETTLED = 1e-9
VANISHED = 1e-14
WINDOWS = 60
# A window that takes more steps than this holds a cycle that does not die away.
MOST_STEPS = 100_000
# Samples that LSODA cannot take together are tried again in this many parts.
PARTS = 8


def after_run_in(
    system: System,
    counters: Mask,
    advance: Advance,
    start: Array,
    errors: Sequence[Array],
    rtol: float = RTOL,
) -> Array | None:
    """`start` at t = 0, by the first of the absolute `errors` that serves. None if none does.

    A running total counts from t = 0, so it keeps its initial value.
    """
    totals = [state in system.running_totals for state in system.equations]
    for error in errors:
        if system.run_in < math.inf:
            end = advance(start, system.run_in, error)
        else:
            last, settled = settle(advance, start, _window(system), counters, error, rtol)
            end = last if settled else None
        if end is not None:
            # A population that has died out must not start below zero by the integrator's error.
            end[0, (end[0] < 0) & (end[0] > -error)] = 0.0
            return np.where(totals, start, end)
    return None


def settle(
    advance: Advance, start: Array, window: float, counters: Mask, error: Array, rtol: float
) -> tuple[Array, Mask]:
    """Where `start` leads in windows of doubling length, and whether it has stopped changing there.

    A counter that never does keeps its first value. Newton's method would be quicker, but it can
    find an equilibrium that is never reached, and has no unique answer in a closed population.

    There may be a first axis of samples. One is NaN to and from `advance` once it has ended.
    """
    y, end, peaks = start, start, np.abs(start[..., :1, :])
    settled = was_still = np.zeros((*start.shape[:-2], 1, 1), dtype=bool)
    for number in range(WINDOWS):
        if (after := advance(y, window * 2.0**number, error)) is None:
            break
        going = np.isfinite(after).all(axis=(-2, -1), keepdims=True)
        sizes = np.abs(after[..., :1, :])
        peaks = np.maximum(peaks, sizes)
        vanished = (sizes <= VANISHED * peaks) & (sizes <= np.abs(y[..., :1, :]) + error)
        limits = max(SETTLED, rtol) * np.abs(after).max(axis=-2, keepdims=True)
        still = vanished | (np.abs(after - y) <= limits).all(axis=-2, keepdims=True)
        resting = (still | counters).all(axis=-1, keepdims=True) & going
        # A state that others feed settles a window after they do.
        done = was_still & resting
        rest = np.where(vanished, 0.0, np.where(still, after, start))
        end, settled = np.where(done, rest, np.where(going, after, end)), settled | done
        if not (going := going & ~done).any():
            break
        y, was_still = np.where(going, after, np.nan), resting
    return end, settled[..., 0, 0]


def run_in_breaks(compiled: CompiledSystem, parameters: Array, length: float, pieces: int) -> Array:
    """The kinks of a run-in, and so many even `pieces`, as times since its start."""
    kinks = kinks_and_jumps(compiled, parameters, -length, 0.0)[0] + length
    even = np.linspace(0, length, pieces + 1)
    apart = np.abs(even[:, None] - kinks).min(axis=1, initial=length) > 1e-6 * length
    return with_ends(inside(np.append(kinks, even[apart]), length), length)


def steady_time(system: System) -> float:
    """The time, just before 0, whose rates hold throughout a run-in to equilibrium."""
    return -1e-6 * _window(system)


def _window(system: System) -> float:
    horizon = system.stated_horizon()
    return horizon.max if math.isfinite(horizon.max) else max(horizon.min, 1.0)


class SteadyRates:
    """x' = rate(x, constants), integrated by LSODA for each of several samples.

    They are one system, whose Jacobian is banded. LSODA bounds the largest error, so each sample
    is as accurate as it would be alone.
    """

    def __init__(
        self, x: Symbolic, constants: Symbolic, rate: Symbolic, jacobian: Symbolic = None
    ) -> None:
        self._rate = Loop(ca.Function("rate", [x, constants], [ca.densify(rate)]))
        self._jacobian = None
        if jacobian is not None and jacobian.nnz():
            self._jacobian = Loop(ca.Function("jacobian", [x, constants], [nonzeros(jacobian)]))
            self._entries = np.array(jacobian.sparsity().get_triplet(), dtype=np.intp)

    def __call__(
        self, constants: Array, y: Array, length: float, atol: Array, **options: Any
    ) -> Array:
        """Each row of `y` after a `length` of time, or NaN if LSODA fails for it.

        `constants` and `atol` have a row for each.
        """
        (count, n), times = y.shape, np.array([0, length])
        rate, own = _bound(self._rate, constants), {"atol": atol.ravel()}
        width = n - 1 if count > 1 else None
        if self._jacobian is not None:
            entries, (i, j) = _bound(self._jacobian, constants), self._entries
            rows = np.tile(i if width is None else i - j + width, count)
            columns = np.add.outer(n * np.arange(count), j).ravel()
            matrix = np.zeros((n if width is None else 2 * width + 1, y.size))

            def jacobian(x: Array, time: float) -> Array:
                matrix[rows, columns] = entries(x, time)
                return matrix

            options = {**options, "Dfun": jacobian}
        after = lsoda(rate, y.ravel(), times, **{**options, **own, "ml": width, "mu": width})[1]
        if np.isfinite(after).all():
            return np.asarray(after.reshape(y.shape))
        if count == 1:
            return np.full(y.shape, np.nan)
        parts = np.array_split(np.arange(count), min(count, PARTS))
        return np.vstack([self(constants[k], y[k], length, atol[k], **options) for k in parts])


def _bound(loop: Loop, constants: Array) -> Callable[[Array, float], Array]:
    """The loop's results for rows of states, both flattened, as LSODA calls for them."""
    count, function = len(constants), loop.function
    point, result = np.zeros(count * function.numel_in(0)), np.zeros(count * function.numel_out(0))
    arrays = point.reshape(count, -1), np.ascontiguousarray(constants), result.reshape(count, -1)
    if count == 1:
        run = loop.bound(*(each[0] for each in arrays))
    else:
        run = partial(loop.over(*arrays), count, (0, 0, 0))

    def evaluate(x: Array, _: float) -> Array:
        point[:] = x
        run()
        return arrays[2].ravel()

    return evaluate


def nonzeros(matrix: Symbolic) -> Symbolic:
    """The entries that are not always zero, in the order of `sparsity().get_triplet()`."""
    return column([ca.vec(matrix.nz[:])] if matrix.nnz() else [])


def initial_state(system: System, compiled: CompiledSystem, parameters: Array) -> Array:
    """The states at t = 0, before any pulse. Raises InputError if the run-in has no end."""
    start = np.array(list(system.initial.values()), dtype=float)
    if not system.run_in:
        return start
    off = np.array([each.off for each in system.controls.values()], dtype=float)
    shallow = RTOL * positive(np.abs(start))
    deep = np.where(start > 0, deepest(start), shallow)
    advance: Advance
    with np.errstate(all="ignore"):
        if system.run_in < math.inf:
            advance, errors = partial(_through_time, compiled, parameters, off), [deep, shallow]
        else:
            _check_steady(system, compiled.kept(_dynamics).at(parameters), start, off)
            constants = np.concatenate([off, [steady_time(system)], parameters])
            advance, errors = partial(_at_one_time, compiled, constants), [deep]
        end = after_run_in(system, compiled.counters, advance, start[None], errors)
    if end is not None:
        return np.asarray(end[0])
    if system.run_in == math.inf:
        raise _unsettled(system, "it cycles, or grows without limit")
    problem = f"the equations overflow or become undefined during it. {DIVERGENCE_ADVICE}"
    raise system.error("run_in", problem)


def _through_time(
    compiled: CompiledSystem, parameters: Array, off: Array, y: Array, length: float, sizes: Array
) -> Array | None:
    driver = Piecewise.constant(length, off).split(
        run_in_breaks(compiled, parameters, length, PIECES)
    )
    integrate, constants = compiled.kept(_integrator), np.append(parameters, length)
    try:
        end = integrate(driver, y[0], rtol=RTOL, sizes=sizes, fit=np.inf, constants=constants)[1]
    except DivergedError:
        return None
    return end[None]


def _at_one_time(
    compiled: CompiledSystem, constants: Array, y: Array, length: float, sizes: Array
) -> Array:
    rates, rtol = compiled.kept(_steady_rates), 10 * RTOL
    return rates(constants[None], y, length, rtol * sizes[None], rtol=rtol, mxstep=MOST_STEPS)


def _integrator(compiled: CompiledSystem) -> Integrator:
    s, length = compiled.symbols, symbols("length")
    rate = ca.substitute(s.dynamics, s.t, s.t - length)
    return Integrator(s.x, s.u, s.t, rate, constants=column([s.p, length]))


def _steady_rates(compiled: CompiledSystem) -> SteadyRates:
    s = compiled.symbols
    return SteadyRates(s.x, column([s.u, s.t, s.p]), s.dynamics)


def _dynamics(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.t, s.x, s.u], [s.dynamics])


def _check_steady(system: System, dynamics: Kernel, start: Array, off: Array) -> None:
    times = steady_time(system) * np.geomspace(1, 1e8, 997)[:, None]
    rates = dynamics(times, start + 0.1 * positive(np.abs(start)), off)[0]
    if (np.ptp(rates, axis=0) > 1e-12 * np.abs(rates).max(axis=0)).any():
        raise _unsettled(system, "its rates change with time, so it cycles or drifts")


def _unsettled(system: System, cause: str) -> InputError:
    period = max((each.period or 0.0 for each in system.series.values()), default=0.0)
    return system.error(
        "run_in",
        f"without control the system does not settle: {cause}. Give a length of time that holds "
        f"several cycles, such as run_in = {10 * (period or _window(system)):g}.",
    )
