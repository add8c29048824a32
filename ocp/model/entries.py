"""Read single entries of a document: formulas, texts, flags and lists of names."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ocp.common.provenance import Origins
from ocp.common.suggest import printable, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.parser import parse
from ocp.expr.tree import Expression, Number, evaluate, names, to_text
from ocp.model.schema import DESCRIPTIVE

_INFINITE = {"inf": math.inf, "+inf": math.inf, "∞": math.inf, "-inf": -math.inf, "-∞": -math.inf}


@contextmanager
def located(origins: Origins, entry: str) -> Iterator[None]:
    """Put the file and the entry in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise origins.error(entry, str(error)) from None


def formula(value: Any, *, points: bool = False) -> Expression:
    if isinstance(value, float):
        return Number(value)
    if isinstance(value, str):
        if value in ("inf", "-inf", "nan"):
            raise InputError(f"{value} is not a finite number. Give a finite value.")
        return parse(value, points=points)
    raise InputError(f"found {kind_of(value)}. Write a number, or a formula in quotes.")


def infinity(value: Any) -> float | None:
    """The infinite bound that `value` spells, if it does."""
    return (
        _INFINITE.get(value.strip().lower().replace("−", "-")) if isinstance(value, str) else None
    )


def kind_of(value: Any) -> str:
    kinds = {bool: "true or false", list: "a list", dict: "a table", float: "a number"}
    return "nothing" if value is None else kinds.get(type(value), "text")


def text(value: Any, key: str) -> str:
    if not isinstance(value, str):
        raise InputError(f'{key} must be text, not {kind_of(value)}. Write {key} = "...".')
    # Control characters would be obeyed by a terminal, and are illegal in a spreadsheet.
    return "".join(" " if c < " " or "\x7f" <= c <= "\x9f" else c for c in value).strip()


def check_keys(table: Mapping[str, Any], allowed: Collection[str]) -> None:
    for key in table:
        if key not in allowed:
            raise InputError(f"unknown key {quoted(key)}.{suggestion(key, allowed)}")


def described(value: Any, *others: str) -> tuple[Any, Description]:
    """Split `{ value, label, unit, assumed }`. With `others` for keys, the value is a table."""
    if not isinstance(value, dict):
        return value, Description()
    check_keys(value, ("value", *others, *DESCRIPTIVE))
    assumed = flag(value, "assumed")
    label, unit, heading = (text(value.get(key, ""), key) for key in ("label", "unit", "heading"))
    description = Description(label, unit, assumed, heading)
    rest = {key: value[key] for key in others if key in value}
    if rest and "value" in value:
        raise InputError(f"it has both value and {next(iter(rest))}. Keep one of them.")
    if not rest and "value" not in value:
        raise InputError("the value is missing. Add value = ... inside the braces.")
    return rest or value["value"], description


def value_of(expression: Expression, values: Mapping[str, float], when: str = "") -> float:
    """The finite value of `expression`, or an InputError that says why it has none."""
    try:
        value = float(evaluate(expression, values))
    except ZeroDivisionError:
        cause = "division by zero"
    except OverflowError:
        cause = "a number too large to hold"
    except ValueError:
        cause = "a logarithm, root or power outside its domain"
    else:
        if math.isfinite(value):
            return value
        cause = "a number too large to hold"
    part = _failing_part(expression, values)
    given = ", ".join(f"{name} = {values[name]:g}" for name in names(part)[:6] if name in values)
    raise InputError(
        f"{cause}{when} in {quoted(to_text(part))}"
        + (f", where {given}. Change these values or the formula." if given else ". Correct it.")
    )


def _failing_part(expression: Expression, values: Mapping[str, float]) -> Expression:
    """The innermost part of a failing expression that fails."""
    for argument in getattr(expression, "arguments", ()):
        try:
            if math.isfinite(evaluate(argument, values)):
                continue
        except (ArithmeticError, ValueError):
            pass
        return _failing_part(argument, values)
    return expression


def flag(table: Mapping[str, Any], key: str) -> bool:
    value = table.get(key, False)
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, without quotes.")
    return value


def name_list(value: Any, what: str) -> list[str]:
    """A list of names; one name may stand without brackets."""
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
        raise InputError(f'expected a list of {what}. Write it like ["a", "b"].')
    items = [item.strip() for item in items]
    seen: set[str] = set()
    for item in items:
        if item in seen:
            raise InputError(f"{printable(item)} is listed twice. Remove one.")
        seen.add(item)
    return items


@dataclass(frozen=True)
class Description:
    """What a file says about a parameter, a state, an outcome or the horizon."""

    label: str = ""
    unit: str = ""
    assumed: bool = False
    heading: str = ""  # of the column that it was read from, if that states a scale such as %
