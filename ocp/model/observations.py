"""The [data] and [fit] tables: what was observed, and which values to estimate from it."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ocp.common.suggest import listed, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.tree import Call, Expression, Name, Number, walk
from ocp.model import intervals, table_keys
from ocp.model.entries import check_keys, infinity, text
from ocp.model.intervals import Count, Doubt
from ocp.model.scope import Scope
from ocp.model.series import COVERAGE_SLACK
from ocp.model.table_keys import MISSING, Times, scale_refusal
from ocp.system.parts import Horizon
from ocp.tables.dates import iso
from ocp.tables.headings import is_transformed, stated_factor
from ocp.tables.time_columns import CALENDAR_YEARS, Clock

# Each kind of noise, and the key of its spread.
SPREADS = {
    "normal": "sd",
    "lognormal": "sd",
    "poisson": "",
    "negative_binomial": "k",
    "binomial": "",
}
COUNTS = ("poisson", "negative_binomial")
KEYS: tuple[str, ...] = (
    "value",
    "incidence",
    "noise",
    "sd",
    "k",
    "out_of",
    "label",
    "heading",
    *intervals.KEYS,
)


@dataclass(frozen=True)
class Observations:
    """A series of `formula`'s values or, if `incidence`, of its integrals since the row before.

    A missing value is None. So is `spread`, the noise's sd or k, unless the file gives it.
    With binomial noise, `values` are the positives, `out_of` the numbers tested, and `formula` the
    proportion. `refusal` says why the series cannot be fitted, if it cannot: other commands
    ignore the data, so the model still loads.
    """

    label: str
    times: tuple[float, ...]
    values: tuple[float | None, ...]
    formula: Expression
    incidence: bool
    noise: str
    spread: Expression | None
    out_of: tuple[float | None, ...] = ()
    refusal: str = ""


@dataclass(frozen=True)
class Bounds:
    """The range in which a value is estimated. An end that the file leaves out is None."""

    min: float | None
    max: float | None


def count_observations(data: Mapping[str, Observations]) -> int:
    """The number of values in all the series, less those that are missing."""
    return sum(value is not None for series in data.values() for value in series.values)


def observations(
    name: str, entry: Any, scope: Scope, clock: Clock, horizon: Horizon | None, *, inherited: bool
) -> Observations:
    """The rows that lie within the model's time.

    An entry that is `inherited` may be there only for the fit that a scenario plans on. Whatever is
    wrong with its rows then stops a fit, and nothing else.
    """
    if not isinstance(entry, dict):
        raise InputError('write it like { file = "cases.csv", value = "I", noise = "poisson" }.')
    check_keys(entry, (*table_keys.KEYS, "file", *KEYS))
    incidence = "incidence" in entry
    if incidence == ("value" in entry):
        raise InputError(
            'give either value = "...", a formula to compare at the time of each row, or '
            'incidence = "...", a rate to add up since the row before.'
        )
    for key in () if incidence else entry.keys() & set(intervals.KEYS):
        raise InputError(f"{key} is for the counts of an incidence. Remove it from a value.")
    formula = scope.instant(entry["incidence" if incidence else "value"])
    noise = _noise(entry)
    if (noise == "binomial") != ("out_of" in entry) or (noise == "binomial" and incidence):
        raise InputError(
            'binomial noise goes with out_of, the numbers tested, and with value = "...", the '
            "proportion positive. Give all three, or use another noise without out_of."
        )
    label = text(entry.get("label", ""), "label") or name
    empty = Observations(label, (), (), formula, incidence, noise, _spread(entry, noise, scope))
    try:
        series = _with_rows(empty, entry, clock, horizon.max if horizon else math.inf)
    except InputError as error:
        if not (inherited or isinstance(error, Doubt)):
            raise
        return replace(empty, refusal=str(error))
    heading = text(entry.get("heading", ""), "heading")
    if heading and not is_in_formula(heading, formula, scope):
        return replace(series, refusal=scale_refusal(heading, "the formula does not convert them"))
    return series


def _with_rows(
    series: Observations, entry: Mapping[str, Any], clock: Clock, end: float
) -> Observations:
    when, values = table_keys.read_rows(entry, clock)
    tested = _tested(entry, len(values))
    if tested:
        values = [v if v or n else None for v, n in zip(values, tested, strict=True)]
    if all(value is None for value in values):
        raise InputError("every observation is missing. Check the column.")
    if series.incidence:
        given = intervals.counts(when, values, entry, clock)
    else:
        given = list(map(Count, when.starts, when.starts, values, range(len(values))))
    slack = COVERAGE_SLACK * max(abs(when.ends[-1]), 1.0)
    kept = [c for c in given if -slack <= c.start and c.end <= end + slack]
    kept = [c for c in kept if c.end > slack or not series.incidence]
    for each in kept:
        if each.value is not None:
            _check_value(
                each.value, series.noise, tested[each.row] if tested else None, when, each.row
            )
    times: list[float] = []
    observed: list[float | None] = []
    for each in kept:
        # A missing value marks where a count starts, if that is not where the one before ends.
        if series.incidence and each.start > (times[-1] if times else 0.0) + slack:
            times.append(each.start)
            observed.append(None)
        times.append(min(each.end, end))
        observed.append(each.value)
    inside, total = (sum(c.value is not None for c in each) for each in (kept, given))
    refusal = "" if 0 < 2 * inside >= total else _outside(when, inside, total, clock, end)
    out_of = tuple(tested[each.row] for each in kept) if tested else ()
    return replace(
        series, times=tuple(times), values=tuple(observed), out_of=out_of, refusal=refusal
    )


def _outside(when: Times, inside: int, total: int, clock: Clock, end: float) -> str:
    """Why a table that is mostly outside the model's time is refused."""
    first, last = "0", f"{end:g}"
    if when.dates and clock.calendar and end < when.ends[-1]:
        first, last = (iso(clock.calendar.date(time)) for time in (0.0, end))
    elif when.dates and clock.calendar:
        first, last = iso(clock.calendar.start), iso(when.dates[-1].end)
    elif end == math.inf:
        last = f"{when.ends[-1]:g}"
    advice = "Check start_date, the horizon and the unit of the times."
    if not when.dates and all(int(time) in CALENDAR_YEARS for time in when.starts):
        advice = 'If the times are calendar years, add times_are = "years", and a start_date.'
    elif not when.dates and clock.calendar and when.starts[0] > 20_000:
        advice = "If the times are a spreadsheet's day numbers, head their column date."
    elif inside:
        advice += f" If only those rows are meant, add from = {first}, to = {last}."
    return (
        f"{total - inside} of the {total} observations lie outside the model's time: the rows run "
        f"from {when.name(0)} to {when.name(-1)}, and it from {first} to "
        f"{last if end < when.ends[-1] else 'its horizon'}. {advice}"
    )


def _tested(entry: Mapping[str, Any], size: int) -> list[float | None]:
    if "out_of" not in entry:
        return []
    given = entry["out_of"]
    tested = [given] * size if isinstance(given, float) else given
    if not isinstance(tested, list) or len(tested) != size:
        raise InputError(
            f"out_of is a column's heading, or a list with a number for each of the {size} rows."
        )
    return table_keys.numbers(tested, "the numbers of out_of")


def _noise(entry: Mapping[str, Any]) -> str:
    if "noise" not in entry:
        raise InputError(f'the noise is missing. Add noise = "...": one of {listed(SPREADS)}.')
    noise = re.sub("[ -]", "_", text(entry["noise"], "noise").lower())
    if noise not in SPREADS:
        raise InputError(f"unknown noise {quoted(noise)}.{suggestion(noise, SPREADS)}")
    return noise


def _spread(entry: Mapping[str, Any], noise: str, scope: Scope) -> Expression | None:
    key = SPREADS[noise]
    for other in {"sd", "k"} & set(entry) - {key}:
        advice = f"Its spread is {key}." if key else "Remove it, or use negative_binomial."
        raise InputError(f"{noise} noise has no {other}. {advice}")
    if key not in entry:
        return None
    expression, value = scope.constant(entry[key])
    if value <= 0:
        raise InputError(f"{key} is {value:g}. Give a number above 0, or none to estimate it.")
    return expression


def _check_value(value: float, noise: str, tested: float | None, when: Times, row: int) -> None:
    if value < 0 and noise in (*COUNTS, "binomial"):
        raise InputError(
            f"the count at {when.name(row)} is negative: {value:g}. "
            f"Correct it, or write {MISSING} to leave it out."
        )
    if value <= 0 and noise == "lognormal":
        raise InputError(
            f"the value at {when.name(row)} is {value:g}, but lognormal noise gives positive "
            "values only. For counts with zeros, use negative_binomial."
        )
    if noise == "binomial" and (tested is None or value > tested or value % 1 or tested % 1):
        raise InputError(
            f"at {when.name(row)}, {value:g} are positive out of "
            f"{MISSING if tested is None else format(tested, 'g')}. Give the whole numbers of "
            "people who were positive and who were tested, and not a proportion."
        )


def bounds(entry: Any, scope: Scope) -> Bounds:
    if not isinstance(entry, dict):
        raise InputError(
            "write it like { min = 0.1, max = 10 }, or {} for no bounds. "
            "The first guess is the value in [parameters] or [initial]."
        )
    check_keys(entry, ("min", "max"))
    ends = {key: infinity(value) or scope.constant(value)[1] for key, value in entry.items()}
    low, high = ends.get("min", -math.inf), ends.get("max", math.inf)
    if low >= high:
        raise InputError(
            f"min = {low:g} is not below max = {high:g}. Mend them, or remove the line to fix "
            "the value."
        )
    return Bounds(ends.get("min"), ends.get("max"))


def is_in_formula(heading: str, formula: Expression, scope: Scope) -> bool:
    """Whether an observed formula, or a definition in it, gives what `heading` states."""
    nodes, seen = list(walk(formula)), set[str]()
    for node in nodes:  # which grows
        if isinstance(node, Name) and node.name in scope.definitions.keys() - seen:
            seen.add(node.name)
            nodes += walk(scope.definitions[node.name])
    if is_transformed(heading):
        return any(isinstance(n, Call) and n.function in ("log", "log10", "sqrt") for n in nodes)
    sizes = [n.value for n in nodes if isinstance(n, Number)]
    sizes += [scope.constants.get(n.name, 0.0) for n in nodes if isinstance(n, Name)]
    factor = stated_factor(heading)
    return any(math.isclose(size, factor) or math.isclose(size, 1 / factor) for size in sizes)
