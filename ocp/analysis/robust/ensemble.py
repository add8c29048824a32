"""The draws as one optimal-control problem, which the ordinary solver takes.

For draws p₁ … p_N: minimise (1/N) Σ J(x_k, u, p_k) over one u, subject to x_k' = f(x_k, u, p_k, t)
and to each draw's constraints. Only what the draws make differ is copied. Copies of anything else
would cost time, and would make a constraint's multiplier ambiguous.

What the draws make differ, and so what the ensemble needs a copy of for each.

A pulse of the ensemble: one of its times, acting on the copies of several draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from ocp.analysis.transfer import given_efforts, rounds, varies_in_time
from ocp.common.frozen import FrozenMap
from ocp.common.limits import MAX_ENTRIES
from ocp.errors import InputError
from ocp.expr.tree import Call, Expression, Name, Number, names, substitute, to_text
from ocp.model.loading import from_dict
from ocp.model.model import Model
from ocp.model.parts import Pulse, Selection
from ocp.model.schema import entry_name
from ocp.numerics.arrays import Array
from ocp.passes.rewriting import values
from ocp.problem.problem import problem_of
from ocp.problem.schedule import horizon_of


def copied_events(pulse: Pulse, renamings: Sequence[Mapping[str, Expression]]) -> Iterator[Pulse]:
    """A pulse for each time. `renamings` has, for each draw, the names that are its own."""
    for k, time in enumerate(pulse.times):
        members = {name: each[k] for name, each in pulse.members.items()}
        changes = {}
        for renaming in renamings:
            own = {**renaming, **{u: renaming[z] for u, z in members.items() if z in renaming}}
            for state, change in pulse.changes.items():
                changes[to_text(substitute(Name(state), renaming))] = substitute(change, own)
        shared = FrozenMap((u, (z,)) for u, z in members.items() if z not in renamings[0])
        yield Pulse(pulse.label, (substitute(time, renamings[0]),), FrozenMap(changes), shared)


def as_entry(event: Pulse) -> dict[str, str]:
    """Its table in a model file, in which the value of each round is a constant control."""
    decisions = {name: Name(member) for name, (member,) in event.members.items()}
    changes = {x: to_text(substitute(each, decisions)) for x, each in event.changes.items()}
    return {"label": event.label, "at": to_text(event.times[0]), **changes}


# States that end their run-ins this close, relatively, differ by the integrator's error alone.
SAME_START = 1e-10


def starts_of(draws: Sequence[Model]) -> Array:
    """Each draw's states at t = 0, after its run-in: (draws, states)."""
    return np.array([problem_of(d).initial if d.run_in else [*d.initial.values()] for d in draws])


def differing(draws: Sequence[Model], used: tuple[str, ...], starts: Array) -> frozenset[str]:
    """The names whose values differ between the draws, and all that depend on them."""
    stated = [
        {**each.parameters, **each.initial, **each.initial_decisions}
        | {name: u.off for name, u in each.controls.items() if name not in used}
        for each in draws
    ]
    found = {name for name, first in stated[0].items() if any(s[name] != first for s in stated)}
    apart = np.ptp(starts, axis=0) > SAME_START * np.abs(starts).max(axis=0)
    found.update(compress(draws[0].equations, apart))
    for name, pulse in draws[0].pulses.items():
        if any(each.pulses[name].times != pulse.times for each in draws):
            found.update(pulse.changes)
    uses = _uses(draws[0], used)
    while more := {name for name, own in uses.items() if own & found} - found:
        found |= more
    return frozenset(found)


def _uses(model: Model, used: tuple[str, ...]) -> dict[str, set[str]]:
    """The names on which each definition, state and given effort depends directly."""
    formulas = {**model.definitions, **model.equations, **given_efforts(used)}
    uses = {name: set(names(formula)) for name, formula in formulas.items()}
    for state, formula in model.initial_decisions.items():
        uses[state].update(names(formula))
    for pulse in model.pulses.values():
        for state, change in pulse.changes.items():
            uses[state].update(*map(names, (change, *pulse.times)))
            uses[state].update(*(pulse.members.get(each, ()) for each in names(change)))
    return uses


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`draws` are the `nominal` model at other values, and `used` the strategy to optimise."""

    nominal: Model
    draws: Sequence[Model]
    used: tuple[str, ...]

    @cached_property
    def model(self) -> Model:
        """A copy of the states, definitions and constraints for each draw; totals are means.

        Each copy starts where its own run-in ends. Decisions are shared, as all controls are.
        """
        nominal, horizon = self.nominal, horizon_of(self.nominal)
        if nominal.objective is None:
            raise nominal.error("minimize", "there is no objective to take the mean of. Add one.")
        self._check()
        parameters = self._each(nominal.parameters, lambda n, k: self.draws[k].parameters[n])
        # A control that nobody chooses, and that differs between the draws, is a value of each.
        imposed = [name for name in nominal.controls if name in self.copied]
        timed = {
            n: e for n, e in self._given.items() if n in imposed and varies_in_time(nominal, e)
        }
        parameters |= self._each([name for name in imposed if name not in timed], self._level)
        for name, series in nominal.series.items():
            rows = {"times": list(series.times), "values": list(series.values)}
            parameters[name] = rows | {"steps": series.steps}
        pulses = {f"pulse {k + 1}": each for k, each in enumerate(self._events())}
        document = {
            "name": f"{nominal.origin}, over {len(self.draws)} draws",
            "title": nominal.title,
            "time_unit": nominal.time_unit,
            "horizon": {"min": horizon.min, "max": horizon.max} if horizon.free else horizon.max,
            nominal.sense: to_text(self._mean(nominal.objective)),
            "parameters": parameters,
            "initial": self._each(nominal.initial, self._initial),
            "controls": {name: self._control(name) for name in nominal.controls},
            "definitions": self._formulas({**nominal.definitions, **timed}),
            "equations": self._formulas(nominal.equations),
            "pulses": {name: as_entry(each) for name, each in pulses.items()},
            "constraints": {
                copy: f"{self._text(each.left, k)} {each.relation} {self._text(each.right, k)}"
                for name, each in nominal.constraints.items()
                for k, copy in enumerate(self.constraints(name))
            },
            "outcomes": {name: to_text(self._mean(e)) for name, e in nominal.outcomes.items()},
        }
        model = from_dict(document)
        # The document has each round's value as a decision. A constant effort must know the rounds.
        grouping = replace(model.grouping, pulsed=nominal.grouping.pulsed)
        return replace(model, pulses=FrozenMap(pulses), grouping=grouping)

    @property
    def selection(self) -> Selection:
        """The strategy, in the ensemble's model."""
        efforts = Selection.of(self.used).efforts
        names = [name for name in self.used if name not in self.copied]
        return Selection(names, {name: efforts[name] for name in names if name in efforts})

    @cached_property
    def copied(self) -> frozenset[str]:
        """The names whose values differ between the draws, and all that depend on them."""
        return differing(self.draws, self.used, self._starts)

    @cached_property
    def _starts(self) -> Array:
        return starts_of(self.draws)

    @property
    def _given(self) -> dict[str, Expression]:
        return given_efforts(self.used)

    def name(self, name: str, draw: int) -> str:
        """What `name` is called in a draw, counted from 0."""
        return f"{name}{self._suffix}{draw + 1}" if name in self.copied else name

    def constraints(self, name: str) -> list[str]:
        """The names of a constraint's copies."""
        constraint = self.nominal.constraints[name]
        if not (self._differs(constraint.left) or self._differs(constraint.right)):
            return [name]
        return [f"{name}{self._suffix}{k + 1}" for k in range(len(self.draws))]

    @cached_property
    def _suffix(self) -> str:
        m, suffix = self.nominal, "_draw"
        taken = [*m.parameters, *m.series, *m.equations, *m.controls, *m.definitions]
        while any(suffix in name for name in (*taken, *m.constraints)):
            suffix += "_"
        return suffix

    @cached_property
    def _renamings(self) -> list[dict[str, Expression]]:
        draws = range(len(self.draws))
        return [{name: Name(self.name(name, k)) for name in self.copied} for k in draws]

    def _differs(self, formula: Expression) -> bool:
        return not self.copied.isdisjoint(names(formula))

    def _text(self, formula: Expression, draw: int) -> str:
        return to_text(substitute(formula, self._renamings[draw]))

    def _each(self, table: Collection[str], entry: Callable[[str, int], Any]) -> dict[str, Any]:
        """The shared entries of a table once, and the others draw by draw."""
        return {
            self.name(name, k): entry(name, k)
            for k in range(len(self.draws))
            for name in table
            if k == 0 or name in self.copied
        }

    def _formulas(self, table: Mapping[str, Expression]) -> dict[str, Any]:
        return self._each(table, lambda name, k: self._text(table[name], k))

    def _mean(self, formula: Expression) -> Expression:
        """The mean over the draws, taken inside whatever is linear so that integrals stay few."""
        if not self._differs(formula):
            return formula
        if isinstance(formula, Call):
            differing = [self._differs(each) for each in formula.arguments]
            if (
                formula.function in ("+", "neg", "integral", "final")
                or (formula.function == "*" and sum(differing) == 1)
                or (formula.function == "/" and not differing[1])
            ):
                return Call(formula.function, tuple(map(self._mean, formula.arguments)))
        copies = tuple(substitute(formula, each) for each in self._renamings)
        return Call("/", (Call("+", copies), Number(float(len(copies)))))

    def _initial(self, name: str, draw: int) -> dict[str, Any]:
        decided = self.draws[draw].initial_decisions.get(name)
        start = float(self._starts[draw, list(self.nominal.equations).index(name)])
        entry: dict[str, Any] = {"value": self._text(decided, draw) if decided else start}
        if said := self.nominal.descriptions.get(name):
            entry |= {"label": said.label, "unit": said.unit}
        return entry

    def _level(self, name: str, draw: int) -> float:
        """The value of a control that is off, or whose effort is a given number."""
        if name in self._given:
            return float(values(self.draws[draw], [self._given[name]], np.zeros(1)).item())
        return self.draws[draw].controls[name].off

    def _events(self) -> Iterator[Pulse]:
        """Each time of each pulse: once for all the draws, unless they differ in its times."""
        for name in self.nominal.pulses:
            own = [each.pulses[name] for each in self.draws]
            alike = all(each.times == own[0].times for each in own)
            if alike and not any(map(self._differs, own[0].times)):
                yield from copied_events(own[0], self._renamings)
            else:
                for pulse, renaming in zip(own, self._renamings, strict=True):
                    yield from copied_events(pulse, [renaming])

    def _control(self, name: str) -> dict[str, Any]:
        """A control in use keeps within the bounds of every draw."""
        chosen = name in self.used and name not in self._given
        copies = [each.controls[name] for each in self.draws[: None if chosen else 1]]
        low, high = max(each.min for each in copies), min(each.max for each in copies)
        if low > high:
            raise self.nominal.error(
                entry_name("controls", name),
                f"no value suits every draw: one needs {low:.4g} or more, and another "
                f"{high:.4g} or less. Narrow [uncertainty].",
            )
        first = copies[0]
        entry = {"label": first.label, "min": low, "max": high, "off": first.off}
        entry |= {"step": first.step} if first.step else {}
        entry |= {"constant": True} if first.constant else {}
        for side, formula in first.varying.items():
            texts = list(dict.fromkeys(self._text(formula, k) for k in range(len(copies))))
            tightest = "max" if side == "min" else "min"
            entry[side] = f"{tightest}({', '.join(texts)})" if len(texts) > 1 else texts[0]
        return {k: str(v) if v in (math.inf, -math.inf) else v for k, v in entry.items()}

    def _check(self) -> None:
        nominal = self.nominal
        nominal.check_steps(self.used)
        for each in self.draws:
            if unshared := rounds(each).items() ^ rounds(nominal).items():
                raise nominal.error(
                    entry_name("controls", min(name for (name, _), _ in unshared)),
                    "the draws differ in which of its pulses fall within the horizon, and one "
                    "schedule needs the same rounds in every draw. List them with at = [...], "
                    "and lengthen the horizon or narrow [uncertainty].",
                )
        fixed = {"horizon": [each.horizon != nominal.horizon for each in self.draws]}
        for name in self.used:
            steps = [each.controls[name].step != nominal.controls[name].step for each in self.draws]
            fixed[entry_name("controls", name)] = steps
        for entry, changed in fixed.items():
            if any(changed):
                raise nominal.error(
                    entry,
                    "its times depend on an uncertain value, and one schedule needs the same "
                    "times in every draw. Write them as numbers, or take the value out of "
                    "[uncertainty].",
                )
        own = len(self.copied.intersection(nominal.equations))
        most = (MAX_ENTRIES["equations"] - len(nominal.equations) + own) // max(own, 1)
        if own and len(self.draws) > most:
            raise InputError(
                f"{len(self.draws)} draws of {own} states are over the limit of "
                f"{MAX_ENTRIES['equations']:,} states. Use at most {most} samples."
            )
