"""Split a formula, typed or pasted from a PDF, into numbers, names and signs.

`as_meant` first mends or refuses each pasted number that the grammar would take for arithmetic.
"""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from ocp.common.suggest import quoted
from ocp.errors import InputError

DASHES = "−–—‐‑‒﹣"
INVISIBLE = "\u200b\u200c\u200d\u2060\u2061\ufeff\u00ad"
_SIGNS = str.maketrans(
    {
        **dict.fromkeys(DASHES, "-"),
        **dict.fromkeys("×·⋅∙•∗⨯\u0387\u2062", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("ˆ∧", "^"),
        **dict.fromkeys("≤⩽≦", "<="),
        **dict.fromkeys("≥⩾≧", ">="),
        **dict.fromkeys(INVISIBLE, ""),
        "∆": "Δ",
    }
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_OTHER_SUPERSCRIPT = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁼⁽⁾ⁿⁱʰ-ʸˠ-ˤᴬ-ᵡᶛ-ᶿºª]")
_FRACTION = re.compile("[¼½¾⅐-⅞]")
# Combining accents belong to the name, as in x̄.
NAME = re.compile(r"[^\W\d][\w\u0300-\u036f]*")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|<=|>=|==|[-+*/^(),<>=\[\]{}√])|(?P<other>\S))"
)
_ADVICE = {
    "%": "Write a percentage as a fraction, such as 0.05, and a remainder as mod(t, 365).",
    **dict.fromkeys("&?!", "Write a condition like if(t > 30 and t < 60, a, b)."),
    "'": "Write only the right-hand side, and use letters, digits and _ in names.",
    "′": "Write only the right-hand side, and use letters, digits and _ in names.",
    "\\": "Write LaTeX as a plain formula, such as beta*S*I/N.",
    "|": "Write an absolute value as abs(x), and join conditions with or.",
    ".": "Write * / ^ without MATLAB's dot, and use letters, digits and _ in names.",
    ";": "Remove it.",
    "∫": "Write integral(...).",
}

DOTS = "·⋅∙•\u0387"
_TIMES = f"×⨯{DOTS}"
_DASH = f"[-{DASHES}]"
# Where a number begins, as opposed to the digits of a name or of a longer number.
_START = r"(?<![\w.])"
_NUMBER = rf"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+{DASHES}]?[0-9]++)?"
_POWER = r"\s*+(?:\^|\*\*|[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹])"

_RAISED_POINT = re.compile(rf"(?<![\w.^])([0-9]++)[{DOTS}]([0-9]++)(?!\.)")
_MIXED_FRACTION = re.compile(rf"{_START}([0-9]++) ?([¼½¾⅐-⅞])")
_LOST_SUPERSCRIPTS = [
    re.compile(rf"{form}(?![\w.]|{_POWER})")
    for form in (
        rf"[{_TIMES}]\s*+10\s*+(?P<power>{_DASH}\s*+[0-9]{{1,2}})",
        rf"(?<=[0-9])\s*+[*∗xX]\s*+10(?P<power>{_DASH}[0-9]{{1,2}})",
        rf"(?<![\w.^])10(?P<power>[{DASHES}][0-9]{{1,2}})",
        r"^\s*+10(?P<power>-[0-9]{1,2})(?=\s*$)",
        rf"(?<=[0-9])\s*+[{_TIMES}x]\s*+10(?P<power>[1-9]|1[0-2])",
    )
]
_END = rf"({_NUMBER})(?:\s*+/\s*+({_NUMBER}))?"
_RANGE = re.compile(rf"(?:^|(?<=[(\[{{,]))\s*+{_END}(\s*+{_DASH}\s*+){_END}(?=\s*+(?:$|[)\]}},]))")
_PUNCTUATION = re.compile(r"(\b(?:min|max)\s*+)?[(\[{]|[)\]},]")
_DIGITS_BEFORE = re.compile(rf"{_START}[0-9]{{1,3}}$")
_DIGITS = re.compile(r" ?0[0-9]+|[0-9]{3}(?![0-9])|[0-9]++(?!\.)")


@dataclass(frozen=True, slots=True)
class Token:
    kind: Literal["number", "name", "sign", "end"]
    text: str
    start: int


def normal_name(name: str) -> str:
    """One spelling for letters that look alike: µ and μ, 𝛽 and β, β₁ and β1."""
    if name.isascii() or _OTHER_SUPERSCRIPT.search(name):
        return name
    return unicodedata.normalize("NFKC", name).translate(_SIGNS)


def is_name(name: str) -> bool:
    return bool(NAME.fullmatch(name)) and not _OTHER_SUPERSCRIPT.search(name)


def plain(text: str) -> str:
    """`text` with typographic signs replaced by those of a keyboard."""
    if text.isascii():
        return text
    # Powers and fractions go first: NFKC alone would turn x² into the name x2.
    text = _SUPERSCRIPT.sub(lambda match: f"^({unicodedata.normalize('NFKC', match[0])})", text)
    text = _FRACTION.sub(lambda match: f"({match[0]})", text)
    if raised := _OTHER_SUPERSCRIPT.search(text):
        raise InputError(f"cannot read the superscript {quoted(raised[0])}. Write powers with ^.")
    return unicodedata.normalize("NFKC", text).translate(_SIGNS)


def tokenize(text: str) -> list[Token]:
    """The tokens of plain text, closed by one of kind "end"."""
    tokens = []
    for match in _TOKEN.finditer(text.rstrip()):
        if other := match["other"]:
            advice = _ADVICE.get(other, "Formulas use + - * / ^, brackets, names and numbers.")
            raise InputError(f"unexpected {quoted(other)} in {near(text, match.end())}. {advice}")
        for kind in ("number", "name", "sign"):
            if match[kind]:
                tokens.append(Token(kind, match[kind].replace("**", "^"), match.start(kind)))
    return [*tokens, Token("end", "", len(text))]


def near(text: str, position: int, reach: int = 24) -> str:
    """The part of `text` around `position`, quoted."""
    start, stop = max(position - reach, 0), position + reach
    excerpt = " ".join(text[start:stop].split())
    return quoted("..." * (start > 0) + excerpt + "..." * (stop < len(text)))


def as_meant(text: str) -> str:
    """The formula with 0·15 as 0.15, and 1½ as a sum. A number that is unclear is refused."""
    if not text.isascii():
        text = re.sub(f"[{INVISIBLE}]", "", text)
        text = _RAISED_POINT.sub(_with_point, text)
        text = _MIXED_FRACTION.sub(r"(\1 + \2)", text)
    for form in _LOST_SUPERSCRIPTS if "10" in text else ():
        if match := form.search(text):
            power = re.sub(rf"{_DASH}\s*", "-", match["power"])
            plain = f"(10) - {power[1:]}" if power[0] == "-" else f"*10{power}"
            raise InputError(
                f"{quoted(text)} seems to have lost a superscript. Write the power of ten as "
                f"10^{power}, after a *. If no power is meant, write {plain}."
            )
    for match in _RANGE.finditer(text):
        _check_range(match)
    _check_commas(text)
    return text


def _with_point(match: re.Match[str]) -> str:
    """Nobody multiplies by 0 or by 05, and a dot before a power of ten multiplies."""
    whole, part = match.groups()
    if whole == "0" or (part[0] == "0" and part != "0"):
        return f"{whole}.{part}"
    if part == "10" and re.compile(rf"{_POWER}|{_DASH}[0-9]").match(match.string, match.end()):
        return match[0]
    raise InputError(
        f"the dot in {quoted(match[0])} could be a decimal point or a product. "
        f"Write {whole}.{part} or {whole}*{part}."
    )


def _check_range(match: re.Match[str]) -> None:
    """A difference of two numbers that is negative, or of like numbers with a dash, is a range."""
    a, b, dash, c, d = (re.sub(_DASH, "-", each or "1") for each in match.groups())
    if not (float(b) and float(d)):
        return
    first, last = float(a) / float(b), float(c) / float(d)
    printed = match[3].strip() in "–—‒"
    alone = not match.string.replace(match[0], "", 1).strip(" ()[]")
    rising = first < last and (printed or alone or dash == "-")
    if rising or (printed and first != 1 and last < first < 10 * last):
        left, _, right = (
            match[0].partition(match[3]) if printed else (f"{first:g}", "", f"{last:g}")
        )
        raise InputError(
            f"{quoted(match[0].strip())} looks like a range. Give one value, and the range under "
            f"[uncertainty]. To subtract, write ({left.strip()}) - {right.strip()}."
        )


def _check_commas(text: str) -> None:
    """Only min and max would hide a comma in a number: they take any number of arguments."""
    # For each open bracket: the places of its commas, or None if it is not that of min or max.
    opened: list[list[int] | None] = []
    for mark in _PUNCTUATION.finditer(text) if "," in text else ():
        if mark[0][-1] in "([{":
            opened.append([mark.end()] if mark[1] else None)
        elif mark[0] == "," and opened and opened[-1]:
            opened[-1].append(mark.start())
        elif mark[0] != "," and opened and (places := opened.pop()):
            start, *commas = places
            listed = re.fullmatch(r"[0-9,]*", text[start : mark.start()])
            for comma in commas:
                left = _DIGITS_BEFORE.search(text, max(comma - 3, 0), comma)
                if left and (right := _DIGITS.match(text, comma + 1)):
                    padded = re.match(" ?0[0-9]", right[0])
                    if padded or (len(commas) > 1 and (len(right[0]) == 3 or not listed)):
                        raise InputError(
                            f"the comma in {quoted(f'{left[0]},{right[0]}')} may be part of a "
                            "number. Write numbers like 1234.5, and put a space after a comma "
                            "that parts two of them."
                        )
