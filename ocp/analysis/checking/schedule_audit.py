"""Is someone's schedule of controls optimal? Its objective, its feasibility, its conditions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ocp.analysis.checking.violations import ControlAudit, Judgement, judge, period_means
from ocp.analysis.rivals import Referee, Rival, objective_scale
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError
from ocp.model.model import Model
from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import APART, Piecewise, Quadrature, inside
from ocp.passes.blocks import blocks_of
from ocp.passes.pipeline import Pipeline
from ocp.problem.answer import ConstraintReport
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy, clipped
from ocp.report.text import number
from ocp.results.plan import held, period_times
from ocp.results.solution import Simulation, Solution, selection_of
from ocp.schedules.files import BrokenBound, broken_bounds, keeps_to_values
from ocp.solvers.settings import Settings
from ocp.system.whole import chosen_whole, relaxed

# A sweep that stopped at the customary tolerance of 1e-3 can cost nearly this much more.
MAX_EXCESS = 1e-3
# A schedule saved with four decimals can break a constraint by this share of its limit.
LEEWAY = 1e-4
# A held control may stray from its periods' means by this share of its range, on average: on
# a grid, a jump falls on the nearest row.
UNHELD = 5e-3
# A smaller lead over our optimum than this, with its error estimate, is the integrator's noise.
LEAD = 1e-7
RTOL = 1e-11  # of the replay, whose error must stay far below LEAD
# A schedule with few rows is cut into this many pieces, so that violations are placed finely.
PIECES = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class ScheduleAudit:
    """A schedule against the optimum. It passes if `faults` is empty.

    `objective` and `excess_cost` are those of the schedule as written. Where it breaks a bound,
    all else is measured on its `run` with the controls cut back to their bounds.
    `beaten` is an earlier
    optimum that the schedule proved to be only local; `optimum` is then the one found from it.
    """

    schedule: Piecewise = field(repr=False)
    optimum: Solution = field(repr=False)
    faults: tuple[str, ...]
    objective: float = math.nan
    excess_cost: float = math.nan
    objective_within_bounds: float = math.nan
    outcomes: Mapping[str, float] = field(default_factory=dict)
    broken_bounds: tuple[BrokenBound, ...] = ()
    constraints: Mapping[str, ConstraintReport] = field(default_factory=dict, repr=False)
    controls: Mapping[str, ControlAudit] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()
    beaten: Solution | None = field(default=None, repr=False)
    run: Simulation | None = field(default=None, repr=False)


def audit_schedule(
    schedule: Piecewise,
    optimum: Solution,
    settings: Settings,
    *,
    max_excess: float = MAX_EXCESS,
) -> ScheduleAudit:
    """The audit of `schedule` against `optimum`, or against a better one that it leads to."""
    model, sign = optimum.model, -1.0 if optimum.model.maximize else 1.0
    whole = bool(chosen_whole(model.system, selection_of(optimum)))
    broken = broken_bounds(model, schedule, optimum.controls)
    faults = [
        f"{each}{'' if each.control in optimum.controls else ', though it is not in use'}."
        for each in broken
    ]
    audit = ScheduleAudit(schedule=schedule, optimum=optimum, faults=(), broken_bounds=broken)
    apart = model.system.too_large or (whole and blocks_of(model.system).worth_parting)
    try:
        replayed = (_replayed_apart if apart else _replayed)(schedule, optimum)
    except DivergedError as error:
        return replace(audit, faults=(*faults, f"Under this schedule, {error}."))
    run, reports, unheld = replayed.run, replayed.run.constraints, replayed.unheld
    faults += [_broken(model, name, each) for name, each in reports.items() if not each.satisfied]
    faults += [
        f"{name} should be held for {model.controls[name].step:g} at a time, but varies within "
        "its periods."
        for name, strayed in unheld.items()
        if strayed > UNHELD
    ]
    feasible = all(each.satisfied for each in reports.values())
    feasible &= max(unheld.values(), default=0.0) <= LEAD
    feasible &= keeps_to_values(model, schedule, optimum.controls)
    within = run.objective
    if feasible and math.isfinite(within):
        passed = {name: -each.slack for name, each in reports.items() if each.slack < 0}
        assert run.trajectory is not None
        rival = Rival("the schedule", run.trajectory.controls, within, LEAD * replayed.size, passed)
        (best,) = Referee(settings).challenged({0: optimum}, {0: [rival]}).values()
        beaten = optimum if best is not optimum and optimum.status == "optimal" else None
        audit, optimum = replace(audit, beaten=beaten, optimum=best), best
    objective = _as_written(model, schedule) if broken else within
    audit = replace(
        audit,
        objective=objective,
        objective_within_bounds=within,
        outcomes=FrozenMap(run.outcomes),
        run=run,
        constraints=FrozenMap(reports),
    )
    if not math.isfinite(within):
        return replace(audit, faults=(*faults, "Under this schedule the objective is undefined."))
    if optimum.status != "optimal":
        faults.append(f"There is no verified optimum to compare with. {optimum.message}")
        if optimum.status != "inaccurate":
            return replace(audit, faults=tuple(faults))
    excess = sign * (objective - optimum.objective) / objective_scale(optimum)
    if excess > max_excess:
        faults.append(f"Its objective is {100 * excess:.5g}% worse than the optimum.")
    audit = replace(audit, excess_cost=excess, faults=tuple(faults))
    if whole or replayed.judge is None:
        why = "do not apply to a control with values" if whole else "are not checked at this size"
        note = (
            f"Pontryagin's conditions {why}, so the schedule is judged by its objective and its "
            "limits."
        )
        return replace(audit, notes=(note,))
    try:
        judgement = replayed.judge(optimum, faulty=bool(faults))
    except DivergedError as error:
        return replace(audit, faults=(*faults, f"Its costates cannot be found: {error}."))
    faults += judgement.faults
    controls = FrozenMap(judgement.controls)
    return replace(audit, controls=controls, faults=tuple(faults), notes=tuple(judgement.notes))


class _Replayed(NamedTuple):
    """A schedule's `run` within its bounds, and the `size` that its objective's errors scale with.

    `unheld` is how far each held control strays, and `judge` applies Pontryagin's conditions.
    """

    run: Simulation
    size: float
    unheld: Mapping[str, float]
    judge: Callable[..., Judgement] | None = None


def _replayed(schedule: Piecewise, optimum: Solution) -> _Replayed:
    model = optimum.model
    strategy = Strategy.of(problem_of(model.system), optimum.controls)
    # A free horizon that formulas name is judged by the excess cost alone, as decisions are.
    form = Pipeline(relaxed(model.system).ending_at(schedule.breaks[-1]), selection_of(optimum))
    allowed = clipped(_cut(strategy, schedule), strategy.lower, strategy.upper)
    if any(model.controls[name].varying for name in optimum.controls):
        allowed = _within_varying_bounds(form, allowed)
    stated = Pipeline(model.system)
    trajectory = stated.replay(allowed, RTOL)
    run = Simulation(model=model, **vars(stated.totals(trajectory, LEEWAY)))
    unheld = _unheld(strategy, trajectory.controls)
    return _Replayed(run, trajectory.objective_size, unheld, partial(judge, form, trajectory))


def _replayed_apart(schedule: Piecewise, optimum: Solution) -> _Replayed:
    """The same block by block, without compiling the whole."""
    model, used = optimum.model, set(optimum.controls)
    lower, upper = np.array(
        [(u.min, u.max) if name in used else (u.off, u.off) for name, u in model.controls.items()]
    ).T
    blocks, allowed = blocks_of(model.system), clipped(schedule, lower, upper)
    replay, end = blocks.replay(blocks.schedules(allowed), RTOL), schedule.breaks[-1]
    unheld = {
        name: math.inf
        for i, (name, u) in enumerate(model.controls.items())
        if u.step and not held(allowed.components(slice(i, i + 1)), period_times(u.step, end))
    }
    run = Simulation(model=model, **vars(replay.totals(LEEWAY)))
    return _Replayed(run, replay.objective_size, unheld)


def _as_written(model: Model, schedule: Piecewise) -> float:
    """The objective with no bounds on the controls, which a replay would otherwise enforce."""
    wide = {k: replace(u, min=-math.inf, max=math.inf) for k, u in model.controls.items()}
    with suppress(DivergedError, InputError):
        run = Pipeline(replace(model.system, controls=wide)).replay(schedule, RTOL)
        return run.problem.sign * run.objective
    return math.nan


def _cut(strategy: Strategy, schedule: Piecewise) -> Piecewise:
    """The same schedule, with a break at the start of each period and no long piece."""
    breaks, end = schedule.breaks, schedule.breaks[-1]
    even = np.linspace(0, end, PIECES + 1 if len(breaks) < PIECES else 0)
    for cuts in (strategy.breakpoints(end), even):
        after = np.clip(np.searchsorted(breaks, cuts), 1, len(breaks) - 1)
        room = np.minimum(cuts - breaks[after - 1], breaks[after] - cuts)
        breaks = np.union1d(breaks, cuts[room > 1e-9 * end])
    return schedule.split(breaks)


def _within_varying_bounds(form: Pipeline, schedule: Piecewise) -> Piecewise:
    """The schedule, cut back to the bounds that vary in time.

    A break within rounding of a jump in a bound moves onto it, so that no piece spans one.
    """
    breaks = schedule.breaks.copy()
    jumps = inside(form.problem.jumps, breaks[-1])
    nearest = np.searchsorted((breaks[1:] + breaks[:-1]) / 2, jumps)
    met = np.abs(breaks[nearest] - jumps) <= APART * breaks[-1]
    breaks[nearest[met]] = jumps[met]
    return form.back(form.forward(Piecewise(breaks, schedule.coefficients)))


def _unheld(strategy: Strategy, controls: Piecewise) -> dict[str, float]:
    """How far each held control strays from its periods' means, on average, over its range."""
    end, points, strays = controls.breaks[-1], Quadrature(controls.breaks, 5), {}
    values, sizes = points(controls), strategy.sizes(controls.peaks())
    for i in np.flatnonzero(strategy.held).tolist():
        deviations = values[..., i] - period_means(strategy, i, points, values)
        strayed = points.pieces(np.abs(deviations)).sum() / end / sizes[i]
        strays[list(strategy.problem.system.controls)[i]] = float(strayed)
    return strays


def _broken(model: Model, name: str, report: ConstraintReport) -> str:
    spans = report.active
    when = f", between t = {spans[0][0]:.6g} and {spans[-1][1]:.6g}" if spans else ""
    text = model.constraints[name].text
    return f'The constraint "{name}" ({text}) is broken by {number(-report.slack)}{when}.'
