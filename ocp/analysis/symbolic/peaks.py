"""The problem without `peak`: each peak(g) becomes a decision z, and g <= z at all times."""

from __future__ import annotations

import math
from dataclasses import replace

from ocp.analysis.symbolic.algebra import fresh_name
from ocp.common.frozen import FrozenMap
from ocp.expr.printer import to_text
from ocp.expr.tree import Call, Expression, Name, calls, replaced
from ocp.model.model import Model
from ocp.model.parts import Constraint, Control

_FREE = Control("", -math.inf, math.inf, 0.0, None, FrozenMap(), constant=True)


def name_peaks(model: Model, objective: Expression) -> dict[str, Call]:
    """A name for each peak in the objective and the constraints: peak_I, or else peak_1."""
    sides = (side for each in model.constraints.values() for side in (each.left, each.right))
    found = dict.fromkeys(call for total in (objective, *sides) for call in calls(total, "peak"))
    named: dict[str, Call] = {}
    for number, call in enumerate(found, 1):
        (argument,) = call.arguments
        name = f"peak_{argument.name if isinstance(argument, Name) else number}"
        while name in named or name in model.constraints or name != fresh_name(model, name):
            name += "_"
        named[name] = call
    return named


def without_peaks(model: Model, objective: Expression, peaks: dict[str, Call]) -> Model:
    """It has the same optimum, provided that nothing is gained by a higher peak."""
    if not peaks:
        return model
    levels = {call: Name(name) for name, call in peaks.items()}
    constraints = {
        name: replace(each, left=replaced(each.left, levels), right=replaced(each.right, levels))
        for name, each in model.constraints.items()
    }
    for name, call in peaks.items():
        text = f"{to_text(call.arguments[0])} <= {name}"
        constraints[name] = Constraint(text, call.arguments[0], "<=", Name(name), path=True)
    return replace(
        model,
        objective=replaced(objective, levels),
        constraints=FrozenMap(constraints),
        controls=FrozenMap({**model.controls, **dict.fromkeys(peaks, _FREE)}),
    )
