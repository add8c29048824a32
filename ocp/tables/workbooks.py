"""Rows of cells from tables that are not text: .xlsx workbooks, .mat files and DataFrames.

pandas is optional, and is never imported here.
"""

from __future__ import annotations

import io
import math
import re
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard
from xml.etree.ElementTree import iterparse

from ocp.common.limits import MAX_TABLE_BYTES
from ocp.common.suggest import listed, printable, quoted, suggestion
from ocp.errors import InputError
from ocp.tables.headings import TIME_HEADINGS
from ocp.tables.numerals import Percentage, read_numeral
from ocp.tables.rows import Row, ShownMonth, bounded, check_size, make_row

if TYPE_CHECKING:
    from pandas import DataFrame


# A workbook's XML is several times larger than the same cells as text.
_UNPACKED_BYTES = 4 * MAX_TABLE_BYTES
_LAST_ROW = 2**20  # in Excel
_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")
FRAME_ORIGIN = "the DataFrame"


def read_workbook(
    data: bytes, path: Path, sheet: str | None, option: str | None
) -> tuple[list[Row], datetime]:
    """The rows of `sheet`, or of the only visible sheet with numbers; and the book's day 0.

    `option` is how the user can name a sheet, if there is a way.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            book, calculated = _opened(data, path)
            chosen = _chosen(book, sheet, path)
            sheets = {each.title: bounded(_rows(each, calculated), path) for each in chosen}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{path}: not a readable .xlsx workbook ({printable(error)}). Save it as .xlsx or CSV."
        ) from None
    tables = [
        title
        for title, rows in sheets.items()
        if any(len(row.cells) > 1 and any(map(read_numeral, row.cells)) for row in rows)
    ]
    if len(tables) > 1:
        advice = f"Choose one with {option}" if option else "Save one as a file of its own"
        raise InputError(f"{path}: several sheets hold numbers ({listed(tables)}). {advice}.")
    return sheets[tables[0]] if tables else max(sheets.values(), key=len, default=[]), book.epoch


def _opened(data: bytes, path: Path) -> tuple[Any, bool]:
    """The workbook, and whether a spreadsheet has calculated its formulas."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _UNPACKED_BYTES:
            raise InputError(
                f"{path}: the workbook unpacks to over {_UNPACKED_BYTES / 1e6:g} MB. "
                "Save only the table, as CSV."
            )
        # openpyxl reports this flag as set where it is absent.
        settings = (archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
        calculated = not any(re.search(b'fullCalcOnLoad="(1|true)"', each) for each in settings)
    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True), calculated


def _chosen(book: Any, name: str | None, path: Path) -> list[Any]:
    if name is None:
        return [each for each in book.worksheets if each.sheet_state == "visible"]
    sheets = {each.title.strip().casefold(): each for each in book.worksheets}
    if (key := name.strip().casefold()) not in sheets:
        advice = suggestion(name, [each.title for each in book.worksheets])
        raise InputError(f"{path}: there is no sheet {quoted(name)}.{advice}")
    return [sheets[key]]


def _rows(sheet: Any, calculated: bool) -> Iterator[Row]:
    hidden, formulas = _hidden_rows_and_unsaved_formulas(sheet, calculated)

    def value(cell: Any) -> object:
        if formulas and (formula := formulas.get(getattr(cell, "coordinate", ""))):
            return formula
        if cell.value is None:
            return None
        if isinstance(cell.value, datetime):
            shown = re.sub(r'\[.*?\]|".*?"|\\.', "", cell.number_format.lower())
            return (
                ShownMonth(cell.value)
                if "m" in shown and not set("dhs") & set(shown)
                else cell.value
            )
        # A % in quotes or after a backslash is only printed, and does not scale the number.
        shown = cell.number_format or ""
        percent = "%" in shown and '%"' not in shown and "\\%" not in shown
        return Percentage(cell.value) if percent and cell.data_type == "n" else cell.value

    sheet.reset_dimensions()  # some writers record a wrong size, which would cut rows off
    for line, cells in enumerate(islice(sheet.iter_rows(), _LAST_ROW), 1):
        yield make_row(line, map(value, cells), hidden=line in hidden)


def _hidden_rows_and_unsaved_formulas(
    sheet: Any, calculated: bool
) -> tuple[set[int], dict[str, str]]:
    """The hidden rows' numbers, and each formula with no saved value, by its cell.

    They are read from the sheet's XML, since openpyxl tells neither in its low-memory mode.
    """
    hidden, formulas, line = set(), {}, 0
    with sheet._get_source() as source:
        for _, row in iterparse(source):
            if not row.tag.endswith("}row"):
                continue
            line = int(float(row.get("r", line + 1)))
            if row.get("hidden") in ("1", "true"):
                hidden.add(line)
            for cell in row:
                formula, saved = cell.findtext("{*}f"), cell.findtext("{*}v")
                # A text formula may rightly give the empty text. XlsxWriter saves 0 for any.
                unsaved = (not saved and cell.get("t") != "str") or (
                    saved == "0" and not calculated
                )
                if formula is not None and unsaved:
                    formulas[cell.get("r", "")] = f"={formula}"
            row.clear()
    return hidden, formulas


def read_matlab(data: bytes, path: Path) -> tuple[list[str] | None, list[Row]]:
    """The headings and the rows of the variables in a MATLAB file.

    Each vector as long as the time vector is a column, and a matrix `u` gives u1, u2 and so on.
    A matrix that is alone in the file is a table with no header.
    """
    arrays = _arrays(data, path)
    lengths = {name: array.size for name, array in arrays.items() if 1 in array.shape}
    if len(arrays) == 1 and not lengths:
        (matrix,) = arrays.values()
        check_size(len(matrix), matrix.shape[1], matrix.size, path)
        return None, [make_row(line, row) for line, row in enumerate(matrix.tolist(), 1)]
    if not lengths:
        raise InputError(
            f"{path}: it holds no vector of numbers. Save the times as a vector t, with the "
            "values beside it, as in save('u.mat', 't', 'u')."
        )
    lower = {name.lower(): size for name, size in sorted(lengths.items())}  # t wins over T
    times = (lower[name] for name in TIME_HEADINGS if name in lower)
    length = next(times, Counter(lengths.values()).most_common(1)[0][0])
    columns: dict[str, list[float]] = {}
    for name, array in arrays.items():
        if length in array.shape:
            vectors = array.T if len(array) == length else array
            check_size(length, len(columns) + len(vectors), 0, path)
            for number, vector in enumerate(vectors.tolist(), 1):
                if len(vectors) == 1:
                    columns[name] = vector
                else:
                    columns.setdefault(f"{name}{number}", vector)
    rows = zip(*columns.values(), strict=True)
    return list(columns), [make_row(line, row) for line, row in enumerate(rows, 1)]


def _arrays(data: bytes, path: Path) -> dict[str, Any]:
    """The numeric vectors and matrices, by name."""
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: version 7.3 of .mat is not read. Save it with the option -v7.")
    from scipy.io.matlab import loadmat, varmats_from_mat, whosmat

    try:
        sizes, files = {}, {}
        for _, file in varmats_from_mat(io.BytesIO(data)):
            with suppress(TypeError):  # an object, such as a string, has no shape
                ((name, shape, kind),) = whosmat(file)
                if len(shape) == 2 and math.prod(shape) > 1 and _MATLAB_NUMBERS.fullmatch(kind):
                    sizes[name], files[name] = math.prod(shape), file
        check_size(0, 0, sum(sizes.values()), path)  # before anything is unpacked
        files.pop("__function_workspace__", None)  # the contents of those objects
        return {name: loadmat(file)[name] + 0.0 for name, file in files.items()}
    except InputError:
        raise
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise InputError(
            f"{path}: not a readable .mat file ({printable(error)}). Save it again, or as CSV."
        ) from None


def is_frame(value: object) -> TypeGuard[DataFrame]:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def read_frame(frame: DataFrame) -> tuple[list[str], list[Row]]:
    """The headings, if any, and the rows. An index is a column, unless it only numbers the rows."""
    headed = list(frame.columns) != list(range(frame.shape[1]))
    index = frame.index
    if any(name not in (None, *frame.columns) for name in index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif index.name is None and index.dtype.kind not in "iuf":
        frame = frame.rename_axis("name").reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [row for line, values in enumerate(cells, 1) if (row := make_row(line, values)).cells]
    if not rows:
        raise InputError(f"{FRAME_ORIGIN} is empty.")
    return [str(each).strip() for each in frame.columns] if headed else [], rows
