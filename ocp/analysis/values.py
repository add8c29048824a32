"""How a model's parameters, controls and initial states follow from the values that are set."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.common.frozen import FrozenMap
from ocp.expr.functions import Arithmetic, arithmetic_from
from ocp.expr.tree import HORIZON, Number, evaluate, names_used
from ocp.model.meaning import check_values
from ocp.model.model import Model
from ocp.model.usage import check_start

# Where floats would raise an error, this gives an infinity or NaN, as compiled formulas do.
IEEE = arithmetic_from(np, {"number": np.float64, "min": np.fmin, "max": np.fmax})


def following(
    model: Model,
    given: Mapping[str, Any],
    arithmetic: Arithmetic,
    factors: Mapping[str, Any] = FrozenMap(),
) -> dict[str, Any]:
    """The value of each parameter, control and initial state: as `given`, or else by its formula.

    Controls are off. The result of a formula is multiplied by its entry in `factors`, if any.
    """
    off = {u: each.formulas.get("off", Number(each.off)) for u, each in model.controls.items()}
    values: dict[str, Any] = dict(given)
    for table in (model.parameter_formulas, off, model.initial_formulas, model.initial_decisions):
        for name, formula in table.items():
            if name not in given:
                value = evaluate(formula, values, arithmetic)
                values[name] = factors[name] * value if name in factors else value
    return values


def with_numbers(model: Model, given: Mapping[str, float]) -> Model:
    """`model.with_values(**given)`, but not read again if only parameters and states follow.

    The copy then shares its formulas, and so their compilation. Its document, data and
    distributions are the old ones, so it serves a computation and is never handed to the user.
    """
    if not _only_numbers_follow(model, given):
        return model.with_values(**given)
    with np.errstate(all="ignore"):
        values = following(model, {k: np.float64(each) for k, each in given.items()}, IEEE)
    if not np.isfinite(list(values.values())).all():
        return model.with_values(**given)  # which says what is wrong

    def numbers(table: Mapping[str, Any]) -> FrozenMap[float]:
        return FrozenMap((name, float(values[name])) for name in table)

    def formulas(table: Mapping[str, Any]) -> FrozenMap[Any]:
        return FrozenMap((k, Number(given[k]) if k in given else f) for k, f in table.items())

    changed = replace(
        model,
        parameters=numbers(model.parameters),
        parameter_formulas=formulas(model.parameter_formulas),
        initial=numbers(model.initial),
        initial_formulas=formulas(model.initial_formulas),
    )
    check_start(changed)
    check_values(changed)
    return changed


def _only_numbers_follow(model: Model, given: Mapping[str, float]) -> bool:
    """Whether the pulses, the bounds and the span of time are sure to stay as they are."""
    # Another initial value may be written in terms of a state's, unless that state is fitted.
    settable = {*model.parameters, *model.fit} - {HORIZON, *model.initial_decisions}
    limits = [
        f for u in model.controls.values() for f in (*u.formulas.values(), *u.varying.values())
    ]
    limits += filter(None, [model.horizon_formula, model.run_in_formula])
    used = names_used(limits, {**model.parameter_formulas, **model.definitions})
    free = model.horizon is not None and model.horizon.free
    return not (model.pulses or free) and given.keys() <= settable - used
