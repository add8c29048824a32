"""What a scan found, in sentences and tables.

A scan with every digit, as JSON and as tables.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ocp.analysis.ranking.findings import first_warnings, verified_count
from ocp.analysis.ranking.result import StrategyResult
from ocp.analysis.ranking.verdicts import price
from ocp.analysis.scan.result import Change, Choice, Rule, Scan, ScanPoint, chosen, frontier
from ocp.problem.answer import usable
from ocp.report.document import TextTable
from ocp.report.labels import strategy_name
from ocp.report.text import Data, listed, number, some

MOST_STRETCHES = 6  # that one sentence can hold


class Stretch(NamedTuple):
    start: float
    end: float
    choice: Choice


def stretches(scan: Scan, rule: Rule = chosen) -> list[Stretch]:
    """Where each choice holds along one range. A change that was not located leaves a gap."""
    decided, name = [each for each in scan.solved if each.decided], scan.ranges[0].name
    if not decided:
        return []
    found, start = [], decided[0].values[name]
    for each in scan.changes if rule is chosen else scan.frontier_changes or ():
        found.append(Stretch(start, each.value if each.located else each.low, each.before))
        start = each.value if each.located else each.high
    return [*found, Stretch(start, decided[-1].values[name], rule(decided[-1].study))]


def priced(scan: Scan) -> bool:
    """Whether the choice is by net benefit, and not by the objective."""
    return scan.basis is not None and scan.basis.wtp is not None


def choice_name(scan: Scan) -> str:
    return "recommended strategy" if priced(scan) else "strategy of best objective"


def choice_text(choice: Choice) -> str:
    if not choice:
        return "(nothing feasible)"
    return choice if isinstance(choice, str) else ", ".join(choice)


def _said(scan: Scan, choice: Choice) -> str:
    """`choice_text` for a sentence."""
    if not choice:
        return choice_text(choice)
    names = [choice] if isinstance(choice, str) else choice
    return ", ".join(strategy_name(scan.model, name) for name in names)


def frontier_step(before: Choice, after: Choice) -> str:
    """Such as "u2 joins and u1 leaves"."""
    old, new = before or (), after or ()
    moves = {"join": [n for n in new if n not in old], "leave": [n for n in old if n not in new]}
    parts = [
        f"{listed(each)} {verb}{'s' * (len(each) == 1)}" for verb, each in moves.items() if each
    ]
    return "; ".join(parts) or "its order changes"


def place_text(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {number(value, 5)}" for name, value in values.items())


def findings(scan: Scan) -> list[str]:
    choices = list(dict.fromkeys(chosen(each.study) for each in scan.solved if each.decided))
    if not choices:
        return ["No point was solved for every strategy."]
    subject = f"The {choice_name(scan)}"
    if scan.basis and priced(scan):
        wtp = price(scan.model, scan.basis, number(scan.basis.wtp, 6))
        subject = f"At a willingness to pay of {wtp}, the {choice_name(scan)}"
    over = " and ".join(
        f"{r.name} from {number(r.low, 5)} to {number(r.high, 5)}" for r in scan.ranges
    )
    if choices == [None]:
        found = [f"No strategy is feasible at any point solved, for {over}."]
    elif len(choices) == 1:
        found = [f"{subject} is {_said(scan, choices[0])} at every point solved, for {over}."]
    elif len(scan.ranges) == 1 and len(parts := stretches(scan)) <= MOST_STRETCHES:
        spans = [f"{_said(scan, c)} from {number(a)} to {number(b)}" for a, b, c in parts]
        found = [f"{subject} depends on {scan.ranges[0].name}: it is {listed(spans)}."]
    else:
        names = some([_said(scan, each) for each in choices], MOST_STRETCHES)
        found = [f"{subject} varies: it is {names} in different parts of the scan, for {over}."]
    found += _around_own_value(scan)
    if scan.basis and not priced(scan):
        found.append("For the strategy to recommend, give a willingness to pay with --wtp.")
    return found


def own_values(scan: Scan) -> list[float | None]:
    """The model's own value in each range, if it has just one and that lies within it."""
    model, found = scan.model, []
    known = {**model.parameters, **model.initial}
    if 0 < model.run_in < math.inf:
        known = {"run_in": model.run_in} | known
    if model.horizon and not model.horizon.free:
        known["horizon"] = model.horizon.max
    for each in scan.ranges:
        value, *others = {known.get(name) for name in each.members}
        inside = value is not None and not others and each.low <= value <= each.high
        found.append(value if inside else None)
    return found


def _around_own_value(scan: Scan) -> list[str]:
    own, name = own_values(scan)[0], scan.ranges[0].name
    if len(scan.ranges) > 1:
        return []
    if scan.frontier_changes == () and any(each.decided and each.frontier for each in scan.points):
        names = _said(scan, stretches(scan, frontier)[0].choice)
        return [f"The frontier is {names} at every point solved."]
    rule: Rule = frontier if scan.frontier_changes else chosen
    parts = stretches(scan, rule)
    for start, end, choice in parts if len(parts) > 1 and own is not None else ():
        if own is not None and start <= own <= end and choice:
            subject = "the frontier" if rule is frontier else "the choice"
            return [
                f"At the model's own {name} = {number(own, 5)}, {subject} is "
                f"{_said(scan, choice)}. It holds from {number(start)} to {number(end)}."
            ]
    return []


def cautions(scan: Scan) -> list[str]:
    found = []
    if undecided := [f"({place_text(p.values)})" for p in scan.solved if not p.decided]:
        found.append(
            f"Some strategy was not verified at {some(undecided, 3)}. No change was placed by such "
            "a point, and the choice there is unknown."
        )
    found += [
        f"The change from {_said(scan, each.before)} to {_said(scan, each.after)} is known only "
        f"to lie between {each.name} = {number(each.low, 5)} and {number(each.high, 5)}."
        for each in (*scan.changes, *(scan.frontier_changes or ()))
        if not each.located
    ]
    results = [each for point in scan.solved for each in point.strategies]
    if loose := [s for s in results if s.status == "inaccurate" and usable(s.solution)]:
        found.append(
            f"{len(loose)} of {len(results)} solves were verified only to a looser tolerance than "
            f"{number(scan.tol)}. The rankings allow for the larger errors."
        )
    leaders = {
        f"At {place_text(each.values)}, under {_said(scan, name)}": each.study.solutions[name]
        for each in scan.points
        if each.decided and (name := chosen(each.study))
    }
    return [*found, *first_warnings(leaders)]


def verification(scan: Scan) -> str:
    results = [each for point in scan.solved for each in point.strategies]
    statuses = [each.status for each in results]
    infeasible = f", and {n} infeasible" if (n := statuses.count("infeasible")) else ""
    resumed = f", {scan.resumed} of them from an earlier run" if scan.resumed else ""
    return (
        f"{len(scan.solved)} studies ({len(scan.points)} on the grid){resumed}. "
        f"{verified_count(results, 'solves are')}{infeasible}."
    )


def change_table(scan: Scan) -> TextTable:
    rows = [[*_where(scan, e), choice_text(e.before), choice_text(e.after)] for e in scan.changes]
    header = [*(each.name for each in scan.ranges), "Between", "As this rises", "From", "To"]
    table = TextTable(header, rows, "r" * len(scan.ranges) + "llll")
    return table.without()


def frontier_table(scan: Scan) -> TextTable:
    rows = [
        [*_where(scan, each), frontier_step(each.before, each.after), choice_text(each.after)]
        for each in scan.frontier_changes or ()
    ]
    header = [scan.ranges[0].name, "Between", "", "On the frontier", "The frontier above"]
    return TextTable(header, rows, "rllll").without()


def _where(scan: Scan, change: Change) -> list[str]:
    values = [
        number(v) if change.located or n != change.name else "?" for n, v in change.values.items()
    ]
    between = f"{number(change.low, 6)} and {number(change.high, 6)}"
    return [*values, between, change.name if len(scan.ranges) > 1 else ""]


def point_table(scan: Scan) -> TextTable:
    def row(point: ScanPoint) -> list[str]:
        values, name = [number(each, 5) for each in point.values.values()], chosen(point.study)
        if not point.decided or name is None:
            return [*values, choice_text(None) if point.decided else "(not verified)", "", "", ""]
        result = point.study[name]
        numbers = number(result.net_benefit, 6), number(result.objective, 6)
        return [*values, name, *numbers, ", ".join(point.frontier)]

    header = [each.name for each in scan.ranges]
    header += ["Recommended" if priced(scan) else "Best", "Net benefit", "Objective", "Frontier"]
    rows = [row(each) for each in scan.points]
    return TextTable(header, rows, "r" * len(scan.ranges) + "lrrl").without()


def failure_table(scan: Scan, most: int | None = None) -> TextTable:
    failed: Sequence[tuple[ScanPoint, StrategyResult]] = [
        (point, each)
        for point in scan.solved
        for each in point.strategies
        if each.status not in ("optimal", "infeasible")
    ]
    rows = [[place_text(p.values), s.name, s.status, s.solution.message] for p, s in failed[:most]]
    return TextTable(["At", "Strategy", "Status", "Why"], rows, "llll")


PLACED = ("averted", "dominance", "icer", "net_benefit")


def scan_fields(scan: Scan) -> dict[str, Any]:
    """What `ocp scan --json` prints."""
    frontier = scan.frontier_changes
    return {
        "title": scan.model.title,
        "verified": scan.verified,
        "basis": scan.basis,
        "ranges": scan.ranges,
        "points": [_point_fields(each) for each in scan.points],
        "added": [_point_fields(each) for each in scan.added],
        "changes": [_change_fields(each) for each in scan.changes],
        "frontier_changes": None if frontier is None else [_change_fields(e) for e in frontier],
        "notes": cautions(scan),
        "tol": scan.tol,
        "resumed": scan.resumed,
        "seconds": scan.seconds,
    }


def _point_fields(point: ScanPoint) -> dict[str, Any]:
    own = {n: getattr(point, n) for n in ("values", "decided", "frontier", "recommended", "best")}
    return own | {"strategies": [_strategy_fields(each) for each in point.strategies]}


def _strategy_fields(strategy: StrategyResult) -> dict[str, Any]:
    solved = ("controls", "status", "message", "objective", "horizon", "outcomes", "switches")
    solved_too = ("error_estimate", "achieved_tol", "warnings")
    return {
        "name": strategy.name,
        **{name: getattr(strategy.solution, name) for name in (*solved, *solved_too)},
        **{name: getattr(strategy, name) for name in PLACED},
    }


def _change_fields(change: Change) -> dict[str, Any]:
    own = {name: getattr(change, name) for name in ("name", "value", "low", "high", "located")}
    return own | {"from": change.before, "to": change.after, "values": change.values}


def points_data(scan: Scan) -> Data:
    """A row for each strategy at each point that was solved."""
    outcomes, on_grid = list(scan.model.outcomes), set(scan.points)
    header = [*(each.name for each in scan.ranges), "on_grid", "strategy", "status", "objective"]
    rows = [
        [
            *(*point.values.values(), point in on_grid, each.name, each.status, each.objective),
            *(each.solution.outcomes.get(name) for name in outcomes),
            *(getattr(each, name) for name in PLACED),
            *(each.name == point.recommended, each.name == point.best),
        ]
        for point in scan.solved
        for each in point.strategies
    ]
    return Data([*header, *outcomes, *PLACED, "recommended", "best"], rows)


def changes_data(scan: Scan, changes: Sequence[Change] | None) -> Data:
    header = [*(each.name for each in scan.ranges), "name", "low", "high", "located", "from", "to"]
    rows = [
        [
            *(*each.values.values(), each.name, each.low, each.high, each.located),
            *(choice_text(side) if side else None for side in (each.before, each.after)),
        ]
        for each in changes or ()
    ]
    return Data(header, rows)
