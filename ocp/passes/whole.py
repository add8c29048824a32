"""Whole-number controls are fixed at the values of one schedule, which leaves a continuous problem.

A control that may switch at any time keeps only the order of its values. It becomes a state, which
a pulse sets at each switch, and the time from one switch to the next is a decision.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import cycle, groupby, islice, pairwise

import numpy as np

from ocp.common.frozen import FrozenMap
from ocp.expr.tree import Expression, Name, Number, joined, substitute
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise, with_stops
from ocp.passes.rewriting import Pass, after_run_in, with_decisions
from ocp.problem.answer import Answer, Arc, ArcKind
from ocp.system.parts import Control, Pulse, Selection, Series
from ocp.system.system import System
from ocp.system.whole import broken_rule, chosen_whole, nearest, relaxed

# A spell shorter than this share of the horizon is one that an optimiser has closed.
CLOSED = 1e-7


@dataclass(frozen=True)
class Switches:
    """A control takes each of `levels` after the matching one of `waits`, and is off before."""

    waits: tuple[float, ...]
    levels: tuple[float, ...]

    @classmethod
    def of(cls, control: Control, curve: Piecewise) -> Switches:
        """Those that come nearest to `curve`, which has this control alone."""
        breaks, times, levels = curve.breaks, [0.0], [control.off]
        lasting = np.diff(breaks) > CLOSED * breaks[-1]
        starts = np.append(0.0, breaks[:-1][lasting][1:]).tolist()
        for start, mean in zip(starts, curve.coefficients[lasting, 0, 0].tolist(), strict=True):
            if (level := nearest(control, mean)) != levels[-1]:
                times.append(start)
                levels.append(level)
        return cls(tuple(b - a for a, b in pairwise(times)), tuple(levels[1:]))

    def with_spares(self, control: Control, end: float) -> Switches:
        """These, and after the horizon `end` as many more as the control is allowed."""
        last = self.levels[-1] if self.levels else control.off
        other = max(control.values, key=lambda value: abs(value - last))
        count = (control.max_switches or 0) - len(self.levels)
        return Switches(
            (*self.waits, *[end] * count), (*self.levels, *islice(cycle([other, last]), count))
        )

    def at(self, off: float, times: Array) -> Array:
        """The control's value at `times`."""
        return np.array([off, *self.levels])[np.cumsum(self.waits).searchsorted(times, "right")]


def fixed_values(
    source: System, selection: Selection, schedule: Piecewise, *, spares: bool = False
) -> FixedValues:
    """The pass after which no control is chosen from a list.

    With `spares`, a control that switches freely has all its switches, and not only the schedule's.
    """
    whole, end = set(chosen_whole(source, selection)), source.stated_horizon().max
    system = relaxed(source)
    controls, series = dict(system.controls), dict(system.series)
    efforts = {name: each for name, each in selection.efforts.items() if name not in whole}
    timed: dict[str, Switches] = {}
    for i, (name, control) in enumerate(source.controls.items()):
        if name not in whole:
            continue
        if control.constant or name in selection.efforts:
            value = nearest(control, schedule.first[i])
            controls[name] = replace(controls[name], min=value, max=value)
            continue
        switches = Switches.of(control, schedule.components(slice(i, i + 1)))
        if control.step:
            periods = np.rint(np.cumsum([0.0, *switches.waits]) / control.step)
            times = np.union1d(control.step * periods, [end])
            levels = switches.at(control.off, times + min(control.step, end) / 2).tolist()
            series[own := f"values of {name}"] = Series((*times.tolist(),), (*levels,), steps=True)
            efforts[name] = Name(own)
        else:
            timed[name] = switches.with_spares(control, end) if spares else switches
    system = replace(system, controls=controls, series=series)
    for name, switches in timed.items():
        system = _with_switches(after_run_in(system), name, source.controls[name], switches)
    added = list(system.controls)[len(source.controls) :]
    used = Selection([*(name for name in selection if name not in timed), *added], efforts)
    return FixedValues(source, system, used, selection, timed)


def keeps_rules(system: System, selection: Selection, schedule: Piecewise) -> bool:
    """Whether the values nearest to the schedule's switch only as the strategy's controls may."""
    whole = set(chosen_whole(system, selection))
    for i, (name, control) in enumerate(system.controls.items()):
        if name in whole:
            times = np.cumsum(Switches.of(control, schedule.components(slice(i, i + 1))).waits)
            periods = times / control.step if control.step else np.zeros(0)
            if broken_rule(control, times.tolist()) or not np.allclose(periods, np.rint(periods)):
                return False
    return True


def _with_switches(system: System, name: str, control: Control, switches: Switches) -> System:
    """The system in which a state stands for the control, with a decision for each wait."""
    state, end = f"level of {name}", system.stated_horizon().max
    controls, pulses = dict(system.controls), dict(system.pulses)
    waits: list[Expression] = []
    for k, level in enumerate(switches.levels):
        wait, least = f"switch {k + 1} of {name}", control.min_duration if k else 0.0
        # An off value that is not among its values ends at once.
        most = end + least if k or control.off in control.values else 0.0
        controls[wait] = Control(wait, least, most, least, None, FrozenMap(), constant=True)
        waits.append(Name(wait))
        change: FrozenMap[Expression] = FrozenMap({state: Number(level)})
        pulses[wait] = Pulse(wait, (joined("+", waits),), change, cause=f"a switch of {name}")
    system = replace(system, controls=controls, pulses=pulses)
    return replace(
        system := system.mapped(lambda formula: substitute(formula, {name: Name(state)})),
        equations={**system.equations, state: Number(0.0)},
        initial={**system.initial, state: control.off},
        signed=system.signed | {state},
    )


@dataclass(frozen=True, eq=False)
class FixedValues(Pass):
    """`strategy` is the source's. The last controls of `system` are the waits of those `timed`."""

    strategy: Selection
    timed: Mapping[str, Switches]

    def forward(self, schedule: Piecewise) -> Piecewise:
        """The schedule, with the waits of the one from which the pass was made."""
        waits = [wait for each in self.timed.values() for wait in each.waits]
        return with_decisions(schedule, np.array(waits))

    def back(self, controls: Piecewise, breaks: Array | None = None) -> Piecewise:
        names, own = list(self.source.controls), controls.components(self.columns)
        solved = iter(controls.first[len(names) :].tolist())
        for name, switches in self.timed.items():
            moved = replace(switches, waits=tuple(islice(solved, len(switches.waits))))
            own = own.split(with_stops(own.breaks, np.cumsum(moved.waits)))
            series, middles = own.coefficients.copy(), (own.breaks[1:] + own.breaks[:-1]) / 2
            series[..., i := names.index(name)] = 0.0
            series[:, 0, i] = moved.at(self.source.controls[name].off, middles)
            own = Piecewise(own.breaks, series)
        return own

    def restored(self, answer: Answer) -> Answer:
        answer = with_arcs(self.source, self.strategy, super().restored(answer))
        return replace(answer, controls=tuple(self.strategy), efforts=self.strategy.texts)


def with_arcs(system: System, selection: Selection, answer: Answer) -> Answer:
    """`answer`, with the arcs of each control that it switches between listed values."""
    arcs, whole = dict(answer.arcs), set(chosen_whole(system, selection))
    for i, (name, control) in enumerate(system.controls.items()):
        if (
            name in whole
            and answer.trajectory
            and not (control.constant or name in selection.efforts)
        ):
            arcs[name] = _arcs(control, answer.trajectory.controls.components(slice(i, i + 1)))
    return replace(answer, arcs={name: arcs[name] for name in system.controls if name in arcs})


def _arcs(control: Control, curve: Piecewise) -> tuple[Arc, ...]:
    """An arc for each spell at one value."""
    kinds: dict[float, ArcKind] = {control.min: "min", control.max: "max"}
    levels, breaks = curve.coefficients[:, 0, 0].tolist(), curve.breaks.tolist()
    spells = ((level, list(run)) for level, run in groupby(range(len(levels)), levels.__getitem__))
    return tuple(
        Arc(breaks[run[0]], breaks[run[-1] + 1], kinds.get(level, "interior"))
        for level, run in spells
    )
