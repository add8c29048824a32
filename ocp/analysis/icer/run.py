"""Ranking anyone's table of strategies, costs and effects."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace

from ocp.analysis.icer.headings import GAINS, INCREMENTS, basis, choose_columns, has
from ocp.analysis.icer.increments import ROUNDING, CostEffect
from ocp.analysis.icer.misprints import find_misprints
from ocp.analysis.icer.present import Ranking
from ocp.analysis.icer.ranking import check_wtp, rank
from ocp.analysis.icer.result import Source
from ocp.common.arguments import check_texts
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import Sources
from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.expr.tokens import DASHES
from ocp.tables.headings import scale
from ocp.tables.rows import Row
from ocp.tables.structure import REFERENCE
from ocp.tables.table import Table, TableSource, read_table

DO_NOTHING = "Do nothing"
_DASH = re.compile(f"[-{DASHES}]+")
_BASELINE = re.compile(r"(no|none|do nothing|base ?line|status quo|usual care)\b", re.IGNORECASE)


def icer(
    path: TableSource,
    *,
    cost: str | None = None,
    effect: str | None = None,
    burden: str | None = None,
    wtp: float | None = None,
    do_nothing: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Ranking:
    """Rank the rows of a table: a CSV or .xlsx file, or a pandas DataFrame.

    `cost` and `effect` name columns whose headings do not speak for themselves. Name a column in
    which less is better as `burden`: the effect is then what a row averts against the cheapest.
    `do_nothing` adds a row of no cost and no effect, as effects that are averted or gained do
    unasked. `sheet` chooses from a workbook, `decimal` is "." or ",", and `encoding` is such as
    "cp1250". A choice that loses money is remarked on in the result's `notes`, and is warned of.
    If the table has an ICER column, `misprints` lists those that rounding cannot explain.
    """
    ranking = rank_table(
        path,
        cost=cost,
        effect=effect,
        burden=burden,
        wtp=wtp,
        do_nothing=do_nothing,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
    )
    for note in ranking.notes:
        warnings.warn(note, stacklevel=2)
    return ranking


def rank_table(
    path: TableSource,
    *,
    cost: str | None = None,
    effect: str | None = None,
    burden: str | None = None,
    wtp: float | None = None,
    do_nothing: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Ranking:
    """As `icer`, but leaves the notes for the caller to show."""
    check_wtp(wtp)
    check_texts(cost=cost, effect=effect, burden=burden, sheet=sheet, encoding=encoding)
    if effect is not None and burden is not None:
        raise InputError(
            "Rank on an effect (more is better) or a burden (less is better), not both."
        )
    if do_nothing and burden is not None:
        raise InputError(
            "The burden of doing nothing is not known, so --do-nothing cannot go with --burden. "
            "Add that row to the table."
        )
    table = read_table(path, sheet=sheet, decimal=decimal, encoding=encoding, option="--{} {}")
    name_column, cost_column, effect_column = choose_columns(table, cost, effect, burden)
    names = _names(table, name_column)
    if burden is None:
        table = _with_reference_as_zero(table, names, (cost_column, effect_column))
    # A percentage stays one, so that an ICER is the cost of a percentage point.
    cost_scale, effect_scale = (
        max(scale(table.heading(c)), 1) for c in (cost_column, effect_column)
    )
    _check_captions(table, (cost_column, effect_column))
    costs = table.numbers(cost_column, cost_scale)
    effects = table.numbers(effect_column, effect_scale)
    # The strategies.csv of `ocp run` has these columns, and so ranks here as it did there.
    cost_errors = _errors(table, cost_scale, "cost_error")
    effect_errors = _errors(table, effect_scale, "effect_error", "burden_error")
    if burden is not None:
        _, reference = min(zip(costs, effects, strict=True))
        effect_errors = [
            error + ROUNDING * max(abs(reference), abs(each))
            for error, each in zip(effect_errors, effects, strict=True)
        ]
        effects = [reference - each for each in effects]
    rows = zip(names, costs, effects, cost_errors, effect_errors, strict=True)
    points = [CostEffect(*row, size=row[0].count("+")) for row in rows]
    # What is averted is averted against something, which is a choice too.
    averted = burden is None and has(table.heading(effect_column), GAINS | INCREMENTS)
    implied = averted and all(p.effect != 0 and p.name != DO_NOTHING for p in points)
    if (do_nothing or implied) and not any(p.cost == p.effect == 0 for p in points):
        points.append(CostEffect(DO_NOTHING, 0.0, 0.0))
    try:
        ranking = rank(points, wtp=wtp)
    except InputError as error:
        raise InputError(f"{table.origin}: {error}") from None
    columns = {
        "name": _source(table, name_column),
        "cost": _source(table, cost_column, cost_scale),
        "effect" if burden is None else "burden": _source(table, effect_column, effect_scale),
    }
    taken = {role: source for role, source in columns.items() if source is not None}
    ranking = replace(ranking, columns=FrozenMap(taken), _sources=Sources.of(path))
    misprints, notes = find_misprints(ranking, table, names)
    return replace(
        ranking, misprints=misprints, notes=(*notes, *(() if burden else _loss(ranking)))
    )


def _source(table: Table, column: int | None, factor: float = 1.0) -> Source | None:
    return None if column is None else Source(column + 1, table.heading(column), float(factor))


def _with_reference_as_zero(table: Table, names: list[str], columns: tuple[int, int]) -> Table:
    """Papers give the row that the others are measured against as "Ref", or as dashes.

    Dashes may also be missing results, so they count only in the first row or one named as such.
    """

    def is_reference(index: int, row: Row) -> bool:
        expected = index == 0 or _BASELINE.match(names[index])
        texts = [str(row.cell(c)) for c in columns if row.cell(c) not in (0, "0")]
        return bool(texts) and all(
            REFERENCE.fullmatch(text) or (expected and _DASH.fullmatch(text)) for text in texts
        )

    references = [index for index, row in enumerate(table.rows) if is_reference(index, row)]
    if len(references) != 1:
        return table
    rows, (index,) = list(table.rows), references
    cells = (0.0 if c in columns else cell for c, cell in enumerate(rows[index].cells))
    rows[index] = rows[index]._replace(cells=tuple(cells))
    return replace(table, rows=tuple(rows))


def _check_captions(table: Table, columns: tuple[int, int]) -> None:
    """Refuse a unit that is stated outside the headings: it does not say of which column."""
    headings = list(map(table.heading, columns))
    for caption in table.captions:
        each = basis(caption) == "person" and has(caption, {"cost"}) and not has(caption, {"and"})
        if each and "person" not in map(basis, headings):
            raise InputError(
                f"{table.origin}: {quoted(caption)} says that the costs are for one person. If the "
                'effects are too, add "(per person)" to both headings. If not, give total costs.'
            )
        if (factor := scale(caption)) > 1 and factor not in map(scale, headings):
            raise InputError(
                f"{table.origin}: {quoted(caption)} says that some numbers stand for {factor:,.0f} "
                f'times as much. Put that in their own heading, like "cost (x{factor:.0f})", or '
                "delete it if it is not about the costs or the effects."
            )


def _loss(ranking: Ranking) -> tuple[str, ...]:
    """A note if the choice loses money, and no row stands for doing nothing."""
    rows = ranking.strategies
    if any(each.effect == 0 or each.cost <= 0 or _BASELINE.match(each.name) for each in rows):
        return ()
    if ranking.recommended is None or (ranking[ranking.recommended].net_benefit or 0) >= 0:
        return ()
    return (
        f"{quoted(ranking.recommended)} has a negative net benefit, and no row does nothing. "
        "If costs and effects are measured against doing nothing, add --do-nothing.",
    )


def _names(table: Table, column: int | None) -> list[str]:
    if column is None:
        return [str(number) for number in range(1, len(table.rows) + 1)]
    names = table.texts(column)
    if "" in names:
        raise table.error(
            table.rows[names.index("")], column, "the strategy has no name. Give one."
        )
    return names


def _errors(table: Table, factor: float, *headings: str) -> list[float]:
    exact = (table.header.index(each) for each in headings if table.header and each in table.header)
    column = next(exact, None)
    return [0.0] * len(table.rows) if column is None else table.numbers(column, factor)
