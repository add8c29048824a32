"""Entries of [uncertainty] that take joint draws from a table, such as a posterior sample."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeAlias

from ocp.common.frozen import FrozenMap
from ocp.common.suggest import listed, quoted
from ocp.errors import InputError
from ocp.expr.tokens import is_name, normal_name
from ocp.model import table_keys
from ocp.model.documents import Document
from ocp.model.entries import check_keys
from ocp.model.groups import Groups, dimensions_of, member_name, read_key
from ocp.model.sections import Distribution
from ocp.tables.filters import find_column, rows_where
from ocp.tables.members import Dimension, holds_text
from ocp.tables.names import Names, loose
from ocp.tables.rows import Cell, Row, as_text, is_missing
from ocp.tables.selection import optional_numbers
from ocp.tables.table import Table

# The parameters and initial values that a model declares: each stem, with its groups if any.
Declared: TypeAlias = Mapping[str, tuple[Dimension, ...]]

# What samplers write beside the parameters, such as Stan's lp__.
_BOOKKEEPING = re.compile(r".*__|\.?(chain|draw|iter(ation)?|sample)", re.IGNORECASE)
_UNIT = re.compile(r" +[(\[][^()\[\]]*[)\]]$")
_VALUES = ("value", "values", ".value", "estimate")
_VARIABLES = ("variable", ".variable", "parameter", "name", "term")
# How Stan, JAGS, PyMC and R write the subscripts of beta_1_2: beta[1,2] or beta.1.2.
_SUBSCRIPTED = re.compile(r"(\w+)(?:\[(.+)\]|\.(.+?)\.?)")


@dataclass(frozen=True)
class Column(Distribution):
    """One name's draws in the entry `table`, whose `unused` columns name nothing in the model."""

    table: str
    draws: tuple[float, ...]
    unused: tuple[str, ...]


def declared(documents: Iterable[Document], groups: Groups, texts: Mapping[str, str]) -> Declared:
    names = (
        name for each in documents for t in ("parameters", "initial") for name in each.get(t, ())
    )
    keys = []
    for name in names:
        with suppress(InputError):  # which building the model reports, with its entry
            keys.append(read_key(name, groups))
    return {key.stem: dimensions_of(key, texts) for key in sorted(keys, key=lambda key: key.size)}


def read_draws(table: Table, entry: Mapping[str, Any], model: Declared) -> dict[str, list[float]]:
    """The columns of numbers, by the names that a model would give them. Each row is whole."""
    if table.header is None:
        raise InputError(f"{table.origin} has no header row. Head each column with its name.")
    table, taken = rows_where(table, table_keys.where(entry))
    table.check_no_total()
    table.check_visible()
    table = _widened(table, entry, taken, model)
    missing = table_keys.missing(entry) or ()
    draws: dict[str, list[float | None]] = {}
    used = []
    for column, (name, known) in _names(table, model).items():
        if name in draws:
            raise InputError(f"{table.origin} has two columns for {quoted(name)}. Remove one.")
        if known:
            if _UNIT.search(table.heading(column)):
                table.check_unscaled(column)
            used.append(name)
            draws[name] = optional_numbers(table, column, 1.0, missing)
        elif not holds_text(table, column):
            with suppress(InputError):  # a column of the sampler's own may hold anything
                draws[name] = optional_numbers(table, column, 1.0, missing)
    rows = [i for i in range(len(table.rows)) if all(draws[name][i] is not None for name in used)]
    if 2 * len(rows) < len(table.rows):
        name = max(used, key=lambda name: draws[name].count(None))
        raise InputError(
            f"{table.origin}: most draws lack a value, above all for {name}. "
            "Fill them in, or remove that column."
        )
    kept = {
        name: [v for i in rows if (v := values[i]) is not None] for name, values in draws.items()
    }
    return {name: values for name, values in kept.items() if len(values) == len(rows)}


def _widened(table: Table, entry: Mapping[str, Any], taken: set[int], model: Declared) -> Table:
    """`table` with a column for each name, if it has a row for each draw and name."""
    by = [find_column(table, each) for each in table_keys.columns(entry, "by")]
    values = [find_column(table, each) for each in table_keys.columns(entry, "column")]
    variable, value = table.find(*_VARIABLES), table.find(*_VALUES)
    if variable is not None and value is not None and holds_text(table, variable):
        by = [variable, *(column for column in by if column != variable)]
    counters = [c for c in range(table.width) if _BOOKKEEPING.fullmatch(table.heading(c))]
    counters = [c for c in counters if not table.heading(c).endswith("__") and c not in by]
    if not by:
        if values:
            raise InputError('column is for a long table of draws. Add by = "...", or remove it.')
        return table
    spare = (c for c in range(table.width) if c not in (*by, *counters, *taken))
    values = values or (
        [value] if value is not None else [c for c in spare if not holds_text(table, c)]
    )
    cells: dict[tuple[Cell, ...], dict[str, Cell]] = {}
    lines: dict[tuple[Cell, ...], int] = {}
    seen: Counter[str] = Counter()
    for row, labels in zip(table.rows, zip(*map(table.texts, by), strict=True), strict=True):
        for column in values:
            alone = len(values) == 1 and table.heading(column) not in model
            stem, *rest = labels if alone else (table.heading(column), *labels)
            rest = [label for label in rest if not is_missing(label)]
            heading = f"{stem}[{','.join(rest)}]" if rest else stem
            seen[heading] += 1
            draw = tuple(row.cell(c) for c in counters) or (float(seen[heading]),)
            if heading in cells.setdefault(draw, {}):
                problem = f"this draw has a value for {quoted(heading)} already. Name the column "
                raise table.error(row, column, f"{problem}that tells them apart in by or where.")
            cells[draw][heading] = row.cell(column)
            lines.setdefault(draw, row.line)
    if not counters and len(set(seen.values())) > 1:
        raise InputError(
            f"{table.origin}: its names have different numbers of draws, and no column headed draw "
            "says which belong together. Add one."
        )
    order = sorted(cells, key=lambda draw: [(len(as_text(each)), as_text(each)) for each in draw])
    rows = (Row(lines[draw], tuple(cells[draw].get(name, "") for name in seen)) for draw in order)
    return replace(table, header=tuple(seen), rows=tuple(rows), every_row=())


def _names(table: Table, model: Declared) -> dict[int, tuple[str, bool]]:
    """For each column that could be a name in a model: that name, and whether this model has it."""
    members = {
        member_name(stem, labels)
        for stem, dimensions in model.items()
        for labels in product(*(each.members for each in dimensions))
    }
    names: dict[int, tuple[str, bool]] = {}
    subscripted: dict[str, dict[int, str]] = {}
    header, cases = table.header or (), Counter(name.casefold() for name in members)
    lower = {name.casefold(): name for name in members if cases[name.casefold()] == 1}
    for column, heading in enumerate(header):
        name = normal_name(_UNIT.sub("", heading))
        if name not in members and len(name) > 1 and lower.get(name.casefold()) not in header:
            name = lower.get(name.casefold(), name)
        match = _SUBSCRIPTED.fullmatch(name)
        stems = (stem for stem, dimensions in model.items() if dimensions)
        if name in members:
            names[column] = name, True
        elif match and model.get(match[1]):
            subscripted.setdefault(match[1], {})[column] = match[2] or match[3]
        elif stem := max((s for s in stems if name.startswith(f"{s}_")), key=len, default=""):
            subscripted.setdefault(stem, {})[column] = name[len(stem) + 1 :]
            names[column] = name, False
        elif match:
            name = re.sub(r"\W+", "_", name).strip("_")
            names[column] = name, name in members
        else:
            names[column] = name, False
    for stem, subscripts in subscripted.items():
        drawn = {name for name, known in names.values() if known}
        matched = _members(table, stem, model[stem], subscripts, drawn)
        names |= {column: (name, True) for column, name in matched.items()}
    return {column: each for column, each in sorted(names.items()) if is_name(each[0])}


def _members(
    table: Table,
    stem: str,
    dimensions: tuple[Dimension, ...],
    subscripts: Mapping[int, str],
    drawn: set[str],
) -> dict[int, str]:
    """The member of a family for each column's subscripts: by name, or else by number."""
    places = list(product(*(range(len(each.members)) for each in dimensions)))
    labels = [tuple(d.members[i] for d, i in zip(dimensions, at, strict=True)) for at in places]
    spellings = (
        product(*(d.spellings[i] for d, i in zip(dimensions, at, strict=True))) for at in places
    )
    by_name = Names([[" ".join(each) for each in spelt] for spelt in spellings])
    positions = {column: by_name.find(text) for column, text in subscripts.items()}
    given = {column: loose(text) for column, text in subscripts.items()}
    numbers = {text for text in given.values() if text.replace(" ", "").isdecimal()}
    for first in (0, 1):  # PyMC counts members from 0, and Stan from 1
        counted = {" ".join(str(i + first) for i in at): n for n, at in enumerate(places)}
        if None in positions.values() and numbers == set(counted):
            positions = {column: counted.get(text) for column, text in given.items()}
    names = {c: member_name(stem, labels[at]) for c, at in positions.items() if at is not None}
    drawn = drawn | set(names.values())
    fixed = [name for each in labels if (name := member_name(stem, each)) not in drawn]
    # beta_raw is a quantity of its own, unless members of beta are drawn beside it.
    stray = [c for c in subscripts if c not in names]
    stray = [c for c in stray if len(fixed) < len(labels) or not is_name(table.heading(c))]
    if fixed and stray:
        raise InputError(
            f"{table.origin}: {table.label(stray[0])} names no member of {stem}, and "
            f"{listed(fixed)} would not be drawn. Head it by its member's name, or remove it."
        )
    return names


def is_table(entry: Any) -> bool:
    return isinstance(entry, dict) and "draws" in entry


def columns(table: str, entry: Mapping[str, Any], settable: Collection[str]) -> dict[str, Column]:
    """The columns that name a constant parameter or a state."""
    check_keys(entry, ("draws",))
    draws = entry["draws"]
    if not isinstance(draws, dict) or not all(map(_is_numbers, draws.values())):
        raise InputError("draws need a file, or a list of finite numbers for each name.")
    if len({len(each) for each in draws.values()}) > 1:
        raise InputError("the lists of draws differ in length. Give each name a value in each row.")
    draws = {normal_name(name): tuple(values) for name, values in draws.items()}
    if not any(name in settable for name in draws):
        raise InputError(
            "no column is named after a constant parameter or a state. "
            f"Head the columns with some of {listed(settable)}."
        )
    unused = tuple(n for n in draws if n not in settable and not _BOOKKEEPING.fullmatch(n))
    return {
        name: Column("table", FrozenMap({"rows": float(len(values))}), table, values, unused)
        for name, values in draws.items()
        if name in settable
    }


def _is_numbers(values: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(v, float) for v in values)
