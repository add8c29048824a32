"""R0 at one set of values, with its strains, its indices and a note on each assumption."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ocp.analysis.reproduction.autonomous import Autonomous, Stability
from ocp.analysis.reproduction.blocks import joined
from ocp.analysis.reproduction.disease_free import immune, imported, importing, shifted
from ocp.analysis.reproduction.endemic import endemic
from ocp.analysis.reproduction.invasion import ImportedError, Invasion, NoThresholdError
from ocp.analysis.reproduction.next_generation import just_infected, log_gradients
from ocp.analysis.reproduction.present import Reproduction
from ocp.analysis.reproduction.repetition import SAME, Repetition, known_until, names_of
from ocp.analysis.reproduction.result import Season, Strain, is_vast
from ocp.analysis.reproduction.seasonal import Seasonal
from ocp.analysis.reproduction.threshold import check_size, controls_in, infection_blocks, threshold
from ocp.common.frozen import FrozenMap
from ocp.expr.tree import to_text
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Mask

TIED = 1e-9  # relative: strains, or their indices, that differ by rounding alone
ZERO_INDEX = 1e-11  # a smaller index is what rounding leaves of terms that cancel
SEASON_POINTS = 366  # in the curves over one period: a day apart, if that is a year


def at_values(
    model: Model,
    given: Mapping[str, float],
    time: float | None,
    period: float | None,
    progress: Callable[[int, int], None] | None,
) -> Reproduction:
    """R0 and what goes with it, or else the reason for none. A `period` that fails is refused."""
    blocks, result = infection_blocks(model), None
    if len(blocks) > 1:
        result = joined(_blank(model, given, time), _of_each(blocks, given, time, period, progress))
    result = result or _of_block(model, given, time, period, progress)
    return result if math.isnan(result.r0) else _with_sensitivity(result, given)


def _blank(model: Model, given: Mapping[str, float], time: float | None) -> Reproduction:
    levels = FrozenMap({u: given.get(u, each.off) for u, each in model.controls.items()})
    return Reproduction(model=model, controls=levels, time=time or 0.0, endemic=(), notes=())


def _of_each(
    blocks: list[Model],
    given: Mapping[str, float],
    time: float | None,
    period: float | None,
    progress: Callable[[int, int], None] | None,
) -> list[Reproduction]:
    """The result for each block. One with constant rates is followed through the others' period."""
    parts = []
    for block in blocks:
        parts.append(_of_block(block, controls_in(block, given), time, period, None))
        if progress:
            progress(len(parts), len(blocks))
    for cycle in [each for each in parts if each.season][:1]:
        assert cycle.season
        for k, block in enumerate(blocks):
            if parts[k].steady and not math.isnan(parts[k].r0):
                held = controls_in(block, given)
                parts[k] = _of_block(block, held, cycle.time, cycle.season.period, None)
    return parts


def _of_block(
    model: Model,
    given: Mapping[str, float],
    time: float | None,
    period: float | None,
    progress: Callable[[int, int], None] | None,
) -> Reproduction:
    """The result for a model that is taken as one system, but for the indices of R0 itself."""
    check_size(model)
    varies = period is None and Repetition(model, given).varies
    result = replace(
        _blank(model, given, time),
        frozen=varies and time is not None,
        steady=period is None and (time is not None or not varies),
    )
    if result.frozen:
        left_out = ", and the pulses left out" if model.pulses else ""
        note = f"The rates are held as at t = {time:g}{left_out}, so this is not the threshold."
        result = replace(result, notes=(note,))
    try:
        invaded = threshold(model, given, time, period)
    except NoThresholdError as error:
        if period is not None and not isinstance(error, ImportedError):
            raise model.error("--period", str(error)) from None
        if result.steady:
            actual = Autonomous(model, given, result.time, disease_free=False)
            result = replace(result, endemic=endemic(actual, None, ())[0])
        return replace(result, notes=(*result.notes, str(error)))
    if isinstance(invaded, Seasonal):
        return _with_seasons(result, invaded, progress)
    return _with_equilibria(result, invaded)


def _with_equilibria(result: Reproduction, invaded: Invasion) -> Reproduction:
    model, notes, actual = result.model, list(result.notes), invaded.actual
    if values := _replaced(model):
        arriving = ", ".join(actual.chosen(imported(actual)))
        cause = f"Infection enters {arriving} from outside, so the model as written has no"
        cause += " disease-free equilibrium. "
        notes.append(
            f"{cause if arriving else ''}R0 and the disease-free state are for {values};"
            " the endemic equilibrium is that of the model as written."
        )

    written, system, state, blocks = invaded.written, invaded.system, invaded.state, invaded.strains
    indices = np.zeros(0)
    if blocks:
        by_state, by_parameter = log_gradients(system, state.x, blocks)
        indices = by_parameter + shifted(system, state, by_state)
        indices[:, importing(system, state.x)] = math.nan
    indices[abs(indices) < ZERO_INDEX] = 0.0
    strains = _strains(system, [(system.chosen(b.members), b.number) for b in blocks], indices)
    steady = written.at_rest(invaded.x)
    rest = written.equilibrium(
        just_infected(written, invaded.x),
        shown=written.active | steady,
        moving=None if steady[written.active].all() else written.infected,
    )
    notes += _state_notes(invaded)
    return replace(
        result,
        r0=invaded.number,
        disease_free=rest.states,
        disease_free_stability=rest.stability,
        strains=strains,
        next_generation=tuple(map(tuple, invaded.matrix.tolist())),
        endemic=endemic(actual, invaded.equilibrium, invaded.reached())[0],
        notes=tuple(notes),
        _explicit=system.model,
        _at_rest=None if invaded.equilibrium is None else rest,
    )


def _with_seasons(
    result: Reproduction, seasonal: Seasonal, progress: Callable[[int, int], None] | None
) -> Reproduction:
    model, time, period = result.model, seasonal.periodic.time, seasonal.periodic.period
    system, infected = seasonal.system, np.array(seasonal.system.chosen(seasonal.system.infected))
    numbers = [(tuple(infected[each.members].tolist()), each.number) for each in seasonal.strains]
    strains = _strains(system, numbers, seasonal.indices(progress))
    times = np.linspace(time, time + period, SEASON_POINTS)
    states = seasonal.states(times)
    frozen = tuple(seasonal.frozen(times).tolist())
    averaged = seasonal.averaged()
    notes = _season_notes(model, seasonal)
    stability: Stability = "neutral" if seasonal.orbit.neutral else "stable"
    return replace(
        result,
        r0=seasonal.number,
        time=time,
        disease_free=FrozenMap({name: values[0] for name, values in states.items()}),
        disease_free_stability="unstable" if seasonal.number > 1 else stability,
        strains=strains,
        notes=tuple(notes),
        season=Season(
            period,
            averaged,
            tuple(times.tolist()),
            frozen,
            FrozenMap(states),
            names_of(seasonal.periodic.events),
        ),
        _explicit=system.model,
    )


def _strains(
    system: Autonomous, numbers: list[tuple[tuple[str, ...], float]], indices: Array
) -> tuple[Strain, ...]:
    pairs = zip(numbers, indices.tolist(), strict=True)
    return tuple(
        Strain(states, number, FrozenMap(zip(system.parameters, row, strict=True)))
        for (states, number), row in pairs
    )


def _names(model: Model, strains: tuple[Strain, ...]) -> list[str | None]:
    """For each strain, the members of groups, such as districts, that tell it from the others."""
    subscripts = {
        name: labels
        for family in model.grouping.families.values()
        for name, labels in family.members.items()
    }
    shared = []
    for strain in strains:
        first, *rest = (subscripts.get(name, ()) for name in strain.states)
        common = (each for each in first if all(each in other for other in rest))
        shared.append(", ".join(map(model.grouping.text, common)))
    counts = Counter(shared)
    return [name if name and len(shared) > 1 and counts[name] == 1 else None for name in shared]


def _replaced(model: Model) -> str:
    """The parameters that [disease_free] replaces, with their formulas."""
    table = model.disease_free
    return ", ".join(f"{n} = {to_text(table[n])}" for n in table if n not in model.equations)


def _remainder_notes(model: Model, system: Autonomous) -> list[str]:
    return [
        f"The population less the other states ({name}) can relapse or transmit, so it counts as"
        " an infected state."
        for name in system.names
        if name not in model.equations
    ]


def _immunity_notes(system: Autonomous, x: Array, free: Mask) -> list[str]:
    kept = ", ".join(system.chosen(immune(system, x, free)))
    return [
        f"The population is closed, so those who start in {kept} stay immune."
        " For R0 in a wholly susceptible population, give its size under [disease_free]."
    ] * bool(kept)


def _season_notes(model: Model, seasonal: Seasonal) -> list[str]:
    periodic, notes = seasonal.periodic, _remainder_notes(model, seasonal.system)
    if periodic.events and known_until(model) < periodic.time + 2 * periodic.period * (1 - SAME):
        notes.append(
            f"The pulses ({names_of(periodic.events)}) from t = {periodic.time:g} to"
            f" {periodic.time + periodic.period:g} are taken to repeat for ever."
        )
    if once := [n for n in periodic.varying if n in model.series and not model.series[n].period]:
        notes.append(
            f"The values of {', '.join(once)} from t = {periodic.time:g} to"
            f" {periodic.time + periodic.period:g} are taken to repeat."
        )
    if values := _replaced(model):
        notes.append(f"R0 and the disease-free cycle are for {values}.")
    if seasonal.orbit.neutral:
        x = seasonal.orbit.at(periodic.edges[:1])[0]
        notes += _immunity_notes(seasonal.system, x, seasonal.free)
    return notes


def _with_sensitivity(result: Reproduction, given: Mapping[str, float]) -> Reproduction:
    """The result with its strains' names, the indices of the largest, and notes on those."""
    model, notes = result.model, list(result.notes)
    held = map(model.grouping.owner, given)
    zeros = dict.fromkeys([*model.parameters, *model.series, *held], 0.0)
    if not result.strains:
        notes.append("No infection can carry on, so R0 is 0 and has no normalised indices.")
        undefined = FrozenMap(dict.fromkeys(zeros, math.nan))
        return replace(result, sensitivity=undefined, notes=tuple(notes))
    others = {} if is_vast(model) else zeros
    strains = tuple(
        replace(each, name=name, sensitivity=FrozenMap({**others, **each.sensitivity}))
        for each, name in zip(result.strains, _names(model, result.strains), strict=True)
    )
    tied = [strain for strain in strains if strain.r0 >= strains[0].r0 * (1 - TIED)]
    rows = np.array([list({**zeros, **strain.sensitivity}.values()) for strain in tied])
    if lost := [name for name, index in tied[0].sensitivity.items() if math.isnan(index)]:
        how = "which then has no equilibrium"
        if result.season:
            how = "or alters the period" + " or the time of a pulse" * bool(result.season.pulses)
        notes.append(
            f"No index is given for {', '.join(lost)}: changing one alone unbalances a constant"
            f" population, {how}."
        )
    disputed = np.ptp(rows, axis=0) > TIED
    if disputed.any():
        notes.append(
            f"{len(tied)} strains tie for the largest number, so R0 has no derivative in a"
            " parameter that moves them apart. Each strain has its own indices."
        )
    indices = FrozenMap(zip(zeros, np.where(disputed, np.nan, rows[0]).tolist(), strict=True))
    return replace(result, strains=strains, sensitivity=indices, notes=tuple(notes))


def _state_notes(invaded: Invasion) -> list[str]:
    written, system, state = invaded.written, invaded.system, invaded.state
    notes = _remainder_notes(written.model, system)
    if len(state.conserved):
        notes += _immunity_notes(system, state.x, state.start.free)
    if moving := invaded.held_off_rest():
        notes.append(
            f"The state given under [disease_free] is not an equilibrium: {', '.join(moving)}"
            " would change. R0 and stability describe an invasion at that state."
        )
    return notes
