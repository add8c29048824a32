"""Read [costs], and check the totals of them and the windows of time that a total may have."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ocp.common.suggest import quoted, suggestion
from ocp.errors import InputError
from ocp.expr.tree import ALL, SPENT, Call, Expression, names, to_text, written_out
from ocp.model.controls import time_range
from ocp.model.entries import check_keys, text
from ocp.model.scope import Scope
from ocp.system.parts import SAME_TIME, Control, Cost, Pulse, costs_named

EXAMPLE = 'Write a rate like "0.5*u", or a payment like { at = "campaign", value = "2*nets" }.'


def cost(name: str, entry: Any, scope: Scope, pulses: Mapping[str, Pulse]) -> Cost:
    """The rate or the payment that `entry` gives."""
    family = scope.grouping.family_of(name)
    stem = family.key.stem if family else name
    if name == ALL or stem == ALL:
        raise InputError(f"{SPENT}({ALL}) stands for every cost together. Rename this one.")
    if name in scope.tables:
        raise InputError(f"duplicate name: {quoted(name)} is also {scope.noun(name)}. Rename one.")
    entry = entry if isinstance(entry, dict) else {"value": entry}
    check_keys(entry, ("value", "at", "label"))
    if "value" not in entry:
        raise InputError(f"the value is missing. {EXAMPLE}")
    value, label = scope.instant(entry["value"]), text(entry.get("label", ""), "label")
    if "at" not in entry:
        return Cost(value, family=stem, label=label)
    at = entry["at"]
    if not isinstance(at, str) or at not in pulses:
        advice = suggestion(at, pulses) if isinstance(at, str) else ""
        raise InputError(
            f"at must name a pulse.{advice} For money that is paid over a span of time, write a "
            "rate with if(...)."
        )
    # A definition has a value at all times, so one that uses a pulse's control is written out.
    value = written_out(value, scope.controlled)
    for used in names(value):
        varies = scope.tables.get(used) == "controls" and used not in scope.decisions
        if varies and used not in pulses[at].members:
            raise InputError(
                f"the pulse {at} does not use {used}, which so has no value at its times. Name the "
                f"pulse that does, or leave out at to pay for {used} as a rate."
            )
    return Cost(value, at, stem, label)


def check_spent(
    total: Call,
    scope: Scope,
    costs: Mapping[str, Cost],
    pulses: Mapping[str, Pulse],
    decisions: Mapping[str, Control],
) -> None:
    """Refuse a `spent(...)` of no cost, or one whose window a pulse could enter or leave."""
    subject, *window = total.arguments
    name = to_text(subject)
    if not costs:
        raise InputError(f"{SPENT}(...) adds up [costs], and there are none. {EXAMPLE}")
    if not (chosen := costs_named(costs, name)):
        known = [ALL, *dict.fromkeys(each.family for each in costs.values())]
        raise InputError(f"unknown cost {quoted(name)}.{suggestion(name, known)}")
    edges = [scope.constant_formula(each)[1] for each in window if not scope.is_end(each)]
    for pulse in dict.fromkeys(each.pulse for each in chosen if each.pulse and edges):
        for time in pulses[pulse].times:
            _check_side(pulse, time, edges, time_range(time, scope, decisions))


def _check_side(
    pulse: str, time: Expression, edges: list[float], span: tuple[float, float]
) -> None:
    """Refuse a payment whose time is optimised across an edge, where the total would jump."""
    for edge in edges:
        if span[0] < edge - SAME_TIME * abs(edge) <= span[1]:
            raise InputError(
                f"the pulse {pulse} at {to_text(time)} can come before t = {edge:g} or not, so its "
                f"payment could fall in either window. Bound that time to one side: below "
                f"{edge:g}, or from {edge:g} on."
            )
