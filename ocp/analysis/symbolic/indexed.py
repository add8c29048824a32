"""The Lagrangian with its subscripts and sums, which proposes one condition for each family.

The derivative of Σ_b g(x[b - 1]) in x[a] is g'(x[a]): where the chain rule meets the variable, the
index of the sum takes the value that makes the subscripts equal. What only some members have is
left out, so a result is a proposal, which `Speller.together` checks member by member.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count

import sympy

from ocp.analysis.symbolic.algebra import Formula, Terms, added, formula, partial, scaled, terms
from ocp.analysis.symbolic.derivation import DerivationData
from ocp.analysis.symbolic.lagrangian import Impulse, Lagrangian, Part, difference, summed_over
from ocp.analysis.symbolic.marks import costate_of, formula_text
from ocp.analysis.symbolic.spelling import Entry, Sides, Speller, Subscript
from ocp.analysis.symbolic.tidy import Tidy, unsigned
from ocp.analysis.symbolic.written import WrittenModel, WrittenPulse
from ocp.errors import InputError
from ocp.expr.tree import INDEX, POINT, SUM, TOTALS, Call, Expression, Name, Number, calls, names
from ocp.model.groups import Axis, Key

# Steps of the chain rule in one derivative. More would give a formula that nobody reads.
MOST_STEPS = 2_000
_INDICES = "jklmnpqrs"


class IndexedCalculus:
    """`weights` are the costates and multipliers. No new index has a name that is `taken`."""

    def __init__(
        self, speller: Speller, definitions: list[Entry], weights: list[str], taken: set[str]
    ) -> None:
        self.model = model = speller.model
        self._speller, self._weights, self._taken = speller, weights, taken
        self.tidy = Tidy(model, weights)
        self._trees: dict[Formula, Expression] = {}
        self._steps = 0
        self._definitions: dict[str, list[Entry]] = {}
        for entry in sorted(definitions, key=lambda entry: entry.key.size):
            self._definitions.setdefault(self._parts(entry.key.expression())[0], []).append(entry)
        self._stems: dict[str, set[str]] = {}
        for name, definition in model.definitions.items():
            self._stems.setdefault(self._parts(Name(name))[0], set()).update(self._uses(definition))

    def symbol(self, name: Expression) -> Formula:
        """Any formula in SymPy, where each subscripted name, sum and total is one symbol."""
        return formula(self._aliased(self._speller.bound(name, {})))

    def _aliased(self, tree: Expression) -> Expression:
        if isinstance(tree, Number):
            return tree
        if isinstance(tree, Call) and tree.function not in (INDEX, SUM, *TOTALS):
            return Call(tree.function, tuple(map(self._aliased, tree.arguments)))
        alias = Name(formula_text(tree))
        if (key := formula(alias)) not in self._trees:
            self._trees[key] = tree
            if isinstance(tree, Call):
                self.tidy.add_alias(key, tree, self._like(tree), last=tree.function != INDEX)
        return alias

    def _like(self, tree: Call) -> str:
        """A name that `tree` is placed like in a product."""
        stems = [name + "_" * (tree.function == INDEX) for name in names(tree)]
        if tree.function != INDEX:
            weighted = any(name.startswith(("costate_", "multiplier_")) for name in stems)
            return self._weights[0] if weighted else ""
        if family := self.model.grouping.families.get(stems[0][:-1]):
            return next(iter(family.members))
        weights = (name for name in self._weights if name.startswith(stems[0]))
        return next(weights, self._weights[-1] if stems[0].startswith("multiplier_") else "")

    def _parts(self, tree: Expression) -> tuple[str, tuple[Subscript, ...]]:
        """As `Speller.parts`, but the family N[age] and the plain N have different stems."""
        stem, subscripts = self._speller.parts(tree)
        return f"{stem}/{len(subscripts)}", subscripts

    def _uses(self, tree: Expression) -> set[str]:
        """The stems that a formula depends on."""
        if isinstance(tree, Number):
            return set()
        if isinstance(tree, Call) and tree.function != INDEX:
            return set().union(*map(self._uses, tree.arguments))
        stems, pending = set[str](), [self._parts(tree)[0]]
        while pending:
            stems.add(stem := pending.pop())
            pending += self._stems.get(stem, set()) - stems
        return stems

    def instance(self, entries: Iterable[Entry], tree: Expression) -> Expression | None:
        """The formula for `tree` from the first of `entries` whose key takes it in."""
        stem, subscripts = self._parts(tree)
        for entry in entries:
            own_stem, own = self._parts(entry.key.expression())
            if own_stem == stem:
                pairs = list(zip(own, subscripts, strict=True))
                if all(a == b or not self._speller.is_member(a[0]) for a, b in pairs):
                    return self._speller.bound(entry.sides[0], {a[0]: b for a, b in pairs})
        return None

    def _definition(self, tree: Expression) -> Expression | None:
        if isinstance(tree, Call) and tree.function != INDEX:
            return None
        return self.instance(self._definitions.get(self._parts(tree)[0], ()), tree)

    def _spare(self) -> Iterator[str]:
        """Names for the indices of new sums."""
        letters = (f"{letter}{k or ''}" for k in count() for letter in _INDICES)
        return (each for each in letters if each not in self._taken)

    def _with(self, total: Formula, indices: Mapping[str, Subscript]) -> Formula:
        bound = self._speller.bound
        trees = ((name, self._trees.get(name, Name(name.name))) for name in total.free_symbols)
        return total.xreplace({name: self.symbol(bound(tree, indices)) for name, tree in trees})

    def renamed(self, part: Part) -> Part:
        """The same sum, over the first spare indices."""
        spare = dict(zip((axis.index for axis in part.ranges), self._spare(), strict=False))
        indices = {old: (new, 0) for old, new in spare.items()}
        return Part(
            self._with(part.weight, indices),
            self._speller.bound(part.formula, indices),
            tuple(replace(axis, index=spare[axis.index]) for axis in part.ranges),
        )

    def chain(self, part: Part, wanted: Callable[[Expression], bool]) -> Iterator[Part]:
        """The chain rule, through sums and definitions, down to each `wanted` name or total."""
        if not wanted(part.formula):
            return
        total = self.symbol(part.formula)
        for alias in [
            each for each in self._in_order(part.formula, total) if wanted(self._trees[each])
        ]:
            self._steps += 1
            if self._steps > MOST_STEPS:
                raise InputError("the definitions are nested too deeply to keep families together.")
            tree = self._trees[alias]
            slopes = (partial(t, alias) for t in sympy.Add.make_args(total) if t.has(alias))
            weight, ranges = part.weight * sympy.Add(*slopes), part.ranges
            inner = self._definition(tree)
            if isinstance(tree, Call) and tree.function == SUM:
                index, group = (names(each)[0] for each in tree.arguments[:2])
                new = next(i for i in self._spare() if all(i != axis.index for axis in ranges))
                ranges += (Axis(self.model.grouping.groups[group], group, new),)
                inner = self._speller.bound(tree.arguments[2], {index: (new, 0)})
            if inner is None:
                yield Part(weight, tree, ranges)
            else:
                exceptions = self._exceptions(Part(weight, tree, ranges))
                for each in (Part(weight, inner, ranges), *exceptions):
                    yield from self.chain(each, wanted)

    def _exceptions(self, part: Part) -> Iterator[Part]:
        """Where a sum meets the members of a definition that differ, what they add."""
        if isinstance(part.formula, Call) and part.formula.function != INDEX:
            return
        stem, subscripts = self._parts(part.formula)
        entries = self._definitions.get(stem, [])
        for entry in entries:
            pairs = zip(entry.key.axes, subscripts, strict=False)
            own = [(axis.members[0], 0) if not axis.group else each for axis, each in pairs]
            matched = self._matched(part, own) if tuple(own) != subscripts else None
            wider = (each for each in entries if each.key.size > entry.key.size)
            if matched and (general := self.instance(wider, matched.formula)):
                narrow = self.instance([entry], matched.formula)
                yield replace(matched, formula=difference(narrow or general, general))

    def _in_order(self, tree: Expression, total: Formula) -> list[Formula]:
        aliases = (formula(Name(name)) for name in names(self._aliased(tree)))
        return [each for each in aliases if each in total.free_symbols and each in self._trees]

    def _matched(self, part: Part, wanted: Sequence[Subscript]) -> Part | None:
        """The terms of `part` whose name has the `wanted` subscripts, with the sums that remain."""
        ranges, indices = {axis.index: axis for axis in part.ranges}, dict[str, Subscript]()
        for (word, shift), target in zip(self._parts(part.formula)[1], wanted, strict=True):
            if self._speller.shifted(indices.get(word, (word, 0)), shift) == target:
                continue
            if word not in ranges:
                return None
            indices[word] = new = self._speller.shifted(target, -shift)
            if new[0] not in ranges.pop(word).members and self._speller.is_member(target[0]):
                return None
        remaining = tuple(sorted(ranges.values(), key=lambda axis: axis.group))
        name = self._speller.bound(part.formula, indices)
        return Part(self._with(part.weight, indices), name, remaining)

    def gradient(
        self,
        parts: Iterable[Part],
        variable: Expression,
        sign: int = 1,
        finish: Callable[[Formula], Formula] = lambda total: total,
    ) -> Terms:
        (stem, subscripts), self._steps = self._parts(variable), 0

        def wanted(tree: Expression) -> bool:
            return stem in self._uses(tree)

        sums: dict[tuple[Axis, ...], list[Terms]] = {(): []}
        for part in (each for each in parts if wanted(each.formula)):
            for each in self.chain(self.renamed(part), wanted):
                is_total = isinstance(each.formula, Call) and each.formula.function in TOTALS
                if is_total or self._parts(each.formula)[0] != stem:
                    continue
                if matched := self._matched(each, subscripts):
                    matched = self.renamed(matched)
                    if matched.weight.has(sympy.nan, sympy.zoo):
                        raise InputError("it divides by a member beyond the ends of its group.")
                    matched_terms = scaled(terms(finish(matched.weight)), sign)
                    sums.setdefault(matched.ranges, []).append(matched_terms)
        result = sums.pop(())
        for ranges, each_sum in sums.items():
            if inner := added(each_sum):
                minus, term = unsigned(self.tidy.collected(inner))
                result.append({self.symbol(summed_over(ranges, term)): sympy.S(-1 if minus else 1)})
        return added(result)

    def inlined_gradient(self, parts: Iterable[Part], control: Expression) -> Terms:
        """With the definitions that hold the control written out."""
        stem = self._parts(control)[0]

        def inlined(total: Formula) -> Formula:
            trees = {name: self._trees.get(name, Name(name.name)) for name in total.free_symbols}
            held = ((n, self._definition(t)) for n, t in trees.items() if stem in self._uses(t))
            return total.xreplace({n: inlined(self.symbol(each)) for n, each in held if each})

        return self.gradient(parts, control, finish=inlined)


class ByFamily(Lagrangian):
    """`totals` and `paths` are the objective and constraints as written, with their multipliers."""

    def __init__(
        self,
        derivation: DerivationData,
        written: WrittenModel,
        totals: Sequence[tuple[Key, Expression]],
        paths: Sequence[tuple[Key, Expression]],
    ) -> None:
        self.model = model = derivation.restated
        self.costates, self.slopes = derivation.costates, derivation.slopes
        self._points = derivation.points
        self._speller, self._named_weights = written.speller, derivation.weights
        definitions = written.table(model.definitions, "definitions", "parameters")
        self.equations = written.table(model.equations, "equations")
        entries = [*definitions, *self.equations, *(e for p in written.pulses for e in p.changes)]
        trees = [each for entry in entries for each in (entry.key.expression(), *entry.sides)]
        trees += [each for key, side in (*totals, *paths) for each in (key.expression(), side)]
        groups = model.grouping.groups
        taken = {name for each in trees for name in names(each)} | self._speller.declared
        taken |= {*groups, *(member for each in groups.values() for member in each)}
        weights = [*self.costates.values(), *derivation.multipliers.values()]
        self._calculus = IndexedCalculus(self._speller, definitions, weights, taken)
        self.tidy = self._calculus.tidy

        self.totals = [self._weighted(*each) for each in totals]
        self.paths = [self._weighted(*each) for each in paths]
        self.costs, self.final = self._inside("integral"), self._inside("final")
        self.running = [*self.costs, *self._with_costates(self.equations), *self.paths]
        self.initial = self._with_costates(written.table(model.initial_decisions, "initial"))
        self.impulses = [self.impulse(each) for each in written.pulses]

    def hamiltonian(self) -> Expression:
        """A family whose members have several equations enters by its rates, d(S[age])/dt."""
        entries, covered = [], set[str]()
        for entry in self.equations:
            if not covered.issuperset(members := entry.key.members()):
                uniform = not any(
                    e is not entry and members.keys() & e.members for e in self.equations
                )
                rate = Call("rate", (entry.key.expression(),))
                entries.append(entry if uniform else replace(entry, sides=(rate,)))
                covered.update(members)
        parts = (*self.costs, *self._with_costates(entries), *self.paths)
        return self.sum_of(self._calculus.renamed(part) for part in parts)

    def impulse(self, pulse: WrittenPulse) -> Impulse:
        changes = [
            replace(each, sides=(difference(each.sides[0], self._subject(each.key)),))
            for each in pulse.changes
        ]
        times = [Part(sympy.S.One, time) for time in pulse.times]
        jumps = self._with_costates(changes, pulse.key.free)
        if points := self._points.get(pulse.key.stem):
            jumps += self._inside(POINT, points[0].arguments[:1])
        return Impulse(pulse.key, times, jumps)

    def _subject(self, key: Key) -> Expression:
        return self._speller.bound(key.expression(), {})

    def _weighted(self, multiplier: Key, total: Expression) -> Part:
        weight = self.symbol(multiplier.expression()) if multiplier.stem else sympy.S.One
        return Part(weight, self._speller.bound(total, {}), multiplier.free)

    def _with_costates(self, entries: list[Entry], outer: Sequence[Axis] = ()) -> list[Part]:
        """An entry that replaces a wider one adds the difference between the two."""
        parts = []
        for entry in entries:
            state, (side,) = self._subject(entry.key), entry.sides
            wider = sorted(
                (each for each in entries if each.key.size > entry.key.size),
                key=lambda each: each.key.size,
            )
            if (replaced := self._calculus.instance(wider, state)) is not None:
                side = difference(side, replaced)
            ranges = tuple(axis for axis in entry.key.free if axis not in outer)
            parts.append(Part(self.symbol(costate_of(state, self.costates)), side, ranges))
        return parts

    def _inside(self, function: str, when: Sides = ()) -> list[Part]:
        """What the totals of one kind hold, each with its weight. `when` is the time of a POINT."""
        parts = []
        for part in self.totals:
            renamed = self._calculus.renamed(part)
            multiplier, start = renamed.weight, replace(renamed, weight=sympy.S.One)
            for each in self._calculus.chain(start, lambda tree: bool(calls(tree, function))):
                assert isinstance(each.formula, Call)
                *time, inner = each.formula.arguments
                if each.formula.function == function and self._speller.agrees((*time,), {}, when):
                    weight = self._named(each.weight) if function == "integral" else each.weight
                    parts.append(Part(multiplier * weight, inner, each.ranges))
        return parts

    def _named(self, weight: Formula) -> Formula:
        tree = self.tidy.tree(weight)
        for name, value in self._named_weights.items():
            if self._speller.agrees((tree,), {}, (value,)):
                return self.symbol(Name(name))
        return weight

    def symbol(self, name: Expression) -> Formula:
        return self._calculus.symbol(name)

    def gradient(self, parts: Iterable[Part], variable: Expression, sign: int = 1) -> Terms:
        return self._calculus.gradient(parts, variable, sign)

    def control_gradient(self, control: Expression) -> Terms:
        return self._calculus.inlined_gradient(self.running, control)
