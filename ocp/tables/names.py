"""Match the names in a table to the members of a group, however each side spells them.

What a column's heading says: its name, and the words that change what its numbers mean.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from ocp.expr.tokens import normal_name
from ocp.tables.numerals import CURRENCY, plain_powers

_ACCENTS = re.compile("[\u0300-\u036f]")
# Letters whose stroke or ligature Unicode does not count as an accent.
_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})
# Each spelling of a bound, and the one that stands for it. Words are apart by now.
_BOUNDS = [
    (re.compile(pattern), word)
    for pattern, word in (
        (r"^(?:ages?|aged|x) (?=\d|under|over|from)", ""),
        (r"(?<=\d) (?:y|yo|yrs?|years?|ans|anos)(?: old)?\b", ""),
        (r"(?<=\d) (?:to|a) (?=\d)", " "),
        (r"(?<=\d) (?:(?:and|or) (?:over|older|above|more|up)|et plus|y mas|e mais)$", " plus"),
        (r"^from (\d+)$", r"\1 plus"),
        (r"^(?:less than|below) (?=\d)", "under "),
        (r"(?<=\d) plus (?:y|yrs?|years?|ans|anos)$", " plus"),
    )
]
_SIGNS = {"<=": "upto", "≤": "upto", ">=": "from", "≥": "from", "<": "under", ">": "over"}
_SIGNS |= {"+": "plus"}
_SIGN = re.compile("|".join(map(re.escape, _SIGNS)))


def unaccented(text: str) -> str:
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFKD", text)))


def signs_as_words(text: str, gap: str = " ") -> str:
    """`text` with the signs that tell bands apart spelt out: <5 is under 5, and 5+ is 5 plus."""
    return _SIGN.sub(lambda sign: f"{gap}{_SIGNS[sign[0]]}{gap}", text)


def loose(name: str) -> str:
    """What the spellings of a name share: it has no case, accents or punctuation.

    Numbers stay apart, so 1-4 is not 14. "0-4 years" is 0_4, "75 and over" is 75plus, 03 is 3.
    """
    text = unaccented(signs_as_words(name)).casefold().translate(_LETTERS)
    text = "".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in text)
    text = " ".join(str(word.lstrip("0") or 0) for word in re.findall(r"\d+|[^\d ]+", text))
    for pattern, word in _BOUNDS:
        text = pattern.sub(word, text)
    return re.sub(r"(?<!\d) | (?!\d)", "", text)


class Names:
    """Finds which of some things a text names. Each thing has one or more spellings."""

    def __init__(self, spellings: Sequence[Sequence[str]]) -> None:
        self._exact = {name: index for index, names in enumerate(spellings) for name in names}
        keys = [{loose(name) for name in names} - {""} for names in spellings]
        uses = Counter(key for each in keys for key in each)
        # Léo and Leo may both be members, and then only the exact spelling will do.
        self._loose = {key: i for i, each in enumerate(keys) for key in each if uses[key] == 1}

    def find(self, text: str) -> int | None:
        """The index of the thing that `text` names, if any."""
        return self._exact[text] if text in self._exact else self._loose.get(loose(text))


TIME_HEADINGS = ("t", "time", "times", "tvec", "tspan", "tt")
# Headings of a column of row names.
NAME_HEADINGS = (
    "strategy",
    "name",
    "strategies",
    "intervention",
    "option",
    "scenario",
    "programme",
)
REMARK_HEADINGS = ("note", "notes", "comment", "comments", "remark", "remarks", "source")
PERCENT = 0.01

_MULTIPLES = {"hundred": 1e2, "thousand": 1e3, "lakh": 1e5, "million": 1e6, "crore": 1e7}
_MULTIPLES |= {"billion": 1e9, "mn": 1e6, "mln": 1e6, "mio": 1e6, "bn": 1e9}
_MULTIPLES |= {"millier": 1e3, "milhare": 1e3, "millone": 1e6, "milhõe": 1e6, "milliard": 1e9}
_MULTIPLE = rf"(?:{'|'.join(_MULTIPLES)})"
# These letters count only beside a currency, as in $m: alone, m may be metres.
_SCALE_LETTERS = {"k": 1e3, "m": 1e6, "b": 1e9}
_PER = re.compile(r"(?:(?<![^\W_])per(?![^\W_])(?! ?cent)|/(?!\s*\d\d\b))[\s_]*([^()\[\];]*)", re.I)
# A scale outside brackets: "cover %", "cover_pct", "Costs in thousands of US$", "Cost $m".
_UNBRACKETED = re.compile(
    r"(?<![\d.])(?<!\d )%|\b(?:pct|per ?cent(?:age)?)\b"
    rf"|\b(?:in|en|em) (?:tens of |{_MULTIPLE}s? of )?{_MULTIPLE}s?\b"
    rf"|(?<![\d.] )\b{_MULTIPLE}(?:s$|s?(?= (?:of )?(?-i:{CURRENCY}|US)))"
    rf"|(?-i:{CURRENCY}) ?(?:[kmb]|{_MULTIPLE}|['’]?000s?)$"
    r"|(?<!\d)['’]000s?$|\b(?:x ?1,?000|1?,?000s)$",
    re.IGNORECASE,
)


def folded(heading: str) -> str:
    """A heading without regard to letter case, spaces or punctuation."""
    return re.sub(r"[\s_.-]", "", unaccented(normal_name(heading)).casefold())


def bare(heading: str) -> str:
    """The folded name, without whatever follows it in brackets."""
    return folded(re.sub(r"[(\[].*", "", heading).rstrip(" $€£*:"))


def bracketed(heading: str) -> list[str]:
    return re.findall(r"[(\[]([^()\[\]]*)", heading)


def words(heading: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", heading.casefold()))


def denominator(heading: str) -> str:
    """What follows "per" or "/", in lower case: "person" in "Cost (per person)". Else ""."""
    return per[1].strip().casefold() if (per := _PER.search(heading)) else ""


def is_transformed(heading: str) -> bool:
    """Whether the brackets say that the column holds a function of the quantity it names."""
    inside = " ".join(bracketed(heading))
    changed = {"log", "ln", "logit", "inverse", "sqrt", "normalised", "normalized"}
    return bool(words(inside) & changed or re.match(r"1 ?[-−] ?[^\W\d]", inside))


def scale(heading: str) -> float:
    """The factor that a heading states: 1e6 for "Cost ($ millions)", 0.01 for "u (%)"."""
    parts = [part for each in bracketed(heading) for part in re.split(r";|,(?!\d)", each)]
    outside = _PER.sub("", re.sub(r"[(\[].*?[)\]]", "", heading)).replace("_", " ").strip(" .:")
    parts += (found[0] for found in _UNBRACKETED.finditer(outside))
    factors = (_factor(_PER.sub("", part).strip()) for part in parts)
    return next((factor for factor in factors if factor != 1), 1.0)


def rate_base(heading: str) -> float:
    """The number of people that a rate is for: 1e5 in "cases per 100,000". Else 1."""
    per = re.match(r"[\d,.' ]*\d(?: ?k\b|e\d|\^\d)?|(?:hundred )?[a-z]+", denominator(heading))
    if per is None:
        return 1.0
    return 100.0 if per[0] == "100" else _factor(re.sub(r"(?<=\d) ?k$", "000", per[0]))


def stated_factor(heading: str) -> float:
    """What the numbers under `heading` are multiplied by to give plain counts or fractions."""
    return scale(heading) / rate_base(heading)


def is_rescaled(heading: str) -> bool:
    return stated_factor(heading) != 1 or is_transformed(heading)


def _factor(text: str) -> float:
    rest, currencies = re.subn(rf"US\b ?\$?|{CURRENCY}", " ", plain_powers(text))
    rest = re.sub(
        r"^\s*(in|en|em)\b|\b(19|20)\d\d\b", "", rest.casefold()
    ).strip()  # and a price year
    # "95% CI" is no scale, and "% of people" is.
    if re.match(r"%|(pct|per ?cent(age)?)\b", rest):
        return PERCENT
    if currencies and rest in _SCALE_LETTERS:
        return _SCALE_LETTERS[rest]
    if power := re.fullmatch(r"[x×*]? ?(?:10\^|1e)\+?(\d\d?)", rest):
        return float(10 ** int(power[1]))
    if re.fullmatch(r"[x×*]? ?(10{0,2}|['’‘]?)([ ,.'’]?000){1,4}['’]?s?", rest):
        return float(10 ** rest.count("0"))
    # A multiple after "of" or a number other than 1, 10 or 100 is the size of something else.
    named = rf"[x×]? ?(tens of |10{{0,2}} ?)?((?:{_MULTIPLE}s?\b(?: of)? ?)+)"
    if found := re.match(named, rest) or re.search(rf"\bin {named}", rest):
        factor = 10.0 if found[1] == "tens of " else float(found[1] or 1)
        for name in re.findall(_MULTIPLE, found[2]):
            factor *= _MULTIPLES[name]
        return factor
    return 1.0
