"""A peak that is minimised or limited becomes a decision P, with a path constraint g ≤ P.

That is exact where a higher peak is always worse, since P then sinks until it meets g.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ocp.expr.tree import TOTALS, Call, Expression, Name, calls, replaced, to_text
from ocp.model.model import Model
from ocp.model.parts import Constraint, Control
from ocp.model.schema import entry_name
from ocp.passes.rewriting import uncontrolled
from ocp.problem.problem import problem_of
from ocp.verify.paths import HEIGHT


def decisive_peaks(model: Model) -> list[Call]:
    """The peaks in the objective and the constraints."""
    sides = [side for each in model.constraints.values() for side in (each.left, each.right)]
    totals = [*filter(None, [model.objective]), *sides]
    return list(dict.fromkeys(peak for each in totals for peak in calls(each, "peak")))


def without_peaks(model: Model) -> tuple[Model, list[Call]]:
    """The model, and the peak that each of its new controls stands for."""
    if not decisive_peaks(model):
        return model, []
    heights = _heights(model)
    model = replace(model, constraints={k: _as_path(c) for k, c in model.constraints.items()})
    names: dict[Call, Expression] = {}
    controls, constraints = dict(model.controls), {}
    for peak in decisive_peaks(model):
        names[peak] = height = Name(name := HEIGHT + to_text(peak))
        controls[name] = Control(name, -math.inf, math.inf, heights[peak], None, {}, constant=True)
        constraints[name] = Constraint(to_text(peak), peak.arguments[0], "<=", height, path=True)
    own = {
        name: replace(each, left=replaced(each.left, names), right=replaced(each.right, names))
        for name, each in model.constraints.items()
    }
    objective = model.objective and replaced(model.objective, names)
    return replace(model, controls=controls, constraints=own | constraints, objective=objective), [
        *names
    ]


def _as_path(constraint: Constraint) -> Constraint:
    """A plain limit on a peak holds at all times, and needs no decision."""
    left, right = constraint.left, constraint.right
    low, high = (left, right) if constraint.relation == "<=" else (right, left)
    if not (isinstance(low, Call) and low.function == "peak") or calls(high, *TOTALS):
        return constraint
    left, right = (low.arguments[0] if side is low else side for side in (left, right))
    return replace(constraint, left=left, right=right, path=True)


def _heights(model: Model) -> dict[Call, float]:
    """Each peak without control. Raises InputError if a higher one is ever wanted."""
    problem, run = problem_of(model), uncontrolled(model)
    columns = problem.compiled.symbols.peaks
    typical = np.concatenate([problem.initial, np.ones(problem.integrals + 1)])
    gradients = run.gradients if run else problem.evaluate_ends(typical)[1]
    limits = problem.terminal
    entries = [model.sense]
    entries += [entry_name("constraints", name) for name in limits.names]
    # Whether a rise of each total may be harmful, and whether a fall may.
    harms = zip(
        [True, *np.isfinite(limits.upper)], [False, *np.isfinite(limits.lower)], strict=True
    )
    for entry, gradient, (rise, fall) in zip(entries, gradients, harms, strict=False):
        rates = gradient[problem.states + np.array([*columns.values()])]
        if (rise and (rates < 0).any()) or (fall and (rates > 0).any()):
            raise model.error(
                entry,
                "a peak can be kept low, but not made high or given a value. To raise the least "
                "value of x, lower peak(-x).",
            )
    return {peak: float(run.greatest[k]) if run else 0.0 for peak, k in columns.items()}
