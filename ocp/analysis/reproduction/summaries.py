"""R0, the equilibria and the sensitivities, as sentences and tables.

R0 over a range of values, or over a season, as sentences and tables.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING

from ocp.expr.tree import names, to_text
from ocp.model.groups import formula_name
from ocp.model.model import Model
from ocp.report.document import TextTable
from ocp.report.labels import described
from ocp.report.text import Data, listed, number, some

if TYPE_CHECKING:
    from ocp.analysis.envelope import ObjectiveSensitivity
    from ocp.analysis.reproduction.result import Point, Reproduction, Strain


MOST_COLUMNS = 4  # strains or endemic equilibria that fit a terminal; the files hold them all


def headline(result: Reproduction) -> str:
    if math.isnan(result.r0):
        return "R0 is not defined."
    setting = f" with {held_controls(result) or 'no control'}" if result.model.controls else ""
    digits = 7 if result.season else 10  # that of a season is found by integration
    return f"R0 = {number(result.r0, digits)}{setting}{time_clause(result)}"


def time_clause(result: Reproduction) -> str:
    """What the number makes of seasons and pulses, if the model has any."""
    if season := result.season:
        pulses = f" and pulses ({season.pulses})" if season.pulses else ""
        return f", for rates{pulses} that repeat after {number(season.period, 7)}"
    pulses = " and no pulses came" if result.model.pulses else ""
    return f", if the rates stayed as at t = {number(result.time)}{pulses}" * result.frozen


def strain_names(result: Reproduction) -> list[str]:
    return [each.name or f"Strain {i}" for i, each in enumerate(result.strains, 1)]


def held_controls(result: Reproduction) -> str:
    """The levels of the controls that are not off. Equal rounds of a pulse count as one."""
    controls = result.model.controls
    held = {name: level for name, level in result.controls.items() if level != controls[name].off}
    for name, rounds in result.model.grouping.pulsed.items():
        if rounds and all(each in held and held[each] == held[rounds[0]] for each in rounds):
            held = {name if each in rounds else each: level for each, level in held.items()}
    return listed([f"{name} = {number(level)}" for name, level in held.items()])


def states_of(strain: Strain) -> str:
    """The states in brackets, for a strain that has no name."""
    return "" if strain.name else f" ({', '.join(strain.states)})"


def formula_lines(result: Reproduction) -> list[str]:
    """The number of each strain if there are several, and each formula that there is."""
    lines, several = [], len(result.strains) > 1
    digits = 7 if result.season else 10
    rows = zip(strain_names(result), result.strains, result.formulas, strict=True)
    for name, strain, formula in rows:
        if several:
            lines.append(f"{name}{states_of(strain)}: {number(strain.r0, digits)}")
        if formula is not None:
            lines.append(f"   = {to_text(formula)}")
    used = {name for formula in result.formulas if formula for name in names(formula)}
    if states := [name for name in result.model.equations if name in used]:
        lines.append(f"where {listed(states)} {'is' if len(states) == 1 else 'are'} disease-free.")
    return lines


def _columns(result: Reproduction) -> dict[str, tuple[Mapping[str, float], str]]:
    columns: dict[str, tuple[Mapping[str, float], str]] = {}
    if result.disease_free_stability is not None:
        columns["Disease-free"] = result.disease_free, result.disease_free_stability
    for index, each in enumerate(result.endemic, 1):
        columns[f"Endemic {index}" if index > 1 else "Endemic"] = each.states, each.stability
    return columns


def equilibrium_table(result: Reproduction) -> TextTable:
    columns = dict(list(_columns(result).items())[: MOST_COLUMNS + 1])
    rows = [
        [name, *(number(states.get(name), 7) for states, _ in columns.values())]
        for name in result.model.equations
    ]
    rows = [row for row in rows if any(row[1:])]
    if columns:
        rows.append(["Locally", *(stability for _, stability in columns.values())])
    return TextTable(["State", *columns], rows, "l" + "r" * len(columns))


def equilibrium_remarks(result: Reproduction) -> list[str]:
    if result.season:
        return [f"The disease-free state is that of the cycle at t = {number(result.time)}."]
    remarks = [] if result.endemic or not result.steady else ["No endemic equilibrium was found."]
    if len(result.endemic) > MOST_COLUMNS:
        remarks.append(f"--json lists all {len(result.endemic)} endemic equilibria found.")
    if (
        result.disease_free_stability == "stable"
        and result.endemic
        and not result.model.disease_free
    ):
        remarks.append("Infection can persist although R0 is below 1, if enough is present.")
    if any(stability == "neutral" for _, stability in _columns(result).values()):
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


def sensitivity_table(result: Reproduction) -> TextTable:
    columns = {"Index": result.sensitivity}
    if 1 < len(result.strains) <= MOST_COLUMNS:
        shown = zip(strain_names(result), result.strains, strict=True)
        columns |= {n: s.sensitivity for n, s in shown if s.sensitivity != result.sensitivity}
    return _parameter_table(result.model, columns if result.strains else {})


def objective_table(model: Model, objective: ObjectiveSensitivity) -> TextTable:
    return _parameter_table(model, {"Index": objective.indices, "dJ/dp": objective.derivatives})


def _parameter_table(model: Model, columns: Mapping[str, Mapping[str, float]]) -> TextTable:
    """A row for each parameter that moves anything, in order of the first column."""
    order = dict.fromkeys(name for each in columns.values() for name in by_size(each))
    rows = [
        [
            name,
            number(model.parameters.get(name)),
            *(_signed(each.get(name, math.nan)) for each in columns.values()),
            described(model, name),
        ]
        for name in order
    ]
    header = ["Parameter", "Value", *columns, "Meaning"]
    return TextTable(header, rows, "lr" + "r" * len(columns) + "l").without()


def _signed(value: float) -> str:
    return "undefined" if math.isnan(value) else "+" * (value > 0) + number(value)


def sensitivity_data(result: Reproduction) -> Data:
    model, objective = result.model, result.objective
    columns = {"value": model.parameters, "r0_index": result.sensitivity}
    if len(result.strains) > 1:
        for index, strain in enumerate(result.strains, 1):
            stem = formula_name(strain.name) if strain.name else f"strain_{index}"
            columns[f"{stem}_index"] = strain.sensitivity
    if objective is not None:
        columns |= {
            "objective_derivative": objective.derivatives,
            "objective_index": objective.indices,
        }
    order = dict.fromkeys([*by_size(result.sensitivity), *model.parameters, *model.series])
    rows = ([name, *(each.get(name) for each in columns.values())] for name in order)
    return Data(["parameter", *columns], list(rows))


def equilibria_data(result: Reproduction) -> Data:
    rows = (
        [title.lower(), stability, *(states.get(name) for name in result.model.equations)]
        for title, (states, stability) in _columns(result).items()
    )
    return Data(["equilibrium", "stability", *result.model.equations], list(rows))


MOST_ROWS = 11  # of a range in the terminal and the page; the files hold every point
MOST_STATES = 2  # infected states that the table of a range has a column for
KINDS = {
    "forward": "A branch begins, on the side where R0 is above 1",
    "backward": "A branch begins, on the side where R0 is below 1",
    "fold": "Two endemic equilibria meet and vanish",
    "hopf": "The equilibrium changes stability, and cycles begin",
    "branch point": "Two branches meet, as when a strain can invade",
}


def infected_states(result: Reproduction) -> list[str]:
    return [name for name in result.model.equations if name in result.model.new_infections]


def is_bistable(point: Point) -> bool:
    """Whether infection can persist, although a little of it would die out."""
    return (
        point.disease_free and point.r0 < 1 and any(e.stability == "stable" for e in point.endemic)
    )


def findings(result: Reproduction) -> list[str]:
    return [*_season_findings(result), *_range_findings(result)]


def _season_findings(result: Reproduction) -> list[str]:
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


def _range_findings(result: Reproduction) -> list[str]:
    numbers = [each.r0 for each in result.points if not math.isnan(each.r0)]
    if not numbers:
        return []
    if len(result.varied) == 1:
        runs = groupby(result.points, key=lambda each: math.isnan(each.r0))
        found = [_extent(list(run)) for undefined, run in runs if not undefined]
    elif len(numbers) == len(result.points):
        found = [_extent(result.points)]
    else:
        found = [f"At the {len(numbers)} points where it is defined, R0 {_spread(numbers)}."]
    if len(result.varied) > 1:
        if len({each > 1 for each in numbers}) > 1:
            below = sum(each < 1 for each in numbers)
            found.append(f"It is below 1 at {below} of the {len(numbers)} points.")
        if count := sum(map(is_bistable, result.points)):
            found.append(
                f"At {count} of the points infection can persist although R0 is below 1, if "
                "enough is present."
            )
        return found
    name = result.varied[0].name
    if result.thresholds:
        values = some([number(each[name], 7) for each in result.thresholds])
        found.append(f"It crosses 1 at {name} = {values}.")
    if any(each.kind == "backward" for each in result.bifurcations):
        found.append("There is a backward bifurcation, so infection may persist with R0 below 1.")
    elif any(map(is_bistable, result.points)):
        found.append("Infection can persist although R0 is below 1, if enough is present.")
    folds = [each for each in result.bifurcations if each.kind == "fold" and each.r0 < 1]
    if folds:
        last = min(folds, key=lambda each: each.r0)
        found.append(
            f"Endemic equilibria reach down to a fold at {name} = {number(last.value, 7)}, where "
            f"R0 = {number(last.r0, 6)}."
        )
    return found


def bifurcation_table(result: Reproduction) -> TextTable:
    rows = [
        [each.kind.capitalize(), number(each.value, 7), number(each.r0, 6), KINDS[each.kind]]
        for each in result.bifurcations
    ]
    header = ["Bifurcation", result.varied[0].name, "R0", "What happens"]
    return TextTable(header, rows, "lrrl").without()


def _spaced(count: int) -> list[int]:
    """Evenly spaced positions among `count`, both ends included."""
    shown = min(count, MOST_ROWS)
    return [round(k * (count - 1) / (shown - 1)) for k in range(shown)]


def range_table(result: Reproduction) -> TextTable:
    """Some points of one range, or of the curve on which R0 is 1 over two."""
    names = [each.name for each in result.varied]
    if len(names) > 1:
        curve = result.thresholds
        chosen = [curve[i] for i in _spaced(len(curve))] if len(curve) > 1 else curve
        rows = [[number(each[name], 6) for name in names] for each in chosen]
        return TextTable([f"R0 = 1 at {names[0]}", f"and {names[1]}"], rows, "rr")
    states, rows = infected_states(result)[:MOST_STATES], []
    for point in (result.points[i] for i in _spaced(len(result.points))):
        lead = [number(point.values[names[0]], 6), number(point.r0, 6)]
        found = [[*(number(e.states[n]) for n in states), e.stability] for e in point.endemic]
        for index, cells in enumerate(found or [[""] * (len(states) + 1)]):
            rows.append([*(["", ""] if index else lead), *cells])
    header = [names[0], "R0", *(f"Endemic {name}" for name in states), "Locally"]
    return TextTable(header, rows, "r" * (len(header) - 1) + "l").without()


def _points(result: Reproduction) -> Data:
    """A row for each endemic equilibrium, and one for a point that has none."""
    states = list(result.model.equations)
    rows = [
        [*point.values.values(), point.r0, each and each.stability]
        + [each and each.states.get(name) for name in states]
        for point in result.points
        for each in point.endemic or [None]
    ]
    return Data([*(each.name for each in result.varied), "r0", "stability", *states], rows)


def _thresholds(result: Reproduction) -> Data:
    return Data([each.name for each in result.varied], [[*t.values()] for t in result.thresholds])


def _branches(result: Reproduction) -> Data:
    states = list(result.branches[0].states) if result.branches else []
    rows = [
        [index, branch.stability, *cells]
        for index, branch in enumerate(result.branches, start=1)
        for cells in zip(branch.values, *branch.states.values(), strict=True)
    ]
    return Data(["branch", "stability", result.varied[0].name, *states], rows)


def _bifurcations(result: Reproduction) -> Data:
    states = list(result.bifurcations[0].states) if result.bifurcations else []
    rows = [[b.kind, b.value, b.r0, *b.states.values()] for b in result.bifurcations]
    return Data(["kind", result.varied[0].name, "r0", *states], rows)


def _season(result: Reproduction) -> Data:
    season = result.season
    assert season is not None
    rows = zip(season.times, season.frozen, *season.states.values(), strict=True)
    return Data(["t", "frozen_r0", *season.states], list(rows))


TABLES: dict[str, Callable[[Reproduction], Data]] = {
    "points": _points,
    "thresholds": _thresholds,
    "branches": _branches,
    "bifurcations": _bifurcations,
    "season": _season,
}


def table_names(result: Reproduction) -> list[str]:
    """Those of TABLES that `result` has."""
    found = ["points", "thresholds"] if result.varied else []
    if result.season:
        return [*found, "season"]
    return [*found, "branches", "bifurcations"] if len(result.varied) == 1 else found
