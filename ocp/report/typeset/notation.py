"""How names are typeset: `beta_h` as a Greek letter with a subscript, `u1` as u with 1."""

from __future__ import annotations

import re
from collections.abc import Iterable

from ocp.expr.tree import HORIZON
from ocp.model.model import Model
from ocp.report.typeset.boxes import Atom, Box, Row, Script

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_LOWER += " pi rho sigma tau upsilon phi chi psi omega varphi vartheta varsigma varrho"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = {
    **dict(zip(_LOWER.split(), "αβγδεζηθικλμνξπρστυϕχψωφϑςϱ", strict=True)),
    **dict(zip(_UPPER.split(), "ΓΔΘΛΞΠΣΥΦΨΩ", strict=True)),
}
_GREEK_LETTERS = "".join(GREEK.values())


class Notation:
    """A symbol for each name. No two names look alike: the later one is set as it is spelt."""

    def __init__(self, model: Model) -> None:
        self._symbols: dict[str, Box] = {}
        self._taken: set[Box] = set()
        self._families: dict[str, Box] = {}
        self._texts = model.grouping.texts
        members = {
            name: self.member(stem, ((label, 0) for label in labels))
            for stem, family in model.grouping.families.items()
            for name, labels in family.members.items()
        }
        tables = (
            model.equations,
            model.controls,
            model.grouping.pulsed,
            model.parameters,
            model.series,
        )
        for table in (*tables, model.definitions):
            for name in table:
                if name in members and members[name] not in self._taken:
                    self.assign(name, members[name])
                self.symbol(name)
        self.final_time: Box = next(
            box
            for box in (
                Atom("letter", "T"),
                _split("t_f"),
                Script(Atom("letter", "t"), (Atom("word", "(end)"),)),
            )
            if box not in self._taken
        )
        if model.horizon and model.horizon.named:
            self.assign(HORIZON, self.final_time)

    def symbol(self, name: str) -> Box:
        if name not in self._symbols:
            box = _split(name)
            self.assign(name, Atom("word", name) if box in self._taken else box)
        return self._symbols[name]

    def member(self, family: str, subscripts: Iterable[tuple[str, int]]) -> Box:
        """A family's symbol, with subscripts that are each a word and a shift."""
        box = self.family(family)
        base, below = (box.base, box.below) if isinstance(box, Script) else (box, ())
        for word, shift in subscripts:
            row = (Atom("word", self._texts[word]),) if word in self._texts else subscript(word)
            below += (*((Atom("sign", ","),) if below else ()), *row)
            if shift:
                below += (Atom("sign", "+" if shift > 0 else "−"), Atom("number", str(abs(shift))))
        return Script(base, below)

    def family(self, stem: str) -> Box:
        return self._families.get(stem) or _split(stem)

    def assign_family(self, stem: str, box: Box) -> None:
        self._families[stem] = box

    def assign(self, name: str, box: Box) -> None:
        self._symbols[name] = box
        self._taken.add(box)

    def free_letter(self, letters: Iterable[str], otherwise: str) -> Atom:
        """The first of `letters` that no symbol is built on."""
        bases = {box.base if isinstance(box, Script) else box for box in self._taken}
        atoms = (Atom("letter", letter) for letter in letters)
        return next((atom for atom in atoms if atom not in bases), Atom("word", otherwise))


def _split(name: str) -> Box:
    head, *rest = name.split("_")
    if not head or not all(rest):
        return Atom("word", name)
    # Digits after the stem are a subscript, as is all that follows a Greek letter.
    if match := re.fullmatch(rf"([{_GREEK_LETTERS}])(.+)", head) or re.fullmatch(
        r"(\D+)(\d+)", head
    ):
        head, rest = match[1], [match[2], *rest]
    below: Row = ()
    for part in rest:
        below += (*((Atom("sign", ","),) if below else ()), *subscript(part))
    return Script(_stem(head), below) if below else _stem(head)


def _stem(text: str) -> Atom:
    text = GREEK.get(text, text)
    return Atom("letter" if len(text) == 1 else "word", text)


def subscript(text: str) -> Row:
    """Short subscripts are runs of letters and digits, as in papers; longer ones are words."""
    if "_" in text:  # a member such as 0_4
        return (Atom("word", text),)
    if text in GREEK or len(re.sub(r"\d", "", text)) > 2:
        return (_stem(text),)
    parts = re.findall(r"\d+|.", text)
    return tuple(Atom("number" if part.isdigit() else "letter", part) for part in parts)
