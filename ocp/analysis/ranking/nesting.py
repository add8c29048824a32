"""Which strategies are free to follow the schedules of others, and so can do no worse."""

from __future__ import annotations

import numpy as np

from ocp.expr.parser import parse
from ocp.expr.tree import TIME, Expression
from ocp.model.controls import SAMPLES
from ocp.model.model import Model
from ocp.model.parts import CONSTANT, Selection
from ocp.model.scope import names_used
from ocp.problem.solution import Solution
from ocp.solvers.standard.rewriting import values


def freedom(used: tuple[str, ...]) -> tuple[int, int, int]:
    """An order in which no strategy comes before one that it can copy."""
    efforts = list(Selection.of(used).efforts.values())
    return len(used), -len(efforts), efforts.count(CONSTANT)


def never_off(model: Model) -> set[str]:
    """The controls whose bounds exclude their off value, so that in use they cannot be off."""
    return {
        name
        for name, each in model.controls.items()
        if not each.min <= each.off <= each.max
        or any(_excludes(model, formula, each.off, key) for key, formula in each.varying.items())
    }


def _excludes(model: Model, bound: Expression, off: float, side: str) -> bool:
    """Whether a bound that varies in time ever excludes the value `off`."""
    assert model.horizon is not None
    levels = values(model, [bound], np.linspace(0, model.horizon.max, SAMPLES)) - off
    return bool((levels > 0 if side == "min" else levels < 0).any())


def can_copy(solution: Solution, other: Solution) -> bool:
    """Whether the strategy of one solution is free to follow the schedule of the other."""
    model = solution.model
    always_on, rounds = never_off(model), model.grouping.pulsed_values

    def allows(name: str) -> bool:
        control = model.controls[name]
        own, theirs = solution.efforts.get(name), other.efforts.get(name)
        if name not in other.controls:
            return name not in solution.controls or (
                own in (None, CONSTANT) and name not in always_on
            )
        if name not in solution.controls or own not in (None, CONSTANT) or own == theirs:
            return name in solution.controls and own == theirs
        if theirs is None or theirs == CONSTANT:
            return own is None
        steady = not names_used([parse(theirs)], model.definitions) & {TIME, *model.series}
        if name in always_on or (own == CONSTANT and (control.varying or name in rounds)):
            return False  # a given effort may be off, and may differ from round to round
        return steady or not (own or control.step)

    return all(map(allows, model.controls))
