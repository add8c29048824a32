"""A model as a reader sees it: its formulas, the sentences round them, and its values."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping

from ocp.analysis.symbolic.marks import marked, of_states, with_families
from ocp.analysis.symbolic.spelling import Sides
from ocp.analysis.symbolic.written import WrittenModel, WrittenPulse, bounds, written_model
from ocp.common.provenance import entry_name
from ocp.expr.tree import TIME, Call, Expression, Name, Number
from ocp.model.entries import Description
from ocp.model.model import Model
from ocp.report.columns import Column, Table, by_place, symbol, typeset
from ocp.report.document import Block, Document, Formulas, Heading, Inline, paragraph, untitled
from ocp.report.text import listed, number, some
from ocp.report.timing import span
from ocp.report.typeset.expressions import Statement
from ocp.report.typeset.notation import Notation
from ocp.system.parts import Control
from ocp.tables.dates import iso

MOST_VALUES = 50  # a larger group is not listed, and a family over it is stated by its range
MOST_LISTED = 4  # a pulse that comes more often is stated by its period


def model_document(model: Model) -> Document:
    """What a notebook shows of a model."""
    sections = [untitled(*model_blocks(model))]
    return Document(title=model.title, sections=sections, notation=Notation(model))


def model_blocks(model: Model) -> Iterator[Block]:
    yield from model_formulas(model)
    yield Heading("Parameters and initial values", "assumed")
    if (values := value_table(model)).printed().bold:
        yield paragraph(
            "The shaded values are assumed: they are not from the model's source. The results "
            "are only as good as they are."
        )
    yield values


def in_words(formulas: Iterable[Expression]) -> list[Inline]:
    """As in "a, b and c"."""
    parts: list[Inline] = [part for each in formulas for part in (", ", each)]
    return [*parts[1:-2], " and ", parts[-1]] if len(parts) > 2 else parts[1:]


def groups_text(model: Model, *, exceptions: bool = False) -> str:
    grouping = model.grouping
    groups = ((name, map(grouping.text, members)) for name, members in grouping.groups.items())
    text = " ".join(f"The members of {name} are {_members([*each])}." for name, each in groups)
    if exceptions or any(each.exceptions for each in model.grouping.written.values()):
        text += " A formula for some members of a family replaces the one for the whole family."
    return text


def _members(members: list[str]) -> str:
    return ", ".join(members) if len(members) <= MOST_VALUES else some(members)


def run_in_text(model: Model) -> str:
    if model.run_in == math.inf:
        return (
            "The states at t = 0 are those at which the model settles without control, from its"
            " initial values."
        )
    return (
        f"The initial values apply at t = -{number(model.run_in, 8)}, and the model runs without"
        " control from then until t = 0."
    )


def pulse_sentence(model: Model, pulse: WrittenPulse) -> list[Inline]:
    """The sentence that names a pulse, or a family of them, and says when it comes."""
    first_name, key = next(iter(pulse.members)), pulse.key
    label = model.pulses[first_name].label
    if key.free:
        label = label.rpartition(" (")[0]  # without the member
    title = key.stem if key.free else first_name
    title += f" ({label})" if label not in ("", title) else ""
    each = f", for each {listed([axis.index for axis in key.free])}," if key.free else ""
    if not pulse.times:
        return [f"The pulse {title} does not come within the horizon."]
    lead: list[Inline] = [
        f"The pulse {title}{each} comes at ",
        Statement(Name(TIME), pulse.times[0]),
    ]
    counts = [str(len(model.pulses[name].times)) for name in pulse.members]
    if pulse.period and len(set(counts)) > 1:
        return [
            *lead,
            " and then every ",
            pulse.period,
            f". Its members come {listed(counts)} times:",
        ]
    if pulse.period and len(pulse.times) > MOST_LISTED:
        return [*lead, " and then every ", pulse.period, f", {counts[0]} times in all:"]
    return [*lead, *in_words(map(_simplest, pulse.times))[1:], ":"]


def _simplest(time: Expression) -> Expression:
    """120 + 2*365 as 850, and first + 1*period as first + period."""
    match time:
        case Call("+", (Number(first), Call("*", (Number(k), Number(period))))):
            return Number(first + k * period)
        case Call("+", (start, Call("*", (Number(count), Number(length))))):
            return Call("+", (start, Number(count * length)))
        case Call("+", (start, Call("*", (Number(1.0), every)))):
            return Call("+", (start, every))
    return time


def model_formulas(model: Model) -> list[Block]:
    """The objective, equations, definitions, pulses, constraints and bounds, under headings.

    A family is stated once, as the file has it.
    """
    sense = "maximize" if model.maximize else "minimize"
    written = model.grouping.written.get(sense)
    objective = written.sides[0] if written else model.objective
    parts = {
        "Objective": [] if objective is None else [Statement(sense, objective, "")],
        "Equations": [
            Statement(Call("rate", (left,)), right)
            for left, right in _as_written(model, model.equations, "equations")
        ],
        "Definitions": [
            Statement(*sides)
            for sides in _as_written(model, model.definitions, "definitions", "parameters")
        ],
    }
    sections = {title: _displayed(statements) for title, statements in parts.items()}
    stated = written_model(model)
    sections |= {
        "Pulses": _pulses(stated),
        "Costs": _costs(stated),
        "Start": _start(stated),
        "Constraints": _displayed(_constraints(model)),
        "Bounds on the controls": _bounds(stated),
    }
    blocks: list[Block] = []
    if model.grouping.groups:
        blocks += [Heading("Groups"), paragraph(groups_text(model))]
    for title, content in sections.items():
        blocks += [Heading(title), *content] if content else []
    return blocks


def _costs(stated: WrittenModel) -> list[Block]:
    """The rates, and then the payments at each pulse, or family of pulses."""
    model, kinds = stated.model, dict[str, dict[str, Expression]]()
    owners = {k: stem for stem, family in model.grouping.pulses.items() for k in family.members}
    for name, cost in sorted(model.costs.items(), key=lambda each: bool(each[1].pulse)):
        kinds.setdefault(owners.get(cost.pulse, cost.pulse), {})[name] = cost.value
    blocks: list[Block] = []
    for pulse, own in kinds.items():
        entries = stated.table(own, "costs")
        blocks += [
            paragraph(f"Paid at each time of {pulse}:" if pulse else "Spent in each unit of time:"),
            *_displayed([Statement(each.key.expression(), each.sides[0]) for each in entries]),
        ]
    return blocks


def _displayed(statements: list[Statement]) -> list[Block]:
    return [Formulas(statements)] if statements else []


def _as_written(
    model: Model, formulas: Mapping[str, Expression], *tables: str
) -> list[tuple[Expression, Expression]]:
    """The left and right sides of each entry. A family comes before its exceptions."""
    sides: list[tuple[Expression, Expression]] = []
    for members in model.grouping.together(formulas).values():
        sizes: dict[tuple[Expression, Expression], int] = {}
        for name in members:
            entries = (model.grouping.written.get(entry_name(table, name)) for table in tables)
            if written := next(filter(None, entries), None):
                sizes[written.key.expression(), written.sides[0]] = written.key.size
            else:
                sizes[Name(name), formulas[name]] = 1
        sides += sorted(sizes, key=sizes.__getitem__, reverse=True)
    return sides


def _constraints(model: Model) -> list[Statement]:
    statements = []
    for name, each in model.constraints.items():
        entries = (entry_name("constraints", n) for n in (name, re.sub("_m(in|ax)$", "", name)))
        written = next(filter(None, map(model.grouping.written.get, entries)), None)
        if written is None:
            statements.append(
                Statement(f"{name}:", Statement(each.left, each.right, each.relation), "")
            )
            continue
        chain: Expression | Statement = written.sides[-1]
        for side, relation in zip(written.sides[-2::-1], written.relations[::-1], strict=True):
            chain = Statement(side, chain, relation)
        statements.append(Statement(f"{written.key.stem}:", chain, ""))
    return list(dict.fromkeys(statements))


def _bounds(written: WrittenModel) -> list[Block]:
    """One statement for a family whose members have the same bounds, as for a pulse's values."""
    model = written.model
    own: dict[str, Sides] = {}
    of_value = {name: u for u, values in model.grouping.pulsed.items() for name in values}
    shared = {
        u: len({bounds(model.controls[name]) for name in values}) == 1
        for u, values in model.grouping.pulsed.items()
    }
    for name, control in model.controls.items():
        own[of_value[name] if shared.get(of_value.get(name, "")) else name] = bounds(control)
    entries = written.by_pattern(own, "controls")
    statements = [
        Statement(each.sides[0], Statement(each.key.expression(), each.sides[1], "<="), "<=")
        for each in entries
    ]
    constant = [u for u, each in model.controls.items() if each.constant and u not in of_value]
    kinds = (
        (constant, "One value for the whole horizon is chosen for "),
        (list(model.grouping.pulsed), "A value at each time of its pulse is chosen for "),
    )
    notes = [
        paragraph(lead, *in_words(each.key.expression() for each in written.named(names)), ".")
        for names, lead in kinds
        if names
    ]
    rules: dict[str, list[str]] = {}
    for name, control in model.controls.items():
        if control.values:
            rules.setdefault(_values_in_words(control), []).append(of_value.get(name, name))
    for rule, names in rules.items():
        subjects = in_words(
            each.key.expression() for each in written.named([*dict.fromkeys(names)])
        )
        notes.append(paragraph("The only values of ", *subjects, rule))
    return [Formulas(statements), *notes] if statements else []


def _values_in_words(control: Control) -> str:
    """The end of a sentence on a control's values, and any rules on its switches."""
    rules = [f"are {listed([number(each) for each in control.values])}"]
    if control.max_switches:
        rules.append(f"the number of switches is at most {control.max_switches}")
    if control.min_duration:
        rules.append(f"switches are at least {number(control.min_duration)} apart")
    return f" {'; '.join(rules)}."


def _pulses(written: WrittenModel) -> list[Block]:
    model = written.model
    jumping = with_families(model, of_states(model))
    blocks: list[Block] = []
    for pulse in written.pulses:
        changes = [
            Statement(
                Call("after", (each.key.expression(),)), marked(each.sides[0], "before", jumping)
            )
            for each in pulse.changes
        ]
        blocks += [paragraph(*pulse_sentence(model, pulse)), Formulas(changes)]
    if blocks:
        blocks.insert(0, paragraph("A value just before a pulse is marked −, and just after it +."))
    return blocks


def _start(written: WrittenModel) -> list[Block]:
    decided = written.table(written.model.initial_decisions, "initial")
    statements = [Statement(Call("initial", (e.key.expression(),)), e.sides[0]) for e in decided]
    if written.model.run_in:
        return [paragraph(run_in_text(written.model))]
    return [Formulas(statements)] if statements else []


def _family_ranges(model: Model) -> dict[str, list[str]]:
    """A row for each large family of values, under its first member. The others have an empty one.

    A matrix over small groups is no such family: a reader needs each of its entries.
    """
    values, rows = {**model.stated_parameters, **model.initial}, dict[str, list[str]]()
    for stem, family in model.grouping.families.items():
        members = [name for name in family.members if name in values]
        if not members or all(len(axis.members) <= MOST_VALUES for axis in family.key.axes):
            continue
        own = [values[name] for name in members]
        value = " to ".join(dict.fromkeys(number(each, 8) for each in (min(own), max(own))))
        value = "optimised" if members[0] in model.initial_decisions else value
        about = [model.descriptions.get(name, Description()) for name in members]
        axes = ", ".join(axis.group or axis.members[0] for axis in family.key.axes)
        shown = typeset(Name(stem), f"[{axes}]", " at the start" * (members[0] in model.initial))
        assumed = "assumed" * any(each.assumed for each in about)
        rows |= {name: [] for name in members}
        rows[members[0]] = [shown, value, "", about[0].unit, family.label, assumed]
    return rows


def value_table(model: Model, *, every_member: bool = False) -> Table:
    """Parameters, initial values and the horizon. The assumed ones are stressed."""
    entries: list[tuple[str, str, str, Expression]] = [
        (n, symbol(n), number(v, 8), model.parameter_formulas[n])
        for n, v in model.stated_parameters.items()
    ]
    start = "start" if model.run_in == math.inf else number(0.0 - model.run_in, 8)
    for name, initial in model.initial.items():
        decided = model.initial_decisions.get(name)
        value = "optimised" if decided else number(initial, 8)
        shown: str = typeset(Name(name), f"({start})")
        entries.append((name, shown, value, decided or model.initial_formulas[name]))
    for name, series in model.series.items():
        repeats = f", period {number(series.period)}" if series.period else ""
        value = f"time series{' in steps' * series.steps}{repeats}"
        entries.append((name, symbol(name), value, Number(0)))
    if model.run_in:
        length = "to equilibrium" if model.run_in == math.inf else number(model.run_in, 8)
        entries.append(("run-in", "run-in", length, Number(0)))
    if model.calendar:
        entries.append(("start date", "start date", iso(model.calendar.start), Number(0)))
    if model.horizon:
        horizon = span(model.horizon.min, model.horizon.max)
        entries.append(("horizon", "horizon", horizon, model.horizon_formula or Number(0)))
    rows, ranges = list[list[str]](), {} if every_member else _family_ranges(model)
    for name, shown, value, formula in entries:
        if name in ranges:
            rows += filter(None, [ranges[name]])
            continue
        about = model.descriptions.get(name, Description())
        written = "" if isinstance(formula, Number) else typeset(formula)
        is_time = name == "horizon" or (name == "run-in" and model.run_in < math.inf)
        measure = about.unit or (model.time_unit if is_time else "")
        written = "" if written == value else written
        rows.append([shown, value, written, measure, about.label, "assumed" * about.assumed])
    columns = [Column("", "Name"), Column("", "Value", align="r")]
    columns += [Column("", heading) for heading in ("Formula", "Unit", "Meaning", "Origin")]
    return Table(by_place(*columns), rows, stressed=lambda row: bool(row[-1]), anchor="values")
