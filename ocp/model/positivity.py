"""Look for populations that can become negative.

Solutions stay non-negative when each state's derivative is non-negative wherever that state is
zero. This probes the condition at a few plausible points; it is a search, not a proof.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from ocp.expr.tree import Call, Expression, Name, evaluate, names, walk
from ocp.model.model import Model
from ocp.model.schema import entry_name
from ocp.model.scope import names_used
from ocp.model.start import start_values

# Expression nodes to evaluate before giving up: about half a second.
MAX_EVALUATIONS = 500_000
# A net flow below this share of the gross flows is rounding error.
ROUNDING = 1e-9
# Stands for an infinite bound on a control.
LARGE = 1e9
# Compartments that start empty are also tried at this share of the smallest occupied one, since
# at zero the flows that depend on them vanish.
SEED = 0.01

_POPULATION_WORDS = re.compile(
    r"population|people|persons|human|suscept|infect|epidemi|mosquito|prey|predator|fish|cells",
    re.IGNORECASE,
)
_SUFFIX = r"(_\w+|\d+|[a-z]{1,2})?"


def negative_populations(model: Model) -> Iterator[tuple[str, str]]:
    """The entry and the warning for each population that can go negative."""
    flows = {state: list(_terms(equation, 1)) for state, equation in model.equations.items()}
    receivers: dict[Expression, str] = {
        term: state for state, terms in flows.items() for sign, term in terms if sign > 0
    }
    transfers = {
        state: {term: receivers[term] for sign, term in terms if sign < 0 and term in receivers}
        for state, terms in flows.items()
    }
    if not _counts_populations(model, [term for each in transfers.values() for term in each]):
        return
    limits = [side for c in model.constraints.values() if c.path for side in (c.left, c.right)]
    work = 0
    for state, equation in model.equations.items():
        if model.initial[state] < 0:
            yield (
                entry_name("initial", state),
                f"the population starts negative, at {model.initial[state]:g}. Check the value.",
            )
            continue
        used = names_used([equation, *limits], model.definitions)
        needed = {name: each for name, each in model.definitions.items() if name in used}
        size = sum(1 for each in (equation, *limits, *needed.values()) for _ in walk(each))
        for values in _probes(model, state, list(transfers[state].values()), used):
            work += size + len(values) // 20  # copying 20 values costs about as much as a node
            if work > MAX_EVALUATIONS:
                return
            if _decreases_at_zero(model, state, flows[state], needed, values):
                settings = [f"{name} = {values[name]:g}" for name in model.controls if name in used]
                yield (
                    entry_name("equations", state),
                    f"{state} can go negative: it still falls at {state} = 0"
                    + (f" with {', '.join(settings[:6])}" if settings else "")
                    + f". Check the signs and that each outflow is proportional to {state}, "
                    f'or add the constraint "{state} >= 0".',
                )
                break


def _terms(expression: Expression, sign: int) -> Iterator[tuple[int, Expression]]:
    """The signed terms of a sum, with -a*b read as -(a*b)."""
    if not isinstance(expression, Call):
        yield sign, expression
    elif expression.function == "+":
        for argument in expression.arguments:
            yield from _terms(argument, sign)
    elif expression.function == "neg":
        yield from _terms(expression.arguments[0], -sign)
    elif expression.function in ("*", "/"):
        first, *rest = expression.arguments
        (inner, factor), *others = _terms(first, sign)
        unsigned = Call(expression.function, (factor, *rest))
        yield (sign, expression) if others else (inner, unsigned)
    else:
        yield sign, expression


def _counts_populations(model: Model, transfers: list[Expression]) -> bool:
    """Whether the states are head counts, rather than positions or speeds that have a sign."""
    texts = [model.title, *model.equations]
    texts += [f"{d.label} {d.unit}" for n, d in model.descriptions.items() if n in model.equations]

    def named(letter: str) -> bool:
        return any(re.fullmatch(letter + _SUFFIX, state) for state in model.equations)

    def mass_action(term: Expression) -> bool:
        written = model.definitions.get(term.name, term) if isinstance(term, Name) else term
        return sum(name in model.equations for name in names(written)) > 1

    return bool(
        model.new_infections
        or "burden" in model.outcomes
        or _POPULATION_WORDS.search(" ".join(texts))
        or (named("S") and named("I"))
        or named("N")
        or any(map(mass_action, transfers))
    )


def _probes(
    model: Model, state: str, downstream: list[str], used: set[str]
) -> Iterator[dict[str, float]]:
    """Points with `state` empty, the others near their start, and controls on their bounds."""
    seed = SEED * min((value for value in model.initial.values() if value > 0), default=1.0)
    start = start_values(model, {}) | {state: 0.0}
    seeded = start | {n: seed for n, value in model.initial.items() if value == 0 and n != state}
    transferred = [start | {name: start[name] + model.initial[state]} for name in downstream]
    controls = {name: control for name, control in model.controls.items() if name in used}
    low = {name: max(control.min, -LARGE) for name, control in controls.items()}
    high = {name: min(control.max, LARGE) for name, control in controls.items()}
    settings = [low, high, *(low | {name: high[name]} for name in controls)] if controls else [{}]
    for setting in settings:
        for point in (start, seeded, *transferred):
            yield point | setting | {state: 0.0}


def _decreases_at_zero(
    model: Model,
    state: str,
    flows: list[tuple[int, Expression]],
    definitions: dict[str, Expression],
    values: dict[str, float],
) -> bool:
    def defined(point: dict[str, float]) -> dict[str, float]:
        for name, expression in definitions.items():
            point[name] = evaluate(expression, point)
        return point

    try:
        empty = defined(dict(values))
        rates = [sign * evaluate(term, empty) for sign, term in flows]
        if not sum(rates) < -ROUNDING * sum(map(abs, rates)):
            return False
        # No warning is needed if a path constraint forbids a negative value here.
        below = defined(values | {state: -math.ulp(1.0)})
        for constraint in model.constraints.values():
            if constraint.path:
                gap = evaluate(constraint.left, below) - evaluate(constraint.right, below)
                if {"<=": gap > 0, ">=": gap < 0, "==": gap != 0}[constraint.relation]:
                    return False
    except (ArithmeticError, ValueError):
        return False  # the rate is undefined at zero, as with a Gompertz logarithm
    return True
