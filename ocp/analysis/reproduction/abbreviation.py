"""Short names for the sums that recur in a long formula, as papers print R0. It needs no SymPy."""

from __future__ import annotations

from collections import Counter
from itertools import count

from ocp.expr.tree import Call, Expression, Name, replaced, walk
from ocp.model.model import Model

LONGEST = 150  # names, numbers and operations in a formula: about three printed lines


def abbreviated(tree: Expression, model: Model) -> tuple[Expression, dict[str, Expression]]:
    """A long formula with names such as k1 for the plain sums that recur, and what those are."""
    if tree_size(tree) <= LONGEST:
        return tree, {}
    sums = Counter(
        node
        for node in walk(tree)
        if isinstance(node, Call) and node.function == "+"
        if not any(
            getattr(each, "function", "") == "+" for part in node.arguments for each in walk(part)
        )
    )
    taken = {
        *model.parameters,
        *model.series,
        *model.controls,
        *model.definitions,
        *model.equations,
    }
    spare = (name for k in count(1) if (name := f"k{k}") not in taken)
    names = {each: next(spare) for each, times in sums.items() if times > 1}
    short = replaced(tree, {each: Name(name) for each, name in names.items()})
    return short, {name: each for each, name in names.items()}


def tree_size(tree: Expression) -> int:
    return sum(1 for _ in walk(tree))
