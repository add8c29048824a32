"""Numbers and users' words, made fit for a reader, a file name, JSON or CSV."""

from __future__ import annotations

import csv
import dataclasses
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# Control codes and direction overrides, which would act on a display rather than show on it.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
_AFTER_THE_NOUN = re.compile(r"( (?:in|of|among|from|due|to|with|at|on|by|under|lost|spent)\b.*)")
# A phrase with one of these is a rate, a share, a multiple or a list, or is not plain words.
_NO_COUNT = re.compile(
    r"[^\w -]|_|^\d|\b(?:per|and|or|the|all|peak|mean|(?:hundred|thousand|[mb]illion)s?)\b", re.I
)
# Characters kept of a name. At 4 bytes each, well inside the 255 bytes that file systems allow.
LONGEST_STEM = 48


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


def singular(phrase: str) -> str:
    """Such as "day in hospital" for "days in hospital", or "" if it is no plain plural."""
    head, *rest = _AFTER_THE_NOUN.split(phrase, maxsplit=1)
    if _NO_COUNT.search(phrase) or not (noun := re.search(r"[A-Za-z]{3,}s$", head)):
        return ""
    if re.search(r"(?:ss|us|is|measles|mumps|rabies|scabies|herpes|diabetes|aids)$", head.lower()):
        return ""
    endings = (("lives", "life"), ("ies", "y"), ("(ss|ch|sh|x)es", r"\1"), ("s", ""))
    plural, one = next(pair for pair in endings if re.search(f"{pair[0]}$", noun[0]))
    return re.sub(f"{plural}$", one, head).removeprefix("total ").removeprefix(
        "cumulative "
    ) + "".join(rest)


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
    if value is None or type(value) in (str, int, bool):
        return value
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
