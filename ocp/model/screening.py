"""What a user typed, as a document whose every entry has one reading; or a refusal.

However a date is typed, the document holds it as 2024-01-31, which the grammar would take for a
subtraction. Digits that could be either, such as 1/12/25, are arithmetic unless their year or their
place suggests a date. A name that is a slip of the keyboard from an inherited one is refused.
A model that is stored with results has been through this, or is older than it, and skips it.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import partial
from itertools import takewhile
from typing import Any

from ocp.common.limits import MAX_EXPRESSION_CHARACTERS
from ocp.common.provenance import Origins, entry_name
from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.expr.tokens import DASHES, as_meant, normal_name
from ocp.model import series
from ocp.model.documents import Document
from ocp.model.entries import located
from ocp.model.schema import SENSES, TABLES, Place, with_formulas
from ocp.model.series import one_date
from ocp.tables.dates import Calendar, iso, numbered_date, read_date
from ocp.tables.time_columns import NEEDS_START

ISO_DATE = re.compile(r"(?<![\w.])[0-9]{4}-[0-9]{2}-[0-9]{2}(?:T[0-9:]{8})?(?![\w.])")
_MARK = rf"[-/{DASHES}]"
_CLOCK = r"(?P<clock>[ T][0-9]{1,2}:[0-9:.]++(?:Z|\+00:00)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY, _YEAR = "[0-9]{1,2}(?:st|nd|rd|th)?", "[0-9]{4}"
_CANDIDATE = re.compile(
    rf"""(?P<quote>['"]?)(?<![\w.])(?P<date>(?:
        (?:{_YEAR}|[0-9]{{1,2}})(?P<mark>\ ?{_MARK}\ ?|\.)[0-9]{{1,2}}
            (?P=mark)(?:{_YEAR}|[0-9]{{1,2}})
        |(?P<month>{_YEAR}{_MARK}[0-9]{{1,2}}|[0-9]{{1,2}}{_MARK}{_YEAR})
        |(?P<named>{_DAY}(?:{_MARK}|\ )?{_MONTH}(?:{_MARK}|\ )?{_YEAR}|{_MONTH}\ {_DAY},?\ {_YEAR})
        ){_CLOCK})(?![\w.])(?P=quote)""",
    re.VERBOSE | re.IGNORECASE,
)
# Nobody pads a number in arithmetic, so 21/01 is a date that lacks its year.
_PADDED = re.compile(rf"(?<![\w.])(?:[0-9]++{_MARK}0[0-9]|0[0-9]{_MARK}[0-9]++)(?![\w.])")
_COMPARED = re.compile(r"\bt\s*+(?:[<>]=?|[≤≥])\s*+([0-9]++)(?![\w.]|\s*[-+*/^])")
_EIGHT_DIGITS = re.compile(r"(?<![\w.])[0-9]{8}(?![\w.])")
_WRITE = "Write a date like 2024-01-31"
# Years that look like years in any model, and the years round start_date that do in its own.
_MODERN = range(1900, 2100)
_BEFORE, _AFTER = 2, 30

# The lengths of the words that are compared. In a shorter one, a letter makes another name.
SHORTEST, LONGEST = 4, 30

# A key that is typed at the end of a file falls into the last table.
_TOP_KEYS = ("horizon", "run_in", "time_unit", *SENSES, "minimise", "maximise")


def screened(document: Document, origins: Origins, base: Document) -> Document:
    """A normalised document, which builds on `base`, with its numbers and dates made plain."""
    _check_top_keys(document, origins)
    _check_spelling(document, origins, base)
    if isinstance(unit := document.get("time_unit"), str):
        document = document | {"time_unit": normal_name(unit).strip().removesuffix(".")}
    start, unit = (document.get(key, base.get(key)) for key in ("start_date", "time_unit"))
    with located(origins, "start_date"):
        calendar = series.calendar(start, unit)
    return with_formulas(document, origins, lambda value, at: _plain(value, at, calendar))


def _plain(value: Any, place: Place, calendar: Calendar | None) -> Any:
    if isinstance(value, str) and len(value) > MAX_EXPRESSION_CHARACTERS:
        return value  # for the parser to refuse
    value = with_plain_dates(value, place, calendar)
    return value if isinstance(value, float) or ISO_DATE.fullmatch(value) else as_meant(value)


def with_times(document: Document, origins: Origins, calendar: Calendar | None) -> Document:
    """A copy of a document, with the model's time in place of each date in a formula."""

    def time(text: str) -> float:
        if calendar is None:
            spaced = text.replace("-", " - ")
            subtract = f" To subtract, write {spaced}." * ("-0" not in text)
            raise InputError(f"{quoted(text)} is a date. {NEEDS_START}{subtract}")
        return calendar.time(one_date(text))

    def timed(value: Any, _: Place) -> Any:
        if not isinstance(value, str) or "-" not in value:
            return value
        if ISO_DATE.fullmatch(value.strip()):
            return time(value.strip())
        return ISO_DATE.sub(lambda date: f"({time(date[0])!r})", value)

    return with_formulas(document, origins, timed)


def with_plain_dates(value: str | float, place: Place, calendar: Calendar | None) -> str | float:
    """A formula or a number as it is typed, with each of its dates as 2024-01-31."""
    if isinstance(value, float):
        if place.is_time or place.table == "parameters":
            _check_number(value, calendar, is_time=place.is_time)
        return value
    whole = value.strip()
    if re.search("[A-Za-z]", whole) and read_date(whole):
        text = iso(one_date(whole))
    else:
        text = _CANDIDATE.sub(partial(_plain_date, place=place, calendar=calendar), value)
    if ISO_DATE.fullmatch(text.strip()) and (
        place.table in ("run_in", "initial") or place.key in ("every", "step")
    ):
        raise InputError(f"{quoted(whole)} is a date, which cannot stand here. Give a number.")
    undated = ISO_DATE.sub("date", text)
    if padded := _PADDED.search(undated):
        raise InputError(f"{quoted(padded[0])} looks like part of a date. {_WRITE}.")
    for number in _COMPARED.findall(undated):
        _check_number(float(number), calendar, is_time=True)
    for number in _EIGHT_DIGITS.findall(undated):
        _check_number(float(number), calendar, is_time=False)
    if whole.isascii() and whole.isdecimal():
        with_plain_dates(float(whole), place, calendar)
    return text


def _plain_date(match: re.Match[str], place: Place, calendar: Calendar | None) -> str:
    """The date that `match` spells, or else its arithmetic, spaced so as not to pass for a date."""
    written, text = match["date"], match.string
    if match["named"] or match["clock"] or match["quote"]:
        return iso(one_date(written))
    fields, unspaced = re.findall("[0-9]+", written), written.replace(" ", "")
    if match["mark"] == "." or any(re.fullmatch("0[0-9]", field) for field in fields):
        return iso(one_date(unspaced))
    readings = read_date(unspaced)
    dates = [date for date in readings[:2] if date] if readings else []
    years = [int(field) for field in fields if len(field) == 4]
    near = any(_is_near(year, calendar) for year in years or [date.year for date in dates])
    modern = any(year in _MODERN for year in years)
    mistyped = re.fullmatch(r"[0-9]{4}-1[0-2]-3[01]", written) and modern
    mistyped = mistyped or (near and sorted(map(int, fields))[-2] <= 31)  # such as 2024-13-10
    before, after = text[: match.start()].rstrip()[-1:], text[match.end() :].lstrip()[:1]
    apart = written == unspaced and {before, after}.isdisjoint("*/^×·")
    compared = re.search(r"\bt\s*[<>≤≥]=?\s*$", text[max(match.start() - 8, 0) : match.start()])
    timed = place.is_time or bool(compared)
    if place.table == "initial" or not (dates or mistyped):
        suspect = False
    elif match["month"]:
        suspect = apart and ((near and fields[0] != "1") or ((near or modern) and timed))
    elif apart and place.is_time and not (before or after):
        return iso(one_date(written))
    elif not years:
        suspect = apart and (near or timed)
    else:
        suspect = near or (apart and modern)
        if suspect and apart and len(fields[0]) == 4 and (near or ISO_DATE.fullmatch(written)):
            return iso(one_date(written))
    if suspect:
        raise InputError(
            f"{quoted(written)} could be a date or arithmetic. {_WRITE}, and arithmetic like "
            f"({fields[0]}){written.removeprefix(fields[0])}."
        )
    return re.sub("(?<! )-", " - ", written) if ISO_DATE.fullmatch(written) else written


def _is_near(year: int, calendar: Calendar | None) -> bool:
    return calendar is not None and -_BEFORE <= year - calendar.start.year <= _AFTER


def _check_number(number: float, calendar: Calendar | None, *, is_time: bool) -> None:
    """Refuse a date that is written as one number: 20240131, or a time such as 45322 or 2025."""
    if calendar is None or number % 1:
        return
    # Excel's day numbers are times of a model in hours, and years are times of one in days.
    serial = is_time and calendar.unit != "hour"
    date = numbered_date(number) if serial or number > 1e7 else None
    if is_time and calendar.unit in ("month", "year") and _is_near(int(number), calendar):
        date = datetime(int(number), 1, 1)
    if date and _is_near(date.year, calendar):
        raise InputError(
            f"{number:.0f} looks like a date, but time counts from 0 at start_date. Write the date "
            f'as {iso(date)}, or the number as "{number:.0f}.0".'
        )


def _check_top_keys(document: Document, origins: Origins) -> None:
    for table in TABLES:
        for name, value in document.get(table, {}).items():
            keys = (name, *value) if isinstance(value, dict) else (name,) * (value is not False)
            for key in filter(_TOP_KEYS.__contains__, keys):
                problem = f"{key} belongs at the top. Move it above the first table, or rename it."
                if table == "uncertainty" and key == name:
                    problem = f'only parameters vary. Write {key} = "T" and vary T.'
                raise origins.error(entry_name(table, name), problem)


def _check_spelling(document: Document, origins: Origins, base: Document) -> None:
    """No formula uses these entries, so a misspelt one would stand beside the one it replaces."""
    for table in ("outcomes", "constraints", "pulses"):
        old, new = base.get(table, {}), document.get(table, {})
        added = [name for name in new if name not in old and new[name] is not False]
        for name, meant in slips(added, (each for each in old if each not in new)):
            raise origins.error(
                entry_name(table, name),
                f"the model has {quoted(meant)}, which this would not replace. Spell it so, or "
                "choose another name.",
            )


def slips(typed: Iterable[str], known: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each `typed` name that is a `known` one but for its case or one letter, with that name."""
    names = {name.casefold(): name for name in known}
    variants = {variant: name for each, name in names.items() for variant in _variants(each)}
    for name in typed:
        folded = name.casefold()
        meant = [variants.get(folded), *map(names.get, (folded, *_variants(folded)))]
        if any(meant):
            yield name, next(filter(None, meant))


def _variants(name: str) -> Iterator[str]:
    """`name` with two letters swapped or one left out, before any subscript such as _hv or 2."""
    word = "".join(takewhile(str.isalpha, name))
    rest = name.removeprefix(word)
    if not SHORTEST <= len(word) <= LONGEST:
        return
    for k in range(len(word) - 1):
        yield word[:k] + word[k + 1] + word[k] + word[k + 2 :] + rest
        if k:
            yield word[:k] + word[k + 1 :] + rest
    if word.endswith("s"):
        yield word[:-1] + rest
