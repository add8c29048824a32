"""Cost-effectiveness ranking, with strong and extended dominance.

The frontier is the lower convex hull of (effect, cost), from the cheapest strategy to the most
effective. Each comparison allows for the numerical errors of both sides, so noise decides nothing.
"""

from __future__ import annotations

import math
from bisect import bisect, insort
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import fields
from itertools import pairwise

from ocp.analysis.icer.increments import (
    CostEffect,
    cost_noise,
    effect_noise,
    net_benefit,
    net_noise,
    ratio,
    ratio_error,
    same_cost,
    same_effect,
)
from ocp.analysis.icer.present import Ranking
from ocp.analysis.icer.result import Dominance, Rank
from ocp.common.arguments import as_number, wrong_type
from ocp.errors import InputError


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
        **{b.name: ("frontier", ratio(a, b), (a.name,)) for a, b in pairwise(frontier)},
    }
    extra_cost = {b.name: b.cost - a.cost for a, b in pairwise(frontier)}
    extra_effect = {b.name: b.effect - a.effect for a, b in pairwise(frontier)}
    # Doing nothing costs what the cheapest strategy with no effect does, or else nothing.
    idle = (p for p in points if p.effect == 0)
    baseline = min(idle, key=lambda p: p.cost, default=CostEffect("", 0.0, 0.0))
    effective = {p.name for p in points if p.effect > effect_noise(p)}
    icer_errors = {b.name: ratio_error(a, b) for a, b in pairwise(frontier)}
    return Ranking(
        strategies=tuple(
            Rank(
                p.name,
                p.cost,
                p.effect,
                *places[p.name],
                net_benefit=None if wtp is None else net_benefit(p, wtp),
                incremental_cost=extra_cost.get(p.name),
                incremental_effect=extra_effect.get(p.name),
                acer=ratio(baseline, p) if p.name in effective else None,
                icer_error=icer_errors.get(p.name, 0.0),
                acer_error=ratio_error(baseline, p) if p.name in effective else 0.0,
            )
            for p in points
        ),
        frontier=tuple(p.name for p in frontier),
        wtp=wtp,
        recommended=None if wtp is None else _recommended(frontier, wtp).name,
        _points=tuple(points),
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


def _ties(points: Sequence[CostEffect]) -> dict[str, str]:
    """Each tied point, and the one that stands for it. Ties do not chain."""
    ordered = sorted(points, key=lambda p: p.size)
    reach = 4 * max(map(cost_noise, points))  # only so near in cost need points be compared
    distinct: list[tuple[float, int]] = []  # each one's cost and place in `ordered`, sorted
    ties = {}
    for index, point in enumerate(ordered):
        first = bisect(distinct, (point.cost - reach, -1))
        last = bisect(distinct, (point.cost + reach, index))
        near = (ordered[place] for place in sorted(place for _, place in distinct[first:last]))
        twin = next((p for p in near if same_cost(p, point) and same_effect(p, point)), None)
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
        if kept and (point.effect < kept[-1].effect or same_effect(point, kept[-1])):
            beaten[point.name] = kept[-1].name
            continue
        while kept and same_cost(point, kept[-1]):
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
            ratio(points[hull[-2]], points[hull[-1]]) > ratio(points[hull[-1]], point)
        ):
            hull.pop()
        hull.append(index)
    mixed = {}
    for first, last in pairwise(hull):
        a, b = points[first], points[last]
        slope = ratio(a, b)
        for p in points[first + 1 : last]:
            share = (p.effect - a.effect) / (b.effect - a.effect)
            excess = p.cost - a.cost - share * (b.cost - a.cost)
            segment_noise = (1 - share) * net_noise(a, slope) + share * net_noise(b, slope)
            if excess > net_noise(p, slope) + segment_noise:
                mixed[p.name] = (a.name, b.name)
    return [p for p in points if p.name not in mixed], mixed


def _recommended(frontier: Sequence[CostEffect], wtp: float) -> CostEffect:
    best = max(frontier, key=lambda p: net_benefit(p, wtp))
    least = net_benefit(best, wtp) - net_noise(best, wtp)
    return next(
        (p for p in reversed(frontier) if net_benefit(p, wtp) + net_noise(p, wtp) >= least), best
    )
