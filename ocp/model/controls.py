"""Read the controls, with their bounds or their values, and the strategies that use them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ocp.common.frozen import FrozenMap
from ocp.common.limits import MAX_FREE_SWITCHES, MAX_VALUES
from ocp.common.suggest import listed, quoted
from ocp.errors import InputError
from ocp.expr.tokens import normal_name
from ocp.expr.tree import HORIZON, JUMPS, TIME, Expression, calls, evaluate, names, names_used, walk
from ocp.model.entries import check_keys, flag, infinity, kind_of, name_list, text, value_of
from ocp.model.schema import WHOLE_KEYS
from ocp.model.scope import Scope
from ocp.model.sections import NO_CONTROL, check_order, chosen_controls, uses_parameters
from ocp.system.parts import CONSTANT, OPTIMAL, Control, Horizon, Selection, Series
from ocp.system.whole import broken_rule, nearest, switch_times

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
    entry = {"label": value} if isinstance(value, str) else value
    if not isinstance(entry, dict):
        raise InputError(
            f"found {kind_of(value)}. Write a label in quotes, or {{ min = 0, max = 1 }}."
        )
    check_keys(entry, ("label", "min", "max", "off", "step", CONSTANT, *WHOLE_KEYS))
    # A scenario, or a member of a family, removes an inherited key with false.
    entry = {key: each for key, each in entry.items() if each is not False or key == "label"}
    if "values" in entry:
        return _whole_control(name, entry, timeline)
    for key in (key for key in WHOLE_KEYS if key in entry):
        raise InputError(
            f"{key} is for a control that switches between a few values. List them, like "
            f"values = [0, 1], or remove {key}."
        )
    return _real_control(name, entry, timeline)


def _real_control(name: str, entry: dict[str, Any], timeline: Timeline) -> Control:
    scope = timeline.scope
    numbers = {"min": 0.0, "max": 1.0}
    formulas, varying = dict[str, Expression](), dict[str, Expression]()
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


def _whole_control(name: str, entry: dict[str, Any], timeline: Timeline) -> Control:
    """The control with its `values`. Bounds may stand beside them, as a scenario inherits those."""
    values = _values(entry["values"], timeline.scope)
    stated = _real_control(name, {"min": "-inf", "max": "inf", **entry}, timeline)
    for key in stated.varying:
        relation = "<=" if key == "max" else ">="
        raise InputError(
            f"a control with values cannot have a {key} that varies in time. Write it as a "
            f'constraint, "{name} {relation} {entry[key]}".'
        )
    for value in (each for each in values if not stated.min <= each <= stated.max):
        key = "min" if value < stated.min else "max"
        raise InputError(
            f"the value {value:g} lies beyond {key} = {getattr(stated, key):g}. Write {key} = "
            f"{value:g}, or remove that value."
        )
    off = stated.off if "off" in entry else min(values, key=abs)
    if values[0] < off < values[-1] and off not in values:
        raise InputError(f"off = {off:g} is not one of its values. Add it to them, or choose one.")
    whole = replace(stated, min=values[0], max=values[-1], off=off, formulas=FrozenMap())
    return _with_switches(replace(whole, values=values), entry, timeline.scope)


def _values(written: Any, scope: Scope) -> tuple[float, ...]:
    """The distinct values, in rising order. Two formulas may happen to have the same value."""
    if not isinstance(written, list) or len(written) < 2:
        raise InputError("values must list two numbers or more, like values = [0, 1].")
    if len(written) > MAX_VALUES:
        raise InputError(
            f"{len(written):,} values are over the limit of {MAX_VALUES}. Use fewer, or give min "
            "and max in their place."
        )
    pairs = [scope.constant(each) for each in written]
    for k, pair in enumerate(pairs):
        if pair in pairs[:k]:
            raise InputError(f"values lists {pair[1]:g} twice. Remove one, or correct it.")
    return tuple(sorted({value for _, value in pairs}))


def _with_switches(control: Control, entry: dict[str, Any], scope: Scope) -> Control:
    """The control with its `max_switches` and `min_duration`."""
    rules = {key: scope.constant(entry[key])[1] for key in WHOLE_KEYS[1:] if key in entry}
    for key in rules if control.constant else ():
        raise InputError(f"a constant control never switches. Remove {key}, or constant.")
    most, least = rules.get("max_switches"), rules.get("min_duration")
    if most is not None and not (most >= 1 and most.is_integer()):
        raise InputError(f"max_switches is {most:g}. Give a whole number from 1 up.")
    if most and most > MAX_FREE_SWITCHES and not control.step:
        raise InputError(
            f"max_switches = {most:g} is over the limit of {MAX_FREE_SWITCHES} for switches at "
            "any time. Use fewer, or give it a step."
        )
    if least is not None and least <= 0:
        raise InputError(f"min_duration is {least:g}. Give a time above 0, or leave it out.")
    count = None if most is None else int(most)
    return replace(control, max_switches=count, min_duration=least or 0.0)


def check_timing(control: Control) -> None:
    """Refuse a control with values, which no pulse uses, if nothing limits its switches."""
    if control.switches_freely and control.max_switches is None:
        raise InputError(
            "it has values, and could switch between them without end. Give it a step, such as "
            "step = 7; or max_switches = 2, to optimise when it switches; or constant = true."
        )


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
    if control.values:
        _check_whole(name, control, times, values)
    for time, value, low, high in zip(times, values, *bounds, strict=True):
        slack = 1e-12 * abs(value)
        if not low - slack <= value <= high + slack and value != control.off:
            when = f" at t = {time:g}" * bool(control.varying or timeline.scope.roots(expression))
            raise InputError(
                f"{name} is {value:g}{when}, outside its bounds of {low:g} to {high:g}. "
                "Correct it, or widen the bounds under [controls]."
            )
    return expression


def _check_whole(name: str, control: Control, times: list[float], levels: list[float]) -> None:
    """Refuse a given effort, sampled at `times`, that its values or their rules do not allow."""
    exact = []
    for level in levels:
        exact.append(level if level == control.off else nearest(control, level))
        if not math.isclose(level, exact[-1], rel_tol=ROUNDING):
            values = listed(f"{each:g}" for each in control.values)
            raise InputError(
                f"{name} is {level:g}, which is not one of its values, {values}. Correct it, or "
                "add it to them under [controls]."
            )
    # The samples lie just beside the times in a condition, and so miss them by a little.
    if rule := broken_rule(control, switch_times(control, times, exact), times[-1] / SAMPLES):
        raise InputError(f"{name} {rule}. Correct it, or change that under [controls].")
