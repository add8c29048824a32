"""Several draws of a system as one, whose totals are their means.

For draws p₁ … p_N: minimise (1/N) Σ J(x_k, u, p_k) over one u, subject to x_k' = f(x_k, u, p_k, t)
and to each draw's constraints. Only what the draws make differ is copied. Copies of anything else
would cost time, and would make a constraint's multiplier ambiguous.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import compress
from typing import TypeVar

import numpy as np

from ocp.common.frozen import FrozenMap
from ocp.common.provenance import entry_name
from ocp.errors import InputError
from ocp.expr.tree import Call, Expression, Name, Number, joined, names, substitute, to_text
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import chebyshev_points, with_stops, within
from ocp.passes.rewriting import after_run_in, features, values
from ocp.passes.rounds import rounds_by_time
from ocp.system.parts import Constraint, Control, Pulse, Selection
from ocp.system.system import System
from ocp.system.whole import chosen_whole

T = TypeVar("T")

# The most states that can be solved for together.
MAX_STATES = 1000
# States that end their run-ins this close, relatively, differ by the integrator's error alone.
SAME_START = 1e-10
# Even pieces of the horizon in which varying bounds are compared, beside those between their jumps.
PIECES = 500


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`draws` are the `nominal` system at other values, and `used` the strategy to optimise."""

    nominal: System
    draws: Sequence[System]
    used: Selection

    @cached_property
    def system(self) -> System:
        """A copy of the states, definitions and constraints for each draw; totals are means.

        Each copy starts where its own run-in ends. Decisions are shared, as all controls are.
        """
        self._check()
        nominal, draws = self.nominal, self.draws
        # A control that nobody chooses, and that differs between the draws, is a value of each.
        imposed = [name for name in nominal.controls if name in self.copied]
        timed = {
            n: e for n, e in self.used.given.items() if n in imposed and nominal.varies_in_time(e)
        }
        states = {name: i for i, name in enumerate(nominal.equations)}
        together = replace(
            nominal,
            parameters=self.each(nominal.parameters, lambda name, k: draws[k].parameters[name])
            | self.each([name for name in imposed if name not in timed], self._level),
            initial=self.each(states, lambda name, k: float(self._starts[k, states[name]])),
            initial_decisions=self.each(
                nominal.initial_decisions,
                lambda name, k: self._copy(draws[k].initial_decisions[name], k),
            ),
            controls={name: self._control(name) for name in nominal.controls},
            definitions=self._copies(_dependencies_first({**nominal.definitions, **timed})),
            equations=self._copies(nominal.equations),
            pulses={f"pulse {k + 1}": each for k, each in enumerate(self._events())},
            constraints={
                copy: self._constraint(each, k)
                for name, each in nominal.constraints.items()
                for k, copy in enumerate(self.constraints(name))
            },
            objective=nominal.objective and self._mean(nominal.objective),
            outcomes={name: self._mean(each) for name, each in nominal.outcomes.items()},
            run_in=0.0,
            running_totals=frozenset(),
            signed=frozenset(self.each(nominal.signed, self.name)),
            infected=frozenset(self.each(nominal.infected, self.name)),
        )
        _check_bounds(together, self.selection)
        return together

    @property
    def selection(self) -> Selection:
        """The strategy, in the ensemble's system."""
        efforts = self.used.efforts
        shared = [name for name in self.used if name not in self.copied]
        return Selection(shared, {name: efforts[name] for name in shared if name in efforts})

    @cached_property
    def copied(self) -> frozenset[str]:
        """The names whose values differ between the draws, and all that depend on them."""
        return _differing(self.draws, self.used, self._starts)

    @cached_property
    def _starts(self) -> Array:
        """Each draw's states at t = 0, after its run-in: (draws, states)."""
        return np.array([[*after_run_in(each).initial.values()] for each in self.draws])

    def each(self, table: Collection[str], entry: Callable[[str, int], T]) -> dict[str, T]:
        """The `entry` of each shared name in `table` once, and of the others draw by draw."""
        return {
            self.name(name, k): entry(name, k)
            for k in range(len(self.draws))
            for name in table
            if k == 0 or name in self.copied
        }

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

    def _copy(self, formula: Expression, draw: int) -> Expression:
        return substitute(formula, self._renamings[draw])

    def _copies(self, table: Mapping[str, Expression]) -> dict[str, Expression]:
        return self.each(table, lambda name, k: self._copy(table[name], k))

    def _constraint(self, constraint: Constraint, draw: int) -> Constraint:
        left, right = self._copy(constraint.left, draw), self._copy(constraint.right, draw)
        return replace(constraint, left=left, right=right)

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

    def _level(self, name: str, draw: int) -> float:
        """The value of a control that is off, or whose effort is a given number."""
        if name in self.used.given:
            return float(values(self.draws[draw], [self.used.given[name]], np.zeros(1)).item())
        return self.draws[draw].controls[name].off

    def _events(self) -> Iterator[Pulse]:
        """Each time of each pulse: once for all the draws, unless they differ in its times."""
        for name in self.nominal.pulses:
            own = [each.pulses[name] for each in self.draws]
            alike = all(each.times == own[0].times for each in own)
            if alike and not any(map(self._differs, own[0].times)):
                yield from _copied_events(own[0], self._renamings)
            else:
                for pulse, renaming in zip(own, self._renamings, strict=True):
                    yield from _copied_events(pulse, [renaming])

    def _control(self, name: str) -> Control:
        """The control, which if it is in use keeps within the bounds of every draw."""
        chosen = name in self.used and name not in self.used.given
        copies = [each.controls[name] for each in self.draws[: None if chosen else 1]]
        varying = {
            side: joined(
                "max" if side == "min" else "min",
                list(dict.fromkeys(self._copy(formula, k) for k in range(len(copies)))),
            )
            for side, formula in copies[0].varying.items()
        }
        low, high = max(each.min for each in copies), min(each.max for each in copies)
        return replace(copies[0], min=low, max=high, formulas={}, varying=varying)

    def _check(self) -> None:
        nominal = self.nominal
        if nominal.objective is None:
            raise nominal.error("minimize", "there is no objective to take the mean of. Add one.")
        nominal.check_steps(self.used)
        for each in self.draws:
            if unshared := rounds_by_time(each).items() ^ rounds_by_time(nominal).items():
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
        for name in chosen_whole(nominal, self.used):
            rules = {
                (u.values, u.max_switches, u.min_duration)
                for u in (each.controls[name] for each in self.draws)
            }
            if len(rules) > 1:
                raise nominal.error(
                    entry_name("controls", name),
                    "its values or its switches depend on an uncertain value, and one schedule "
                    "needs the same in every draw. Write them as numbers, and multiply the "
                    "control by that value where it is used.",
                )
        own = len(self.copied.intersection(nominal.equations))
        most = (MAX_STATES - len(nominal.equations) + own) // max(own, 1)
        if own and len(self.draws) > most:
            raise InputError(
                f"{len(self.draws)} draws of {own} states are over the limit of "
                f"{MAX_STATES:,} states. Use at most {most} samples."
            )


def _check_bounds(system: System, selection: Selection) -> None:
    """Refuse a control whose bounds cross, at any time, once every draw has had its say."""
    end = system.stated_horizon().max
    for name in selection:
        control = system.controls[name]
        low, high = np.array([[control.min], [control.max]])
        if control.varying:
            sides = [control.varying.get(k, Number(getattr(control, k))) for k in ("min", "max")]
            breaks = with_stops(np.linspace(0, end, PIECES + 1), features(system, sides))
            low, high = values(system, sides, within(breaks, chebyshev_points(3)).ravel()).T
        for k in np.flatnonzero(low > high)[:1]:
            raise system.error(
                entry_name("controls", name),
                f"no value suits every draw: one needs {low[k]:.4g} or more, and another "
                f"{high[k]:.4g} or less. Narrow [uncertainty].",
            )


def _dependencies_first(formulas: Mapping[str, Expression]) -> dict[str, Expression]:
    uses = {name: [n for n in names(each) if n in formulas] for name, each in formulas.items()}
    return {name: formulas[name] for name in TopologicalSorter(uses).static_order()}


def _copied_events(pulse: Pulse, renamings: Sequence[Mapping[str, Expression]]) -> Iterator[Pulse]:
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


def _differing(draws: Sequence[System], used: Selection, starts: Array) -> frozenset[str]:
    """The names whose values differ between the draws, and all that depend on them."""
    stated = [
        {**each.parameters, **each.initial, **each.initial_decisions}
        | {name: u.off for name, u in each.controls.items() if name not in used}
        for each in draws
    ]
    different = {name for name, first in stated[0].items() if any(s[name] != first for s in stated)}
    apart = np.ptp(starts, axis=0) > SAME_START * np.abs(starts).max(axis=0)
    different.update(compress(draws[0].equations, apart))
    for name, pulse in draws[0].pulses.items():
        if any(each.pulses[name].times != pulse.times for each in draws):
            different.update(pulse.changes)
    uses = _uses(draws[0], used)
    while more := {name for name, own in uses.items() if own & different} - different:
        different |= more
    return frozenset(different)


def _uses(system: System, used: Selection) -> dict[str, set[str]]:
    """The names on which each definition, state and given effort depends directly."""
    formulas = {**system.definitions, **system.equations, **used.given}
    uses = {name: set(names(formula)) for name, formula in formulas.items()}
    for state, formula in system.initial_decisions.items():
        uses[state].update(names(formula))
    for pulse in system.pulses.values():
        for state, change in pulse.changes.items():
            uses[state].update(*map(names, (change, *pulse.times)))
            uses[state].update(*(pulse.members.get(each, ()) for each in names(change)))
    return uses
