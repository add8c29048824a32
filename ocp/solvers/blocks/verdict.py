"""From the blocks' schedules to an Answer for the whole system, checked by a replay of them all.

At prices λ, the whole Lagrangian is the sum of the blocks' priced objectives. So the whole answer
meets the optimality conditions if each block's does, the limits hold, and each limit with a price
is reached. Its error is the sum of the blocks' errors, and of Σ |λ × slack|.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise, chebyshev_points, spread
from ocp.passes.blocks import Replay
from ocp.problem.answer import Answer, Bound, Curves, Evidence
from ocp.simulation.troughs import most_negative
from ocp.solvers.blocks.work import Work
from ocp.solvers.infeasible import unavoidable
from ocp.verify.estimate import INTEGRATION_GROWTH, LADDER
from ocp.verify.tolerances import LOOSEST, TIGHTEST, Tolerances, withdrawn


@dataclass(frozen=True, eq=False)
class Verified:
    """A block's `answer` at the prices, and the `size` to which its errors are relative."""

    answer: Answer
    size: float


def fixed_plan(work: Work, schedules: Sequence[Piecewise]) -> tuple[Answer, Replay]:
    """The answer for schedules with nothing left to choose, and its replay.

    As for any such strategy, one simulation is judged by a more accurate one. No limit has a shadow
    price: in whole numbers, the optimum is flat in a limit until it jumps.
    """
    rtol = Tolerances(work.settings.tol).integration
    rough, run = (work.blocks.replay(schedules, each) for each in (3 * rtol, rtol))
    apart = sum(abs(a.objective - b.objective) for a, b in zip(rough.runs, run.runs, strict=True))
    gap = apart / run.objective_size
    outcomes = run.outcomes()
    errors = np.abs(rough.outcomes() - outcomes) + INTEGRATION_GROWTH * rtol * np.abs(outcomes)
    answer = _judged(work, run, gap, gap + INTEGRATION_GROWTH * rtol, 0.0, errors)
    return answer, run


def nothing_to_choose(work: Work, answer: Answer) -> Answer:
    """The answer of a strategy that has one plan, which is infeasible if that breaks a limit."""
    if all(each.satisfied for each in answer.constraints.values()):
        reports = {k: replace(each, shadow_price=0.0) for k, each in answer.constraints.items()}
        return replace(answer, constraints=reports)
    return replace(answer, status="infeasible", message=unavoidable(work.blocks.source, answer))


def with_gap(work: Work, answer: Answer, bound: Bound | None, doubt: str = "") -> Answer:
    """An answer in whole numbers, with its `bound` or the `doubt` that leaves it none."""
    answer = replace(answer, bound=bound)
    if answer.status != "optimal":
        return answer
    if bound and bound.gap <= max(work.settings.gap, work.settings.tol):
        return replace(answer, message=f"No plan is better by more than {bound.gap:.1e}: proved.")
    proved = f"No plan is better by more than {bound.gap:.1e}." if bound else doubt
    if work.seconds_left <= 0:
        limit = f"The time limit of {work.settings.time_limit:g} s ended the search."
        return withdrawn(answer, "search", f"{limit} {proved} Allow more with --time-limit.")
    return replace(answer, message=f"The search found nothing better. {proved}")


def priced_plan(
    work: Work, blocks: Sequence[Verified], prices: Array, gain: float = 0.0, saddle: bool = False
) -> Answer:
    """The answer from each block's at the `prices`. Moving money between them could `gain`."""
    answers, split = [each.answer for each in blocks], work.blocks.split
    curves = [each.trajectory for each in answers if each.trajectory]
    rtol = Tolerances(work.settings.tol).integration
    run = work.blocks.replay([each.controls for each in curves], rtol)
    weights = np.array([each.size for each in blocks]) / run.objective_size
    unspent = np.abs(prices * run.excess * run.limit_sizes).sum()
    shared = float(gain + unspent) / run.objective_size
    gaps = [(e.replay_gap, e.pontryagin_gap) for each in answers if (e := each.evidence)]
    replay_gap, pontryagin_gap = (weights @ np.array(gaps)).tolist()
    error = shared + weights @ [each.error_estimate for each in answers]
    claimed = weights * [each.achieved_tol or math.inf for each in answers]

    own = [each.outcomes[: len(b.sums)] for b, each in zip(split.blocks, run.runs, strict=True)]
    errors = [
        np.array([*a.outcome_errors.values()][: len(o)]) for a, o in zip(answers, own, strict=True)
    ]
    first_order = Tolerances(error if error > 0 else 0.0).first_order * np.abs(run.outcomes())
    shifted = run.outcomes([a + b for a, b in zip(own, errors, strict=True)])
    answer = _judged(
        work,
        run,
        replay_gap,
        error,
        shared + claimed.sum(),
        np.abs(shifted - run.outcomes()) + first_order,
    )
    evidence = answer.evidence
    assert evidence is not None
    failed = evidence.failed_checks
    if answer.status != "optimal" and (worst := answers[claimed.argmax()]).message:
        failed += worst.evidence.failed_checks if worst.evidence else ()
        block = split.blocks[claimed.argmax()]
        where = block.named(
            f"In the block of {next(iter(block.system.equations))}: {worst.message}"
        )
        answer = replace(answer, message=answer.message if answer.achieved_tol else where)
    evidence = replace(
        evidence,
        pontryagin_gap=pontryagin_gap + shared,
        transversality_gap=max(e.transversality_gap for a in answers if (e := a.evidence)),
        failed_checks=tuple(dict.fromkeys(failed)),
    )
    pairs = list(zip(split.blocks, answers, strict=True))
    shadows = {b.names[k]: c.shadow_price for b, a in pairs for k, c in a.constraints.items()}
    shadows |= {
        k.name: -k.sign * price for k, price in zip(split.limits, prices.tolist(), strict=True)
    }
    arcs = {b.names[name]: own for b, a in pairs for name, own in a.arcs.items()}
    answer = replace(
        answer,
        evidence=evidence,
        constraints={
            name: replace(each, shadow_price=work.sign * shadows[name] if each.binding else 0.0)
            for name, each in answer.constraints.items()
        },
        arcs={name: arcs[name] for name in work.blocks.source.controls if name in arcs},
        trajectory=work.blocks.restored(_with_costates(work, run.curves, curves)),
        warnings=tuple(b.named(each) for b, a in pairs for each in a.warnings)[:1],
    )
    message = "Not verified: it is a saddle, so a nearby schedule does better. Try another --seed."
    return withdrawn(answer, "second_order", message) if saddle else answer


def _with_costates(work: Work, whole: Curves, curves: Sequence[Curves]) -> Curves:
    """The curves with each block's costates and multipliers, interpolated on the common breaks."""
    system, breaks = work.blocks.system, whole.states.breaks
    times = spread(breaks, (1 - 1e-9) * chebyshev_points(whole.states.coefficients.shape[1]))
    paths = {name: k for k, name in enumerate(n for n, c in system.constraints.items() if c.path)}
    costates = np.zeros((*times.shape, len(system.equations)))
    densities = np.zeros((*times.shape, len(paths)))
    for block, own in zip(work.blocks.split.blocks, curves, strict=True):
        if own.costates is not None:  # every part of a counter has the counter's costate
            costates[..., list(block.states)] = own.costates(times)[..., : len(block.states)]
        if own.multipliers is not None:
            names = (block.names[k] for k, each in block.system.constraints.items() if each.path)
            densities[..., [paths[name] for name in names]] = own.multipliers(times)
    return replace(
        whole,
        costates=Piecewise.through(breaks, work.sign * costates),
        multipliers=Piecewise.through(breaks, work.sign * densities) if paths else None,
    )


def _judged(
    work: Work, run: Replay, gap: float, error: float, claimed: float, outcome_errors: Array
) -> Answer:
    """The answer for a replay, which its blocks' own checks leave no better than `claimed`."""
    tol, split = work.settings.tol, work.blocks.split
    lows = [(*most_negative(each), b) for b, each in zip(split.blocks, run.runs, strict=True)]
    lowest, state, block = min(lows, key=lambda each: each[0])
    state = state and block.named(state)

    def failures(tol: float) -> dict[str, str]:
        limit = Tolerances(tol)
        reports = run.reports(limit.constraints) if not run.violation <= limit.constraints else {}
        broken = ", ".join(
            [f'"{name}"' for name, each in reports.items() if not each.satisfied][:4]
        )
        checks = {
            "replay": (gap <= tol, f"the replay's objective differs by {gap:.1e}"),
            "constraints": (not reports, f"the replay breaks {broken} by {run.violation:.1e}"),
            "negativity": (
                lowest >= -limit.negativity,
                f"{state} falls to {lowest:.1e} of its peak",
            ),
            "error_estimate": (error <= tol >= claimed, f"the error estimate is {error:.1e}"),
        }
        return {name: complaint for name, (passed, complaint) in checks.items() if not passed}

    ladder = (each for each in sorted({*LADDER, tol}) if TIGHTEST <= each <= LOOSEST)
    achieved = next((each for each in ladder if error <= each and not failures(each)), None)
    failed, message = failures(tol), ""
    if failed:
        message = f"Not verified to {tol:g}: {'; '.join(failed.values())}."
        if achieved:
            message += f" It is verified to {achieved:g}: use --tol {achieved:g} if that will do."
    totals = run.totals(Tolerances(max(tol, achieved or tol)).constraints)
    assert totals.trajectory is not None
    breaks = totals.trajectory.controls.breaks.tolist()
    return Answer(
        **vars(totals),
        controls=tuple(work.selection),
        efforts=work.selection.texts,
        maximize=work.sign < 0,
        method=work.settings.method,
        status="inaccurate" if failed else "optimal",
        message=message,
        error_estimate=float(error),
        achieved_tol=achieved,
        outcome_errors=dict(zip(totals.outcomes, outcome_errors.tolist(), strict=True)),
        evidence=Evidence(gap, 0.0, 0.0, run.violation, lowest, state, tuple(failed)),
        mesh=(tuple(breaks), (1,) * (len(breaks) - 1)),
    )
