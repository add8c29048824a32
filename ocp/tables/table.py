"""Read a table as people save it. What could mean two things is refused."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from ocp.common.arguments import wrong_type
from ocp.common.limits import MAX_TABLE_BYTES
from ocp.common.suggest import listed, quoted
from ocp.errors import InputError
from ocp.expr.tokens import normal_name
from ocp.tables import headings
from ocp.tables.dates import EXCEL_EPOCH, read_date
from ocp.tables.decoding import decode, read_bytes
from ocp.tables.delimited import read_delimited
from ocp.tables.numerals import PLAIN, Numeral, implied_mark, read_numeral
from ocp.tables.rows import Cell, Row, as_text, check_size
from ocp.tables.structure import UNSAVED_FORMULA, split_header
from ocp.tables.workbooks import FRAME_ORIGIN, is_frame, read_frame, read_matlab, read_workbook

if TYPE_CHECKING:
    from pandas import DataFrame

TableSource: TypeAlias = "str | os.PathLike[str] | DataFrame"

NO_DELIMITER = ""  # in a workbook, a .mat file or a DataFrame
EMPTY_CELL = "the cell is empty. Fill it in, or remove the row."
TOTAL = re.compile(r"(grand |sub-?)?totals?(:| g[eé]n[eé]ral)?|sum:?", re.IGNORECASE)
_FULL_WIDTH = str.maketrans("（）［］％", "()[]%")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"
_MATLAB = re.compile(rb"MATLAB \d\.\d MAT-file")


@dataclass(frozen=True)
class Table:
    """Rows of data under an optional header. Columns count from 0.

    `captions` are its titles and footnotes. `guess` names its code page, if that was guessed.
    `every_row` keeps the rows as read once some are selected, as evidence of how cells are written.
    """

    origin: str
    header: tuple[str, ...] | None
    rows: tuple[Row, ...]
    delimiter: str
    decimal: str | None = None
    decimal_option: str | None = None
    captions: tuple[str, ...] = ()
    guess: str = ""
    epoch: datetime = EXCEL_EPOCH
    every_row: tuple[Row, ...] = ()

    @cached_property
    def width(self) -> int:
        return len(self.header) if self.header else max(len(row.cells) for row in self.rows)

    def heading(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def label(self, column: int) -> str:
        """A column as messages name it."""
        heading = self.heading(column)
        return f"column {quoted(heading) if heading else column + 1}"

    def log_columns(self, columns: Mapping[str, int]) -> None:
        """Say which column was taken for what."""
        taken = (f"{name} from {self.label(column)}" for name, column in columns.items())
        logging.getLogger("ocp").info("%s: read %s.", self.origin, ", ".join(taken))

    def with_rows(self, rows: Iterable[Row]) -> Table:
        return replace(self, rows=tuple(rows), every_row=self.every_row or self.rows)

    def place(self, row: Row) -> str:
        return f"{'row' if self.delimiter == NO_DELIMITER else 'line'} {row.line}"

    def error(self, row: Row, column: int, problem: str) -> InputError:
        return InputError(f"{self.origin}, {self.place(row)}, {self.label(column)}: {problem}")

    def row_with(self, column: int, text: str) -> Row:
        """The first row that has `text` in `column`."""
        return next(row for row in self.rows if as_text(row.cell(column)) == text)

    def find(self, *aliases: str) -> int | None:
        """The column headed by one of `aliases`, of which earlier ones are preferred.

        An exact match comes first, then one in any letter case, then one with brackets after it.
        The caller must heed what those brackets say.
        """
        # T is as likely a state as it is time, so a single letter in the other case comes last.
        words = [alias for alias in aliases if len(alias) > 1]
        spellings: list[tuple[Callable[[str], str], list[str]]] = [
            (normal_name, list(aliases)),
            (headings.folded, words),
            (headings.bare, words),
            (headings.folded, list(aliases)),
            (headings.bare, list(aliases)),
        ]
        for simplify, wanted in spellings:
            simplified = [simplify(heading) for heading in self.header or ()]
            for alias in wanted:
                key = headings.folded(alias) if simplify is headings.bare else simplify(alias)
                equal = [column for column, heading in enumerate(simplified) if heading == key]
                if len(equal) > 1:
                    raise InputError(
                        f"{self.origin}: columns {listed(str(c + 1) for c in equal)} could each be "
                        f"{quoted(alias)}. Rename or remove all but one."
                    )
                if equal:
                    return equal[0]
        return None

    def cells(self, column: int) -> list[Cell]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def texts(self, column: int) -> list[str]:
        return [as_text(cell) for cell in self.cells(column)]

    def numbers(self, column: int, scale: float = 1.0) -> list[float]:
        """The column's finite values. An empty, unreadable or ambiguous cell is an InputError.

        They are multiplied by `scale`, except those that are themselves written as percentages.
        """
        cells = self.cells(column)
        if scale == 1 and self.decimal != "," and (plain := _plain_numbers(cells)) is not None:
            return plain

        def error(cell: Cell, problem: str) -> InputError:
            return self.error(self.rows[cells.index(cell)], column, problem)

        numerals: dict[Cell, Numeral] = {}  # each distinct cell is read once
        for cell in dict.fromkeys(cells):
            if (numeral := read_numeral(cell)) is None:
                raise error(cell, _not_a_number(cell))
            numerals[cell] = numeral
        currencies = {each.currency: cell for cell, each in numerals.items() if each.currency}
        if len(currencies) > 1:
            problem = f"it mixes {listed(sorted(currencies))}. Use one currency."
            raise error(list(currencies.values())[1], problem)
        mark = self.decimal or self._decimal_mark(numerals, error)
        values = {}
        for cell, numeral in numerals.items():
            if (value := numeral.value(mark)) is None:
                problem = f'{quoted(cell)} is no number if the decimal mark is "{mark}".'
                raise error(cell, f"{problem} Correct the cell or the mark.")
            # Through decimal digits, so that 1.1 thousand is exactly 1100.
            scaled = scale != 1 and not numeral.percent
            values[cell] = float(f"{value * scale:.15g}") if scaled else value
        return [values[cell] for cell in cells]

    def in_percent(self, column: int) -> bool:
        """Whether the numbers of a column are all written as percentages, and so read as shares."""
        return all(each.percent for each in map(read_numeral, self.cells(column)) if each)

    def check_unscaled(self, column: int) -> None:
        """Refuse a column whose heading says that its numbers are not in plain units."""
        if headings.is_rescaled(self.heading(column)) and not self.in_percent(column):
            raise InputError(
                f"{self.origin}: {self.label(column)} is not in the model's own units. Convert "
                "its numbers if they need it, and head it by its name alone."
            )

    def check_visible(self) -> None:
        if hidden := [str(row.line) for row in self.rows if row.hidden]:
            raise InputError(
                f"{self.origin}: some rows are hidden ({listed(hidden)}), so it is not clear "
                "whether they count. Unhide them, and delete any that are not data."
            )

    def check_no_total(self) -> None:
        if TOTAL.fullmatch(as_text((last := self.rows[-1]).cell(0))):
            problem = "this looks like a row of totals. Remove it, or rename it if it is data."
            raise self.error(last, 0, problem)

    def _decimal_mark(
        self, numerals: Mapping[Cell, Numeral], error: Callable[[Cell, str], InputError]
    ) -> str:
        """The mark that a column shows; else the table; else that the kind of file implies."""
        shown: dict[str, Cell] = {}
        for cell, numeral in numerals.items():
            if numeral.mark:
                shown.setdefault(numeral.mark, cell)
        if len(shown) > 1:
            point, comma = (quoted(shown[mark]) for mark in ".,")
            problem = f"{point} has a decimal point but {comma} a decimal comma."
            raise error(list(shown.values())[1], f"{problem} Use one throughout.")
        ambiguous = [cell for cell, numeral in numerals.items() if numeral.point != numeral.comma]
        if shown or not ambiguous:
            return next(iter(shown), ".")
        if len(self._marks) == 1:
            return next(iter(self._marks))
        written = [(as_text(cell), numeral) for cell, numeral in numerals.items()]
        if not self._marks and (mark := implied_mark(written, self.delimiter)):
            return mark
        advice = "Remove thousands separators, or write a fourth decimal."
        if self.decimal_option:
            advice = f"Give the decimal mark with {self.decimal_option}."
        numeral = numerals[ambiguous[0]]
        readings = f"it could be {numeral.point:g} or {numeral.comma:g}"
        raise error(ambiguous[0], f"{quoted(ambiguous[0])} is ambiguous: {readings}. {advice}")

    @cached_property
    def _marks(self) -> set[str]:
        cells = {cell for row in self.every_row or self.rows for cell in row.cells}
        return {numeral.mark for numeral in map(read_numeral, cells) if numeral and numeral.mark}


def read_table(
    path: TableSource,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    option: str | None = None,
) -> Table:
    """The table, for a caller that uses every row: none may be hidden, or hold totals."""
    table = open_table(path, sheet=sheet, decimal=decimal, encoding=encoding, option=option)
    table.check_no_total()
    table.check_visible()
    return table


def open_table(
    path: TableSource,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    option: str | None = None,
    names: str = "",
) -> Table:
    """The table in delimited text, a sheet of an .xlsx workbook, a .mat file or a DataFrame.

    `option` is the form in which the user gives `sheet` and `decimal`, for messages: "--{} {}".
    `names` is the heading of a column of text, if that is wanted and there may be no numbers.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'the decimal mark must be "." or ",", not {quoted(decimal)}.')
    marks = option and " or ".join(option.format("decimal", f'"{mark}"') for mark in ".,")
    if is_frame(path):
        titles, rows = read_frame(path)
        return Table(FRAME_ORIGIN, tuple(titles) or None, tuple(rows), NO_DELIMITER, decimal, marks)
    if not isinstance(path, str | os.PathLike):
        raise wrong_type("A table", "the path of a file, or a DataFrame", path)
    data = read_bytes(Path(path), MAX_TABLE_BYTES)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: this is an old or encrypted workbook. Save it as .xlsx or CSV.")
    if sheet is not None and not data.startswith(_ZIP):
        raise InputError(f"{path}: only an .xlsx workbook has sheets. Leave the sheet out.")
    origin, delimiter, guess, epoch = str(path), NO_DELIMITER, "", EXCEL_EPOCH
    captions: list[str] = []
    if _MATLAB.match(data):
        header, rows = read_matlab(data, Path(path))
    else:
        if data.startswith(_ZIP):
            naming = option and option.format("sheet", '"..."')
            rows, epoch = read_workbook(data, Path(path), sheet, naming)
        else:
            text, guess = decode(data, origin, encoding)
            origin += f" (read as {guess})" if guess else ""
            rows, delimiter = read_delimited(text, Path(path), spaces=not names)
        header, rows, captions = split_header(rows, delimiter, origin, names)
    if not rows:
        raise InputError(f"{origin}: there are no rows below the header.")
    check_size(len(rows), 0, 0, origin)
    titled = tuple(heading.translate(_FULL_WIDTH) for heading in header or ()) or None
    return Table(
        origin, titled, tuple(rows), delimiter, decimal, marks, tuple(captions), guess, epoch
    )


def _plain_numbers(cells: list[Cell]) -> list[float] | None:
    """The values of a column as a program writes it, which needs no cell-by-cell reading."""
    texts = {cell for cell in cells if isinstance(cell, str)}
    doubtful = shown = False
    for match in map(PLAIN.fullmatch, texts):
        if match is None:
            return None
        doubtful |= match.lastgroup == "grouped"
        shown |= match.lastgroup == "point"
    return list(map(float, cells)) if shown or not doubtful else None


def _not_a_number(cell: Cell) -> str:
    if cell == "":
        return EMPTY_CELL
    if str(cell).startswith("="):
        return f"{quoted(cell)} is {UNSAVED_FORMULA}"
    if read_date(cell):
        return f"{quoted(cell)} is a date, where a number is needed. Correct the cell."
    return f"{quoted(cell)} is not a finite number. Write a plain one, such as 1234.5."
