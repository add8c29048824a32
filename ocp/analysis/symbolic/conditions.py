"""What a derivation says, section by section, before it is written as text or as LaTeX."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import TYPE_CHECKING, TypeAlias

from ocp.analysis.single.statement import groups_text, in_words, pulse_sentence, run_in_text
from ocp.analysis.symbolic.marks import HAMILTONIAN, OBJECTIVE, PULSE_TIME, costate_of
from ocp.analysis.symbolic.spelling import Entry, as_subscripts, members_of
from ocp.expr.tree import (
    INDEX,
    JUMPS,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    calls,
    names,
    names_used,
)
from ocp.model.model import Model
from ocp.report.document import Block, Formulas, Inline, Paragraph, Section
from ocp.report.text import listed
from ocp.report.typeset.expressions import Statement

if TYPE_CHECKING:
    from ocp.analysis.symbolic.derivation import ControlLaw, DerivationData
    from ocp.analysis.symbolic.listing import Listing

# The parts of a paragraph, or a formula on a line of its own.
Item: TypeAlias = list[Inline] | Statement
ZERO = Number(0.0)


def sections(listing: Listing) -> list[Section]:
    parts: dict[str, Iterator[Item]] = {
        "Groups": _groups(listing),
        "Peaks": peaks(listing),
        "Hamiltonian": _hamiltonian(listing),
        "Adjoint equations": _adjoints(listing),
        "Transversality conditions": _transversality(listing),
        "Optimal controls": _controls(listing),
        "Pulses": pulses(listing),
        "Values at given times": given_times(listing),
        "Decisions": decisions(listing),
        "Constraints": _constraints(listing),
    }
    return [
        Section(title.lower().replace(" ", "-"), title, blocks)
        for title, items in parts.items()
        if (blocks := list(_blocks(items)))
    ]


def _blocks(items: Iterator[Item]) -> Iterator[Block]:
    """Neighbouring formulas make one block, so that they are aligned."""
    for displayed, run in groupby(items, lambda item: isinstance(item, Statement)):
        if displayed:
            yield Formulas([each for each in run if isinstance(each, Statement)])
        else:
            yield from (Paragraph(each) for each in run if isinstance(each, list))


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
    own = [each for each in listing.pulses if each.pulse.changes]
    if not own:
        return
    model, state = listing.derivation.model, Name(next(iter(listing.model.equations)))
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
    for each in own:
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
    if delays := [each.delay for each in own if each.delay]:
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


def given_times(listing: Listing) -> Iterator[Item]:
    """The costates' jumps at the times of values such as I(30)."""
    if not (times := [each for each in listing.pulses if not each.pulse.changes]):
        return
    order = " At the time of a pulse this jump comes after the pulse's, but first at the start."
    yield [
        "The states are continuous at these times, and the costates that are listed jump."
        + order * bool(listing.derivation.pulses)
    ]
    for each in times:
        yield ["At ", Statement(Name(TIME), each.pulse.times[0]), ":"]
        for entry in each.costates:
            costate = costate_of(entry.key.expression(), listing.derivation.costates)
            yield Statement(Call("before", (costate,)), entry.sides[0])
        if each.delay:
            yield ["A later time changes ", OBJECTIVE, " at the rate"]
            yield Statement(_derivative(PULSE_TIME), each.delay)
    yield from slopes(listing.derivation, [each.delay for each in times if each.delay])


def decisions(listing: Listing) -> Iterator[Item]:
    if not listing.decisions:
        return
    yield _stationary(listing)
    formulas = [side for entry in listing.decisions for side in entry.sides]
    yield from (Statement(_derivative(e.key.expression()), e.sides[0]) for e in listing.decisions)
    terms = [term for each in formulas for term in calls(each, "at")]
    terms = [term for term in terms if names(term)[0] not in listing.derivation.points]
    meanings = {
        2: " is a sum over the times of that pulse within the horizon.",
        3: " is the value in that round of the pulse, if it comes within the horizon.",
    }
    for count, meaning in meanings.items():
        if example := next((each for each in terms if len(each.arguments) == count), None):
            yield [Call("at", (*example.arguments[:-1], Name("..."))), meaning]
    if listing.derivation.pulses and any(calls(each, "initial") for each in formulas):
        yield ["The costates at t = 0 are those before any pulse at that time."]


def slopes(derivation: DerivationData, formulas: Iterable[Expression]) -> Iterator[Item]:
    used = {name for each in formulas for name in names(each)}
    for name, slope in derivation.slopes.items():
        if slope in used:
            yield [Name(slope), " is the time derivative of ", Name(name), "."]


def _groups(listing: Listing) -> Iterator[Item]:
    if listing.model.grouping.groups:
        entries = (*listing.adjoints, *listing.transversality, *(e for e, _ in listing.controls))
        formulas = [listing.hamiltonian, *(side for entry in entries for side in entry.sides)]
        members = (member for each in formulas for member in calls(each, INDEX))
        shifted = any(calls(member, "+") for member in members)
        beyond = " Beyond the ends of its group a member is 0, as is any term that it multiplies."
        yield [groups_text(listing.model, exceptions=True) + beyond * shifted]


def _used(derivation: DerivationData) -> set[str]:
    """The names that the conditions use, directly or through definitions."""
    formulas = [derivation.hamiltonian, *derivation.decisions.values()]
    formulas += [*derivation.transversality.values(), *derivation.weights.values()]
    formulas += [bound for law in derivation.controls.values() for bound in law.bounds if bound]
    formulas += [f for pulse in derivation.model.pulses.values() for f in pulse.changes.values()]
    return names_used(formulas, derivation.model.definitions)


def _hamiltonian(listing: Listing) -> Iterator[Item]:
    derivation, model = listing.derivation, listing.model
    yield Statement(HAMILTONIAN, listing.hamiltonian)
    used = _used(derivation)
    families = model.grouping.together(model.definitions).values()
    shown = {k: model.definitions[k] for each in families if used.intersection(each) for k in each}
    definitions = listing.written.table(shown, "definitions", "parameters")
    by_rate = {names(rate)[0] for rate in calls(listing.hamiltonian, "rate")}
    equations = listing.written.table(model.equations, "equations") if by_rate else []
    where = [
        Statement(Call("rate", (each.key.expression(),)), each.sides[0])
        for each in equations
        if listing.speller.parts(each.key.expression())[0] in by_rate
    ]
    if where := where + [Statement(each.key.expression(), each.sides[0]) for each in definitions]:
        yield ["where"]
        yield from where
    if derivation.weights:
        yield [
            "The problem is not linear in its integrals. Each is weighed by a constant, which is"
            " evaluated on the optimal trajectory:"
        ]
        yield from (Statement(Name(name), value) for name, value in derivation.weights.items())
    series = {name: (Number(each.steps),) for name, each in model.series.items() if name in used}
    for entry in listing.written.by_pattern(series, "parameters"):
        steps = ", in steps" if entry.sides != (ZERO,) else ""
        yield [entry.key.expression(), f" is a given function of time{steps}."]
    if model.run_in:
        yield [run_in_text(model) + " No control acts then, so the conditions begin at t = 0."]


def _jumps_in_time(derivation: DerivationData) -> bool:
    model = derivation.model
    used = names_used([derivation.hamiltonian], model.definitions)
    formulas = [derivation.hamiltonian, *(v for k, v in model.definitions.items() if k in used)]
    tested = names_used((c for each in formulas for c in calls(each, *JUMPS)), model.definitions)
    stepped = any(each.steps for name, each in model.series.items() if name in used)
    return stepped or not tested.isdisjoint((TIME, *model.series))


def _adjoints(listing: Listing) -> Iterator[Item]:
    lead: list[Inline] = ["Each costate changes at minus the derivative of ", HAMILTONIAN]
    lead.append(" in its state.")
    if _jumps_in_time(listing.derivation):
        lead.append(" Where a formula jumps in time, the costates are continuous.")
    yield lead
    for entry in listing.adjoints:
        costate = costate_of(entry.key.expression(), listing.derivation.costates)
        yield Statement(Call("rate", (costate,)), entry.sides[0])


def _transversality(listing: Listing) -> Iterator[Item]:
    derivation = listing.derivation
    for entry in listing.transversality:
        costate = costate_of(entry.key.expression(), derivation.costates)
        yield Statement(Call("final", (costate,)), entry.sides[0])
    horizon, value_at_end = derivation.model.horizon, derivation.final_hamiltonian
    if horizon is None or value_at_end is None:
        return
    end = Call("final", (Name(TIME),))
    yield [
        "The final time ",
        end,
        " is free. Between ",
        Number(horizon.min),
        " and ",
        Number(horizon.max),
        " it satisfies",
    ]
    yield Statement(Call("final", (HAMILTONIAN,)), value_at_end)
    first, last = ("at most", "at least") if derivation.model.maximize else ("at least", "at most")
    yield [
        f"If it is the earliest time allowed, the left side is {first} the right;"
        f" if the latest, {last}."
    ]
    if derivation.pulses or _jumps_in_time(derivation) or calls(value_at_end, *JUMPS):
        yield ["This does not apply if it falls on a pulse, or where a formula jumps in time."]
    yield from slopes(derivation, [value_at_end])


def _controls(listing: Listing) -> Iterator[Item]:
    if not listing.controls:
        return
    best = "maximise " if listing.model.maximize else "minimise "
    coupled = " Conditions that name other controls hold together." * _coupled(listing.derivation)
    yield [f"At each time the controls {best}", HAMILTONIAN, f" within their bounds.{coupled}"]
    for entry, law in listing.controls:
        yield from _control(listing.model, entry, law)
        for bound in filter(None, law.bounds):
            yield from _by_member(listing, entry, bound)


def _by_member(listing: Listing, entry: Entry, bound: Expression) -> Iterator[Item]:
    """The values of a bound such as v_max[age], which the file gives only member by member."""
    speller = listing.speller
    if isinstance(bound, Call) and bound.function == INDEX:
        members = [members_of(entry.key, {})[name] for name in entry.members]
        named = [speller.bound(bound, as_subscripts(at)) for at in members]
        if speller.own.isdisjoint(names(Call("+", tuple(named)))):
            values = in_words(speller.spelt(bound, at) for at in members)
            labels = listed([", ".join(each.member for each in at.values()) for at in members])
            yield ["The bound ", bound, " is ", *values, f", for {labels}."]


def _control(model: Model, entry: Entry, law: ControlLaw) -> Iterator[Item]:
    u, step = entry.key.expression(), model.controls[entry.members[0]].step
    best, gradient = Call("optimal", (u,)), Call("partial", (HAMILTONIAN, u))
    rising, falling = ("<", ">") if model.maximize else (">", "<")
    at_bounds: list[Inline] = []
    for bound, relation in zip(law.bounds, (rising, falling), strict=True):
        if bound is not None:
            sign = "positive" if relation == ">" else "negative"
            at_bounds += [f" Where it is {sign}, ", Statement(best, bound), "."]

    if law.kind == "absent":
        yield [u, " does not appear in ", HAMILTONIAN, ", so any value is optimal."]
    elif step is not None:
        yield [
            u,
            " is held for periods of length ",
            Number(step),
            ", so its condition is on the integral, over each period, of",
        ]
        yield Statement(gradient, law.gradient)
        yield ["That integral is zero if ", best, " lies between its bounds.", *at_bounds]
        if any(model.controls[name].varying for name in entry.members):
            yield ["A bound that varies in time counts at its tightest in the period."]
    elif law.formula is not None:
        yield Statement(best, law.formula)
        if law.curvature is not None:
            yield [
                "This holds where ",
                Statement(law.curvature, ZERO, rising),
                ". Elsewhere ",
                best,
                " is at a bound.",
            ]
    elif law.kind == "linear":
        yield [HAMILTONIAN, " is linear in ", u, ". The switching function is"]
        yield Statement(gradient, law.gradient)
        singular = " On a singular arc it stays at zero, and its time derivatives fix "
        yield [*at_bounds, singular, best, "."]
    elif law.kind == "extreme":
        shape, extreme = ("convex", "larger") if model.maximize else ("concave", "smaller")
        yield [
            HAMILTONIAN,
            f" is {shape} in ",
            u,
            ", so ",
            best,
            f" is the bound with the {extreme} ",
            HAMILTONIAN,
            ". Here",
        ]
        yield Statement(gradient, law.gradient)
    else:
        yield [best, " is given implicitly, by"]
        yield Statement(gradient, law.gradient)
        yield ["Between the bounds this is zero at ", best, ", or changes sign there.", *at_bounds]


def _coupled(derivation: DerivationData) -> bool:
    laws = {name: law for name, law in derivation.controls.items() if law.kind != "constant"}
    made_of = {name: {name} for name in laws}
    for name, definition in derivation.model.definitions.items():
        made_of[name] = {u for used in names(definition) for u in made_of.get(used, ())}
    return any(
        made_of.get(used, set()) - {name}
        for name, law in laws.items()
        for used in names(law.gradient)
    )


def _constraints(listing: Listing) -> Iterator[Item]:
    model = listing.model
    for each in listing.totals.constraints:
        multiplier, constraint = each.multiplier.expression(), each.constraint
        kind = " varies in time and" if constraint.path else " is a constant and"
        yield ["The multiplier ", multiplier, f"{kind} belongs to"]
        yield Statement(constraint.left, constraint.right, constraint.relation)
        if constraint.relation == "==":
            yield ["It may have either sign."]
        else:
            relation = ">=" if (constraint.relation == "<=") != model.maximize else "<="
            where = "wherever" if constraint.path else "if"
            yield [
                Statement(multiplier, ZERO, relation),
                f", and it is zero {where} the constraint is slack.",
            ]
    if any(constraint.path for constraint in model.constraints.values()):
        yield [
            "Where the trajectory meets or leaves a constraint on the states alone, the costates"
            " can jump by a multiple of that constraint's gradient."
        ]
