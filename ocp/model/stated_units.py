"""A heading's unit, such as % or thousands, is applied by `scale` or a formula, or is refused."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.expr.tree import Call, Expression, Name, Number, walk
from ocp.model.intervals import names_totals
from ocp.model.scope import Scope
from ocp.tables.headings import bracketed, denominator, is_rescaled, is_transformed, stated_factor
from ocp.tables.selection import Selection
from ocp.tables.time_columns import Clock, differs, stated_unit


def keys(
    selection: Selection, section: str, entry: Mapping[str, Any], clock: Clock
) -> dict[str, Any]:
    """What the entry keeps of the table's headings, for checks that need the model's formulas."""
    said, result = selection.headings, {}
    if "incidence" in entry and (totals := next(filter(names_totals, said), "")):
        result["count_heading"] = totals
    if "scale" in entry:
        return result
    if rescaled := next(filter(is_rescaled, said), ""):
        if section == "initial":
            raise InputError(scale_refusal(rescaled, "an initial value is not converted"))
        result["heading"] = rescaled
    if section == "parameters" and "unit" not in entry and said:
        per = denominator(said[0])
        for unit in (*bracketed(said[0]), *[f"per {per}"] * bool(per)):
            if differs(stated_unit(unit), clock.unit):
                return result | {"unit": unit}
    return result


def scale_refusal(heading: str, cause: str = "no formula converts them") -> str:
    factor = stated_factor(heading)
    if factor == 1:
        return (
            f"{quoted(heading)} says that the values are transformed, and {cause}. Undo that in "
            "the table or a formula, or add scale = 1 to take them as written."
        )
    return (
        f"{quoted(heading)} says that the values stand for {factor:g} times as much, and {cause}. "
        f"Add scale = {factor:g} to convert them, or scale = 1 to take them as written."
    )


def is_in_formula(heading: str, formula: Expression, scope: Scope) -> bool:
    """Whether an observed formula, or a definition in it, gives what `heading` states."""
    nodes, seen = list(walk(formula)), set[str]()
    for node in nodes:  # which grows
        if isinstance(node, Name) and node.name in scope.definitions.keys() - seen:
            seen.add(node.name)
            nodes += walk(scope.definitions[node.name])
    if is_transformed(heading):
        return any(isinstance(n, Call) and n.function in ("log", "log10", "sqrt") for n in nodes)
    sizes = [n.value for n in nodes if isinstance(n, Number)]
    sizes += [scope.constants.get(n.name, 0.0) for n in nodes if isinstance(n, Name)]
    factor = stated_factor(heading)
    return any(math.isclose(size, factor) or math.isclose(size, 1 / factor) for size in sizes)
