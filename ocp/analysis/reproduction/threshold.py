"""The number that is 1 where a few infections just persist, in the model as written."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.analysis.reproduction.equations import batch_shape, time_dependence
from ocp.analysis.reproduction.invasion import Invasion, NoThresholdError, invasion
from ocp.analysis.reproduction.repetition import Repetition
from ocp.analysis.reproduction.seasonal import Seasonal
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError, NotApplicableError
from ocp.expr.tree import Number
from ocp.model.model import Model
from ocp.numerics.batches import agreed, set_apart

ROUNDED = 1e-3  # relative: what typing a disease-free state to a few digits may do to R0


def basic_number(model: Model, controls: Mapping[str, float] = FrozenMap()) -> Any:
    """R0 with these `controls` held, seasons and repeated pulses included, or its samples.

    Raises an InputError, which gives the reason, if the model has no such threshold.
    """
    check_table(model)
    with np.errstate(all="ignore"):
        return threshold(model, controls).number


def takes_batches(model: Model) -> bool:
    """Whether many samples of R0 can be found at once, as they can if nothing varies in time."""
    return not (model.pulses or time_dependence(model, model.equations))


def check_table(model: Model) -> None:
    if not model.new_infections:
        problem = (
            "R0 needs this table. List each infected state with the part of its inflow that is"
            ' new infection, such as E = "beta*S*I/N" and I = 0.'
        )
        raise NotApplicableError(str(model.error("[new_infections]", problem)))
    model.unlabelled.check_known_horizon("R0", *model.new_infections.values())


def threshold(
    model: Model,
    controls: Mapping[str, float],
    time: float | None = None,
    period: float | None = None,
) -> Invasion | Seasonal:
    """The disease-free state or cycle, with its strains. Raises NoThresholdError.

    A `time` alone freezes the rates there, and leaves out the pulses. With a `period`, it is
    when that period starts. Samples are taken together only where the rates are constant or frozen.
    """
    shape = batch_shape(model, controls)
    if period or (time is None and not takes_batches(model)):
        set_apart(True, shape)
    if time is None:
        repetition = Repetition(model, controls)
        if period:
            repetition.check_series(period)
        time, period = repetition.start, period or repetition.period()
    elif period is None:
        return invasion(model, controls, time)

    def of(model: Model) -> Invasion | Seasonal:
        if period is None:
            return invasion(model, controls, time)
        return Seasonal(model, controls, time, period)

    held = of(model)
    if model.disease_free and (moving := held.held_off_rest()):
        try:
            free = of(_released(model, held.start()))
        except InputError:  # the populations never settle, which is what the table is for
            return held
        if agreed(
            abs(free.number - held.number) > ROUNDED * np.fmax(free.number, held.number), shape
        ):
            raise NoThresholdError(
                f"The equations do not keep {', '.join(moving)} as [disease_free] has it, so the"
                " number there is not the model's threshold. Remove the entry for R0 where the"
                " populations settle. --time 0 gives the number at the state in the table."
            )
    return held


def _released(model: Model, start: Mapping[str, float]) -> Model:
    """The model with no state held by [disease_free], starting from `start` instead."""
    initial = {**model.initial, **start}
    table = {name: each for name, each in model.disease_free.items() if name not in initial}
    return replace(
        model,
        initial=FrozenMap(initial),
        initial_formulas=FrozenMap({name: Number(value) for name, value in initial.items()}),
        initial_decisions=FrozenMap(),
        disease_free=FrozenMap(table),
    )
