"""Groups, the keys that name families over them, and the names of their members."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, TypeAlias

from ocp.common.frozen import FrozenMap
from ocp.common.limits import MAX_GROUP_MEMBERS, MAX_OTHER_ENTRIES
from ocp.common.suggest import did_you_mean, listed, quoted
from ocp.errors import InputError
from ocp.expr.tokens import NAME, is_name, normal_name
from ocp.expr.tree import INDEX, TIME, Call, Expression, Name
from ocp.tables.members import Dimension
from ocp.tables.names import signs_as_words
from ocp.tables.rows import as_text

Groups: TypeAlias = Mapping[str, tuple[str, ...]]
Labels: TypeAlias = tuple[str, ...]  # a member of each of a family's groups

_KEY = re.compile(rf"({NAME.pattern})\s*\[([^\[\]]*)\]")
_SUBSCRIPT = re.compile(r"\s*(?:(\w+)\s+in\s+)?(\w+)\s*")


def read_group(name: str, value: Any, groups: Iterable[str]) -> tuple[str, ...]:
    """The members of a group. Those of a numbered one are "1", "2" and so on."""
    if not is_name(name) or name in (TIME, "in"):
        raise InputError(f"{quoted(name)} cannot be a group's name. Use a word such as age.")
    size = len(value) if isinstance(value, list) else value
    if not isinstance(size, int | float) or isinstance(size, bool) or size < 1 or size % 1:
        raise InputError('list the members like ["child", "adult"], or give their number, like 4.')
    if size > MAX_GROUP_MEMBERS:
        raise InputError(f"{size:,.0f} members are over the limit of {MAX_GROUP_MEMBERS:,}.")
    given = value if isinstance(value, list) else range(1, int(size) + 1)
    members: dict[str, str] = {}
    for each in given:
        member = formula_name(text := _text(each))
        if not isinstance(each, str | int | float) or not is_name(f"x_{member}") or not member:
            raise InputError(
                f"{quoted(text)} has no letter or digit that could end a name, as child does in "
                "S_child. Rename it."
            )
        if member in groups or members.get(member) == text:
            raise InputError(f"{quoted(member)} is listed twice, or is a group too. Rename it.")
        if members.setdefault(member, text) != text:
            raise InputError(
                f"{quoted(members[member])} and {quoted(text)} would both be {member} in formulas "
                "and columns. Rename one."
            )
    return tuple(members)


def _text(member: Any) -> str:
    text = as_text(member) if isinstance(member, float) else str(member)
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def formula_name(text: str) -> str:
    """A member as formulas name it: N_Dorola for N'Dorola, 0_4 for 0-4, and under5 for <5."""
    if is_name(f"x_{(name := normal_name(text))}"):
        return name
    name = unicodedata.normalize(
        "NFKC", signs_as_words(re.sub(r"(?<=[<>=≤≥]) | (?=\+)", "", text), "")
    )
    return re.sub(r"[^\w\u0300-\u036f]+", "_", name).strip("_")


def member_texts(table: Mapping[str, Any]) -> dict[str, str]:
    """The text of each member of the checked [groups] that formulas name otherwise."""
    texts = (_text(each) for given in table.values() if isinstance(given, list) for each in given)
    return {member: text for text in texts if (member := formula_name(text)) != normal_name(text)}


def is_numbered(members: Iterable[str]) -> bool:
    return all(member.isdecimal() for member in members)


def member_name(stem: str, labels: Labels) -> str:
    return "_".join((stem, *labels))


@dataclass(frozen=True)
class Axis:
    """One subscript of a key: a whole `group`, called `index` in the formula, or one member."""

    members: tuple[str, ...]
    group: str = ""
    index: str = ""


@dataclass(frozen=True)
class Key:
    """A key such as `S[age]`, `S[child]` or `C[a in age, b in age]`. A plain name has no axes."""

    stem: str
    axes: tuple[Axis, ...] = ()

    @property
    def free(self) -> tuple[Axis, ...]:
        return tuple(axis for axis in self.axes if axis.group)

    @property
    def size(self) -> int:
        return math.prod(len(axis.members) for axis in self.axes)

    def members(self) -> dict[str, Labels]:
        combinations = product(*(axis.members for axis in self.axes))
        members = {member_name(self.stem, labels): labels for labels in combinations}
        if len(members) < self.size:
            raise InputError("two of its members would have one name. Rename those with a _.")
        return members

    def expression(self) -> Expression:
        subscripts = (Name(axis.index or axis.members[0]) for axis in self.axes)
        return Call(INDEX, (Name(self.stem), *subscripts)) if self.axes else Name(self.stem)


def dimensions_of(key: Key, texts: Mapping[str, str]) -> tuple[Dimension, ...]:
    """The key's subscripts, as a table is searched for them."""
    return tuple(
        Dimension(axis.group, axis.members, tuple(texts.get(m, m) for m in axis.members))
        for axis in key.axes
    )


def read_key(text: str, groups: Groups) -> Key:
    if not (match := _KEY.fullmatch(text)):
        return Key(text)
    key = Key(match[1], tuple(_axis(each, groups) for each in match[2].split(",")))
    if key.size > MAX_OTHER_ENTRIES:
        raise InputError(f"its {key.size:,} members are over the limit of {MAX_OTHER_ENTRIES:,}.")
    return key


def _axis(text: str, groups: Groups) -> Axis:
    if not (match := _SUBSCRIPT.fullmatch(text)):
        raise InputError(
            f"cannot read the subscript {quoted(text.strip())}. Name a group or one of its members."
        )
    index, name = match.groups()
    if name in groups:
        if index:
            check_index(index, groups)
        return Axis(groups[name], name, index or name)
    if not index and any(name in members for members in groups.values()):
        return Axis((name,))
    raise unknown_subscript(name, groups)


def check_index(index: str, groups: Groups) -> None:
    if not is_name(index) or any(index in members for members in groups.values()):
        raise InputError(f"{quoted(index)} names a member, so it cannot be an index. Rename it.")


def unknown_subscript(name: str, groups: Groups) -> InputError:
    known = [*groups, *(member for members in groups.values() for member in members)]
    advice = did_you_mean(name, known) or (
        f" The groups are {listed(groups)}."
        if groups
        else f' Declare it under [groups], like {name} = ["child", "adult"].'
    )
    return InputError(f"unknown group or member {quoted(name)}.{advice}")


def key_or_caption(text: str, groups: Groups) -> Key:
    """For a table whose keys are free text: `cost [USD]` is no family."""
    match = _KEY.fullmatch(text)
    if not groups or not match or f"{match[1]}[" not in text:
        return Key(text)
    return read_key(text, groups)


def identity(text: str, groups: Iterable[str]) -> str:
    """One spelling for the keys that mean one entry, such as `I[child]` and `I_child`."""
    if not (match := _KEY.fullmatch(text)):
        return text
    subscripts = tuple("".join(each.split()[-1:]) for each in match[2].split(","))
    if set(subscripts) & set(groups):
        return f"{match[1]}[{', '.join(subscripts)}]"
    return member_name(match[1], subscripts)


def for_member(value: Any, axes: tuple[Axis, ...], labels: Labels) -> Any:
    """One member's element of a vector or matrix over `axes`, or of a table keyed by member.

    Any other value is for all.
    """
    if isinstance(value, dict):
        if (member := "_".join(labels)) not in value:
            raise InputError(
                f"it has values for {listed(value)}, and none for {quoted(member)}. If a scenario "
                "has added that member, give this entry again there."
            )
        return value[member]
    if not isinstance(value, list):
        return value
    element: Any = value
    for axis, label in zip(axes, labels, strict=True):
        if not isinstance(element, list) or len(element) != len(axis.members):
            raise wrong_shape(_shape(value), axes)
        element = element[axis.members.index(label)]
    if isinstance(element, list):
        raise wrong_shape(_shape(value), axes)
    return element


def spread(value: Any, members: Mapping[str, Labels]) -> dict[str, Any]:
    """Each member's element of `value`, which runs over the subscripts in which they differ."""
    columns = [tuple(dict.fromkeys(column)) for column in zip(*members.values(), strict=True)]
    varying = [position for position, column in enumerate(columns) if len(column) > 1] or [0]
    axes = tuple(Axis(columns[position]) for position in varying)
    return {
        name: for_member(value, axes, tuple(labels[position] for position in varying))
        for name, labels in members.items()
    }


def _shape(value: list[Any]) -> str:
    sizes, level = [], [value]
    while any(isinstance(each, list) for each in level):
        lengths = {len(each) if isinstance(each, list) else 1 for each in level}
        if len(lengths) > 1:
            return f"rows of {min(lengths)} to {max(lengths)} values"
        sizes.append(lengths.pop())
        level = [item for each in level if isinstance(each, list) for item in each]
    return shape_name(sizes)


def shape_name(sizes: list[int]) -> str:
    if len(sizes) == 1:
        return f"a list of {sizes[0]} value{'s' * (sizes[0] != 1)}"
    return f"a {' by '.join(map(str, sizes))} {'matrix' if len(sizes) == 2 else 'array'}"


def wrong_shape(shape: str, axes: tuple[Axis, ...]) -> InputError:
    wanted = shape_name([len(axis.members) for axis in axes])
    groups = [axis.group or listed(axis.members) for axis in axes]
    layout = f"one for each member of {' and '.join(groups)}"
    if len(axes) == 2:
        layout = f"a row for each member of {groups[0]} and a column for each of {groups[1]}"
    return InputError(f"wrong shape: found {shape}, but it needs {wanted}: {layout}.")


@dataclass(frozen=True)
class Family:
    """The names that share a stem, each with its subscripts. `key` is the widest that gives any."""

    key: Key
    label: str
    members: Mapping[str, Labels]


@dataclass(frozen=True)
class Written:
    """An entry as the file has it, with its subscripts and sums.

    `sides` is its formula, or the sides of a constraint between its `relations`.
    `exceptions` are the members of the key that other entries override.
    """

    key: Key
    sides: tuple[Expression, ...]
    relations: tuple[str, ...]
    exceptions: tuple[str, ...]


@dataclass(frozen=True)
class Grouping:
    """What a model's groups leave behind once its families are spelt out. Empty without groups.

    `written` is keyed by entries of the spelt-out model, such as "[equations] S_child".
    `pulsed` names the values of each control that takes one at each time of a pulse.
    `pulses` has the families of pulses, whose names are apart from all others.
    `texts` has the real name of each member that formulas name otherwise: N'Dorola for N_Dorola.
    """

    groups: Groups = field(default_factory=FrozenMap)
    families: Mapping[str, Family] = field(default_factory=FrozenMap)
    written: Mapping[str, Written] = field(default_factory=FrozenMap)
    pulsed: Mapping[str, tuple[str, ...]] = field(default_factory=FrozenMap)
    pulses: Mapping[str, Family] = field(default_factory=FrozenMap)
    texts: Mapping[str, str] = field(default_factory=FrozenMap)

    def text(self, member: str) -> str:
        """A member as a reader knows it."""
        return self.texts.get(member, member)

    @property
    def pulsed_values(self) -> set[str]:
        """The names of all the values that controls take at pulses."""
        return {name for values in self.pulsed.values() for name in values}

    def owner(self, name: str) -> str:
        """The control as the file has it: `cover` for its value `cover_2`. Else `name` itself."""
        stem = name.rpartition("_")[0]
        return stem if name in self.pulsed.get(stem, ()) else name

    def members(self, text: str, known: Iterable[str]) -> list[str]:
        """The `known` names that `text` stands for: `v`, `v[age]` or `v[child]`. Else itself."""
        known = set(known)
        if text in known or not (self.groups or text in self.pulsed):
            return [text]
        family = self.families.get(text)
        written = family.members if family else read_key(text, self.groups).members()
        meant = (name for each in written for name in self.pulsed.get(each, (each,)))
        return [name for name in meant if name in known] or [text]

    def together(self, names: Iterable[str]) -> dict[str, tuple[str, ...]]:
        """`names` by family, in order of appearance. A name with no family stands alone."""
        names = list(names)
        given = set(names)
        stems = {name: stem for stem, family in self.families.items() for name in family.members}
        stems |= {name: stems.get(u, u) for u, values in self.pulsed.items() for name in values}
        families: dict[str, list[str]] = {}
        for name in names:
            stem = stems.get(name, name)
            if name in stems and stem in given:  # as the total N beside the family N[age]
                stem += "[...]"
            families.setdefault(stem, []).append(name)
        return {stem: tuple(members) for stem, members in families.items()}

    def family_of(self, name: str) -> Family | None:
        return next((each for each in self.families.values() if name in each.members), None)
