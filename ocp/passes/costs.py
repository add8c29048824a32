"""`spent(...)` becomes the integral of its rates, plus a state that its payments add to.

The state is named as the total is written, so a message that names it names what the user wrote.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace

from ocp.common.frozen import FrozenMap
from ocp.expr.tree import (
    HORIZON,
    SPENT,
    Call,
    Expression,
    Name,
    Number,
    calls,
    evaluate,
    integral_between,
    joined,
    names,
    replaced,
    to_text,
)
from ocp.passes.rewriting import Pass
from ocp.system.parts import SAME_TIME, Pulse, Selection, costs_named
from ocp.system.system import System


def counted_costs(source: System, selection: Selection) -> Pass | None:
    """The pass after which no total names a cost."""
    return Pass(source, without_costs(source), selection) if source.costs else None


def without_costs(source: System) -> System:
    """The system with ordinary totals in place of each `spent(...)`."""
    totals: dict[Call, Expression] = {}
    # For each pulse and each set of its times, what each added state gains then.
    gains: dict[str, dict[tuple[int, ...], dict[str, Expression]]] = defaultdict(dict)
    states = []
    for call in dict.fromkeys(c for each in source.totals() for c in calls(each, SPENT)):
        subject, state = to_text(call.arguments[0]), to_text(call)
        amounts = defaultdict(list)
        for cost in costs_named(source.costs, subject):
            amounts[cost.pulse].append(cost.value)
        parts: list[Expression] = []
        if rates := amounts.pop("", None):
            parts.append(_integral(source, joined("+", rates), *call.arguments[1:]))
        due = {name: _rounds_within(source, name, *call.arguments[1:]) for name in amounts}
        for name in filter(due.get, amounts):
            gain = Call("+", (Name(state), *amounts[name]))
            gains[name].setdefault(due[name], {})[state] = gain
        if any(due.values()):
            states.append(state)
            parts.append(Call("final", (Name(state),)))
        totals[call] = joined("+", parts) if parts else Number(0.0)
    return replace(
        source.with_totals(lambda total: replaced(total, totals)),
        equations={**source.equations, **dict.fromkeys(states, Number(0.0))},
        initial={**source.initial, **dict.fromkeys(states, 0.0)},
        signed=source.signed.union(states),
        pulses={
            key: pulse
            for name, own in source.pulses.items()
            for key, pulse in _paying(name, own, gains[name]).items()
        },
        costs={},
    )


def _is_end(system: System, time: Expression) -> bool:
    return time == Name(HORIZON) and system.names_free_horizon


def _integral(system: System, rate: Expression, *window: Expression) -> Call:
    if not window:
        return Call("integral", (rate,))
    return integral_between(rate, window[0], None if _is_end(system, window[1]) else window[1])


def _rounds_within(system: System, pulse: str, *window: Expression) -> tuple[int, ...]:
    """The places of the pulse's times in the window, whose end is out unless it is the horizon."""
    times = system.pulses[pulse].times
    if not window:
        return tuple(range(len(times)))
    start, end = (evaluate(each, system.parameters) for each in window)
    start, end = start - SAME_TIME * abs(start), end - SAME_TIME * abs(end)
    if system.horizon and end >= system.horizon.max * (1 - 2 * SAME_TIME):
        end = math.inf
    # An optimised time stays on one side of each edge, so any values of its decisions will do.
    used = {name for time in times for name in names(time)}
    least = {k: system.controls[k].min for k in used if k in system.controls}
    values = {k: system.parameters[k] for k in used if k in system.parameters} | least
    return tuple(k for k, time in enumerate(times) if start <= evaluate(time, values) < end)


def _paying(
    name: str, pulse: Pulse, gains: dict[tuple[int, ...], dict[str, Expression]]
) -> dict[str, Pulse]:
    """The pulse with its payments. Those due at only some of its times are pulses just before it,
    and so see the same states."""
    pulses = {}
    for rounds, changes in gains.items():
        if len(rounds) == len(pulse.times):
            pulse = replace(pulse, changes=FrozenMap({**pulse.changes, **changes}))
            continue
        members = {u: tuple(each[k] for k in rounds) for u, each in pulse.members.items()}
        pulses[f"{name}: {next(iter(changes))}"] = replace(
            pulse,
            times=tuple(pulse.times[k] for k in rounds),
            changes=FrozenMap(changes),
            members=FrozenMap(members),
        )
    return {**pulses, name: pulse}
