"""Read the controls, with bounds that may vary in time, and the strategies that use them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ocp.common.frozen import FrozenMap
from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.expr.tokens import normal_name
from ocp.expr.tree import HORIZON, JUMPS, TIME, Expression, calls, evaluate, names, names_used, walk
from ocp.model.entries import check_keys, flag, infinity, kind_of, name_list, text, value_of
from ocp.model.scope import Scope
from ocp.model.sections import NO_CONTROL, check_order, chosen_controls, uses_parameters
from ocp.system.parts import CONSTANT, OPTIMAL, Control, Horizon, Selection, Series

# The times at which a formula of time is compared with a bound, beside the rows of its series.
SAMPLES = 1000
# Times that differ by this share of the horizon differ by rounding alone.
ROUNDING = 1e-12
# The values at which a decision that sets a time is tried.
TRIALS = 16


@dataclass(frozen=True)
class Timeline:
    """Evaluates formulas that depend on time alone."""

    scope: Scope
    series: Mapping[str, Series]
    horizon: Horizon | None
    # Whether short windows are sought. A stored model must open even if it fails in one.
    thorough: bool = True

    def with_horizon(self, controls: Mapping[str, Control]) -> Mapping[str, Control]:
        """`controls`, and the horizon if it is one more decision."""
        if self.horizon and self.scope.is_horizon(HORIZON) and HORIZON in self.scope.decisions:
            return {**controls, HORIZON: self.horizon.decision}
        return controls

    def formula(self, value: Any, what: str) -> Expression:
        scope = self.scope
        expression = scope.instant(value)
        for name in scope.roots(expression):
            if name != TIME and name not in self.series:
                raise InputError(
                    f"{quoted(name)} is {scope.noun(name)}, but {what} can depend only on time "
                    'and parameters. Write a limit like "u <= 0.1*S" under [constraints].'
                )
        if scope.roots(expression) and not (self.horizon and self.horizon.max < math.inf):
            raise InputError(f"{what} that varies in time needs a horizon with a finite end.")
        return expression

    def times(self, *formulas: Expression) -> list[float]:
        """The times at which `formulas` are checked: even ones, rows, and beside their numbers.

        A short window, such as 50 < t < 50.01, lies beside a number of its own condition.
        """
        end, scope = self.horizon.max if self.horizon else 0.0, self.scope
        rows = {t for each in self.series.values() for t in each.times[:SAMPLES]}
        used = names_used(formulas, scope.definitions)
        parts = [*formulas, *(each for name, each in scope.definitions.items() if name in used)]
        jumps = [jump for each in parts for jump in calls(each, *JUMPS) if self.thorough]
        for node in (node for jump in jumps for node in walk(jump)):
            if not scope.varying(names(node)):
                with suppress(ArithmeticError, ValueError):
                    time = evaluate(node, scope.constants)
                    rows |= {time - 1e-9 * end, time + 1e-9 * end}
        even = {end * k / SAMPLES for k in range(SAMPLES)} | {end * (1 - 1e-12)}
        return sorted({t for t in rows if 0 <= t < end} | even)

    def values(self, expression: Expression, times: list[float]) -> list[float]:
        scope, levels = self.scope, []
        used = names_used([expression], scope.definitions)
        formulas = {name: each for name, each in scope.definitions.items() if name in used}
        known = {name: each for name, each in scope.constants.items() if name in used}
        for time in times if scope.roots(expression) else times[:1]:
            known |= {TIME: time} | {k: each.at(time) for k, each in self.series.items()}
            for name, definition in (*formulas.items(), ("", expression)):
                known[name] = value_of(definition, known, f" at t = {time:g}")
            levels.append(known[""])
        return levels * (len(times) // len(levels))

    def bounds(self, control: Control, times: list[float]) -> list[list[float]]:
        return [
            self.values(control.varying[key], times)
            if key in control.varying
            else [getattr(control, key)] * len(times)
            for key in ("min", "max")
        ]


def time_range(
    time: Expression, scope: Scope, controls: Mapping[str, Control]
) -> tuple[float, float]:
    """The earliest and latest value of `time`, as each decision in turn runs through its range."""
    used = {name: controls[name] for name in scope.varying(names(time))}
    for name, each in used.items():
        if not math.isfinite(each.max - each.min):
            raise InputError(f"{name} sets its time, so give {name} a finite min and max.")
    point = scope.constants | {name: each.off for name, each in used.items()}
    ends = []
    for extreme in (min, max):
        for name, each in used.items():
            inner = (each.min + (each.max - each.min) * k / TRIALS for k in range(TRIALS))
            trials = (point | {name: value} for value in (*inner, each.max, each.off))
            point = extreme(trials, key=lambda values: value_of(time, values))
        ends.append(value_of(time, point))
    return ends[0], ends[1]


def control(name: str, value: Any, timeline: Timeline) -> Control:
    """The control that an entry of [controls] gives: a label, or a table of its keys."""
    entry, scope = {"label": value} if isinstance(value, str) else value, timeline.scope
    if not isinstance(entry, dict):
        raise InputError(
            f"found {kind_of(value)}. Write a label in quotes, or {{ min = 0, max = 1 }}."
        )
    check_keys(entry, ("label", "min", "max", "off", "step", CONSTANT))
    numbers, formulas, varying = {"min": 0.0, "max": 1.0}, {}, {}
    for key in ("min", "max", "off", "step"):
        bound = key in ("min", "max")
        if bound and (infinite := infinity(entry.get(key))):
            numbers[key] = infinite
        elif bound and key in entry and scope.varying(names(scope.instant(entry[key]))):
            varying[key] = timeline.formula(entry[key], "a bound")
            extreme = min if key == "min" else max
            numbers[key] = extreme(timeline.values(varying[key], timeline.times(varying[key])))
        elif key in entry:
            expression, numbers[key] = scope.constant(entry[key])
            if key != "step" and uses_parameters(expression, scope):
                formulas[key] = expression
    low, high = numbers["min"], numbers["max"]
    if low > high and not {"min", "max"} <= set(entry):
        raise InputError(
            f"crossed bounds: min = {low:g} is above max = {high:g}. "
            "Bounds default to [0, 1], so give both."
        )
    check_order(low, high)
    if low == math.inf or high == -math.inf:
        raise InputError("the bounds leave no finite value. Write min = -inf or max = inf.")
    if "off" not in numbers:
        numbers["off"] = min(max(0.0, low), high)
        nearest = "min" if low > 0 else "max" if high < 0 else None
        if nearest in formulas:
            formulas["off"] = formulas[nearest]
    if numbers.get("step", 1) <= 0:
        raise InputError(f"step is {numbers['step']:g}. Give a period above 0, or leave it out.")
    constant = flag(entry, CONSTANT)
    if constant and (varying or "step" in entry):
        raise InputError(
            "a constant control has one value for all times, so it can have no step, and no bound "
            "that varies in time. Remove one of them."
        )
    label = text(entry.get("label", ""), "label") or name
    checked = Control(label, low, high, numbers["off"], numbers.get("step"), FrozenMap(formulas))
    checked = replace(checked, constant=constant, varying=FrozenMap(varying))
    if varying:
        times = timeline.times(*varying.values())
        for time, low, high in zip(times, *timeline.bounds(checked, times), strict=True):
            check_order(low, high, f" at t = {time:g}")
    return checked


def strategy(
    name: str, value: Any, controls: Mapping[str, Control], timeline: Timeline
) -> Selection:
    """The strategy that a list of controls gives, or a table with each control's effort."""
    grouping = timeline.scope.grouping
    given = (
        value if isinstance(value, dict) else dict.fromkeys(name_list(value, "controls"), OPTIMAL)
    )
    members = {key: chosen_controls([key], controls, grouping) for key in given}
    efforts: dict[str, Expression | str] = {}
    for key in sorted(given, key=lambda key: -len(members[key])):  # a member overrides its family
        levels = given[key] if isinstance(given[key], list) else [given[key]] * len(members[key])
        if len(levels) != len(members[key]):
            raise InputError(
                f"{quoted(key)} has {len(members[key])} values, but {len(levels)} are given."
            )
        for member, level in zip(members[key], levels, strict=True):
            efforts[member] = _effort(member, controls[member], level, timeline)
    if name == NO_CONTROL and efforts:
        raise InputError(f'"{NO_CONTROL}" is the name of no control. Rename this strategy.')
    used = [each for each in controls if each in efforts]
    return Selection(used, {each: efforts[each] for each in used if efforts[each] != OPTIMAL})


def _effort(name: str, control: Control, level: Any, timeline: Timeline) -> Expression | str:
    word = normal_name(level).strip().lower() if isinstance(level, str) else ""
    pulsed = timeline.scope.grouping.owner(name) != name
    if word == OPTIMAL or (word == CONSTANT and control.constant and not pulsed):
        return OPTIMAL
    if word == CONSTANT:
        return CONSTANT
    try:
        expression = timeline.formula(level, "a given effort")
    except InputError as error:
        raise InputError(
            f'for {name}, {error} An effort is a number, a formula of t, "optimal" or "constant".'
        ) from None
    if control.constant and timeline.scope.roots(expression):
        advice = "a list with a number for each of its times" if pulsed else "a number"
        raise InputError(f"{name} takes one value, not a formula of time. Give {advice}.")
    times = timeline.times(expression, *control.varying.values())
    values, bounds = timeline.values(expression, times), timeline.bounds(control, times)
    for time, value, low, high in zip(times, values, *bounds, strict=True):
        slack = 1e-12 * abs(value)
        if not low - slack <= value <= high + slack and value != control.off:
            when = f" at t = {time:g}" * bool(control.varying or timeline.scope.roots(expression))
            raise InputError(
                f"{name} is {value:g}{when}, outside its bounds of {low:g} to {high:g}. "
                "Correct it, or widen the bounds under [controls]."
            )
    return expression
