"""Which rows and columns of a table belong to which members of a family."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice, product
from typing import TypeAlias

from ocp.common.suggest import closest, listed, quoted
from ocp.errors import InputError
from ocp.tables.dates import is_time, month_number
from ocp.tables.headings import REMARK_HEADINGS, bare, folded
from ocp.tables.names import Names
from ocp.tables.numerals import read_numeral
from ocp.tables.rows import as_text, is_missing
from ocp.tables.table import Table
from ocp.tables.time_columns import CALENDAR_YEARS

Places: TypeAlias = tuple[int, ...]  # the position of a member in each of some groups

# Labels that R, MATLAB and spreadsheets make up, and that say nothing of the order.
_AUTOMATIC = re.compile(r"(V|X|Var|Column ?|Unnamed: |\[,?)?\d+,?\]?|")
_IDENTIFIER = re.compile(r"(.*[ _.])?(id|code|no|number)|#|", re.IGNORECASE)
# A column is searched for members among so many of its distinct cells.
_MOST_LABELS = 20_000
_SAMPLE = 1_000


@dataclass(frozen=True)
class Dimension:
    """One subscript of a family: its group, and each member's name in formulas and its text."""

    group: str
    members: tuple[str, ...]
    texts: tuple[str, ...]

    @cached_property
    def numbered(self) -> bool:
        return all(member.isdecimal() for member in self.members)

    @cached_property
    def spellings(self) -> list[tuple[str, ...]]:
        pairs = zip(self.members, self.texts, strict=True)
        return [tuple(dict.fromkeys((text, m, f"{self.group} {text}"))) for m, text in pairs]

    @cached_property
    def names(self) -> Names:
        return Names(self.spellings)

    def count(self, labels: Collection[str]) -> int:
        """How many members `labels` name."""
        return len({self.names.find(label) for label in labels} - {None})


def holds_text(table: Table, column: int) -> bool:
    """Whether a column holds names, and not numbers with a few that are missing or mistyped."""
    step = len(table.rows) // _SAMPLE + 1
    cells = {row.cell(column) for row in table.rows[::step]}
    known = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(read_numeral(cell) is None for cell in known) >= max(len(known), 1)


def with_header(table: Table, dimensions: Sequence[Dimension], *, timed: bool) -> Table:
    """`table`, with its first row as the header if that only looked like data: 0-4, 5+ or 1, 2."""
    header, rows = list(table.header or ()), table.rows
    if not header and len(rows) > 1:
        first = [as_text(cell) for cell in rows[0].cells]
        words = [text for text in first[1:] if read_numeral(text) is None]
        corner = read_numeral(first[0]) is None and not is_time(first[0])
        named = any(each.count(words) for each in dimensions) or not any(map(read_numeral, first))
        corner &= not any(each.count(first[:1]) for each in dimensions)
        named |= corner and all(t.isdecimal() and int(t) in CALENDAR_YEARS for t in first[1:])
        if timed:
            named |= corner
            named &= not is_time(first[0]) and not month_number(first[0])
        elif len(dimensions) == 2 and len(rows) > len(dimensions[0].members):
            across = dimensions[1]
            named |= across.count(first) == len(across.members) or _counts(first, 0, 1)
        if named:
            header = first + [""] * (table.width - len(first))
            table = replace(table, header=tuple(header), rows=rows[1:])
    # pandas numbers its columns from 0, so its 1 is not the member 1.
    if not timed and _counts(header, 0) and not any("0" in each.members for each in dimensions):
        return replace(table, header=("",) * len(header))
    return table


def _counts(labels: Sequence[str], *starts: int) -> bool:
    """Whether `labels` are only 0, 1, 2 and so on, from one of `starts`."""
    numbers = [label for label in labels if label]
    return len(numbers) > 1 and any(
        numbers == [str(start + i) for i in range(len(numbers))] for start in starts
    )


def given_columns(table: Table, dimensions: Sequence[Dimension], by: list[int]) -> dict[int, int]:
    """The column, of those that `by` lists, for each dimension that has one."""
    if len(by) > len(dimensions):
        raise InputError(
            f"by names {len(by)} column{'s' * (len(by) > 1)}, but the key has {len(dimensions)} "
            'groups in brackets. To keep one member\'s rows, use where = { column = "member" }.'
        )
    columns: dict[int, int] = {}
    for column in by:
        labels = _labels(table, column)
        free = [d for d in range(len(dimensions)) if d not in columns]
        # Groups that both count from 1 match either column, so the order of `by` comes first.
        columns[next((d for d in free if dimensions[d].count(labels)), free[0])] = column
    return columns


def _labels(table: Table, column: int) -> list[str]:
    return list(islice(dict.fromkeys(table.texts(column)), _MOST_LABELS))


def naming_columns(
    table: Table, dimensions: Sequence[Dimension], spare: Sequence[int], *, timed: bool
) -> dict[int, int]:
    """The column, of the `spare` ones, whose cells name the members of each dimension with one."""
    worded = [column for column in spare if holds_text(table, column)] if dimensions else []
    columns: dict[int, int] = {}
    for index, dimension in enumerate(dimensions):
        numbers = [c for c in spare if _may_number(table, c, index, dimensions, timed=timed)]
        options = (c for c in dict.fromkeys((*worded, *numbers)) if c not in columns.values())
        counts = {c: count for c in options if (count := dimension.count(_labels(table, c)))}
        if not counts:
            continue
        twin = any(each.members == dimension.members for each in dimensions[index + 1 :])
        most = max(counts.values())
        if not twin and dimension.count(table.header or ()) > most:
            continue
        best = [column for column, count in counts.items() if count == most or twin]
        headed = [c for c in best if folded(dimension.group) in folded(table.heading(c))]
        if len(headed) == 1 and dimension.group not in (d.group for d in dimensions[index + 1 :]):
            best = headed
        first, *others = best
        unique = len(dimensions) == 1 and len(_labels(table, first)) == len(table.rows)
        assigned = [list(map(dimension.names.find, _labels(table, c))) for c in best]
        if others and (twin or (not unique and assigned.count(assigned[0]) < len(best))):
            one, other = (quoted(table.heading(c)) if table.header else c + 1 for c in best[:2])
            advice = f"Say which, like by = {one}."
            if twin:
                advice = f"Give them in the order of the subscripts, like by = [{one}, {other}]."
            raise InputError(
                f"{table.origin}: columns {one} and {other} both name members of "
                f"{dimension.group}. {advice}"
            )
        columns[index] = first
    return columns


def _may_number(
    table: Table, column: int, index: int, dimensions: Sequence[Dimension], *, timed: bool
) -> bool:
    """Whether a column of numbers may be the members' own, and not their values."""
    dimension, heading = dimensions[index], table.heading(column)
    if not dimension.group or not any(member.isdecimal() for member in dimension.members):
        return False
    if re.fullmatch(rf"{re.escape(folded(dimension.group))}(id|code|no|number)?", bare(heading)):
        return True
    narrow = table.width <= max(len(each.members) for each in dimensions[1:] or [dimension])
    if timed or (column > 0 and not heading) or (len(dimensions) > 1 and (narrow or index)):
        return False
    texts = table.texts(column)
    if table.width == 1 or len(set(texts)) < len(texts) or not all(map(str.isdecimal, texts)):
        return False
    if _counts(texts, 0) and "0" not in dimension.members:
        return False
    most = 2 * dimension.count(texts) > len(dimension.members)
    return bool(heading and _IDENTIFIER.fullmatch(heading)) or (column == 0 and most)


def headed_columns(
    table: Table,
    dimensions: dict[int, Dimension],
    spare: Sequence[int],
    stem: str,
    *,
    bare_too: bool,
) -> tuple[tuple[int, ...], dict[Places, int]]:
    """Which dimensions the headings name, and the column for each of their members that has one.

    A heading may be `rain_north` or `north rain` for the `stem` rain; or `north`, if `bare_too`.
    """
    forms = ["{stem}_{labels}", "{labels} {stem}"] + ["{labels}"] * bare_too
    subsets = (s for size in range(len(dimensions), 0, -1) for s in combinations(dimensions, size))
    for subset in subsets if table.header else ():
        chosen = [dimensions[index] for index in subset]
        places = list(product(*(range(len(each.members)) for each in chosen)))
        labels = [
            [
                "_".join(p)
                for p in product(*(d.spellings[i] for d, i in zip(chosen, at, strict=True)))
            ]
            for at in places
        ]
        columns: dict[Places, int] = {}
        for form in forms:
            names = Names([[form.format(stem=stem, labels=x) for x in each] for each in labels])
            matched: dict[Places, int] = {}
            for column in spare:
                heading = table.heading(column)
                if (at := names.find(heading)) is None:  # "north (mm)"
                    at = names.find(re.sub(r" *[(\[].*", "", heading))
                if at is not None and matched.setdefault(places[at], column) != column:
                    raise InputError(
                        f"{table.origin}: {table.label(matched[places[at]])} and "
                        f"{table.label(column)} could each be {quoted(labels[at][0])}. Rename one."
                    )
            columns = matched | columns
        if columns:
            return subset, columns
    return (), {}


def unnamed_member(
    table: Table, wanted: str, labels: Sequence[str], dimension: Dimension, what: str
) -> InputError:
    """The refusal of a member that none of `labels`, those of the rows or columns, names."""
    others = [label for label in labels if label and dimension.names.find(label) is None]
    near = closest(wanted, others[:_SAMPLE])
    advice = f"Add it, or remove it from the group. The others are {listed(others)}."
    if near or not others:
        advice = f"Is it {quoted(near)}? Spell it the same in both." if near else "Add one."
    return InputError(f"{table.origin} has no {what} for {quoted(wanted)}. {advice}")


def check_unnamed(table: Table, labels: Sequence[str], dimension: Dimension, what: str) -> None:
    """Refuse to go by position where the rows or columns have names, though not the members'."""
    if not dimension.numbered and not all(map(_AUTOMATIC.fullmatch, labels)):
        raise InputError(
            f"{table.origin}: the {what} ({listed(labels)}) are not the members of "
            f"{dimension.group} ({listed(dimension.texts)}). Use the same names in both or, if "
            'they are in the group\'s order, add by = "position".'
        )


def name_column(table: Table, spare: Sequence[int]) -> int | None:
    """The first of the `spare` columns that gives each row a name of its own."""
    worded = (c for c in spare if holds_text(table, c))
    named = (c for c in worded if bare(table.heading(c)) not in REMARK_HEADINGS)
    return next((c for c in named if len(set(table.texts(c))) == len(table.rows)), None)
