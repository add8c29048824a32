"""A peak that is minimised or limited becomes a decision P, with a path constraint g ≤ P.

That is exact where a higher peak is always worse, since P then sinks until it meets g.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ocp.common.provenance import entry_name
from ocp.expr.tree import TOTALS, Call, Expression, Name, calls, names_used, replaced, to_text
from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise
from ocp.passes.rewriting import Pass, after_run_in, uncontrolled, with_decisions
from ocp.problem.answer import Answer
from ocp.problem.problem import problem_of
from ocp.simulation.replay import ROUGH, replay
from ocp.system.parts import Constraint, Control, Selection
from ocp.system.system import System
from ocp.verify.paths import HEIGHT
from ocp.verify.tolerances import Tolerances


def decisive_peaks(system: System) -> list[Call]:
    """The peaks in the objective and the constraints."""
    totals = replace(system, outcomes={}).totals()
    return list(dict.fromkeys(peak for each in totals for peak in calls(each, "peak")))


def without_peaks(source: System, selection: Selection) -> Pass | None:
    """The pass after which no peak is optimised or limited, if there is anything to choose."""
    free = any(source.controls[name].min < source.controls[name].max for name in selection)
    if not (decisive_peaks(source) and (free or source.stated_horizon().free)):
        return None
    heights, system = _heights(source), after_run_in(source)
    system = replace(system, constraints={k: _as_path(c) for k, c in system.constraints.items()})
    names: dict[Call, Expression] = {}
    controls, constraints = dict(system.controls), {}
    for peak in decisive_peaks(system):
        names[peak] = height = Name(name := HEIGHT + to_text(peak))
        floor = _floor(system, peak)
        controls[name] = Control(name, floor, math.inf, heights[peak], None, {}, constant=True)
        constraints[name] = Constraint(
            to_text(peak), peak.arguments[0], "<=", height, path=True, added=True
        )
    own = {
        name: replace(each, left=replaced(each.left, names), right=replaced(each.right, names))
        for name, each in system.constraints.items()
    }
    objective = system.objective and replaced(system.objective, names)
    system = replace(system, controls=controls, constraints=own | constraints, objective=objective)
    return Heights(source, system, Selection((*selection, *constraints)), tuple(names))


@dataclass(frozen=True, eq=False)
class Heights(Pass):
    """The last controls of `system` are the heights of these `peaks`."""

    peaks: tuple[Call, ...]

    def forward(self, schedule: Piecewise) -> Piecewise:
        """The schedule, with the heights that the peaks reach under it."""
        if not self.peaks:
            return schedule
        measured = problem_of(replace(self.system, outcomes={to_text(p): p for p in self.peaks}))
        extended = with_decisions(schedule, measured.off[len(self.source.controls) :])
        with suppress(DivergedError):
            return with_decisions(schedule, replay(measured, extended, ROUGH).outcomes)
        return extended


def with_peak_errors(system: System, answer: Answer, free: set[str], tol: float) -> Answer:
    """`answer`, with errors that cover those of the outcomes that hold a peak.

    The verifier weighs a peak's error as a mean's, which can be far smaller. An error ε in a
    schedule costs ε², so states are off by the square root of the objective's error. At one instant
    a control can be off by the cube root, since an error that lasts only as long as it is large
    costs ε³. `free` are the controls that were optimised.
    """
    errors, accuracy = dict(answer.outcome_errors), max(tol, answer.achieved_tol or tol)
    varying = {name for name in free if not system.controls[name].constant}
    for name in errors if free else ():
        if peaks := calls(system.outcomes[name], "peak"):
            instant = names_used(peaks, system.definitions) & varying
            share = Tolerances(accuracy ** (2 / 3) if instant else accuracy).first_order
            errors[name] = max(errors[name], share * abs(answer.outcomes[name]))
    return replace(answer, outcome_errors=errors)


def _as_path(constraint: Constraint) -> Constraint:
    """A plain limit on a peak holds at all times, and needs no decision."""
    left, right = constraint.left, constraint.right
    low, high = (left, right) if constraint.relation == "<=" else (right, left)
    if not (isinstance(low, Call) and low.function == "peak") or calls(high, *TOTALS):
        return constraint
    left, right = (low.arguments[0] if side is low else side for side in (left, right))
    return replace(constraint, left=left, right=right, path=True)


def _floor(system: System, peak: Call) -> float:
    """A lower bound for the height that never binds, if a logarithm or a root needs it positive.

    Without one, a solver gains by taking the height toward 0 before it has met the constraint.
    """
    limited = (call for each in system.totals() for call in calls(each, "log", "sqrt"))
    fixed_start = not (system.pulses or system.initial_decisions)
    of_states = names_used([peak], system.definitions).isdisjoint(system.controls)
    if not (fixed_start and of_states and any(peak in calls(each, "peak") for each in limited)):
        return -math.inf
    problem = problem_of(system)
    integrands = problem.rates(problem.initial, problem.off, np.zeros(1))[1]
    first = float(integrands[problem.compiled.symbols.peaks[peak]])
    return first / 2 if first > 0 else -math.inf


def _heights(system: System) -> dict[Call, float]:
    """Each peak without control. Raises InputError if a higher one is ever wanted."""
    problem, run = problem_of(system), uncontrolled(system)
    columns = problem.compiled.symbols.peaks
    typical = np.concatenate([problem.initial, np.ones(problem.integrals + 1)])
    gradients = run.gradients if run else problem.evaluate_ends(typical)[1]
    limits = problem.terminal
    entries = [system.sense]
    entries += [entry_name("constraints", name) for name in limits.names]
    # Whether a rise of each total may be harmful, and whether a fall may.
    harms = zip(
        [True, *np.isfinite(limits.upper)], [False, *np.isfinite(limits.lower)], strict=True
    )
    for entry, gradient, (rise, fall) in zip(entries, gradients, harms, strict=False):
        rates = gradient[problem.states + np.array([*columns.values()])]
        if (rise and (rates < 0).any()) or (fall and (rates > 0).any()):
            raise system.error(
                entry,
                "a peak can be kept low, but not made high or given a value. To raise the least "
                "value of x, lower peak(-x).",
            )
    return {peak: float(run.greatest[k]) if run else 0.0 for peak, k in columns.items()}
