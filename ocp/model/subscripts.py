"""Spell out the subscripts and sums of a formula, for one member of a family."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeAlias

from ocp.common.limits import MAX_COUPLED, MAX_EXPANDED_TERMS
from ocp.common.suggest import did_you_mean, listed, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.tree import (
    INDEX,
    POINT,
    SPENT,
    SUM,
    Call,
    Expression,
    Name,
    Number,
    joined,
    operands,
    subscript_parts,
)
from ocp.model.groups import Groups, Key, check_index, is_numbered, member_name, unknown_subscript

_ZERO = Number(0.0)
TOO_MANY_TERMS = (
    f"spelt out, the model's formulas are over the limit of {MAX_EXPANDED_TERMS:,} terms. Name a "
    "sum that recurs in [definitions], or use smaller groups: members that act on one another can "
    f"have {MAX_COUPLED['states']:,} states in all."
)


class Bound(NamedTuple):
    """The member of `group` that an index stands for."""

    group: str
    member: str


# An index is None where a key names its group twice, so that it could mean either member.
Indices: TypeAlias = Mapping[str, Bound | None]


class Expander:
    """Expands the formulas of one model.

    `counted` holds the groups that are given by their size, `declared` the model's spelt-out
    names, and `keys` the keys of each family.
    """

    def __init__(
        self,
        groups: Groups,
        counted: set[str],
        declared: Collection[str],
        keys: Mapping[str, list[Key]],
    ) -> None:
        self.groups, self.declared, self.keys = groups, declared, keys
        self._members = {member for members in groups.values() for member in members}
        self._numbered = {name for name, members in groups.items() if is_numbered(members)}
        self._places = {name: {m: k for k, m in enumerate(own)} for name, own in groups.items()}
        self._counted = counted
        self.terms = 0  # the names, numbers and operators that it has spelt out

    def expand(self, node: Expression, indices: Indices) -> Expression:
        return self._term(node, indices) or _ZERO

    def _term(self, node: Expression, indices: Indices) -> Expression | None:
        """The spelt-out term, or None for a member beyond its group's ends or a multiple of one."""
        self.terms += 1
        if self.terms > MAX_EXPANDED_TERMS:
            raise InputError(TOO_MANY_TERMS)
        if isinstance(node, Number):
            return node
        if isinstance(node, Name):
            return self._name(node, indices)
        if node.function == INDEX:
            return self._member(node, indices)
        if node.function == SUM:
            return self._sum(node, indices)
        if node.function == SPENT and isinstance(whole := node.arguments[0], Name):
            return Call(SPENT, (whole, *(self.expand(e, indices) for e in node.arguments[1:])))
        parts = [self._term(each, indices) for each in node.arguments]
        if node.function == "+":
            return _added(parts)
        factors = {
            "*": parts,
            "/": parts[:1],
            "neg": parts,
            POINT: parts[1:],
            SPENT: parts[:1],
        }.get(node.function, [])
        if any(each is None for each in factors):
            return None
        return Call(node.function, tuple(each or _ZERO for each in parts))

    def _name(self, node: Name, indices: Indices) -> Expression:
        name = node.name
        if name in indices or name in self.groups:
            bound = self._bound(name, indices)
            if bound.group in self._numbered:
                if name in self.declared:
                    raise InputError(f"{quoted(name)} is both an index and a name. Rename one.")
                return Number(float(bound.member))
            if name not in self.declared:
                raise InputError(
                    f"{quoted(name)} stands for a member of {bound.group}, which is no number. "
                    f"Use it as a subscript, like I[{name}]."
                )
        if name in self.keys and name not in self.declared:
            axes = max(self.keys[name], key=lambda key: key.size).axes
            example = ", ".join(axis.group or axis.members[0] for axis in axes)
            raise InputError(
                f"{quoted(name)} is a family. Give it a subscript, as in {name}[{example}], "
                "or add its members up with sum(... in ..., ...)."
            )
        return node

    def _bound(self, index: str, indices: Indices) -> Bound:
        if index not in indices:
            raise InputError(
                f"{quoted(index)} stands for no member here, since the key has no [{index}]. "
                f"Name one, such as {self.groups[index][0]}, or write sum(i in {index}, ...[i])."
            )
        if (bound := indices[index]) is None:
            raise InputError(
                f"{quoted(index)} could be either subscript of the key. "
                f"Name them apart, like [a in {index}, b in {index}]."
            )
        return bound

    def _sum(self, node: Call, indices: Indices) -> Expression | None:
        index, group = (subscript_parts(each)[0] for each in node.arguments[:2])
        if group not in self.groups:
            raise InputError(f"unknown group {quoted(group)}.{suggestion(group, self.groups)}")
        check_index(index, self.groups)
        each = ({**indices, index: Bound(group, member)} for member in self.groups[group])
        return _added([self._term(node.arguments[2], inner) for inner in each])

    def _member(self, node: Call, indices: Indices) -> Expression | None:
        (stem, _), *subscripts = map(subscript_parts, node.arguments)
        keys = self.keys.get(stem, [])
        if keys and (count := len(keys[0].axes)) != len(subscripts):
            raise InputError(
                f"{stem} takes {count} subscript{'s' * (count > 1)}, not {len(subscripts)}."
            )
        labels = []
        for position, (word, offset) in enumerate(subscripts):
            if word in indices or word in self.groups:
                bound = self._bound(word, indices)
                self._check_axis(stem, position, bound.group)
                members = self.groups[bound.group]
                place = self._places[bound.group][bound.member] + offset
                labels.append(members[place] if 0 <= place < len(members) else "")
            elif word not in self._members:
                raise unknown_subscript(word, self.groups)
            elif offset:
                raise InputError(f"only an index can be shifted, and {quoted(word)} is a member.")
            else:
                labels.append(word)
        if not all(labels):
            return None
        if (name := member_name(stem, tuple(labels))) in self.declared:
            return Name(name)
        if keys:
            raise InputError(
                f"{stem} has no member [{listed(labels)}]. Check the subscripts and their order, "
                f'or add it, like "{stem}[{listed(labels)}]" = 0 under [parameters].'
            )
        if stem in self.declared:
            raise InputError(f"{quoted(stem)} is not a family. Write it without a subscript.")
        raise InputError(f"unknown family {quoted(stem)}.{did_you_mean(stem, self.keys)}")

    def _check_axis(self, stem: str, position: int, group: str) -> None:
        """Refuse swapped subscripts, which would pass unseen where both groups count from 1."""
        if group not in self._counted:
            return
        declared = {key.axes[position].group for key in self.keys.get(stem, ())} - {""}
        if declared and group not in declared and declared <= self._counted:
            raise InputError(
                f"subscript {position + 1} of {stem} runs over {listed(sorted(declared))}, "
                f"not {group}. Check the order of the subscripts."
            )


def _added(terms: list[Expression | None]) -> Expression | None:
    present = [each for term in filter(None, terms) for each in operands(term, "+")]
    return joined("+", present) if present else None
