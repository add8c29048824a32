"""Integration under a driver of many pieces, by an explicit method that never calls into Python.

LSODA starts afresh in each piece, which is most of its work when the pieces are short.

The solution of a differential equation at given times, with its derivatives in parameters.

Each Runge–Kutta step is differentiated with its length held fixed (internal numerical
differentiation), so the derivatives are exactly those of the computed solution.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import TypeAlias

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.integrate import Integrator, chebyshev_terms
from ocp.numerics.kernel import Symbolic, column, symbols
from ocp.numerics.piecewise import INSET, Piecewise, chebyshev_points, fit_matrix, spread
from ocp.numerics.runge_kutta import Method, Stepper, dormand_prince, rosenbrock

# Chebyshev terms for each piece of a result, and the most that a driver may have. Pieces are short,
# and the results only guide an optimiser, so their last terms need be no smaller than FINEST_FIT.
TERMS = 8
FINEST_FIT = 1e-5
# With fewer pieces, or more instructions in the rate, LSODA is as quick.
FEWEST_PIECES = 10
MOST_INSTRUCTIONS = 3000
# With more steps than this for each point of the result, the equations are too stiff.
STEPS = 22
# The times that pieces are cut until their series resolve the solution.
PASSES = 6
# The steps that are counted in advance. One solve does not repay compiling, but a second one
# usually has many more behind it.
EXPECTED = 1600


class Explicit:
    """Takes the place of an Integrator, and leaves to it whatever it cannot do quickly."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator = integrator
        self._steppers: dict[int, Stepper] = {}

    def _stepper(self, terms: int) -> Stepper:
        """For a driver that has so many terms."""
        if terms not in self._steppers:
            rate = self._integrator.rate
            y, driver, _, constants = rate.sx_in()
            s, frame = symbols("s"), symbols("frame", 4)
            series, t = ca.SX.sym("series", driver.numel(), terms), frame[0] + frame[1] * s
            value = series @ chebyshev_terms()((t - frame[2]) / frame[3])[:terms]
            slope, row = frame[1] * rate(y, value, t, constants), column([frame, ca.vec(series)])
            self._steppers[terms] = Stepper(dormand_prince, y, row, s, constants, slope, EXPECTED)
        return self._steppers[terms]

    def __call__(
        self,
        driver: Piecewise,
        start: Array,
        *,
        rtol: float | Array,
        sizes: Array,
        fit: float | Array,
        constants: Array,
        backward: bool = False,
    ) -> tuple[Piecewise, Array]:
        breaks, allowed = driver.breaks, np.maximum(fit, FINEST_FIT)
        small = self._integrator.rate.n_instructions() < MOST_INSTRUCTIONS
        suits = small and len(breaks) > FEWEST_PIECES and driver.coefficients.shape[1] <= TERMS
        for _ in range(PASSES if suits else 0):
            values = self._values(
                driver, breaks, start, float(np.min(rtol)), sizes, constants, backward
            )
            if values is None:
                break
            series, peaks = fit_matrix(TERMS) @ values, np.abs(values).max(axis=1)
            tails = np.abs(series[:, -2:]).max(axis=1)
            misfit = (tails / (allowed * np.maximum(peaks, sizes))).max(axis=1)
            if (misfit <= 1).all():
                return Piecewise(breaks, series), values[0, 0] if backward else values[-1, -1]
            cuts = spread(breaks, np.array([0.0, -0.5, 0.5]))
            breaks = np.sort(np.concatenate([breaks, cuts[misfit > 1, 0], *cuts[misfit > 1e3, 1:]]))
        return self._integrator(
            driver, start, rtol=rtol, sizes=sizes, fit=fit, constants=constants, backward=backward
        )

    def _values(
        self,
        driver: Piecewise,
        breaks: Array,
        start: Array,
        rtol: float,
        sizes: Array,
        constants: Array,
        backward: bool,
    ) -> Array | None:
        """The solution at the Chebyshev points of each piece of `breaks`."""
        end, flip = breaks[-1], slice(None, None, -1 if backward else 1)
        owners = driver.piece((breaks[1:] + breaks[:-1]) / 2)
        _, given, count = driver.coefficients.shape
        terms = 2 if given <= 2 else TERMS  # each number of terms is one more compilation
        left, right = driver.breaks[owners], driver.breaks[owners + 1]
        rows = np.zeros((len(owners), 4 + terms * count))
        rows[:, :2] = (end, -end) if backward else (0.0, end)
        rows[:, 2], rows[:, 3] = (left + right) / 2, (right - left) / 2
        rows[:, 4 : 4 + given * count] = driver.coefficients[owners].reshape(len(owners), -1)
        times = np.append(spread(breaks, chebyshev_points(TERMS))[:, :-1], end) / end
        shares, table = 1 - times[flip] if backward else times, rows[flip].repeat(TERMS - 1, axis=0)
        steps = self._stepper(terms).forward(
            start, shares, table, constants, rtol, sizes, STEPS * len(times)
        )
        if steps is None:
            return None
        firsts = steps.pieces.searchsorted(np.arange(len(table)))
        values = np.vstack([steps.values, steps.last])[np.append(firsts, -1)][flip]
        return np.asarray(values[(TERMS - 1) * np.arange(len(owners))[:, None] + np.arange(TERMS)])


# For the number of a break, what becomes there of the values and their derivatives.
Jumps: TypeAlias = Mapping[int, Callable[[Array], Array]]

# At a tolerance of 1e-6: ample steps for one epidemic wave, and the most for any solution.
USUAL_STEPS, MOST_STEPS = 250, 15_000
# About how many explicit steps cost as much as one implicit step.
IMPLICIT_COST = 4


class Sensitivities:
    """Solves x' = f(x, p, t) through given breaks, and integrates g(x, p, t) over each piece.

    The integrals restart at each break: as differences of a running total, the small counts at
    the end of an epidemic would be lost to rounding. `stiff` rules out explicit steps.
    """

    def __init__(
        self,
        x: Symbolic,
        p: Symbolic,
        t: Symbolic,
        f: Symbolic,
        g: Symbolic,
        *,
        stiff: bool = False,
    ) -> None:
        self._rate, self._stiff = ca.Function("rate", [x, p, t], [column([f, g])]), stiff
        self._steppers: dict[tuple[Method, int], Stepper] = {}
        self._implicit_steps: dict[float, int] = {}

    def __call__(
        self, start: Array, p: Array, breaks: Array, jumps: Jumps, rtol: float, floors: Array
    ) -> Array | None:
        """(x, the integrals of the piece before) just after each break, or None if they overflow.

        `start` has a row of values, and may have a row of derivatives for each parameter. The
        result has those rows at each break. Errors are relative, down to the size of `floors`.
        """
        # Only the values choose the steps.
        floors = np.append(floors, np.full(start.size - len(floors), np.inf))
        usual, most = (
            int(count * (1e-6 / rtol) ** 0.2) + 3 * len(breaks) + 16 * len(jumps)
            for count in (USUAL_STEPS, MOST_STEPS)
        )
        # Stiffness depends on p. Explicit steps are tried first, for as long as they cost less
        # than the implicit ones last did.
        worthwhile = max(usual, IMPLICIT_COST * self._implicit_steps.get(rtol, 0))
        for method, limit in ((dormand_prince, worthwhile), (rosenbrock, most))[self._stiff :]:
            if (key := (method, len(start))) not in self._steppers:
                self._steppers[key] = self._stepper(*key)
            found, taken = [jumps[0](start)[None] if 0 in jumps else start[None]], 0
            for first, last in pairwise(sorted({0, *jumps, len(breaks) - 1})):
                shares, pieces = _pieces(breaks, first, last)
                steps = self._steppers[key].forward(
                    found[-1][-1].ravel(), shares, pieces, p, rtol, floors, limit - taken
                )
                if steps is None:
                    break
                taken += len(steps.times)
                firsts = np.searchsorted(steps.pieces, np.arange(1, len(pieces)))
                y = np.vstack([steps.values[firsts], steps.last]).reshape(-1, *start.shape)
                y[-1] = jumps[last](y[-1]) if last in jumps else y[-1]
                found.append(y)
            else:
                if method is rosenbrock:
                    self._implicit_steps[rtol] = taken
                return np.concatenate(found)
        return None

    def _stepper(self, method: Method, rows: int) -> Stepper:
        states, size = self._rate.numel_in(0), self._rate.numel_out(0)
        p, share, piece = symbols("p", self._rate.numel_in(1)), symbols("s"), symbols("piece", 4)
        begins, time, pace, length = ca.vertsplit(piece)
        whole = ca.SX.sym("y", size, rows)
        y = whole[:, 0]

        def rate(y: Symbolic, s: Symbolic) -> Symbolic:
            return length * self._rate(y[:states], p, time + pace * (s - begins))

        def step(_: object, __: Symbolic, s: Symbolic, h: Symbolic) -> tuple[Symbolic, Symbolic]:
            new, error = method(rate, y, s, h)
            if rows > 1:
                seeds = ca.vertcat(whole[:, 1:], ca.SX.eye(rows - 1))
                new = ca.horzcat(new, ca.jtimes(new, column([y, p]), seeds))
            totals = ca.vec(whole[states:, :])
            new = ca.substitute(ca.densify(new), totals, totals * (s > begins))
            return ca.vec(new), column([error, ca.SX.zeros(size * (rows - 1))])

        return Stepper(step, ca.vec(whole), piece, share, p, ca.SX.zeros(whole.numel()))


def _pieces(breaks: Array, first: int, last: int) -> tuple[Array, Array]:
    """The breaks from `first` to `last` as shares of their span, and a row for each piece.

    A row has the piece's first share, its first time, the pace of time, and the span. Time stays
    just inside each piece, so that no step sees beyond a jump in the equations.
    """
    times, inset = breaks[first : last + 1], INSET * (breaks[-1] - breaks[0])
    span = times[-1] - times[0]
    shares, pieces = (times - times[0]) / span, np.full((last - first, 4), span)
    pieces[:, 0], pieces[:, 1] = shares[:-1], times[:-1] + inset
    pieces[:, 2] -= 2 * inset / (shares[1:] - shares[:-1])
    return shares, pieces
