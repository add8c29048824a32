"""The text in figures: users' words as they are, and the model's names as typeset symbols.

Matplotlib reads $...$ as mathematics, so all text from a user goes through `wrapped` or `Labels`.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence

from ocp.expr.tree import Name
from ocp.model.comparisons import COSTATE
from ocp.model.model import Model
from ocp.model.sections import NO_CONTROL
from ocp.report.labels import described, subscripts, unit
from ocp.report.real_names import shown
from ocp.report.text import printable
from ocp.report.typeset.boxes import Atom, Script
from ocp.report.typeset.latex import inline_latex
from ocp.report.typeset.notation import Notation

# Both ship with Matplotlib. STIX has the mathematics too, and is embedded in a PDF five times as
# fast as DejaVu, which supplies the letters that it lacks.
FONTS = ("STIXGeneral", "DejaVu Sans")
MULTIPLIER = "multiplier_"
R0 = "$R_0$"
LONGEST_SYMBOL = 24  # characters; a longer name is set as words, which can be cut


class Typeset(str):
    """Text that is ready for Matplotlib, and is not to be cut or escaped again."""

    __slots__ = ()


def wrapped(text: str, width: int, lines: int = 2) -> Typeset:
    """A user's words, cut to `lines` of `width` characters, with any $ escaped."""
    if isinstance(text, Typeset):
        return text
    rows = textwrap.wrap(printable(shown(text)), max(width, 2))
    if len(rows) > lines:
        rows[lines - 1] = " ".join(rows[lines - 1 :])[: width - 1].rstrip() + "…"
    return Typeset("\n".join(rows[:lines]).replace("$", r"\$"))


def joined(*parts: str, by: str = "") -> Typeset:
    """Parts that are each typeset, or the program's own words, as one text."""
    return Typeset(by.join(filter(None, parts)))


def printed_length(text: str) -> int:
    """About how many characters wide typeset text is."""
    if "$" in text:  # a command such as \beta is one letter, and braces and scripts are none
        text = re.sub(r"\\mathrm|[{}_^$]", "", re.sub(r"\\(?!mathrm)[A-Za-z]+", "x", text))
    return max(map(len, text.split("\n")))


def lacking(letters: Iterable[str], fonts: Sequence[str] = FONTS) -> set[str]:
    """Those of `letters` that none of `fonts` has."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    missing = {each for each in letters if not each.isascii() and each.isprintable()}
    for family in fonts if missing else ():
        font = get_font(findfont(FontProperties(family=[family])))
        missing = {each for each in missing if not font.get_char_index(ord(each))}
    return missing


class Labels:
    """A model's names as figures show them, with the symbols that `derive` uses."""

    def __init__(self, model: Model) -> None:
        self.model, self._notation = model, Notation(model)
        self._costate = self._notation.free_letter("λψξχζ", "costate")
        self._multiplier = self._notation.free_letter("νηκω", "multiplier")
        self._known = {*model.equations, *model.controls, *model.definitions, *model.series}
        self._known |= {*model.parameters, *model.grouping.families, *model.grouping.pulsed}

    def symbol(self, name: str) -> Typeset:
        """The symbol of a name, a family, a costate or a multiplier, or else its spelling."""
        notation, state = self._notation, name.removeprefix(COSTATE)
        if name not in self._known and state in self._known:
            notation.assign(name, Script(self._costate, (notation.symbol(state),)))
        elif name not in self._known and (limit := name.removeprefix(MULTIPLIER)) != name:
            notation.assign(name, Script(self._multiplier, (Atom("word", limit),)))
        elif name not in self._known or len(name) > LONGEST_SYMBOL:
            return wrapped(name, 2 * LONGEST_SYMBOL, 1)
        latex = inline_latex(Name(name), notation)
        if latex == rf"$\mathrm{{{name}}}$" or r"\textnormal" in latex:
            return wrapped(name, 2 * LONGEST_SYMBOL, 1)
        return Typeset(re.sub(r"_\{(\w)\}", r"_\1", latex))  # each pair of braces is slow to parse

    def before(self, name: str, words: str, width: int, lines: int = 2) -> Typeset:
        """The symbol of `name` followed at once by a user's `words`, cut to fit."""
        symbol = self.symbol(name)
        # A line that has mathematics is set in the first font alone.
        if not symbol.startswith("$") or lacking(words, FONTS[:1]):
            return wrapped(name + words, width, lines)
        room = min(printed_length(symbol), width - 2)
        return Typeset(symbol + wrapped("x" * room + words, width, lines)[room:])

    def axis(self, name: str, width: int = 30) -> Typeset:
        """Such as "I_h (people)"."""
        return self.before(name, self._unit(name), width)

    def titled(self, name: str, width: int, lines: int = 2, *, unit: bool = False) -> Typeset:
        """Such as "u1: nets", and with `unit`, "b: biting rate (1/day)"."""
        label = self.description(name)
        return self.before(name, f": {label}" * bool(label) + self._unit(name) * unit, width, lines)

    def description(self, name: str) -> str:
        """What the model calls a name or a family, or "". It is not yet typeset."""
        if name not in self._known and (state := name.removeprefix(COSTATE)) in self._known:
            return f"costate of {label}" if (label := self.description(state)) else "costate"
        family = self.model.grouping.families.get(name)
        return family.label if family else described(self.model, name)

    def member(self, name: str, width: int = 30) -> Typeset:
        """Which member of its family `name` is, such as "child, lake"."""
        name = name if name in self._known else name.removeprefix(COSTATE)
        family = self.model.grouping.family_of(name)
        return wrapped(", ".join(subscripts(family, name)) if family else name, width, 1)

    def strategy(self, label: str, width: int = 30, lines: int = 1) -> Typeset:
        """A strategy's label, in symbols if it is a list of controls such as u1+u2."""
        if isinstance(label, Typeset):
            return label
        name, mark = label.partition(" (")[0], "".join(label.partition(" (")[1:])
        if name == NO_CONTROL:
            return wrapped(f"no control{mark}", width, 1)
        grouping = self.model.grouping
        stems = (*self.model.controls, *grouping.pulsed, *grouping.together(self.model.controls))
        symbols = [self.symbol(each) for each in name.split("+") if each in stems]
        text = "+".join(symbols)
        whole = len(symbols) == name.count("+") + 1 and not lacking(label, FONTS[:1])
        if whole and printed_length(text) + len(mark) <= width:
            return joined(text, wrapped(mark, width, 1), by=" ")
        return wrapped(label, width, lines)

    def _unit(self, name: str) -> str:
        family = self.model.grouping.families.get(name)
        units = {unit(self.model, each) for each in (family.members if family else (name,))}
        return f" ({measure})" if len(units) == 1 and (measure := units.pop()) else ""
