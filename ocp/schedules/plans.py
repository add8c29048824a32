"""A schedule from a plan: a table with a row for each control, member and time, in any order."""

from __future__ import annotations

import math
import os
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing, suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ocp.common.suggest import listed, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.tree import HORIZON
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise, with_ends
from ocp.results.plan import Subject, has_plan, period_times, round_times, subjects
from ocp.results.sampling import ROUNDING
from ocp.schedules.rows import together
from ocp.system.parts import Control
from ocp.tables.dates import is_time, iso, numbered_date, read_date
from ocp.tables.headings import bare
from ocp.tables.names import Names, loose
from ocp.tables.numerals import read_numeral
from ocp.tables.rows import Row, as_text, is_missing
from ocp.tables.table import TOTAL, Table, TableSource, open_table
from ocp.tables.time_columns import check_time_unit, holds_dates
from ocp.tables.times import read_times

SHEET = "Plan"
YES = frozenset({"yes", "y", "true", "on", "oui", "vrai", "si", "sim", "verdadero", "verdadeiro"})
NO = frozenset({"no", "n", "false", "off", "non", "faux", "nao", "falso"})


def is_plan(table: Table) -> bool:
    """Whether it has a column of amounts, and one that names their controls."""
    headings = [bare(each) for each in table.header or ()]
    if "control" not in headings or "amount" not in headings:
        return False
    return any(read_numeral(cell) is None for cell in table.cells(headings.index("control")))


def open_plan(model: Model, path: TableSource) -> Table | None:
    """The plan in a file, if it holds one. Rows that a filter hides are kept: each is needed."""
    if not has_plan(model) or not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        return None
    for sheet in (SHEET, None):
        table = None
        with suppress(InputError):  # which is raised again if it is read as any other table
            table = open_table(path, sheet=sheet, names="control")
        if table and is_plan(table):
            if sheet:
                _check_one_plan(path)
            return table
    return None


def _check_one_plan(path: str | os.PathLike[str]) -> None:
    """Refuse a workbook with a copy of the plan's sheet, which may be the one that was edited."""
    import openpyxl

    with open(path, "rb") as file, closing(openpyxl.load_workbook(file, read_only=True)) as book:
        heads = {
            each.title: [
                {bare(str(cell)) for cell in row}
                for row in each.iter_rows(max_row=10, max_col=30, values_only=True)
            ]
            for each in book.worksheets
        }
    plans = [k for k, rows in heads.items() if any(row >= {"control", "amount"} for row in rows)]
    if len(plans) > 1:
        raise InputError(
            f"{path}: the sheets {listed(map(quoted, plans))} each hold a plan. Keep one in this "
            f"file, under the name {SHEET}."
        )


def read_plan(model: Model, table: Table, needed: Collection[str]) -> Piecewise:
    """The plan's schedule. A control that is not `needed` is off where it has no row.

    Raises InputError, which names the row, at the first that the model does not allow.
    """
    return _Reader(model, table).schedule(set(needed))


class _Entry(NamedTuple):
    """A row as read. Its time is None if that cell is empty."""

    row: Row
    time: float | None
    amount: float


class _Reader:
    def __init__(self, model: Model, table: Table) -> None:
        self._model, self._table = model, table
        horizon = model.system.stated_horizon()
        self._end = horizon.max
        self._subjects = subjects(model)
        self._rules = {
            name: model.controls[model.grouping.pulsed.get(name, (name,))[0]]
            for name in self._subjects
            if name not in model.costs
        }
        if horizon.free:
            self._subjects[HORIZON] = Subject(HORIZON, None, "final time")
            self._rules[HORIZON] = horizon.decision
        self._members: dict[str, list[str]] = defaultdict(list)
        for name, subject in self._subjects.items():
            self._members[subject.name].append(name)
        labels = {each.name: each.label for each in self._subjects.values()}
        uses = Counter(labels.values())
        self._stems = list(labels)
        self._by_stem = Names([[each] for each in labels])
        self._by_label = Names([[each] * (uses[each] == 1) for each in labels.values()])
        self._by_member = {stem: self._member_names(stem) for stem in labels}

        control, amount = table.find("control"), table.find("amount")
        assert control is not None and amount is not None
        self._control, self._amount = control, amount
        self._member, self._label = table.find("member"), table.find("intervention")
        self._date, time = table.find("date"), table.find("time", "t")
        self._time = self._date if time is None else time
        self._dated = False
        table.log_columns({"control": control, "amount": amount})

    def schedule(self, needed: set[str]) -> Piecewise:
        model, entries = self._model, self._entries()
        if HORIZON in self._rules:
            self._end = self._amounts(HORIZON, entries, [0.0], [self._rules[HORIZON]], True)[0]
        values, parts = {HORIZON: self._end} if HORIZON in self._rules else {}, {}
        for name, rule in self._rules.items():
            if name == HORIZON or name in model.grouping.pulsed:
                continue
            if rule.constant:
                values[name] = self._amounts(name, entries, [0.0], [rule], name in needed)[0]
            elif rule.step:
                starts = period_times(rule.step, self._end)
                rules = [rule] * len(starts)
                amounts = self._amounts(name, entries, starts.tolist(), rules, name in needed)
                parts[name] = Piecewise(np.append(starts, self._end), amounts[:, None, None])
            elif entries[name] or name in needed:
                parts[name] = self._curve(name, entries[name])
        times = round_times(model, values)
        for name, rounds in model.grouping.pulsed.items():
            due, rules = [times[z] for z in rounds], [model.controls[z] for z in rounds]
            amounts = self._amounts(name, entries, due, rules, not needed.isdisjoint(rounds))
            values.update(zip(rounds, amounts.tolist(), strict=True))
        parts |= {z: Piecewise.constant(self._end, np.array([v])) for z, v in values.items()}
        return together(model, parts, self._end)

    def _entries(self) -> dict[str, list[_Entry]]:
        """The rows of each control as it is written."""
        table, named = self._table, dict[Row, str]()
        for row in table.rows:
            # A decimal comma without quotes would move the amount's decimals into the next column.
            if table.delimiter == "," and len(row.cells) + self._spills(row) > table.width:
                problem = "the row has more cells than the header. Write 0.5, and not 0,5."
                raise table.error(row, self._amount, problem)
            if name := self._name(row):
                named[row] = name
        amounts, times = self._numbers(named), self._times(list(named))
        entries: dict[str, list[_Entry]] = defaultdict(list)
        for row, name in named.items():
            entries[name].append(_Entry(row, times.get(row), amounts[row]))
        return entries

    def _spills(self, row: Row) -> bool:
        """Whether a row fills every column and has an empty cell after, unlike the others."""
        first, last = self._table.rows[0], self._table.rows[-1]
        return row.size > max(min(first.size, last.size), self._table.width)

    def _text(self, row: Row, column: int | None) -> str:
        return "" if column is None else as_text(row.cell(column))

    def _stem(self, text: str) -> str | None:
        place = self._by_stem.find(text)
        place = self._by_label.find(text) if place is None else place
        return None if place is None else self._stems[place]

    def _member_names(self, stem: str) -> Names:
        family, spellings = self._model.grouping.families.get(stem), []
        for name in self._members[stem]:
            text = self._subjects[name].member or ""
            own = [text, f"'{text}"]  # as a CSV file marks text that starts like a formula
            if family and name in family.members:
                own.append("_".join(family.members[name]))
                own += [f"{axis.group} {text}" for axis in family.key.axes[:1] if text.isdecimal()]
            spellings.append(own)
        return Names(spellings)

    def _name(self, row: Row) -> str:
        """The control that a row sets, or "" for a total, a note or a cost's own row."""
        table, text = self._table, self._text(row, self._control)
        amount, member = row.cell(self._amount), self._text(row, self._member)
        if (stem := self._stem(text)) is None:
            unset = all(self._text(row, each) == "" for each in (self._member, self._time))
            if (unset and (amount == "" or not text)) or (TOTAL.fullmatch(text) and not member):
                return ""
            known = dict.fromkeys(self._subjects[each].name for each in self._rules)
            problem = f"there is no control {quoted(text)}." if text else "the cell is empty."
            raise table.error(row, self._control, problem + suggestion(text, known))
        members = self._members[stem]
        if members[0] not in self._rules:
            if not is_missing(amount) and (not (n := read_numeral(amount)) or n.point or n.comma):
                problem = f"{stem} is a cost, and not a control. Leave its amount empty."
                raise table.error(row, self._amount, problem)
            return ""
        labelled = self._by_label.find(label := self._text(row, self._label))
        if self._label is not None and labelled is not None and self._stems[labelled] != stem:
            problem = f"{quoted(label)} is not the control {stem}. Change only the amounts."
            raise table.error(row, self._label, problem)
        place = self._by_member[stem].find(member)
        if not self._subjects[members[0]].member and is_missing(member):
            place = 0
        if place is None:
            texts = [each for name in members if (each := self._subjects[name].member)]
            problem = f"{stem} has no member {quoted(member)}.{suggestion(member, texts)}"
            if not texts:
                problem = f"{stem} has no members. Leave the cell empty."
            elif not member:
                problem = f"{stem} needs a member, such as {quoted(texts[0])}, in a column member."
            raise table.error(row, self._control if self._member is None else self._member, problem)
        return members[place]

    def _numbers(self, named: Mapping[Row, str]) -> dict[Row, float]:
        """Each row's amount. Yes and no are read where a control has only two values."""
        amounts, column = {}, self._amount
        for row, name in named.items():
            rule, cell, who = self._rules[name], row.cell(column), self._who(name)
            word, others = loose(as_text(cell)), [each for each in rule.values if each != rule.off]
            problem = ""
            if word in NO or (word in YES and len(others) == 1):
                amounts[row] = rule.off if word in NO else others[0]
            elif word in YES:
                problem = f"{quoted(cell)} does not say how much. {who} {_allowed(rule)}."
            elif cell == "" and not (rule.constant or rule.step or rule.values):
                problem = (
                    f"{who} varies freely in time, which this plan leaves out. Write one amount "
                    "for all times, or give the control a step, or use trajectory.csv instead."
                )
            elif cell == "":
                problem = f"the cell is empty. Off is written as {rule.off:g}."
            elif (numeral := read_numeral(cell)) and numeral.percent and 100 <= rule.max < math.inf:
                problem = f"{who} {_allowed(rule)}, so a percentage is ambiguous. Leave out the %."
            if problem:
                raise self._table.error(row, column, problem)
        if rows := [row for row in named if row not in amounts]:
            own = self._table.with_rows(rows)
            own.check_unscaled(column)
            amounts.update(zip(rows, own.numbers(column), strict=True))
        return amounts

    def _times(self, rows: Sequence[Row]) -> dict[Row, float]:
        """The time of each row that has one. Numbers and dates may be mixed."""
        times: dict[Row, float] = {}
        if (column := self._time) is None:
            return times
        calendar, kinds = self._model.calendar, defaultdict(list)
        for row in (each for each in rows if not is_missing(each.cell(column))):
            kinds[is_time(row.cell(column))].append(row)
        for own in map(self._table.with_rows, kinds.values()):
            if holds_dates(own, column, calendar):
                self._dated = True
            else:
                check_time_unit(own, column, self._model.time_unit)
            times.update(zip(own.rows, read_times(own, column, calendar), strict=True))
        return times

    def _amounts(
        self,
        name: str,
        entries: Mapping[str, Sequence[_Entry]],
        due: Sequence[float],
        rules: Sequence[Control],
        needed: bool,
    ) -> Array:
        """A control's amount at each of the times that are `due`, each of which has its rule."""
        times, taken = np.array(due), dict[int, Row]()
        amounts, order = np.array([each.off for each in rules]), np.argsort(times, kind="stable")
        rising = times[order]
        for entry in entries[name]:
            places = order[self._matches(name, entry, rising)].tolist()
            if (place := next((k for k in places if k not in taken), None)) is None:
                raise self._repeated(name, entry.row, taken[places[0]])
            self._check_date(entry.row, due[place])
            taken[place], amounts[place] = entry.row, self._checked(name, entry, rules[place])
        if needed and len(taken) < len(due):
            raise self._missing(name, next(t for k, t in enumerate(due) if k not in taken))
        return amounts

    def _matches(self, name: str, entry: _Entry, due: Array) -> slice:
        """The row's place among the rising times that are `due`: several, if those coincide."""
        if entry.time is None and len(due) == 1:
            return slice(1)
        problem = "the cell is empty"
        if (time := entry.time) is not None:
            after = int(np.searchsorted(due, time))
            nearest = min(due[max(after - 1, 0) : after + 1], key=lambda each: abs(each - time))
            slack, calendar = ROUNDING * max(abs(nearest), 1e-9), self._model.calendar
            if self._dated and calendar:
                later = due[min(after, len(due) - 1)]
                if calendar.date(later).date() == calendar.date(time).date():
                    nearest, slack = later, math.inf
            if abs(nearest - time) <= slack:
                ends = nearest + 1e-11 * abs(nearest) * np.array([-1, 1])
                return slice(np.searchsorted(due, ends[0]), np.searchsorted(due, ends[1], "right"))
            problem = f"{self._text(entry.row, self._time)} is not one of its times"
        raise self._table.error(
            entry.row,
            self._control if self._time is None else self._time,
            f"{self._who(name)} is set at t = {listed(f'{each:.10g}' for each in due)}, and "
            f"{problem}. Write one of those, or change them in the model.",
        )

    def _curve(self, name: str, entries: Sequence[_Entry]) -> Piecewise:
        """A control that may change at any time. Lines join its rows, unless it has values."""
        rule, rows, end = self._rules[name], dict[float, _Entry](), self._end
        for entry in entries:
            time = entry.time or 0.0
            if not 0 <= time <= end * (1 + ROUNDING):
                assert self._time is not None
                problem = f"{time:g} is outside the horizon, which runs from 0 to {end:g}."
                raise self._table.error(entry.row, self._time, problem)
            if rows.setdefault(time, entry) is not entry:
                raise self._repeated(name, entry.row, rows[time].row)
            self._check_date(entry.row, time)
        if 0 not in rows:
            raise self._missing(name, 0.0)
        times = np.array(sorted(rows))
        amounts = np.array([self._checked(name, rows[time], rule) for time in times.tolist()])
        within = times < end * (1 - 1e-11)
        if rule.values or len(times) == 1:
            return Piecewise(with_ends(times[within][1:], end), amounts[within, None, None])
        if times[-1] < end * (1 - ROUNDING):
            raise self._missing(name, end)
        values = np.append(amounts[within], np.interp(end, times, amounts))
        return Piecewise.lines(np.append(times[within], end), values[:, None])

    def _checked(self, name: str, entry: _Entry, rule: Control) -> float:
        """The allowed amount that the row's is, to within rounding."""
        amount = entry.amount
        inner = [min(max(amount, rule.min), rule.max)]
        nearest = min([*(rule.values or inner), rule.off], key=lambda each: abs(each - amount))
        if abs(nearest - amount) > ROUNDING * abs(nearest):
            problem = f"{self._who(name)} {_allowed(rule)}, and not {amount:.10g}."
            raise self._table.error(entry.row, self._amount, problem)
        return nearest

    def _check_date(self, row: Row, time: float) -> None:
        """Refuse a date beside the time that was changed without it, and so would be ignored."""
        calendar, column = self._model.calendar, self._date
        if calendar is None or column is None or column == self._time or row.cell(column) == "":
            return
        cell, due = row.cell(column), calendar.date(time)
        readings: Sequence[datetime | None] = (read_date(cell) or (None, None))[:2]
        if (numeral := read_numeral(cell)) and numeral.point:
            readings = [numbered_date(numeral.point, self._table.epoch)]
        if not any(each and each.date() == due.date() for each in readings):
            raise self._table.error(
                row,
                column,
                f"t = {time:.10g} is on {iso(due)[:10]}, and not {quoted(cell)}. Write that date, "
                "or leave the cell empty. The times of rounds are changed in the model.",
            )

    def _who(self, name: str) -> str:
        stem, member, _ = self._subjects[name]
        return f"{stem} for {member}" if member else stem

    def _repeated(self, name: str, row: Row, earlier: Row) -> InputError:
        problem = f"{self._table.place(earlier)} sets {self._who(name)} at that time too."
        return self._table.error(row, self._control, f"{problem} Remove one of them.")

    def _missing(self, name: str, time: float) -> InputError:
        return InputError(
            f"{self._table.origin} has no row for {self._who(name)} at t = {time:.10g}. Add it: "
            f"a plan has every row, and off is written as {self._rules[name].off:g}."
        )


def allowed_amounts(rule: Control) -> str:
    """Such as "0 or 0.8", or "0 to 0.85"."""
    if rule.values:
        *others, last = (f"{each:.10g}" for each in rule.values)
        return " or ".join(filter(None, [", ".join(others), last]))
    if math.isfinite(rule.max - rule.min):
        return " to ".join(dict.fromkeys([f"{rule.min:.10g}", f"{rule.max:.10g}"]))
    if math.isfinite(rule.min):
        return f"{rule.min:.10g} or more"
    return f"{rule.max:.10g} or less" if math.isfinite(rule.max) else "any number"


def _allowed(rule: Control) -> str:
    return f"may be {allowed_amounts(rule)}"
