"""The labels and units that a model gives its names."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ocp.model.sections import NO_CONTROL
from ocp.report.real_names import member_text
from ocp.report.text import number

if TYPE_CHECKING:
    from ocp.model.groups import Family
    from ocp.model.model import Model
    from ocp.problem.answer import Graded


def described(model: Model, name: str) -> str:
    """The label of a control, state or outcome, or "" if it has none beyond its name."""
    first = next(iter(model.grouping.pulsed.get(name, ())), name)
    entry = model.controls.get(first) or model.descriptions.get(name)
    label = entry.label if entry else ""
    label = label if first == name else label.removesuffix(", round 1")
    return label if label != name else ""


def titled(model: Model, name: str) -> str:
    """For a title or an axis, such as "u1: nets"."""
    return f"{name}: {label}" if (label := described(model, name)) else name


def named(model: Model, name: str) -> str:
    """For a sentence, such as "u1 (nets)"."""
    return f"{name} ({label})" if (label := described(model, name)) else name


def as_written(model: Model, names: Iterable[str]) -> list[str]:
    """`names`, with a pulse's control once in place of its values."""
    return list(dict.fromkeys(map(model.grouping.owner, names)))


def in_time(model: Model, names: Iterable[str]) -> list[str]:
    """Those of `names` that have a place on a time axis, as written: all but constant controls."""
    constant = {name for name, each in model.controls.items() if each.constant}
    return [name for name in as_written(model, names) if name not in constant]


def subscripts(family: Family, name: str) -> tuple[str, ...]:
    """Which member `name` is. A bare number gets its group's name."""
    pairs = zip(family.key.axes, map(member_text, family.members[name]), strict=True)
    return tuple(f"{axis.group} {m}".strip() if m.isdecimal() else m for axis, m in pairs)


def interventions(model: Model, controls: Iterable[str]) -> list[str]:
    """The label, or else the name, of each control. A whole family is named once."""
    labels = []
    for stem, members in model.grouping.together(controls).items():
        family = model.grouping.families.get(stem)
        if family and members == model.grouping.together(model.controls).get(stem):
            labels.append(family.label or stem)
        else:
            for owner in as_written(model, members):
                values = model.grouping.pulsed.get(owner, (owner,))
                used = [name for name in values if name in members]
                whole = len(used) == len(values)
                labels += [described(model, name) or name for name in ([owner] if whole else used)]
    return labels


def unit(model: Model, name: str) -> str:
    return model.descriptions[name].unit if name in model.descriptions else ""


def with_unit(text: str, model: Model, name: str) -> str:
    return f"{text} ({unit(model, name)})" if unit(model, name) else text


def duration(model: Model, length: float, digits: int = 6) -> str:
    """Such as "100 days", or "a horizon of 100" in a model with no time unit."""
    word = model.time_unit.removesuffix("s")
    if len(word) <= 2 or not word.isalpha():
        return f"a horizon of {number(length, digits)} {model.time_unit}".rstrip()
    return f"{number(length, digits)} {word}{'s' * (length != 1)}"


def marked(text: str, solution: Graded) -> str:
    """`text`, with a mark if it speaks of a solution that fell short of the tolerance."""
    return f"{text} (inaccurate)" if solution.status == "inaccurate" else text


def in_sentence(model: Model, name: str) -> str:
    """The label, or else the name. One with punctuation is quoted, or it would end the clause."""
    label = described(model, name) or name
    return f'"{label}"' if set(label) & set(",;:") else label


def strategy_name(model: Model, name: str) -> str:
    """For a sentence: in quotes, unless it is a letter or two or just a list of controls."""
    if name == NO_CONTROL:
        return "no control"
    return name if len(name) <= 2 or is_list_of_controls(model, name) else f'"{name}"'


def is_list_of_controls(model: Model, name: str) -> bool:
    """Whether a strategy's name is such as u1+u2, or none."""
    known = {*model.controls, *model.grouping.pulsed, *model.grouping.together(model.controls)}
    return name == NO_CONTROL or known.issuperset(name.split("+"))


def status_text(status: str) -> str:
    return status.replace("not_applicable", "does not apply")
