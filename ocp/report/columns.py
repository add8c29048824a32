"""Tables whose columns are declared once, for the terminal, pages, LaTeX, JSON, CSV and arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from enum import Flag, auto
from functools import partial
from numbers import Integral, Real
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from ocp.expr.tree import Expression, Name, to_text
from ocp.report.text import csv_text, number

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Where(Flag):
    """The outputs in which a column, a block or a section shows."""

    BRIEF = auto()  # the terminal, without --verbose
    VERBOSE = auto()  # and with it
    NOTEBOOK = auto()
    PAGE = auto()
    PRINT = auto()  # the rounded tables for a paper
    JSON = auto()
    CSV = auto()  # arrays and DataFrames too

    TERMINAL = BRIEF | VERBOSE
    HTML = NOTEBOOK | PAGE
    SUMMARY = TERMINAL | NOTEBOOK
    ALWAYS = TERMINAL | HTML | PRINT | JSON | CSV


@dataclass(frozen=True)
class Placed:
    where: Where = field(default=Where.ALWAYS, kw_only=True)


class Typeset(str):
    """Text with formulas among its `parts`. LaTeX typesets those, and elsewhere it is plain."""

    parts: tuple[str | Expression, ...]


def typeset(*parts: str | Expression) -> Typeset:
    text = Typeset("".join(each if isinstance(each, str) else to_text(each) for each in parts))
    text.parts = tuple(part for each in parts for part in parts_of(each))
    return text


def parts_of(text: str | Expression) -> tuple[str | Expression, ...]:
    return text.parts if isinstance(text, Typeset) else (text,)


def symbol(name: str) -> Typeset:
    """One of the model's names, for a cell or a heading."""
    return typeset(Name(name))


def joined(separator: str, texts: Iterable[str]) -> Typeset:
    """As `separator.join(texts)`, but keeps their formulas."""
    return typeset(*[part for each in texts for part in (separator, each)][1:])


def digits(count: int, *, padded: bool = False) -> Callable[[float], str]:
    """The format of a number with `count` significant digits."""
    return partial(number, digits=count, padded=padded)


def _plain(value: object) -> str:
    if isinstance(value, str):
        return value  # str() would lose the formulas of a Typeset
    return number(value) if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Column(Placed):
    """One quantity. With a `key` it is in the data, and with a `heading` it is printed.

    `value` is a function of a row, or the path of its attribute, such as "sweep.status". The
    default is the attribute `key`. `format` turns a value into text, unless it is None or NaN.
    Where the text needs more of the row than the value, `cell` makes it instead. Unless `align`
    says otherwise, words go to the left and all else to the right.
    """

    key: str
    heading: str = ""
    value: Callable[[Any], Any] | str = ""
    format: Callable[[Any], str] = _plain
    _: KW_ONLY
    cell: Callable[[Any], str] | None = None
    align: Literal["l", "r"] | None = None
    meaning: str = ""

    def of(self, row: Any) -> Any:
        """Its value in `row`. A path that meets None gives None."""
        if callable(self.value):
            return self.value(row)
        for name in (self.value or self.key).split("."):
            row = None if row is None else getattr(row, name)
        return row

    def text(self, row: Any) -> str:
        if self.cell:
            return self.cell(row)
        value = self.of(row)
        unknown = value is None or (isinstance(value, float) and math.isnan(value))
        return "" if unknown else self.format(value)

    def via(self, part: Callable[[Any], Any]) -> Column:
        """The same column, for rows of which `part` gives what it took for a row."""
        return replace(
            self, value=lambda row: self.of(part(row)), cell=lambda row: self.text(part(row))
        )


class Printed(NamedTuple):
    """A table as text. `align` has an l or an r for each column; `bold` lists rows to stress."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    bold: Sequence[int] = ()


@dataclass(frozen=True)
class Table(Placed):
    """A `transposed` table is printed with a line for each column. `anchor` names it in a page."""

    columns: Sequence[Column]
    rows: Sequence[Any]
    _: KW_ONLY
    stressed: Callable[[Any], bool] | None = None
    transposed: bool = False
    anchor: str = ""

    def at(self, place: Where) -> Table:
        """The table with only the columns that show in `place`."""
        return replace(self, columns=[each for each in self.columns if each.where & place])

    def picked(self, *names: str) -> Table:
        """The table with these columns in this order, each named by its key or its heading."""
        named = {each.key or each.heading: each for each in self.columns}
        return replace(self, columns=[named[name] for name in names])

    def printed(self, place: Where = Where.ALWAYS) -> Printed:
        """The text for a reader. A column with none is left out."""
        headed = (each for each in self.at(place).columns if each.heading)
        texts = ((each, list(map(each.text, self.rows))) for each in headed)
        filled = [(each, [each.heading, *cells]) for each, cells in texts if any(cells)]
        if not filled:
            return Printed([], [], "")
        lines = [line for _, line in filled]
        if self.transposed:
            return Printed(lines[0], lines[1:], "l" + "r" * len(self.rows))
        header, *rows = map(list, zip(*lines, strict=True))
        align = "".join(each.align or _side(map(each.of, self.rows)) for each, _ in filled)
        bold = [i for i, row in enumerate(self.rows) if self.stressed and self.stressed(row)]
        return Printed(header, rows, align, bold)

    def meanings(self, place: Where) -> list[tuple[str, str]]:
        """The heading and the meaning of each column that is printed in `place`, and has one."""
        printed, columns = self.printed(place).header, self.at(place).columns
        return [(c.heading, c.meaning) for c in columns if c.meaning and c.heading in printed]

    def as_text(self) -> Table:
        """A table that prints the same but holds no functions, so that a worker can send it."""
        header, rows, align, _ = self.printed()
        sides = zip(header, align, strict=True)
        columns = (Column("", title, align="l" if side == "l" else "r") for title, side in sides)
        return Table(by_place(*columns), rows, where=self.where, anchor=self.anchor)

    def records(self) -> list[dict[str, Any]]:
        """An object for each row, for JSON."""
        columns = self._by_key(Where.JSON)
        return [{key: each.of(row) for key, each in columns.items()} for row in self.rows]

    def csv(self) -> str:
        """The text of a CSV file with every digit."""
        columns = self._by_key(Where.CSV)
        return csv_text(columns, ([each.of(row) for each in columns.values()] for row in self.rows))

    def arrays(self) -> dict[str, NDArray[Any]]:
        """An array for each column: numbers with NaN for a gap, or else objects with None."""
        columns = self._by_key(Where.CSV)
        return {key: _array(list(map(each.of, self.rows))) for key, each in columns.items()}

    def _by_key(self, place: Where) -> dict[str, Column]:
        columns: dict[str, Column] = {}
        for each in self.at(place).columns:
            key = each.key
            while key in columns:  # a user's name may repeat one of ours
                key += "_"
            if key:
                columns[key] = each
        return columns


def by_place(*columns: Column | str) -> list[Column]:
    """Columns for rows that are plain sequences of their values. A string is a key."""
    declared = (Column(each) if isinstance(each, str) else each for each in columns)
    return [replace(each, value=itemgetter(index)) for index, each in enumerate(declared)]


def columns_of(kind: Any) -> list[Column]:
    """A column of data for each field of the dataclass `kind`, as its JSON has them."""
    return [Column(each.name) for each in fields(kind)]


def record(columns: Sequence[Column], row: Any) -> dict[str, Any]:
    """One row as an object for JSON."""
    return Table(columns, [row]).records()[0]


def keyed(key: Column, columns: Iterable[Column], pairs: Iterable[tuple[Any, Any]]) -> Table:
    """A table of pairs: the value of the column `key`, and the row of the other `columns`."""
    return Table([*by_place(key), *(each.via(itemgetter(1)) for each in columns)], list(pairs))


def stacked(key: Column, tables: Mapping[Any, Table]) -> Table:
    """Tables of the same columns, one under another. The column `key` says whose each row is."""
    columns = next((each.columns for each in tables.values()), ())
    return keyed(key, columns, ((name, row) for name, each in tables.items() for row in each.rows))


def _side(values: Iterable[object]) -> str:
    items = (item for each in values for item in (each if isinstance(each, tuple) else [each]))
    return "l" if all(each is None or isinstance(each, str) for each in items) else "r"


def _array(cells: Sequence[object]) -> NDArray[Any]:
    import numpy as np  # `ocp icer` needs it for nothing else

    if cells and all(isinstance(each, Integral) for each in cells):
        return np.array(cells)
    numeric = all(each is None or isinstance(each, Real) for each in cells)
    return np.array(cells, dtype=float if numeric else object)
