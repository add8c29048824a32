"""Members by their real names: I[N'Dorola] for I_N_Dorola.

Sentences, tables and figures are built from the names that formulas use. Each renderer passes its
text through `shown`, which knows the members of the model that is being shown. JSON, and CSV files
of every digit, keep the names of formulas.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeAlias, TypeVar

if TYPE_CHECKING:
    from ocp.model.groups import Grouping

# For every member, its text; or "" if no member of its group has a text other than its name.
Texts: TypeAlias = Mapping[str, str]
Made = TypeVar("Made")


_TEXTS: ContextVar[Texts | None] = ContextVar("texts", default=None)


# A flag's value and a file's name are to be typed as they are, so they are matched first.
_WORD = re.compile(r"--[a-z-]+ \S+|\S+\.(?:csv|json|toml|png|pdf)\b|(?P<name>[\w\u0300-\u036f]+)")


def texts_of(grouping: Grouping | None) -> Texts:
    if not grouping or not grouping.texts:
        return {}
    texts: dict[str, str] = {}
    for members in grouping.groups.values():
        renamed = not grouping.texts.keys().isdisjoint(members)
        texts |= {m: grouping.text(m) if renamed else texts.get(m, "") for m in members}
    return texts


@contextmanager
def showing(texts: Texts) -> Iterator[None]:
    before = _TEXTS.set(texts)
    try:
        yield
    finally:
        _TEXTS.reset(before)


def made_showing(texts: Texts, make: Callable[[], Made]) -> Made:
    """What `make` gives with these members in use. A worker does not inherit them."""
    with showing(texts):
        return make()


def in_use() -> Texts:
    return _TEXTS.get() or {}


def member_text(member: str) -> str:
    return in_use().get(member) or member


def shown(text: str) -> str:
    """`text`, with the real name of each member of a family in it."""
    if not (texts := in_use()) or "_" not in text:
        return text
    return _WORD.sub(lambda word: _name(word[0], texts) if word["name"] else word[0], text)


def _name(name: str, texts: Texts) -> str:
    parts = name.split("_")
    for first in range(1, len(parts)):
        members, at = [], first
        while end := next(
            (e for e in range(len(parts), at, -1) if "_".join(parts[at:e]) in texts), 0
        ):
            members.append("_".join(parts[at:end]))
            at = end
        if any(texts[member] for member in members):
            subscripts, rest = [texts[member] or member for member in members], parts[at:]
            if rest and rest[0].isdecimal():  # the round of a pulse
                subscripts.append(rest.pop(0))
            return "_".join([f"{'_'.join(parts[:first])}[{', '.join(subscripts)}]", *rest])
    return name
