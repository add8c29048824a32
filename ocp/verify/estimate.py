"""The error of an answer, and the checks that it must pass.

The estimate of the objective's relative error is

    |J of the method − J of the replay|  +  2 ∫ (H(u) − min H) dt  +  Σ |multiplier × residual|

with the integrator's own error.

On singular arcs and on boundary arcs of state constraints, together called degenerate here, the
Hamiltonian gap overstates the error by far. There the error is twice the change that halving
those intervals makes, unless the gap itself is smaller.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array
from ocp.problem.compartments import most_negative
from ocp.problem.solution import Evidence
from ocp.problem.strategy import Strategy
from ocp.verify.candidate import Candidate
from ocp.verify.residuals import Residuals
from ocp.verify.rivals import Score
from ocp.verify.tolerances import CURVATURE_NOISE, LOOSEST, TIGHTEST, Tolerances

# The Hamiltonian gap ignores how the states respond. Where they reinforce a change of the
# controls, the true gain is larger.
GAP_SAFETY = 2.0
# Where the objective is almost flat, as in a campaign's date, the gain is the gap over the least
# curvature. That is capped, and ignored if it is so small that the optimum is simply not unique.
MOST_FLATNESS = 200.0
DEGENERATE_CURVATURE = 1e-6
# Halving intervals removes at least half of their error, so twice the change bounds it.
CHANGE_SAFETY = 2.0
# LSODA's error over a whole run, as a multiple of its tolerance for one step.
INTEGRATION_GROWTH = 30.0
# Where the multipliers are in doubt, a relative violation is taken to gain this many times as much.
ELASTICITY = 3.0
# The tolerances that can be reported as achieved: 1, 2 and 5 times the powers of ten.
LADDER = [float(f"{k}e{n}") for n in range(-11, -1) for k in (1, 2, 5)]


class ErrorEstimate(Residuals):
    """Errors are relative to the objective's size. `curvature` is NaN until it is measured."""

    def __init__(self, strategy: Strategy, candidate: Candidate, tolerances: Tolerances) -> None:
        super().__init__(strategy, candidate, tolerances)
        self.curvature, self._inherited = math.nan, math.inf
        self._change, self._outcome_changes = math.inf, np.zeros(len(self.trajectory.outcomes))

    def confirm(self, other: ErrorEstimate) -> None:
        """Note the change between two answers, one with every degenerate interval halved."""
        change = abs(self.lagrangian - other.lagrangian) / self.trajectory.objective_size
        self._change = change
        self._outcome_changes = np.abs(self.trajectory.outcomes - other.trajectory.outcomes)

    def inherit(self, earlier: Iterable[Score]) -> None:
        """An answer that improves on an earlier one, but does not refute it, is as accurate."""
        own, size = self.as_rival, self.trajectory.objective_size
        errors = (each.error for each in earlier if own.value <= each.value and not own.beats(each))
        self._inherited = min(errors, default=math.inf) / size

    @cached_property
    def first_order_gap(self) -> float:
        return float(self.singular_gap.sum() + self.multiplier_gap.sum())

    @cached_property
    def replay_gap(self) -> float:
        own = self.candidate.trajectory.objective
        return abs(own - self.trajectory.objective) / self.trajectory.objective_size

    @cached_property
    def lagrangian(self) -> float:
        """The objective, corrected to first order for what the constraints miss."""
        run = self.trajectory
        terminal = self.multipliers.terminal @ run.terminal
        return float(run.objective + terminal + self.paths.gain * run.objective_size)

    @cached_property
    def _integration_error(self) -> float:
        n, size = self.strategy.problem.states, self.trajectory.objective_size
        unresolved = 0.0 if self._sizes is None else self.costates.peaks() @ self._sizes[:n]
        return float(self._rtol * (INTEGRATION_GROWTH + unresolved / size))

    @cached_property
    def measured_error(self) -> float:
        """The error estimate, without the part from degenerate intervals."""
        run = self.trajectory
        terminal = np.abs(self.multipliers.terminal * run.terminal).sum() / run.objective_size
        return float(
            self.replay_gap
            + GAP_SAFETY * self.gap.sum()
            + self.paths.complementarity.sum()
            + self.paths.drift
            + terminal
            + self.transversality_gap**2
            + self._integration_error
        )

    @property
    def flatness(self) -> float:
        """How many times the gain in the flattest direction exceeds the gap that it shows."""
        flat = self.curvature > DEGENERATE_CURVATURE
        return min(max(1 / self.curvature, GAP_SAFETY), MOST_FLATNESS) if flat else GAP_SAFETY

    @property
    def flatness_error(self) -> float:
        return (self.flatness - GAP_SAFETY) * float(self.curved_gap.sum())

    @cached_property
    def _degenerate_gap(self) -> float:
        """The error that degenerate intervals show without halving. Boundary arcs show none."""
        return math.inf if self.boundary.any() else GAP_SAFETY * float(self.singular_gap.sum())

    @property
    def error(self) -> float:
        return min(self._own_error, max(self._inherited, self.measured_error))

    @property
    def _own_error(self) -> float:
        """It is infinite on a boundary arc until halving has confirmed it."""
        return (
            self.measured_error
            + self.flatness_error
            + min(self._degenerate_gap, CHANGE_SAFETY * self._change)
        )

    @property
    def outcome_errors(self) -> Array:
        """Absolute errors: the gap to the method's own values, and the controls' effect."""
        run = self.trajectory
        magnitudes = run.magnitudes[len(run.magnitudes) - len(run.outcomes) :]
        return np.asarray(
            np.abs(self.candidate.trajectory.outcomes - run.outcomes)
            + GAP_SAFETY * np.abs(self.outcome_shifts).sum(axis=1)
            + CHANGE_SAFETY * self._outcome_changes
            + INTEGRATION_GROWTH * self._rtol * magnitudes
        )

    @cached_property
    def _most_negative(self) -> tuple[float, str | None]:
        return most_negative(self.trajectory)

    def failed_checks(self, tol: float) -> tuple[str, ...]:
        limit = Tolerances(tol)
        stationary = self.first_order_gap <= limit.first_order
        passed = {
            "replay": self.replay_gap <= tol,
            "constraints": self.feasibility.violation <= limit.constraints,
            "pontryagin": stationary and GAP_SAFETY * self.gap.sum() <= tol,
            "transversality": self.transversality_gap <= limit.first_order,
            "negativity": self._most_negative[0] >= -limit.negativity,
            "second_order": not self.curvature < -CURVATURE_NOISE,
            "convergence": not self.candidate.failure,
            "error_estimate": self.error <= tol,
        }
        return tuple(name for name, good in passed.items() if not good)

    def meets(self, tol: float) -> bool:
        # The first test spares a mere start the work of the others.
        return not (self.candidate.failure or self.failed_checks(tol))

    def achieved(self, asked: float) -> float:
        """The tightest tolerance at which every check passes, or infinity."""
        if self.candidate.failure:
            return math.inf
        tried = (
            tol for tol in sorted({*LADDER, asked}) if max(self.error, TIGHTEST) <= tol <= LOOSEST
        )
        return next(filter(self.meets, tried), math.inf)

    def evidence(self, tol: float) -> Evidence:
        return Evidence(
            replay_gap=self.replay_gap,
            pontryagin_gap=float(self.gap.sum()) + self.first_order_gap,
            transversality_gap=self.transversality_gap,
            constraint_violation=self.feasibility.violation,
            most_negative=self._most_negative[0],
            most_negative_state=self._most_negative[1],
            failed_checks=self.failed_checks(tol),
            second_order=self.curvature,
        )

    def shortfall(self, tol: float) -> float:
        """How many times too large the errors are for `tol`, to tell whether refinement helps."""
        limit = Tolerances(tol)
        error = (
            self._own_error
            if self._own_error < math.inf
            else self.measured_error + self.flatness_error + 10 * tol
        )
        broken = self.feasibility.violation / limit.constraints
        return error / tol + broken + self.first_order_gap / limit.first_order

    def exceeds_estimate_of(self, earlier: ErrorEstimate) -> bool:
        """Whether the objective fell by much more than the error estimated a round earlier.

        That shows a mesh which is fine only around a campaign, and so holds it at its date.
        """
        if earlier.candidate.failure:
            return False
        gained = (earlier.lagrangian - self.lagrangian) / self.trajectory.objective_size
        plain = earlier.error - earlier.flatness_error
        return gained > 3 * (plain + self.replay_gap + self.paths.gain)

    @property
    def as_rival(self) -> Score:
        """What this schedule shows can be reached, whether or not it is optimal."""
        run, violation = self.trajectory, self.feasibility.violation
        priced = 0 < violation < 1e-4 and self.first_order_gap < self.tolerances.first_order
        doubt = self._integration_error + violation * (violation if priced else ELASTICITY)
        if not violation < 0.1:
            return Score(math.inf, 0.0)
        return Score(
            self.lagrangian, doubt * run.objective_size + abs(self.lagrangian - run.objective)
        )

    def as_answer(self, tol: float) -> Score:
        """What this answer claims of the optimum: within `tol`, or what its errors allow."""
        error = max(self.achieved(tol), tol)
        if error == math.inf:
            unconfirmed = LOOSEST * self.boundary.any()
            error = 3 * (self.measured_error + self.first_order_gap) + unconfirmed
        return Score(self.lagrangian, error * self.trajectory.objective_size)
