"""A ranking as its table, document and files. It loads no figure code until it draws."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ocp.analysis.icer.result import Rank, RankingData
from ocp.common.suggest import quoted
from ocp.display import Ending, Files, Result, Tables
from ocp.report.columns import Column, Table, Where, by_place, digits
from ocp.report.document import Chart, Document, Section, aside, only, untitled
from ocp.report.render.tex import latex_table
from ocp.report.text import listed, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RATIOS = {
    "acer": "Average cost-effectiveness ratio: the cost beyond no control, divided by the effect.",
    "icer": "Incremental cost-effectiveness ratio: the incremental cost divided by the incremental "
    "effect.",
}
INCREMENTS = {
    "incremental_cost": "The cost beyond that of the previous strategy on the frontier.",
    "incremental_effect": "The effect beyond that of the previous strategy on the frontier.",
}
PLACE = "Whether it is on the frontier, dominated, extendedly dominated or tied."
AGAINST = "The strategies that decided its place."
ROUNDS = (
    "Strategies are in order of effect, and each ICER is against the nearest one above that is "
    "left. A round removes one strategy: the first that costs no less than the next, or has a "
    "higher ICER. The last round is the frontier."
)
RATIO_ERRORS = [
    Column(f"{key}_error", where=Where.JSON, meaning=f"The {key.upper()}'s absolute error.")
    for key in RATIOS
]
ELIMINATION = (
    Column("icers", meaning="The ICER of each strategy that is left, in order of effect."),
    Column("removed", meaning="The strategy that the round removes. The last removes none."),
)
MOST_ROUNDS = 32  # that a printed table has a column for
MOST_STEPS = 5  # along the frontier, that a sentence lists
DIGITS = range(5, 10)  # significant digits: enough for a cost, and no more than are verified
SMALL_DIGITS = 4  # the fewest shown of a value far below the column's largest


@dataclass(frozen=True)
class Ranking(RankingData, Result):
    """The result of `rank` and of `icer`. Its figure is the cost-effectiveness plane."""

    _command = "icer"

    def _subject(self) -> Self:
        return self

    def _fields(self) -> Mapping[str, Any]:
        own = ("frontier", "wtp", "recommended", "columns", "notes", "misprints")
        return {
            "strategies": _table(self).records(),
            "eliminations": elimination_fields(self),
            **{name: getattr(self, name) for name in own},
        }

    def _tables(self) -> Tables:
        return {
            "strategies": partial(_table, self),
            "eliminations": partial(elimination_data, self),
        }

    def _as_document(self) -> Document:
        ranked = [each for each in in_ranked_order(self) if each.icer is not None]
        steps = replace(_table(self), rows=ranked).picked("name", "against", *INCREMENTS, "icer")
        blocks = untitled(
            *only(Where.TERMINAL, ranking_table(self, ()), steps),
            *only(Where.NOTEBOOK, ranking_table(self)),
            *(aside(each, where=Where.SUMMARY) for each in columns_text(self)),
            Chart("plane", self._labelled_plane),
        )
        rounds = Section(
            "", "The rounds of elimination", lambda: [elimination_data(self)], where=Where.VERBOSE
        )
        choice, checked = " ".join(recommendation(self)), misprint_findings(self)
        return Document(
            findings=[*checked, choice] if self.misprints else [choice, *checked],
            cautions=self.notes,
            sections=[blocks, rounds],
        )

    def _files(self, page: Document) -> Files:
        caption = (
            "Cost-effectiveness of the strategies. Those in bold are on the frontier, and each "
            "increment is against the one above."
        )
        files = {
            "ranking.csv": _table(self).csv(),
            "ranking.tex": latex_table(ranking_table(self).printed(), caption, "ranking"),
        }
        rounds = elimination_table(self, _table(self).picked("name", "effect", "cost").columns)
        if rounds.rows:
            caption = f"The rounds of ICER elimination. {ROUNDS}"
            files["eliminations.tex"] = latex_table(rounds.printed(), caption, "eliminations")
        return files

    def _ending(self, directory: Path | None) -> Ending:
        return Ending(warnings=self.notes)

    def _figure(self, effect: str = "Effect", cost: str = "Cost") -> Figure:
        from ocp.analysis.icer.figures import plot_plane

        return plot_plane(self, effect, cost)

    def _draw(self, axes: Axes) -> None:
        from ocp.analysis.icer.figures import draw_plane

        draw_plane(axes, self)

    def _labelled_plane(self) -> Figure:
        """The plane, with the headings of the table that was read on its axes."""
        # The brackets of a column that was scaled no longer describe its numbers.
        labels = {"cost": "Cost", "effect": "Effect"} | {
            role: each.heading if each.scale == 1 else re.sub(r" *[(\[].*?[)\]]", "", each.heading)
            for role, each in self.columns.items()
        }
        effect = f"{labels['burden']} averted" if "burden" in labels else labels["effect"]
        return self._figure(effect, labels["cost"])


def _table(ranking: RankingData) -> Table:
    columns = [
        Column("name", "Strategy", meaning="The strategy's name."),
        Column("cost", "Cost", format=digits(8), meaning="Its total cost."),
        Column("effect", "Effect", format=digits(8), meaning="Its total effect: more is better."),
        Column("dominance", "Ranking", cell=place_text, meaning=PLACE),
        ratio_column("icer", 6),
        net_benefit_column(),
        *(increment_column(key, digits(6)) for key in INCREMENTS),
        ratio_column("acer", 6),
        Column("against", "Against", format=", ".join, where=~Where.CSV, meaning=AGAINST),
        *RATIO_ERRORS,
    ]
    return Table(columns, ranking.strategies, stressed=lambda each: each.dominance == "frontier")


def ranking_table(ranking: RankingData, increments: Iterable[str] = INCREMENTS) -> Table:
    """The table for a reader: in ranked order, with these columns of `increments`."""
    table = replace(_table(ranking), rows=in_ranked_order(ranking))
    judged = ("icer", "acer", "net_benefit", "dominance")
    return table.picked("name", "cost", "effect", *increments, *judged)


def elimination_table(ranking: RankingData, leading: Sequence[Column]) -> Table:
    """The `leading` columns, which take a Rank, and a column of ICERs for each round.

    It has no rows if nothing is removed, or if there are too many rounds to read.
    """
    rounds = ranking.eliminations
    if not 1 < len(rounds) <= MOST_ROUNDS:
        return Table([], [])

    def icers(index: int) -> Column:
        def text(row: Rank) -> str:
            if index and rounds[index - 1].removed == row.name:
                return "removed"
            return ratio_text(rounds[index].icers.get(row.name), rounds[index].errors.get(row.name))

        return Column(
            "",
            f"Round {index + 1}",
            cell=text,
            align="r",
            meaning="The ICER in that round of elimination.",
        )

    columns = [*leading, *map(icers, range(len(rounds)))]
    rows = [ranking[name] for name in rounds[0].icers]
    return Table(columns, rows, stressed=lambda each: each.dominance == "frontier")


def elimination_data(ranking: RankingData | None) -> Table:
    """A row for each strategy that is left in each round."""
    columns = by_place(
        Column("round", "Round", meaning="The round of elimination, from 1."),
        Column("name", "Strategy", meaning="A strategy that is left, in order of effect."),
        Column("icer", "ICER", format=digits(6), meaning="Against the strategy before it."),
        Column(
            "removed",
            "Removed",
            format=lambda out: "yes" * out,
            align="l",
            meaning="Whether this round removes it.",
        ),
    )
    rounds = enumerate(ranking.eliminations if ranking else (), start=1)
    rows = [
        (k, *pair, pair[0] == each.removed) for k, each in rounds for pair in each.icers.items()
    ]
    return Table(columns, rows)


def elimination_fields(ranking: RankingData | None) -> list[dict[str, Any]]:
    return Table(ELIMINATION, ranking.eliminations if ranking else ()).records()


def increment_column(key: str, format: Callable[[Any], str]) -> Column:
    """The "incremental_cost" or the "incremental_effect" of a Rank."""
    return Column(key, key.replace("_", " ").capitalize(), format=format, meaning=INCREMENTS[key])


def ratio_column(key: str, most: int = 4, *, padded: bool = False) -> Column:
    """The "icer" or the "acer", to the digits that its error supports."""

    def text(row: Any) -> str:
        return ratio_text(getattr(row, key), getattr(row, f"{key}_error"), most, padded=padded)

    return Column(key, key.upper(), cell=text, meaning=RATIOS[key])


def net_benefit_column(*, padded: bool = False) -> Column:
    meaning = "Willingness to pay × effect − cost."
    return Column("net_benefit", "Net benefit", format=digits(6, padded=padded), meaning=meaning)


def column_format(values: Sequence[float]) -> Callable[[float | None], str]:
    """A format with the fewest decimals that keep apart as many of `values` as can be."""

    def decade(value: float | None) -> int:
        return math.floor(math.log10(abs(value))) if value else 0

    values = list(filter(math.isfinite, values))
    top = decade(max(map(abs, values), default=0.0))

    def shown(count: int, value: float | None) -> str:
        if value is None or not math.isfinite(value):
            return ""
        return number(value, max(SMALL_DIGITS, count - top + decade(value)), padded=True)

    return partial(shown, max(DIGITS, key=lambda d: len({shown(d, each) for each in values})))


def ratio_text(
    value: float | None, error: float | None, most: int = 4, *, padded: bool = False
) -> str:
    """A cost-effectiveness ratio to the digits that its absolute `error` supports, or `most`.

    The last digit is worth at least the error. No zero stands in for a digit that is unknown, so
    41652 ± 300 is 4.2e4. If even the first digit is in doubt, the text begins with "about".
    """
    if not value or not error or not math.isfinite(value + error):
        return number(value, most, padded=padded)
    whole = math.floor(math.log10(abs(value))) + 1
    supported = whole - math.ceil(math.log10(error))
    if supported >= max(most, whole):
        return number(value, most, padded=padded)
    count = min(max(supported, 1), most)
    text = re.sub(r"e\+?(-?)0*", r"e\1", f"{value:#.{count}g}".replace(".e", "e"))
    return "about " * (supported < 1) + text.removesuffix(".")


def in_ranked_order(ranking: RankingData) -> list[Rank]:
    """The frontier from the cheapest up, then the rest by cost, each tie after its twin."""

    def place(each: Rank) -> tuple[bool, float, float, bool]:
        tied = each.dominance == "tied"
        twin = ranking[each.against[0]] if tied else each
        return each.dominance != "frontier", twin.cost, -twin.effect, tied

    return sorted(ranking.strategies, key=place)


def place_text(place: Rank, *, brief: bool = False) -> str:
    if brief or place.dominance == "frontier":
        return place.dominance.replace("extendedly_", "ext. ")
    if place.dominance == "extendedly_dominated":
        return f"extendedly dominated by {' and '.join(place.against)}"
    return f"{'tied with' if place.dominance == 'tied' else 'dominated by'} {place.against[0]}"


def columns_text(ranking: RankingData) -> list[str]:
    """A sentence on the columns of the file that were read, if there was one."""
    meanings = {"effect": " (more is better)", "burden": " (less is better)"}
    parts = [
        f"the {role} from column {quoted(each.heading) if each.heading else each.number}"
        + (f" times {each.scale:,.0f}" if each.scale != 1 else "")
        + meanings.get(role, "")
        for role, each in ranking.columns.items()
    ]
    return [f"Read {listed(parts)}."] * bool(parts)


def misprint_findings(ranking: RankingData) -> list[str]:
    """What the check of the table's own ICERs found, if it has any."""
    if ranking.misprints == ():
        return ["The table's own ICERs agree with its costs and effects, within rounding."]
    return [
        f"The ICER of {each.name} is printed as {number(each.printed, 10)}, but "
        + (
            f"its cost and effect give {number(each.computed)} against {each.against}."
            if each.against
            else "it has no less effective strategy to be compared with."
        )
        for each in ranking.misprints or ()
    ]


def choice_ranges(ranking: RankingData) -> dict[str, str]:
    """For each strategy on the frontier, the willingness to pay at which it is the choice."""
    steps = [ratio_text(ranking[n].icer, ranking[n].icer_error) for n in ranking.frontier[1:]]
    if not steps:
        return {ranking.frontier[0]: "any"}
    ranges = [low if low == high else f"{low} to {high}" for low, high in pairwise(steps)]
    ranges = [f"below {steps[0]}", *ranges, f"above {steps[-1]}"]
    return dict(zip(ranking.frontier, ranges, strict=True))


def close_rival(ranking: RankingData) -> str | None:
    """The recommended strategy's neighbour on the frontier, if the error of the ICER between
    them, or its rounding in print, reaches the willingness to pay."""
    for pair in pairwise(ranking.frontier):
        step = ranking[pair[1]]
        if ranking.recommended in pair and ranking.wtp is not None and step.icer is not None:
            shown = float(ratio_text(step.icer, step.icer_error, 17).removeprefix("about "))
            if abs(ranking.wtp - step.icer) <= max(step.icer_error, abs(shown - step.icer)):
                return next(name for name in pair if name != ranking.recommended)
    return None


def recommendation(
    ranking: RankingData,
    price: Callable[[str], str] = str,
    name: Callable[[str], str] = str,
    described: Callable[[str], str] = str,
) -> list[str]:
    """What to choose at the willingness to pay. Without one, a second sentence has the rest.

    `price` adds the units to an amount. The strategy that leads is `described`, not just named.
    """
    if ranking.recommended is not None:
        amount = price(number(ranking.wtp, 6))
        return [f"At a willingness to pay of {amount}, choose {described(ranking.recommended)}."]
    frontier = ranking.frontier
    if len(frontier) == 1:
        return [f"At any willingness to pay, choose {described(frontier[0])}."]
    lead = int(ranking[frontier[0]].effect == 0)  # doing nothing is no headline
    amount = choice_ranges(ranking)[frontier[lead]]
    amount = amount if amount.startswith(("below", "above")) else f"of {amount}"
    sentences = [f"At a willingness to pay {price(amount)}, choose {described(frontier[lead])}."]
    steps = [f"below that, {name(frontier[0])}"] * lead + [
        f"from {ratio_text(ranking[each].icer, ranking[each].icer_error)}, {name(each)}"
        for each in frontier[lead + 1 :]
    ]
    if len(steps) > MOST_STEPS:
        steps[MOST_STEPS - 2 : -1] = [f"then {len(steps) - MOST_STEPS + 1} more in turn"]
    if steps:
        sentences.append("; ".join(steps).replace(", ", ", choose ", 1) + ".")
    return [each[0].upper() + each[1:] for each in sentences]
