"""What `ocp icer` writes, and how a ranking looks in a notebook.

A ranking as tables. Needs no solver, so that `ocp icer` starts quickly.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

from ocp.analysis.icer.figures import plot_plane
from ocp.analysis.icer.ranking import Rank, Ranking
from ocp.common.suggest import quoted
from ocp.report.document import Chart, Document, TextTable, aside, untitled
from ocp.report.render.tex import latex_table
from ocp.report.text import Data, csv_text, number

DIGITS = range(5, 10)  # significant digits: enough for a cost, and no more than are verified
SMALL_DIGITS = 4  # the fewest shown of a value far below the column's largest
INCREMENTS = ("Incremental cost", "Incremental effect")


def column_format(values: Sequence[float]) -> Callable[[float | None], str]:
    """A format with the fewest decimals that keep apart as many of `values` as can be."""

    def decade(value: float | None) -> int:
        return math.floor(math.log10(abs(value))) if value else 0

    top = decade(max(map(abs, values), default=0.0))

    def shown(digits: int, value: float | None) -> str:
        return number(value, max(SMALL_DIGITS, digits - top + decade(value)), padded=True)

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
    digits = min(max(supported, 1), most)
    text = re.sub(r"e\+?(-?)0*", r"e\1", f"{value:#.{digits}g}".replace(".e", "e"))
    return "about " * (supported < 1) + text.removesuffix(".")


def in_ranked_order(ranking: Ranking) -> list[Rank]:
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


def ranking_table(ranking: Ranking) -> TextTable:
    rows = [
        [
            each.name,
            number(each.cost, 8),
            number(each.effect, 8),
            number(each.incremental_cost, 6),
            number(each.incremental_effect, 6),
            ratio_text(each.icer, each.icer_error, 6),
            ratio_text(each.acer, each.acer_error, 6),
            number(each.net_benefit, 6),
            place_text(each),
        ]
        for each in in_ranked_order(ranking)
    ]
    header = ["Strategy", "Cost", "Effect", *INCREMENTS, "ICER", "ACER", "Net benefit", "Ranking"]
    return TextTable(header, rows, "lrrrrrrrl", range(len(ranking.frontier))).without()


def increments_table(ranking: Ranking) -> TextTable:
    """Each step along the frontier, for a terminal too narrow for all of `ranking_table`."""
    rows = [
        [
            each.name,
            *each.against,
            number(each.incremental_cost, 6),
            number(each.incremental_effect, 6),
            ratio_text(each.icer, each.icer_error, 6),
        ]
        for each in in_ranked_order(ranking)
        if each.icer is not None
    ]
    return TextTable(["Strategy", "Against", *INCREMENTS, "ICER"], rows, "llrrr")


def columns_text(ranking: Ranking) -> list[str]:
    """A line for each column of the file that was read."""
    meanings = {"effect": "; more is better", "burden": "; less is better"}
    return [
        f"{role.capitalize()}: column {quoted(each.heading) if each.heading else each.number}"
        + (f", multiplied by {each.scale:,.0f}" if each.scale != 1 else "")
        + meanings.get(role, "")
        for role, each in ranking.columns.items()
    ]


def choice_ranges(ranking: Ranking) -> dict[str, str]:
    """For each strategy on the frontier, the willingness to pay at which it is the choice."""
    steps = [ratio_text(ranking[n].icer, ranking[n].icer_error) for n in ranking.frontier[1:]]
    if not steps:
        return {ranking.frontier[0]: "any"}
    ranges = [low if low == high else f"{low} to {high}" for low, high in pairwise(steps)]
    ranges = [f"below {steps[0]}", *ranges, f"above {steps[-1]}"]
    return dict(zip(ranking.frontier, ranges, strict=True))


def close_rival(ranking: Ranking) -> str | None:
    """The recommended strategy's neighbour on the frontier, if the error of the ICER between
    them, or its rounding in print, reaches the willingness to pay."""
    for pair in pairwise(ranking.frontier):
        step = ranking[pair[1]]
        if ranking.recommended in pair and ranking.wtp is not None and step.icer is not None:
            shown = float(ratio_text(step.icer, step.icer_error, 17).removeprefix("about "))
            if abs(ranking.wtp - step.icer) <= max(step.icer_error, abs(shown - step.icer)):
                return next(name for name in pair if name != ranking.recommended)
    return None


def recommendation(ranking: Ranking) -> str:
    """The choice at the willingness to pay, or "" if none was given."""
    if ranking.recommended is None:
        return ""
    return f"At a willingness to pay of {number(ranking.wtp, 6)}, choose {ranking.recommended}."


def ranking_data(ranking: Ranking) -> Data:
    columns: tuple[str, ...] = ("name", "cost", "effect", "dominance", "icer", "net_benefit")
    columns += ("incremental_cost", "incremental_effect", "acer")
    return Data(columns, [[getattr(each, c) for c in columns] for each in ranking.strategies])


COMMAND = "icer"


def summary(ranking: Ranking) -> Document:
    findings = list(filter(None, [recommendation(ranking)]))
    sections = untitled(ranking_table(ranking), *map(aside, columns_text(ranking)))
    return Document(command=COMMAND, findings=findings, cautions=ranking.notes, sections=sections)


def document(ranking: Ranking) -> Document:
    """The ranking's files. If it was read from a table, the headings label the plane's axes."""
    # The brackets of a column that was scaled no longer describe its numbers.
    labels = {"cost": "Cost", "effect": "Effect"} | {
        role: each.heading if each.scale == 1 else re.sub(r" *[(\[].*?[)\]]", "", each.heading)
        for role, each in ranking.columns.items()
    }
    effect = f"{labels['burden']} averted" if "burden" in labels else labels["effect"]
    return Document(
        command=COMMAND,
        subject=ranking,
        sections=untitled(Chart("plane", partial(plot_plane, ranking, effect, labels["cost"]))),
        files={
            "ranking.csv": csv_text(*ranking_data(ranking)),
            "ranking.tex": latex_table(ranking_table(ranking), "Cost-effectiveness ranking"),
        },
    )
