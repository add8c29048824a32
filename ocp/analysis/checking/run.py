"""Is this result right? Three methods side by side, or an audit of a schedule or a derivation."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ocp.analysis.checking.convergence import convergence_to
from ocp.analysis.checking.present import Check
from ocp.analysis.checking.result import Difference
from ocp.analysis.checking.schedule_audit import MAX_EXCESS, ScheduleAudit, audit_schedule
from ocp.analysis.checking.sweeping import cause, is_worse, sweep_with
from ocp.analysis.rivals import Referee, Rival, objective_scale
from ocp.analysis.single.run import solve_with
from ocp.common.arguments import as_number, as_path
from ocp.common.frozen import FrozenMap
from ocp.common.suggest import listed
from ocp.errors import InputError, NotApplicableError
from ocp.model.loading import ModelLike, as_model
from ocp.numerics.ipopt import Options
from ocp.numerics.piecewise import Piecewise, spread
from ocp.problem.answer import usable
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.schedules.forms import Schedule, as_schedule
from ocp.solvers.settings import Settings
from ocp.solvers.sweeps.settings import USUAL_TOLERANCE, SweepSettings
from ocp.solvers.sweeps.textbook import check_start
from ocp.system.parts import Selection

# Methods agree when their objectives are this many tolerances apart at most: 1e-6 by default.
AGREEMENT = 100
LOOSEST_AGREEMENT = 3e-2  # or at a loose tolerance any two answers would agree
# Two methods put a jump at slightly different times. Pieces shorter than this share of the
# horizon are left out of the largest difference, which would otherwise be the whole jump.
SLIVER = 1e-5


def check(
    model: ModelLike,
    controls: Iterable[str] | None = None,
    *,
    controls_file: Schedule | None = None,
    adjoints: str | os.PathLike[str] | None = None,
    max_excess: float = MAX_EXCESS,
    convergence: bool = False,
    sweep_steps: int | None = None,
    sweep_damping: float | None = None,
    sweep_tolerance: float = USUAL_TOLERANCE,
    sweep_start: float | None = None,
    sweep_iterations: int | None = None,
    tol: float = 1e-8,
    nlp_solver: str = "casadi",
    ipopt_options: Options | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
) -> Check:
    """Solve by every method and compare; or audit a `controls_file`, an `adjoints` file, or both.

    `controls` names the controls in use (default: all). `controls_file` may be any schedule that
    `simulate` takes, and fails if its objective is worse than the optimum by more than the share
    `max_excess`. `convergence` measures the errors of coarser meshes and sweeps. The `sweep_`
    options set the textbook sweep, as in `ocp.sweep`. The rest are as for `solve`.
    """
    textbook_settings = SweepSettings(
        steps=sweep_steps,
        damping=sweep_damping,
        tolerance=sweep_tolerance,
        start=sweep_start,
        iterations=sweep_iterations,
    )
    if not 0 <= as_number("max_excess", max_excess) < math.inf:
        raise InputError("The largest excess cost is a share of the optimum, such as 0.001.")
    model = as_model(model)
    used = model.select_controls(controls)
    settings = Settings(
        tol=tol,
        starts=starts,
        seed=seed,
        time_limit=time_limit,
        nlp_solver=nlp_solver,
        ipopt_options=ipopt_options,
        sweep=textbook_settings,
    )
    if used.efforts and controls_file is not None:
        raise NotApplicableError(
            f"This strategy fixes the effort of {listed(used.efforts)}, and a schedule is audited "
            "against an optimum in which every effort is free. Name the controls, as in --controls "
            f"{','.join(dict.fromkeys(map(model.grouping.owner, used)))}."
        )
    # Files are read first, so that a fault in one costs no solve.
    schedule = None if controls_file is None else as_schedule(model, controls_file, used)
    check_start(model.system, textbook_settings)
    result = Check(model=model, controls=used)
    path = None if adjoints is None else as_path("adjoints", adjoints)
    result = _with_adjoints(result, path) if path else result
    with np.errstate(all="ignore"):
        if path is None or schedule is not None or convergence:
            optimum = solve_with(settings, model, used)
            textbook = sweep_with(textbook_settings, model, used)
            result = replace(result, methods=FrozenMap({"collocation": optimum}), textbook=textbook)
            if schedule is None:
                result = compared(_with_methods(result, settings), settings)
            else:
                audit = audit_schedule(schedule, optimum, settings, max_excess=max_excess)
                result = _with_schedule(result, audit)
            result = _with_errors(result, settings, convergence)
        return _with_costs(result, path, settings) if path else result


def _with_schedule(result: Check, audit: ScheduleAudit) -> Check:
    methods, faults = FrozenMap({"collocation": audit.optimum}), (*result.faults, *audit.faults)
    return _measured(replace(result, methods=methods, schedule=audit, faults=faults))


def _with_errors(result: Check, settings: Settings, convergence: bool) -> Check:
    """The check with why the textbook sweep is worse, if it is, and the `convergence` if wanted."""
    optimum, textbook = result.methods["collocation"], result.textbook
    assert textbook is not None
    if not usable(optimum):
        note = "Errors cannot be measured without a verified optimum, so no convergence is shown."
        return replace(result, notes=(*result.notes, *[note] * convergence))
    if textbook.status == "converged" and is_worse(textbook, optimum):
        result = replace(result, textbook_cause=cause(textbook, optimum, settings.sweep).value)
    if convergence:
        errors = convergence_to(optimum, textbook, settings)
        if errors.collocation or errors.sweep or errors.stopping:
            return replace(result, convergence=errors)
        note = "No convergence is shown: neither a fixed mesh nor the sweep solves this problem."
        return replace(result, notes=(*result.notes, note))
    return result


def _with_costs(result: Check, path: str | os.PathLike[str], settings: Settings) -> Check:
    from ocp.analysis.checking.costs import mistake_costs  # loads SymPy

    audit, optimum = result.adjoints, result.methods.get("collocation")
    assert audit is not None
    used = Selection.of(result.controls)
    costs = mistake_costs(audit, result.model, used, path, settings, optimum)
    return replace(result, adjoints=replace(audit, costs=costs))


def _with_adjoints(result: Check, path: str | os.PathLike[str]) -> Check:
    from ocp.analysis.checking.adjoint_audit import audit_adjoints  # loads sympy

    audit = audit_adjoints(result.model, path)
    wrong = {"adjoint equations": audit.wrong_adjoints, "control formulas": audit.wrong_controls}
    wrong |= {"other formulas": audit.wrong_conditions}
    faults = tuple(f"Wrong {kind}: {', '.join(each)}." for kind, each in wrong.items() if each)
    return replace(result, adjoints=audit, faults=faults)


def _with_methods(result: Check, settings: Settings) -> Check:
    """The check with the other methods' answers. The sweep owes no start to collocation."""
    problem = problem_of(result.model.system)
    if not (Strategy.of(problem, result.controls).free.any() or problem.horizon.free):
        note = "There is nothing to optimise, so every method only simulates."
        return replace(result, notes=(note,))
    methods, skipped = dict(result.methods), {}
    path = methods["collocation"].trajectory
    for method, given in (("sweep", []), ("pyomo", [path.controls] if path else [])):
        try:
            chosen = replace(settings, method=method)
            methods[method] = solve_with(chosen, result.model, result.controls, given)
        except NotApplicableError as error:
            skipped[method] = str(error).removesuffix(" Use collocation.")
    return replace(result, methods=FrozenMap(methods), not_applicable=FrozenMap(skipped))


def _differences(result: Check, ours: Piecewise, theirs: Piecewise) -> Mapping[str, Difference]:
    end = min(ours.breaks[-1], theirs.breaks[-1])
    breaks = np.unique(np.minimum(np.concatenate([ours.breaks, theirs.breaks]), end))
    widths = np.diff(breaks)
    wide = widths >= min(SLIVER * end, widths.max())
    times = spread(breaks, np.linspace(-0.99, 0.99, 7))[wide].ravel()
    apart, names = np.abs(ours(times) - theirs(times)), list(result.model.controls)
    return FrozenMap(
        {
            name: Difference(float(apart[:, i].max()), float(times[apart[:, i].argmax()]))
            for i, name in enumerate(names)
            if name in result.controls
        }
    )


def _measured(result: Check) -> Check:
    """Every other answer's distance from collocation's."""
    best, textbook = result.methods["collocation"], result.textbook
    if best.trajectory is None or not math.isfinite(best.objective):
        return result
    others = {
        name: (each.objective, each.trajectory.controls)
        for name, each in result.methods.items()
        if each is not best and each.trajectory
    }
    if textbook and textbook.trajectory and textbook.status == "converged":
        others["textbook"] = textbook.objective, textbook.trajectory.controls
    if result.schedule:
        others["schedule"] = result.schedule.objective, result.schedule.schedule
    size, ours = objective_scale(best), best.trajectory.controls
    gaps = {name: abs(each[0] - best.objective) / size for name, each in others.items()}
    differences = {name: _differences(result, ours, each[1]) for name, each in others.items()}
    return replace(result, gaps=FrozenMap(gaps), differences=FrozenMap(differences))


def compared(result: Check, settings: Settings) -> Check:
    """The check with its verdict on the methods, and with any that another beats withdrawn.

    A second method that falls short of the tolerance but agrees all the same is no fault.
    """
    result, agreement = _measured(result), min(AGREEMENT * settings.tol, LOOSEST_AGREEMENT)
    best = result.methods["collocation"]
    faults: list[str] = []
    notes = list(result.notes)
    for name, each in result.methods.items():
        gap = result.gaps.get(name, math.nan)
        if each.status != "optimal":
            sound = each.evidence is not None and each.evidence.replay_gap <= agreement
            said = f"{name} is {each.status}. {each.message}".replace(" is failed", " failed", 1)
            (notes if sound and gap <= agreement else faults).append(said)
        if gap > agreement:
            better = (each.objective > best.objective) == result.model.maximize
            fault = f"The objectives of {name} and collocation differ by {gap:.1e}"
            if each.status == best.status == "optimal":
                winner = name if better else "collocation"
                fault += f". There are several local optima, and {winner} found the better"
            faults.append(f"{fault}.")
    if any(result.gaps.get(name, 0.0) > agreement for name in result.methods):
        referee, margin = Referee(settings), agreement * objective_scale(best)
        rivals = [
            Rival(f"the {name} method", None, each.objective, margin)
            for name, each in result.methods.items()
            if each.status == "optimal"
        ]
        methods = {name: referee.judged(each, rivals) for name, each in result.methods.items()}
        result = replace(result, methods=FrozenMap(methods))
    return replace(
        result, agreement=agreement, faults=(*result.faults, *faults), notes=tuple(notes)
    )
