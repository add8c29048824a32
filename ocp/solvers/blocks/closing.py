"""The last digits of a plan whose blocks need the ordinary solver, as controls of time do.

Most blocks are solved alone at the prices. A few marginal ones are solved together, within what
the others leave of each limit, so the plan is feasible, and their multipliers show how far off the
prices are. Those are corrected by Newton's method, with slopes that Broyden's rule keeps up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ocp.expr.tree import Expression, Number, joined
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise
from ocp.passes.blocks import in_names_of
from ocp.problem.answer import Answer, Curves
from ocp.simulation.batches import common_breaks
from ocp.solvers.blocks.prices import Plan, Pool
from ocp.solvers.blocks.simulator import priced
from ocp.solvers.blocks.verdict import Verified, priced_plan
from ocp.solvers.blocks.work import Chunk, StoppedError, Work
from ocp.solvers.settings import Settings
from ocp.system.blocks import renamed
from ocp.system.parts import Constraint, Selection
from ocp.system.system import System
from ocp.verify.tolerances import TIGHTEST

# The answer for one system from a schedule, whose listed values it keeps.
Refine: TypeAlias = Callable[[Settings, System, Selection, Piecewise], Answer]

MOST_SWEEPS = 10
# The relative change of a price by which the blocks' response to it is measured.
PROBE = 0.03
# The marginal blocks are asked to change what they use by no more than this share.
REACH = 0.3
# The parts in a task.
SOLVES = 4
SHARE, LIMIT = "share ", "limit "


def closed(refine: Refine, pool: Pool, plan: Plan, starts: Sequence[Piecewise]) -> Answer:
    """The verified answer that the plan leads to, from each block's schedule in `starts`."""
    work, prices, schedules = pool.work, plan.prices, list(starts)
    limits, tol = work.blocks.split.limits, work.settings.tol
    amounts, exact = (np.array([getattr(k, key) for k in limits]) for key in ("amount", "exact"))
    slopes = _slopes(pool, plan)
    marginal = _marginal(plan, slopes)
    others = [k for k in range(len(schedules)) if k not in marginal]
    rest, own = (_Response(slopes[each].sum(axis=0)) for each in (others, marginal))
    totals = np.array([each.totals[: 1 + len(limits)] for each in plan.replies])
    own.moved(prices, totals[marginal, 1:].sum(axis=0))
    # The blocks' errors are relative to objectives that include what they pay.
    size, paid = np.abs(totals[:, 0]).sum(), np.abs(totals[:, 1:] @ prices).sum()
    inner = max(TIGHTEST, 0.4 * tol * size / ((size + paid) or 1.0))
    settings = replace(work.settings, tol=inner, starts=1, progress=None)
    settings = replace(settings, runner=None, checkpoint=None)
    latest: tuple[list[Verified], Array, float] | None = None
    for _ in range(MOST_SWEEPS):
        step = partial(_alone, refine, settings)
        answers = work.each(step, {k: (prices, schedules[k]) for k in others}, SOLVES)
        used = np.zeros(len(limits))
        for k, answer in answers.items():
            schedules[k] = _schedule(answer, work, k)
            used += [answer.outcomes.get(f"{SHARE}{i}", 0.0) for i in range(len(limits))]
        rest.moved(prices, used)
        left, gain, mismatch = amounts - used, math.inf, math.inf
        short = np.where(exact, np.abs(left - own.used), own.used - left)
        if solved := bool((short <= REACH * np.abs(own.used)).all()):
            together, response = _together(refine, settings, work, marginal, schedules, left)
            answers |= together
            own.moved(*response)
            for k, answer in together.items():
                schedules[k] = _schedule(answer, work, k)
        change = _price_change(rest, own, amounts, exact)
        if solved:
            apart = own.prices - prices
            gain = abs(float(apart @ rest.slopes @ change)) if marginal else 0.0
            mismatch = float(
                np.abs(apart * own.used).sum() / (np.abs(prices * own.used).sum() or size)
            )
            blocks = [Verified(a, abs(a.objective)) for _, a in sorted(answers.items())]
            latest = blocks, prices, max(gain, size * (mismatch / 30) ** 2)
            if latest[2] <= 0.1 * tol * size or not marginal:
                break
        if work.seconds_left <= 0:
            break
        prices = prices + change
    if latest is None:
        raise StoppedError("failed", "The prices of the shared limits did not settle.")
    return priced_plan(work, *latest)


class _Response:
    """What some blocks have `used` of each limit at the `prices`. It falls by `slopes` @ a rise."""

    def __init__(self, slopes: Array) -> None:
        self.slopes, self.prices, self.used = slopes, np.zeros(0), np.zeros(0)

    def moved(self, prices: Array, used: Array) -> None:
        rise = prices - self.prices if len(self.prices) else 0 * prices
        # A change within the solver's own noise says nothing of a slope.
        if np.abs(rise).max(initial=0.0) > 1e-4 * np.abs(prices).max(initial=0.0):
            missed = self.used - used - self.slopes @ rise
            self.slopes = self.slopes + np.outer(missed, rise) / (rise @ rise)
        self.prices, self.used = prices, used


def _price_change(rest: _Response, own: _Response, amounts: Array, exact: Array) -> Array:
    """The change of the prices at which all the blocks together would just reach the limits."""
    prices, slopes = rest.prices, rest.slopes + own.slopes
    over = rest.used + own.used + own.slopes @ (own.prices - prices) - amounts
    active = (prices != 0) | (over > 0) | exact.astype(bool)
    while True:
        change = -prices * ~active
        wanted = (over - slopes @ change)[active]
        change[active] = np.linalg.lstsq(slopes[np.ix_(active, active)], wanted, rcond=1e-9)[0]
        if not (negative := active & (prices + change < 0) & ~exact.astype(bool)).any():
            return np.asarray(change)
        active &= ~negative


def _slopes(pool: Pool, plan: Plan) -> Array:
    """For each block, how fast its use of each limit falls with each price, on the coarse grid."""
    count, blocks = len(plan.prices), range(len(plan.replies))
    slopes, usage = np.zeros((len(blocks), count, count)), [each.totals for each in plan.replies]
    worth = np.abs([each[: 1 + count] for each in usage]).sum(axis=0)
    for i in range(count):
        rise = PROBE * (abs(plan.prices[i]) or PROBE * worth[0] / (worth[1 + i] or 1.0))
        for sign in (1.0, -1.0):
            prices = plan.prices + sign * rise * np.eye(count)[i]
            for k, own in pool.respond(prices, blocks, plan.replies).items():
                totals = own[0].totals if own else usage[k]
                slopes[k, :, i] -= sign * totals[1 : 1 + count] / (2 * rise)
    return slopes


def _marginal(plan: Plan, slopes: Array) -> list[int]:
    """The blocks that respond the most to the prices: one for each limit that has a price.

    One that the master mixed between two distant replies is among them, since it jumps.
    """
    if not len(plan.prices):
        return []
    weights = np.abs(plan.prices) if plan.prices.any() else np.ones(len(plan.prices))
    response = np.abs(np.einsum("kii->ki", slopes))
    chosen = [int(response[:, i].argmax()) for i in np.flatnonzero(weights)]
    order = np.argsort(-(response * weights**2).sum(axis=1)).tolist()
    jumping = plan.distant
    return sorted([*dict.fromkeys([*jumping, *chosen, *order])][: max(len(chosen), len(jumping))])


def _schedule(answer: Answer, work: Work, block: int) -> Piecewise:
    if answer.trajectory is None:
        status = answer.status if answer.status == "diverged" else "failed"
        raise StoppedError(status, work.parts[block].block.named(answer.message))
    return answer.trajectory.controls


def _alone(
    refine: Refine, settings: Settings, chunk: Chunk, given: Mapping[int, tuple[Array, Piecewise]]
) -> list[Answer]:
    """Each block's answer at the prices. Its last outcomes are its shares of the limits."""
    answers = []
    for place, (prices, schedule) in given.items():
        part = chunk.parts[place]
        shares = {f"{SHARE}{k}": each for k, each in part.block.shares.items()}
        system = replace(priced(part, prices), outcomes={**part.system.outcomes, **shares})
        with in_names_of(part.block):
            answers.append(refine(settings, system, part.selection, schedule))
    return answers


def _together(
    refine: Refine,
    settings: Settings,
    work: Work,
    blocks: Sequence[int],
    schedules: Sequence[Piecewise],
    left: Array,
) -> tuple[dict[int, Answer], tuple[Array, Array]]:
    """Each block's part of one answer within what is `left`, and its prices and usage."""
    if not blocks:
        return {}, (left, left)
    parts, limits = {f"{k} ": work.parts[k] for k in blocks}, work.blocks.split.limits
    system = _side_by_side({tag: priced(part, 0 * left) for tag, part in parts.items()})
    shares = [
        [_tagged(tag, p.block.shares[i]) for tag, p in parts.items() if i in p.block.shares]
        for i in range(len(limits))
    ]
    shared = {
        f"{LIMIT}{i}": Constraint(
            limits[i].name,
            joined("+", own),
            "==" if limits[i].exact else "<=",
            Number(left[i]),
            False,
        )
        for i, own in enumerate(shares)
        if own
    }
    used = [tag + name for tag, part in parts.items() for name in part.selection]
    efforts = {
        tag + name: each if isinstance(each, str) else _tagged(tag, each)
        for tag, part in parts.items()
        for name, each in part.selection.efforts.items()
    }
    own = [schedules[k] for k in blocks]
    start = Piecewise.stacked(common_breaks([u.breaks for u in own], own[0].breaks[-1]), *own)
    system = replace(system, constraints={**system.constraints, **shared})
    answer = refine(settings, system, Selection(used, efforts), start)
    if answer.trajectory is None:
        raise StoppedError("failed", "The marginal blocks could not take up the shared limits.")
    reports = [answer.constraints.get(f"{LIMIT}{i}") for i in range(len(limits))]
    prices = np.nan_to_num([-each.shadow_price if each else 0.0 for each in reports])
    slacks = np.array(
        [each.slack if each else rest for each, rest in zip(reports, left, strict=True)]
    )
    pieces = {
        k: _piece(answer, system, tag, len(blocks)) for k, tag in zip(blocks, parts, strict=True)
    }
    return pieces, (prices, left - slacks)


def _tagged(tag: str, formula: Expression) -> Expression:
    """The formula with `tag` before each name but the time's and pi."""
    return renamed(formula, lambda name: tag + name if name not in ("t", "pi") else None)


def _side_by_side(systems: Mapping[str, System]) -> System:
    """One system that holds all of these, each under its tag. Their objectives add up."""
    tables: dict[str, dict[str, Any]] = {}
    marked: dict[str, set[str]] = {"signed": set(), "infected": set()}
    objectives = []
    for tag, stated in systems.items():
        change = partial(_tagged, tag)
        system = stated.mapped(change)

        def keyed(table: Mapping[str, Any], tag: str = tag) -> dict[str, Any]:
            return {tag + name: each for name, each in table.items()}

        def members(table: Mapping[str, Sequence[str]], tag: str = tag) -> dict[str, Any]:
            return {tag + name: tuple(tag + k for k in each) for name, each in table.items()}

        own = {
            name: keyed(each) for name, each in vars(system).items() if isinstance(each, Mapping)
        }
        own["rounds"] = members(system.rounds)
        for name, pulse in own["pulses"].items():
            own["pulses"][name] = replace(
                pulse, changes=keyed(pulse.changes), members=members(pulse.members)
            )
        for name, control in own["controls"].items():
            own["controls"][name] = replace(
                control, varying={k: change(f) for k, f in control.varying.items()}
            )
        for name, table in own.items():
            tables.setdefault(name, {}).update(table)
        for name, states in marked.items():
            states.update(tag + state for state in getattr(system, name))
        objectives.append(system.objective or Number(0.0))
    sets: dict[str, Any] = {name: frozenset(each) for name, each in marked.items()}
    return replace(system, **tables, **sets, objective=joined("+", objectives))  # type: ignore[arg-type]


def _piece(answer: Answer, system: System, tag: str, count: int) -> Answer:
    """One of so many blocks' part of an answer for them side by side."""

    def own(table: Mapping[str, Any]) -> dict[str, Any]:
        return {k.removeprefix(tag): each for k, each in table.items() if k.startswith(tag)}

    def chosen(curve: Piecewise | None, names: Sequence[str]) -> Piecewise | None:
        places = np.flatnonzero([name.startswith(tag) for name in names])
        return curve.components(places) if curve and len(places) else None

    curves, states = answer.trajectory, list(system.equations)
    assert curves is not None
    paths = [name for name, each in system.constraints.items() if each.path]
    controls = curves.controls.components(
        np.flatnonzero([k.startswith(tag) for k in system.controls])
    )
    return replace(
        answer,
        objective=answer.objective / count,
        outcome_errors=own(answer.outcome_errors),
        constraints=own(answer.constraints),
        arcs=own(answer.arcs),
        message=answer.message.replace(tag + "<", "<"),
        warnings=tuple(
            each.replace(tag + "<", "<") for each in answer.warnings if tag + "<" in each
        ),
        trajectory=Curves(
            controls,
            chosen(curves.states, states) or curves.states,
            chosen(curves.costates, states),
            chosen(curves.multipliers, paths),
        ),
    )
