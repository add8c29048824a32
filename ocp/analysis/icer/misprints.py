"""A table's own ICERs, checked against its costs and effects by interval arithmetic."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from ocp.analysis.icer.headings import ratio_columns
from ocp.analysis.icer.result import Misprint, RankingData
from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.report.text import some
from ocp.tables.headings import scale, stated_factor
from ocp.tables.numerals import read_numeral
from ocp.tables.rows import Cell
from ocp.tables.table import Table

ORIGIN = ""  # no cost and no effect, against which papers give their first ICER
FEWEST_DIGITS = 2  # so 3000 may be rounded from 3049, but not from 3400
FLOATING = 1e-13  # relative: what a program that printed every digit may have lost
_DIGITS = re.compile(r"\d[\d.,'’ ]*")
# What may follow a ratio: a footnote's mark, a unit, or a word such as "(dominated)".
_REMARK = re.compile(r"(?<=\d) ?(?:[*†‡§ᵃᵇᶜᵈ]+|(?:/|per )\D+|[(\[]\D+[)\]])$")


class Rounded(NamedTuple):
    """A number as printed, and the most by which rounding moved it."""

    value: float
    error: float = 0.0

    def less(self, other: Rounded) -> tuple[float, float]:
        """The least and the greatest that the difference can be."""
        difference, error = self.value - other.value, self.error + other.error
        return difference - error, difference + error


class _Rows(NamedTuple):
    """Each strategy's cost and effect as printed. A burden is here a negative effect."""

    costs: Mapping[str, Rounded]
    effects: Mapping[str, Rounded]

    def explain(self, icer: Rounded, name: str, against: str) -> bool:
        """Whether some numbers that would print as these do have extra cost = ICER × extra effect.

        Papers cut a ratio short as often as they round it, so both are allowed.
        """
        low, high = self.costs[name].less(self.costs[against])
        outward = math.copysign(icer.error, icer.value)
        products = [
            ratio * extra
            for ratio in (icer.value - outward, icer.value + 2 * outward)
            for extra in self.effects[name].less(self.effects[against])
        ]
        return min(products) <= high and low <= max(products)

    def icer(self, name: str, against: str) -> float | None:
        extra = self.effects[name].value - self.effects[against].value
        return (self.costs[name].value - self.costs[against].value) / extra if extra else None


def find_misprints(
    ranking: RankingData, table: Table, names: Sequence[str]
) -> tuple[tuple[Misprint, ...] | None, list[str]]:
    """The misprints of the table's ICER column, or None if it has none to check; and notes.

    Of several such columns, and of the units that one may be in, the best fit is taken.
    """
    columns = ranking.columns
    cost, effect = columns["cost"], columns.get("effect") or columns["burden"]
    verdicts, unread = [], []
    for column in ratio_columns(table, effect.number - 1):
        try:
            printed, skipped = _printed_icers(table, column, names)
        except InputError as error:
            unread.append(f"The table's own ICERs were not checked. {error}")
            continue
        if skipped:
            unread.append(f"These ICERs were not checked, as they are no numbers: {some(skipped)}.")
        # A ratio of costs in millions may be in millions too, without saying so.
        per = effect.scale / (100 if table.in_percent(effect.number - 1) else 1)
        units = [stated_factor(table.heading(column)), cost.scale / per, cost.scale, 1 / per]
        units = list(dict.fromkeys(units if scale(table.heading(column)) == 1 else units[:1]))
        rows = _rows(ranking, table, names)
        verdicts += [_judged(ranking, rows, printed, unit) for unit in units if printed]
    if not verdicts:
        return None, unread
    misprints, notes = min(verdicts, key=lambda verdict: len(verdict[0]))
    return misprints, [*notes, *unread]


def _judged(
    ranking: RankingData, rows: _Rows, printed: Mapping[str, Rounded], unit: float
) -> tuple[tuple[Misprint, ...], list[str]]:
    """The misprints if the `printed` ICERs are in this `unit`, and a note if they are ACERs."""
    icers = {name: Rounded(each.value * unit, each.error * unit) for name, each in printed.items()}
    idle = min(ranking.strategies, key=lambda each: (abs(each.effect), each.cost))
    final, first, *others = _comparators(ranking, origin=bool(idle.effect))
    fair = {
        name: {each[name] for each in (final, first, *others) if name in each} for name in icers
    }
    wrong = [n for n, icer in icers.items() if not any(rows.explain(icer, n, b) for b in fair[n])]

    def misfits(comparators: Mapping[str, str]) -> list[str]:
        return [
            name
            for name, icer in icers.items()
            if name not in comparators or not rows.explain(icer, name, comparators[name])
        ]

    # A correction keeps to the round that the rest of the column follows.
    meant = {**first, **final} if len(misfits(final)) <= len(misfits(first)) else {**final, **first}
    notes = []
    for base in dict.fromkeys([ORIGIN if idle.effect else idle.name, ranking.strategies[0].name]):
        common = {name: base for name in icers if name != base}
        if len(misfits(common)) < min(len(wrong), len(icers) / 2):
            meant, wrong = common, misfits(common)
            notes = [
                f"The table's own ICERs are all against {quoted(base) if base else 'doing nothing'}"
                ". A choice needs those below, each against the next best strategy."
            ]
    misprints = []
    for name in wrong:
        computed = rows.icer(name, meant[name]) if name in meant else None
        against = None if computed is None else meant[name] or "doing nothing"
        misprints.append(Misprint(name, printed[name].value, computed and computed / unit, against))
    return tuple(misprints), notes


def _comparators(ranking: RankingData, origin: bool) -> Iterator[dict[str, str]]:
    """Each strategy's comparator on the frontier, in the first round, and in other usual orders.

    With an `origin`, the first of each order is compared with that.
    """
    by_cost = ranking.by_cost()
    orders = [
        ranking.frontier,
        [each.name for each in sorted(by_cost, key=lambda each: each.effect)],
        [each.name for each in by_cost],
        [each.name for each in by_cost if each.dominance not in ("dominated", "tied")],
        *(list(each.icers) for each in ranking.eliminations),
    ]
    for order in orders:
        yield {name: before for before, name in pairwise([*[ORIGIN] * origin, *order])}
    # A dominated strategy may be set against the one that beats it, or the frontier's last below.
    yield {each.name: each.against[0] for each in by_cost if each.against}
    below, last = {}, ranking.frontier[0]
    for each in by_cost[1:]:
        below[each.name] = last
        last = each.name if each.dominance == "frontier" else last
    yield {name: other for name, other in below.items() if name != other}


def _rows(ranking: RankingData, table: Table, names: Sequence[str]) -> _Rows:
    def column(role: str) -> dict[str, Rounded]:
        source = ranking.columns[role]
        return dict(zip(names, _rounded(table, source.number - 1, source.scale), strict=True))

    costs = column("cost")
    if "burden" in ranking.columns:
        return _Rows(
            costs, {n: Rounded(-each.value, each.error) for n, each in column("burden").items()}
        )
    # A row that was added, as for doing nothing, is exact. So are the zeros of a baseline.
    exact = dict.fromkeys([ORIGIN, *(each.name for each in ranking.strategies)], Rounded(0.0))
    effects = column("effect")
    costs = {n: each for n, each in costs.items() if each.value or effects[n].value}
    return _Rows(exact | costs, exact | {n: each for n, each in effects.items() if each.value})


def _printed_icers(
    table: Table, column: int, names: Sequence[str]
) -> tuple[dict[str, Rounded], list[str]]:
    """The ratio of each strategy that has one, and the cells with digits that are no number.

    A 0 is left out, since papers put it where there is no ratio.
    """

    def bare(cell: Cell) -> Cell:
        return _REMARK.sub("", cell) if isinstance(cell, str) else cell

    rows, skipped = {}, []
    for name, row in zip(names, table.rows, strict=True):
        if read_numeral(cell := bare(row.cell(column))):
            rows[name] = row._replace(cells=(*row.cells[:column], cell))
        elif re.match(r"\W*\d", str(cell)):
            skipped.append(quoted(cell))
    numeric = replace(table, rows=tuple(rows.values()), every_row=table.rows)
    pairs = zip(rows, _rounded(numeric, column), strict=True)
    return {name: icer for name, icer in pairs if icer.value}, skipped


def _rounded(table: Table, column: int, factor: float = 1.0) -> list[Rounded]:
    """The column's numbers times `factor`, each good to half of its last significant digit.

    Zeros that end a whole number may stand for lost digits, if the rest of the column agrees.
    """
    matches = (_DIGITS.search(text) for text in table.texts(column))
    digits = [re.sub(r"\D", "", match[0]) if match else "0" for match in matches]
    significant = max([FEWEST_DIGITS, *(len(each.strip("0")) for each in digits)])
    shared = min((len(each) - len(each.rstrip("0")) for each in digits if int(each)), default=0)
    numbers = []
    for value, text in zip(table.numbers(column, factor), digits, strict=True):
        last = abs(value) / int(text) if value else factor * 10.0 ** (1 - len(text))
        if value and last > factor / 2:
            length = len(text.lstrip("0"))
            last *= 10 ** max(0, length - significant, min(shared, length - FEWEST_DIGITS))
        numbers.append(Rounded(value, last / 2 + FLOATING * abs(value)))
    return numbers
