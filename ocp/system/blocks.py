"""A system as independent blocks, which meet only in sums: the objective and the shared limits.

Each block is a system of its own. Its names are numbers in brackets, given in order of use, so
blocks that differ only in their values have the same formulas and are compiled once.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ocp.common.frozen import FrozenMap
from ocp.expr.tree import (
    TOTALS,
    Call,
    Expression,
    Name,
    calls,
    evaluate,
    minus,
    names,
    names_used,
    written_out,
)
from ocp.system.linkage import COMMON, FREE, ZERO, Linkage, Parts, holds_once, with_common
from ocp.system.parts import Constraint, Pulse, Selection
from ocp.system.system import System

# The state of a block that has none of its own.
PLACEHOLDER = "no state"


@dataclass(frozen=True, eq=False)
class Block:
    """`system` has the block's part of the objective, its own constraints, and as its outcomes the
    parts of the `Split.sums` that are listed in `sums`.

    `shares` are its parts of the shared limits, by their places. `states` and `controls` are the
    places of its own in the whole system, whose names `names` gives. Blocks of one `kind` have
    the same formulas.
    """

    system: System
    shares: Mapping[int, Expression]
    sums: tuple[int, ...]
    states: tuple[int, ...]
    controls: tuple[int, ...]
    names: Mapping[str, str]
    kind: int

    def named(self, message: str) -> str:
        """A message about its system, in the names of the whole."""
        return re.sub(r"<c?\d+>", lambda match: self.names.get(match[0], match[0]), message)


@dataclass(frozen=True)
class Limit:
    """A shared constraint: the blocks' shares add up to at most `amount`, or to it if `exact`.

    `sign` is -1 if the constraint was written with >=, and so has been turned round.
    """

    name: str
    amount: float
    exact: bool
    sign: float


@dataclass(frozen=True, eq=False)
class Split:
    """The objective of `system` is `constant` plus those of its `blocks`.

    Its `outcomes` are formulas of the names in `sums`, each of which the blocks add up to, and of
    totals that no sum gives, such as the peak of a national count.
    """

    system: System
    blocks: tuple[Block, ...]
    constant: float
    limits: tuple[Limit, ...]
    sums: tuple[str, ...]
    outcomes: Mapping[str, Expression]

    def selections(self, whole: Selection) -> list[Selection]:
        """Each block's part of a strategy of the whole system."""
        used, parts = set(whole), []
        for block in self.blocks:
            own = {name: k for k, name in block.names.items()}
            chosen = [k for k in block.system.controls if block.names[k] in used]
            efforts = {k: e for k in chosen if (e := whole.efforts.get(block.names[k]))}
            given = {k: renamed(e, own.get) for k, e in efforts.items() if not isinstance(e, str)}
            parts.append(Selection(chosen, efforts | given))
        return parts


@dataclass
class _Contents:
    """What one group has of each table, in the names of the whole system."""

    objective: Expression = ZERO
    controls: list[str] = field(default_factory=list)
    equations: dict[str, Expression] = field(default_factory=dict)
    initial: dict[str, float] = field(default_factory=dict)
    initial_decisions: dict[str, Expression] = field(default_factory=dict)
    jumps: dict[str, dict[str, Expression]] = field(default_factory=lambda: defaultdict(dict))
    constraints: dict[str, Constraint] = field(default_factory=dict)
    shares: dict[int, Expression] = field(default_factory=dict)
    sums: dict[int, Expression] = field(default_factory=dict)


def split(
    system: System, efforts: Iterable[Expression] = (), linkage: Linkage | None = None
) -> Split:
    """The system's blocks, of which there may be just one. Its horizon must be fixed.

    Every block keeps the parameters that the formulas of a strategy's `efforts` use.
    """
    linkage = linkage or Linkage(system)
    contents = _dynamics(system, linkage)
    constant, parts = _without_constant(system, linkage, system.objective or ZERO)
    for group, part in parts.items():
        contents[group].objective = part
    limits = _constraints(system, linkage, contents)
    sums: dict[Expression, str] = {}

    def summed(formula: Expression) -> Expression:
        parts = linkage.parts(formula)
        if parts is None and isinstance(formula, Call) and formula.function not in TOTALS:
            return Call(formula.function, tuple(map(summed, formula.arguments)))
        if parts is None or (parts.keys() <= {FREE} and _is_number(system, formula)):
            return formula
        if formula not in sums:
            for group, part in with_common(parts).items():
                contents[group].sums[len(sums)] = part
            sums[formula] = f"sum {len(sums)}"
        return Name(sums[formula])

    outcomes = {name: summed(each) for name, each in system.outcomes.items()}
    extract = _Extraction(system, linkage, list(dict.fromkeys(efforts)))
    blocks = [extract(group, contents[group]) for group in sorted(contents, key=_common_last)]
    return Split(system, tuple(blocks), constant, tuple(limits), tuple(sums.values()), outcomes)


def _common_last(group: int) -> tuple[bool, int]:
    return group == COMMON, group


def _dynamics(system: System, linkage: Linkage) -> dict[int, _Contents]:
    """Each group's controls, equations and jumps."""
    contents: dict[int, _Contents] = defaultdict(_Contents)

    def parts(state: str, formula: Expression) -> Parts:
        if state not in linkage.shared:
            return {linkage.groups[state]: formula}
        return dict.fromkeys(linkage.shared[state], ZERO) | linkage.integrated_parts(formula)

    for name in system.controls:
        contents[linkage.groups[name]].controls.append(name)
    for state, rate in system.equations.items():
        for group, part in parts(state, rate).items():
            whole = group == COMMON or state not in linkage.shared
            contents[group].equations[state] = part
            contents[group].initial[state] = system.initial[state] if whole else 0.0
    for state, formula in system.initial_decisions.items():
        for group, part in parts(state, formula).items():
            contents[group].initial_decisions[state] = part
    for name, pulse in system.pulses.items():
        for state, formula in pulse.changes.items():
            for group, part in parts(state, formula).items():
                if part != Name(state):
                    contents[group].jumps[name][state] = part
    return contents


def _is_number(system: System, formula: Expression) -> bool:
    """Whether a formula with no state or control in it has no total either."""
    return not calls(formula, *TOTALS) and not system.varies_in_time(formula)


def _without_constant(system: System, linkage: Linkage, total: Expression) -> tuple[float, Parts]:
    """The plain number in a total, and each group's part of the rest."""
    parts = linkage.parts(total)
    assert parts is not None
    if FREE not in parts or not _is_number(system, parts[FREE]):
        return 0.0, with_common(parts)
    number = evaluate(written_out(parts[FREE], system.definitions), system.parameters)
    return float(number), {group: each for group, each in parts.items() if group != FREE}


def _constraints(system: System, linkage: Linkage, contents: dict[int, _Contents]) -> list[Limit]:
    """The shared limits. The other constraints, and the shares, go into the `contents`."""
    limits: list[Limit] = []
    for name, each in system.constraints.items():
        sign = -1.0 if each.relation == ">=" else 1.0
        excess = minus(each.left, each.right) if sign > 0 else minus(each.right, each.left)
        groups = (linkage.parts(excess) or {}).keys() - {FREE}
        if len(groups) <= 1:
            own = replace(each, path=not holds_once(system, each))
            contents[next(iter(groups), COMMON)].constraints[name] = own
            continue
        constant, parts = _without_constant(system, linkage, excess)
        for group, part in parts.items():
            contents[group].shares[len(limits)] = part
        limits.append(Limit(name, -constant, each.relation == "==", sign))
    return limits


def renamed(formula: Expression, new: Callable[[str], str | None]) -> Expression:
    """The formula with each name replaced by `new(name)`, unless that is None."""
    if isinstance(formula, Call):
        return Call(formula.function, tuple([renamed(each, new) for each in formula.arguments]))
    name = new(formula.name) if isinstance(formula, Name) else None
    return formula if name is None else Name(name)


class _Extraction:
    """Makes a Block of each group's contents. Blocks that are alike share one set of formulas."""

    def __init__(self, system: System, linkage: Linkage, efforts: Sequence[Expression]) -> None:
        self._system, self._linkage = system, linkage
        tables = (system.equations, system.controls, system.definitions)
        self._places = {name: i for table in tables for i, name in enumerate(table)}
        self._known = {*self._places, *system.parameters, *system.series, *system.rounds}
        self._efforts = sorted(names_used(efforts, system.definitions) & self._known)
        self._kinds: dict[Any, tuple[int, dict[str, Any], Mapping[int, Expression]]] = {}

    def __call__(self, group: int, own: _Contents) -> Block:
        system, numbers, defined = self._system, dict[str, str](), list[str]()

        def number(name: str) -> str | None:
            if name not in numbers and name in self._known:
                numbers[name] = f"<{len(numbers)}>"
                defined.extend([name] if name in system.definitions else [])
            return numbers.get(name)

        def table(formulas: Mapping[str, Expression]) -> FrozenMap[Expression]:
            return FrozenMap((number(k) or k, renamed(f, number)) for k, f in formulas.items())

        for name in (*own.equations, *own.controls, *self._efforts):
            number(name)
        formulas: dict[str, Any] = {
            "equations": table(own.equations or {PLACEHOLDER: ZERO}),
            "initial_decisions": table(own.initial_decisions),
            "pulses": FrozenMap(
                (name, self._pulse(system.pulses[name], table(changes), changes, number))
                for name, changes in own.jumps.items()
            ),
            "outcomes": FrozenMap(
                (str(k), renamed(each, number)) for k, each in enumerate(own.sums.values())
            ),
        }
        formulas["objective"] = system.objective and renamed(own.objective, number)
        constraints = {
            f"<c{k}>": replace(c, left=renamed(c.left, number), right=renamed(c.right, number))
            for k, c in enumerate(own.constraints.values())
        }
        shares = {k: renamed(each, number) for k, each in own.shares.items()}
        controls = {
            numbers[name]: replace(
                control := system.controls[name],
                formulas=FrozenMap(),
                varying=FrozenMap((k, renamed(f, number)) for k, f in control.varying.items()),
            )
            for name in own.controls
        }
        bodies = {}
        for name in defined:  # which grows as definitions use others
            parts = self._linkage.definitions.get(name)
            bodies[name] = renamed(parts[group] if parts else system.definitions[name], number)
        ordered = sorted(bodies, key=self._places.__getitem__)
        formulas["definitions"] = FrozenMap((numbers[name], bodies[name]) for name in ordered)

        def chosen(values: Mapping[str, Any]) -> dict[str, Any]:
            return {k: values[name] for name, k in numbers.items() if name in values}

        formulas["series"] = FrozenMap(chosen(system.series))
        sides = [(c.left, c.relation, c.right, c.path) for c in constraints.values()]
        key = (*formulas.values(), *shares.items(), *sides, *controls, *chosen(system.parameters))
        kind, formulas, same = self._kinds.setdefault(key, (len(self._kinds), formulas, shares))
        marked: dict[str, Any] = {
            name: frozenset(numbers[x] for x in own.equations if x in getattr(system, name))
            for name in ("running_totals", "signed", "infected")
        }
        # A part of a counter may be negative where the whole is not.
        marked["signed"] |= {numbers[x] for x in own.equations if x in self._linkage.shared}
        block = replace(
            system,
            **formulas,
            **marked,
            parameters=chosen(system.parameters),
            controls=controls,
            constraints=constraints,
            rounds={k: tuple(numbers[m] for m in ms) for k, ms in chosen(system.rounds).items()},
            initial=chosen(own.initial) or {PLACEHOLDER: 0.0},
            too_large=False,
            horizon=system.horizon and replace(system.horizon, named=False),
        )
        originals = {k: name for name, k in numbers.items()}
        return Block(
            block,
            same,
            tuple(own.sums),
            tuple(self._places[name] for name in own.equations),
            tuple(self._places[name] for name in own.controls),
            originals | dict(zip(constraints, own.constraints, strict=True)),
            kind,
        )

    @staticmethod
    def _pulse(
        pulse: Pulse,
        changes: Mapping[str, Expression],
        written: Mapping[str, Expression],
        number: Callable[[str], str | None],
    ) -> Pulse:
        named = dict.fromkeys(name for each in written.values() for name in names(each))
        used = [name for name in named if name in pulse.members]
        members = {number(u) or u: tuple(number(k) or k for k in pulse.members[u]) for u in used}
        times = tuple(renamed(each, number) for each in pulse.times)
        return replace(pulse, times=times, changes=changes, members=FrozenMap(members))
