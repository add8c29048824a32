"""Adaptive integration by LSODA, which shares nothing with the transcriptions that it checks."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import OcpError
from ocp.numerics.arrays import Array
from ocp.numerics.kernel import Loop, Symbolic, column, symbols
from ocp.numerics.piecewise import INSET, Piecewise, chebyshev_points, fit_matrix

# Chebyshev terms for each piece of a result: well above any collocation degree.
TERMS = 14
# LSODA steps between two outputs, for each digit asked, before the piece is shortened instead.
STEPS = 60
# A piece this short, as a share of the horizon, holds a singularity: halving will not help.
SHORTEST = 1e-11
# About how often LSODA calls the equations in each piece.
CALLS = 200
# Failed LSODA calls after which the equations count as not integrable.
MAX_FAILURES = 8
# Halvings, times the square of the digits asked, after which pieces are stored as they are: noise
# would split them for ever.
SPLITS = 8
# A component that one step's inflow would multiply by this is being refilled. Its error is then
# relative to what it will be, over the square of this.
REFILL = 1e3
# A state at its peak that grows by this many e-folds in a horizon is near a singularity.
SINGULAR = 1e4
# The relative error of a driver that is summed from its series.
ROUNDING = 1e-15
# The costate of a population in a deep trough is as large as the population is small.
OVERFLOW = 1e280
# The share of its size down to which a population can be followed with relative accuracy.
DEEPEST = 1e-250
DIVERGENCE_ADVICE = (
    "Check the equations for a division by zero, a root or logarithm of a negative number, or "
    "growth without limit."
)

# SciPy warns of each failure that `lsoda` handles. This filter is set once and for this module
# alone, since catching warnings around each call is not safe in threads.
warnings.filterwarnings("ignore", ".*Run with full_output", module=__name__)


class DivergedError(OcpError):
    """The solution of a differential equation overflowed or became undefined."""

    advice = DIVERGENCE_ADVICE

    @classmethod
    def near(cls, time: float) -> DivergedError:
        return cls(f"the equations overflow or become undefined near t = {time:.6g}")


class IntegratorError(DivergedError):
    """LSODA stopped where the equations are finite and well defined."""

    advice = "Look for a rate or a switch there that is far faster than the rest, or report this."

    @classmethod
    def near(cls, time: float) -> DivergedError:
        return cls(f"the integrator stopped near t = {time:.6g}, where the equations are defined")


def deepest(start: Array) -> Array:
    """The sizes down to which populations are followed, since an infection may return."""
    return np.maximum(DEEPEST * start, 1 / OVERFLOW)


def lsoda(
    rate: Callable[[Array, float], Array], start: Array, times: Array, **options: Any
) -> Array:
    """The solution at `times`, or NaN throughout if LSODA fails."""
    from scipy.integrate import ODEintWarning, odeint

    with suppress(ODEintWarning):  # raised only where the user has made warnings errors
        values, report = odeint(rate, start, times, full_output=True, **options)
        if report["message"] == "Integration successful.":
            return np.asarray(values)
    return np.full((len(times), len(start)), np.nan)


@cache
def chebyshev_terms() -> Symbolic:
    """The Chebyshev polynomials of one point, as a CasADi function."""
    terms = [ca.SX(1), local := symbols("local")]
    while len(terms) < TERMS:
        terms.append(2 * local * terms[-1] - terms[-2])
    return ca.Function("chebyshev", [local], [column(terms)])


class Integrator:
    """Solves y' = rate(y, d(t), t) for a piecewise polynomial driver d."""

    def __init__(
        self,
        y: Symbolic,
        driver: Symbolic,
        t: Symbolic,
        rate: Symbolic,
        *,
        constants: Symbolic = None,
        band: int | None = None,
    ) -> None:
        constants = column([]) if constants is None else constants
        # Each piece is integrated over s in [0, 1], so units and direction of time do not matter.
        s, frame = symbols("s"), symbols("frame", 6)
        series = ca.SX.sym("series", driver.numel(), TERMS)
        terms = chebyshev_terms()(frame[2] + frame[3] * s)
        self.rate = along = ca.Function("rate", [y, driver, t, constants], [rate])
        time = ca.fmin(ca.fmax(frame[0] + frame[1] * s, frame[4]), frame[5])
        scaled = frame[1] * along(y, series @ terms, time, constants)
        inputs = [column([y, s]), frame, ca.vec(series), constants]
        self._loop = Loop(ca.Function("scaled", inputs, [ca.densify(scaled)]))
        self._band, self._constants = band, np.zeros(constants.numel())
        self._frame, self._series = np.zeros(6), np.zeros((TERMS, driver.numel()))
        self._point, self._result = np.zeros(y.numel() + 1), np.zeros(y.numel())

    def _rate(self, pieces: int) -> Callable[[Array, float], Array]:
        point, state, result = self._point, self._point[:-1], self._result
        self._loop.compiled(CALLS * pieces)
        run = self._loop.bound(
            point, self._frame, self._series.reshape(-1), self._constants, result
        )

        def evaluate(value: Array, at: float) -> Array:
            state[:] = value
            point[-1] = at
            run()
            return result

        return evaluate

    def _noise(self, rate: Callable[[Array, float], Array], value: Array) -> Array:
        """How far rounding in the driver can move the solution in this step.

        Where a control is within 1e-9 of 1, a factor 1 − u has only seven digits.
        """
        constant, exact = self._series[0].copy(), rate(value, 0.5).copy()
        self._series[0] *= 1 - ROUNDING * self._series[1:].any(axis=0)
        change = np.abs(rate(value, 0.5) - exact)
        self._series[0] = constant
        return np.nan_to_num(change, posinf=0.0)

    def _refills(self, rate: Callable[[Array, float], Array], value: Array) -> Array:
        """About how large this step makes each component that it fills from next to nothing.

        Inflows are followed from one component to the next, each by an implicit Euler step.
        """
        reached, filled = value, np.zeros(len(value), bool)
        while True:
            before = rate(reached, 0.5).copy()
            new = (np.abs(before) > REFILL * np.abs(value)) & ~filled
            if not new.any():
                return np.abs(reached) * filled
            with np.errstate(all="ignore"):
                decay = np.fmax(1 - rate(np.where(new, before, reached), 0.5) / before, 0.0)
                size = np.nan_to_num(before / (1 + decay), posinf=0, neginf=0)
            reached, filled = np.where(new, value + size, reached), filled | new

    def _failure(
        self, rate: Callable[[Array, float], Array], value: Array, scale: Array, horizon: float
    ) -> DivergedError:
        """The equations are at fault if they are undefined just ahead, or grow without limit."""
        now, step = self._frame[:2].tolist()
        slope = rate(value, 0.0).copy()
        ahead = [rate(value + share * slope, share).copy() for share in np.geomspace(1e-9, 8, 12)]
        growth = (slope * np.sign(value) / scale).max() * horizon / abs(step)
        sound = np.isfinite(ahead).all() and growth < SINGULAR and scale.max() < math.sqrt(OVERFLOW)
        return (IntegratorError if sound else DivergedError).near(now)

    def __call__(
        self,
        driver: Piecewise,
        start: Array,
        *,
        rtol: float | Array,
        sizes: Array,
        fit: float | Array,
        constants: float | Array = 0.0,
        backward: bool = False,
        jump: Callable[[int, Array], Array] = lambda _, value: value,
        rescale: Callable[[float, Array], Array] = lambda _, value: value,
    ) -> tuple[Piecewise, Array]:
        """The solution and its last value. Pieces are split until their series resolve it.

        `rtol` and `fit` bound the errors of the steps and of the series, relative to each
        component's value, or to its entry of `sizes` where it is smaller than that. On passing the
        driver's k-th break, the value becomes `jump(k, value)`. At the end t of each piece of the
        result, it becomes `rescale(t, value)`.
        """
        outputs = (chebyshev_points(TERMS) + 1) / 2
        to_series = fit_matrix(TERMS)[:, :: -1 if backward else 1].copy()
        digits = -math.log10(np.min(rtol))
        shortest, inset = (share * float(driver.breaks[-1]) for share in (SHORTEST, INSET))
        options = {"rtol": rtol, "ml": self._band, "mu": self._band}
        options |= {"tcrit": outputs[-1:], "mxstep": int(STEPS * digits)}
        breaks, order = driver.breaks.tolist(), range(len(driver.breaks) - 1)
        rate, series_of_driver = (
            self._rate(len(order) + 10),
            self._series[: driver.coefficients.shape[1]],
        )
        times, pieces, value = [breaks[-1 if backward else 0]], list[Array](), start
        failures, struggles, splits = 0.0, 0.0, SPLITS * digits**2
        self._series[:], self._constants[:] = 0, constants
        for k in reversed(order) if backward else order:
            series_of_driver[:], left, right = driver.coefficients[k], breaks[k], breaks[k + 1]
            value, width = jump(k + backward, value), (right - left) / 2
            goal, step = (left, left - right) if backward else (right, right - left)
            while (now := times[-1]) != goal:
                last = abs(goal - now) < 1.3 * abs(step)
                step = goal - now if last else step
                local = (now - left) / width - 1, step / width
                self._frame[:] = now, step, *local, left + inset, right - inset
                # Only an integration that is struggling needs to know what rounding allows.
                noise = self._noise(rate, value) if struggles > digits else 0.0
                floors = np.maximum(sizes, self._refills(rate, value) / REFILL**2)
                values = lsoda(
                    rate, value, outputs, atol=np.maximum(rtol * floors, noise), **options
                )
                peak = np.maximum.reduce(np.abs(values))
                if not np.maximum.reduce(peak) < OVERFLOW:
                    failures, struggles = failures + 1, struggles + digits
                    if failures > MAX_FAILURES or abs(step) < shortest:
                        largest = np.abs([value, sizes, *(p[0] for p in pieces)]).max(axis=0)
                        raise self._failure(rate, value, largest, breaks[-1])
                    step /= 8
                    continue
                series = to_series @ values
                tails = np.abs(series[-2:]) / (fit * np.maximum(peak, floors) + noise)
                misfit = np.maximum.reduce(tails, None)
                if misfit > 1 and abs(step) > shortest:
                    # Growth or decay by a large factor is no noise.
                    ends = np.maximum(np.abs(values[[0, -1]]), REFILL * floors)
                    steep = (ends.max(axis=0) > 10 * ends.min(axis=0))[
                        (tails > 1).any(axis=0)
                    ].any()
                    if steep or splits > 0:
                        splits, struggles = splits - (not steep), struggles + (not steep)
                        step /= 2 if misfit < 1e3 else 4
                        continue
                times.append(goal if last else now + step)
                pieces.append(series)
                failures = max(failures - 0.3, 0)
                value = rescale(times[-1], values[-1])
                step *= 2 if misfit < 0.03 else 1.2
        flip = slice(None, None, -1 if backward else 1)
        if not np.isfinite(value := jump(0 if backward else len(order), value)).all():
            raise DivergedError.near(times[-1])
        return Piecewise(np.array(times[flip]), np.array(pieces[flip])), value
