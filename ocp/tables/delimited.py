"""Split text into rows of cells, finding out what separates them.

That may be a delimiter, the & of a LaTeX table, or the spaces by which R and pandas align a
printout, and which names and headings may hold too.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ocp.common.limits import MAX_TABLE_ROWS
from ocp.errors import InputError
from ocp.tables.dates import is_time
from ocp.tables.numerals import read_numeral
from ocp.tables.rows import HEAD_ROWS, Row, bounded, check_size, make_row

ALIGNED = "  "  # two or more spaces, so that a name may hold one
# In order of preference, where two read a file equally well.
DELIMITERS = (";", "\t", ",", "|", ALIGNED, " ")
_OMITTED = re.compile(r"^# (?:\S+ )?(?:with )?[\d,]+ more rows?|reached .*max\.print", re.MULTILINE)
_MOST_TITLES = 5

_BRACED = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"
_BEGIN = re.compile(rf"\\begin\{{(?:tabular[*xy]?|longtable)\}}(?:\[\w\]|{_BRACED})*")
_END = re.compile(r"\\end\{(?:tabular[*xy]?|longtable)\}")
_ROW_END = re.compile(r"(?:\\\\|\\tabularnewline)(?:\[[\d.]+\w\w\])?")
_CAPTION = re.compile(rf"\\caption({_BRACED})")
# Rules, colours and spacing, whose arguments are no part of a cell.
_LAYOUT = re.compile(
    r"\\(?:hline|(?:top|mid|bottom)rule|addlinespace|end(?:first)?head|end(?:last)?foot)\b"
    r"(?:\[.*?\])?|\\(?:cline|cmidrule|[hv]?phantom|rowcolor|cellcolor|label|noalign)"
    rf"(?:\[.*?\]|\(.*?\))*{_BRACED}|\\multirow(?:\[\w\])?{_BRACED}{_BRACED}"
)
_SPAN = re.compile(rf"\\multicolumn\{{(\d\d?)\}}{_BRACED}")


def read_delimited(text: str, path: Path, *, spaces: bool = True) -> tuple[list[Row], str]:
    """The rows that hold anything, and what separated their cells: `spaces` only if allowed."""
    if _is_latex(text):
        return bounded(_read_latex(text, path), path), "&"
    _check_whole(text, path)
    if scale := re.search(r"^ *(1\.0+e[-+]\d+) \* *$", text, re.MULTILINE):
        raise InputError(
            f"{path}: this is MATLAB's rounded display, scaled by {scale[1]}. "
            "Save the numbers with writematrix."
        )
    if declared := re.match(r'"?sep=([^"\n])"?[;,]*(?=\n)', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        head = "".join(islice(filter(str.strip, _lines(text)), 10 * HEAD_ROWS))
        even = [each for each in ";\t," if _is_even(head, each)]
        allowed = even or [each for each in DELIMITERS if spaces or each not in (ALIGNED, " ")]
        delimiter = max(allowed, key=lambda each: _fit(head, each))
    try:
        _check_length(text, delimiter, path)
        rows = bounded(_split(text, delimiter), path)
    except csv.Error as error:
        raise InputError(f"{path}: cannot be read ({error}). Check its quotation marks.") from None
    ragged = len({len(row.cells) for row in rows}) > 1
    if delimiter in (ALIGNED, " ") and ragged and (printed := _read_printed(text)):
        return printed, ALIGNED
    return rows, delimiter


def _check_length(text: str, delimiter: str, path: Path) -> None:
    """Refuse too many rows by counting lines, which is far quicker than splitting them."""
    if text.count("\n") < MAX_TABLE_ROWS:
        return
    head = islice(_split(text, delimiter), HEAD_ROWS)
    above = next((r.line - 1 for r in head if any(map(read_numeral, r.cells[1:] or r.cells))), 0)
    lines = text.split("\n")[above:]
    check_size(sum(bool(line.strip(",; \t")) for line in lines), 0, 0, path)


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterator[str] = ("\n" if _is_rule(each) else each for each in _lines(text))
    if delimiter in (ALIGNED, " "):
        gap = re.compile(r'("[^"]*")|' + (r"\s+" if delimiter == " " else r"\s{2,}|\t"))
        # numpy and MATLAB put a comment sign in front of the header.
        bare = (re.sub(r"^[#%]\s+", "# ", each.strip()) for each in lines)
        lines = (gap.sub(lambda match: match[1] or "\t", each) for each in bare)
        delimiter = "\t"
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 0
    for cells in reader:
        several, line = reader.line_num > line + 1, reader.line_num
        if several and any(cell.count("\n") > 1 and delimiter in cell for cell in cells):
            raise csv.Error(f"a quoted cell runs over several rows, to line {line}")
        if delimiter == "|":  # Markdown's bold type
            cells = [re.sub(r"^\*\*(.+)\*\*$", r"\1", cell.strip()) for cell in cells]
        yield make_row(line, cells)


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(".*\n|.+", text))


def _is_rule(line: str) -> bool:
    """Whether this is a ruled line of a Markdown or plain-text table."""
    return not line.strip("-=:+|,; \t\n") and any(each in line for each in ("--", "==", "|"))


def _is_even(text: str, delimiter: str) -> bool:
    """Whether a delimiter cuts a header of words, and nearly every row, into as many cells."""
    rows: list[Row] = []
    with suppress(csv.Error):
        rows.extend(islice((row for row in _split(text, delimiter) if row.cells), HEAD_ROWS))
    sizes = Counter(row.size for row in rows if row.size > 1)
    for size, count in sizes.most_common(1):
        first = next(row for row in rows if row.size == size)
        worded = str(first.cells[-1])[:1].isalpha() or delimiter != ","
        return worded and count > 2 and count >= 0.8 * sizes.total() and 2 * count > len(rows)
    return False


def _fit(text: str, delimiter: str) -> tuple[float, bool, bool]:
    """How well a delimiter fits: the wrong one glues numbers together or cuts names apart.

    The score is each row's share of numbers and dates, summed. A tie goes to the delimiter that
    gives the header a cell for each column, with or without one for the row names, and then to
    one that splits any line at all.
    """
    rows: list[Row] = []
    with suppress(csv.Error):  # reported later, if the rows before it make this the delimiter
        rows.extend(islice((row for row in _split(text, delimiter) if row.cells), HEAD_ROWS))
    filled = ([cell for cell in row.cells[:HEAD_ROWS] if cell != ""] for row in rows)
    shares = [
        (len(cells), sum(bool(read_numeral(c) or is_time(c)) for c in cells) / len(cells))
        for cells in filled
        if len(cells) > 1
    ]
    widths = Counter(size for size, share in shares if share).most_common(1)
    headed = any(
        not share and 0 <= width - size <= 1 for size, share in shares for width, _ in widths
    )
    # Spaces also stand inside names and numbers, so they must win clearly.
    weight = 0.8 if delimiter in (ALIGNED, " ") else 1.0
    return weight * sum(share for _, share in shares), headed, bool(shares)


def _is_latex(text: str) -> bool:
    """Whether `text` is a tabular environment, or the rows of one."""
    if "&" not in text or "\\\\" not in text:
        return False
    return bool(_BEGIN.search(text)) or len(re.findall(r"(?m)^[^&\n]*&.*\\\\", text)) > 1


def _read_latex(text: str, path: Path) -> Iterator[Row]:
    """The table's rows as plain text, after its caption if it has one."""
    from pylatexenc.latex2text import LatexNodes2Text

    converter = LatexNodes2Text()

    def plain(latex: str) -> str:
        # A footnote's number must not join the digits before it.
        latex = re.sub(r"\\(?:textsuperscript|tnote|footnotemark)", "^", latex)
        return converter.latex_to_text(latex) if re.search(r"[\\{}$~]|--", latex) else latex

    text = re.sub(r"(?<!\\)%.*", "", text)
    starts = list(_BEGIN.finditer(text))
    if len(starts) > 1:
        raise InputError(f"{path}: it holds several LaTeX tables. Save one in a file of its own.")
    yield from (make_row(0, [plain(caption)]) for caption in _CAPTION.findall(text))
    start = starts[0].end() if starts else 0
    line = text.count("\n", 0, start) + 1
    for row in _ROW_END.split(_END.split(text[start:])[0]):
        line += row.count("\n")
        cells: list[str] = []
        for cell in re.split(r"(?<!\\)&", _LAYOUT.sub("", _CAPTION.sub("", row))):
            span = _SPAN.search(cell)
            cells += [plain(_SPAN.sub("", cell)), *[""] * (int(span[1]) - 1 if span else 0)]
        yield make_row(line, cells)


def _check_whole(text: str, path: Path) -> None:
    """Refuse a printout that stops short of its table's end."""
    if _OMITTED.search(text[-2000:]):
        raise InputError(f"{path}: R printed only part of this table. Save it with write.csv.")


def _read_printed(text: str) -> list[Row] | None:
    """The rows, cut wherever every line has a space. None unless that gives a full table."""
    numbered = enumerate((re.sub(r"^#[#>] ", "", line) for line in text.split("\n")), 1)
    lines = [(n, line.rstrip()) for n, line in numbered if re.search(r"^(?!#).*\w", line)]
    lines = [(n, line) for n, line in lines if not re.fullmatch(r"(\s*<\w+>)+", line)]
    if len(lines) > 10 * HEAD_ROWS:
        return None
    for titles in range(min(_MOST_TITLES, len(lines) - 1)):
        body = [line for _, line in lines[titles:]]
        if spans := _spans(body):
            above = [make_row(n, [line]) for n, line in lines[:titles]]
            return above + [
                make_row(n, [ln[a:b].strip(" `") for a, b in spans]) for n, ln in lines[titles:]
            ]
    return None


def _spans(lines: list[str]) -> list[tuple[int, int]] | None:
    """Where each column starts and ends, if the first line is a header aligned with the rest."""
    header, *data = lines
    used = {at for line in lines for at, character in enumerate(line) if character != " "}
    inked = "".join("x" if at in used else " " for at in range(max(used) + 1))

    def cells(start: int, end: int) -> list[str]:
        return [line[start:end].strip() for line in data]

    def is_text(start: int, end: int) -> bool:
        return not all(map(read_numeral, cells(start, end)))

    def is_column(start: int, end: int) -> bool:
        return bool(header[start:end].strip()) and all(cells(start, end))

    spans: list[tuple[int, int]] = []
    for start, end in (run.span() for run in re.finditer("x+", inked)):
        # Words of a name or a heading may line up by chance. They are one space apart.
        if spans and start == spans[-1][1] + 1:
            last = spans[-1]
            heading_only = not any(cells(*last)) or (
                end == len(inked) and not any(cells(start, end))
            )
            partial = any(cells(start, end)) and not (is_column(*last) and is_column(start, end))
            row_names = len(spans) == 1 and is_column(start, end) and all(cells(*last))
            if heading_only or (
                partial and not row_names and is_text(*last) and is_text(start, end)
            ):
                spans[-1] = (last[0], end)
                continue
        spans.append((start, end))
    # Numbers that share a column show that the lines were not aligned after all.
    glued = any(
        all(re.search(r"(^| )[-+]?[\d.,]+ +[-+]?[\d.,]+$", cell) for cell in cells(*span))
        for span in spans
    )
    full = all(is_column(*span) for span in spans[1:]) and all(cells(*spans[0]))
    return spans if full and not glued and not all(is_text(*span) for span in spans[1:]) else None
