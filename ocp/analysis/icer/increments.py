"""Steps from one strategy to another, within their errors, and the rounds of ICER elimination."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from ocp.common.frozen import FrozenMap

# Relative error of a number taken as exact: reading it and a few operations each round it once.
ROUNDING = 4 * sys.float_info.epsilon


@dataclass(frozen=True)
class CostEffect:
    """A strategy to rank. Errors are absolute. Of tied points, the least `size` stands for all."""

    name: str
    cost: float
    effect: float
    cost_error: float = 0.0
    effect_error: float = 0.0
    size: int = 0


@dataclass(frozen=True)
class Elimination:
    """One round: the `icers` of the strategies left, in order of effect, and the one `removed`.

    Each ICER is against the strategy before. The first has none, nor has one of the same effect
    as that before. The last round is the frontier, and removes none. `errors` are absolute.
    """

    icers: Mapping[str, float | None]
    removed: str | None
    errors: Mapping[str, float] = field(repr=False)


def eliminations(points: Iterable[CostEffect], frontier: Collection[str]) -> Iterator[Elimination]:
    """The rounds that reach the `frontier` by removing one strategy at a time, as papers do."""
    # Of equal effects the dearer comes first, so that it is the one compared and removed.
    left = sorted(points, key=lambda p: (p.effect, -p.cost, p.name not in frontier))
    while True:
        steps = [(a, b) for a, b in pairwise(left) if not same_effect(a, b)]
        icers = dict.fromkeys(p.name for p in left) | {b.name: ratio(a, b) for a, b in steps}
        removed = _to_remove(left, icers, frontier)
        errors = {b.name: ratio_error(a, b) for a, b in steps}
        yield Elimination(FrozenMap(icers), removed, FrozenMap(errors))
        if removed is None:
            return
        left = [p for p in left if p.name != removed]


def _to_remove(
    left: Sequence[CostEffect], icers: Mapping[str, float | None], frontier: Collection[str]
) -> str | None:
    """The first strategy that repeats a neighbour's effect, or has a higher ICER than the next.

    Only those off the `frontier` count, since that was found with allowance for the errors.
    """
    for a, b in pairwise(left):
        own, following = icers[a.name], icers[b.name]
        if following is None:
            beaten = sorted((b, a), key=lambda p: -p.cost)
        else:
            beaten = [a] * (following <= 0 or (own is not None and own > following))
        if name := next((p.name for p in beaten if p.name not in frontier), None):
            return name
    return next((p.name for p in left if p.name not in frontier), None)


def cost_noise(p: CostEffect) -> float:
    return p.cost_error + ROUNDING * abs(p.cost)


def effect_noise(p: CostEffect) -> float:
    return p.effect_error + ROUNDING * abs(p.effect)


def same_cost(a: CostEffect, b: CostEffect) -> bool:
    return abs(a.cost - b.cost) <= cost_noise(a) + cost_noise(b)


def same_effect(a: CostEffect, b: CostEffect) -> bool:
    return abs(a.effect - b.effect) <= effect_noise(a) + effect_noise(b)


def ratio(a: CostEffect, b: CostEffect) -> float:
    return (b.cost - a.cost) / (b.effect - a.effect)


def ratio_error(a: CostEffect, b: CostEffect) -> float:
    """The absolute error, to first order, of the ICER of the step from `a` to `b`."""
    slope = abs(ratio(a, b))
    return (net_noise(a, slope) + net_noise(b, slope)) / abs(b.effect - a.effect)


def net_benefit(p: CostEffect, wtp: float) -> float:
    return wtp * p.effect - p.cost


def net_noise(p: CostEffect, wtp: float) -> float:
    return wtp * effect_noise(p) + cost_noise(p)
