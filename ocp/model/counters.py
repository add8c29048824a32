"""Which counters are running totals, and so leave a run-in with their initial values.

`System.counters` finds the states that act on nothing. A total is told from a compartment by its
name, and by the terms of the equations, which show what leaves one state and enters another.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache, partial
from itertools import product
from typing import NamedTuple

from ocp.common.frozen import FrozenMap
from ocp.common.provenance import entry_name
from ocp.expr.tree import (
    TIME,
    Call,
    Expression,
    Name,
    Number,
    evaluate,
    names,
    names_used,
    written_out,
)
from ocp.model.specification import Specification

# A product that would multiply out into more terms than this is left as one factor.
MOST_TERMS = 200
# Times in the run-in at which a factor is tried.
SAMPLES = 97

_TOTAL = re.compile(r"(?<![a-z])cum|total|cases|cost|spen[dt]|inciden|report|doses", re.IGNORECASE)
_COMPARTMENT = re.compile(r"^[RVNSr](_\w+|\d+|[a-z])? |(?i:recovered|removed|immune|vaccinated)")
_DECLARED = re.compile("compartment", re.IGNORECASE)


class Term(NamedTuple):
    """A `coefficient`, made of numbers and `parameters`, times the `factors` that vary."""

    coefficient: float
    parameters: frozenset[str]
    factors: tuple[Expression, ...]


def running_totals(model: Specification) -> list[str]:
    """The counters that would count the run-in, and so go back to their initial values at t = 0."""
    return _counting_run_in(model)[0]


def check_counters(model: Specification) -> None:
    """Refuse a total of a state that may be a running total, or a compartment such as the dead."""
    if model.run_in == math.inf:  # where what grows for ever keeps its initial value
        return
    unclear = _counting_run_in(model)[1]
    totals = [*model.outcomes.values(), *filter(None, [model.objective])]
    totals += [side for each in model.constraints.values() for side in (each.left, each.right)]
    totals += [each.formula for each in model.data.values() if not each.incidence]
    used = names_used(totals, model.definitions) if unclear else set()
    for state in unclear:
        if state in used:
            raise model.error(
                entry_name("equations", state),
                f"{state} would include what it gathers during the run-in. For a total since "
                "t = 0, multiply its rate by if(t < 0, 0, 1). To keep the run-in's share, give it "
                'label = "compartment" in [initial].',
            )


def _counting_run_in(model: Specification) -> tuple[list[str], list[str]]:
    """Of the counters that change in the run-in: the running totals, and those that may be."""
    totals, unclear = list[str](), list[str]()
    if not model.run_in or not (idle := model.unlabelled.counters()):
        return totals, unclear
    terms, waits = multiplied_out(model), cache(partial(_waits, model))
    off = {Name(name) for name, control in model.controls.items() if control.off == 0}
    lost: dict[tuple[Expression, ...], float] = defaultdict(float)
    for state in terms.keys() - idle:
        for term in terms[state]:
            lost[term.factors] -= term.coefficient
    for state, rate in model.equations.items():
        words = wording(model, state)
        if state not in idle or _DECLARED.search(words):
            continue
        flows = [term for term in terms[state] if off.isdisjoint(term.factors)]
        if all(any(map(waits, term.factors)) for term in flows):
            continue
        gained: dict[tuple[Expression, ...], float] = defaultdict(float)
        for term in flows:
            gained[term.factors] += term.coefficient
        # A compartment's people come out of other states, and a running total only copies a flow.
        moved = all(gain <= max(lost[each], 0) * (1 + 1e-9) for each, gain in gained.items())
        rising = all(sign > 0 for sign, _ in signed_terms(_opened(rate, model)))
        # What starts from a level of its own and follows no state is a trend, as a price may be.
        alone = names_used([rate], model.definitions).isdisjoint(model.equations)
        if rising and _TOTAL.search(words):
            totals.append(state)
        elif not (_COMPARTMENT.search(words) or (alone and model.initial[state])):
            (totals if rising and not moved else unclear).append(state)
    return totals, unclear


def signed_terms(
    expression: Expression, opened: Mapping[str, Expression] = FrozenMap(), sign: int = 1
) -> Iterator[tuple[int, Expression]]:
    """The terms of a sum, and of the definitions `opened`, with their signs. -a*b is -(a*b)."""
    if isinstance(expression, Name) and expression.name in opened:
        yield from signed_terms(opened[expression.name], opened, sign)
    elif not isinstance(expression, Call):
        yield sign, expression
    elif expression.function == "+":
        for argument in expression.arguments:
            yield from signed_terms(argument, opened, sign)
    elif expression.function == "neg":
        yield from signed_terms(expression.arguments[0], opened, -sign)
    elif expression.function in ("*", "/"):
        first, *rest = expression.arguments
        (inner, factor), *others = signed_terms(first, sign=sign)
        unsigned = Call(expression.function, (factor, *rest))
        yield (sign, expression) if others else (inner, unsigned)
    else:
        yield sign, expression


def multiplied_out(model: Specification) -> dict[str, list[Term]]:
    """The terms of each state's equation, with its brackets and definitions opened."""
    defined: dict[str, list[Term]] = {}

    def whole(node: Expression) -> list[Term]:
        used = names(node)
        try:
            return [Term(evaluate(node, model.parameters), frozenset(used), ())]
        except (KeyError, ArithmeticError, ValueError):  # it varies, or has no value
            return [Term(1.0, frozenset(), (node,))]

    def terms(node: Expression) -> list[Term]:
        match node:
            case Name(name) if name in defined:
                return defined[name]
            case Call("+", parts):
                return [term for part in parts for term in terms(part)]
            case Call("neg", (part,)):
                return [term._replace(coefficient=-term.coefficient) for term in terms(part)]
            case Call("*", parts):
                factors = [terms(part) for part in parts]
            case Call("/", (top, bottom)):
                factors = [terms(top), whole(Call("/", (Number(1.0), bottom)))]
            case Call("^", (Name() as base, Number(2.0))):
                factors = [terms(base)] * 2
            case _:
                return whole(node)
        if math.prod(map(len, factors)) > MOST_TERMS:
            return whole(node)
        return [_product(each) for each in product(*factors)]

    for name, definition in model.definitions.items():
        opened = terms(definition)
        defined[name] = opened if len(opened) <= MOST_TERMS else whole(Name(name))
    return {
        state: [term for term in terms(equation) if term.coefficient]
        for state, equation in model.equations.items()
    }


def _product(terms: tuple[Term, ...]) -> Term:
    return Term(
        math.prod(term.coefficient for term in terms),
        frozenset().union(*(term.parameters for term in terms)),
        tuple(sorted((factor for term in terms for factor in term.factors), key=hash)),
    )


def wording(model: Specification, state: str) -> str:
    """A state's name, label and unit, with a space after each."""
    said = model.descriptions.get(state)
    return f"{state} {said.label} {said.unit} " if said else f"{state} "


def _opened(rate: Expression, model: Specification) -> Expression:
    while isinstance(rate, Name) and rate.name in model.definitions:
        rate = model.definitions[rate.name]
    return rate


def _waits(model: Specification, factor: Expression) -> bool:
    """Whether the factor is 0 throughout the run-in, as if(t < 0, 0, 1) is."""
    length, values = min(model.run_in, 1e6), dict(model.parameters)
    try:
        formula = written_out(factor, model.definitions)
        for k in range(SAMPLES):
            values[TIME] = -length * (k + 0.5) / SAMPLES
            if evaluate(formula, values):
                return False
    except (KeyError, ArithmeticError, ValueError):  # as when it uses a state
        return False
    return True
