"""Who gets what, and when: the constant controls and the pulses of a simulation, as tables."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ocp.expr.tree import names
from ocp.model.groups import Family
from ocp.model.model import Model
from ocp.problem.pulses import Jump
from ocp.report.columns import Column, Table, by_place, digits, symbol
from ocp.report.labels import as_written, described, subscripts
from ocp.report.text import listed, number
from ocp.report.timing import (
    clock,
    days,
    decided,
    effort_words,
    is_at,
    pulse_times,
    rounded_decisions,
    span,
)
from ocp.results.sampling import jumps_of
from ocp.results.solution import Simulation, Solution
from ocp.simulation.formulas import Events

# Rows of the table of pulses. Weekly rounds that all differ would fill pages.
MOST_ROWS = 60
# Times at which the same is given are listed up to this many, and beyond that are counted.
MOST_TIMES = 3


class Dose(NamedTuple):
    """What members of one family may have in common at one time."""

    pulse: str
    control: str
    amount: str
    remark: str


def decision_tables(simulation: Simulation) -> list[Table]:
    """The constant controls in use, then the pulses. A table without rows is left out."""
    if simulation.trajectory is None:
        return []
    return [each for each in (_constants(simulation), _pulses(simulation)) if each.rows]


def _used(simulation: Simulation) -> Sequence[str]:
    return simulation.controls if isinstance(simulation, Solution) else [*simulation.model.controls]


def _remark(simulation: Simulation, name: str, value: float, *, always: bool = False) -> str:
    """Such as "given, max". A decision that `always` acts, such as a time, cannot be "off"."""
    control = simulation.model.controls[name]
    levels = ("max", "min") if always else ("off", "max", "min")
    level = next((each for each in levels if is_at(control, each, value)), "")
    return ", ".join(filter(None, [effort_words(simulation, name), level]))


def _constants(simulation: Simulation) -> Table:
    model, rows = simulation.model, []
    timing = {z for each in model.pulses.values() for time in each.times for z in names(time)}
    for name, value in decided(simulation).items():
        if name in _used(simulation) and model.grouping.owner(name) == name:
            remark = _remark(simulation, name, value, always=name in timing)
            rows.append([symbol(name), described(model, name), value, remark])
    columns = (
        Column("", "Decision"),
        Column("", "Meaning"),
        Column(
            "",
            "Value",
            format=digits(6),
            meaning="The one value that it takes for the whole horizon.",
        ),
    )
    return Table(
        by_place(
            *columns,
            Column("", "Note", meaning="Whether it is given, constant, off or at a bound."),
        ),
        rows,
    )


def _pulses(simulation: Simulation) -> Table:
    model, values = simulation.model, rounded_decisions(simulation)
    rounds = [
        (jumps, [d for each in jumps for d in _doses(simulation, each, values)])
        for jumps in jumps_of(simulation).values()
    ]
    ever = {dose[:2] for _, doses in rounds for dose, _ in doses}
    given = [
        (jumps[0].time, _rows([*doses, *_skipped(model, jumps, doses, ever)]))
        for jumps, doses in rounds
    ]
    rows = []
    for same, run in groupby((each for each in given if each[1]), key=lambda each: each[1]):
        rows += _headed(_when(model, [time for time, _ in run]), same)
    if (more := len(rows) - MOST_ROWS) > 1:
        rows[MOST_ROWS:] = [["…", "", f"{more} more rows, which the JSON has", *[""] * 4]]
    rows += _headed(["never", ""], _rows(list(_unused(simulation, values))))
    time = clock(model).capitalize() if clock(model) != "t =" else "Time"
    columns = [Column("", heading) for heading in (time, "Date", "Pulse", "Control", "Who")]
    columns += [
        Column("", "Amount", align="r", meaning="The control's value at that pulse."),
        Column("", "Note", meaning="Whether it is given, constant, off or at a bound."),
    ]
    return Table(by_place(*columns), _without_repeats(rows))


def _headed(when: list[str], rows: Sequence[list[str]]) -> list[list[str]]:
    """The rows of one time, of which only the first shows that time."""
    return [[*(["", ""] if index else when), *row] for index, row in enumerate(rows)]


def _without_repeats(rows: Sequence[list[str]]) -> list[list[str]]:
    """No row repeats the pulse and the control of the row above it."""
    return [
        [*row[:2], "", "", *row[4:]] if index and row[2:4] == rows[index - 1][2:4] else row
        for index, row in enumerate(rows)
    ]


class _Recipient(NamedTuple):
    """A member's subscripts, and those of all the members of its family."""

    member: tuple[str, ...] = ()
    everyone: frozenset[tuple[str, ...]] = frozenset()


def _named(families: Mapping[str, Family], name: str, label: str) -> tuple[str, _Recipient]:
    """What to call `name` or its whole family, and which member it is."""
    for stem, family in families.items():
        if name in family.members:
            everyone = frozenset(subscripts(family, each) for each in family.members)
            return family.label or stem, _Recipient(subscripts(family, name), everyone)
    return label or name, _Recipient()


def _doses(
    simulation: Simulation, jump: Jump, values: Mapping[str, float]
) -> Iterator[tuple[Dose, _Recipient]]:
    """A dose for each control that the pulse uses, or an empty one if it acts without any."""
    model = simulation.model
    grouping, controls = model.grouping, list(model.controls)
    pulse, place = _named(grouping.pulses, jump.event.name, model.pulses[jump.event.name].label)
    used = [controls[i] for i in jump.event.columns]
    used = [z for z in used if not is_at(model.controls[z], "off", values[z])]
    for z in used:
        owner = grouping.owner(z)
        control, who = _named(grouping.families, owner, described(model, owner))
        dose = Dose(pulse, control, number(values[z], 4), _remark(simulation, z, values[z]))
        yield dose, _both(who, place)
    if not used and _acts(model, jump):
        yield Dose(pulse, "", "", ""), place


def _skipped(
    model: Model,
    jumps: Sequence[Jump],
    doses: Sequence[tuple[Dose, _Recipient]],
    ever: Collection[tuple[str, str]],
) -> Iterator[tuple[Dose, _Recipient]]:
    """The pulses and controls that nobody gets at this time. `ever` has all that are used."""
    grouping, controls = model.grouping, list(model.controls)
    now = {dose[:2] for dose, _ in doses}
    for jump in jumps:
        pulse, _ = _named(grouping.pulses, jump.event.name, model.pulses[jump.event.name].label)
        for owner in as_written(model, (controls[i] for i in jump.event.columns)):
            control, _ = _named(grouping.families, owner, described(model, owner))
            if (pulse, control) in ever and (pulse, control) not in now:
                yield Dose(pulse, control, "", "skipped"), _Recipient()


def _acts(model: Model, jump: Jump) -> bool:
    """Whether the pulse changes a state with its controls exactly off."""
    off = np.array([each.off for each in model.controls.values()], dtype=float)
    idle = Events(model.system).jump(jump.number, jump.time, jump.before, off)
    return not np.allclose(idle.after, jump.before, rtol=1e-12, atol=0)


def _both(who: _Recipient, place: _Recipient) -> _Recipient:
    """A control for each age, in a pulse for each district, reaches an age in a district."""
    if set(place.member) <= set(who.member):
        return who
    pairs = frozenset(a + b for a in who.everyone or [()] for b in place.everyone)
    return _Recipient(who.member + place.member, pairs)


def _unused(
    simulation: Simulation, values: Mapping[str, float]
) -> Iterator[tuple[Dose, _Recipient]]:
    """The pulses' controls that the strategy may use, and does not."""
    model = simulation.model
    for name in as_written(model, _used(simulation)):
        rounds = pulse_times(model, name, values, simulation.horizon)
        idle = all(is_at(model.controls[z], "off", values[z]) for z in rounds)
        if idle and name in model.grouping.pulsed:
            control, who = _named(model.grouping.families, name, described(model, name))
            yield Dose("", control, "", ""), who


def _rows(doses: Sequence[tuple[Dose, _Recipient]]) -> list[list[str]]:
    """Members that get the same share a row."""
    alike: dict[Dose, list[_Recipient]] = {}
    for dose, who in doses:
        alike.setdefault(dose, []).append(who)
    order = list(dict.fromkeys(dose[:2] for dose in alike))
    return [
        [dose.pulse, dose.control, _who(alike[dose]), dose.amount, dose.remark]
        for dose in sorted(alike, key=lambda dose: order.index(dose[:2]))
    ]


def _who(recipients: Sequence[_Recipient]) -> str:
    """`all`, or a list, which with two subscripts reads `child: all; adult: north and south`."""
    members, everyone = dict.fromkeys(each.member for each in recipients), recipients[0].everyone
    if not everyone or everyone == set(members):
        return "all" * bool(everyone)
    heads: dict[str, list[tuple[str, ...]]] = {}
    for head in dict.fromkeys(member[:-1] for member in members):
        own = [member[-1] for member in members if member[:-1] == head]
        whole = len(own) == sum(member[:-1] == head for member in everyone)
        heads.setdefault("all" if whole else listed(own), []).append(head)
    # What is the same for every first subscript needs none.
    every = {member[:-1] for member in everyone}
    return "; ".join(
        last if set(each) == every else f"{listed([', '.join(head) for head in each])}: {last}"
        for last, each in heads.items()
    )


def _when(model: Model, times: Sequence[float]) -> list[str]:
    """The times, and their dates."""
    if len(times) > MOST_TIMES:
        ends = times[0], times[-1]
        return [f"{span(*ends)}, {len(times)} times", days(model, *ends)]
    dates = [days(model, time) for time in times]
    return [", ".join(number(time, 5) for time in times), ", ".join(filter(None, dates))]
