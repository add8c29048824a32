"""Programmes of whole-number decisions that are small enough to enumerate.

Those with even numbers are coupled by travel. The others are independent districts that share a
budget.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.independent.enumeration import ROUGH, Lever, Programme

# The range of the number of plans, before any limit on money.
FEWEST, MOST = 2**9, 2**17


def draw(seed: int, number: int) -> Programme:
    """The programme that depends on these two numbers alone."""
    random, coupled = np.random.default_rng([seed, number]), number % 2 == 0
    while True:
        programme = _unlimited(random, coupled)
        if max(len(each.values) for each in programme.levers) ** programme.periods <= MOST:
            plans = math.prod(len(each.rows(programme.periods)) for each in programme.levers)
            if FEWEST <= plans <= MOST:
                return _limited(programme, random, coupled)


def _unlimited(random: np.random.Generator, coupled: bool) -> Programme:
    def some(low: float, high: float, count: int = 1) -> tuple[float, ...]:
        return tuple(float(f"{x:.3g}") for x in np.exp(random.uniform(*np.log([low, high]), count)))

    def values(low: float, high: float) -> tuple[float, ...]:
        (top,) = some(low, high)
        return (0.0, top) if random.random() < 0.7 else (0.0, round(top / 2, 3), top)

    count, periods = int(random.integers(2, 6)), int(random.choice([2, 3, 3, 4, 5, 6, 8, 12, 16]))
    people, levers = some(1e3, 1e4, count), list[Lever]()
    length = int(random.uniform(90, 240) / periods)
    for kind in ("tier", "mda", "jab", "clinic"):
        if random.random() < 0.5:
            listed, (price,) = values(0.3, 0.9), some(0.3, 3)
            rules: dict[str, Any] = {}
            if kind == "tier":
                price /= length
                rules["max_switches"] = (
                    int(random.integers(2, 7)) if random.random() < 0.4 else None
                )
                rules["min_periods"] = int(random.choice([1, 1, 2, 3]))
            if coupled and periods > 5:
                levers.append(Lever(kind, None, listed, round(price * sum(people), 1), **rules))
            else:
                prices = (round(price * (size + 1000), 1) for size in people)
                levers += [Lever(kind, d, listed, each, **rules) for d, each in enumerate(prices)]
    if not levers:
        return _unlimited(random, coupled)
    (gamma,) = some(0.04, 0.15)
    return Programme(
        people=people,
        beta=some(1.1 * gamma, 3 * gamma, count),
        infected=some(1e-3, 5e-2, count),
        gamma=gamma,
        waning=some(2e-3, 3e-2)[0],
        season=float(random.choice([0, 0.2, 0.5])),
        travel=some(0.02, 0.5)[0] if coupled else 0.0,
        periods=periods,
        length=length,
        levers=tuple(levers),
        exclusive={"mda", "jab"} <= {each.kind for each in levers} and random.random() < 0.6,
    )


def _limited(programme: Programme, random: np.random.Generator, coupled: bool) -> Programme:
    """The programme with a price on money or limits on it, and sometimes a limit on beds."""
    full = np.array([[[each.values[-1]] * programme.periods for each in programme.levers]])
    money = programme.money(full)[0]
    (idle, least), (high, low) = programme.simulated(np.vstack([0 * full, full]), ROUGH)
    limits = {}
    if priced := random.random() < 0.3:
        limits["weight"] = abs(idle - least) / money.sum() * random.uniform(0.5, 2)
    if not (coupled and priced):
        limits["budget"] = money.sum() * random.uniform(0.15, 0.65)
    if random.random() < 0.3:
        limits["early"] = money[0] * random.uniform(0.2, 0.7)
    if random.random() < 0.3 and high > 1.2 * low:
        limits["beds"] = low + (high - low) * random.uniform(0.3, 0.9)
    rounded: dict[str, Any] = {name: float(f"{value:.5g}") for name, value in limits.items()}
    return replace(programme, **rounded)


def document(programme: Programme) -> dict[str, Any]:
    """The programme as a model file would have it."""
    p, districts = programme, range(len(programme.people))

    def effort(kind: str, district: int) -> str:
        own = (k.name for k in p.levers if k.kind == kind and k.district in (None, district))
        return next(own, "0")

    everywhere = " + ".join(f"{p.people[d] / sum(p.people)!r}*I{d}" for d in districts)
    model: dict[str, Any] = {name: {} for name in ("initial", "definitions", "equations")}
    jumps, constraints = {}, {}
    for d in districts:
        tier, mda, jab, clinic = (effort(kind, d) for kind in ("tier", "mda", "jab", "clinic"))
        met = f"((1 - {p.travel})*I{d} + {p.travel}*({everywhere}))" if p.travel else f"I{d}"
        season = f"(1 + {p.season}*cos(2*pi*t/120))"
        model["initial"] |= {f"S{d}": 1 - p.infected[d], f"I{d}": p.infected[d]}
        model["definitions"][f"new{d}"] = f"{season}*{p.beta[d]}*(1 - {tier})*S{d}*{met}"
        model["equations"][f"S{d}"] = f"{p.waning}*(1 - S{d} - I{d}) - new{d}"
        model["equations"][f"I{d}"] = f"new{d} - {p.gamma}*(1 + {clinic})*I{d}"
        jumps |= {f"I{d}": f"I{d}*(1 - {mda})", f"S{d}": f"(S{d} + I{d}*{mda})*(1 - {jab})"}
        if p.exclusive:
            most = max(k.values[-1] for k in p.levers if k.kind in ("mda", "jab"))
            least = min(k.values[1] for k in p.levers if k.kind in ("mda", "jab"))
            constraints[f"one {mda}"] = f"{mda}*{jab} <= {least * least / most / 10}"
    controls, costs = {}, {}
    for lever in p.levers:
        entry: dict[str, Any] = {"values": list(lever.values)}
        cost: Any = f"{lever.price}*{lever.name}"
        if lever.kind == "tier":
            entry["step"] = p.length
            entry |= {"max_switches": lever.max_switches} if lever.max_switches else {}
            entry |= {"min_duration": lever.min_periods * p.length} if lever.min_periods > 1 else {}
        elif lever.kind == "clinic":
            entry["constant"], cost = True, f"{cost}*if(t < {p.length}, 1, 0)/{p.length}"
        else:
            cost = {"at": "round", "value": cost}
            model["pulses"] = {"round": {"every": p.length, **jumps}}
        controls[lever.name], costs[f"bill_{lever.name}"] = entry, cost
    limits = {"budget": "spent(all)", "early": f"spent(all, 0, {p.length})", "beds": "I0"}
    for name, total in limits.items():
        if math.isfinite(limit := getattr(p, name)):
            constraints[name] = f"{total} <= {limit}"
    infections = " + ".join(f"{p.people[d]}*new{d}" for d in districts)
    return model | {
        "horizon": p.periods * p.length,
        "minimize": f"integral({infections})" + f" + {p.weight}*spent(all)" * bool(p.weight),
        "controls": controls,
        "costs": costs,
        "constraints": constraints,
    }
