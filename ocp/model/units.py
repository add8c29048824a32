"""A stated unit is text, and nothing is converted. So one that needs converting is refused.

Those are a unit of time other than the model's, a percentage, and a number per 1,000 or the like,
in an entry or in the heading of its column. A value that a formula converts, as gamma/7 does, is
left alone.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from ocp.common.provenance import entry_name
from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.expr.tokens import DASHES
from ocp.expr.tree import (
    COMPARISONS,
    POINT,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    calls,
    evaluate,
    names,
    names_used,
)
from ocp.model.specification import Specification
from ocp.model.states import wording
from ocp.model.table_keys import scale_refusal
from ocp.model.usage import formulas
from ocp.tables.headings import is_transformed, stated_factor

DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0}
DAYS |= {"fortnight": 14.0, "month": 365.25 / 12, "year": 365.25}
_SPELLINGS = {name: name for name in DAYS} | {"sec": "second", "min": "minute", "h": "hour"}
_SPELLINGS |= {"hr": "hour", "d": "day", "wk": "week", "mo": "month", "mth": "month"}
_SPELLINGS |= {"y": "year", "yr": "year", "annum": "year"}
_ADJECTIVES = {"daily": "day", "weekly": "week", "monthly": "month", "yearly": "year"}
_ADJECTIVES |= {"annual": "year", "annually": "year", "p.a.": "year"}
_TIME = rf"(?P<time>{'|'.join(_SPELLINGS)})s?"
_DURATION = re.compile(_TIME)
_RATES = [
    re.compile(rf"(?P<of>.*?)(?:/|\bper )\s*\(?(?:(?:person|individual|capita)[ *·-])?{_TIME}\)?"),
    re.compile(rf"(?P<of>.*?)\b{_TIME}\s*(?:⁻¹|\^?[({{]?[-{DASHES}]1[)}}]?)"),
]
_PER_HEAD = re.compile(r"(1|per|person|individual|capita|rate|[\s/(⁻¹])*")
_PERCENT = re.compile(r"%|per ?cent")
# A percentage that is a measurement, and so enters a formula as it stands.
_HUMIDITY = re.compile(r"humid|\brh\b", re.IGNORECASE)
_PER_MANY = re.compile(r"(?:/|\bper )\s*(1(?:[ ,]?0){2,6})(?![0-9])")
# Numbers that convert one unit of time to another, alone or in steps, as in rate/12/30.
_STEPS = (7, 12, 24, 28, 30.4, 52, 60, 365)
# 360 days make a year, 30 or 31 a month, and 52 weeks a year.
ROUGHLY = 0.02


class _Time(NamedTuple):
    """A unit of time. A `rate` is per that time, and is `plain` if it is of nothing, as 1/week."""

    unit: str
    rate: bool = False
    plain: bool = True


def _time_in(unit: str) -> _Time | None:
    unit = unit.strip().lower()[:80]
    if unit in _ADJECTIVES:
        return _Time(_ADJECTIVES[unit], rate=True)
    if match := _DURATION.fullmatch(unit):
        return _Time(_SPELLINGS[match["time"]])
    for match in filter(None, (form.fullmatch(unit) for form in _RATES)):
        return _Time(_SPELLINGS[match["time"]], True, bool(_PER_HEAD.fullmatch(match["of"])))
    return None


def _scale_in(unit: str) -> int | None:
    if many := _PER_MANY.search(unit):
        return int(re.sub(r"\D", "", many[1]))
    return 100 if _PERCENT.search(unit.lower()) else None


def _is_input(model: Specification, name: str) -> bool:
    """Whether `name` is the horizon, or a value other than 0 that no state or control changes."""
    if name in model.definitions:
        used = names_used([model.definitions[name]], model.definitions)
        return used.isdisjoint({*model.equations, *model.controls})
    return name == "horizon" or name in model.series or bool(model.parameters.get(name))


def check_units(model: Specification) -> None:
    """Refuse a horizon or a parameter whose stated unit the formulas ignore."""
    units = {name: said.unit for name, said in model.descriptions.items() if said.unit}
    # States in percent are rightly compared with parameters in percent.
    scales = {_scale_in(unit) for name, unit in units.items() if name in model.equations}
    units = {name: unit for name, unit in units.items() if _is_input(model, name)}
    uses = _Uses(model)
    for name, unit in units.items():
        scale = _scale_in(unit)
        if not scale or scale in scales or _HUMIDITY.search(wording(model, name)):
            continue
        if not uses.converted(name, _Need((scale,), by_parameter=scale != 100)):
            raise _refusal(model, name, f"1/{scale}", "a plain number")
    times = {name: time for name, unit in units.items() if (time := _time_in(unit))}
    stated = _time_in(model.time_unit) or times.get("horizon")
    # A model that does not say how it counts time is sound if any one unit fits it.
    choices = [stated.unit] if stated else dict.fromkeys(time.unit for time in times.values())
    errors = [_ignored_time(model, uses, times, unit) for unit in choices]
    if errors and all(errors) and errors[0]:
        raise errors[0]


def is_converted(model: Specification, name: str, factor: float) -> bool:
    """Whether a parameter meets `factor`, or its inverse, wherever it acts on the states."""
    return _Uses(model).converted(name, _Need((factor,)))


def _ignored_time(
    model: Specification, uses: _Uses, times: dict[str, _Time], own: str
) -> InputError | None:
    for name, time in times.items():
        if time.unit == own:
            continue
        ratio = DAYS[time.unit] / DAYS[own]
        steps = (*_STEPS, *[4] * ({time.unit, own} == {"week", "month"}))
        alike = [other for other, each in times.items() if each.unit == time.unit]
        need = _Need((ratio,), steps, alike, not time.plain, not time.rate)
        if name == "horizon":
            ignored = not model.horizon_formula or not uses.converts(model.horizon_formula, need)
            if ignored and not time.rate:
                return model.error(
                    "horizon",
                    f"it is in {time.unit}s, but the model counts time in {own}s, and units are "
                    f'not converted. Multiply it by {ratio:.6g}, and write unit = "{own}s".',
                )
        elif not uses.converted(name, need):
            larger, size = ratio > 1, f"{max(ratio, 1 / ratio):.6g}"
            factor = size if larger != time.rate else f"1/{size}"
            return _refusal(model, name, factor, f"per {own}" if time.rate else f"in {own}s")
    return None


def _refusal(model: Specification, name: str, factor: str, taken_as: str) -> InputError:
    converted = f"{name}{factor[1:]}" if factor.startswith("1/") else f"{factor}*{name}"
    return model.error(
        entry_name("definitions" if name in model.definitions else "parameters", name),
        f"its unit is {quoted(model.descriptions[name].unit)}, but units are not converted, so it "
        f"would act as if it were {taken_as}. Write ({converted}) in the formulas that use it, or "
        "convert the value and correct its unit.",
    )


class _Need(NamedTuple):
    """What converts a value: a constant that is one of `factors`, a number among `steps`, or a
    parameter that is `alike` in its unit, as in a ratio of two rates.

    If `by_parameter`, so may any other parameter, as a coefficient does rain in mm/month.
    A `duration` needs converting only where it is a time or a divisor: life-years lost do not.
    """

    factors: Collection[float]
    steps: Collection[float] = ()
    alike: Collection[str] = ()
    by_parameter: bool = False
    duration: bool = False


class _Uses:
    def __init__(self, model: Specification) -> None:
        self._model = model
        self._named = {**model.parameter_formulas, **model.definitions}

    @cached_property
    def _users(self) -> dict[str, list[tuple[str, Expression]]]:
        """For each name, the formulas that use it: each with its own name, or else its role."""
        model = self._model
        pulses = model.pulses.values()
        totals = [*model.unlabelled.totals(), *model.unlabelled.path_sides()]
        points = [call.arguments[0] for each in totals for call in calls(each, POINT)]
        roles = {
            "a rate": model.equations.values(),
            "a time": [model.horizon_formula, model.run_in_formula, *points]
            + [time for pulse in pulses for time in pulse.times],
            "a share": [*model.initial_formulas.values()]
            + [change for pulse in pulses for change in pulse.changes.values()],
            "a total": [*totals, *(each.value for each in model.costs.values())],
        }
        formulas = [(role, each) for role, group in roles.items() for each in group if each]
        users = defaultdict(list)
        for owner, formula in (*self._named.items(), *formulas):
            for name in names(formula):
                users[name].append((owner, formula))
        return users

    def converted(self, name: str, need: _Need) -> bool:
        own = self._named.get(name)
        if isinstance(own, Call) and self.converts(
            own, need._replace(by_parameter=False, alike=())
        ):
            return True
        pending, seen = [(name, not need.duration)], set()
        while pending:
            current, as_rate = pending.pop()
            for owner, formula in self._users.get(current, ()):
                for rate, acts in self._bare(formula, current, as_rate, need):
                    if acts or (owner, rate) in (("a rate", True), ("a time", False)):
                        return False
                    if owner == "a share" and not need.alike:
                        return False
                    if owner in self._named and (owner, rate) not in seen:
                        seen.add((owner, rate))
                        pending.append((owner, rate))
        return True

    def _bare(
        self, node: Expression, name: str, as_rate: bool, need: _Need
    ) -> Iterator[tuple[bool, bool]]:
        """For each use of `name` that nothing converts: whether it is a rate by then, and whether
        it has already acted, by being integrated, or multiplied by or compared with time."""
        if not isinstance(node, Call):
            yield from [(as_rate, False)] * (node == Name(name))
            return
        for place, part in enumerate(node.arguments):
            if not (uses := set(self._bare(part, name, as_rate, need))):
                continue
            others = (*node.arguments[:place], *node.arguments[place + 1 :])
            scaling = node.function in ("*", "/", "^", "mod", *COMPARISONS)
            if scaling and any(self.converts(other, need) for other in others):
                continue
            timed = Name(TIME) in others and bool(need.alike)
            for rate, acts in uses:
                rate ^= node.function == "/" and place == 1 and bool(need.alike)
                acts |= rate and node.function == "integral"
                yield rate, acts or (timed and rate == (node.function == "*") and scaling)

    def converts(self, node: Expression, need: _Need) -> bool:
        """Whether `node` is, or has as a factor, something that meets the need."""
        pending, seen = [node], set[str]()
        while pending:
            node = pending.pop()
            with suppress(KeyError, ArithmeticError, ValueError):  # it varies, or has no value
                size = abs(evaluate(node, self._model.parameters))
                wanted = (*need.factors, *(need.steps if isinstance(node, Number) else ()))
                if any(abs(abs(math.log(size)) - abs(math.log(f))) < ROUGHLY for f in wanted):
                    return True
            if isinstance(node, Call) and node.function in ("*", "/", "+", "neg", "mod"):
                pending += node.arguments
            elif isinstance(node, Name) and node.name not in seen:
                seen.add(node.name)
                parameter = node.name in self._model.parameters
                if node.name in need.alike or (need.by_parameter and parameter):
                    return True
                if node.name in self._model.definitions:
                    pending.append(self._named[node.name])
        return False


def check_headings(model: Specification) -> None:
    headed = [name for name, said in model.descriptions.items() if said.heading]
    # The members of a family share their formulas, so the first speaks for all.
    for name, *_ in model.grouping.together(n for n in headed if n in model.used).values():
        heading = model.descriptions[name].heading
        if is_transformed(heading):
            converted = _is_undone(model, name)
        else:
            converted = is_converted(model, name, stated_factor(heading))
        if not converted:
            raise model.error(entry_name("parameters", name), scale_refusal(heading))


def _is_undone(model: Specification, name: str) -> bool:
    """Whether `name` stands in a power or a difference, as undoing a logarithm or 1 - x needs."""
    written = [*(each for _, each in formulas(model)), *model.parameter_formulas.values()]
    undoing = "neg" if "1" in model.descriptions[name].heading.replace("10", "") else "exp"
    return any(name in names(call) for each in written for call in calls(each, undoing, "^"))
