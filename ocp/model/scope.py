"""The names of a model, and where each kind may be used."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

from ocp.common.limits import MAX_NAME_CHARACTERS
from ocp.common.provenance import Origins, entry_name
from ocp.common.suggest import did_you_mean, listed, quoted
from ocp.errors import InputError
from ocp.expr.advice import ENDS, FRACTIONAL, is_fractional, knowing
from ocp.expr.parser import RESERVED, check_points
from ocp.expr.tokens import is_name
from ocp.expr.tree import (
    HORIZON,
    POINT,
    SPENT,
    TIME,
    TOTALS,
    Call,
    Expression,
    Name,
    Number,
    calls,
    integral_between,
    names,
    names_used,
    operands,
    replaced,
    to_text,
    walk,
    written_out,
)
from ocp.model.entries import formula, value_of
from ocp.model.groups import Grouping

_NOUNS = {
    "parameters": "a parameter",
    "equations": "a state",
    "controls": "a control",
    "definitions": "a definition",
}


class Scope:
    """Filled in as a document is read. Its checks raise InputError without a location."""

    def __init__(self, grouping: Grouping) -> None:
        self.grouping = grouping
        self.tables: dict[str, str] = {}  # each name, and the table that declares it
        self.constants: dict[str, float] = {}
        self.used: set[str] = set()  # the names in the formulas that have been read
        self.decisions: set[str] = set()  # the constant controls
        self.definitions: Mapping[str, Expression] = {}
        self.final_times: list[Expression] = []  # the formulas that are the horizon

    def declare_horizon(self, *, free: bool) -> None:
        """Let formulas name the final time, unless a stored model has taken the name.

        A free one counts as a decision.
        """
        if HORIZON not in self.tables:
            self.tables[HORIZON] = "parameters"
            self.final_times.append(Name(HORIZON))
            self.decisions |= {HORIZON} if free else set()

    def is_horizon(self, name: str) -> bool:
        return name == HORIZON and Name(HORIZON) in self.final_times

    def declare(self, name: str, table: str) -> None:
        if is_fractional(name):
            raise InputError(". ".join(FRACTIONAL))
        if not is_name(name) or len(name) > MAX_NAME_CHARACTERS:
            raise InputError(
                f"{quoted(name)} cannot be a name. Use up to {MAX_NAME_CHARACTERS} letters, "
                "digits and _, beginning with a letter."
            )
        if name == TIME or name in RESERVED:
            meaning = "time" if name == TIME else "a function"
            raise InputError(f"{quoted(name)} is reserved for {meaning}. Rename it, say {name}_1.")
        if name in self.tables:
            misplaced = (table, self.tables[name]) == ("parameters", "equations")
            hint = " A state's starting value goes in [initial]." if misplaced else ""
            raise InputError(
                f"duplicate name: {quoted(name)} is also {_NOUNS[self.tables[name]]}, "
                f"in [{self.tables[name]}]. Rename or remove one of them.{hint}"
            )
        self.tables[name] = table

    def formula(self, value: Any, *, points: bool = False) -> Expression:
        with knowing(self.tables):
            return formula(value, points=points)

    def known(self, expression: Expression) -> Expression:
        """`expression`, once each of its names is found to be declared."""
        for name in names(expression):
            if name not in self.tables and name not in (TIME, "pi"):
                raise InputError(f"unknown name {quoted(name)}.{self._advice(name)}")
            self.used.add(name)
        return expression

    def _advice(self, name: str) -> str:
        known = {*self.tables, TIME, "pi"}
        if name == "e":
            return " Write e^x as exp(x)."
        if name == "π":
            return " Write pi, or define it in [parameters]."
        if name == HORIZON:
            return ' Add the final time at the top, as "horizon = 100".'
        spelling = did_you_mean(name, self.tables)
        if len(name) <= MAX_NAME_CHARACTERS and (factors := _factors(name, known)):
            return f'{spelling} Is a "*" missing, as in {"*".join(factors)}?'
        return spelling or " Define it in [parameters] or [definitions]."

    def instant(self, value: Any) -> Expression:
        """A formula that has a value at each time."""
        expression = self.known(self.formula(value))
        for total in calls(expression, *TOTALS):
            raise InputError(
                f"{total.function}(...) has no value at a single time. Use it in the objective, "
                "[outcomes] or [constraints]; for a running total, add a state."
            )
        return expression

    def constant(self, value: Any) -> tuple[Expression, float]:
        """A formula of constant parameters, and its value."""
        return self.constant_formula(self.instant(value))

    def constant_formula(self, expression: Expression) -> tuple[Expression, float]:
        for name in self.varying(names(expression)):
            advice = "Give the value a name in [parameters] and use that."
            raise InputError(
                f"{quoted(name)} is {self.noun(name)}, but only numbers and constant parameters "
                f"can be used here. {'Write a number.' if self._follows_horizon(name) else advice}"
            )
        return expression, value_of(expression, self.constants)

    def total(self, expression: Expression) -> Expression:
        """A formula of parameters, decisions and TOTALS.

        In it, I at the horizon is final(I), and an integral's window is a condition on time.
        """
        windows = (each for each in calls(expression, "integral") if len(each.arguments) > 1)
        expression = replaced(expression, {each: self._within(each) for each in windows})
        spending = calls(expression, SPENT)
        for each in spending:
            self._window(each)
        # The name of a cost is not among those of formulas.
        self._check_total(
            replaced(expression, dict.fromkeys(spending, Call("final", (Name(TIME),))))
        )
        at_end = (
            call for call in calls(expression, POINT) if call.arguments[0] in self.final_times
        )
        return replaced(expression, {call: Call("final", call.arguments[1:]) for call in at_end})

    def is_end(self, time: Expression) -> bool:
        """Whether `time` is the free horizon."""
        return isinstance(time, Name) and self.is_horizon(time.name) and HORIZON in self.decisions

    def _within(self, integral: Call) -> Call:
        self._window(integral)
        rate, start, end = integral.arguments
        return integral_between(rate, start, None if self.is_end(end) else end)

    def _window(self, total: Call) -> None:
        """Refuse a window that is not a fixed span of time from t = 0 on."""
        if not (window := [self.known(each) for each in total.arguments[1:]]):
            return
        for inner in (call for each in window for call in calls(each, *TOTALS)):
            raise InputError(
                f"{quoted(to_text(inner))} cannot be the start or the end of a window."
            )
        start = self.constant_formula(window[0])[1]
        end = math.inf if self.is_end(window[1]) else self.constant_formula(window[1])[1]
        if not 0 <= start < end:
            raise InputError(
                f"the window of {total.function}(...) runs from t = {start:g} to {end:g}. Give a "
                "start from 0 on, and then a later end."
            )

    def _check_total(self, expression: Expression) -> None:
        with knowing(self.tables):
            for total in calls(expression, *TOTALS):
                check_points(total.arguments[-1], lambda _: False)
            check_points(expression, self._is_point)
        for name in self.in_time(_outside_totals(self.known(expression))):
            advice = f"Write integral({name}) or final({name}), or make it a constant in"
            if self.tables.get(name) == "controls":
                advice = (
                    f"Write integral({name}); for one number, give it constant = true; and put "
                    "the cost of a pulse in [costs]. A fixed value goes in"
                )
            raise InputError(
                f"{quoted(name)} is {self.noun(name)}, and stands outside any total. "
                f"{advice} [parameters]."
            )
        for total in calls(expression, *TOTALS):
            if calls(total.arguments[-1], *TOTALS):
                raise InputError(
                    "integral(...), final(...) and peak(...) cannot be nested. "
                    "Move the inner one out, or add a state for a running total."
                )
            if total.function == "final" and (control := self.control_in(total)):
                raise InputError(
                    f"final(...) depends on the control {quoted(control)}, whose value at one "
                    "instant has no effect. Use states there, or integral(...)."
                )
            if total.function == POINT:
                self._check_point(total)
        self._check_constant_parts(expression)

    def _is_point(self, call: Call) -> bool:
        """Whether `name(...)` can be the value of something that varies, at one time."""
        time, subject = call.arguments
        if not (isinstance(subject, Name) and subject.name in self.tables):
            return False
        undeclared_end = to_text(time) in ENDS and to_text(time) not in self.tables
        varies = calls(time, *TOTALS) or self.in_time(names(time))
        return bool(self.in_time([subject.name])) and not (varies or undeclared_end)

    def _check_point(self, call: Call) -> None:
        time, subject = call.arguments
        name, text = to_text(subject), quoted(to_text(call))
        if self._may_be_factor(time):
            raise InputError(
                f'{name} is not a function in {text}. Is a "*" missing? Write {name}*(...). For '
                f"the value of {name} at that time, give the time a name in [definitions]."
            )
        if control := self.control_in(subject):
            raise InputError(
                f"{text} depends on the control {quoted(control)}, whose value at one instant has "
                f"no effect. Use states there, or integral(...). To multiply, write {name}*(...)."
            )

    def _may_be_factor(self, time: Expression) -> bool:
        """Whether it reads as a share or a rate, as 1 - p and gamma + mu do, and T/2 does not."""
        if not (isinstance(time, Call) and names(time)):
            return False
        ends = {name for each in self.final_times for name in names(each)}
        anchored = any(isinstance(node, Number) for node in walk(time)) or ends & {*names(time)}
        return operands(time, "+")[0] == Number(1.0) or not anchored

    def _check_constant_parts(self, expression: Expression) -> float | None:
        """Check that each constant part has a finite value. Return it if the whole is constant."""
        if not calls(expression, *TOTALS) and not self.varying(names(expression)):
            return value_of(expression, self.constants)
        if isinstance(expression, Call):
            values = [self._check_constant_parts(each) for each in expression.arguments]
            if expression.function == "/" and values[1] == 0:
                raise InputError(
                    f"division by zero: {quoted(to_text(expression.arguments[1]))} is 0. "
                    "Change its value or the formula."
                )
        return None

    def varying(self, used: list[str]) -> list[str]:
        """Those of `used` that are not constant parameters."""
        return [n for n in used if n not in self.constants and (n in self.tables or n == TIME)]

    def roots(self, expression: Expression) -> list[str]:
        """The states, controls, time series and time that a formula depends on."""
        used = names_used([expression], self.definitions)
        return self.varying(sorted(name for name in used if name not in self.definitions))

    def in_time(self, used: list[str]) -> list[str]:
        """Those of `used` that change with time: all but constants and formulas of decisions."""
        return [n for n in self.varying(used) if not set(self.roots(Name(n))) <= self.decisions]

    def decided(self, expression: Expression) -> Expression:
        """A formula of parameters and decisions, with its definitions written out."""
        for name in self.in_time(names(expression)):
            advice = "Give the value a name in [parameters] and use that."
            if self.tables.get(name) == "controls":
                advice = "To optimise one number, give the control constant = true."
            raise InputError(
                f"{quoted(name)} is {self.noun(name)}, but only numbers and constant parameters "
                f"or controls can be used here. {advice}"
            )
        return written_out(expression, self.definitions)

    def control_in(self, expression: Expression) -> str | None:
        """A control that varies in time, if the formula depends on one."""
        varying = (name for name in self.roots(expression) if name not in self.decisions)
        return next((name for name in varying if self.tables.get(name) == "controls"), None)

    @cached_property
    def controlled(self) -> dict[str, Expression]:
        """The definitions that depend on a control that varies in time, once all are read."""
        controls = {name for name, table in self.tables.items() if table == "controls"}
        varying, own = controls - self.decisions, {}
        for name, definition in self.definitions.items():
            if not varying.isdisjoint(names(definition)):
                varying.add(name)
                own[name] = definition
        return own

    def _follows_horizon(self, name: str) -> bool:
        return self.is_horizon(HORIZON) and self.roots(Name(name)) == [HORIZON]

    def noun(self, name: str) -> str:
        if name == TIME:
            return "time"
        if self.is_horizon(name):
            return "the free final time" if name in self.decisions else "the final time"
        if self._follows_horizon(name):
            return "a formula of the free horizon"
        if self.tables[name] == "parameters" and name not in self.constants:
            return "a parameter that varies in time"
        return _NOUNS[self.tables[name]]


def _outside_totals(expression: Expression) -> list[str]:
    if isinstance(expression, Call) and expression.function not in TOTALS:
        return [name for argument in expression.arguments for name in _outside_totals(argument)]
    return [expression.name] if isinstance(expression, Name) else []


def _factors(name: str, known: set[str]) -> list[str]:
    """Known names that, run together, spell `name`: betaSI is beta, S, I."""
    spelt: dict[int, list[str]] = {0: []}
    for stop in range(1, len(name) + 1):
        for start in list(spelt):
            if name[start:stop] in known:
                spelt.setdefault(stop, [*spelt[start], name[start:stop]])
    return spelt.get(len(name), [])


def dependencies_first(
    formulas: Mapping[str, Expression], table: str, origins: Origins
) -> dict[str, Expression]:
    """`formulas` in file order, except that each comes after those it uses."""
    uses = {name: [n for n in names(each) if n in formulas] for name, each in formulas.items()}
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise origins.error(
            entry_name(table, cycle[0]),
            f"a cycle: it is defined in terms of itself ({listed(cycle).replace(', ', ' -> ')}). "
            "Write one of these without the others.",
        ) from None
    ordered: dict[str, Expression] = {}
    stack = [(name, False) for name in reversed(list(formulas))]
    while stack:
        name, ready = stack.pop()
        if ready:
            ordered[name] = formulas[name]
        elif name not in ordered:
            stack += [(name, True), *((used, False) for used in reversed(uses[name]))]
    return ordered
