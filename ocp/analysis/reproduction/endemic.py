"""The search for equilibria with infection.

The trajectory from the initial state, or from heavy infection, leads to a stable one. Newton's
method on the infected states' growth per head, which the disease-free state does not satisfy,
finds others: a strain on its own, the centre of a cycle, the lower branch of a backward
bifurcation. It is a search, not a proof that there are no more.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ocp.analysis.reproduction.autonomous import TRACE, Autonomous, Equilibrium
from ocp.analysis.reproduction.disease_free import exchange_rates, neutral, sources
from ocp.analysis.reproduction.next_generation import just_infected
from ocp.numerics.arrays import Array, Mask

# A starting point, the states to solve for, and those to keep above zero.
Start: TypeAlias = tuple[Array, Mask, Mask | None]

FOLLOWING_RTOL = 1e-6  # the trajectory only has to come near: Newton's method does the rest
FOLLOWING_STEPS = 2000  # a stable state is reached in several hundred; a cycle never ends
FIRST_WINDOW = 100.0  # turnovers of the fastest infected state: about one wave
PREVALENCES = (0.3, 0.1, 0.02, 3e-3, 3e-4, 1e-5)  # starts on both sides of any usual endemic level
LEAST_SHARE = 1e-3  # of the commonest infected state: the start of one that an invasion misses
SPARED = 0.1  # the share of each population that heavy infection leaves susceptible
ABOVE = 1.5  # times the infection of an unstable equilibrium: clearly on its far side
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
    seen: list[Array] = []
    distinct: dict[object, Equilibrium] = {}
    population = populations(system, base)
    starts = list(_starts(system, base, population, strains))
    for start, free, present in starts:
        x = system.newton(start, free, system.conserved, system.conserved @ base, present)
        if x is None or not system.at_rest(x)[system.active].all():
            continue
        if x[system.infected].min() < 0 or has_died_out(system, x, population):
            continue
        if disease_free is not None and _close(system, x, disease_free, abs(x) + system.scale):
            continue
        if any(_close(system, x, other, abs(x)) for other in seen):
            continue
        seen.append(x)
        equilibrium = system.equilibrium(x, shown=system.active)
        if len(seen) == 1 and equilibrium.stability == "unstable":
            # It may be the threshold below a stable branch that no other start is near.
            above = np.where(system.infected, ABOVE * x, x)
            starts.append((_end(system, above), system.active, None))
        elif len(seen) == 1 and disease_free is not None and _is_stable(system, base):
            # Between two stable equilibria lies an unstable one: try halfway from each start.
            starts += [(np.sqrt(x * y), a, b) for y, a, b in starts[-len(PREVALENCES) :]]
        # Tied strains rest anywhere on a line, for which one point stands.
        key = (x > 0).tobytes() if equilibrium.stability == "neutral" else len(seen)
        distinct.setdefault(key, equilibrium)
    return in_order(distinct.values())


def in_order(equilibria: Iterable[Equilibrium]) -> tuple[Equilibrium, ...]:
    order = ("stable", "neutral", "unstable")
    return tuple(sorted(equilibria, key=lambda each: order.index(each.stability)))


def populations(system: Autonomous, base: Array) -> Array:
    """For each infected state, the size at `base` of the population that it is drawn from."""
    population = (base / system.kept(exchange_rates)) @ system.kept(sources)
    return np.where(population > 0, population, system.scale)


def has_died_out(system: Autonomous, x: Array, population: Array) -> bool:
    """Whether `x` cannot be told from a disease-free equilibrium.

    A model may have a whole line of those. Where it passes the threshold, any trace of infection
    is at rest to within rounding, and so are the states that the trace fills.
    """
    infected = system.infected
    if not x[infected].any():
        return True
    if (x > DISTINCT * population)[infected].any():
        return False
    cleared = np.where(infected, 0.0, x)
    rest = system.newton(cleared, system.active & ~infected, system.conserved[:0], x[:0])
    if rest is None or not system.at_rest(rest)[system.active].all():
        return False
    unnoticed = _close(system, cleared, rest, abs(x) + system.scale)
    return unnoticed or drains(system, cleared, x - cleared)


def drains(system: Autonomous, x: Array, infection: Array) -> bool:
    """Whether a trace of `infection` at `x` uses up a total that nothing restores."""
    others = system.active & ~(system.infected & (x == 0))
    totals = neutral(system, x, others)[0]
    flows = np.nan_to_num(system.jacobian(np.where(others, x, just_infected(system, x))))
    net, gross = totals @ flows @ infection, abs(totals) @ abs(flows) @ infection
    return bool((abs(net) > DISTINCT * gross).any())


def _close(system: Autonomous, x: Array, other: Array, size: Array) -> bool:
    return bool((abs(x - other) <= DISTINCT * size)[system.active].all())


def _is_stable(system: Autonomous, x: Array) -> bool:
    return system.equilibrium(just_infected(system, x), shown=system.active).growth_rate <= 0


def _end(system: Autonomous, start: Array) -> Array:
    end = system.follow(
        start, system.active, turnovers=FIRST_WINDOW, rtol=FOLLOWING_RTOL, steps=FOLLOWING_STEPS
    )
    return np.where(system.infected, np.maximum(end, 0.0), end)


def _starts(
    system: Autonomous, base: Array, population: Array, strains: Sequence[Mask]
) -> Iterator[Start]:
    infected, active = system.infected, system.active
    end = _end(system, np.where(infected, system.seeded, list(system.model.initial.values())))
    yield end, active, None

    if (end < TRACE * population)[infected].all():  # it died out, but might not from higher up
        heavy = np.where(infected, population / infected.sum(), SPARED * base)
        yield _end(system, heavy), active, None

    uninfected = np.where(base != 0, base, TRACE * system.scale)
    jacobian = np.nan_to_num(system.jacobian(just_infected(system, base)))
    singly = strains if len(strains) <= MOST_STRAINS else ()
    for present in {mask.tobytes(): mask for mask in (infected, *singly)}.values():
        free = active & (present | ~infected)
        if (end[present] > 0).all():
            yield np.where(infected, present * end, end), free, present
        # The infected states start in the proportions in which they would invade.
        values, vectors = np.linalg.eig(jacobian[np.ix_(present, present)])
        shares = np.zeros(len(base))
        shares[present] = abs(vectors[:, values.real.argmax()]) / population[present]
        shares = present * np.maximum(shares / shares.max(), LEAST_SHARE)
        for prevalence in PREVALENCES:
            start = np.where(infected, prevalence * shares * population, uninfected)
            # The other states first come to rest under that much infection, if they can.
            rested = system.newton(start, active & ~infected, system.conserved[:0], base[:0])
            yield start if rested is None else rested, free, present
