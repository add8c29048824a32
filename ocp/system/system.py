"""The mathematics of an optimal-control problem, which is all that is compiled and solved."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

from ocp.common.frozen import FrozenMap
from ocp.common.limits import MAX_COUPLED, MAX_HELD_PERIODS
from ocp.common.provenance import Origins, entry_name
from ocp.errors import InputError, NotApplicableError
from ocp.expr.functions import FLOATS, Arithmetic
from ocp.expr.tree import HORIZON, TIME, Expression, evaluate, names_used
from ocp.system.parts import Constraint, Control, Cost, Horizon, Pulse, Series


@dataclass(frozen=True, kw_only=True, repr=False)
class System:
    """Optimise `objective` over the `controls`, subject to the `equations`, the `pulses` and the
    `constraints`. The order of each mapping is that of the arrays that stand for it.

    Each of the `definitions` comes after those that it uses. A name that a pass adds holds a
    space or a bracket, so that it cannot be the user's.
    """

    horizon: Horizon | None
    objective: Expression | None
    maximize: bool
    parameters: Mapping[str, float]
    series: Mapping[str, Series]
    controls: Mapping[str, Control]
    definitions: Mapping[str, Expression]
    equations: Mapping[str, Expression]
    constraints: Mapping[str, Constraint]
    outcomes: Mapping[str, Expression]
    pulses: Mapping[str, Pulse]
    # For each control that takes a value at each time of a pulse, the `controls` that hold those.
    rounds: Mapping[str, tuple[str, ...]]
    # The states before the run-in, with every decision off; and the formulas that use a decision.
    initial: Mapping[str, float]
    initial_decisions: Mapping[str, Expression]
    # The time without control before t = 0. It is infinite for the equilibrium.
    run_in: float
    costs: Mapping[str, Cost] = field(default_factory=FrozenMap)
    # The states that count from t = 0, and so leave the run-in with their initial values.
    running_totals: frozenset[str] = frozenset()
    # The states that a pulse or a decision may rightly take below zero.
    signed: frozenset[str] = frozenset()
    # The states that new infections enter. It is empty if they are not known.
    infected: frozenset[str] = frozenset()
    # It is past the limits on one coupled system, and was accepted since it falls into blocks.
    too_large: bool = False
    # These two serve messages alone.
    time_unit: str
    origins: Origins = field(compare=False)

    @property
    def sense(self) -> str:
        """The entry that holds the objective: "minimize" or "maximize"."""
        return "maximize" if self.maximize else "minimize"

    @property
    def stated_constraints(self) -> dict[str, Constraint]:
        """The constraints that no pass has added."""
        return {name: each for name, each in self.constraints.items() if not each.added}

    def error(self, entry: str, problem: str) -> InputError:
        """An error that names `entry`, such as "[equations] S", and the file it came from."""
        return self.origins.error(entry, problem)

    def formulas(self) -> Iterator[tuple[str, Expression]]:
        """Each formula that a simulation evaluates, with its entry."""
        for table in ("equations", "definitions", "outcomes"):
            yield from ((entry_name(table, k), each) for k, each in getattr(self, table).items())
        for name, constraint in self.constraints.items():
            yield entry_name("constraints", name), constraint.left
            yield entry_name("constraints", name), constraint.right
        for name, pulse in self.pulses.items():
            own = (*pulse.times, *pulse.changes.values())
            yield from ((entry_name("pulses", name), each) for each in own)
        yield from ((entry_name("initial", k), each) for k, each in self.initial_decisions.items())
        yield from ((entry_name("costs", k), each.value) for k, each in self.costs.items())
        if self.objective is not None:
            yield self.sense, self.objective

    def totals(self) -> list[Expression]:
        """The objective, the sides of each constraint that holds once, and the outcomes."""
        once = (each for each in self.constraints.values() if not each.path)
        sides = [side for each in once for side in (each.left, each.right)]
        return [*filter(None, [self.objective]), *sides, *self.outcomes.values()]

    def path_sides(self) -> list[Expression]:
        """The sides of each constraint that holds at all times."""
        return [side for c in self.constraints.values() if c.path for side in (c.left, c.right)]

    def with_totals(self, change: Callable[[Expression], Expression]) -> System:
        """A copy with `change` made to each of the `totals`."""
        return replace(
            self,
            objective=self.objective and change(self.objective),
            constraints={
                name: c if c.path else replace(c, left=change(c.left), right=change(c.right))
                for name, c in self.constraints.items()
            },
            outcomes={name: change(each) for name, each in self.outcomes.items()},
        )

    def mapped(self, change: Callable[[Expression], Expression]) -> System:
        """A copy with `change` made to each of the `formulas`."""

        def table(formulas: Mapping[str, Expression]) -> dict[str, Expression]:
            return {name: change(each) for name, each in formulas.items()}

        return replace(
            self,
            equations=table(self.equations),
            definitions=table(self.definitions),
            outcomes=table(self.outcomes),
            constraints={
                name: replace(each, left=change(each.left), right=change(each.right))
                for name, each in self.constraints.items()
            },
            pulses={
                name: replace(p, times=tuple(map(change, p.times)), changes=table(p.changes))
                for name, p in self.pulses.items()
            },
            costs={k: replace(each, value=change(each.value)) for k, each in self.costs.items()},
            initial_decisions=table(self.initial_decisions),
            objective=self.objective and change(self.objective),
        )

    def with_control(self, name: str, **changes: Any) -> System:
        """A copy with these fields of one control changed."""
        return replace(
            self, controls={**self.controls, name: replace(self.controls[name], **changes)}
        )

    @property
    def names_free_horizon(self) -> bool:
        """Whether the parameter HORIZON stands for a final time that is yet to be chosen."""
        return bool(self.horizon and self.horizon.named and self.horizon.free)

    def ending_at(self, end: float) -> System:
        """The system with its horizon fixed at `end` if it `names_free_horizon`, or else itself."""
        if not self.names_free_horizon:
            return self
        parameters = {**self.parameters, HORIZON: float(end)}
        return replace(self, horizon=Horizon(end, end, named=True), parameters=parameters)

    def check_known_horizon(self, purpose: str, *others: Expression) -> None:
        """Refuse `purpose` if the states, or the `others`, depend on a horizon not yet chosen."""
        pulses = [f for p in self.pulses.values() for f in (*p.times, *p.changes.values())]
        formulas = [*self.equations.values(), *self.initial_decisions.values(), *pulses, *others]
        if self.names_free_horizon and HORIZON in names_used(formulas, self.definitions):
            problem = (
                f"it is free, and the model's course depends on it, so {purpose} needs its value. "
                f"Fix it, as with --set horizon={self.parameters[HORIZON]:g}."
            )
            raise NotApplicableError(str(self.error(HORIZON, problem)))

    @property
    def cause_of_jumps(self) -> str:
        """What first makes the states jump, in the user's terms, if anything does."""
        causes = [each.cause for each in self.pulses.values()]
        return next(iter(causes), "an initial value that is optimised")

    def is_same(self, other: System) -> bool:
        """Whether the two are equal, in the order of their mappings too."""
        if self is other or self != other:
            return self is other
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return all(list(own) == list(its) for own, its in pairs if isinstance(own, Mapping))

    def varies_in_time(self, formula: Expression) -> bool:
        """Whether `formula` uses the time or a time series, directly or through definitions."""
        return not names_used([formula], self.definitions).isdisjoint({TIME, *self.series})

    def counters(self, known: Mapping[str, float] = FrozenMap()) -> set[str]:
        """The states that act on nothing, such as cumulative cases, or an R that nobody leaves.

        No equation uses them but those of other counters. A term does not count if a zero
        switches it off, given the values that are `known`.
        """
        values: dict[str, Any] = defaultdict(frozenset, known)
        values |= {state: frozenset([state]) for state in self.equations}
        for name, definition in self.definitions.items():
            values[name] = evaluate(definition, values, _STATES_USED)
        uses = {x: _union(evaluate(f, values, _STATES_USED)) for x, f in self.equations.items()}
        return counters_among(uses)

    def stated_horizon(self) -> Horizon:
        """The horizon. Raises InputError if there is none."""
        if self.horizon is None:
            raise self.error("horizon", 'it is missing. Add the final time, as "horizon = 100".')
        return self.horizon

    def check_objective(self) -> None:
        """Refuse to optimise without an objective."""
        if self.objective is None:
            raise self.error("minimize", 'there is no objective. Add minimize = "integral(...)".')

    def sizes(self, among: Collection[str] | None = None) -> dict[str, int]:
        """What MAX_COUPLED limits, in the whole system or `among` some of its names."""
        among = {*self.equations, *self.controls, *self.rounds} if among is None else among
        rounds = [len(self.rounds[name]) for name in among if name in self.rounds]
        controls = sum(name in self.controls for name in among) - sum(rounds) + len(rounds)
        states = sum(name in self.equations for name in among)
        return {"states": states, "controls": controls, "amounts": sum(rounds)}

    def check_small(self, *limited: str) -> None:
        """Refuse to treat as one a system that is `too_large` in any of these `sizes`."""
        sizes = self.sizes() if self.too_large else {}
        for kind in (each for each in limited if sizes.get(each, 0) > MAX_COUPLED[each]):
            problem = (
                f"this needs the model as one system, and its {sizes[kind]:,} {kind} are over the "
                f"limit of {MAX_COUPLED[kind]:,} for that. Use smaller groups."
            )
            entry = "[equations]" if kind == "states" else "[controls]"
            raise NotApplicableError(str(self.error(entry, problem)))

    def check_steps(self, controls: Iterable[str]) -> None:
        """Refuse to optimise a control that is held for more periods than a mesh can have."""
        for name in controls:
            step = self.controls[name].step
            if self.horizon and step and self.horizon.max / step > MAX_HELD_PERIODS:
                raise self.error(
                    entry_name("controls", name),
                    f"step = {step:g} cuts the horizon into {self.horizon.max / step:.3g} periods, "
                    f"over the limit of {MAX_HELD_PERIODS:,}. Lengthen it, or leave it out.",
                )


def share_of_limits(sizes: Mapping[str, int]) -> float:
    """The largest of the `System.sizes`, as a share of its limit."""
    return max(sizes[kind] / limit for kind, limit in MAX_COUPLED.items())


def counters_among(uses: Mapping[str, Collection[str]]) -> set[str]:
    """The names that only other such names use, given those that each one `uses`."""
    users = Counter(name for used in uses.values() for name in used)
    counters = [name for name in uses if not users[name]]
    for counter in counters:  # which grows as the names that fed only counters join it
        users.subtract(uses[counter])
        counters += [name for name in set(uses[counter]) if not users[name]]
    return set(counters)


def _union(*values: Any) -> frozenset[str]:
    return frozenset().union(*(each for each in values if isinstance(each, frozenset)))


def _states_used(function: str, *arguments: Any) -> Any:
    """`function` of numbers and of sets of states: a number, or the states that it depends on."""
    if (function == "*" and 0 in arguments) or (function == "/" and arguments[0] == 0):
        return 0.0
    if not any(isinstance(each, frozenset) for each in arguments):
        with suppress(ArithmeticError, ValueError):
            return FLOATS[function](*arguments)
    return _union(*arguments)


_STATES_USED: Arithmetic = {name: partial(_states_used, name) for name in FLOATS}
