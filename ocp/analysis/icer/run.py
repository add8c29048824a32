"""Ranking anyone's table of strategies, costs and effects.

Which columns of a table hold the strategies' names, costs and effects.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from ocp.analysis.icer.ranking import ROUNDING, CostEffect, Ranking, Source, check_wtp, rank
from ocp.common.arguments import check_texts
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import Sources
from ocp.common.suggest import listed, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.tokens import DASHES
from ocp.tables.headings import (
    NAME_HEADINGS,
    bare,
    denominator,
    folded,
    is_transformed,
    scale,
    words,
)
from ocp.tables.numerals import read_numeral
from ocp.tables.rows import Row
from ocp.tables.structure import REFERENCE
from ocp.tables.table import Table, TableSource, read_table

# Headings that say what a column is, the plainest first. DALYs could be incurred or averted.
COSTS = ("cost", "costs", "total cost", "total costs", "cost total")
EFFECTS = (
    *("effect", "effects", "effectiveness", "total effect", "averted", "benefit"),
    *("qalys", "qaly", "total qalys", "qalys gained", "life years", "life years gained"),
    *(f"{each} averted" for each in ("infections", "cases", "deaths", "dalys", "burden")),
    *("life year", "total life years"),
)
# Headings that say that a column is the effect, whatever stands beside it.
_THE_EFFECT = ("effect", "effects", "effectiveness", "averted")
# Words of a heading. A harm is better when smaller, unless a word of gain goes with it.
GAINS = {"averted", "avoided", "prevented", "gained", "saved", "reduction", "reduced"}
SUCCESSES = {"detected", "diagnosed", "treated", "cured", "free"}
HARMS = {
    *("daly", "yll", "yld", "death", "case", "infection", "burden", "lost", "loss", "episode"),
    *("mortality", "morbidity", "incidence", "prevalence", "admission", "event", "infected"),
    *("hospitalisation", "hospitalization", "lower", "less", "fewer"),
}
HEALTH = {"qaly", "ly", "lyg", "life", "effect"}
PERSONS = {"person", "capita", "head", "individual", "patient"}
INCREMENTS = {"incremental", "increment", "incr", "marginal", "difference", "delta", "previous"}
# Headings of text that comments on a row and does not name it.
REMARKS = {"status", "dominance", "note", "comment", "remark", "icer", "acer", "source", "ranking"}

_Fault: TypeAlias = Callable[[str], str | None]


def has(heading: str, vocabulary: set[str]) -> bool:
    return any({word, word.removesuffix("s")} & vocabulary for word in words(heading))


def basis(heading: str) -> str:
    """What the amounts under a heading are for each of, such as "person"; or "" for totals."""
    per = denominator(heading).strip("-. ") or "person" * has(heading, {"pp"})
    return "person" if per in PERSONS else per


def choose_columns(
    table: Table, cost: str | None, effect: str | None, burden: str | None
) -> tuple[int | None, int, int]:
    """The columns of names, costs and effects. Whatever is in doubt is refused."""
    if table.header is None:
        raise InputError(
            f"{table.origin}: there is no header to tell the cost from the effect. "
            "Add the line: strategy,cost,effect"
        )
    named_cost = None if cost is None else _named(table, cost, _savings)
    costs = _candidates(table, COSTS)
    if named_cost is None:
        costs = _sound(table, costs, (_savings, _cost_fault), "cost", "--cost")
    if burden is not None:
        effect_column = _named(table, burden, _gain)
    elif effect is not None:
        effect_column = _named(table, effect, _harm)
    else:
        effects = _candidates(table, EFFECTS)
        effects += [
            column
            for column, heading in enumerate(table.header)
            if has(heading, GAINS) and not has(heading, {"cost", "icer", "acer"})
            if column not in effects
        ]
        either = "--effect if more is better, or with --burden if less is"
        effects = _sound(table, effects, (_harm, _amount_fault), "effect", either)
        plain = [column for column in effects if folded(table.heading(column)) in _THE_EFFECT]
        effect_column = _only(table, plain or effects, "effect")
    per = basis(table.heading(effect_column))
    cost_column = _cost_column(table, costs, per) if named_cost is None else named_cost
    if cost_column == effect_column:
        raise InputError(f"{table.origin}: cost and effect must be different columns.")
    if basis(table.heading(cost_column)) != per and not (cost and (effect or burden)):
        raise InputError(
            f"{table.origin}: {table.label(cost_column)} and {table.label(effect_column)} are not "
            "for the same people or period, so their ratio means nothing. Give both as totals. If "
            f"they do match, name both: --cost and {'--burden' if burden else '--effect'}."
        )
    return _name_column(table, (cost_column, effect_column)), cost_column, effect_column


# These three say why a column would rank the wrong way round, and what to do. Or they return None.


def _savings(heading: str) -> str | None:
    counted = _counted(heading)
    if has(counted, GAINS | {"saving"}) and not has(counted, {"net"}):
        return "holds savings, in which more is better. Change their sign, and head them cost"
    return None


def _harm(heading: str) -> str | None:
    if has(_counted(heading), HARMS) and not has(_counted(heading), GAINS | SUCCESSES):
        return (
            "seems to count a harm, in which less is better. Name it with --burden or, if it "
            'counts what is averted, add "averted" to its heading'
        )
    return None


def _gain(heading: str) -> str | None:
    if has(heading, GAINS) or (has(heading, {"qaly"}) and not has(heading, HARMS)):
        return "seems to count a gain, in which more is better. Name it with --effect"
    return None


def _counted(heading: str) -> str:
    """The heading without its denominator."""
    return heading.casefold().rstrip(")]").removesuffix(denominator(heading))


# These three say why a column may not hold totals, or return None. Naming it overrules them.


def _total_fault(heading: str) -> str | None:
    if has(heading, INCREMENTS) or "Δ" in heading or "∆" in heading:
        return "holds increments, which rank rightly only if all are against the same strategy"
    if is_transformed(heading):
        return "holds transformed values, whose differences are not costs or effects"
    return None


def _cost_fault(heading: str) -> str | None:
    if has(denominator(heading), GAINS | HARMS | HEALTH):
        return "holds a ratio of cost to effect, and a ranking needs each strategy's total cost"
    return _total_fault(heading)


def _amount_fault(heading: str) -> str | None:
    per = denominator(heading)
    if has(per, {"cost", "dollar", "usd", "eur", "euro", "gbp", "spent"}) or set(per) & set("$€£"):
        return "holds a ratio of effect to cost, and a ranking needs each strategy's total effect"
    return _total_fault(heading)


def _named(table: Table, name: str, fault: _Fault) -> int:
    column = table.find(name)
    if column is None:
        advice = suggestion(name, table.header or ())
        raise InputError(f"{table.origin}: no column {quoted(name)}.{advice}")
    if reason := fault(table.heading(column)):
        raise InputError(f"{table.origin}: {table.label(column)} {reason}.")
    return column


def _candidates(table: Table, usual: tuple[str, ...]) -> list[int]:
    """The columns with a usual heading, in that order, then those of increments of one."""
    names = [bare(heading) for heading in table.header or ()]
    wanted = [folded(prefix + each) for prefix in ("", "incremental", "Δ") for each in usual]
    return [column for each in wanted for column, name in enumerate(names) if name == each]


def _sound(
    table: Table, columns: list[int], faults: tuple[_Fault, _Fault], role: str, option: str
) -> list[int]:
    """The columns whose headings allow the role. It is an error if there is none."""
    if not columns:
        raise InputError(
            f'{table.origin}: no "{role}" column among {listed(table.header or ())}. '
            f"Name it with {option}."
        )
    reversal, doubt = faults
    if sound := [c for c in columns if not any(fault(table.heading(c)) for fault in faults)]:
        return sound
    heading = table.heading(columns[0])
    advice = f"To rank on it as it is, or on another column, name it with {option}"
    problem = reversal(heading) or f"{doubt(heading)}. {advice}"
    raise InputError(f"{table.origin}: {table.label(columns[0])} {problem}.")


def _cost_column(table: Table, columns: list[int], per: str) -> int:
    """The cost that is `per` the same thing as the effect; or the total, beside its parts."""
    matching = [c for c in columns if basis(table.heading(c)) == per] or columns
    totals = [c for c in matching if has(table.heading(c), {"total"})]
    return _only(table, totals or matching, "cost")


def _only(table: Table, columns: list[int], role: str) -> int:
    first, *others = columns
    for other in others:
        if table.cells(other) != table.cells(first):
            raise InputError(
                f"{table.origin}: {table.label(first)} and {table.label(other)} could each be the "
                f"{role}. Name one with --{role}, or rename them if their headings are the same."
            )
    return first


def _name_column(table: Table, taken: tuple[int, int]) -> int | None:
    """Names stand to the left of the numbers, if anywhere. Without them, rows are numbered."""
    if (column := table.find(*NAME_HEADINGS)) is not None:
        return column
    others = [
        c for c in range(table.width) if c not in taken and not has(table.heading(c), REMARKS)
    ]
    worded = [c for c in others if any(read_numeral(text) is None for text in table.texts(c))]
    distinct = [c for c in worded if len(set(table.texts(c))) == len(table.rows)]
    first = [0] if 0 in others else []
    numbered = [c for c in first if all(text.isdigit() for text in table.texts(c))]
    left = [c for c in (*distinct, *worded) if c < min(taken)]
    return next(iter([*left, *numbered, *distinct, *first]), None)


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
    notes = () if burden else _loss(ranking)
    return replace(ranking, columns=FrozenMap(taken), notes=notes, _sources=Sources.of(path))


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

    found = [index for index, row in enumerate(table.rows) if is_reference(index, row)]
    if len(found) != 1:
        return table
    rows, (index,) = list(table.rows), found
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
