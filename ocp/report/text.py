"""Numbers and users' words, made fit for a reader, a file name, JSON or CSV.

Show members by their real names: I[N'Dorola] for I_N_Dorola.

Sentences, tables and figures are built from the names that formulas use. Each renderer passes its
text through `shown`, which knows the members of the model that is being shown. JSON, and CSV files
of every digit, keep the names of formulas.
"""

from __future__ import annotations

import csv
import dataclasses
import io
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

if TYPE_CHECKING:
    from ocp.model.groups import Grouping


# Control codes and direction overrides, which would act on a display rather than show on it.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
# Characters kept of a name. At 4 bytes each, well inside the 255 bytes that file systems allow.
LONGEST_STEM = 48


class Data(NamedTuple):
    """A table with every digit, for a CSV file or for arrays. A gap is None or NaN."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]


def printable(text: str) -> str:
    return _UNPRINTABLE.sub("\ufffd", text)


def number(value: float | None, digits: int = 4, *, padded: bool = False) -> str:
    """`value` to `digits` significant digits (all the whole ones below 1e9), or "" if unknown.

    `padded` keeps zeros at the end, so that a column lines up.
    """
    if value is None or math.isnan(value):
        return ""
    if value == 0:
        return "0"
    text = f"{value:{'#' * padded}.{digits}g}".removesuffix(".")
    if "e+" in text and abs(value) < 1e9:
        return f"{value:.0f}"
    return re.sub(r"e\+?(-?)0*", r"e\1", text)


def percent(share: float) -> str:
    """A share as a percentage, which reads 100% only if it is, to 8 digits."""
    digits = next((d for d in range(3, 9) if number(100 * share, d) != "100"), 3)
    return f"{number(100 * share, digits)}%"


def listed(words: Sequence[str]) -> str:
    """`a, b and c`."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def some(words: Sequence[str], most: int = 5) -> str:
    """As `listed`, but a long list ends `and 7 more`."""
    more = len(words) - most
    return listed([*words[:most], f"{more} more"] if more > 1 else words)


def file_stems(names: Iterable[str]) -> list[str]:
    """A safe file name for each of `names`, distinct even where letter case is ignored."""
    stems: list[str] = []
    taken: set[str] = set()
    for name in names:
        words = re.sub(r"[^\w+]+", "-", unicodedata.normalize("NFKC", name))
        base = words[:LONGEST_STEM].strip("-") or "unnamed"
        stem, copy = base, 1
        while stem.casefold() in taken or _WINDOWS_DEVICES.fullmatch(stem):
            copy += 1
            stem = f"{base}-{copy}"
        taken.add(stem.casefold())
        stems.append(stem)
    return stems


def json_ready(value: Any) -> Any:
    """`value` in JSON's own types. A number that is not finite becomes None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): json_ready(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(each) for each in value]
    if dataclasses.is_dataclass(value):
        public = (f for f in dataclasses.fields(value) if not f.name.startswith("_"))
        return {f.name: json_ready(getattr(value, f.name)) for f in public}
    if hasattr(value, "tolist"):  # numpy's arrays and scalars
        return json_ready(value.tolist())
    return value


def json_text(document: object, *, indent: int | None = 2) -> str:
    """Strict JSON, in ASCII."""
    return json.dumps(json_ready(document), indent=indent, allow_nan=False)


def csv_text(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """CSV with every digit of each number. None and NaN are empty, and no text is a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_csv_cell, header))
    writer.writerows(map(_csv_cell, row) for row in rows)
    return buffer.getvalue()


def csv_numbers(header: Iterable[str], rows: Iterable[Iterable[float]]) -> str:
    """`csv_text` for rows of Python's own floats, in half the time."""
    lines = "".join(",".join(map(repr, row)) + "\n" for row in rows)
    for missing in ("nan", "-inf", "inf"):
        lines = lines.replace(missing, "")
    return csv_text(header, ()) + lines


def _csv_cell(value: object) -> object:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, str):
        text = printable(value)
        # A spreadsheet would run these. The apostrophe marks a cell as text.
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return value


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


def show(texts: Texts) -> None:
    """Use these members from now on, as a command does once it has loaded its model."""
    _TEXTS.set(texts)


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
