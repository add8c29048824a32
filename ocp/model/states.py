"""What a model's states are: populations, which cannot be negative, and running totals.

A file does not declare either. They are known by their names and labels, and by the terms of the
equations, which show what leaves one state and enters another. A running total is one of the
`System.counters` that leaves a run-in with its initial value.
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
from ocp.errors import NegativePopulationError
from ocp.expr.tree import (
    TIME,
    Call,
    Expression,
    Name,
    Number,
    evaluate,
    joined,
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

_LIVING = re.compile(
    r"population|people|person|human|individual|suscept|exposed|infect|recovered|immune|epidemi"
    r"|mosquito|larva|prey|predator|fish|cells|animals|biomass|insect|pests?\b|virus|viral|bacteri"
    r"|parasit|tumou?r|disease|malaria|dengue|vaccin",
    re.IGNORECASE,
)
_SIGNED = re.compile(
    r"(?<![a-z])(signed|net|log|logit|balance|deviation|difference|anomaly|perturbation|change"
    r"|excess|averted|growth|rate|cost|benefit|revenue|reserves?|usd|dollars)(?![a-z])",
    re.IGNORECASE,
)
IF_SIGNED = 'If it is no population, give it unit = "signed" in [initial].'


def populations(model: Specification) -> set[str]:
    """The states that are named as populations or behave as such, and those they exchange with."""
    terms, idle = multiplied_out(model), model.unlabelled.counters()
    eligible = {state for state in model.equations if not _SIGNED.search(wording(model, state))}
    acting = eligible - idle
    known = set(model.new_infections)
    known |= {state for state in eligible if _LIVING.search(wording(model, state))}
    known |= {state for state in acting if _is_logistic(state, terms[state])}
    if model.new_infections or (_named(model, "S") and _named(model, "I")):
        known |= _named(model, "SEIRN")
    if "burden" in model.outcomes:
        known |= _named(model, "IN")
    if _LIVING.search(model.title) and len(model.equations) - len(idle) == 1:
        known |= acting
    neighbours = defaultdict(set)
    for source, loss, target, gain in _transfers({state: terms[state] for state in acting}):
        if Name(target) in loss.factors:  # mass action, as of infection or predation
            known |= {source, target}
        elif math.isclose(-loss.coefficient, gain.coefficient) or (
            loss.parameters and loss.parameters <= gain.parameters
        ):
            neighbours[source].add(target)
            neighbours[target].add(source)
    known &= eligible
    if known or _LIVING.search(model.title):
        stocks = {state for state in acting - known if _is_stock(model, state, terms[state])}
        known |= _fed_by_each_other(stocks, known, terms)
    pending = list(known)
    while pending:
        reached = neighbours[pending.pop()] - known
        known |= reached
        pending += reached
    return known


def new_infections(model: Specification) -> Mapping[str, Expression]:
    """Each infected state's new infections: as declared, or else what an S loses to it."""
    if model.new_infections:
        return model.new_infections
    rates = model.equations
    lost = {term for x in _named(model, "S") for sign, term in signed_terms(rates[x]) if sign < 0}
    inflows = {
        state: [term for sign, term in signed_terms(rates[state]) if sign > 0 and term in lost]
        for state in sorted(_named(model, "EI"))
        if not _SIGNED.search(wording(model, state))
    }
    return {state: joined("+", terms) for state, terms in inflows.items() if terms}


def check_initial(model: Specification) -> None:
    """Refuse a population that starts below zero by more than rounding, as 1 - 0.9 - 0.1 is."""
    rounding = 1e-12 * max(map(abs, model.initial.values()))
    negative = [state for state, value in model.initial.items() if value < -rounding]
    for state in filter(populations(model).__contains__, negative) if negative else ():
        raise refusal(
            model,
            entry_name("initial", state),
            f"the population {state} starts negative, at {model.initial[state]:.4g}. Check the "
            f"values that it is made of. {IF_SIGNED}",
        )


def refusal(model: Specification, entry: str, problem: str) -> NegativePopulationError:
    """The error that names `entry` and its file."""
    return NegativePopulationError(str(model.error(entry, problem)))


def running_totals(model: Specification) -> list[str]:
    """The counters that would count the run-in, and so go back to their initial values at t = 0."""
    return _counting_run_in(model)[0]


def check_counters(model: Specification) -> None:
    """Refuse a total of a state that may be a running total, or a compartment such as the dead."""
    if model.run_in == math.inf:  # where what grows for ever keeps its initial value
        return
    unclear = _counting_run_in(model)[1]
    totals = [*model.unlabelled.totals(), *model.unlabelled.path_sides()]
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
        # A stored model of version 0.1.0 keeps the run-in's share by adding 0 times the state.
        if state not in idle or _DECLARED.search(words) or state in names(rate):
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


def _named(model: Specification, letters: str) -> set[str]:
    """The states that are called by one of `letters`, as S, S_h, S1 and Sh are by S."""
    return {x for x in model.equations if re.fullmatch(rf"[{letters}](_\w+|\d+|[a-z])?", x)}


def _is_logistic(state: str, terms: list[Term]) -> bool:
    powers = {(term.factors.count(Name(state)), term.coefficient > 0) for term in terms}
    return {(1, True), (2, False)} <= powers


def _is_stock(model: Specification, state: str, terms: list[Term]) -> bool:
    """Whether it has a supply, dies off in proportion to itself, and only controls take from it."""
    others = [term for term in terms if Name(state) not in term.factors]
    removals = [term for term in others if term.coefficient < 0]
    return (
        (model.initial[state] > 0 or (model.initial[state] == 0 and len(others) > len(removals)))
        and any(term.coefficient < 0 and Name(state) in term.factors for term in terms)
        and all(any(_is_control(model, factor) for factor in term.factors) for term in removals)
        and all(_is_positive(model, factor) for term in others for factor in term.factors)
    )


def _is_control(model: Specification, factor: Expression) -> bool:
    return isinstance(factor, Name) and factor.name in model.controls


def _fed_by_each_other(
    stocks: set[str], known: set[str], terms: Mapping[str, list[Term]]
) -> set[str]:
    """The stocks that no state feeds but other stocks and `known` populations."""
    feeders = {
        x: {
            factor.name
            for term in terms[x]
            for factor in term.factors
            if Name(x) not in term.factors and isinstance(factor, Name) and factor.name in terms
        }
        for x in stocks
    }
    while doubtful := {x for x in stocks if not feeders[x] - known <= stocks}:
        stocks = stocks - doubtful
    return stocks


def _is_positive(model: Specification, factor: Expression) -> bool:
    """Whether the factor is a state or a control that starts at 0 or above, or a divisor."""
    if isinstance(factor, Name):
        control = model.controls.get(factor.name)
        return (control.min if control else model.initial.get(factor.name, -1)) >= 0
    return isinstance(factor, Call) and factor.function == "/"


def _transfers(terms: Mapping[str, list[Term]]) -> list[tuple[str, Term, str, Term]]:
    """Each state with a loss that is proportional to it, and another that gains a like term."""
    gains = defaultdict(list)
    for target, own in terms.items():
        for term in own:
            if term.coefficient > 0:
                gains[term.factors].append((target, term))
    return [
        (source, loss, target, gain)
        for source, own in terms.items()
        for loss in own
        if loss.coefficient < 0 and Name(source) in loss.factors
        for target, gain in gains[loss.factors]
        if target != source
    ]


def wording(model: Specification, state: str) -> str:
    """A state's name, label and unit, with a space after each."""
    said = model.descriptions.get(state)
    return f"{state} {said.label} {said.unit} " if said else f"{state} "


class Term(NamedTuple):
    """A `coefficient`, made of numbers and `parameters`, times the `factors` that vary."""

    coefficient: float
    parameters: frozenset[str]
    factors: tuple[Expression, ...]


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
