"""The state of the driver: one run for each start, and the rule by which a round changes it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import StrEnum

from ocp.solvers.answers import better
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST, Score


class Outcome(StrEnum):
    """How a round ends. The first continues an attempt, the next completes it, the rest fail."""

    IMPROVED = "improved"
    MET = "met"
    STALLED = "stalled"
    NLP_FAILED = "nlp_failed"
    REPLAY_DISAGREES = "replay_disagrees"
    WORSE = "worse"
    SADDLE = "saddle"


@dataclass(frozen=True, eq=False)
class Attempt:
    """Rounds that aim at one accuracy, with one form of the controls, on finer and finer meshes."""

    aim: float
    fast: bool  # nodal controls or switching times, and not the safe form
    shortfalls: tuple[float, ...] = ()  # of each answer so far: its errors over what `aim` allows
    held: bool = False  # the last round gained more than its mesh had shown to be possible


@dataclass(frozen=True, eq=False)
class Run:
    """The refinement of one start."""

    best: ErrorEstimate
    last: ErrorEstimate  # where the next round begins
    bound: Score  # what the search says that this start may lead to
    attempt: Attempt | None = None  # the one under way
    fast_tried: float = 1.0  # the tightest level at which a fast form has been tried
    failures: int = 0
    work: float = 0.0  # that its rounds have taken
    reason: str = ""  # why the latest attempt failed, or why the run has ended
    ended: bool = False

    def hope(self, tol: float) -> Score:
        """The objective that this run may reach."""
        return self.best.as_answer(tol) if self.best.meets(LOOSEST) else self.bound


@dataclass(frozen=True, eq=False)
class Assessment:
    """What the verifier makes of a round. `beyond` is a start on the far side of a saddle."""

    outcome: Outcome
    estimate: ErrorEstimate | None = None
    note: str = ""
    beyond: ErrorEstimate | None = None


def advance(run: Run, attempt: Attempt, assessment: Assessment, tol: float) -> Run:
    """The run after a round of `attempt`."""
    outcome, estimate, best = assessment.outcome, assessment.estimate, run.best
    if estimate and outcome is Outcome.SADDLE:  # the rounds before were closing in on it too
        best = replace(best, curvature=estimate.curvature)
    if estimate and outcome not in (Outcome.REPLAY_DISAGREES, Outcome.WORSE):
        best = better(best, estimate, tol)
    if estimate and outcome is Outcome.IMPROVED:
        shortfalls = (*attempt.shortfalls, estimate.shortfall(attempt.aim))
        held = estimate.exceeds_estimate_of(run.last)
        return replace(
            run,
            best=best,
            last=estimate,
            attempt=replace(attempt, shortfalls=shortfalls, held=held),
        )
    # An answer that meets its aim, and yet loses to one that does not, would be repeated for ever.
    if estimate and outcome is Outcome.MET and best.meets(attempt.aim):
        return replace(run, best=best, last=estimate, attempt=None)
    # Retreat to the best answer. A fast form's failure does not count: the safe form follows.
    note = assessment.note or "an unverified schedule does better"
    failures = run.failures + (not attempt.fast or outcome is Outcome.SADDLE)
    last = assessment.beyond or best
    return replace(run, best=best, last=last, attempt=None, failures=failures, reason=note)
