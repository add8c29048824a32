"""Match the names in a table to the members of a group, however each side spells them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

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
