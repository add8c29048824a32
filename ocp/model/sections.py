"""Read the structured entries: horizon, run-in, constraints and distributions."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal, cast

from ocp.common.frozen import FrozenMap
from ocp.common.suggest import quoted, suggestion
from ocp.errors import InputError
from ocp.expr.advice import knowing
from ocp.expr.parser import parse_relation
from ocp.expr.tokens import normal_name
from ocp.expr.tree import TOTALS, Expression, Number, calls, names, to_text
from ocp.model.entries import kind_of, text
from ocp.model.groups import Grouping
from ocp.model.scope import Scope
from ocp.system.parts import Constraint, Horizon

NO_CONTROL = "none"
# The distribution of a member that is not drawn, although its family is.
FIXED = "fixed"


def horizon(value: Any, scope: Scope) -> tuple[Horizon, Expression | None]:
    """The horizon, and its formula if it is fixed and is not a plain number."""
    if not isinstance(value, dict):
        expression, end = scope.constant(value)
        if end <= 0:
            raise InputError(f"the horizon is {end:g}. Give a final time above 0.")
        return Horizon(end, end), None if isinstance(expression, Number) else expression
    if set(value) != {"min", "max"}:
        raise InputError("a free horizon needs both ends. Write { min = 1, max = 100 }.")
    low, high = (scope.constant(value[key])[1] for key in ("min", "max"))
    check_order(low, high)
    if low < 0 or high <= 0:
        raise InputError(f"the horizon runs from {low:g} to {high:g}. Give final times above 0.")
    return Horizon(low, high), None


def uses_parameters(expression: Expression, scope: Scope) -> bool:
    return any(name in scope.constants for name in names(expression))


def check_order(low: float, high: float, when: str = "") -> None:
    if low > high:
        raise InputError(
            f"crossed bounds{when}: min = {low:g} is above max = {high:g}. Swap or mend them."
        )


def run_in(value: Any, scope: Scope) -> tuple[float, Expression | None]:
    """Its length, which is infinite for the equilibrium, and the formula of a finite one."""
    if isinstance(value, str) and value.strip().lower() == "equilibrium":
        return math.inf, None
    try:
        formula, length = scope.constant(value)
    except InputError as error:
        raise InputError(f'{error} A run-in is a length of time, or "equilibrium".') from None
    if length < 0:
        raise InputError(f"it is {length:g}. Give the length of the run-in, from 0 up.")
    return length, formula


def constraints(name: str, value: Any, scope: Scope) -> dict[str, Constraint]:
    """One constraint, or `name_min` and `name_max` from `low <= x <= high`."""
    example = 'Write it like "I <= 0.1", with <=, >= or ==.'
    if not isinstance(value, str):
        raise InputError(f"found {kind_of(value)}. {example}")
    with knowing(scope.tables):
        sides, relations = parse_relation(value)
    if not relations:
        raise InputError(f"the formula compares nothing. {example}")
    if len(relations) == 1:
        return {name: _constraint(sides[0], relations[0], sides[1], scope, " ".join(value.split()))}
    if relations not in (["<=", "<="], [">=", ">="]):
        raise InputError('cannot read this chain. Write "low <= x <= high", or separate entries.')
    low, middle, high = sides if relations[0] == "<=" else sides[::-1]
    if not any(scope.varying(names(each)) or calls(each, *TOTALS) for each in (low, high)):
        least, most = (scope.constant(to_text(scope.known(each)))[1] for each in (low, high))
        check_order(least, most)
    return {
        f"{name}_min": _constraint(middle, ">=", low, scope),
        f"{name}_max": _constraint(middle, "<=", high, scope),
    }


def _constraint(
    left: Expression, relation: str, right: Expression, scope: Scope, written: str = ""
) -> Constraint:
    path = not (calls(left, *TOTALS) or calls(right, *TOTALS))
    left, right = (scope.known(side) if path else scope.total(side) for side in (left, right))
    if path and not scope.varying(names(left) + names(right)):
        raise InputError("it involves no state or control, so nothing can meet it. Remove it.")
    written = written or f"{to_text(left)} {relation} {to_text(right)}"
    return Constraint(written, left, cast(Literal["<=", ">=", "=="], relation), right, path)


def chosen_controls(
    chosen: Collection[str], controls: Collection[str], grouping: Grouping
) -> tuple[str, ...]:
    """The controls named, in the model's order. A family's name stands for all its members."""
    given = (normal_name(str(name).strip()) for name in chosen)
    wanted = [name for each in given for name in grouping.members(each, controls)]
    for name in wanted:
        if name not in controls:
            advice = (
                suggestion(name, {**grouping.together(controls), **dict.fromkeys(controls)})
                or " Declare it in [controls]."
            )
            raise InputError(f"unknown control {quoted(name)}.{advice}")
    return tuple(name for name in controls if name in wanted)


def distribution(value: Any, scope: Scope) -> Distribution:
    """A family and its arguments; the analysis that samples it checks what they mean."""
    if not isinstance(value, Mapping) or "distribution" not in value:
        raise InputError('write it like { distribution = "uniform", min = 0.1, max = 0.5 }.')
    family = text(value["distribution"], "distribution").lower()
    arguments = {k: scope.constant(v)[1] for k, v in value.items() if k != "distribution"}
    return Distribution(family, FrozenMap(arguments))


@dataclass(frozen=True)
class Distribution:
    family: str
    arguments: Mapping[str, float]
