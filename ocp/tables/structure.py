"""Find the header and the data among a file's titles, notes and row names."""

from __future__ import annotations

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.tables.dates import is_time
from ocp.tables.delimited import ALIGNED
from ocp.tables.headings import NAME_HEADINGS, REMARK_HEADINGS, bare, scale
from ocp.tables.numerals import read_numeral
from ocp.tables.rows import HEAD_ROWS, Cell, Row, as_text

UNSAVED_FORMULA = "a formula with no saved value. Open the file in a spreadsheet and save it again."
REFERENCE = re.compile(r"\(?(ref\.?|reference|referent|comparator)\)?", re.IGNORECASE)
_MISSING = re.compile(r"[-+]?(n/?a|nan|inf|null|none|#[a-z/0]+[!?]?|\W*)|=.*", re.IGNORECASE)
_NOTE = re.compile(r"[#%*†`]|(sources?|notes?)\b", re.IGNORECASE)
_UNIT = re.compile(r"[-$€£%]?|\(.*\)|\[.*\]|USD|EUR|GBP")
# Units that may stand without brackets in a row of their own, under the headings.
_BARE_UNIT = re.compile(
    r"|mm|cm|°? ?[CF]|deg(rees?)?[ _]?[CF]?|UTC|[dmy]+([-/.][dmy]+)+|count|number|persons|people"
    r"|percent|thousands|millions|hours|days|weeks|months|years|(\w+ ?)?(/|per )[\w ,]+|%",
    re.IGNORECASE,
)
# The Humanitarian Exchange Language's #date and #affected+infected, and a tibble's <dbl>.
_TAG = re.compile(r"#[a-z_]+( ?\+\w+)*|<[a-z]+>|")
_SPACED = ("\t", ALIGNED, " ")


class Parts(NamedTuple):
    """A table's headings if it has any, its rows of data, and the text above and below them."""

    header: list[str] | None
    rows: list[Row]
    captions: list[str]


def split_header(every_row: list[Row], delimiter: str, origin: str, heading: str = "") -> Parts:
    """The parts of a table. One that holds no number is found by a `heading`, if that is given."""
    rows = _without_tags(every_row)
    rows, below = rows[: (end := _end_of_data(rows))], rows[end:]
    numeric = _numeric_columns(rows)
    if heading:
        for index, row in enumerate(rows[: min(HEAD_ROWS, len(rows) - 1)]):
            after = rows[index + 1]
            if len(row.cells) >= len(after.cells) and bare(heading) in map(bare, _texts(row)):
                return Parts(_texts(row), rows[index + 1 :], [])
        if rows and not numeric:
            return Parts(_texts(rows[0]), rows[1:], [])
    if not numeric:
        for cell in (c for row in rows for c in row.cells if str(c).startswith("=")):
            raise InputError(f"{origin}: {quoted(cell)} is {UNSAVED_FORMULA}")
        raise InputError(
            f"{origin}: no table of numbers was found. "
            "Give a header and a row for each entry, in columns separated by commas."
        )
    full = (i for i, row in enumerate(rows) if all(_is_number(row.cell(c)) for c in numeric))
    first = next(full, len(rows) - 1)
    width = Counter(len(row.cells) for row in rows[first:]).most_common(1)[0][0]
    # A row with a date in a column of dates is data, whatever stands in its other cells.
    dated = [c for c, cell in enumerate(rows[-1].cells) if is_time(cell)]
    starts = (i for i, row in enumerate(rows[:first]) if _is_dated(row, dated, width))
    first = next(starts, first)
    across = (i for i, row in enumerate(rows[: min(first + 1, HEAD_ROWS)]) if _lists_times(row))
    at = _header_index(rows[: min(first, 10 * HEAD_ROWS)], numeric, width, delimiter)
    if len(dated) < 2:
        at = next((i for i in across if i < len(rows) - 1 and (at is None or i < first)), at)
    if at is None:
        # Rows above the first complete one may be data with a fault. Keep them, to report it.
        faulty = [row for row in rows[:first] if _is_faulty_data(row, numeric, width)]
        header, data = None, faulty + rows[first:]
        above = [row for row in rows[:first] if not _is_faulty_data(row, numeric, width)]
        width = max(len(rows[first].cells), min(rows[first].size, width))
    else:
        header, data, above = _headings(rows[at], delimiter), rows[at + 1 :], rows[:at]
        if all(map(_is_unit, _texts(data[0]))):
            header, data = _with_units(header, data[0]), data[1:]
        elif above and _is_units_of(rows[at], above[-1]):
            header = _with_units(_headings(above.pop(), delimiter), rows[at])
        # R's write.table and print leave the row names without a heading.
        short = delimiter in _SPACED and len(header) == width - 1
        if short and (_counts_rows(data) or _has_row_names(header, data)):
            header = ["", *header]
        width = len(header)
    data = [row for row in data if not _is_comment(row, numeric)]
    for row in data:
        # With spaces between cells, a missing one would shift the rest.
        if len(row.cells) > width or (delimiter in (ALIGNED, " ") and len(row.cells) < width):
            raise InputError(
                f"{origin}, line {row.line}: {len(row.cells)} cells, but the "
                f"{'header' if header else 'first row'} has {width}. Give every column a heading, "
                "and put quotes round any name or number that holds a comma or a space."
            )
    if header and delimiter == ",":
        _check_split_numbers(header, data, origin)
    captions = [text for row in (*above, *below) for text in _texts(row) if text]
    return Parts(*_without_margin(header, data), captions)


def _texts(row: Row) -> list[str]:
    return [as_text(cell) for cell in row.cells]


def _without_tags(rows: list[Row]) -> list[Row]:
    """`rows` without one that gives the type of each column, next to the header."""
    for index, (row, after) in enumerate(pairwise(rows[:HEAD_ROWS])):
        for tags, other, at in ((after, row, index + 1), (row, after, index)):
            tagged = len(tags.cells) > 1 and all(map(_TAG.fullmatch, _texts(tags)))
            headed = not _is_number(other.cells[-1]) or other is row
            if tagged and headed and other.size >= len(tags.cells):
                return rows[:at] + rows[at + 1 :]
    return rows


def _lists_times(row: Row) -> bool:
    """Whether a row ends in dates, or in consecutive years after a word, as a wide header does."""
    last = _texts(row)[-3:]
    if sum(map(is_time, row.cells)) > max(1, len(row.cells) / 2) or (
        len(last) > 1 and all(map(is_time, last[-2:]))
    ):
        return True
    if len(row.cells) < 4 or _is_number(row.cells[0]) or is_time(row.cells[0]):
        return False
    if not all(re.fullmatch(r"(19|20)\d\d(\d\d){0,2}", text) for text in last):
        return False
    return sum(int(later) - int(earlier) in (1, 5, 7) for earlier, later in pairwise(last)) > (
        len(last[0]) == 4
    )


def _is_units_of(row: Row, above: Row) -> bool:
    aligned = above.line == row.line - 1 and len(above.cells) >= len(row.cells)
    return aligned and all(map(_is_unit, _texts(row))) and all(map(_is_word, above.cells))


def _is_unit(text: str) -> bool:
    multiple = (
        not re.fullmatch(r"\D?[1-9][\d,. ]*", text) and len(text) < 16 and scale(f"({text})") > 1
    )
    return bool(multiple or _UNIT.fullmatch(text) or _BARE_UNIT.fullmatch(text))


def _check_split_numbers(header: list[str], data: list[Row], origin: str) -> None:
    """Refuse 1,008 without quotes, where a spare column has taken the 008."""
    fewest = min(row.size for row in data) if data else 0
    longer = [row for row in data if row.size > fewest]
    last = len(header) - 1
    remarks = bare(header[-1]) in REMARK_HEADINGS
    remarked = [row for row in data if row.cell(last) != ""] if remarks else []
    for rows, start, digits in ((longer, 0, "{3}"), (remarked, last - 1, "+" if longer else "{3}")):
        split = re.compile(rf"(?<![^,])\D?\d{{1,3}},\d{digits}(\.\d+)?(?![^,])")
        if rows and all(split.search(",".join(_texts(row)[start:])) for row in rows):
            number = next(split.finditer(",".join(_texts(rows[0])[start:])))[0]
            raise InputError(
                f"{origin}, line {rows[0].line}: {number} seems to be one number, which its comma "
                "splits in two. Put quotes round such numbers, or write them without commas. If "
                "they are two numbers, give every row the same number of commas."
            )


def _is_number(cell: Cell) -> bool:
    return read_numeral(cell) is not None


def _is_dated(row: Row, dated: list[int], width: int) -> bool:
    return len(row.cells) <= width <= row.size and any(
        is_time(row.cell(column)) for column in dated
    )


def _is_word(cell: Cell) -> bool:
    """Whether a cell could be a heading, rather than a number, a mistyped one or a gap."""
    if not isinstance(cell, str) or _is_number(cell) or _MISSING.fullmatch(cell):
        return False
    if REFERENCE.fullmatch(cell):
        return False
    return not re.match(r"[-+<>~.]*\d", cell) or bool(re.search(r"[^\W\d]{3}", cell))


def _numeric_columns(rows: list[Row]) -> list[int]:
    sample = [row for row in rows[-HEAD_ROWS:] if any(map(_is_number, row.cells))]
    counts = Counter(c for row in sample for c, cell in enumerate(row.cells) if _is_number(cell))
    return sorted(column for column, count in counts.items() if 2 * count > len(sample))


def _end_of_data(rows: list[Row]) -> int:
    """Where the notes under a table start: marked as such, or a line of text after its only gap."""
    end = len(rows)
    while end > 1 and not any(map(_is_number, rows[end - 1].cells)):
        end -= 1
    for index in range(max(end, 2), len(rows)):
        row, before, earlier = rows[index], rows[index - 1], rows[index - 2]
        apart = row.line - before.line > before.line - earlier.line
        sentence = len(row.cells) == 1 and _is_word(row.cells[0]) and " " in str(row.cells[0])
        marked = _NOTE.match(str(row.cells[0])) and not any(map(_is_number, row.cells[-1:]))
        if end > 1 and (marked or (apart and sentence)):
            return index
    return len(rows)


def _is_comment(row: Row, numeric: list[int]) -> bool:
    first = row.cells[0]
    marked = isinstance(first, str) and first.startswith(("#", "%")) and not re.match(r"#\w", first)
    return marked and not all(_is_number(row.cell(column)) for column in numeric)


def _header_index(above: list[Row], numeric: list[int], width: int, delimiter: str) -> int | None:
    """The row, of those above the data, with the most words over numbers; the last of equals."""
    best, most, unnumbered = None, 0, False
    for index, row in enumerate(above):
        headings = _headings(row, delimiter)
        if len(headings) < min(width, 2) or all(map(_UNIT.fullmatch, headings)):
            continue
        padded = delimiter == "\t" and row.size >= width  # its last cell is there, and empty
        if delimiter in _SPACED and len(headings) == width - 1 and not padded:
            headings = ["", *headings]
        numbers = sum(_is_number(row.cell(column)) for column in numeric)
        if unnumbered and 2 * numbers > len(numeric):  # data with a fault, under 0-4, 5-14, 15+
            continue
        unnumbered |= not numbers and len(headings) == width and all(headings[1:])
        words = sum(_is_word(headings[column]) for column in numeric if column < len(headings))
        # The empty heading of row numbers counts as a word, or a title could outscore the header.
        words += len(headings) > 1 and headings[0] == "" and 0 in numeric
        if words >= max(most, 1) and (2 * words > len(numeric) or len(headings) == width):
            best, most = index, words
    return best


def _headings(row: Row, delimiter: str) -> list[str]:
    headings = _texts(row)
    if delimiter == " " and headings[0] == "#":
        return headings[1:]
    return [re.sub(r"^[#%] ?(?=\w)", "", headings[0]), *headings[1:]]


def _with_units(header: list[str], units: Row) -> list[str]:
    """Headings with the units from the row under them, in brackets."""
    texts = (str(units.cell(column)).strip("()[]-") for column in range(len(header)))
    return [f"{h} ({unit})" if unit else h for h, unit in zip(header, texts, strict=True)]


def _has_row_names(header: list[str], data: list[Row]) -> bool:
    """Whether the first column holds distinct names, and the first heading is not theirs."""
    names = {row.cells[0] for row in data if not _is_number(row.cells[0])}
    return len(names) == len(data) and bare(header[0]) not in NAME_HEADINGS


def _is_faulty_data(row: Row, numeric: list[int], width: int) -> bool:
    cells = [row.cell(column) for column in numeric]
    if 1 < len(row.cells) <= width <= row.size:
        return any(map(_is_number, cells)) or not any(map(_is_word, cells))
    return any(map(_is_number, cells)) and not any(map(_is_word, cells))


def _counts_rows(data: list[Row]) -> bool:
    """Whether the first column is R's 1, 2, 3 or pandas' 0, 1, 2."""
    first = [row.cells[0] for row in data]
    return any(
        all(cell in (number, str(number)) for number, cell in enumerate(first, start))
        for start in (0, 1)
    )


def _without_margin(
    header: list[str] | None, data: list[Row]
) -> tuple[list[str] | None, list[Row]]:
    """Drop empty columns at the left, and row numbers."""
    filled = (next(c for c, cell in enumerate(row.cells) if cell != "") for row in data)
    margin = min(filled, default=0)
    if header is not None:
        margin = min(margin, next((c for c, heading in enumerate(header) if heading), 0))
        if margin == 0 and header[0] in ("", "Unnamed: 0") and len(header) > 2:
            margin = int(_counts_rows(data))
    if margin == 0:
        return header, data
    return header and header[margin:], [row._replace(cells=row.cells[margin:]) for row in data]
