"""Tables as the sheets of an .xlsx workbook, for people to read, sort and edit."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from ocp.report.columns import Column, Table
from ocp.report.real_names import shown
from ocp.report.text import printable

NARROWEST, WIDEST = 9, 60  # a column, in characters. Longer text wraps
BUTTON = 4  # the room that a filter's button takes from a heading
LINE = 15  # the height of a line, in points
HEADING_COLOUR, INPUT_COLOUR = "DDE5EE", "FFF9DB"


@dataclass(frozen=True)
class Grouped:
    """A column's format, in print and in a workbook alike: 1,234.50 has two decimal `places`."""

    places: int = 0

    def __call__(self, value: float) -> str:
        return f"{value:,.{self.places}f}"

    @property
    def code(self) -> str:
        return f"#,##0.{'0' * self.places}".removesuffix(".")


@dataclass(frozen=True)
class Sheet:
    """A table's headed columns, with the headings and the first `frozen` columns fixed in view.

    The cells of the column whose key is `edited` are shaded. The table's stressed rows are bold.
    If it `filters`, its rows can be sorted and filtered, but for a last one that is stressed.
    """

    title: str
    table: Table
    frozen: int = 1
    edited: str = ""
    filters: bool = True


def workbook(sheets: Sequence[Sheet]) -> bytes:
    """The .xlsx file. It holds values only, and no text in it is a formula."""
    from openpyxl import Workbook

    book = Workbook()
    book.remove(book.active)
    for each in sheets:
        _fill(book.create_sheet(each.title), each)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _fill(page: Any, sheet: Sheet) -> None:
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    table, bold = sheet.table, Font(name="Calibri", size=11, bold=True)
    stressed = [bool(table.stressed and table.stressed(row)) for row in table.rows]
    columns = [(c, [_value(c, row) for row in table.rows]) for c in table.columns if c.heading]
    columns = [(c, values) for c, values in columns if any(each is not None for each in values)]
    shade, lines = PatternFill("solid", fgColor=INPUT_COLOUR), [1] * len(table.rows)
    for place, (column, values) in enumerate(columns, start=1):
        worded = all(each is None or isinstance(each, str) for each in values)
        longest = max(_length(each, column) for each in values)
        width = min(max(NARROWEST, longest + 3, len(column.heading) + BUTTON + 1), WIDEST)
        page.column_dimensions[get_column_letter(place)].width = width
        heading = _put(page, 1, place, printable(column.heading))
        heading.font, heading.fill = bold, PatternFill("solid", fgColor=HEADING_COLOUR)
        side, indent = ("left", 1) if worded else ("right", 2 * sheet.filters)
        heading.alignment = Alignment(horizontal=side, indent=indent)
        inset = Alignment("left", "top", wrap_text=longest + 3 > WIDEST, indent=1)
        for k, value in enumerate(values):
            cell = _put(page, k + 2, place, value)
            if isinstance(value, str):
                cell.alignment = inset
                lines[k] = max(lines[k], math.ceil((len(value) + 3) / WIDEST))
            elif isinstance(value, date):
                cell.number_format = "yyyy-mm-dd"
            elif isinstance(column.format, Grouped):
                cell.number_format = column.format.code
            if stressed[k]:
                cell.font = bold
            if sheet.edited and column.key == sheet.edited and value is not None:
                cell.fill = shade
    for k, count in enumerate(lines):
        if count > 1:
            page.row_dimensions[k + 2].height = LINE * count
    page.freeze_panes = page.cell(2, sheet.frozen + 1)
    if sheet.filters:
        last = len(stressed) + 1 - sum(stressed[-1:])
        page.auto_filter.ref = f"A1:{get_column_letter(len(columns))}{last}"
    page.print_title_rows, page.page_setup.orientation = "1:1", "landscape"
    page.sheet_properties.pageSetUpPr.fitToPage, page.page_setup.fitToHeight = True, 0


def _value(column: Column, row: Any) -> object:
    value = column.of(row)
    if isinstance(value, str):
        return printable(value if column.key else shown(value)) or None
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def _put(page: Any, row: int, column: int, value: object) -> Any:
    cell = page.cell(row, column, value)
    if isinstance(value, str):
        cell.data_type = "s"  # or =A1 would be a formula, and #N/A an error
        if value.startswith(("=", "+", "-", "@")):
            cell.quotePrefix = True  # so that it stays text when it is edited
    return cell


def _length(value: object, column: Column) -> int:
    """About how many characters the cell shows."""
    if isinstance(value, float):
        return len(column.format(value) if isinstance(column.format, Grouped) else f"{value:.10g}")
    return 0 if value is None else len(str(value))
