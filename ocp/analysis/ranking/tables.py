"""The tables of a study, and its JSON."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

from ocp.analysis.icer.present import (
    AGAINST,
    PLACE,
    RATIO_ERRORS,
    ROUNDS,
    choice_ranges,
    elimination_fields,
    elimination_table,
    in_ranked_order,
    increment_column,
    net_benefit_column,
    place_text,
    ratio_column,
)
from ocp.analysis.ranking.findings import label, usable_solutions
from ocp.analysis.ranking.methods import methods
from ocp.analysis.ranking.result import (
    NO_CONTROL,
    LongerHorizon,
    StrategyResult,
    StudyData,
    has_free_horizon,
    outcome_error,
)
from ocp.analysis.ranking.verdicts import (
    OBJECTIVE_DIGITS,
    outcome_format,
    per_effect,
    without_noise,
)
from ocp.analysis.single.present import simulation_fields
from ocp.model.model import Model
from ocp.problem.answer import usable
from ocp.report.columns import (
    Column,
    Table,
    Where,
    by_place,
    digits,
    joined,
    record,
    symbol,
    typeset,
)
from ocp.report.document import only
from ocp.report.labels import (
    described,
    interventions,
    is_list_of_controls,
    marked,
    unit,
    with_unit,
)
from ocp.report.text import number, percent
from ocp.results.solution import Solution
from ocp.system.parts import CONSTANT

MOST_OUTCOMES = 4  # printed when nothing is ranked; the rest are in strategies.csv
NARROW = Where.TERMINAL | Where.PRINT
OBJECTIVE = "The value of the model's minimize or maximize formula."
BESIDE = ("objective", "acer", "efficiency", "iar")  # which take no part in the ranking
AGAINST_IDLE = ("averted", "net_benefit", "efficiency", "iar")  # differences from no control
NET_BENEFIT_OPTIMUM = (
    Column("status", meaning="That of the solve for net benefit."),
    Column("cost", meaning="The schedule's cost."),
    Column("effect", meaning="Its effect, against no control."),
    net_benefit_column(),
    Column("advantage", meaning="Its net benefit less the recommended strategy's; 0 within error."),
    Column("message", value="solution.message", meaning="Why it is not optimal, if it is not."),
    Column("arcs", value="solution.arcs", meaning="When each control is at a bound, or between."),
)
LONGER_HORIZON = (
    Column("horizon", meaning="Twice the model's horizon."),
    Column("changes", meaning="Whether the choice is another over that horizon."),
    Column("reason", meaning="Why there is no ranking over it, if there is none."),
    Column("frontier", value="study.frontier", meaning="The frontier over it."),
    Column("recommended", value="study.recommended", meaning="The recommended strategy over it."),
    Column("best", value="study.best", meaning="The strategy of best objective over it."),
)
# Only in strategies.csv, by their keys. The JSON has them within each solution and its sweep.
FLATTENED = {
    "sweep_status": ("sweep.status", "How the safeguarded sweep ended."),
    "sweep_objective": ("sweep.objective", "The objective that it reached."),
    "textbook_status": ("sweep.textbook.status", "How the textbook sweep ended."),
    "textbook_objective": ("sweep.textbook.objective", "The objective that it reached."),
    "achieved_tol": ("solution.achieved_tol", "The tightest tolerance at which it is verified."),
}


def strategy_table(study: StudyData) -> Table:
    """Every strategy, in the study's order. One that is not verified has no numbers in the CSV.

    The terminal gets fewer columns, so that it fits.
    """
    model = study.model
    listing = all(
        each.name.split("+") == (controls_cell(each) or NO_CONTROL).split(", ")
        for each in study.strategies
    )
    crowding = (not listing) + bool(study.recommended)  # further columns in the terminal
    objective = _solved("objective", "Objective", digits(OBJECTIVE_DIGITS, padded=True), OBJECTIVE)
    own = [
        name_column(model),
        Column(
            "controls",
            "Controls" * (not listing),
            _controls,
            cell=controls_cell,
            where=~Where.JSON,
            meaning="Those that it may use. A constant one keeps its best level, and a given "
            "one is not optimised.",
        ),
        Column("status", where=Where.CSV, meaning="How its solve ended: optimal only if verified."),
        replace(objective, where=objective.where & ~Where.TERMINAL) if crowding > 1 else objective,
        _solved("error_estimate", "", number, "The objective's relative error."),
        _solved(
            "horizon",
            "Horizon" * has_free_horizon(model),
            digits(5, padded=True),
            "The final time.",
        ),
    ]
    placed = [
        _effect_column(study),
        *_increments(study),
        replace(
            ratio_column("acer", padded=True), where=~Where.TERMINAL if crowding else Where.ALWAYS
        ),
        Column("dominance", meaning=PLACE),
        ratio_column("icer", padded=True),
        net_benefit_column(padded=True),
        Column("against", where=Where.JSON, meaning=AGAINST),
        *RATIO_ERRORS,
        Column("sweep", where=Where.JSON, meaning="What the two sweeps gave."),
        *(Column(k, value=v, where=Where.CSV, meaning=m) for k, (v, m) in FLATTENED.items()),
    ]
    heading = "Ranking" if study.ranking else "Status"
    columns = [
        *own,
        *_outcome_columns(study, {each.key for each in (*own, *placed) if each.where & Where.CSV}),
        *placed,
        Column("", heading, partial(_place, study, True), where=NARROW, meaning=PLACE),
        Column("", heading, partial(_place, study, False), where=Where.HTML, meaning=PLACE),
        Column(
            "efforts", value=_efforts, where=Where.CSV, meaning="Its given or constant efforts."
        ),
        Column(
            "efficiency",
            "Efficiency (%)",
            partial(_efficiency, study),
            lambda value: percent(value / 100).removesuffix("%"),
            where=~Where.TERMINAL,
            meaning="The percentage of the burden with no control that is averted.",
        ),
        Column(
            "iar",
            "IAR",
            partial(_iar, study),
            digits(4, padded=True),
            where=~Where.TERMINAL,
            meaning="Infection averted ratio: the burden averted for each recovery.",
        ),
    ]
    columns = [_quiet(study, each) if each.key in AGAINST_IDLE else each for each in columns]
    leaders = study.frontier or [study.best]
    return Table(
        columns, study.strategies, stressed=lambda s: s.name in leaders, anchor="strategies"
    )


def _quiet(study: StudyData, column: Column) -> Column:
    """The column, with 0 for a strategy that differs from no control by rounding alone."""

    def text(strategy: StrategyResult) -> str:
        noise = without_noise(study, strategy.name, None) == 0
        if column.key == "net_benefit" and study.basis:
            noise &= without_noise(study, strategy.name, study.basis.cost) == 0
        return "0" if noise and column.of(strategy) is not None else column.text(strategy)

    return replace(column, cell=text)


def name_column(model: Model) -> Column:
    """The strategy's name, which LaTeX typesets if it only lists controls."""

    def text(name: str) -> str:
        listing = name != NO_CONTROL and is_list_of_controls(model, name)
        return joined("+", map(symbol, name.split("+"))) if listing else name

    return Column("name", "Strategy", format=text, meaning="The strategy's name.")


def controls_cell(strategy: StrategyResult) -> str:
    """Such as "u1, u2 (constant)". A family is named once if its members are all used alike."""
    efforts = strategy.solution.efforts
    kinds = {
        name: " (constant)" if efforts.get(name) == CONSTANT else " (given)" * (name in efforts)
        for name in strategy.controls
    }
    merged = _by_family(strategy.solution.model, kinds)
    return joined(", ", (typeset(symbol(name), kind) for name, kind in merged.items()))


def _by_family(model: Model, entries: Mapping[str, str]) -> dict[str, str]:
    """`_by_control`, and with a family once in place of its members, if those are all alike."""
    merged, whole = dict[str, str](), model.grouping.together(model.controls)
    for stem, members in model.grouping.together(entries).items():
        own = {name: entries[name] for name in members}
        alike = members == whole.get(stem) and len(set(own.values())) == 1
        merged |= {stem: own[members[0]]} if alike else _by_control(model, own)
    return merged


def _increments(study: StudyData) -> list[Column]:
    if not (ranking := study.ranking) or study.basis is None:
        return []
    places = {each.name: each for each in ranking.strategies}
    formats = {
        "incremental_cost": outcome_format(study, study.basis.cost),
        "incremental_effect": outcome_format(study, None),
    }
    columns = (
        increment_column(*each).via(lambda s: places.get(s.name)) for each in formats.items()
    )
    shown = Where.HTML | Where.PRINT | Where.JSON
    return [replace(c, heading=c.heading.replace("Incremental", "Δ"), where=shown) for c in columns]


def rounds_table(study: StudyData) -> Table:
    """The rounds of ICER elimination, beside each strategy's effect and cost."""
    if study.ranking is None or study.basis is None:
        return Table([], [])
    cost = _printed_outcome(study, study.basis.cost, outcome_format(study, study.basis.cost))
    leading = [*strategy_table(study).picked("name", "averted").columns, cost]
    return elimination_table(study.ranking, [c.via(lambda r: study[r.name]) for c in leading])


def captions(study: StudyData) -> dict[str, str]:
    """For the tables of the strategies and of the rounds: what a paper's reader must be told."""
    model, basis = study.model, study.basis
    units = ""
    if basis and study.ranking:
        cost, outcome = (described(model, n) or n for n in (basis.cost, basis.outcome))
        effect = f"{outcome} {'gained' if basis.gain else 'averted'}"
        spent = with_unit(cost, model, basis.cost) if cost != "cost" else unit(model, cost)
        units = f" The cost is {'in ' * (cost == 'cost')}{spent}." * bool(spent)
        units += f" The effect is {with_unit(effect, model, basis.outcome)}."
    used = _by_family(model, dict.fromkeys(model.controls, ""))
    families = model.grouping.families
    labels = {u: families[u].label if u in families else described(model, u) for u in used}
    key = joined("; ", (typeset(symbol(u), f", {text}") for u, text in labels.items() if text))
    legend = typeset(" Controls: ", key, ".") if key else ""
    title = "Cost-effectiveness of the strategies" if units else "The strategies, by objective"
    frontier = (
        " Those in bold are on the frontier, and each increment (Δ) is against the one above."
    )
    return {
        "strategies": typeset(f"{title}: {model.title}.", frontier * bool(units), units, legend),
        "eliminations": f"The rounds of ICER elimination: {model.title}. {ROUNDS}{units}",
    }


def ranked_table(study: StudyData) -> Table:
    """`strategy_table` for a reader: the frontier, the rest by cost, then those left out.

    With no ranking, the order is that of the objectives.
    """
    if study.ranking:
        order = [rank.name for rank in in_ranked_order(study.ranking)]
    else:
        sign, solved = -1 if study.model.maximize else 1, usable_solutions(study)
        order = sorted(solved, key=lambda name: sign * solved[name].objective)
    rows = [study[name] for name in dict.fromkeys([*order, *study.solutions])]
    table = replace(strategy_table(study), rows=rows)
    if study.ranking is None:
        return table
    # In print, what takes no part in the ranking comes last, and may go to a second float.
    later = table.picked(*BESIDE).columns
    first = [replace(c, where=c.where & Where.TERMINAL) if c in later else c for c in table.columns]
    return replace(table, columns=[*first, *only(Where.PRINT | Where.NOTEBOOK, *later)])


def measure_table(study: StudyData) -> Table:
    """The columns that the page leaves out of `ranked_table`."""
    table = replace(strategy_table(study), rows=ranked_table(study).rows, anchor="measures")
    return table.picked("name", *BESIDE)


def _solved(
    key: str,
    heading: str,
    format: Callable[[Any], str],
    meaning: str,
    value: Callable[[Solution], Any] | None = None,
) -> Column:
    """A number of the solution, if that is verified. The JSON has the solution's own fields."""
    read = value or attrgetter(key)

    def verified(strategy: StrategyResult) -> Any:
        return read(strategy.solution) if usable(strategy.solution) else None

    return Column(key, heading, verified, format, where=~Where.JSON, meaning=meaning)


def _outcome_columns(study: StudyData, taken: set[str]) -> Iterator[Column]:
    """Each outcome and its error as data, with keys that are not `taken`, and those to print."""
    kinds = (("", _outcome, "The"), ("_error", outcome_error, "The absolute error of the"))
    for suffix, value, lead in kinds:
        for name in study.model.outcomes:
            key = name + suffix
            while key in taken:
                key = f"outcome_{key}"
            taken.add(key)
            yield _solved(key, "", number, f"{lead} outcome {name}.", partial(value, outcome=name))
    if (basis := study.basis) and study.ranking:
        yield _printed_outcome(study, basis.cost, outcome_format(study, basis.cost))
        burden = _printed_outcome(study, basis.outcome, outcome_format(study, basis.outcome))
        yield replace(burden, where=Where.HTML)
    else:
        names = list(study.model.outcomes)[:MOST_OUTCOMES]
        yield from (_printed_outcome(study, name, digits(6, padded=True)) for name in names)


def _printed_outcome(study: StudyData, name: str, format: Callable[[Any], str]) -> Column:
    heading = name.capitalize() if name in ("cost", "burden") else name
    return Column(
        "",
        heading,
        lambda each: without_noise(study, each.name, name),
        format,
        meaning=f"The outcome {name}.",
    )


def _outcome(solution: Solution, outcome: str) -> float | None:
    return solution.outcomes.get(outcome)


def _effect_column(study: StudyData) -> Column:
    heading = "Gained" if study.basis and study.basis.gain else "Averted"
    meaning = "The effect: how much of the outcome it averts, or adds, against no control."
    return Column("averted", heading, format=outcome_format(study, None), meaning=meaning)


def _efficiency(study: StudyData, strategy: StrategyResult) -> float | None:
    basis, idle = study.basis, study.uncontrolled
    if basis is None or basis.gain or idle is None or strategy.averted is None:
        return None
    burden = idle.outcomes[basis.outcome]
    return 100 * strategy.averted / burden if burden > 0 else None


def _iar(study: StudyData, strategy: StrategyResult) -> float | None:
    """None unless the outcome `recovered` is positive by more than its error."""
    if study.basis is None or study.basis.gain or strategy.averted is None:
        return None
    recovered = strategy.solution.outcomes.get("recovered", 0.0)
    known = recovered > 0 and recovered > outcome_error(strategy.solution, "recovered")
    return strategy.averted / recovered if known else None


def _place(study: StudyData, brief: bool, strategy: StrategyResult) -> str:
    solution = strategy.solution
    if study.ranking is None or not usable(solution):
        return strategy.status
    if strategy.dominance is None:
        return marked("not ranked", solution)
    return marked(place_text(study.ranking[strategy.name], brief=brief), solution)


def _controls(strategy: StrategyResult) -> str:
    return "+".join(_by_control(strategy.solution.model, dict.fromkeys(strategy.controls, "")))


def _efforts(strategy: StrategyResult) -> str:
    efforts = _by_control(strategy.solution.model, strategy.solution.efforts)
    return "; ".join(f"{name} = {effort}" for name, effort in efforts.items())


def _by_control(model: Model, entries: Mapping[str, str]) -> dict[str, str]:
    """`entries`, with a pulse's control once in place of its values, if those are all alike."""
    merged = {}
    for name, entry in entries.items():
        owner = model.grouping.owner(name)
        alike = all(entries.get(z) == entry for z in model.grouping.pulsed.get(owner, ()))
        merged[owner if alike else name] = entry
    return merged


def choice_table(study: StudyData, title: str = "Choose") -> Table:
    """The willingness to pay at which each strategy is the choice. `title` heads the names."""
    assert study.ranking is not None and study.basis is not None

    def used(name: str) -> str:
        return ", ".join(interventions(study.model, study[name].controls)) or "no control"

    columns = [
        Column(
            "",
            f"Willingness to pay {per_effect(study.model, study.basis)}",
            choice_ranges(study.ranking).get,
            meaning="The range in which the strategy is the choice.",
        ),
        Column(
            "", title, partial(label, study), meaning="The strategy of greatest net benefit there."
        ),
        Column("", "Interventions", used, meaning="The labels of its controls."),
    ]
    return Table(columns, study.frontier, stressed=lambda name: name == study.recommended)


def parameter_table(model: Model) -> Table:
    kinds = {"parameter": model.stated_parameters, "initial": model.initial}
    rows = [(name, kind, value) for kind, each in kinds.items() for name, value in each.items()]
    return Table(by_place("name", "kind", "value"), rows)


def study_fields(study: StudyData) -> dict[str, Any]:
    """What `ocp run --json` prints."""
    strategies = zip(strategy_table(study).records(), study.solutions.values(), strict=True)
    optimum = study.net_benefit_optimum
    return {
        "title": study.model.title,
        **{name: getattr(study, name) for name in ("verified", "basis", "frontier", "recommended")},
        "eliminations": elimination_fields(study.ranking),
        "net_benefit_optimum": optimum and record(NET_BENEFIT_OPTIMUM, optimum),
        "best": study.best,
        "longer_horizon": longer_horizon_fields(study.longer_horizon),
        "sweep_ranking": _sweep_ranking_fields(study),
        "methods": methods(study),
        "notes": study.notes,
        "uncontrolled": study.uncontrolled and simulation_fields(study.uncontrolled),
        "strategies": [{**placed, **solution._fields()} for placed, solution in strategies],
        "variants": [{"name": name, **each._fields()} for name, each in study.variants.items()],
        "tol": study.tol,
        "seconds": study.seconds,
    }


def _sweep_ranking_fields(study: StudyData) -> dict[str, Any] | None:
    if (compared := study.sweep_ranking) is None:
        return None
    settings = dict(vars(study.settings.sweep))
    settings["adjoints"] = settings.pop("printed").file or None
    own = ("frontier", "agrees", "recommended")
    return {name: getattr(compared, name) for name in own} | {"settings": settings}


def longer_horizon_fields(longer: LongerHorizon | None) -> dict[str, Any] | None:
    return record(LONGER_HORIZON, longer) if longer else None
