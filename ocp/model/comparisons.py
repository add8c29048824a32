"""What a file asks of its report: the figures of [comparisons], and a paper's claims."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import chain, product
from math import prod
from typing import Any, TypeAlias

from ocp.common.frozen import FrozenMap
from ocp.common.suggest import quoted, suggestion
from ocp.errors import InputError
from ocp.expr.tokens import normal_name
from ocp.expr.tree import HORIZON, TIME, Name
from ocp.model.entries import check_keys, kind_of, name_list, text
from ocp.model.groups import Grouping
from ocp.model.scope import Scope
from ocp.model.sections import NO_CONTROL, chosen_controls

Names: TypeAlias = tuple[str, ...]
# Names with their values, numbers or formulas, as `Model.with_values` takes them.
Values: TypeAlias = tuple[tuple[str, float | str], ...]

COSTATE = "costate_"
KEYS = ("title", "strategies", "show", "values", "log", "limits", "columns", "width", "caption")
MOST_CASES = 12  # curves of one strategy that a panel's dashes and markers can tell apart
MOST_COLUMNS = 6
NARROWEST = 30  # millimetres for a panel with its labels
WIDTHS = (50, 300)  # millimetres: less than a narrow column, and a page on its side


@dataclass(frozen=True)
class Comparison:
    """A figure that a file asks for. It has a panel for each of `panels` and each of `overlays`.

    `panels` has the names that share a panel, and `overlays` the strategies that do. Each strategy
    has a curve for each of `cases`, where an empty one stands for the model's own values.
    `width` is in millimetres.
    """

    title: str
    overlays: tuple[Names, ...]
    panels: tuple[Names, ...]
    cases: tuple[Values, ...] = ((),)
    log: Names = ()
    limits: Mapping[str, tuple[float, float]] = field(default_factory=FrozenMap)
    columns: int | None = None
    width: float | None = None
    caption: str = ""

    @property
    def strategies(self) -> Names:
        return tuple(dict.fromkeys(chain(*self.overlays)))

    @property
    def show(self) -> Names:
        return tuple(dict.fromkeys(chain(*self.panels)))


@dataclass(frozen=True)
class Remark:
    """A paper's statement, with a verdict on it or the reading that replaces it, and why."""

    answer: str
    reason: str


def remark(value: Any, answer: str, reason: str) -> Remark:
    """An entry of [claims] or [departures], whose two texts have the keys `answer` and `reason`."""
    entry = value if isinstance(value, dict) else {}
    check_keys(entry, (answer, reason))
    if answer not in entry:
        raise InputError(f'write it like {{ {answer} = "...", {reason} = "..." }}.')
    return Remark(text(entry[answer], answer), text(entry.get(reason, ""), reason))


def comparison(
    name: str, value: Any, strategies: Collection[str], controls: Collection[str], scope: Scope
) -> Comparison:
    """An entry of [comparisons]."""
    if not isinstance(value, dict) or not {"strategies", "show"} & set(value):
        raise InputError('write a figure like { strategies = ["none", "A"], show = ["I", "u1"] }.')
    check_keys(value, KEYS)
    if not value.get("strategies") or not value.get("show"):
        raise InputError("a figure needs both strategies and show. List at least one in each.")
    overlays = tuple(
        tuple(_strategy(each, strategies, controls, scope.grouping) for each in overlay)
        for overlay in _overlays(value["strategies"])
    )
    drawable = _drawable(controls, scope)
    panels = tuple(
        _members(each, drawable, scope.grouping, "a state, control, definition or costate")
        for each in _lists(value["show"], "names")
    )
    shown = dict.fromkeys(chain(*panels))
    log = _members(name_list(value.get("log", []), "names"), shown, scope.grouping, "in show")
    columns, width = _columns(value.get("columns")), _width(value.get("width"))
    if columns and width and width < NARROWEST * columns:
        raise InputError(
            f"{columns} columns need a width of {NARROWEST * columns} mm. Give that, or fewer."
        )
    limits = _limits(value.get("limits", {}), panels, log, scope.grouping)
    # A pulse's control is kept by its own name, since other values may give it other rounds.
    owner = scope.grouping.owner
    return Comparison(
        title=text(value.get("title", name), "title"),
        overlays=overlays,
        panels=tuple(tuple(dict.fromkeys(map(owner, each))) for each in panels),
        cases=_cases(value.get("values", {}), scope),
        log=tuple(map(owner, log)),
        limits=FrozenMap({owner(name): ends for name, ends in limits.items()}),
        columns=columns,
        width=width,
        caption=text(value.get("caption", ""), "caption"),
    )


def _lists(value: Any, what: str) -> list[list[str]]:
    """The inner lists of a list, in which a name that stands alone is a list of one."""
    items = value if isinstance(value, list) else [value]
    name_list([each for each in items if not isinstance(each, list)], what)
    if [] in items:
        raise InputError(f"a list of {what} is empty. Remove it.")
    return [name_list(each, what) for each in items]


def _overlays(value: Any) -> list[list[str]]:
    """The strategies of each panel: all of them together, unless they are in inner lists."""
    nested = {isinstance(each, list) for each in value} if isinstance(value, list) else {False}
    if len(nested) > 1:
        raise InputError(
            "strategies has both names and lists. Give one list for all panels, or one for each, "
            'as in [["none", "A"], ["none", "B"]].'
        )
    return _lists(value, "strategies") if True in nested else [name_list(value, "strategies")]


def _strategy(
    name: str, strategies: Collection[str], controls: Collection[str], grouping: Grouping
) -> str:
    """The name by which a study knows this strategy."""
    if name == NO_CONTROL or name in strategies:
        return name
    if strategies:
        advice = suggestion(name, [NO_CONTROL, *strategies])
        raise InputError(f"unknown strategy {quoted(name)}.{advice}")
    chosen = grouping.together(chosen_controls(name.split("+"), controls, grouping))
    for family, members in chosen.items():
        if members != grouping.together(controls)[family]:
            raise InputError(
                f"{quoted(name)} is not among the subsets, which take the family {family} whole. "
                "Name it under [strategies]."
            )
    return "+".join(chosen)


def _drawable(controls: Collection[str], scope: Scope) -> dict[str, None]:
    named = {**scope.tables, **dict.fromkeys(controls, "controls")}
    pulsed = scope.grouping.pulsed.keys()
    curves = [
        each
        for each, table in named.items()
        if table != "parameters" and pulsed.isdisjoint(scope.roots(Name(each)) if pulsed else ())
    ]
    costates = (COSTATE + each for each, table in named.items() if table == "equations")
    return dict.fromkeys([*curves, *costates])


def _members(names: list[str], known: Collection[str], grouping: Grouping, kind: str) -> Names:
    """`names` with each family spelt out. One that is not `known` is refused as not of `kind`."""
    members: list[str] = []
    states = [each.removeprefix(COSTATE) for each in known if each.startswith(COSTATE)]
    for name in map(normal_name, names):
        meant = grouping.members(name, known)
        if meant[0] not in known and name.startswith(COSTATE):
            meant = [COSTATE + x for x in grouping.members(name.removeprefix(COSTATE), states)]
        if meant[0] not in known:
            raise InputError(f"{quoted(name)} is not {kind}.{suggestion(name, known)}")
        members += meant
    return tuple(dict.fromkeys(members))


def _cases(values: Any, scope: Scope) -> tuple[Values, ...]:
    """Every combination of the values. One that is not in a list holds in all of them."""
    if not isinstance(values, dict):
        raise InputError(f"values is {kind_of(values)}. Write values = {{ b = [0.3, 0.5] }}.")
    settable = [n for n, table in scope.tables.items() if table in ("parameters", "equations")]
    settable += [HORIZON, "run_in"]
    choices = []
    for written, given in values.items():
        name, options = normal_name(written.strip()), given if isinstance(given, list) else [given]
        _members([name], settable, scope.grouping, "a parameter, a state or horizon")
        if not options or not all(isinstance(each, float | str) for each in options):
            raise InputError(f"the values of {name} must be numbers or formulas, as in [0.3, 0.5].")
        if len(set(options)) < len(options):
            raise InputError(f"{name} has one value twice. Remove one.")
        choices.append([(name, each) for each in options])
    if (count := prod(map(len, choices))) > MOST_CASES:
        raise InputError(
            f"values makes {count:,} curves for each strategy, and the limit is {MOST_CASES}. "
            "Use fewer, or `ocp scan`."
        )
    return tuple(product(*choices))


def _limits(
    value: Any, panels: tuple[Names, ...], log: Names, grouping: Grouping
) -> Mapping[str, tuple[float, float]]:
    """The ends of the axis of each name that has them, and of time's."""
    if not isinstance(value, dict):
        raise InputError(f"limits is {kind_of(value)}. Write limits = {{ I = [0, 100] }}.")
    limits: dict[str, tuple[float, float]] = {}
    for name, ends in value.items():
        names = _members([name], dict.fromkeys(chain(*panels, [TIME])), grouping, "in show")
        match ends:
            case [float(low), float(high)] if low < high:
                limits |= dict.fromkeys(names, (low, high))
            case _:
                raise InputError(f"the limits of {name} must be two rising numbers, like [0, 100].")
    for panel in panels:
        given = {limits[name] for name in panel if name in limits}
        if len(given) > 1:
            raise InputError(f"the panel of {panel[0]} has several limits. Keep one.")
        if any(low <= 0 for low, _ in given) and not set(log).isdisjoint(panel):
            raise InputError(f"the axis of {panel[0]} is logarithmic. Give it limits above 0.")
    return limits


def _columns(value: Any) -> int | None:
    if value is not None and (isinstance(value, bool) or value not in range(1, MOST_COLUMNS + 1)):
        raise InputError(f"columns must be a whole number from 1 to {MOST_COLUMNS}.")
    return value and int(value)


def _width(value: Any) -> float | None:
    low, high = WIDTHS
    if value is not None and not (isinstance(value, float) and low <= value <= high):
        raise InputError(f"width is in millimetres. Give a number from {low} to {high}.")
    return value
