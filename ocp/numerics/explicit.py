"""Integration under a driver of many pieces, by an explicit method that never calls into Python.

LSODA starts afresh in each piece, which is most of its work when the pieces are short.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.integrate import Integrator, chebyshev_terms
from ocp.numerics.kernel import column, symbols
from ocp.numerics.piecewise import Piecewise, chebyshev_points, fit_matrix, spread
from ocp.numerics.runge_kutta import Stepper, dormand_prince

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
