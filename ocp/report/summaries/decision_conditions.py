"""What a derivation says of pulses, decisions and peaks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, TypeAlias

from ocp.analysis.symbolic.marks import HAMILTONIAN, OBJECTIVE, PULSE_TIME, costate_of
from ocp.expr.tree import Call, Expression, Name, calls, names
from ocp.report.document import Inline
from ocp.report.summaries.model_sentences import pulse_sentence
from ocp.report.typeset.expressions import Statement

if TYPE_CHECKING:
    from ocp.analysis.symbolic.derivation import Derivation
    from ocp.analysis.symbolic.listing import Listing

# The parts of a paragraph, or a formula on a line of its own.
Item: TypeAlias = list[Inline] | Statement


def peaks(listing: Listing) -> Iterator[Item]:
    if not listing.totals.peaks:
        return
    yield [
        "Each peak is replaced by a decision, which the formula may not exceed at any time. The"
        " optimum is the same, provided that a higher peak is never better in itself."
    ]
    for key, formula in listing.totals.peaks.items():
        limit = Statement(formula, key.expression(), "<=")
        yield [Call("peak", (formula,)), " becomes ", key.expression(), ", with ", limit, "."]
    yield [
        "If a peak is reached at just one instant, its multiplier is concentrated there. The"
        " costates then fall by the multiplier's integral times the formula's gradient."
    ]


def _stationary(listing: Listing) -> list[Inline]:
    low, high = ("at most", "at least") if listing.model.maximize else ("at least", "at most")
    constraints = ", with the constraints added by their multipliers" * bool(
        listing.model.constraints
    )
    return [
        OBJECTIVE,
        f" is the objective{constraints}. Its derivative in each value that is chosen is zero"
        f" between that value's bounds, {low} zero at the lower one, and {high} zero at the upper.",
    ]


def _derivative(variable: Expression) -> Expression:
    return Call("partial", (OBJECTIVE, variable))


def pulses(listing: Listing) -> Iterator[Item]:
    if not listing.pulses:
        return
    model, state = listing.model, Name(next(iter(listing.model.equations)))
    yield [
        Call("before", (state,)),
        " is a value just before a pulse, and ",
        Call("after", (state,)),
        " just after it. Costates that are not listed do not jump."
        + " Pulses at the same time act in the order of the file." * (len(model.pulses) > 1),
    ]
    if any(each.sizes for each in listing.pulses):
        yield _stationary(listing)
    values = (v for pulse in model.pulses.values() for each in pulse.members.values() for v in each)
    if max(Counter(values).values(), default=0) > 1:
        yield [
            "Pulses at the same time share the value of a control, so their derivatives in it are"
            " added together."
        ]
    for each in listing.pulses:
        sentence = pulse_sentence(model, each.pulse)
        if not each.pulse.times:
            yield sentence
            continue
        yield sentence if each.costates else [*sentence, " no costate jumps."]
        for entry in each.costates:
            costate = costate_of(entry.key.expression(), listing.derivation.costates)
            yield Statement(Call("before", (costate,)), entry.sides[0])
        if each.sizes:
            yield ["For the value chosen at each of those times,"]
            yield from (Statement(_derivative(e.key.expression()), e.sides[0]) for e in each.sizes)
        if each.delay:
            yield ["A delay of one of those times changes ", OBJECTIVE, " at the rate"]
            yield Statement(_derivative(PULSE_TIME), each.delay)
    if delays := [each.delay for each in listing.pulses if each.delay]:
        yield [
            "Each value of ",
            HAMILTONIAN,
            " has the states, costates and controls of its own side. The rate of a delay does not"
            " apply where the pulse meets one that is timed otherwise, an end of the horizon, or a"
            " jump of a formula in time.",
        ]
        if any(each.path for each in model.constraints.values()):
            yield [
                "If a constraint is met just before or after the pulse, the costates can jump"
                " there too. Then take ",
                HAMILTONIAN,
                " outside all the jumps, and add the multiplier's integral over that instant times"
                " the constraint's partial derivative in time.",
            ]
        yield from slopes(listing.derivation, delays)


def decisions(listing: Listing) -> Iterator[Item]:
    if not listing.decisions:
        return
    yield _stationary(listing)
    formulas = [side for entry in listing.decisions for side in entry.sides]
    yield from (Statement(_derivative(e.key.expression()), e.sides[0]) for e in listing.decisions)
    terms = [term for each in formulas for term in calls(each, "at")]
    meanings = {
        2: " is a sum over the times of that pulse within the horizon.",
        3: " is the value in that round of the pulse, if it comes within the horizon.",
    }
    for count, meaning in meanings.items():
        if example := next((each for each in terms if len(each.arguments) == count), None):
            yield [Call("at", (*example.arguments[:-1], Name("..."))), meaning]
    if listing.model.pulses and any(calls(each, "initial") for each in formulas):
        yield ["The costates at t = 0 are those before any pulse at that time."]


def slopes(derivation: Derivation, formulas: Iterable[Expression]) -> Iterator[Item]:
    used = {name for each in formulas for name in names(each)}
    for name, slope in derivation.slopes.items():
        if slope in used:
            yield [Name(slope), " is the time derivative of ", Name(name), "."]
