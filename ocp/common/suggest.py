"""Wording shared by error messages."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable

# More than this no longer fits on a line of a terminal.
SHOWN_NAMES = 12
SHOWN_CHARACTERS = 60


def closest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` most likely misspells."""
    candidates = list(known)
    for simplify in (_spelt, str.casefold, lambda text: _spelt(text).casefold().replace("_", "")):
        for candidate in candidates:
            if simplify(candidate) == simplify(name):
                return candidate
    matches = difflib.get_close_matches(name[:SHOWN_CHARACTERS], candidates, n=1)
    return matches[0] if matches else None


def _spelt(text: str) -> str:
    """`text` with its Greek letters spelt out: β as beta, and Λ as Lambda."""

    def word(letter: str) -> str:
        name = unicodedata.name(letter, "")
        if not name.startswith("GREEK"):
            return letter
        last = name.split()[-1].lower().replace("lamda", "lambda")  # Unicode's own spelling
        return last.capitalize() if letter.isupper() else last

    return text if text.isascii() else "".join(map(word, text))


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence, with its leading space, offering the closest known name; or ""."""
    match = closest(name, known)
    return "" if match is None else f" Did you mean {quoted(match)}?"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence, with its leading space, offering the closest known name or else listing them."""
    choices = list(known)
    return did_you_mean(name, choices) or (f" Choose from {listed(choices)}." if choices else "")


def printable(text: object) -> str:
    """Users' text cut to length, with characters that a terminal would obey spelt out."""
    text = str(text)
    if len(text) > SHOWN_CHARACTERS:
        text = text[: SHOWN_CHARACTERS - 3] + "..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(text: object) -> str:
    return f'"{printable(text)}"'


def listed(names: Iterable[str]) -> str:
    shown = [printable(name) for name in names]
    more = len(shown) - SHOWN_NAMES
    return ", ".join(shown[:SHOWN_NAMES]) + (f" and {more} more" if more > 0 else "")
