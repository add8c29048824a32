"""Who gets what, and when: the constant controls and the pulses of a simulation, as tables."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ocp.expr.tree import names
from ocp.model.groups import Family
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import APART
from ocp.problem.pulses import Jump
from ocp.report.columns import Column, Table, by_place, symbol
from ocp.report.labels import as_written, described, subscripts
from ocp.report.text import listed, number
from ocp.report.timing import (
    clock,
    days,
    decided,
    effort_words,
    is_at,
    rounded_decisions,
    span,
)
from ocp.results.plan import round_times
from ocp.results.sampling import jumps_of
from ocp.results.solution import Simulation, Solution
from ocp.simulation.formulas import Events

# Rows of the table of pulses. Weekly rounds that all differ would fill pages.
MOST_ROWS = 60
# Times at which the same is given are listed up to this many, and beyond that are counted.
MOST_TIMES = 3
# A larger family is summed up, and the plan has each member's row.
MOST_MEMBERS = 10
MOST_NAMED = 3  # members that each get a row, or that are named in a large family


class Dose(NamedTuple):
    """What members of one family may have in common at one time."""

    pulse: str
    control: str
    amount: str
    remark: str


class _Recipient(NamedTuple):
    """A member's subscripts, and those of all the members of its family."""

    member: tuple[str, ...] = ()
    everyone: frozenset[tuple[str, ...]] = frozenset()


def decision_tables(simulation: Simulation) -> list[Table]:
    """The constant controls in use, then the pulses. A table without rows is left out."""
    if simulation.trajectory is None:
        return []
    return [each for each in (_constants(simulation), _pulses(simulation)) if each.rows]


def _used(simulation: Simulation) -> Collection[str]:
    used = simulation.controls if isinstance(simulation, Solution) else simulation.model.controls
    return dict.fromkeys(used)


def _remark(simulation: Simulation, name: str, value: float, *, always: bool = False) -> str:
    """Such as "given, max". A decision that `always` acts, such as a time, cannot be "off"."""
    control = simulation.model.controls[name]
    levels = ("max", "min") if always else ("off", "max", "min")
    level = next((each for each in levels if is_at(control, each, value)), "")
    return ", ".join(filter(None, [effort_words(simulation, name), level]))


def _constants(simulation: Simulation) -> Table:
    model, used, rows = simulation.model, _used(simulation), list[list[Any]]()
    timing = {z for each in model.pulses.values() for time in each.times for z in names(time)}
    values = {z: value for z, value in decided(simulation).items() if z in used}
    own = (z for z in values if model.grouping.owner(z) == z)
    for stem, members in model.grouping.together(own).items():
        remarks = {z: _remark(simulation, z, values[z], always=z in timing) for z in members}
        if len(members) <= MOST_NAMED:
            rows += [[symbol(z), described(model, z), values[z], remarks[z]] for z in members]
            continue
        named = _Names(model)
        doses = [(named.control(z), number(values[z], 4), remarks[z]) for z in members]
        lines = _rows([(Dose("", label, *rest), who) for (label, who), *rest in doses])
        rows += [[symbol(stem), f"{line[1]}: {line[2]}", *line[3:]] for line in lines]
    value = Column(
        "", "Value", format=lambda v: v if isinstance(v, str) else number(v, 6), align="r"
    )
    columns = Column("", "Decision"), Column("", "Meaning"), value, Column("", "Note")
    return Table(by_place(*columns), rows)


def _pulses(simulation: Simulation) -> Table:
    model, values, named = simulation.model, rounded_decisions(simulation), _Names(simulation.model)
    rounds = [
        (jumps, [d for each in jumps for d in _doses(simulation, named, each, values)])
        for jumps in jumps_of(simulation).values()
    ]
    ever = {dose[:2] for _, doses in rounds for dose, _ in doses}
    given = [
        (jumps[0].time, _rows([*doses, *_skipped(named, jumps, doses, ever)]))
        for jumps, doses in rounds
    ]
    rows = []
    for same, run in groupby((each for each in given if each[1]), key=lambda each: each[1]):
        rows += _headed(_when(model, [time for time, _ in run]), same)
    if (more := len(rows) - MOST_ROWS) > 1:
        rows[MOST_ROWS:] = [["…", "", f"{more} more rows, which the plan has", *[""] * 4]]
    rows += _headed(["never", ""], _rows(list(_unused(simulation, named, values))))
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


class _Names:
    """What to call each control and pulse or its whole family, and which member it is."""

    def __init__(self, model: Model) -> None:
        self.model, self.controls = model, list(model.controls)
        owners = set(as_written(model, self.controls))
        families = (each for each in model.grouping.families.items() if owners & {*each[1].members})
        self._controls = self._members(families)
        self._pulses = self._members(model.grouping.pulses.items())

    def control(self, name: str) -> tuple[str, _Recipient]:
        return self._controls.get(name) or (described(self.model, name) or name, _Recipient())

    def pulse(self, name: str) -> tuple[str, _Recipient]:
        return self._pulses.get(name) or (self.model.pulses[name].label or name, _Recipient())

    @cached_property
    def idle(self) -> Callable[[Jump], Array]:
        """The states after a pulse, had its controls been exactly off."""
        events = Events(self.model.system)
        off = np.array([each.off for each in self.model.controls.values()], dtype=float)
        return lambda jump: events.jump(jump.number, jump.time, jump.before, off).after

    @staticmethod
    def _members(families: Iterable[tuple[str, Family]]) -> dict[str, tuple[str, _Recipient]]:
        members: dict[str, tuple[str, _Recipient]] = {}
        for stem, family in families:
            own = {name: subscripts(family, name) for name in family.members}
            everyone = frozenset(own.values())
            members |= {k: (family.label or stem, _Recipient(v, everyone)) for k, v in own.items()}
        return members


def _doses(
    simulation: Simulation, named: _Names, jump: Jump, values: Mapping[str, float]
) -> Iterator[tuple[Dose, _Recipient]]:
    """A dose for each control that the pulse uses, or an empty one if it acts without any."""
    model = simulation.model
    pulse, place = named.pulse(jump.event.name)
    used = [named.controls[i] for i in jump.event.columns]
    used = [z for z in used if not is_at(model.controls[z], "off", values[z])]
    for z in used:
        control, who = named.control(model.grouping.owner(z))
        dose = Dose(pulse, control, number(values[z], 4), _remark(simulation, z, values[z]))
        yield dose, _both(who, place)
    if not used and not np.allclose(named.idle(jump), jump.before, rtol=1e-12, atol=0):
        yield Dose(pulse, "", "", ""), place


def _skipped(
    named: _Names,
    jumps: Sequence[Jump],
    doses: Sequence[tuple[Dose, _Recipient]],
    ever: Collection[tuple[str, str]],
) -> Iterator[tuple[Dose, _Recipient]]:
    """The pulses and controls that nobody gets at this time. `ever` has all that are used."""
    now = {dose[:2] for dose, _ in doses}
    for jump in jumps:
        pulse, _ = named.pulse(jump.event.name)
        for owner in as_written(named.model, (named.controls[i] for i in jump.event.columns)):
            control, _ = named.control(owner)
            if (pulse, control) in ever and (pulse, control) not in now:
                yield Dose(pulse, control, "", "skipped"), _Recipient()


def _both(who: _Recipient, place: _Recipient) -> _Recipient:
    """A control for each age, in a pulse for each district, reaches an age in a district."""
    if set(place.member) <= set(who.member):
        return who
    return _Recipient(who.member + place.member, _pairs(who.everyone, place.everyone))


@lru_cache(maxsize=16)
def _pairs(
    firsts: frozenset[tuple[str, ...]], seconds: frozenset[tuple[str, ...]]
) -> frozenset[tuple[str, ...]]:
    return frozenset(a + b for a in firsts or [()] for b in seconds)


def _unused(
    simulation: Simulation, named: _Names, values: Mapping[str, float]
) -> Iterator[tuple[Dose, _Recipient]]:
    """The pulses' controls that the strategy may use, and does not."""
    model, end = simulation.model, simulation.horizon
    times = round_times(model, values)
    for name in as_written(model, _used(simulation)):
        rounds = model.grouping.pulsed.get(name, ())
        due = (z for z in rounds if abs(times[z] / end - 0.5) <= 0.5 + APART)
        if name in model.grouping.pulsed and all(
            is_at(model.controls[z], "off", values[z]) for z in due
        ):
            control, who = named.control(name)
            yield Dose("", control, "", ""), who


def _rows(doses: Sequence[tuple[Dose, _Recipient]]) -> list[list[str]]:
    """Members that get the same share a row, and so do all those whose amounts are too many."""
    kinds: dict[tuple[str, str], dict[Dose, list[_Recipient]]] = {}
    for dose, who in doses:
        kinds.setdefault(dose[:2], {}).setdefault(dose, []).append(who)
    rows = []
    for alike in kinds.values():
        if len(alike) > MOST_MEMBERS:
            between = [dose for dose in alike if not dose.remark.endswith(("off", "min", "max"))]
            between = between if len(between) > 1 else list(alike)
            low, *_, high = sorted((each.amount for each in between), key=float)
            merged = [each for dose in between for each in alike.pop(dose)]
            alike[between[0]._replace(amount=f"{low} to {high}", remark="")] = merged
        rows += [[*dose[:2], _who(who), dose.amount, dose.remark] for dose, who in alike.items()]
    return rows


def _who(recipients: Sequence[_Recipient]) -> str:
    """`all`, `34 of 60`, or a list, which with two subscripts reads `child: all; adult: north`."""
    members, everyone = dict.fromkeys(each.member for each in recipients), recipients[0].everyone
    if not everyone or everyone == set(members):
        return "all" * bool(everyone)
    if len(everyone) > 2 * MOST_MEMBERS and len(members) > MOST_NAMED:
        return f"{len(members)} of {len(everyone)}"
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
