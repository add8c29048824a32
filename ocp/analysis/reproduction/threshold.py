"""The number that is 1 where a few infections just persist, in the model as written."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.analysis.reproduction.equations import batch_shape, time_dependence
from ocp.analysis.reproduction.invasion import Invasion, NoThresholdError, invasion
from ocp.analysis.reproduction.repetition import Repetition
from ocp.analysis.reproduction.result import is_vast
from ocp.analysis.reproduction.seasonal import Seasonal
from ocp.analysis.submodels import Submodels, independent_blocks
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError, NotApplicableError
from ocp.expr.tree import Call, Expression, Name, Number
from ocp.model.model import Model
from ocp.numerics.batches import agreed, set_apart
from ocp.passes.blocks import FEWEST_BLOCKS

ROUNDED = 1e-3  # relative: what typing a disease-free state to a few digits may do to R0


def basic_number(model: Model, controls: Mapping[str, float] = FrozenMap()) -> Any:
    """R0 with these `controls` held, seasons and repeated pulses included, or its samples.

    Raises an InputError, which gives the reason, if the model has no such threshold.
    """
    check_table(model)
    with np.errstate(all="ignore"):
        # Samples are quicker in one system, which is compiled once for all their batches.
        blocks = [model] if batch_shape(model, controls) else infection_blocks(model)
        return max(threshold(each, controls_in(each, controls)).number for each in blocks)


def infection_blocks(model: Model, *, always: bool = False) -> list[Model]:
    """The model of each independent block that has infected states, or else the model itself.

    Blocks without infection go with the first. Unless they are `always` wanted, a few blocks are
    left as one, which is as quick.
    """
    fewest = 2 if always else FEWEST_BLOCKS
    if len(model.new_infections) < fewest:
        return [model]
    infected, others = [], []
    for states, linked in independent_blocks(model, _linking(model)):
        if linked:
            infected.append(states)
        else:
            others += states
    if len(infected) < fewest:
        return [model]
    infected[0] += others
    blocks = list(map(Submodels(model), infected))
    # An initial value in terms of another block's state would put that state in both.
    apart = all(len(b.equations) == len(own) for b, own in zip(blocks, infected, strict=True))
    whole = sum(len(each.new_infections) for each in blocks) == len(model.new_infections)
    return blocks if apart and whole else [model]


def _linking(model: Model) -> dict[str, Expression]:
    return {x: Call("+", (Name(x), each)) for x, each in model.new_infections.items()}


def controls_in(block: Model, controls: Mapping[str, float]) -> dict[str, float]:
    """Those of the held `controls` that act on the block."""
    return {name: level for name, level in controls.items() if name in block.controls}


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


def check_size(model: Model) -> None:
    """Refuse to compile as one a model that was accepted only since it falls into blocks."""
    if is_vast(model):
        replace(model.unlabelled, too_large=True).check_small("states")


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
    check_size(model)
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
