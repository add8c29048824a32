"""Solving a strategy block by block, where that applies."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ocp.errors import NotApplicableError
from ocp.numerics.arrays import Array
from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise
from ocp.passes.blocks import Blocks, blocks_of
from ocp.passes.whole import with_arcs
from ocp.problem.answer import Answer, LocalOptimum, Search
from ocp.solvers.blocks import newton, replies
from ocp.solvers.blocks.closing import Refine, closed
from ocp.solvers.blocks.listing import best_package, listed
from ocp.solvers.blocks.newton import Newton, Optimum
from ocp.solvers.blocks.prices import SETTLED, Plan, Pool
from ocp.solvers.blocks.simulator import CHUNK
from ocp.solvers.blocks.verdict import Verified, fixed_plan, priced_plan, with_gap
from ocp.solvers.blocks.work import StoppedError, Work
from ocp.solvers.settings import Settings
from ocp.system.parts import CONSTANT, Selection
from ocp.system.system import System
from ocp.system.whole import chosen_whole
from ocp.verify.tolerances import withdrawn

# Controls that vary freely take several solves of each block. With fewer blocks than this, one
# solve of them all is as quick.
FEWEST_TIMED = 8
# Each block's controls then have breaks of their own, and the answer has all of them for every
# state. This limit on blocks times states keeps that within about 1 GB.
MOST_TIMED = 60_000
# The plans from which Newton's method starts: at least so many, and so many over the blocks.
FEWEST_PLANS = 10
PLANS = 150
# The times that the blocks search again, since Newton's method beat all that they had found.
MOST_RETURNS = 3
# The tolerance to which their optima are compared.
COMPARED = 1e-6
# What the steps return, for a checkpoint.
SAVED = (Answer, Piecewise, replies.Shape, replies.Reply, newton.Point, Verified)
UNLISTED = "No bound is proved, since not every choice could be listed."


def by_blocks(
    refine: Refine,
    settings: Settings,
    system: System,
    selection: Selection,
    given: Sequence[Piecewise],
) -> Answer | None:
    """The answer from the system's blocks, or None if it is better solved whole.

    `refine` is the solver for one system.
    """
    horizon, whole = system.stated_horizon(), chosen_whole(system, selection)
    if horizon.free or settings.method != "collocation" or settings.mesh:
        return None
    began, blocks = time.time(), blocks_of(system, list(selection.given.values()))
    if not (whole or blocks.worth_parting):
        return None
    blocks.check_instants()
    work = Work(settings, blocks, selection)
    lists = listed(work.parts)
    if lists is None and not _suits_prices(blocks, selection):
        return None
    try:
        given = [each.stretched(horizon.max) for each in given]
        answer = (
            _by_prices(refine, work, given) if lists is None else best_package(work, lists, given)
        )
    except StoppedError as error:
        answer = _blank(work, error.status, str(error))
    except DivergedError as error:
        answer = _blank(work, "diverged", f"Under the best plan, {error}. {error.advice}")
    answer = with_arcs(system, selection, answer) if whole else answer
    return replace(answer, history=tuple(work.history), seconds=time.time() - began)


def _blank(work: Work, status: str, message: str) -> Answer:
    return Answer(
        controls=tuple(work.selection),
        efforts=work.selection.texts,
        method=work.settings.method,
        maximize=work.sign < 0,
        status=status,  # type: ignore[arg-type]
        message=message,
    )


def _suits_prices(blocks: Blocks, selection: Selection) -> bool:
    """Whether the blocks are many enough. Refuses them if their answer could not be held."""
    system, efforts = blocks.source, selection.efforts
    controls = (system.controls[name] for name in selection if name not in efforts)
    timed = [u for u in controls if u.min < u.max and not (u.constant or u.step)]
    if not blocks.worth_parting or any(each.values for each in timed):
        return False
    if timed and blocks.count * len(system.equations) > MOST_TIMED:
        most = math.isqrt(MOST_TIMED * blocks.count // len(system.equations))
        problem = (
            f"controls that vary freely in time are solved for up to {most} independent blocks of "
            f"this size, and there are {blocks.count}. Give each a step, or make it {CONSTANT}."
        )
        raise NotApplicableError(str(system.error("[controls]", problem)))
    return not timed or blocks.count >= FEWEST_TIMED or system.too_large


def _by_prices(refine: Refine, work: Work, given: Sequence[Piecewise]) -> Answer:
    pool = Pool(work, given)
    plans, objectives = pool.plans(), list[float]()
    first = next(plans)
    if not pool.has_real:
        answer = fixed_plan(work, _schedules(work, [each.v for each in first.replies]))[0]
    elif all(each.finite for each in pool.shapes):
        answer, objectives = _by_newton(refine, pool, first, plans)
    else:
        answer = closed(refine, pool, first, _schedules(work, [each.v for each in first.replies]))
    if pool.has_whole:
        return with_gap(work, answer, None, UNLISTED)
    optima = [LocalOptimum(float(work.sign * each), refined=False) for each in objectives]
    optima.insert(0, LocalOptimum(answer.objective, answer.achieved_tol is not None))
    answer = replace(answer, search=Search(pool.starts or 1, tuple(optima)))
    if work.seconds_left <= 0:
        limit = f"The time limit of {work.settings.time_limit:g} s ended the search."
        return withdrawn(answer, "search", f"{limit} Allow more with --time-limit.")
    return answer


def _schedules(work: Work, variables: Sequence[Array]) -> list[Piecewise]:
    return list(work.each(replies.schedules, dict(enumerate(variables)), CHUNK).values())


def _optima(method: Newton, pool: Pool, plans: Iterator[Plan]) -> list[Optimum]:
    """The rough optima that the plans lead to, and then exchanges in the best. That comes first."""
    work, optima, tried = pool.work, list[Optimum](), set[bytes]()
    most, size = max(FEWEST_PLANS, PLANS // len(work.parts)), pool.master()[0].size

    def descend(plans: Iterator[Plan], most: int) -> bool:
        """Whether it is worth going on."""
        feasible = False
        for plan in islice(plans, most):
            if (key := b"".join(each.v.tobytes() for each in plan.replies)) not in tried:
                tried.add(key)
                optima.append(optimum := method.improved(method.start(plan), COMPARED))
                work.record("Newton", optimum.objective, COMPARED)
                optima.sort(key=lambda each: (not each.violation <= COMPARED, each.objective))
            feasible = optima[0].violation <= COMPARED
            if (
                feasible and optima[0].objective <= pool.lowest + SETTLED * size
            ) or work.seconds_left <= 0:
                return False
        return feasible

    if work.settings.starts == 1:
        descend(plans, 1)
        return optima
    for _ in range(MOST_RETURNS):
        hopeful = descend(plans, most)
        while hopeful and not pool.has_whole:
            best = optima[0]
            hopeful = descend(pool.exchanges(method.plan(best)), most)
            hopeful &= optima[0].objective < best.objective - SETTLED * size
        feasible = optima[0].violation <= COMPARED and work.seconds_left > 0
        if not (feasible and pool.learns_from(method.plan(optima[0]).replies)):
            break
        plans = pool.plans()
    return optima


def _by_newton(
    refine: Refine, pool: Pool, first: Plan, others: Iterator[Plan]
) -> tuple[Answer, list[float]]:
    """The best verified optimum near the plans, and the objectives of the other optima."""
    work, tol = pool.work, pool.work.settings.tol
    method = Newton(work, pool.shapes, first)
    optima = _optima(method, pool, chain([first], others))
    best = method.with_curvature(method.improved(optima[0], min(tol, COMPARED)))
    work.record("Newton", best.objective, tol)
    size = sum(abs(each.totals[0]) for each in best.points)
    # Each block may have its part of the error, by the size of its priced objective.
    count = len(best.prices)
    terms = np.array(
        [np.abs(p.totals[: 1 + count]) @ np.abs([1, *best.prices]) for p in best.points]
    )
    allowed = 0.4 * tol * size * (terms / (terms.sum() or 1.0) + 1 / len(terms)) / 2
    asked = {
        k: (point.v, best.prices, best.multipliers[k], float(allowed[k]))
        for k, point in enumerate(best.points)
    }
    answer = None
    if not any(each.stepped for each in pool.shapes):
        blocks = list(work.each(newton.verified, asked, CHUNK).values())
        if all(each.answer.trajectory for each in blocks):
            answer = priced_plan(work, blocks, best.prices, saddle=best.saddle)
    if answer is None or (answer.achieved_tol is None and work.seconds_left > 0):
        plan = replace(method.plan(best), distant=first.distant)
        answer = closed(refine, pool, plan, _schedules(work, [each.v for each in plan.replies]))
    levels = [best.objective]
    for each in optima:
        if each.violation <= COMPARED and each.objective > levels[-1] + 10 * COMPARED * size:
            levels.append(each.objective)
    return answer, levels[1:]
