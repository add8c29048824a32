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
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array
from ocp.problem.answer import Evidence
from ocp.problem.strategy import Strategy
from ocp.simulation.trajectory import Trajectory
from ocp.verify.candidate import Candidate
from ocp.verify.residuals import Residuals
from ocp.verify.tolerances import CURVATURE_NOISE, LOOSEST, TIGHTEST, Score, Tolerances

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


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """An answer's residuals, and what else is known of it. Errors are relative to the objective."""

    residuals: Residuals
    curvature: float = math.nan  # the least, if it has been measured
    # What halving the degenerate intervals did to the objective and the outcomes.
    change: float = math.inf
    outcome_changes: Array | float = 0.0
    inherited: float = math.inf  # the error of an answer that this one improves on

    @classmethod
    def of(cls, strategy: Strategy, candidate: Candidate, tol: float) -> ErrorEstimate:
        """`tol` sets the accuracy of the replay."""
        return cls(Residuals(strategy, candidate, Tolerances(tol)))

    @property
    def strategy(self) -> Strategy:
        return self.residuals.strategy

    @property
    def candidate(self) -> Candidate:
        return self.residuals.candidate

    @property
    def trajectory(self) -> Trajectory:
        """The replay."""
        return self.residuals.trajectory

    def after_halving(self, coarser: ErrorEstimate) -> ErrorEstimate:
        """This estimate, given that its mesh halves every degenerate interval of `coarser`."""
        change = abs(self.residuals.lagrangian - coarser.residuals.lagrangian)
        return replace(
            self,
            change=change / self.trajectory.objective_size,
            outcome_changes=np.abs(self.trajectory.outcomes - coarser.trajectory.outcomes),
        )

    def inheriting(self, claim: Score) -> ErrorEstimate:
        """This estimate, as accurate as an earlier `claim` that it improves on without refuting."""
        if self.as_rival.value > claim.value or self.as_rival.beats(claim):
            return self
        return replace(self, inherited=claim.error / self.trajectory.objective_size)

    @cached_property
    def _integration_error(self) -> float:
        residuals = self.residuals
        n, size = self.strategy.problem.states, self.trajectory.objective_size
        if residuals.sizes is None:  # a rough replay's error is relative to the objective's terms
            terms = np.abs(self.trajectory.gradients[0, :-1]) @ np.abs(self.trajectory.end[:-1])
            return float(residuals.rtol * INTEGRATION_GROWTH * max(terms / size, 1.0))
        unresolved = residuals.costates.peaks() @ residuals.sizes[:n]
        return float(residuals.rtol * (INTEGRATION_GROWTH + unresolved / size))

    @cached_property
    def measured_error(self) -> float:
        """The error estimate, without the part from degenerate intervals."""
        residuals = self.residuals
        run = self.trajectory
        terminal = np.abs(residuals.multipliers.terminal * run.terminal).sum() / run.objective_size
        return float(
            residuals.replay_gap
            + GAP_SAFETY * residuals.gap.sum()
            + residuals.paths.complementarity.sum()
            + residuals.paths.drift
            + terminal
            + residuals.transversality_gap**2
            + self._integration_error
        )

    @property
    def flatness(self) -> float:
        """How many times the gain in the flattest direction exceeds the gap that it shows."""
        flat = self.curvature > DEGENERATE_CURVATURE
        return min(max(1 / self.curvature, GAP_SAFETY), MOST_FLATNESS) if flat else GAP_SAFETY

    @property
    def flatness_error(self) -> float:
        return (self.flatness - GAP_SAFETY) * float(self.residuals.curved_gap.sum())

    @cached_property
    def _degenerate_gap(self) -> float:
        """The error that degenerate intervals show without halving. Boundary arcs show none."""
        residuals = self.residuals
        return (
            math.inf
            if residuals.boundary.any()
            else GAP_SAFETY * float(residuals.singular_gap.sum())
        )

    @property
    def error(self) -> float:
        local = min(self._own_error, max(self.inherited, self.measured_error))
        return local + self.train_error

    @property
    def train_error(self) -> float:
        """What other trains of brief releases might gain."""
        return self.residuals.releases.train_error

    @property
    def resolves_train(self) -> bool:
        """Whether a finer mesh would add no digit to an answer that is a train of releases."""
        return self.error < 2 * self.residuals.releases.lasting_error

    @property
    def _own_error(self) -> float:
        """It is infinite on a boundary arc until halving has confirmed it."""
        return (
            self.measured_error
            + self.flatness_error
            + self.residuals.releases.dates_error
            + min(self._degenerate_gap, CHANGE_SAFETY * self.change)
        )

    @property
    def outcome_errors(self) -> Array:
        """Absolute errors: the gap to the method's own values, and the controls' effect."""
        residuals = self.residuals
        run = self.trajectory
        # The minimiser of H shows nothing of held controls, binding constraints or other trains.
        # There an outcome's error is taken to be of first order where the objective's is of second.
        blind = self.strategy.held.any() or residuals.constrained.any()
        unseen = self.train_error + blind * self.measured_error
        # The states also respond to what cancels within an interval, so their part counts twice.
        response = self.flatness + (self.flatness - GAP_SAFETY)
        magnitudes = run.magnitudes[len(run.magnitudes) - len(run.outcomes) :]
        return np.asarray(
            np.abs(self.candidate.trajectory.outcomes - run.outcomes)
            + response * np.abs(residuals.outcome_shifts).sum(axis=1)
            + CHANGE_SAFETY * self.outcome_changes
            + Tolerances(unseen).first_order * np.abs(run.outcomes)
            + INTEGRATION_GROWTH * residuals.rtol * magnitudes
        )

    def failed_checks(self, tol: float) -> tuple[str, ...]:
        residuals = self.residuals
        limit = Tolerances(tol)
        stationary = residuals.first_order_gap <= limit.first_order
        passed = {
            "replay": residuals.replay_gap <= tol,
            "constraints": residuals.feasibility.violation <= limit.constraints,
            "pontryagin": stationary and GAP_SAFETY * residuals.gap.sum() <= tol,
            "transversality": residuals.transversality_gap <= limit.first_order,
            "negativity": residuals.most_negative[0] >= -limit.negativity,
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
        residuals = self.residuals
        return Evidence(
            replay_gap=residuals.replay_gap,
            pontryagin_gap=float(residuals.gap.sum()) + residuals.first_order_gap,
            transversality_gap=residuals.transversality_gap,
            constraint_violation=residuals.feasibility.violation,
            most_negative=residuals.most_negative[0],
            most_negative_state=residuals.most_negative[1],
            failed_checks=self.failed_checks(tol),
            second_order=self.curvature,
        )

    def shortfall(self, tol: float) -> float:
        """How many times too large the errors are for `tol`, to tell whether refinement helps."""
        residuals = self.residuals
        limit = Tolerances(tol)
        error = (
            self._own_error
            if self._own_error < math.inf
            else self.measured_error + self.flatness_error + 10 * tol
        )
        broken = residuals.feasibility.violation / limit.constraints
        return error / tol + broken + residuals.first_order_gap / limit.first_order

    def exceeds_estimate_of(self, earlier: ErrorEstimate) -> bool:
        """Whether the objective fell by much more than the error estimated a round earlier.

        That shows a mesh which is fine only around a campaign, and so holds it at its date.
        """
        residuals = self.residuals
        if earlier.candidate.failure:
            return False
        gained = (
            earlier.residuals.lagrangian - residuals.lagrangian
        ) / self.trajectory.objective_size
        plain = earlier.error - earlier.flatness_error
        return gained > 3 * (plain + residuals.replay_gap + residuals.paths.gain)

    @property
    def as_rival(self) -> Score:
        """What this schedule shows can be reached, whether or not it is optimal."""
        residuals = self.residuals
        run, violation = self.trajectory, residuals.feasibility.violation
        priced = (
            0 < violation < 1e-4 and residuals.first_order_gap < residuals.tolerances.first_order
        )
        doubt = self._integration_error + violation * (violation if priced else ELASTICITY)
        if not violation < 0.1:
            return Score(math.inf, 0.0)
        return Score(
            residuals.lagrangian,
            doubt * run.objective_size + abs(residuals.lagrangian - run.objective),
        )

    def as_answer(self, tol: float) -> Score:
        """What this answer claims of the optimum: within `tol`, or what its errors allow."""
        residuals = self.residuals
        error = max(self.achieved(tol), tol)
        if error == math.inf:
            unconfirmed = LOOSEST * residuals.boundary.any()
            error = 3 * (self.measured_error + residuals.first_order_gap) + unconfirmed
        return Score(residuals.lagrangian, error * self.trajectory.objective_size)
