"""The rows of cells that every file format is first read into."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ocp.common.limits import MAX_TABLE_CELLS, MAX_TABLE_COLUMNS, MAX_TABLE_ROWS
from ocp.errors import InputError

Cell: TypeAlias = str | float
HEAD_ROWS = 200  # enough to hold any titles and the header, and to outvote them

# Colour codes and control characters, which a terminal would obey, and zero-width spaces.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\0-\x08\x0e-\x1f\x7f-\x9f\u200b]")
_MISSING = re.compile(r"|#?n/?a|n\.a\.|nan|<na>|null|none|missing|no data|\.\.?", re.IGNORECASE)


class ShownMonth(str):
    """A workbook's date, in full, whose format shows no day."""


class Row(NamedTuple):
    line: int
    cells: tuple[Cell, ...]  # without the empty ones at the end
    hidden: bool = False
    size: int = 0  # the number of cells, with the empty ones at the end

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


def make_row(line: int, values: Iterable[object], *, hidden: bool = False) -> Row:
    cells = [_text(value) if type(value) is str else _cell(value) for value in values]
    size = len(cells)
    while cells and cells[-1] == "":
        cells.pop()
    return Row(line, tuple(cells), hidden, size)


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308:
        return value if isinstance(value, float) else float(value)
    if isinstance(value, ShownMonth):
        return value
    return "" if value is None else _text(str(value))


@lru_cache(maxsize=2**14)  # a long table repeats its dates and names, which then share memory
def _text(value: str) -> str:
    text = " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", value)).split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') and len(text) > 2 else text


def bounded(rows: Iterable[Row], path: Path) -> list[Row]:
    """The rows that hold anything, if the table is within the limits."""
    kept, cells = [], 0
    for row in rows:
        cells += len(row.cells)
        if row.cells:
            kept.append(row)
        check_size(len(kept) - HEAD_ROWS, len(row.cells), cells, path)
    return kept


def check_size(rows: int, columns: int, cells: int, path: Path | str) -> None:
    if rows > MAX_TABLE_ROWS or columns > MAX_TABLE_COLUMNS or cells > MAX_TABLE_CELLS:
        raise InputError(
            f"{path}: the table is over the limit of {MAX_TABLE_ROWS:,} rows, "
            f"{MAX_TABLE_COLUMNS:,} columns or {MAX_TABLE_CELLS:,} cells. Thin it out."
        )


def is_missing(cell: Cell) -> bool:
    if isinstance(cell, str):
        return not cell[:1].isdigit() and bool(_MISSING.fullmatch(cell))
    return False
