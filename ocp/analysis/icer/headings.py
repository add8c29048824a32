"""Which columns of a table hold the strategies' names, costs and effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from ocp.common.suggest import listed, quoted, suggestion
from ocp.errors import InputError
from ocp.tables.headings import NAME_HEADINGS, bare, denominator, folded, is_transformed, words
from ocp.tables.numerals import read_numeral
from ocp.tables.table import Table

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


def ratio_columns(table: Table, effect: int) -> list[int]:
    """The columns of ICERs, less any that is for each unit of another column than `effect`."""
    headings = table.header or ()
    ratios = [
        column
        for column, heading in enumerate(headings)
        if has(heading, {"icer", "icur"}) or words(heading) >= {"incremental", "ratio"}
        if not has(heading, {"error", "se", "sd", "lower", "upper", "low", "high", "rank"})
    ]

    def for_another(column: int) -> bool:
        per = {word.removesuffix("s") for word in words(denominator(headings[column]))} - GAINS
        counted = [c for c, each in enumerate(headings) if c not in ratios and has(each, per)]
        return bool(counted) and effect not in counted

    return [column for column in ratios if column != effect and not for_another(column)]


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
