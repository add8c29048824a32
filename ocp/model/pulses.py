"""Read the pulses. A control that only pulses use becomes one decision for each of their times.

A constraint on such controls becomes one constraint for each of those times.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ocp.common.frozen import FrozenMap
from ocp.common.limits import MAX_AMOUNTS, MAX_PULSES
from ocp.common.suggest import quoted, suggestion
from ocp.errors import InputError
from ocp.expr.tokens import normal_name
from ocp.expr.tree import (
    HORIZON,
    TIME,
    TOTALS,
    Call,
    Expression,
    Name,
    Number,
    calls,
    minus,
    names,
    substitute,
    to_text,
    written_out,
)
from ocp.model.controls import ROUNDING, Timeline, time_range
from ocp.model.entries import kind_of, text, value_of
from ocp.model.families import PULSE_KEYS
from ocp.model.sections import check_order
from ocp.system.parts import Constraint, Control, Pulse

EXAMPLE = "Give its times, like at = [30, 60], or every = 365 with first = 120."
TOO_MANY = (
    f"the pulses are over the limit of {MAX_PULSES:,}, or the values that their controls take are "
    f"over that of {MAX_AMOUNTS:,}. Use fewer, or write frequent ones as a rate in [equations]."
)


class PulseReader:
    def __init__(self, timeline: Timeline, controls: Mapping[str, Control]) -> None:
        self._timeline, self._scope, self._controls = timeline, timeline.scope, controls
        self._end = timeline.horizon.max if timeline.horizon else math.inf
        # For each control that pulses use, the name of its value at each time.
        self._values: dict[str, dict[Expression, str]] = {}
        self._decisions: dict[str, Control] = {}
        self._count, self._places = 0, {name: k for k, name in enumerate(controls)}

    @property
    def pulsed(self) -> dict[str, tuple[str, ...]]:
        return {name: tuple(values.values()) for name, values in self._values.items()}

    def controls(self) -> dict[str, Control]:
        """The model's controls, with each that pulses use replaced by its values."""
        pulsed, known = self.pulsed, {**self._controls, **self._decisions}
        return {k: known[k] for name in self._controls for k in pulsed.get(name, (name,))}

    def read(self, name: str, entry: Any) -> Pulse:
        scope = self._scope
        if not isinstance(entry, dict):
            raise InputError(
                f"found {kind_of(entry)}. A pulse is a table of its own, like [pulses.campaign]."
            )
        changes = {}
        for key, value in entry.items():
            if key in PULSE_KEYS:
                continue
            if scope.tables.get(state := normal_name(key)) != "equations":
                states = [each for each, table in scope.tables.items() if table == "equations"]
                advice = suggestion(state, [*states, *PULSE_KEYS])
                raise InputError(f"{quoted(key)} is not a state, so it cannot jump.{advice}")
            # A definition has a value at all times, so one with a pulse's control is written out.
            try:
                changes[state] = written_out(scope.instant(value), scope.controlled)
            except InputError as error:
                raise InputError(f"for {state}, {error}") from None
        if not changes:
            raise InputError('it changes no state. Give a new value, like I = "I*(1 - cover)".')
        times = self._times(entry)
        used = {each for change in changes.values() for each in names(change)} - scope.decisions
        own = sorted(used & self._places.keys(), key=self._places.__getitem__)
        self._count += len(times)
        if self._count > MAX_PULSES or len(self._decisions) + len(own) * len(times) > MAX_AMOUNTS:
            raise InputError(TOO_MANY)
        members = {u: self._members(u, times) for u in own}
        label = text(entry.get("label", ""), "label") or name
        return Pulse(label, times, FrozenMap(changes), FrozenMap(members))

    def at_each_time(self, name: str, constraint: Constraint) -> dict[str, Constraint]:
        """The constraint itself or, if it uses pulses' controls, its form at each of their times.

        A control is off at the times of another's pulse. Forms are numbered if there are several.
        """
        scope, sides = self._scope, [constraint.left, constraint.right]
        used = {each for side in sides for each in scope.roots(side)} if self._values else set()
        pulsed = sorted(each for each in used if each in self._values)
        if not pulsed or any(calls(side, *TOTALS) for side in sides):
            return {name: constraint}
        for other in sorted(used - scope.decisions - {*pulsed, TIME}):
            raise InputError(
                f"{pulsed[0]} has a value only at its pulse's times, so it cannot be compared with "
                f"{other}, which is {scope.noun(other)}. Add a state with initial value 0 and "
                'equation "0", let the pulse set it to the amount that is limited, and limit that.'
            )
        rounds = self._rounds(pulsed)
        if len(pulsed) > 1 and rounds and all(len(each) == 1 for each in rounds.values()):
            raise InputError(
                f"it holds at each time of a pulse, but {pulsed[0]} and {pulsed[1]} never come at "
                "the same time. Limit each alone, or let their pulses add them to a state, and "
                "limit its final value."
            )
        off: dict[str, Expression] = {u: Number(self._controls[u].off) for u in pulsed}
        sides, forms = [written_out(side, scope.definitions) for side in sides], {}
        for number, (time, members) in enumerate(rounds.items(), start=1):
            left, right = (substitute(side, {**off, **members, TIME: time}) for side in sides)
            own = name if len(rounds) == 1 else f"{name}_{number}"
            written = f"{constraint.text} at t = {to_text(time)}"
            forms[own] = Constraint(written, left, constraint.relation, right, path=False)
        return forms

    def _rounds(self, pulsed: list[str]) -> dict[Expression, dict[str, Expression]]:
        """For each time of these controls' pulses, the name of the value of each that acts then."""
        rounds: dict[Expression, dict[str, Expression]] = {}
        for name in pulsed:
            for time, member in self._values[name].items():
                if not self._scope.roots(time):  # so that 365 and 0 + 1*365 are one time
                    time = Number(float(f"{value_of(time, self._scope.constants):.15g}"))
                if name in rounds.setdefault(time, {}):
                    raise InputError(
                        f"{name} takes two values at t = {to_text(time)}. Write that time in the "
                        "same way in both of its pulses."
                    )
                rounds[time][name] = Name(member)
        return rounds

    def _times(self, entry: dict[str, Any]) -> tuple[Expression, ...]:
        """The pulse's times, less those that must fall after the horizon."""
        if ("at" in entry) == ("every" in entry):
            problem = "both at and every" if "at" in entry else "no times"
            raise InputError(f"it has {problem}. {EXAMPLE}")
        if "every" in entry:
            return self._repeated(entry)
        if {"first", "last"} & set(entry):
            raise InputError(f"first and last go with every, and not with at. {EXAMPLE}")
        given = entry["at"] if isinstance(entry["at"], list) else [entry["at"]]
        times = [self._time(each) for each in given]
        if not times or len(times) > MAX_PULSES:
            raise InputError(TOO_MANY if times else f"at is empty. {EXAMPLE}")
        for place, time in enumerate(times):
            if time in times[:place]:
                raise InputError(f"the time {to_text(time)} is listed twice. Remove one.")
            if (latest := self._range(time)[1]) < 0:
                raise InputError(f"it comes at t = {latest:g}, but pulses begin at t = 0.")
        return tuple(each for each in times if self._range(each)[0] <= self._end * (1 + ROUNDING))

    def _repeated(self, entry: dict[str, Any]) -> tuple[Expression, ...]:
        """The times that `every` gives. One on the horizon itself belongs to the next period."""
        every, period = self._scope.constant(entry["every"])
        first = self._time(entry.get("first", 0.0))
        if period <= 0:
            raise InputError(f"every is {period:g}. Give a period above 0.")
        earliest, latest = self._range(first)
        if latest < 0:
            raise InputError(f"first is {latest:g}, but pulses begin at t = 0.")
        end = self._end * (1 - ROUNDING)
        count = (end - earliest) / period
        if "last" in entry:
            count = min(count, self._repeats(first, self._time(entry["last"]), period))
        elif end == math.inf:
            raise InputError("it would repeat for ever. Give last, or a horizon with a finite end.")
        if not count < MAX_PULSES:
            raise InputError(TOO_MANY)
        later = (Call("*", (Number(float(k)), every)) for k in range(1, math.floor(count) + 1))
        return (first, *(Call("+", (first, each)) for each in later)) if count >= 0 else ()

    def _repeats(self, first: Expression, last: Expression, period: float) -> float:
        """The number of repeats after the first, which must not depend on a decision."""
        spans = self._range(minus(last, first))
        fewest, most = (min(span / period + 1e3 * ROUNDING, MAX_PULSES) // 1 for span in spans)
        if most < 0:
            raise InputError("last comes before first. Swap them.")
        if fewest != most:
            raise InputError(
                "the number of pulses from first to last would depend on a control. Write last "
                f'in terms of first, like "{to_text(first)} + {2 * period:g}", or leave it out.'
            )
        return most

    def _time(self, value: Any) -> Expression:
        time = self._scope.decided(self._scope.instant(value))
        follows = any(map(self._scope.is_horizon, self._scope.roots(time)))
        if follows and self._range(minus(time, Name(HORIZON)))[0] >= 0:
            raise InputError(
                f"the time {to_text(time)} is never before the free horizon, so nothing can follow "
                "it. Write its effect into final(...), or give an earlier time."
            )
        return time

    def _range(self, time: Expression) -> tuple[float, float]:
        return time_range(time, self._scope, self._timeline.with_horizon(self._controls))

    def _members(self, name: str, times: tuple[Expression, ...]) -> tuple[str, ...]:
        """The name of the control's value at each time. Pulses at one time share it."""
        control, values = self._controls[name], self._values.setdefault(name, {})
        for key in (k for k in ("step", "max_switches", "min_duration") if getattr(control, k)):
            raise InputError(f"{name} takes one value at each pulse, so remove its {key}.")
        for time in times:
            if time in values:
                continue
            values[time] = member = f"{name}_{len(values) + 1}"
            if member in self._scope.tables:
                raise InputError(
                    f"the values of {name} are called {name}_1, {name}_2 and so on, but "
                    f"{member} is also {self._scope.noun(member)}. Rename one of them."
                )
            self._decisions[member] = replace(
                self._at(name, time), label=f"{control.label}, round {len(values)}", constant=True
            )
        return tuple(values[time] for time in times)

    def _at(self, name: str, time: Expression) -> Control:
        """The control with the bounds that it has at `time`."""
        control = self._controls[name]
        if not control.varying:
            return control
        if self._scope.roots(time):
            raise InputError(
                f"its time is optimised, so the bounds of {name} cannot vary in time. Make them "
                f"constant, and multiply {name} by if(...) in the pulse."
            )
        when = value_of(time, self._scope.constants)
        (low,), (high,) = self._timeline.bounds(control, [when])
        check_order(low, high, f" of {name} at t = {when:g}")
        return replace(control, min=low, max=high, varying=FrozenMap())
