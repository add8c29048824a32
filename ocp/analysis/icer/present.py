"""A ranking as its table, document and files. It loads no figure code until it draws."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ocp.analysis.icer.result import Rank, RankingData
from ocp.common.suggest import quoted
from ocp.display import Ending, Files, Result, Tables
from ocp.report.columns import Column, Table, Where, digits
from ocp.report.document import Chart, Document, only, untitled
from ocp.report.render.tex import latex_table
from ocp.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RATIOS = {
    "acer": "Average cost-effectiveness ratio: the cost beyond no control, for each unit of "
    "effect.",
    "icer": "Incremental ratio: the extra cost for each extra unit of effect, against the row "
    "above on the frontier.",
}
RATIO_ERRORS = [
    Column(f"{key}_error", where=Where.JSON, meaning=f"The {key.upper()}'s absolute error.")
    for key in RATIOS
]


DIGITS = range(5, 10)  # significant digits: enough for a cost, and no more than are verified
SMALL_DIGITS = 4  # the fewest shown of a value far below the column's largest


@dataclass(frozen=True)
class Ranking(RankingData, Result):
    """The result of `rank` and of `icer`. Its figure is the cost-effectiveness plane."""

    _command = "icer"

    def _subject(self) -> Self:
        return self

    def _fields(self) -> Mapping[str, Any]:
        own = ("frontier", "wtp", "recommended", "columns", "notes")
        return {"strategies": _table(self).records()} | {name: getattr(self, name) for name in own}

    def _tables(self) -> Tables:
        return {"strategies": partial(_table, self)}

    def _as_document(self) -> Document:
        ranked = [each for each in in_ranked_order(self) if each.icer is not None]
        increments = ("incremental_cost", "incremental_effect")
        steps = replace(_table(self), rows=ranked).picked("name", "against", *increments, "icer")
        blocks = untitled(
            *only(Where.TERMINAL, ranking_table(self, ()), steps),
            *only(Where.NOTEBOOK, ranking_table(self, increments)),
            Chart("plane", self._labelled_plane),
        )
        return Document(
            findings=[recommendation(self), *columns_text(self)],
            cautions=self.notes,
            sections=[blocks],
        )

    def _files(self, page: Document) -> Files:

        latex = latex_table(ranking_table(self).printed(), "Cost-effectiveness ranking")
        return {"ranking.csv": _table(self).csv(), "ranking.tex": latex}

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
        Column("name", "Strategy"),
        Column("cost", "Cost", format=digits(8)),
        Column("effect", "Effect", format=digits(8)),
        Column("dominance", "Ranking", cell=place_text),
        ratio_column("icer", 6),
        net_benefit_column(),
        Column("incremental_cost", "Incremental cost", format=digits(6)),
        Column("incremental_effect", "Incremental effect", format=digits(6)),
        ratio_column("acer", 6),
        Column("against", "Against", format=", ".join, where=~Where.CSV),
        *RATIO_ERRORS,
    ]
    return Table(columns, ranking.strategies, stressed=lambda each: each.dominance == "frontier")


def ranking_table(
    ranking: RankingData, increments: Sequence[str] = ("incremental_cost", "incremental_effect")
) -> Table:
    """The table for a reader: in ranked order, with these columns of `increments`."""
    table = replace(_table(ranking), rows=in_ranked_order(ranking))
    judged = ("icer", "acer", "net_benefit", "dominance")
    return table.picked("name", "cost", "effect", *increments, *judged)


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
    by_name = {each.name: each for each in ranking.strategies}

    def place(each: Rank) -> tuple[bool, float, float, bool]:
        tied = each.dominance == "tied"
        twin = by_name[each.against[0]] if tied else each
        return each.dominance != "frontier", twin.cost, -twin.effect, tied

    return sorted(ranking.strategies, key=place)


def place_text(place: Rank, *, brief: bool = False) -> str:
    if brief or place.dominance == "frontier":
        return place.dominance.replace("extendedly_", "ext. ")
    if place.dominance == "extendedly_dominated":
        return f"extendedly dominated by {' and '.join(place.against)}"
    return f"{'tied with' if place.dominance == 'tied' else 'dominated by'} {place.against[0]}"


def columns_text(ranking: RankingData) -> list[str]:
    """A line for each column of the file that was read."""
    meanings = {"effect": "; more is better", "burden": "; less is better"}
    return [
        f"{role.capitalize()}: column {quoted(each.heading) if each.heading else each.number}"
        + (f", multiplied by {each.scale:,.0f}" if each.scale != 1 else "")
        + meanings.get(role, "")
        for role, each in ranking.columns.items()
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


def recommendation(ranking: RankingData) -> str:
    """The choice at the willingness to pay, or "" if none was given."""
    if ranking.recommended is None:
        return ""
    return f"At a willingness to pay of {number(ranking.wtp, 6)}, choose {ranking.recommended}."
