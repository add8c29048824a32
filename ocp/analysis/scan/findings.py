"""What a scan found, in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

from ocp.analysis.ranking.findings import first_warnings, verified_count
from ocp.analysis.ranking.result import StrategyResult
from ocp.analysis.ranking.verdicts import price
from ocp.analysis.scan.result import Change, Choice, Rule, ScanData, ScanPoint, chosen, frontier
from ocp.problem.answer import usable
from ocp.report.columns import Column, Table, Where, digits, keyed, symbol
from ocp.report.labels import strategy_name
from ocp.report.text import listed, number, some

MOST_STRETCHES = 6  # that one sentence can hold


class Stretch(NamedTuple):
    start: float
    end: float
    choice: Choice


def stretches(scan: ScanData, rule: Rule = chosen) -> list[Stretch]:
    """Where each choice holds along one range. A change that was not located leaves a gap."""
    decided, name = [each for each in scan.solved if each.decided], scan.ranges[0].name
    if not decided:
        return []
    parts, start = [], decided[0].values[name]
    for each in scan.changes if rule is chosen else scan.frontier_changes or ():
        parts.append(Stretch(start, each.value if each.located else each.low, each.before))
        start = each.value if each.located else each.high
    return [*parts, Stretch(start, decided[-1].values[name], rule(decided[-1].study))]


def priced(scan: ScanData) -> bool:
    """Whether the choice is by net benefit, and not by the objective."""
    return scan.basis is not None and scan.basis.wtp is not None


def choice_name(scan: ScanData) -> str:
    return "recommended strategy" if priced(scan) else "strategy of best objective"


def choice_text(choice: Choice) -> str:
    if not choice:
        return "(nothing feasible)"
    return choice if isinstance(choice, str) else ", ".join(choice)


def _said(scan: ScanData, choice: Choice) -> str:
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


def findings(scan: ScanData) -> list[str]:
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
        sentences = [f"No strategy is feasible at any point solved, for {over}."]
    elif len(choices) == 1:
        sentences = [f"{subject} is {_said(scan, choices[0])} at every point solved, for {over}."]
    elif len(scan.ranges) == 1 and len(parts := stretches(scan)) <= MOST_STRETCHES:
        spans = [f"{_said(scan, c)} from {number(a)} to {number(b)}" for a, b, c in parts]
        sentences = [f"{subject} depends on {scan.ranges[0].name}: it is {listed(spans)}."]
    else:
        names = some([_said(scan, each) for each in choices], MOST_STRETCHES)
        sentences = [f"{subject} varies: it is {names} in different parts of the scan, for {over}."]
    sentences += _around_own_value(scan)
    if scan.basis and not priced(scan):
        sentences.append("For the strategy to recommend, give a willingness to pay with --wtp.")
    return sentences


def own_values(scan: ScanData) -> list[float | None]:
    """The model's own value in each range, if it has just one and that lies within it."""
    model, values = scan.model, []
    known = {**model.parameters, **model.initial}
    if 0 < model.run_in < math.inf:
        known = {"run_in": model.run_in} | known
    if model.horizon and not model.horizon.free:
        known["horizon"] = model.horizon.max
    for each in scan.ranges:
        value, *others = {known.get(name) for name in each.members}
        inside = value is not None and not others and each.low <= value <= each.high
        values.append(value if inside else None)
    return values


def _around_own_value(scan: ScanData) -> list[str]:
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


def cautions(scan: ScanData) -> list[str]:
    sentences = []
    if undecided := [f"({place_text(p.values)})" for p in scan.solved if not p.decided]:
        sentences.append(
            f"Some strategy was not verified at {some(undecided, 3)}. No change was placed by such "
            "a point, and the choice there is unknown."
        )
    sentences += [
        f"The change from {_said(scan, each.before)} to {_said(scan, each.after)} is known only "
        f"to lie between {each.name} = {number(each.low, 5)} and {number(each.high, 5)}."
        for each in (*scan.changes, *(scan.frontier_changes or ()))
        if not each.located
    ]
    results = [each for point in scan.solved for each in point.strategies]
    if loose := [s for s in results if s.status == "inaccurate" and usable(s.solution)]:
        sentences.append(
            f"{len(loose)} of {len(results)} solves were verified only to a looser tolerance than "
            f"{number(scan.tol)}. The rankings allow for the larger errors."
        )
    leaders = {
        f"At {place_text(each.values)}, under {_said(scan, name)}": each.study.solutions[name]
        for each in scan.points
        if each.decided and (name := chosen(each.study))
    }
    return [*sentences, *first_warnings(leaders)]


def verification(scan: ScanData) -> str:
    results = [each for point in scan.solved for each in point.strategies]
    statuses = [each.status for each in results]
    infeasible = f", and {n} infeasible" if (n := statuses.count("infeasible")) else ""
    resumed = f", {scan.resumed} of them from an earlier run" if scan.resumed else ""
    return (
        f"{len(scan.solved)} studies ({len(scan.points)} on the grid){resumed}. "
        f"{verified_count(results, 'solves are')}{infeasible}."
    )


def change_table(scan: ScanData, *, of_frontier: bool = False) -> Table:
    """The changes of the choice, or of the frontier."""

    def at(name: str) -> Column:
        def text(each: Change) -> str:
            return number(each.values[name]) if each.located or name != each.name else "?"

        return Column(
            name,
            symbol(name),
            lambda each: each.values[name],
            cell=text,
            where=~Where.JSON,
            meaning="The varied value at the change.",
        )

    def side(key: str, heading: str, path: str) -> list[Column]:
        meaning = f"The choice, or the frontier, {path} the change."
        raw = Column(key, value=path, where=Where.JSON, meaning=meaning)

        def joined(each: Change) -> str | None:
            return choice_text(raw.of(each)) if raw.of(each) else None

        text = Column(key, heading, joined, cell=lambda each: choice_text(raw.of(each)))
        return [raw, replace(text, where=~Where.JSON, meaning=meaning)]

    def between(each: Change) -> str:
        return f"{number(each.low, 6)} and {number(each.high, 6)}"

    columns = [
        *(at(each.name) for each in scan.ranges),
        Column(
            "",
            "Between",
            between,
            where=~Where.TERMINAL,
            meaning="The two studies that it lies between.",
        ),
        Column(
            "name",
            "As this rises" * (len(scan.ranges) > 1),
            meaning="The value that is varied across it.",
        ),
        Column("low", meaning="The nearest value below the change at which a study was solved."),
        Column("high", meaning="The nearest such value above it."),
        Column("located", meaning="Whether the change was placed between those two."),
        Column("value", where=Where.JSON, meaning="The value at which it changes."),
        Column("values", where=Where.JSON, meaning="Every varied value there."),
        *side("from", "" if of_frontier else "From", "before"),
        *side("to", "" if of_frontier else "To", "after"),
    ]
    if not of_frontier:
        return Table(columns, scan.changes)
    columns += [
        Column(
            "",
            "On the frontier",
            lambda each: frontier_step(each.before, each.after),
            meaning="Which strategies join and leave.",
        ),
        Column(
            "",
            "The frontier above",
            lambda e: choice_text(e.after),
            where=~Where.TERMINAL,
            meaning="The frontier after the change.",
        ),
    ]
    return Table(columns, scan.frontier_changes or ())


def point_table(scan: ScanData, points: Sequence[ScanPoint]) -> Table:
    """A row for each of `points`: its choice for a reader, and its strategies in the JSON."""

    def leader(point: ScanPoint) -> StrategyResult | None:
        name = chosen(point.study) if point.decided else None
        return None if name is None else point.study[name]

    def choice(point: ScanPoint) -> str:
        return choice_text(chosen(point.study)) if point.decided else "(not verified)"

    columns = [
        *(
            Column(
                "", symbol(r.name), itemgetter(r.name), digits(5), meaning="A varied value."
            ).via(_values)
            for r in scan.ranges
        ),
        Column("", "Recommended" if priced(scan) else "Best", choice),
        Column("", "Net benefit", "net_benefit", digits(6), meaning="That of the choice.").via(
            leader
        ),
        Column("", "Objective", "objective", digits(6), meaning="That of the choice.").via(leader),
        Column("values", meaning="The varied values at this point."),
        Column("decided", meaning="Whether every strategy was verified or found infeasible."),
        Column(
            "frontier",
            "Frontier",
            cell=lambda p: ", ".join(p.frontier) * bool(leader(p)),
            meaning="The frontier, from the cheapest up.",
        ),
        Column("recommended", meaning="The strategy of greatest net benefit."),
        Column("best", meaning="The strategy of best objective."),
        Column(
            "strategies",
            value=lambda p: Table(_strategy_columns(scan), p.strategies).records(),
            meaning="Each strategy's results, with the fields of a study.",
        ),
    ]
    return Table(columns, points)


def _values(point: ScanPoint) -> Mapping[str, float]:
    return point.values


def _strategy_columns(scan: ScanData) -> list[Column]:
    def outcome(name: str) -> Column:
        return Column(
            name,
            value=lambda each: each.solution.outcomes.get(name),
            where=Where.CSV,
            meaning="An outcome.",
        )

    solved = ("controls", "message", "horizon", "outcomes", "switches")
    accuracy = ("error_estimate", "achieved_tol", "warnings")
    return [
        Column("name", where=Where.JSON, meaning="The strategy's name."),
        Column("strategy", value="name", where=Where.CSV, meaning="The strategy's name."),
        *map(Column, ("status", "objective")),
        *(Column(key, value=f"solution.{key}", where=Where.JSON) for key in (*solved, *accuracy)),
        *map(outcome, scan.model.outcomes),
        *map(Column, ("averted", "dominance", "icer", "net_benefit")),
    ]


def solve_table(scan: ScanData) -> Table:
    """A row for each strategy at each point that was solved."""
    on_grid = set(scan.points)
    at = [
        Column(each.name, value=itemgetter(each.name), meaning="A varied value.").via(_values)
        for each in scan.ranges
    ]
    at.append(
        Column("on_grid", value=on_grid.__contains__, meaning="False if added to place a change.")
    )
    columns = [
        *(each.via(itemgetter(0)) for each in at),
        *(each.via(itemgetter(1)) for each in _strategy_columns(scan)),
        Column(
            "recommended",
            value=lambda row: row[1].name == row[0].recommended,
            meaning="Whether it has the greatest net benefit there.",
        ),
        Column(
            "best",
            value=lambda row: row[1].name == row[0].best,
            meaning="Whether it has the best objective there.",
        ),
    ]
    return Table(columns, [(point, each) for point in scan.solved for each in point.strategies])


def failure_table(scan: ScanData, most: int | None = None) -> Table:
    failed = [
        (place_text(point.values), each)
        for point in scan.solved
        for each in point.strategies
        if each.status not in ("optimal", "infeasible")
    ]
    headings = {"Strategy": "name", "Status": "status", "Why": "solution.message"}
    return keyed(Column("", "At"), [Column("", *pair) for pair in headings.items()], failed[:most])
