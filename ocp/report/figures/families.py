"""How the members of a family are told apart when they share a panel."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from ocp.model.model import Model
from ocp.report.figures.style import COLOURS, DASHES, INK, Looks, line_style
from ocp.report.summaries.labels import subscripts, titled

THIN = 0.7  # points: the width of lines that have one colour between them
MOST_KEYS = 24  # a longer legend would crowd the panels out


def family_title(model: Model, heading: str, names: Sequence[str]) -> str:
    """The title of a panel that shows `names`: one name, or members of the family `heading`."""
    family = model.grouping.family_of(names[0])
    if len(names) == 1 or family is None:
        return titled(model, names[0])
    return f"{heading}: {family.label}" if family.label else heading


def member_looks(model: Model, panels: Iterable[Sequence[str]]) -> tuple[Looks, Looks]:
    """A look for each name that shares its panel, and the legend's keys.

    A member looks the same in every panel.
    """
    members: dict[str, dict[str, str]] = {}
    for names in panels:
        if len(names) > 1 and (family := model.grouping.family_of(names[0])):
            axes = [axis.group for axis in family.key.axes]  # a matrix has one group twice
            groups = [f"{group} {axes[:i].count(group)}" for i, group in enumerate(axes)]
            members |= {n: dict(zip(groups, subscripts(family, n), strict=True)) for n in names}
    return _crossed(members) or _in_order({n: ", ".join(m.values()) for n, m in members.items()})


def _crossed(members: Mapping[str, Mapping[str, str]]) -> tuple[Looks, Looks] | None:
    """With two small groups, the larger one sets the colour and the other the dashes."""
    groups: dict[str, dict[str, None]] = {}
    for member in members.values():
        for group, word in member.items():
            groups.setdefault(group, {})[word] = None
    if len(groups) != 2:
        return None
    dashed, coloured = sorted(groups, key=lambda group: len(groups[group]))
    apart = groups[dashed].keys().isdisjoint(groups[coloured])
    if not apart or len(groups[dashed]) > len(DASHES) or len(groups[coloured]) >= len(COLOURS):
        return None
    keys: Looks = {word: {"color": c} for word, c in zip(groups[coloured], COLOURS, strict=False)}
    keys |= {word: {"linestyle": d} for word, d in zip(groups[dashed], DASHES, strict=False)}
    plain = {"color": INK, "linewidth": 1.1}
    looks = {
        name: plain | {key: value for word in member.values() for key, value in keys[word].items()}
        for name, member in members.items()
    }
    return looks, {word: plain | look for word, look in keys.items()}


def _in_order(words: Mapping[str, str]) -> tuple[Looks, Looks]:
    """Many members are shaded in their order, and very many have a key for each run of them."""
    from matplotlib import colormaps

    members = list(dict.fromkeys(words.values()))
    run = -(-len(members) // MOST_KEYS) or 1
    looks, keys = {}, {}
    for index, member in enumerate(members):
        first = index - index % run
        ends = dict.fromkeys([members[first], members[first : first + run][-1]])
        # Viridis keeps its order in grey. Its yellow end is too faint for a thin line.
        shade = {"color": colormaps["viridis"](0.9 * first / len(members)), "linewidth": 1.0}
        looks[member] = shade if len(members) > len(COLOURS) else line_style(index)
        keys[" to ".join(ends)] = looks[member]
    return {name: looks[member] for name, member in words.items()}, keys
