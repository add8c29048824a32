"""Equilibria with infection.

The trajectory from the initial state leads to a stable one. Newton's method on the infected
states' growth per head, which the disease-free state does not satisfy, finds others: a strain on
its own, the centre of a cycle, the lower branch of a backward bifurcation. It is a search, not a
proof that there are no more.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ocp.analysis.autonomous import TRACE, Autonomous, Equilibrium, Mask
from ocp.analysis.disease_free import sources
from ocp.solvers.piecewise import Array

FOLLOWING_RTOL = 1e-6  # the trajectory only has to come near: Newton's method does the rest
FOLLOWING_STEPS = 2000  # a stable state is reached in several hundred; a cycle never ends
PREVALENCES = (1e-1, 1e-3, 1e-5)  # starts on both sides of any usual endemic level
MOST_STRAINS = 6  # searched for singly; a model with more has patches rather than strains
DISTINCT = 1e-6  # relative distance between two equilibria


def endemic(
    system: Autonomous, disease_free: Array | None, strains: Sequence[Mask]
) -> tuple[Equilibrium, ...]:
    """The equilibria found: stable ones first, led by the one that the initial state reaches.

    `disease_free` is None if this system has no such state.
    """
    initial = np.array(list(system.model.initial.values()))
    base = initial if disease_free is None else disease_free
    totals = system.conserved @ base
    seen: list[Array] = []
    found: dict[object, Equilibrium] = {}
    for start, free, logged in _starts(system, base, strains):
        x = system.newton(start, free, system.conserved, totals, logged)
        if x is None or not system.at_rest(x)[system.active].all():
            continue
        if x[system.infected].min() < 0 or x[system.infected].max() == 0:
            continue
        if disease_free is not None and _close(system, x, disease_free, abs(x) + system.scale):
            continue
        if any(_close(system, x, other, abs(x)) for other in seen):
            continue
        seen.append(x)
        equilibrium = system.equilibrium(x, shown=system.active)
        # Tied strains rest anywhere on a line, for which one point stands.
        key = (x > 0).tobytes() if equilibrium.stability == "neutral" else len(seen)
        found.setdefault(key, equilibrium)
    order = ("stable", "neutral", "unstable")
    return tuple(sorted(found.values(), key=lambda each: order.index(each.stability)))


def _close(system: Autonomous, x: Array, other: Array, size: Array) -> bool:
    return bool((abs(x - other) <= DISTINCT * size)[system.active].all())


def _starts(
    system: Autonomous, base: Array, strains: Sequence[Mask]
) -> Iterator[tuple[Array, Mask, Mask | None]]:
    """Starting points, each with the states to solve for and those to keep above zero."""
    infected, active = system.infected, system.active
    start = np.where(infected, system.seeded, list(system.model.initial.values()))
    *_, (_, end) = system.follow(start, active, rtol=FOLLOWING_RTOL, steps=FOLLOWING_STEPS)
    yield np.where(infected, np.maximum(end, 0.0), end), active, None

    population = base @ sources(system)
    population = np.where(population > 0, population, system.scale)
    uninfected = np.where(base != 0, base, TRACE * system.scale)
    singly = strains if len(strains) <= MOST_STRAINS else ()
    for present in {mask.tobytes(): mask for mask in (infected, *singly)}.values():
        free = active & (present | ~infected)
        if (end[present] > 0).all():
            yield np.where(infected, present * end, end), free, present
        for prevalence in PREVALENCES:
            yield np.where(infected, present * prevalence * population, uninfected), free, present
