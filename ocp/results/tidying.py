"""A solution's controls as someone would carry them out: without the solver's rounding noise."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from ocp.errors import InputError
from ocp.expr.tree import Call, Expression, Name
from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise
from ocp.passes.blocks import simulated
from ocp.results.solution import Simulation, Solution
from ocp.system.system import System

# A control within this share of its range of off, min or max is put there, if a replay agrees.
NEAR = 5e-6
# This near, in a range of at most 1, it is put there without a replay.
NOISE = 1e-9
# The replay agrees if the objective and the constraints move by less than this share.
HARMLESS = 1e-6

_tidied: WeakKeyDictionary[Simulation, Piecewise] = WeakKeyDictionary()


def tidy_controls(run: Simulation) -> Piecewise:
    """The run's controls. A solution's are exactly off, min or max wherever they nearly are, and
    a decision that acts on nothing, such as the type of net where there are no nets, is off."""
    assert run.trajectory is not None
    if not isinstance(run, Solution):
        return run.trajectory.controls
    if run not in _tidied:
        system, exact = run.model.system, run.trajectory.controls
        tidy = _snapped(system, exact, NOISE, 1.0)
        # A wide range may hold a small amount that matters. Then try as if no range were over 1.
        for bolder in (_snapped(system, exact, NEAR, widest) for widest in (np.inf, 1.0)):
            if np.array_equal(tidy.coefficients, bolder.coefficients) or _agrees(run, bolder):
                tidy = bolder
                break
        _tidied[run] = _without_idle(system, tidy)
    return _tidied[run]


def _snapped(system: System, controls: Piecewise, share: float, widest: float) -> Piecewise:
    """Each piece that is within `share` of a control's range, or of `widest`, of a level, at it."""
    levels = np.array([(u.min, u.max, u.off) for u in system.controls.values()]).reshape(-1, 3).T
    widths = levels[1] - levels[0]
    reach = share * np.minimum(np.where(np.isfinite(widths), widths, 1.0), widest)
    series = controls.coefficients.copy()
    swings = np.abs(series[:, 1:]).sum(axis=1)
    for level in levels:
        near = np.abs(controls.coefficients[:, 0] - level) + swings <= reach
        series *= ~near[:, None]
        series[:, 0] = np.where(near, level, series[:, 0])
    return Piecewise(controls.breaks, series)


def _agrees(solution: Solution, controls: Piecewise) -> bool:
    with suppress(DivergedError, InputError), np.errstate(all="ignore"):
        totals = simulated(solution.model.system, controls, HARMLESS)
        moved = abs(totals.objective - solution.objective)
        feasible = all(each.satisfied for each in totals.constraints.values())
        return feasible and moved <= HARMLESS * abs(solution.objective)
    return False


def _without_idle(system: System, controls: Piecewise) -> Piecewise:
    """The controls, with each decision off that is only ever multiplied by another that is 0."""
    pairs = zip(system.controls.items(), controls.first.tolist(), strict=True)
    decisions = {name: value for (name, control), value in pairs if control.constant}
    zeros = {name for name, value in decisions.items() if value == 0}
    if not zeros or len(zeros) == len(decisions):
        return controls
    acting = _acting_decisions(system, {z: None if z in zeros else {z} for z in decisions})
    series = controls.coefficients.copy()
    for i, (name, u) in enumerate(system.controls.items()):
        if decisions.get(name) and name not in acting and u.min <= u.off <= u.max:
            series[:, 0, i], series[:, 1:, i] = u.off, 0.0
    return Piecewise(controls.breaks, series)


def _acting_decisions(system: System, known: dict[str, set[str] | None]) -> set[str]:
    """The decisions on which some formula depends. `known` has None for those that are 0."""
    for name, formula in system.definitions.items():
        known[name] = _factors(formula, known)
    acting = set[str]()
    # A pulse's control is not `known` by its own name, so it counts only in the loop below.
    for entry, formula in system.formulas():
        if not entry.startswith("[definitions]"):
            acting |= _factors(formula, known) or set()
    formulas = {name: [*pulse.changes.values()] for name, pulse in system.pulses.items()}
    for cost in system.costs.values():
        formulas.get(cost.pulse, []).append(cost.value)
    for name, pulse in system.pulses.items():
        for k in range(len(pulse.times) if pulse.members else 0):
            now = ChainMap({u: known[rounds[k]] for u, rounds in pulse.members.items()}, known)
            acting.update(*(_factors(each, now) or () for each in formulas[name]))
    return acting


def _factors(formula: Expression, known: Mapping[str, set[str] | None]) -> set[str] | None:
    """The decisions that `formula` depends on, or None if it is 0 whatever they are."""
    if not isinstance(formula, Call):
        return known.get(formula.name, set()) if isinstance(formula, Name) else set()
    parts = [_factors(each, known) for each in formula.arguments]
    if formula.function == "*" and None in parts:
        return None
    if formula.function in ("+", "neg") and all(each is None for each in parts):
        return None
    return set[str]().union(*filter(None, parts))
