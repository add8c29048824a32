"""Which states are populations, and so cannot be negative. Others, such as a balance, may be.

A model does not declare them, so they are known by what the file calls them and by their flows.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping

from ocp.common.provenance import entry_name
from ocp.errors import NegativePopulationError
from ocp.expr.tree import Call, Expression, Name, joined
from ocp.model.counters import Term, multiplied_out, signed_terms, wording
from ocp.model.specification import Specification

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


def _named(model: Specification, letters: str) -> set[str]:
    """The states that are called by one of `letters`, as S, S_h, S1 and Sh are by S."""
    return {x for x in model.equations if re.fullmatch(rf"[{letters}](_\w+|\d+|[a-z])?", x)}


def _is_logistic(state: str, terms: list[Term]) -> bool:
    powers = {(term.factors.count(Name(state)), term.coefficient > 0) for term in terms}
    return {(1, True), (2, False)} <= powers


def _is_stock(model: Specification, state: str, terms: list[Term]) -> bool:
    """Whether it has a supply, dies off in proportion to itself, and only controls take from it."""
    others = [term for term in terms if Name(state) not in term.factors]
    controls = set(map(Name, model.controls))
    removals = [term for term in others if term.coefficient < 0]
    return (
        (model.initial[state] > 0 or (model.initial[state] == 0 and len(others) > len(removals)))
        and any(term.coefficient < 0 and Name(state) in term.factors for term in terms)
        and all(controls.intersection(term.factors) for term in removals)
        and all(_is_positive(model, factor) for term in others for factor in term.factors)
    )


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


def refusal(model: Specification, entry: str, problem: str) -> NegativePopulationError:
    """The error that names `entry` and its file."""
    return NegativePopulationError(str(model.error(entry, problem)))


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
