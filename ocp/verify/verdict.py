"""From an error estimate to an `Answer`: its arcs, its artefacts, what failed and what to try."""

from __future__ import annotations

import math
from itertools import compress, groupby

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.piecewise import chebyshev_points, crossings, spread
from ocp.problem.answer import Answer, Arc, ArcKind, Curves
from ocp.problem.strategy import Strategy
from ocp.simulation.trajectory import Trajectory
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.paths import HEIGHT
from ocp.verify.residuals import Residuals
from ocp.verify.tolerances import LOOSEST, Tolerances

# An arc that is shallower than this share of the control's values, or shorter than this share of
# the horizon, is the rounding of a control that grazes its bound.
SHALLOW = 1e-6
SHORT = 1e-6
# Where a path constraint binds, controls ripple more than that.
ROUGH = 1e-3
KINDS: dict[int, ArcKind] = {-1: "min", 0: "interior", 1: "max"}


def arcs(residuals: Residuals) -> dict[int, tuple[Arc, ...]]:
    """The arcs of each free control that varies in time, by its index."""
    strategy, conditions = residuals.strategy, residuals.conditions
    u, breaks = conditions.u, conditions.points.breaks
    minimiser = conditions.minimiser
    constrained = residuals.constrained[residuals.mesh.locate(conditions.points.middles)]
    checkable = strategy.regular & ~constrained[:, None]
    found = {}
    for i in np.flatnonzero(strategy.free & ~strategy.decisions).tolist():
        lower, upper = strategy.lower[i], strategy.upper[i]
        own = np.minimum(u[..., i] - lower, upper - u[..., i]).max(axis=1)
        own = np.where(conditions.at_bound[:, i], 0.0, own)
        kinds = np.where(own > 0, 0, np.where(upper - u[:, 0, i] < u[:, 0, i] - lower, 1, -1))
        # An arc is as deep as both the control and the independent costates agree that it is.
        inward = np.minimum(minimiser[..., i] - lower, upper - minimiser[..., i])
        agreed = np.where(own > 0, np.minimum(own, inward.max(axis=1)), -inward.min(axis=1))
        depths = np.where(checkable[:, i], agreed, np.where(own > 0, own, np.inf))
        found[i] = _merged(
            breaks, kinds, depths > np.where(constrained, ROUGH, SHALLOW) * np.ptp(u[..., i])
        )
    return found


def _merged(breaks: Array, kinds: Array, deep: Mask) -> tuple[Arc, ...]:
    """Arcs from pieces. A doubtful one joins an interior neighbour, or else the one before it."""
    firsts = np.flatnonzero(np.diff(kinds, prepend=2))
    times, kinds = np.append(breaks[firsts], breaks[-1]), kinds[firsts]
    sure = np.logical_or.reduceat(deep, firsts) & (np.diff(times) > SHORT * breaks[-1])
    known = np.flatnonzero(sure) if sure.any() else np.array([np.diff(times).argmax()])
    after = np.searchsorted(known, np.arange(len(kinds)))
    later, earlier = kinds[known[np.minimum(after, len(known) - 1)]], kinds[known[after - 1]]
    kinds = np.where(sure, kinds, np.where((later == 0) | (after == 0), later, earlier))
    result = []
    for kind, run in groupby(range(len(kinds)), key=lambda k: int(kinds[k])):
        members = list(run)
        result.append(Arc(float(times[members[0]]), float(times[members[-1] + 1]), KINDS[kind]))
    return tuple(result)


def regular_switches(residuals: Residuals) -> Array:
    """The times of kinks: in the equations, in a nodal control, or in the minimiser of H."""
    strategy, conditions, mesh = residuals.strategy, residuals.conditions, residuals.mesh
    nodal = strategy.regular & mesh.nodal
    found = [a.start for i, each in arcs(residuals).items() if nodal[i] for a in each[1:]]
    # The mesh may step over a short arc: then a control keeps to one bound, against its costates.
    u, minimiser = conditions.u, conditions.minimiser
    missed = (np.ptp(u, axis=1) == 0) & (
        np.ptp(conditions.preferred, axis=1) > 0.1 * conditions.sizes
    )
    missed &= nodal & ~residuals.constrained[mesh.locate(conditions.points.middles), None]
    if missed.any():
        beyond = conditions.points.through(np.where(missed[:, None], minimiser - u, 1.0))
        found += crossings(beyond, np.zeros((1, u.shape[-1]))).tolist()
    if strategy.problem.compiled.moving_kinks.any():
        points, x = conditions.points, conditions.hamiltonians[0].x
        values = strategy.problem.kink_values(x, u, points.times)[
            ..., strategy.problem.compiled.moving_kinks
        ]
        # Not where the trajectory slides along a kink.
        crossed = crossings(points.through(values), np.zeros((1, values.shape[-1])))
        where = mesh.locate(crossed)
        found += crossed[np.bincount(where, minlength=len(mesh))[where] == 1].tolist()
    return np.sort(found)


# A trough counts if it is this far below the peak before it. From a peak of a million cases, that
# is less than one.
TROUGH = 1e-6
# A return counts if it reaches this share of the earlier peak. A state below that is scarce.
RETURN = 1e-3
# Every control lets go at the very end, so a trough in this last share of the horizon is none.
ENDING = 0.02
# A state that is multiplied by this between two of its close samples was refilled by a pulse.
JUMP = 100.0
LOOKS = 12  # times in a rise at which its source is sought


def artefacts(strategy: Strategy, run: Trajectory) -> tuple[str, ...]:
    """A sentence on the deepest trough from which a state grows back out of its own remnant.

    Only the infected states are looked at, if they are known. As they may not be, the sentence
    does not speak of infection.
    """
    system = strategy.problem.system
    if not strategy.free.any():
        return ()
    breaks, local = run.states.breaks, chebyshev_points(5)
    times = spread(breaks, local).ravel()
    x = run.states.on(breaks, local).reshape(len(times), -1)
    before = np.maximum.accumulate(x, axis=0)
    after = np.maximum.accumulate(x[::-1], axis=0)[::-1]
    returning = (x > 0) & (after > RETURN * before) & (x < RETURN * after)
    depths = np.divide(x, before, out=np.ones_like(x), where=returning)
    names = list(system.equations)
    for i in np.argsort(depths.min(axis=0)):
        k = int(depths[:, i].argmin())
        if not depths[k, i] < TROUGH:
            break
        # The rise is followed for as long as the states that rise with it are surely scarce too.
        rise = k + np.arange(1 + (x[k:, i] > 10 * TROUGH * before[k, i]).argmax())
        looks = rise[np.linspace(0, len(rise) - 1, LOOKS).astype(int)]
        scarce = np.abs(x) < RETURN * before
        if (
            names[i] in (system.infected or names)
            and times[k] < (1 - ENDING) * run.horizon
            and (x[rise[1:], i] < JUMP * x[rise[:-1], i]).all()
            and _regrows(run, int(i), times[looks], x[looks], scarce[looks])
        ):
            return (
                f"{names[i]} falls by {-math.log10(depths[k, i]):.0f} orders of magnitude near t = "
                f"{times[k]:.4g}, and then returns from what is left. So small a remnant would "
                f"really die out. Add a small inflow to {names[i]}, and see if the policy holds.",
            )
    return ()


def _regrows(run: Trajectory, state: int, times: Array, x: Array, scarce: Mask) -> bool:
    """Whether `state` feeds some scarce states, itself among them, that nothing else ever feeds.

    That rules out susceptibles, who are born or lose immunity, and the recovered, who feed none.
    """
    u, own = run.controls(times), np.arange(x.shape[1]) == state

    def fed(emptied: Mask) -> Mask:
        with np.errstate(all="ignore"):
            return np.asarray(
                run.problem.rates(np.where(emptied, 0.0, x), u, times[:, None])[0] > 0
            )

    while (refilled := scarce & fed(scarce)).any():
        scarce = scarce & ~refilled
    return bool(scarce[:, state].all() and (scarce & fed(scarce & ~own)).any())


# The controls that a message lists.
MOST_NAMED = 4


def _complaints(estimate: ErrorEstimate, tol: float) -> list[str]:
    evidence = estimate.evidence(tol)
    reports = estimate.residuals.feasibility.reports(Tolerances(tol).constraints)
    broken = ", ".join(f'"{name}"' for name, each in reports.items() if not each.satisfied)
    timed = (
        "a pulse's time"
        if estimate.residuals.timing.gap > estimate.residuals.conditions.horizon_gap
        else "the horizon"
    )
    said = {
        "replay": f"the replay's objective differs by {evidence.replay_gap:.1e}",
        "constraints": f"the replay breaks {broken} by {evidence.constraint_violation:.1e}",
        "pontryagin": f"Pontryagin's conditions are missed by {evidence.pontryagin_gap:.1e}",
        "transversality": f"{timed} is off its optimum by {evidence.transversality_gap:.1e}",
        "negativity": f"{evidence.most_negative_state} falls to {evidence.most_negative:.1e} "
        "of its peak",
        "second_order": "it is a saddle, so a nearby schedule does better",
        "convergence": estimate.candidate.failure,
        "error_estimate": f"the error estimate is {estimate.error:.1e}"
        if math.isfinite(estimate.error)
        else "no finer mesh confirmed the arcs along a constraint",
    }
    return [said[check] for check in evidence.failed_checks]


def _advice(estimate: ErrorEstimate, tol: float, reason: str) -> str:
    """What to try, for the likeliest cause."""
    if math.isfinite(achieved := estimate.achieved(tol)):
        return f"It is verified to {achieved:g}: use --tol {achieved:g} if those digits will do."
    strategy, failed = estimate.strategy, estimate.failed_checks(LOOSEST)
    names = compress(strategy.problem.system.controls, np.isinf(strategy.upper - strategy.lower))
    if "time limit" in reason:
        return "Allow more time with --time-limit."
    if "largest size" in reason:
        return "Shorten the horizon, or use fewer rounds, periods or groups."
    if unbounded := [name for name in names if not name.startswith(HEIGHT)]:
        listed = ", ".join(unbounded[:MOST_NAMED]) + " and the others" * (
            len(unbounded) > MOST_NAMED
        )
        return f"Check that the problem has an optimum: give {listed} a min and a max, or a cost."
    if "constraints" in failed:
        return "The constraints may leave almost no choice: loosen one a little."
    if "negativity" in failed:
        state = estimate.residuals.most_negative[1]
        return f"Check that no flow takes more from {state} than it holds."
    return "Try another --seed, or a shorter horizon, over which errors grow less."


def curves(estimate: ErrorEstimate) -> Curves:
    run, problem = estimate.trajectory, estimate.strategy.problem
    densities = (
        estimate.residuals.multipliers.paths.scaled(problem.sign) if len(problem.paths) else None
    )
    return Curves(
        run.controls, run.true_states, estimate.residuals.costates.scaled(problem.sign), densities
    )


def solution(
    estimate: ErrorEstimate, tol: float, controls: tuple[str, ...], method: str, reason: str = ""
) -> Answer:
    """`reason` says why refinement stopped. It is only reported if a check failed."""
    run, mesh, problem = estimate.trajectory, estimate.residuals.mesh, estimate.strategy.problem
    system, achieved, message = problem.system, estimate.achieved(tol), ""
    if not estimate.meets(tol):
        stopped = f" Refinement stopped because {reason}." if reason else ""
        complaints = "; ".join(_complaints(estimate, tol))
        advice = _advice(estimate, tol, reason)
        message = f"Not verified to {tol:g}: {complaints}.{stopped} {advice}"
    names = list(system.controls)
    leeway = Tolerances(max(tol, achieved) if math.isfinite(achieved) else tol).constraints
    return Answer(
        maximize=system.maximize,
        controls=controls,
        method=method,
        status="inaccurate" if message else "optimal",
        message=message,
        objective=problem.sign * run.objective,
        error_estimate=estimate.error if math.isfinite(estimate.error) else math.nan,
        achieved_tol=achieved if math.isfinite(achieved) else None,
        horizon=run.horizon,
        outcomes=dict(zip(system.outcomes, run.outcomes.tolist(), strict=True)),
        outcome_errors=dict(zip(system.outcomes, estimate.outcome_errors.tolist(), strict=True)),
        constraints=estimate.residuals.feasibility.reports(leeway, estimate.residuals.multipliers),
        arcs={names[i]: each for i, each in arcs(estimate.residuals).items()},
        evidence=estimate.evidence(tol),
        trajectory=curves(estimate),
        mesh=(tuple(mesh.breaks.tolist()), tuple(mesh.degrees.tolist())),
        warnings=artefacts(estimate.strategy, run) if math.isfinite(achieved) else (),
    )
