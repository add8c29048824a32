"""How a model's parameters, controls and initial states follow from the values that are set."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ocp.common.frozen import FrozenMap
from ocp.errors import OcpError
from ocp.expr.functions import Arithmetic, arithmetic_from
from ocp.expr.tokens import NAME, normal_name
from ocp.expr.tree import HORIZON, Expression, Name, Number, calls, evaluate, names_used
from ocp.model.families import PULSE_KEYS
from ocp.model.meaning import check_values
from ocp.model.model import Model
from ocp.model.schema import DESCRIPTIVE
from ocp.model.states import populations
from ocp.model.usage import check_start, interior, start_values
from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.batches import Shape, in_batches, set_apart, shape_of, side_by_side

Result = TypeVar("Result")

# A batch holds up to MOST_SAMPLES samples, and fewer if their Jacobians and parameters would have
# more than MOST_ENTRIES numbers between them.
MOST_SAMPLES = 2500
MOST_ENTRIES = 500_000
# Where floats would raise an error, this gives an infinity or NaN, as compiled formulas do.
_ELEMENTWISE: Arithmetic = {"and": np.logical_and, "or": np.logical_or, "if": np.where}
IEEE = arithmetic_from(np, {"number": np.float64, "min": np.fmin, "max": np.fmax, **_ELEMENTWISE})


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


def with_numbers(model: Model, given: Mapping[str, Any]) -> Model:
    """`model.with_values(**given)`, but not read again if only parameters and states follow.

    The copy then shares its formulas, and so their compilation. Its document, data and
    distributions are the old ones, so it serves a computation and is never handed to the user.

    If values are arrays of samples, so are the parameters and states that follow from them. A
    sample is set apart if the model must be read again for it, or might refuse it.
    """
    if shape := shape_of(given.values()):
        model, given = _as_parameters(model, given)
    if not only_numbers_follow(model, given):
        set_apart(True, shape)
        return model.with_values(**given)
    with np.errstate(all="ignore"):
        values = following(model, {k: np.float64(each) for k, each in given.items()}, IEEE)
    if (undefined := ~_are_finite(list(values.values()), shape)).any():
        set_apart(undefined, shape)
        return model.with_values(**given)  # which says what is wrong

    def numbers(table: Mapping[str, Any]) -> FrozenMap[Any]:
        return FrozenMap((k, values[k] if np.ndim(values[k]) else float(values[k])) for k in table)

    def formulas(table: Mapping[str, Any]) -> FrozenMap[Any]:
        return FrozenMap((k, Number(given[k]) if k in given else f) for k, f in table.items())

    changed = replace(
        model,
        parameters=numbers(model.parameters),
        parameter_formulas=formulas(model.parameter_formulas),
        initial=numbers(model.initial),
        initial_formulas=formulas(model.initial_formulas),
    )
    if shape:
        set_apart(_start_badly(changed, model, shape), shape)
    else:
        check_start(changed)
        check_values(changed)
    return changed


def at_samples(
    compute: Callable[[dict[str, Any]], Result], samples: Mapping[str, Array]
) -> Iterator[tuple[Indices, Result | OcpError]]:
    """Groups of the `samples`, each with `compute(values)` or its refusal.

    The values of a group are arrays, and those of a sample on its own are numbers.
    """

    def of_group(group: Indices) -> Result:
        own = {name: each[group] for name, each in samples.items()}
        with np.errstate(all="ignore"):
            return compute(own if len(group) > 1 else {k: each.item() for k, each in own.items()})

    return in_batches(of_group, len(next(iter(samples.values()))))


def batch_size(model: Model) -> int:
    """The most samples to take at once. It depends on the model alone, so results do too."""
    entries = len(model.equations) ** 2 + len(model.parameters)
    return max(1, min(MOST_SAMPLES, MOST_ENTRIES // entries))


def _as_parameters(model: Model, given: Mapping[str, Any]) -> tuple[Model, Mapping[str, Any]]:
    """The model and its values with a new parameter for each initial value that is given.

    An initial value that is written in terms of another then follows it.
    """
    states = [name for name in model.initial if name in given and name not in model.fit]
    if not states or model.initial_decisions:
        return model, given
    taken = (*model.parameters, *model.series, *model.definitions, *model.initial, *model.controls)
    prefix = "z" * max(map(len, taken))
    new = {state: prefix + state for state in states}
    entries = {"parameters": {new[x]: model.initial[x] for x in states}, "initial": new}
    return model.with_entries(entries), {new.get(k, k): each for k, each in given.items()}


def only_numbers_follow(model: Model, given: Collection[str]) -> bool:
    """Whether the pulses, the bounds and the span of time are sure to stay as they are."""
    # Another initial value may be written in terms of a state's, unless that state is fitted.
    settable = {*model.parameters, *model.fit} - {HORIZON, *model.initial_decisions}
    limits = [*_structural(model), *filter(None, [model.horizon_formula, model.run_in_formula])]
    used = names_used(limits, {**model.parameter_formulas, **model.definitions})
    free = model.horizon is not None and model.horizon.free
    return not free and set(given) <= settable - used


def _structural(model: Model) -> list[Expression]:
    """The names in the controls' entries, and in the pulses' times, as they were written.

    Reading turns some of those into numbers, and drops the pulses after the horizon.
    """
    document = model.to_dict()
    entries = [each for each in document.get("controls", {}).values() if isinstance(each, dict)]
    written = [value for each in entries for key, value in each.items() if key not in DESCRIPTIVE]
    pulses = document.get("pulses", {}).values()
    written += [each.get(key) for each in pulses for key in PULSE_KEYS if key not in DESCRIPTIVE]
    known, words = [*model.parameters, *model.definitions], NAME.findall(str(written))
    return [Name(name) for w in words for name in model.grouping.members(normal_name(w), known)]


def _are_finite(values: list[Any], shape: Shape) -> Mask:
    return np.asarray(np.isfinite(side_by_side(values, shape)).all(axis=-1))


def _start_badly(batch: Model, nominal: Model, shape: Shape) -> Mask:
    """The samples in which a population starts negative, or a formula has no value at t = 0."""
    running = (c for each in batch.unlabelled.totals() for c in calls(each, "integral", "peak"))
    formulas = [*batch.equations.values(), *(call.arguments[0] for call in running)]
    formulas += batch.unlabelled.path_sides()
    needed, bad = names_used(formulas, batch.definitions), np.ones(shape, dtype=bool)
    for level in (lambda control: control.off, interior):
        levels = {name: level(each) for name, each in batch.controls.items()}
        values = {k: np.float64(each) for k, each in start_values(batch, levels).items()}
        with np.errstate(all="ignore"):
            for name in filter(needed.__contains__, batch.definitions):
                values[name] = evaluate(batch.definitions[name], values, IEEE)
            results = [evaluate(each, values, IEEE) for each in formulas]
        bad &= ~_are_finite([*values.values(), *results], shape)
    negative = side_by_side(batch.initial.values(), shape) < 0
    if negative.any():
        bad |= negative[:, np.isin(list(batch.initial), list(populations(nominal)))].any(axis=1)
    return bad
