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
from ocp.analysis.reproduction.disease_free import Linearised, exchange_rates, sources
from ocp.analysis.reproduction.next_generation import just_infected
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.batches import among, finite, product

# Each sample's starting point, which is NaN if it has none; the states to solve for; and those to
# keep above zero.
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
) -> list[tuple[Equilibrium, ...]]:
    """Each sample's equilibria: stable ones first, led by the one that the initial state reaches.

    `disease_free` is None if this system has no such state.
    """
    base = system.initial if disease_free is None else disease_free
    population = populations(system, base)
    if not system.shape:
        system, base, population = system.taken(np.newaxis), base[None], population[None]
    seen: list[Array] = []
    distinct: list[dict[object, Equilibrium]] = [{} for _ in base]
    starts = list(_starts(system, base, population, strains))
    lightest = starts[-len(PREVALENCES) :]
    for start, free, present in starts:
        x = system.newton(start, free, system.conserved, base, present)
        new = system.at_rest(x)[:, system.active].all(axis=1)
        new &= (x[:, system.infected].min(axis=1) >= 0) & x[:, system.infected].any(axis=1)
        if disease_free is not None:
            new &= ~_close(system, x, base, abs(x) + system.scale)
        for other in seen:
            new &= ~_close(system, x, other, abs(x))
        below, bistable = np.zeros((2, len(x), 1), dtype=bool)
        for k in np.flatnonzero(new).tolist():
            if has_died_out(one := system.taken(k), x[k], population[k]):
                new[k] = False
                continue
            rest = one.equilibrium(x[k], shown=system.active)
            if not distinct[k]:
                below[k] = rest.stability == "unstable"
                bistable[k] = not below[k] and disease_free is not None and _is_stable(one, base[k])
            # Tied strains rest anywhere on a line, for which one point stands.
            key = (x[k] > 0).tobytes() if rest.stability == "neutral" else len(seen)
            distinct[k].setdefault(key, rest)
        if new.any():
            seen.append(np.where(new[:, None], x, np.nan))
        if below.any():
            # It may be the threshold below a stable branch that no other start is near.
            above = np.where(system.infected, ABOVE * x, x)
            starts.append((_end(system, np.where(below, above, np.nan)), system.active, None))
        if bistable.any():
            # Between two stable equilibria lies an unstable one: try halfway from each start.
            starts += [(np.where(bistable, np.sqrt(x * y), np.nan), a, b) for y, a, b in lightest]
    return [in_order(each.values()) for each in distinct]


def in_order(equilibria: Iterable[Equilibrium]) -> tuple[Equilibrium, ...]:
    order = ("stable", "neutral", "unstable")
    return tuple(sorted(equilibria, key=lambda each: order.index(each.stability)))


def populations(system: Autonomous, base: Array) -> Array:
    """For each infected state, the size at `base` of the population that it is drawn from."""
    population = product(system.kept(sources).mT, base / system.kept(exchange_rates))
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
    rest = system.newton(cleared, system.active & ~infected)
    if not system.at_rest(rest)[system.active].all():
        return False
    unnoticed = _close(system, cleared, rest, abs(x) + system.scale)
    return bool(unnoticed) or drains(system, cleared, x - cleared)


def drains(system: Autonomous, x: Array, infection: Array) -> bool:
    """Whether a trace of `infection` at `x` uses up a total that nothing restores."""
    others = system.active & ~(system.infected & (x == 0))
    totals = Linearised(system, x, others).neutral[0]
    flows = np.nan_to_num(system.jacobian(np.where(others, x, just_infected(system, x))))
    net, gross = totals @ flows @ infection, abs(totals) @ abs(flows) @ infection
    return bool((abs(net) > DISTINCT * gross).any())


def _close(system: Autonomous, x: Array, other: Array, size: Array) -> Mask:
    return np.asarray((abs(x - other) <= DISTINCT * size)[..., system.active].all(axis=-1))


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
    end = _end(system, np.where(infected, system.seeded, system.initial))
    yield end, active, None

    # Infection that died out might not from higher up.
    if (died := (end < TRACE * population)[:, infected].all(axis=1, keepdims=True)).any():
        heavy = np.where(infected, population / infected.sum(), SPARED * base)
        yield _end(system, np.where(died, heavy, np.nan)), active, None

    uninfected = np.where(base != 0, base, TRACE * system.scale)
    jacobian = finite(system.jacobian(just_infected(system, base)))
    singly = strains if len(strains) <= MOST_STRAINS else ()
    for present in {mask.tobytes(): mask for mask in (infected, *singly)}.values():
        free = active & (present | ~infected)
        if (lasts := (end[:, present] > 0).all(axis=1, keepdims=True)).any():
            yield np.where(lasts, np.where(infected, present * end, end), np.nan), free, present
        # The infected states start in the proportions in which they would invade.
        values, vectors = np.linalg.eig(among(jacobian, present))
        invading = abs(vectors[np.arange(len(base)), :, values.real.argmax(axis=1)])
        shares = np.zeros(base.shape)
        shares[:, present] = invading / population[:, present]
        shares = present * np.maximum(shares / shares.max(axis=1, keepdims=True), LEAST_SHARE)
        for prevalence in PREVALENCES:
            start = np.where(infected, prevalence * shares * population, uninfected)
            # The other states first come to rest under that much infection, if they can.
            rested = system.newton(start, active & ~infected)
            yield np.where(np.isnan(rested), start, rested), free, present
