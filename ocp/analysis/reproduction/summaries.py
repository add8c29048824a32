"""R0, its equilibria and sensitivities, over a range or a season too, in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, islice
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

from ocp.analysis.reproduction.abbreviation import abbreviated
from ocp.analysis.reproduction.result import is_vast
from ocp.analysis.single.present import label_column
from ocp.display import Tables
from ocp.expr.tree import Name, names, to_text
from ocp.model.groups import formula_name
from ocp.model.model import Model
from ocp.report.columns import Column, Table, Typeset, by_place, digits, keyed, symbol, typeset
from ocp.report.text import listed, number, some

if TYPE_CHECKING:
    from ocp.analysis.envelope import ObjectiveSensitivity
    from ocp.analysis.reproduction.result import Point, ReproductionData, Strain

MOST_COLUMNS = 4  # strains or endemic equilibria that fit a terminal; the files hold them all
MOST_ROWS = 11  # of a range in the terminal and the page; the files hold every point
MOST_STRAINS = 12  # that are listed in sentences, the largest first; strains.csv has them all
MOST_STATES = 2  # infected states that the table of a range has a column for
R0 = Typeset("R0")
R0.parts = (Name("R_0"),)
STABILITY = "Whether the equilibrium is locally stable, unstable or neutral."
MEANINGS = {
    "r0_index": "The percentage change in R0 for a rise of 1% in the parameter.",
    "objective_derivative": "The derivative of the optimal objective in the parameter.",
    "objective_index": "The percentage change in the optimal objective for a rise of 1%.",
}
KINDS = {
    "forward": "A branch begins, on the side where R0 is above 1",
    "backward": "A branch begins, on the side where R0 is below 1",
    "fold": "Two endemic equilibria meet and vanish",
    "hopf": "The equilibrium changes stability, and cycles begin",
    "branch point": "Two branches meet, as when a strain can invade",
}


def headline(result: ReproductionData) -> str:
    if math.isnan(result.r0):
        return "R0 is not defined."
    setting = f" with {held_controls(result) or 'no control'}" if result.model.controls else ""
    count = 7 if result.season else 10  # that of a season is found by integration
    return f"R0 = {number(result.r0, count)}{setting}{time_clause(result)}"


def time_clause(result: ReproductionData) -> str:
    """What the number makes of seasons and pulses, if the model has any."""
    if season := result.season:
        pulses = f" and pulses ({season.pulses})" if season.pulses else ""
        return f", for rates{pulses} that repeat after {number(season.period, 7)}"
    pulses = " and no pulses came" if result.model.pulses else ""
    return f", if the rates stayed as at t = {number(result.time)}{pulses}" * result.frozen


def strain_names(result: ReproductionData) -> list[str]:
    return [each.name or f"Strain {i}" for i, each in enumerate(result.strains, 1)]


def held_controls(result: ReproductionData) -> str:
    return held_levels(result.model, result.controls)


def held_levels(model: Model, levels: Mapping[str, float]) -> str:
    """The levels of the controls that are not off. Equal rounds of a pulse count as one."""
    held = {name: level for name, level in levels.items() if level != model.controls[name].off}
    for name, rounds in model.grouping.pulsed.items():
        if rounds and all(each in held and held[each] == held[rounds[0]] for each in rounds):
            held = {name if each in rounds else each: level for each, level in held.items()}
    return listed([f"{name} = {number(level)}" for name, level in held.items()])


def states_of(strain: Strain) -> str:
    """The states in brackets, for a strain that has no name."""
    return "" if strain.name else f" ({', '.join(strain.states)})"


def formula_lines(result: ReproductionData) -> list[str]:
    """The number of each strain if there are several, and each formula that there is."""
    lines, several = [], len(result.strains) > 1
    count = 7 if result.season else 10
    rows = zip(strain_names(result), result.strains, result.formulas, strict=True)
    for name, strain, formula in islice(rows, MOST_STRAINS):
        if several:
            lines.append(f"{name}{states_of(strain)}: {number(strain.r0, count)}")
        if formula is not None:
            short, sums = abbreviated(formula, result.model)
            lines.append(f"   = {to_text(short)}")
            lines += (f"     {name} = {to_text(each)}" for name, each in sums.items())
    lines += other_strains(result)
    used = {name for formula in result.formulas if formula for name in names(formula)}
    if states := [name for name in result.model.equations if name in used]:
        lines.append(f"where {listed(states)} {'is' if len(states) == 1 else 'are'} disease-free.")
    return lines


def other_strains(result: ReproductionData) -> list[str]:
    """A sentence on the strains that are not listed, if there are any."""
    if not (rest := [each.r0 for each in result.strains[MOST_STRAINS:]]):
        return []
    above = sum(each.r0 > 1 for each in result.strains)
    return [
        f"For the other {len(rest)}, the number {_spread(rest)}. It is above 1 for {above} of all "
        f"{len(result.strains)}. strains.csv and --json list them."
    ]


def strain_table(result: ReproductionData) -> Table:
    pairs = zip(strain_names(result), result.strains, strict=True)
    rows = [(name, each.r0, " ".join(each.states)) for name, each in pairs]
    return Table(by_place("name", "r0", "states"), rows)


def _equilibria(result: ReproductionData) -> dict[str, tuple[Mapping[str, float], str]]:
    rests: dict[str, tuple[Mapping[str, float], str]] = {}
    if result.disease_free_stability is not None:
        rests["Disease-free"] = result.disease_free, result.disease_free_stability
    for index, each in enumerate(result.endemic, 1):
        rests[f"Endemic {index}" if index > 1 else "Endemic"] = each.states, each.stability
    return rests


def equilibrium_table(result: ReproductionData, most: int | None = MOST_COLUMNS + 1) -> Table:
    """The first `most` equilibria. It is printed with a line for each state."""

    shown = set(_printed_states(result) if most else result.model.equations)

    def level(name: str) -> Column:
        return Column(
            name,
            symbol(name) if name in shown else "",
            lambda rest: rest[0].get(name),
            digits(7),
            meaning="The state's level.",
        )

    columns = [
        Column("stability", value=itemgetter(1), meaning=STABILITY),
        *map(level, result.model.equations),
        Column("", "Locally", itemgetter(1), meaning=STABILITY),
    ]
    rows = [(title.lower(), rest) for title, rest in _equilibria(result).items()]
    table = keyed(
        Column("equilibrium", "State", format=str.capitalize, meaning="Disease-free, or endemic."),
        columns,
        rows[:most],
    )
    return replace(table, transposed=True)


def _printed_states(result: ReproductionData) -> list[str]:
    """All the states or, of many districts, those of the few with the largest numbers."""
    if len(result.strains) <= MOST_STRAINS:
        return list(result.model.equations)
    families = result.model.grouping.families.values()
    subscripts = {name: set(own) for each in families for name, own in each.members.items()}
    printed: list[str] = []
    for strain in result.strains[:MOST_COLUMNS]:
        members = set.intersection(*(subscripts.get(name, set()) for name in strain.states))
        alike = (x for x in result.model.equations if members <= subscripts.get(x, set()))
        printed += alike if strain.name else strain.states
    return printed


def equilibrium_remarks(result: ReproductionData) -> list[str]:
    remarks = [f"These are the states of the first {MOST_COLUMNS}. equilibria.csv has all."] * (
        len(result.strains) > MOST_STRAINS
    )
    if result.season:
        cycle = f"The disease-free state is that of the cycle at t = {number(result.time)}."
        return [*remarks, cycle]
    remarks += [] if result.endemic or not result.steady else ["No endemic equilibrium was found."]
    if len(result.endemic) > MOST_COLUMNS:
        remarks.append(f"--json lists all {len(result.endemic)} endemic equilibria found.")
    if (
        result.disease_free_stability == "stable"
        and result.endemic
        and not result.model.disease_free
    ):
        remarks.append("Infection can persist although R0 is below 1, if enough is present.")
    if any(stability == "neutral" for _, stability in _equilibria(result).values()):
        remarks.append("Neutral: no disturbance grows, but some do not die away either.")
    return remarks


def by_size(indices: Mapping[str, float]) -> list[str]:
    """The parameters whose index is not zero: the largest first, the undefined last."""
    nonzero = [name for name, index in indices.items() if index != 0]
    # Rounded, so that equal indices keep the file's order.
    return sorted(
        nonzero, key=lambda n: math.inf if math.isnan(indices[n]) else -round(abs(indices[n]), 9)
    )


def moving(indices: Mapping[str, float]) -> list[str]:
    """Those of `by_size` whose index is defined."""
    return [name for name in by_size(indices) if math.isfinite(indices[name])]


def sensitivity_table(result: ReproductionData) -> Table:
    """The indices of R0, for each parameter that moves it or a strain's number."""
    indices = _r0_indices(result) if result.strains else []
    return _parameter_table(
        result.model, [each for each in indices if each.heading], result.controls
    )


def objective_table(model: Model, objective: ObjectiveSensitivity) -> Table:
    return _parameter_table(model, _objective_indices(objective)[::-1], {})


def sensitivity_data(result: ReproductionData) -> Table:
    """Every index of every parameter."""
    model, objective = result.model, result.objective
    indices = [*_r0_indices(result), *(_objective_indices(objective) if objective else ())]
    order = dict.fromkeys(
        [*by_size(result.sensitivity), *model.parameters, *model.series, *result.sensitivity]
    )
    return replace(_parameter_table(model, indices, result.controls), rows=list(order))


class _Indices(NamedTuple):
    key: str
    heading: str
    by_parameter: Mapping[str, float]


def _r0_indices(result: ReproductionData) -> list[_Indices]:
    """Those of R0 and of each of several strains. A strain's are printed if they differ."""
    indices, strains = [_Indices("r0_index", "Index", result.sensitivity)], result.strains
    for place, (name, strain) in enumerate(zip(strain_names(result), strains, strict=True), 1):
        stem = formula_name(strain.name) if strain.name else f"strain_{place}"
        printed = len(strains) <= MOST_COLUMNS and strain.sensitivity != result.sensitivity
        indices.append(_Indices(f"{stem}_index", name * printed, strain.sensitivity))
    return indices if len(strains) > 1 and not is_vast(result.model) else indices[:1]


def _objective_indices(objective: ObjectiveSensitivity) -> list[_Indices]:
    return [
        _Indices("objective_derivative", "dJ/dp", objective.derivatives),
        _Indices("objective_index", "Index", objective.indices),
    ]


def _parameter_table(
    model: Model, indices: Sequence[_Indices], controls: Mapping[str, float]
) -> Table:
    """A row for each parameter that moves anything, in order of the first indices."""

    def column(key: str, heading: str, by_name: Mapping[str, float]) -> Column:
        def text(name: str) -> str:
            return _signed(by_name.get(name, math.nan))

        meaning = MEANINGS.get(key, "The same index, of one strain's number.")
        return Column(key, heading, by_name.get, cell=text, meaning=meaning)

    levels = {model.grouping.owner(name): level for name, level in controls.items()}
    columns = [
        Column(
            "parameter",
            "Parameter",
            str,
            symbol,
            meaning="The name of the parameter, the series or the held control.",
        ),
        Column("value", "Value", {**levels, **model.parameters}.get, meaning="Its value."),
        *(column(*each) for each in indices),
        label_column(model),
    ]
    order = dict.fromkeys(name for each in indices for name in by_size(each.by_parameter))
    return Table(columns, list(order))


def _signed(value: float) -> str:
    return "undefined" if math.isnan(value) else "+" * (value > 0) + number(value)


def infected_states(result: ReproductionData) -> list[str]:
    return [name for name in result.model.equations if name in result.model.new_infections]


def is_bistable(point: Point) -> bool:
    """Whether infection can persist, although a little of it would die out."""
    return (
        point.disease_free and point.r0 < 1 and any(e.stability == "stable" for e in point.endemic)
    )


def findings(result: ReproductionData) -> list[str]:
    return [*_season_findings(result), *_range_findings(result)]


def _season_findings(result: ReproductionData) -> list[str]:
    if (season := result.season) is None:
        return []
    frozen = [each for each in season.frozen if not math.isnan(each)]
    low, high = number(min(frozen, default=None)), number(max(frozen, default=None))
    if low == high:
        return []
    return [
        f"With rates and populations frozen at one time of the cycle, R0 would be {low} to "
        f"{high}. Average rates would give {number(season.averaged)}. In general, neither is "
        "the threshold."
    ]


def _spread(numbers: Sequence[float]) -> str:
    low, high = number(min(numbers)), number(max(numbers))
    return f"is {low}" if low == high else f"runs from {low} to {high}"


def _extent(points: Sequence[Point]) -> str:
    """A sentence on neighbouring points, at all of which R0 is defined."""
    first, last = points[0].values, points[-1].values
    spans = [
        f"{name} from {number(low)} to {number(last[name])}"
        if len(points) > 1
        else f"{name} = {number(low)}"
        for name, low in first.items()
    ]
    return f"For {listed(spans)}, R0 {_spread([each.r0 for each in points])}."


def _range_findings(result: ReproductionData) -> list[str]:
    numbers = [each.r0 for each in result.points if not math.isnan(each.r0)]
    if not numbers:
        return []
    if len(result.varied) == 1:
        runs = groupby(result.points, key=lambda each: math.isnan(each.r0))
        sentences = [_extent(list(run)) for undefined, run in runs if not undefined]
    elif len(numbers) == len(result.points):
        sentences = [_extent(result.points)]
    else:
        sentences = [f"At the {len(numbers)} points where it is defined, R0 {_spread(numbers)}."]
    if len(result.varied) > 1:
        if len({each > 1 for each in numbers}) > 1:
            below = sum(each < 1 for each in numbers)
            sentences.append(f"It is below 1 at {below} of the {len(numbers)} points.")
        if count := sum(map(is_bistable, result.points)):
            sentences.append(
                f"At {count} of the points infection can persist although R0 is below 1, if "
                "enough is present."
            )
        return sentences
    name = result.varied[0].name
    if result.thresholds:
        values = some([number(each[name], 7) for each in result.thresholds])
        sentences.append(f"It crosses 1 at {name} = {values}.")
    if any(each.kind == "backward" for each in result.bifurcations):
        sentences.append(
            "There is a backward bifurcation, so infection may persist with R0 below 1."
        )
    elif any(map(is_bistable, result.points)):
        sentences.append("Infection can persist although R0 is below 1, if enough is present.")
    folds = [each for each in result.bifurcations if each.kind == "fold" and each.r0 < 1]
    if folds:
        last = min(folds, key=lambda each: each.r0)
        sentences.append(
            f"Endemic equilibria reach down to a fold at {name} = {number(last.value, 7)}, where "
            f"R0 = {number(last.r0, 6)}."
        )
    return sentences


def bifurcation_table(result: ReproductionData) -> Table:
    name, states = result.varied[0].name, next((each.states for each in result.bifurcations), ())
    columns = [
        Column(
            "kind", "Bifurcation", format=str.capitalize, meaning=f"One of: {', '.join(KINDS)}."
        ),
        Column(name, symbol(name), "value", digits(7), meaning="The varied value."),
        Column("r0", R0, format=digits(6), meaning="R0 there."),
        *(
            Column(x, value=itemgetter(x), meaning="The state's level.").via(
                lambda each: each.states
            )
            for x in states
        ),
        Column("", "What happens", lambda each: KINDS[each.kind]),
    ]
    return Table(columns, result.bifurcations)


def threshold_table(result: ReproductionData) -> Table:
    """The values at which R0 is 1."""
    columns = [
        Column(
            each.name,
            typeset(lead, Name(each.name)),
            itemgetter(each.name),
            digits(6),
            meaning="A value at which R0 is 1.",
        )
        for lead, each in zip((typeset(R0, " = 1 at "), "and "), result.varied, strict=False)
    ]
    return Table(columns, result.thresholds)


def _spaced(count: int) -> list[int]:
    """Evenly spaced positions among `count`, both ends included."""
    shown = min(count, MOST_ROWS)
    return [round(k * (count - 1) / (shown - 1)) for k in range(shown)]


def range_table(result: ReproductionData) -> Table:
    """Some points of one range, or of the curve on which R0 is 1 over two."""
    if len(result.varied) > 1:
        curve = result.thresholds
        rows = [curve[i] for i in _spaced(len(curve))] if len(curve) > 1 else curve
        return replace(threshold_table(result), rows=rows)
    table = _points(result, [result.points[i] for i in _spaced(len(result.points))])
    return replace(
        table,
        columns=[
            *table.columns,
            Column("", "Locally", "stability", meaning=STABILITY).via(itemgetter(1)),
        ],
    )


def _points(result: ReproductionData, points: Sequence[Point]) -> Table:
    """A row for each endemic equilibrium, and one for a point that has none."""
    # One state for each strain, or an equilibrium of the second strain would show only zeros.
    firsts = [each.states[0] for each in result.strains if len(result.strains) > 1]
    printed = (firsts or infected_states(result))[:MOST_STATES]

    def of_point(key: str, heading: str, value: Callable[[Point], float]) -> Column:
        def text(row: tuple[Point, Any]) -> str:  # on the point's first row only
            return number(value(row[0]), 6) * (row[1] is None or row[1] is row[0].endemic[0])

        return Column(key, heading, lambda row: value(row[0]), cell=text)

    def varied(name: str) -> Column:
        return of_point(name, symbol(name), lambda point: point.values[name])

    def level(name: str) -> Column:
        heading = typeset("Endemic ", Name(name)) if name in printed else ""
        return Column(
            name,
            heading,
            lambda row: row[1] and row[1].states.get(name),
            meaning="The state's endemic level.",
        )

    columns = [
        *(varied(each.name) for each in result.varied),
        of_point("r0", R0, lambda point: point.r0),
        Column("stability", meaning=STABILITY).via(itemgetter(1)),
        *map(level, result.model.equations),
    ]
    rows = [(p, each) for p in points for each in p.endemic or [None]]
    return Table(columns, rows)


def _branches(result: ReproductionData) -> Table:
    states = list(result.branches[0].states) if result.branches else []
    rows = [
        [index, branch.stability, *cells]
        for index, branch in enumerate(result.branches, start=1)
        for cells in zip(branch.values, *branch.states.values(), strict=True)
    ]
    return Table(by_place("branch", "stability", result.varied[0].name, *states), rows)


def _season(result: ReproductionData) -> Table:
    season = result.season
    assert season is not None
    rows = zip(season.times, season.frozen, *season.states.values(), strict=True)
    return Table(by_place("t", "frozen_r0", *season.states), list(rows))


def data_tables(result: ReproductionData) -> Tables:
    """The tables that `result` has, with every digit."""
    makers: dict[str, Callable[[ReproductionData], Table]] = {
        "sensitivity": sensitivity_data,
        "equilibria": partial(equilibrium_table, most=None),
    }
    if len(result.strains) > 1:
        makers["strains"] = strain_table
    if result.varied:
        makers |= {"points": partial(_points, points=result.points), "thresholds": threshold_table}
    if result.season:
        makers["season"] = _season
    elif len(result.varied) == 1:
        makers |= {"branches": _branches, "bifurcations": bifurcation_table}
    return {name: partial(make, result) for name, make in makers.items()}
