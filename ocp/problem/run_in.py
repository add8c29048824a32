"""The states at t = 0, after a run-in without control."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.numerics.arrays import Array, Mask, positive
from ocp.numerics.integrate import DIVERGENCE_ADVICE, DivergedError, Integrator, deepest, lsoda
from ocp.numerics.kernel import Buffered, Kernel, column, symbols
from ocp.numerics.piecewise import Piecewise, inside, with_ends
from ocp.problem.compiled import CompiledSystem, dependence, kinks_and_jumps
from ocp.system.system import System, counters_among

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


def initial_state(system: System, compiled: CompiledSystem, parameters: Array) -> Array:
    """The states at t = 0. A running total counts from then, so it keeps its initial value."""
    start = np.array(list(system.initial.values()), dtype=float)
    if not system.run_in:
        return start
    totals = np.isin(list(system.equations), list(system.running_totals))
    return np.where(totals, start, _run_in(system, compiled, parameters, start))


def feeding_back(depends: Mask, kept: Mask | None = None) -> Mask:
    """All states but the counters, given which states each equation `depends` on."""
    uses = {state: np.flatnonzero(row).tolist() for state, row in enumerate(depends)}
    counters = counters_among(uses, [] if kept is None else np.flatnonzero(kept).tolist())
    return np.array([state not in counters for state in uses])


def _run_in(system: System, compiled: CompiledSystem, parameters: Array, start: Array) -> Array:
    off = np.array([each.off for each in system.controls.values()], dtype=float)
    shallow = RTOL * positive(np.abs(start))
    deep = np.where(start > 0, deepest(start), shallow)
    run = _equilibrium if system.run_in == math.inf else _after_run_in
    try:
        with np.errstate(all="ignore"):
            with suppress(DivergedError):
                return _cleaned(run(system, compiled, parameters, off, start, deep), deep)
            return _cleaned(run(system, compiled, parameters, off, start, shallow), shallow)
    except DivergedError:
        problem = f"the equations overflow or become undefined during it. {DIVERGENCE_ADVICE}"
        raise system.error("run_in", problem) from None


def _cleaned(x: Array, sizes: Array) -> Array:
    """A population that has died out must not start below zero by the integrator's error."""
    return np.where((x < 0) & (x > -sizes), 0.0, x)


def _integrator(compiled: CompiledSystem) -> Integrator:
    s, length = compiled.symbols, symbols("length")
    rate = ca.substitute(s.dynamics, s.t, s.t - length)
    return Integrator(s.x, s.u, s.t, rate, constants=column([s.p, length]))


def _after_run_in(
    system: System,
    compiled: CompiledSystem,
    parameters: Array,
    off: Array,
    start: Array,
    sizes: Array,
) -> Array:
    length = system.run_in
    kinks = kinks_and_jumps(compiled, parameters, -length, 0.0)[0] + length
    even = np.linspace(0, length, PIECES + 1)
    apart = np.abs(even[:, None] - kinks).min(axis=1, initial=length) > 1e-6 * length
    breaks = with_ends(inside(np.append(kinks, even[apart]), length), length)
    driver, constants = Piecewise.constant(length, off).split(breaks), np.append(parameters, length)
    integrate = compiled.kept(_integrator)
    return integrate(driver, start, rtol=RTOL, sizes=sizes, fit=np.inf, constants=constants)[1]


def _dynamics(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.t, s.x, s.u], [s.dynamics])


def _rate(compiled: CompiledSystem) -> Buffered:
    s = compiled.symbols
    return Buffered(ca.Function("rate", [s.x, column([s.u, s.t, s.p])], [ca.densify(s.dynamics)]))


def _equilibrium(
    system: System,
    compiled: CompiledSystem,
    parameters: Array,
    off: Array,
    start: Array,
    sizes: Array,
) -> Array:
    """The states once they have settled. A counter that never does keeps its initial value."""
    assert system.horizon is not None
    window = (
        system.horizon.max if math.isfinite(system.horizon.max) else max(system.horizon.min, 1.0)
    )
    times = -window * np.geomspace(1e-6, 100, 997)[:, None]
    trial = start + 0.1 * positive(np.abs(start))
    rates = compiled.kept(_dynamics).at(parameters)(times, trial, off)[0]
    if (np.ptp(rates, axis=0) > 1e-12 * np.abs(rates).max(axis=0)).any():
        raise _unsettled(system, "its rates change with time, so it cycles or drifts", window)

    function, s = compiled.kept(_rate), compiled.symbols
    function.inputs[1][:] = np.concatenate([off, times[0], parameters])

    def rate(x: Array, _: float) -> Array:
        function.inputs[0][:] = x
        function.run()
        return np.asarray(function.outputs[0][0])

    def advance(x: Array, length: float) -> Array | None:
        options = {"rtol": 10 * RTOL, "atol": 10 * RTOL * sizes, "mxstep": MOST_STEPS}
        after = lsoda(rate, x[0], np.array([0, length]), **options)[1:]
        return after if np.isfinite(after).all() else None

    unused = ~feeding_back(dependence(s.dynamics, s.x))
    if (found := settled(advance, start[None], window, unused, sizes)) is None:
        raise _unsettled(system, "it cycles, or grows without limit", window)
    return np.asarray(found[0])


def settled(
    advance: Callable[[Array, float], Array | None],
    start: Array,
    window: float,
    unused: Mask,
    noise: Array,
    rtol: float = SETTLED,
) -> Array | None:
    """Where `start` stops changing, in windows of doubling length. None if it does not.

    It has a row of states, then any rows of their derivatives. `advance` integrates those for a
    length of time, with absolute errors of `noise`. An `unused` state need not settle.
    """
    y, peaks, was_still = start, np.abs(start[0]), False
    for number in range(WINDOWS):
        if (after := advance(y, window * 2.0**number)) is None:
            break
        sizes = np.abs(after[0])
        peaks = np.maximum(peaks, sizes)
        vanished = (sizes <= VANISHED * peaks) & (sizes <= np.abs(y[0]) + noise)
        limits = max(SETTLED, rtol) * np.abs(after).max(axis=0)
        still = vanished | (np.abs(after - y) <= limits).all(axis=0)
        # A state that others feed settles a window after they do.
        if was_still and (still | unused).all():
            return np.where(vanished, 0.0, np.where(still, after, start))
        y, was_still = after, bool((still | unused).all())
    return None


def _unsettled(system: System, cause: str, window: float) -> InputError:
    period = max((each.period or 0.0 for each in system.series.values()), default=0.0) or window
    return system.error(
        "run_in",
        f"without control the system does not settle: {cause}. Give a length of time that holds "
        f"several cycles, such as run_in = {10 * period:g}.",
    )
