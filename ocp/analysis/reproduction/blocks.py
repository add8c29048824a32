"""The R0 of a model of independent blocks, such as districts, from that of each block."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ocp.analysis.reproduction.autonomous import Equilibrium, Stability
from ocp.analysis.reproduction.present import Reproduction
from ocp.analysis.reproduction.result import Season, is_vast
from ocp.common.frozen import FrozenMap
from ocp.model.model import Model

T = TypeVar("T")

# Notes that are given in full. Each block may have its own version of one.
MOST_NOTES = 6
# The whole is as stable as its least stable block.
STABILITIES: tuple[Stability, ...] = ("stable", "neutral", "unstable")


def joined(whole: Reproduction, parts: Sequence[Reproduction]) -> Reproduction | None:
    """`whole` with what its blocks' results come to. None if they cannot be put side by side.

    Its strains have indices only in their own blocks' parameters.
    """
    model = whole.model
    whole = replace(
        whole,
        frozen=any(each.frozen for each in parts),
        steady=all(each.steady for each in parts),
    )
    whole = replace(whole, endemic=_endemic(model, parts) if whole.steady else ())
    if undefined := [each for each in parts if math.isnan(each.r0)]:
        return replace(whole, notes=_notes(undefined))
    blocks = [each._explicit or each.model for each in parts]
    states = [name for each in blocks for name in each.equations]
    cycles = {(each.time, each.season and each.season.period) for each in parts}
    if len(cycles) > 1 or len(set(states)) < len(states):
        return None
    explicit, parts = _explicit(model, blocks), sorted(parts, key=lambda each: -each.r0)
    strains = sorted((s for each in parts for s in each.strains), key=lambda each: -each.r0)
    seasons = [each.season for each in parts if each.season]
    return replace(
        whole,
        r0=parts[0].r0,
        time=parts[0].time,
        disease_free=_in_order(model, (each.disease_free for each in parts)),
        disease_free_stability=_least_stable(each.disease_free_stability for each in parts),
        strains=tuple(strains),
        next_generation=() if seasons or is_vast(model) else _matrix(explicit, parts),
        notes=_notes(parts),
        season=_season(model, seasons) if seasons else None,
        _explicit=explicit,
    )


def _in_order(model: Model, tables: Iterable[Mapping[str, T]]) -> FrozenMap[T]:
    merged = {name: value for each in tables for name, value in each.items()}
    return FrozenMap({name: merged[name] for name in model.equations if name in merged} | merged)


def _least_stable(stabilities: Iterable[Stability | None]) -> Stability:
    return max(filter(None, stabilities), key=STABILITIES.index)


def _notes(parts: Sequence[Reproduction]) -> tuple[str, ...]:
    notes = list(dict.fromkeys(note for each in parts for note in each.notes))
    if len(notes) > MOST_NOTES:
        more = len(notes) - MOST_NOTES + 1
        notes[MOST_NOTES - 1 :] = [f"Other blocks of the model have {more} more such notes."]
    return tuple(notes)


def _endemic(model: Model, parts: Sequence[Reproduction]) -> tuple[Equilibrium, ...]:
    """The equilibrium in which each block is at its first endemic one, or else disease-free.

    Any other choice for each block would be one too, and there are far too many to list.
    """
    rests = [each.endemic[0] if each.endemic else each._at_rest for each in parts]
    known = [each for each in rests if each]
    if len(known) < len(rests) or not any(each.endemic for each in parts):
        return ()
    states = _in_order(model, (each.states for each in known))
    stability = _least_stable(each.stability for each in known)
    return (Equilibrium(states, stability, max(each.growth_rate for each in known)),)


def _explicit(model: Model, blocks: Sequence[Model]) -> Model:
    """The model with the state that any block has gained for an infected remainder."""
    if all(each.equations.keys() <= model.equations.keys() for each in blocks):
        return model
    tables = {
        table: FrozenMap(item for each in blocks for item in getattr(each, table).items())
        for table in ("equations", "definitions", "initial", "initial_formulas", "new_infections")
    }
    return replace(model, **tables)  # type: ignore[arg-type]


def _matrix(explicit: Model, parts: Sequence[Reproduction]) -> tuple[tuple[float, ...], ...]:
    def infected(model: Model) -> list[str]:
        return [name for name in model.equations if name in model.new_infections]

    places = {name: k for k, name in enumerate(infected(explicit))}
    matrix = np.zeros((len(places), len(places)))
    for each in parts:
        own = [places[name] for name in infected(each._explicit or each.model)]
        matrix[np.ix_(own, own)] = each.next_generation
    return tuple(map(tuple, matrix.tolist()))


def _season(model: Model, seasons: Sequence[Season]) -> Season:
    pulses = dict.fromkeys(name for each in seasons for name in each.pulses.split(", ") if name)
    return replace(
        seasons[0],
        averaged=float(np.max([each.averaged for each in seasons])),
        frozen=tuple(np.max([each.frozen for each in seasons], axis=0).tolist()),
        states=_in_order(model, (each.states for each in seasons)),
        pulses=", ".join(pulses),
    )
