"""What a derived formula may hold beyond a model's own syntax, and how it is written as text.

`before(x)` and `after(x)` are values at a pulse, and `initial(x)` at t = 0. `at(pulse, x)` adds x
up over the times of a pulse, and `at(pulse, k, x)` is x at the k-th. `sign` and `step` are the
derivatives of abs, min and max.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from ocp.expr.tree import INDEX, SUM, TOTALS, Call, Expression, Name, Number, names, to_text
from ocp.model.model import Model

# No model can hold these names, so they never clash with a state called H or J.
HAMILTONIAN = Name("#H")
OBJECTIVE = Name("#J")
PULSE_TIME = Name("#time")
FAMILY = "[]"  # tells the family N[age] from the plain name N


def with_families(model: Model, chosen: Iterable[str]) -> set[str]:
    """The names `chosen`, and each family that has one of them as a member."""
    known, families = set(chosen), model.grouping.families.items()
    return known | {stem + FAMILY for stem, each in families if not known.isdisjoint(each.members)}


def of_states(model: Model) -> set[str]:
    """The states, and the definitions that use them."""
    moving = set(model.equations)
    for name, definition in model.definitions.items():
        if moving.intersection(names(definition)):
            moving.add(name)
    return moving


def marked(formula: Expression, mark: str, chosen: Collection[str]) -> Expression:
    """`formula` with `mark` around each of the `chosen` names that is outside a total."""
    if isinstance(formula, Name):
        return Call(mark, (formula,)) if formula.name in chosen else formula
    if isinstance(formula, Number) or formula.function in TOTALS:
        return formula
    if formula.function == INDEX:
        return Call(mark, (formula,)) if names(formula)[0] + FAMILY in chosen else formula
    kept = 2 * (formula.function == SUM)
    inner = (marked(each, mark, chosen) for each in formula.arguments[kept:])
    return Call(formula.function, (*formula.arguments[:kept], *inner))


def costate_of(state: Expression, costates: Mapping[str, str]) -> Expression:
    """The costate of a state, or of a family of them."""
    stem = names(state)[0]
    if isinstance(state, Call):
        return Call(INDEX, (Name(f"costate_{stem}"), *state.arguments[1:]))
    return Name(costates[stem])


def formula_text(expression: Expression) -> str:
    """A derived formula in the syntax of model files."""
    return to_text(plain(expression))


def plain(expression: Expression) -> Expression:
    """`expression` in the terms that `to_text` knows."""
    if not isinstance(expression, Call):
        return expression
    first, *rest = arguments = tuple(map(plain, expression.arguments))
    if expression.function == "sign":
        return Call("/", (first, Call("abs", arguments)))
    if expression.function == "step":
        return Call("/", (Call("max", (Number(0.0), first)), first))
    if expression.function == INDEX:
        subscripts = (to_text(each).replace("+ -", "- ") for each in rest)
        return Name(f"{to_text(first)}[{', '.join(subscripts)}]")
    if expression.function == SUM:
        return Call(SUM, (Name(f"{to_text(first)} in {to_text(rest[0])}"), rest[1]))
    return Call(expression.function, arguments)
