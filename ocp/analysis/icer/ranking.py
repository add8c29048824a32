"""Cost-effectiveness ranking, with strong and extended dominance.

The frontier is the lower convex hull of (effect, cost), from the cheapest strategy to the most
effective. Each comparison allows for the numerical errors of both sides, so noise decides nothing.
"""

from __future__ import annotations

import math
import sys
from bisect import bisect, insort
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise

from ocp.analysis.icer.present import Ranking
from ocp.analysis.icer.result import Dominance, Rank
from ocp.common.arguments import as_number, wrong_type
from ocp.errors import InputError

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


def rank(
    strategies: Iterable[CostEffect | tuple[str, float, float]], *, wtp: float | None = None
) -> Ranking:
    """Rank rows of (name, cost, effect), where more effect is better.

    With a willingness to pay, `wtp`, each row gets its net benefit, wtp × effect − cost, and the
    best is recommended. At a threshold equal to an ICER, the more effective strategy is.
    """
    if not isinstance(strategies, Iterable):
        raise wrong_type("The strategies", "rows of (name, cost, effect)", strategies)
    points = list(map(_point, strategies))
    _check(points, wtp)
    ties = _ties(points)
    efficient, beaten = _strong_dominance([p for p in points if p.name not in ties])
    frontier, mixed = _extended_dominance(efficient)
    places: dict[str, tuple[Dominance, float | None, tuple[str, ...]]] = {
        **{name: ("tied", None, (other,)) for name, other in ties.items()},
        **{name: ("dominated", None, (other,)) for name, other in beaten.items()},
        **{name: ("extendedly_dominated", None, pair) for name, pair in mixed.items()},
        frontier[0].name: ("frontier", None, ()),
        **{b.name: ("frontier", _icer(a, b), (a.name,)) for a, b in pairwise(frontier)},
    }
    extra_cost = {b.name: b.cost - a.cost for a, b in pairwise(frontier)}
    extra_effect = {b.name: b.effect - a.effect for a, b in pairwise(frontier)}
    # Doing nothing costs what the cheapest strategy with no effect does, or else nothing.
    idle = (p for p in points if p.effect == 0)
    baseline = min(idle, key=lambda p: p.cost, default=CostEffect("", 0.0, 0.0))
    effective = {p.name for p in points if p.effect > _effect_noise(p)}
    icer_errors = {b.name: ratio_error(a, b) for a, b in pairwise(frontier)}
    return Ranking(
        strategies=tuple(
            Rank(
                p.name,
                p.cost,
                p.effect,
                *places[p.name],
                net_benefit=None if wtp is None else _net(p, wtp),
                incremental_cost=extra_cost.get(p.name),
                incremental_effect=extra_effect.get(p.name),
                acer=_icer(baseline, p) if p.name in effective else None,
                icer_error=icer_errors.get(p.name, 0.0),
                acer_error=ratio_error(baseline, p) if p.name in effective else 0.0,
            )
            for p in points
        ),
        frontier=tuple(p.name for p in frontier),
        wtp=wtp,
        recommended=None if wtp is None else _recommended(frontier, wtp).name,
    )


def _point(row: object) -> CostEffect:
    if isinstance(row, CostEffect):
        return row
    cells = tuple(row) if isinstance(row, Iterable) and not isinstance(row, str) else ()
    if not 3 <= len(cells) <= len(fields(CostEffect)):
        raise InputError(
            "Each strategy must be a row of (name, cost, effect). For a file or a DataFrame, "
            "use ocp.icer."
        )
    for cell in cells[1:]:
        if not hasattr(cell, "__float__"):
            raise wrong_type(f'The cost and effect of "{cells[0]}"', "numbers", cell)
    return CostEffect(*cells)


def check_wtp(wtp: float | None) -> None:
    if wtp is not None and not 0 <= as_number("wtp", wtp) < math.inf:
        raise InputError(f"Willingness to pay must be a finite number, 0 or more, not {wtp:g}.")


def _check(points: Sequence[CostEffect], wtp: float | None) -> None:
    check_wtp(wtp)
    if not points:
        raise InputError("There is no strategy to rank.")
    name, count = Counter(p.name for p in points).most_common(1)[0]
    if count > 1:
        raise InputError(f'{count} strategies are named "{name}". Give each its own name.')
    for p in points:
        if not all(map(math.isfinite, (p.cost, p.effect, p.cost_error, p.effect_error))):
            raise InputError(f'The cost and effect of "{p.name}" must be finite numbers.')
        if min(p.cost_error, p.effect_error) < 0:
            raise InputError(f'The errors of "{p.name}" cannot be negative.')


def _cost_noise(p: CostEffect) -> float:
    return p.cost_error + ROUNDING * abs(p.cost)


def _effect_noise(p: CostEffect) -> float:
    return p.effect_error + ROUNDING * abs(p.effect)


def _same_cost(a: CostEffect, b: CostEffect) -> bool:
    return abs(a.cost - b.cost) <= _cost_noise(a) + _cost_noise(b)


def _same_effect(a: CostEffect, b: CostEffect) -> bool:
    return abs(a.effect - b.effect) <= _effect_noise(a) + _effect_noise(b)


def _icer(a: CostEffect, b: CostEffect) -> float:
    return (b.cost - a.cost) / (b.effect - a.effect)


def ratio_error(a: CostEffect, b: CostEffect) -> float:
    """The absolute error, to first order, of the ICER of the step from `a` to `b`."""
    slope = abs(_icer(a, b))
    return (_net_noise(a, slope) + _net_noise(b, slope)) / abs(b.effect - a.effect)


def _net(p: CostEffect, wtp: float) -> float:
    return wtp * p.effect - p.cost


def _net_noise(p: CostEffect, wtp: float) -> float:
    return wtp * _effect_noise(p) + _cost_noise(p)


def _ties(points: Sequence[CostEffect]) -> dict[str, str]:
    """Each tied point, and the one that stands for it. Ties do not chain."""
    ordered = sorted(points, key=lambda p: p.size)
    reach = 4 * max(map(_cost_noise, points))  # only so near in cost need points be compared
    distinct: list[tuple[float, int]] = []  # each one's cost and place in `ordered`, sorted
    ties = {}
    for index, point in enumerate(ordered):
        first = bisect(distinct, (point.cost - reach, -1))
        last = bisect(distinct, (point.cost + reach, index))
        near = (ordered[place] for place in sorted(place for _, place in distinct[first:last]))
        twin = next((p for p in near if _same_cost(p, point) and _same_effect(p, point)), None)
        if twin is None:
            insort(distinct, (point.cost, index))
        else:
            ties[point.name] = twin.name
    return ties


def _strong_dominance(points: Sequence[CostEffect]) -> tuple[list[CostEffect], dict[str, str]]:
    """The points that rise clearly in both cost and effect, and who beats each of the rest."""
    kept: list[CostEffect] = []
    beaten = {}
    for point in sorted(points, key=lambda p: (p.cost, -p.effect)):
        if kept and (point.effect < kept[-1].effect or _same_effect(point, kept[-1])):
            beaten[point.name] = kept[-1].name
            continue
        while kept and _same_cost(point, kept[-1]):
            beaten[kept.pop().name] = point.name
        kept.append(point)
    return kept, beaten


def _extended_dominance(
    points: list[CostEffect],
) -> tuple[list[CostEffect], dict[str, tuple[str, str]]]:
    """The frontier, and for each point clearly above it, the ends of the segment below."""
    hull: list[int] = []
    for index, point in enumerate(points):
        while len(hull) > 1 and (
            _icer(points[hull[-2]], points[hull[-1]]) > _icer(points[hull[-1]], point)
        ):
            hull.pop()
        hull.append(index)
    mixed = {}
    for first, last in pairwise(hull):
        a, b = points[first], points[last]
        slope = _icer(a, b)
        for p in points[first + 1 : last]:
            share = (p.effect - a.effect) / (b.effect - a.effect)
            excess = p.cost - a.cost - share * (b.cost - a.cost)
            segment_noise = (1 - share) * _net_noise(a, slope) + share * _net_noise(b, slope)
            if excess > _net_noise(p, slope) + segment_noise:
                mixed[p.name] = (a.name, b.name)
    return [p for p in points if p.name not in mixed], mixed


def _recommended(frontier: Sequence[CostEffect], wtp: float) -> CostEffect:
    best = max(frontier, key=lambda p: _net(p, wtp))
    least = _net(best, wtp) - _net_noise(best, wtp)
    return next((p for p in reversed(frontier) if _net(p, wtp) + _net_noise(p, wtp) >= least), best)
