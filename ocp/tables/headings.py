"""What a column's heading says: its name, and the words that change what its numbers mean."""

from __future__ import annotations

import re

from ocp.expr.tokens import normal_name
from ocp.tables.names import unaccented
from ocp.tables.numerals import CURRENCY, plain_powers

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
    parts += (match[0] for match in _UNBRACKETED.finditer(outside))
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
    # A price year, as in "2020 US$", is no scale.
    rest = re.sub(r"^\s*(in|en|em)\b|\b(19|20)\d\d\b", "", rest.casefold()).strip()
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
    if match := re.match(named, rest) or re.search(rf"\bin {named}", rest):
        factor = 10.0 if match[1] == "tens of " else float(match[1] or 1)
        for name in re.findall(_MULTIPLE, match[2]):
            factor *= _MULTIPLES[name]
        return factor
    return 1.0
