"""Where a table keeps what an entry asks for: each member's rows or column, and the times."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

from ocp.common.suggest import listed, quoted, suggestion
from ocp.errors import InputError
from ocp.tables import members
from ocp.tables.dates import month_number
from ocp.tables.filters import Column, Window, find_column, rows_where
from ocp.tables.headings import folded
from ocp.tables.members import Dimension, Places, holds_text
from ocp.tables.names import loose
from ocp.tables.rows import Cell, Row, as_text, check_size
from ocp.tables.table import TOTAL, Table
from ocp.tables.time_columns import CALENDAR_YEARS, find_time, stated_unit, times_across, with_year
from ocp.tables.times import TimeRules

POSITION = "position"
_IN_ORDER = -1  # in place of a column, for members that take the rows in order
_OTHER = -1  # in place of a member, for a row that names none


@dataclass(frozen=True)
class Request:
    """What an entry asks of a table. `timed` is None if the table is to show whether it is.

    `name` is the entry's, which may head its column. A dimension with no group is one fixed member.
    `other` is a column that is read apart.
    """

    name: str
    rules: TimeRules
    dimensions: tuple[Dimension, ...] = ()
    timed: bool | None = None
    column: Column | None = None
    time: tuple[Column, ...] = ()
    by: tuple[Column, ...] = ()
    where: Mapping[str, Sequence[Cell]] = field(default_factory=dict)
    combine: str = ""
    window: Window = field(default_factory=Window)
    missing: Sequence[Cell] | None = None
    scale: float = 1.0
    other: Column | None = None


class Layout:
    """A table, cut to the rows that a request selects, and what each of its columns holds.

    A dimension's members are named by the cells of a column (`down`), or by headings (`headed`).
    Failing both, they take the rows or the columns in order. Dimensions are known by their index.
    """

    def __init__(self, table: Table, request: Request) -> None:
        self.request, self.dimensions = request, request.dimensions
        self.free = [index for index, each in enumerate(self.dimensions) if each.group]
        free = [self.dimensions[index] for index in self.free]
        timed = bool(request.timed or (request.timed is None and not free))
        self.table, self.taken = rows_where(
            members.with_header(table, free, timed=timed), request.where
        )
        # The cells by which rows were chosen, which may say what the values are, as headings do.
        self.chosen = [as_text(cell) for cells in request.where.values() for cell in cells]
        self.time: list[int] = []  # the columns of the times; none for constants
        self.across: list[int] = []  # the columns that are headed by times
        self.down: dict[int, int] = {}  # for a dimension, its column; or _IN_ORDER
        self.keys: list[Places] = []  # each row's members, in the order of `down`
        self.all_rows = self.table.rows  # with those of other members
        self._find_times()
        value = self._named_value()
        self._find_members(value)
        self._keep_members()
        if self.across:
            value = self._lengthen()
        headed, columns = self._headed_columns(value)
        if self._is_timed(headed):
            self._settle_time(value, columns)
        else:
            self.time = []
        self.named = (*self.down, *headed)
        left = [index for index in self.free if index not in self.named]
        if left and not self.time:
            headed, columns = self._by_position(left, value, headed, columns)
        elif left and (request.column is None or request.combine):
            raise self._no_columns(self.dimensions[left[0]])
        self._check_complete(headed, columns)
        self.headed = headed
        # The column of values, for each combination of the members that head one.
        self.columns = columns or {(): self._value_column(value)}

    @property
    def spare(self) -> list[int]:
        used = {*self.taken, *self.time, *self.across, *self.down.values()}
        return [column for column in range(self.table.width) if column not in used]

    def _find_times(self) -> None:
        request, table, clock = self.request, self.table, self.request.rules.clock
        if request.timed is False:
            return
        if request.time:
            self.time = [find_column(table, each) for each in request.time]
            return
        across = times_across(table, clock)
        listing = any(
            self.dimensions[d].count([table.heading(c) for c in across]) for d in self.free
        )
        if request.timed is None and self.free:
            spelt = not all(table.heading(column).isdecimal() for column in across)
            listing |= request.column is not None and table.find(str(request.column)) is not None
            listing |= len(self.free) > 1 and not spelt
        if across and not listing:
            self.across = across
            return
        groups = (self.dimensions[index].group for index in self.free)
        given = (each for each in (request.column, *request.by, *groups) if isinstance(each, str))
        taken = {*self.taken, *(c for each in given if (c := table.find(each)) is not None)}
        for dimension in (self.dimensions[index] for index in self.free):
            taken |= {c for c in range(table.width) if dimension.count([table.heading(c)])}
        column = find_time(table, clock, taken) if table.header else None
        self.time = [] if column is None else [column]

    def _named_value(self) -> int | None:
        """The column of values, if the entry names it whole. It may name a row or a stem."""
        request, table = self.request, self.table
        if isinstance(request.other, str) and (other := table.find(request.other)) is not None:
            self.taken.add(other)
        if self.across:
            self._keep_variable()
            return None
        if request.column is None:
            return None
        if isinstance(request.column, str) and self.free and table.header:
            return table.find(request.column)
        return find_column(table, request.column)

    def _keep_variable(self) -> None:
        """Where times run across, each variable is a row, and `column` names that."""
        wanted = self.request.name if self.request.column is None else as_text(self.request.column)
        for column in self.spare:
            if loose(wanted) in map(loose, set(self.table.texts(column))):
                self.table, _ = rows_where(self.table, {column + 1.0: [wanted]})
                self.taken.add(column)
                self.chosen.append(wanted)
                return
        if self.request.column is not None:
            labels = dict.fromkeys(text for c in self.spare for text in self.table.texts(c))
            raise InputError(
                f"{self.table.origin} has a column for each time, so column names a row, and none "
                f"is called {quoted(wanted)}. Leave column out.{suggestion(wanted, labels)}"
            )

    def _find_members(self, value: int | None) -> None:
        request, table = self.request, self.table
        if self._positional:
            return
        by = [find_column(table, each) for each in request.by]
        free = [self.dimensions[index] for index in self.free]
        if free or not self.dimensions:
            given = members.given_columns(table, free, by)
            self.down = {self.free[index]: column for index, column in given.items()}
        else:
            self.down = members.given_columns(table, self.dimensions, by)
        if value is None and table.header and not self.across:
            value = table.find(request.name)
        listed_in_where = [
            column for column in self.taken if len(set(table.texts(column))) > 1 and column != value
        ]
        spare = [c for c in self.spare if c != value] + (self.time if request.timed is None else [])
        spare += [c for c in listed_in_where if c not in self.down.values()]
        # A fixed member that is a number, as in C[age, age, 1], only tells entries apart.
        rest = [
            index
            for index, each in enumerate(self.dimensions)
            if index not in self.down and (each.group or not each.numbered)
        ]
        sought = [self.dimensions[index] for index in rest]
        naming = members.naming_columns(table, sought, spare, timed=bool(request.timed))
        self.down |= {rest[index]: column for index, column in naming.items()}
        self.time = [column for column in self.time if column not in self.down.values()]

    @property
    def _positional(self) -> bool:
        return self.request.by == (POSITION,) and self.table.find(POSITION) is None

    def _keep_members(self) -> None:
        """Drop the rows of other members, and note whose each of the rest is."""
        if self.time:
            self._drop_totals()
        table, places = self.table, []
        self.all_rows = table.rows
        for index, column in self.down.items():
            dimension, texts = self.dimensions[index], table.texts(column)
            named = ((text, dimension.names.find(text)) for text in dict.fromkeys(texts))
            at = {text: _OTHER if place is None else place for text, place in named}
            if "" in at and (self.time or self.request.combine or len(self.down) > 1):
                row = table.row_with(column, "")
                problem = f"the cell is empty. Name the row's {dimension.group or 'member'}."
                raise table.error(row, column, problem)
            for place in sorted(set(range(len(dimension.texts))) - set(at.values()))[:1]:
                wanted, what = dimension.texts[place], f"row in {table.label(column)}"
                raise members.unnamed_member(table, wanted, list(at), dimension, what)
            places.append([at[text] for text in texts])
        self.keys = list(zip(*places, strict=True)) if places else [()] * len(table.rows)
        self.keep([_OTHER not in key for key in self.keys])

    def _drop_totals(self) -> None:
        """Drop the rows that have "Total" for a time, or for a member and no time."""
        table, texts = self.table, self.table.texts(self.time[0])
        blank = [row for row, text in zip(table.rows, texts, strict=True) if not text]
        totals = {row.line for row in blank if any(TOTAL.fullmatch(str(c)) for c in row.cells)}
        words = {text for text in set(texts) if TOTAL.fullmatch(text)}
        pairs = zip(table.rows, texts, strict=True)
        if rows := [row for row, text in pairs if text not in words and row.line not in totals]:
            self.table = table.with_rows(rows)

    def keep(self, kept: Sequence[bool]) -> None:
        """Drop each row for which `kept` is false."""
        if not all(kept):
            rows = (row for row, keep in zip(self.table.rows, kept, strict=True) if keep)
            self.table = self.table.with_rows(rows)
            self.keys = [key for key, keep in zip(self.keys, kept, strict=True) if keep]

    def _lengthen(self) -> int:
        """Turn a column for each time into a row for each. Returns the new column of values."""
        table, across = self.table, self.across
        check_size(len(table.rows) * len(across), 0, 0, table.origin)
        times = [re.sub(r"^X(?=\d)", "", table.heading(column)) for column in across]
        kept = [column for column in range(table.width) if column not in across]
        heading = table.heading(0) if stated_unit(table.heading(0)) else ""
        if all(map(month_number, times)):
            heading = "month"
        elif all(time.isdecimal() and int(time) in CALENDAR_YEARS for time in times):
            heading = "year"
        rows = []
        for row in table.rows:
            first = tuple(row.cell(column) for column in kept)
            pairs = zip(times, across, strict=True)
            rows += [Row(row.line, (*first, t, row.cell(c)), row.hidden) for t, c in pairs]
        header = (*(table.heading(column) for column in kept), heading, "values")
        self.table = replace(table, header=header, rows=tuple(rows), every_row=())
        self.keys = [key for key in self.keys for _ in across]
        self.taken = {kept.index(column) for column in self.taken if column in kept}
        self.down = {index: kept.index(column) for index, column in self.down.items()}
        self.time, self.across = [len(kept)], []
        self.request = replace(self.request, timed=True)
        return len(kept) + 1

    def _headed_columns(self, value: int | None) -> tuple[tuple[int, ...], dict[Places, int]]:
        """The dimensions whose members head columns, and those columns."""
        request = self.request
        rest = {index: self.dimensions[index] for index in self.free if index not in self.down}
        if value is not None or not rest or self._positional:
            return (), {}
        stem = request.name if request.column is None else as_text(request.column)
        # Of two subscripts over one group, the second is the one that runs across.
        if len(rest) == 2 and len({each.members for each in rest.values()}) == 1:
            pair = members.headed_columns(self.table, rest, self.spare, stem, bare_too=True)
            if len(pair[0]) == 2:
                return pair
            del rest[min(rest)]
        bare_too = request.column is None
        return members.headed_columns(self.table, rest, self.spare, stem, bare_too=bare_too)

    def _is_timed(self, headed: tuple[int, ...]) -> bool:
        request = self.request
        if request.timed is not None:
            return request.timed
        if not self.free:  # a series, unless the entry picks a single value out of the table
            return bool(self.time) or not (request.where or request.combine or self.down)
        named = len({*self.down, *headed} & set(self.free)) == len(self.free)
        repeated = len(set(self.keys)) < len(self.keys)
        varies = bool(self.time) and len(set(self.table.texts(self.time[0]))) > 1
        # Of several years' rows, one year's is as likely to be meant as a series.
        yearly = varies and stated_unit(self.table.heading(self.time[0])) == "year"
        return named and repeated and varies and not (request.combine or yearly)

    def _settle_time(self, value: int | None, columns: Mapping[Places, int]) -> None:
        table = self.table
        if not self.time:
            spare = [column for column in self.spare if column not in (value, *columns.values())]
            if (age := table.find("age")) in spare:  # time, to a model of a cohort
                spare = [age]
            alone = len(spare) <= 1 + (value is None and not columns)
            if table.header and not alone:
                raise InputError(
                    f"{table.origin} has no column headed t or time. "
                    f'Say which of {listed(table.header)} holds the times, with time = "...".'
                )
            self.time = spare[:1] if table.header else [0]
        if not self.time or self.time[0] == value or (not self.spare and not columns):
            raise InputError(
                f"{table.origin} has no time column beside the values. Add one, headed t or time."
            )
        if len(self.time) == 1:
            self.time = with_year(table, self.time[0], self.request.rules.clock)

    def _by_position(
        self,
        left: list[int],
        value: int | None,
        headed: tuple[int, ...],
        columns: dict[Places, int],
    ) -> tuple[tuple[int, ...], dict[Places, int]]:
        """Give the dimensions that nothing names to the rows, or the columns, in order."""
        table, request = self.table, self.request
        numeric = [column for column in self.spare if not holds_text(table, column)]
        by_rows = not self.down and not (len(table.rows) == 1 and len(left) == 1 and not headed)
        by_rows |= not self.down and (
            value is not None or len(self.dimensions[left[0]].members) == 1
        )
        by_columns = len(left) > by_rows
        if len(left) > by_rows + 1 or (by_columns and (headed or request.column is not None)):
            raise InputError(
                f"{table.origin} does not name the members of {self.dimensions[left[-1]].group}. "
                'Name their column with by = "...". A table without one gives a column for one '
                'group, or a matrix for two: for more, give each an entry, like "C[age, age, 1]".'
            )
        if by_rows:
            self._rows_in_order(left[0], headed, columns, numeric)
        if not by_columns:
            return headed, columns
        dimension = self.dimensions[left[-1]]
        twins = [d for d in self.down if self.dimensions[d].members == dimension.members]
        order = list(range(len(dimension.members)))
        if twins and not by_rows and len(self.all_rows) == len(numeric):
            named = [
                dimension.names.find(as_text(r.cell(self.down[twins[0]]))) for r in self.all_rows
            ]
            order = [named.index(place) for place in order]
        elif len(numeric) != len(order) or (twins and len(self.all_rows) != len(order)):
            raise self._misshapen(len(numeric))
        labels = [table.heading(column) for column in numeric]
        if not self._positional:
            members.check_unnamed(table, labels, dimension, "columns")
        return (left[-1],), {(place,): numeric[at] for place, at in enumerate(order)}

    def _rows_in_order(
        self, index: int, headed: tuple[int, ...], columns: dict[Places, int], numeric: list[int]
    ) -> None:
        table, dimension = self.table, self.dimensions[index]
        table.check_no_total()
        if (names := members.name_column(table, self.spare)) is not None and not self._positional:
            members.check_unnamed(table, table.texts(names), dimension, "rows")
        order: list[int | None] = list(range(len(dimension.members)))
        if [self.dimensions[each].members for each in headed] == [dimension.members]:
            # A square matrix has one order for both sides.
            self._check_complete(headed, columns)
            side = numeric if len(numeric) == len(table.rows) else sorted(columns.values())
            owners = {column: place for (place,), column in columns.items()}
            order = [owners.get(column) for column in side]
        if len(order) != len(table.rows):
            raise self._misshapen(len(numeric))
        self.down[index] = _IN_ORDER
        self.keys = [(place or 0,) for place in order]
        self.keep([place is not None for place in order])

    def _misshapen(self, width: int) -> InputError:
        groups = [self.dimensions[index] for index in self.free]
        rows, (down, *across) = len(self.all_rows), groups
        shape, wanted = f"{rows} rows", f"{len(down.members)}: one for each member of {down.group}"
        if across:
            shape = f"a {rows} by {width} matrix"
            wanted = (
                f"a {len(down.members)} by {len(across[0].members)} matrix: a row for each member "
                f"of {down.group} and a column for each of {across[0].group}"
            )
        elif rows == 1:
            shape = f"a row of {width} values"
        return InputError(
            f"wrong shape: found {shape} in {self.table.origin}, but it needs {wanted}. If a "
            'column names the members, give it with by = "...". For time series, add time = "...".'
        )

    def _no_columns(self, dimension: Dimension) -> InputError:
        text = dimension.texts[0]
        return InputError(
            f"{self.table.origin} has no column headed {quoted(text)} or "
            f"{quoted(f'{self.request.name}_{text}')}, and no row names it. Give each member of "
            f"{dimension.group} a column or rows of its own."
            + ' For one series for all, give column = "...".'
            * (not self.request.combine)
        )

    def _check_complete(self, headed: tuple[int, ...], columns: Mapping[Places, int]) -> None:
        chosen = [self.dimensions[index] for index in headed]
        for at in product(*(range(len(each.members)) for each in chosen)) if headed else ():
            if at not in columns:
                wanted = "_".join(each.texts[i] for each, i in zip(chosen, at, strict=True))
                labels = [self.table.heading(c) for c in self.spare if c not in columns.values()]
                raise members.unnamed_member(self.table, wanted, labels, chosen[0], "column")

    def _value_column(self, value: int | None) -> int:
        request, table, spare = self.request, self.table, self.spare
        if value is not None:
            return value
        if request.column is not None:
            return find_column(table, request.column)
        fixed = [each.members[0] for each in self.dimensions if not each.group]
        names = [name for name in ("_".join((request.name, *fixed)), "_".join(fixed)) if name]
        if len(spare) != 1 and (named := table.find(*names, request.name)) in spare:
            return named
        numeric = [c for c in spare if not holds_text(table, c)]
        if self.time:
            numeric = [
                c for c in numeric if folded(table.heading(c)) not in ("periodid", "periodcode")
            ]
        for choice in (spare, numeric):
            if len(choice) == 1:
                return choice[0]
        raise InputError(
            f"{table.origin} has {len(numeric)} columns of values"
            + (
                f" ({listed(table.heading(c) for c in numeric)})"
                if table.header and numeric
                else ""
            )
            + '. Say which with column = "..."'
            + (
                ', or add time = "..." if each is the time series of one member.' * (not self.time)
                or "."
            )
        )
