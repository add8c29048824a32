"""A system's formulas along given curves, in NumPy, so that nothing has to be compiled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ocp.expr.functions import arithmetic_from
from ocp.expr.tree import TIME, Expression, evaluate, names_used
from ocp.numerics.arrays import Array
from ocp.system.parts import Series
from ocp.system.system import System

NUMPY = arithmetic_from(
    np,
    {
        "number": np.float64,
        "abs": np.abs,
        "min": np.fmin,
        "max": np.fmax,
        "and": np.logical_and,
        "or": np.logical_or,
        "if": np.where,
    },
)


def along(
    system: System,
    formulas: Sequence[Expression],
    times: Array,
    states: Array | None = None,
    controls: Array | None = None,
    others: Mapping[str, Any] | None = None,
) -> Array:
    """The `formulas` at `times`, on a new last axis, as `states` and `controls` have theirs.

    `others` has the values of any further names.
    """
    used = names_used(formulas, system.definitions)
    values: dict[str, Any] = {
        k: np.float64(system.parameters[k]) for k in system.parameters.keys() & used
    }
    values |= {TIME: times, **(others or {})}
    for table, columns in ((system.equations, states), (system.controls, controls)):
        if columns is not None:
            values |= {name: columns[..., i] for i, name in enumerate(table) if name in used}
    values |= {name: _sampled(system.series[name], times) for name in system.series.keys() & used}
    results = np.empty((*times.shape, len(formulas)))
    with np.errstate(all="ignore"):
        for name, definition in system.definitions.items():
            if name in used:
                values[name] = np.asarray(evaluate(definition, values, NUMPY), float)
        for k, formula in enumerate(formulas):
            results[..., k] = evaluate(formula, values, NUMPY)
    return results


def _sampled(series: Series, times: Array) -> Array:
    if not series.steps:
        return np.asarray(np.interp(times, series.times, series.values))
    rows = np.maximum(np.searchsorted(series.times, times, side="right"), 1) - 1
    return np.asarray(np.array(series.values)[rows])
