"""Numbers as spreadsheets write them: 1,234.5 or 1.234,5, with currency signs and brackets."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from ocp.expr.tokens import DASHES

CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[¢£¥\u20a0-\u20c0฿]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|ZAR|NGN|KES|KSh"
    r"|Ksh|TZS|UGX|GHS|XOF|XAF|FCFA|CFA|IDR|MYR|SEK|NOK|DKK|PLN|RM|Rp|Rs\.?|kr\.?|zł)"
)
_NUMERAL = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{CURRENCY})? ?(?P<inner>[-+]?)(?P<digits>[.,]?\d[\d.,' ]*?)"
    rf"(?:[eEdD](?P<exponent>[-+]?\d{{1,3}}))? ?(?P<after>{CURRENCY}|%)?",
    re.ASCII,
)
# What programs write. It is read at once. `grouped` is there if it could be thousands, as 1.234.
PLAIN = re.compile(r"-?(?:(?P<grouped>[1-9]\d{0,2}\.\d{3})|\d{1,90}(?P<point>\.\d+)?)", re.ASCII)
# A number followed by its interval or its error: 100 (80-120), 100 [95% CI 80, 120], 100 ± 5.
_ESTIMATE = re.compile(
    r"(.*\d%?) ?(?:[(\[](?:[^\w]|\d|to|CI|CrI|UI|SD|SE|IQR)*\d%?[)\]]|(?:±|\+/-) ?[\d.,]+%?)"
)
_POWER = re.compile(r"(?<=\d) ?[x×*·] ?10\^\(?([-+]?\d{1,3})\)?")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
_KEYBOARD = str.maketrans({**dict.fromkeys(DASHES, "-"), "’": "'"})
# Longer than any number with its separators, currency and interval.
_LONGEST = 96
# Currencies that are written with a comma between thousands.
_ENGLISH = ("$", "US$", "USD", "£", "GBP")


def _convention(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<g>[{group}' ])\d{{3}}(?:(?P=g)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"  # India's 12,34,567
    return re.compile(rf"(?:{thousands}|{lakhs}|\d*)(?:[{decimal}]\d*)?")


_CONVENTIONS = {".": _convention(".", ","), ",": _convention(",", ".")}


class Percentage(float):
    """A workbook's number that is shown as a percentage: 0.5 for 50%."""


@dataclass(frozen=True, slots=True)
class Numeral:
    """A cell's value if the decimal mark is a point, and if it is a comma; None if impossible."""

    point: float | None
    comma: float | None
    currency: str = ""
    percent: bool = False

    def value(self, mark: str) -> float | None:
        return self.point if mark == "." else self.comma

    @property
    def mark(self) -> str | None:
        """The decimal mark that this cell shows, if any."""
        return "." if self.comma is None else "," if self.point is None else None


def plain_powers(text: str) -> str:
    """`text` with 10⁶ written as 10^6."""
    return re.sub("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: "^" + power[0].translate(_SUPERSCRIPTS), text)


def read_numeral(cell: str | float) -> Numeral | None:
    """The number in a cell under each decimal mark, or None if it holds none."""
    if not isinstance(cell, str):
        return Numeral(float(cell), float(cell), percent=isinstance(cell, Percentage))
    if len(cell) > _LONGEST:
        return None
    if plain := PLAIN.fullmatch(cell):
        return Numeral(float(cell), None if plain["point"] else float(cell.replace(".", "")))
    if not cell.isascii():
        cell = plain_powers(cell)
        if any(unicodedata.category(character) == "No" for character in cell):
            return None  # NFKC would read 1½ as 11/2, and 10₂ as 102
        cell = unicodedata.normalize("NFKC", cell).translate(_KEYBOARD)
    cell = " ".join(cell.split())
    if estimate := _ESTIMATE.fullmatch(cell):
        cell = estimate[1]
    cell = _POWER.sub(r"e\1", cell)
    # Accountants bracket a negative amount.
    if bracketed := re.fullmatch(r"([^\d()-]*)\(([^()-]+)\)", cell):
        cell = f"-{bracketed[1]}{bracketed[2]}"
    match = _NUMERAL.fullmatch(cell)
    if not match or (match["sign"] and match["inner"]):
        return None
    point, comma = (_value(match, mark) for mark in ".,")
    if point is None and comma is None:
        return None
    currency = match["before"] or (match["after"] or "").strip("%")
    return Numeral(point, comma, currency, match["after"] == "%")


def _value(match: re.Match[str], mark: str) -> float | None:
    if not _CONVENTIONS[mark].fullmatch(match["digits"]):
        return None
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
    exponent = int(match["exponent"] or 0) - 2 * (match["after"] == "%")
    value = float(f"{match['sign']}{match['inner']}{digits}e{exponent}")
    return value if math.isfinite(value) else None


def implied_mark(column: Sequence[tuple[str, Numeral]], delimiter: str) -> str | None:
    """The decimal mark that the kind of file implies, when no cell shows it. None if in doubt."""
    ambiguous = [(text, each) for text, each in column if each.point != each.comma]
    marks = {_implied(text, each.currency, delimiter) for text, each in ambiguous}
    if len(marks) > 1 or (mark := marks.pop()) is None:
        return None
    decimals = [text for text, _ in ambiguous if mark in text]
    # Beside 950, 1.250 is as likely to be 1250.
    hundreds = any(each.point == each.comma and abs(each.point or 0) >= 100 for _, each in column)
    round_sums = delimiter != "," and any(text.endswith("00") for text in decimals)
    return None if decimals and (hundreds or round_sums) else mark


def _implied(text: str, currency: str, delimiter: str) -> str | None:
    if currency:
        return "." if "," in text and currency in _ENGLISH else None
    # Where the decimal mark is a comma, spreadsheets separate cells by semicolons or tabs.
    if delimiter == ",":
        return "."
    if delimiter == ";":
        return "," if "," in text else None
    # Programs align numbers with spaces. Tabs come from a spreadsheet, in any language.
    return "." if "." in text and delimiter.startswith(" ") else None
