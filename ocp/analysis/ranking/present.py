"""What `ocp run` writes: one offline page that leads with the finding, and the study's data.

The sections of a study's page. One that does not apply has no blocks.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from ocp.analysis.icer.present import ratio_text
from ocp.analysis.ranking import figures
from ocp.analysis.ranking import findings as study_findings
from ocp.analysis.ranking import tables as study_tables
from ocp.analysis.ranking.findings import fixed_efforts, gains_from_varying, label, usable_solutions
from ocp.analysis.ranking.result import StrategyResult, Study
from ocp.analysis.ranking.stored import results_text
from ocp.analysis.ranking.verdicts import duration
from ocp.analysis.reproduction.present import r0_section
from ocp.analysis.single import present
from ocp.analysis.single.decisions import decision_tables
from ocp.analysis.single.present import (
    constraint_table,
    evidence_table,
    holding_cost,
    search_findings,
    search_summary,
)
from ocp.analysis.single.shared import footer, subtitle, trajectory_files
from ocp.analysis.single.statement import model_formulas, value_table
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.report.document import (
    Block,
    Deferred,
    Details,
    Document,
    Glossary,
    Heading,
    Inline,
    Link,
    Section,
    Strong,
    TextTable,
    Timetable,
    aside,
    caution,
    paragraph,
    untitled,
)
from ocp.report.render.directory import OutputDirectory
from ocp.report.render.files import Directory, chart_names, table_files, table_names
from ocp.report.text import csv_text, file_stems, number
from ocp.report.timing import timetable
from ocp.report.typeset.notation import Notation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MOST_OPEN_REASONS = 3  # a longer list starts folded
RANKING_TERMS = {
    "ACER": "Average cost-effectiveness ratio: the cost beyond no control, for each unit of "
    "effect.",
    "ICER": "Incremental ratio: the extra cost for each extra unit of effect, against the row "
    "above on the frontier.",
    "Net benefit": "Willingness to pay × effect − cost.",
    "Dominated": "Another strategy costs no more and is no less effective.",
    "Extendedly dominated": "A mixture of two others gives the same effect for less.",
    "Tied": "Cost and effect equal another's within numerical error. The one with fewer controls "
    "stands for both.",
}


def ranking(study: Study) -> Section:
    blocks: list[Block] = []
    if choices := _choices(study):
        blocks += [
            paragraph("The best choice depends on what you would pay for a unit of effect."),
            replace(choices[0], anchor="choices"),
            *choices[1:],
            Heading("Every strategy"),
        ]
    blocks.append(replace(study_tables.strategy_table(study), anchor="strategies"))
    blocks += [*map(paragraph, fixed_efforts(study)), *map(caution, study.notes)]
    if study.ranking is None:
        return Section("ranking", "Ranking by objective", blocks, "Ranking")
    terms = [
        each for each in RANKING_TERMS.items() if study.recommended or each[0] != "Net benefit"
    ]
    blocks += map(aside, study_findings.meaning(study))
    blocks.append(Details("How to read the ranking", [Glossary(terms)]))
    return Section("ranking", "Cost-effectiveness ranking", blocks, "Ranking")


def _choices(study: Study) -> list[TextTable]:
    """The choice by willingness to pay, and also over twice the horizon if that changes it."""
    longer = study.longer_horizon
    if longer is None or longer.study is None or not longer.changes:
        return [study_tables.choice_table(study)] if len(study.frontier) > 1 else []
    return [
        study_tables.choice_table(each, f"Best over {duration(study.model, horizon)}")
        for each, horizon in ((study, longer.horizon / 2), (longer.study, longer.horizon))
    ]


def schedules(study: Study, names: Sequence[str]) -> list[Block]:
    """These solved strategies' timelines on one time axis, then their decisions and pulses."""
    used = (each.horizon for each in usable_solutions(study).values() if each.controls)
    solutions = {label(study, name): study.solutions[name] for name in names}
    blocks: list[Block] = [*timetable(solutions, max(used, default=0.0))]
    for name, solution in solutions.items():
        if tables := decision_tables(solution):
            blocks += [Heading(f"Who gets what, and when: {name}"), *tables]
    return blocks


def timing(study: Study) -> Section:
    solved, featured = usable_solutions(study), study_findings.featured(study)
    empty = Section("when", "When each intervention runs", [], "Timing")
    if not featured:
        return empty
    blocks = schedules(study, featured)
    if any(isinstance(each, Timetable) for each in blocks):
        blocks.insert(0, aside("Dark blue is full effort: the control is at its upper bound."))
    if others := [name for name, s in solved.items() if s.controls and name not in featured]:
        blocks.append(Details(f"Other strategies ({len(others)})", schedules(study, others)))
    labelled = {label(study, name): each for name, each in solved.items()}
    if held := [(name, cost) for name, s in labelled.items() if (cost := holding_cost(s))]:
        blocks += [Heading("The cost of held controls"), Glossary(held)]
    constraints = constraint_table(labelled)
    if constraints.rows:
        blocks += [Heading("Constraints"), replace(constraints, anchor="constraints")]
    if "Shadow price" in constraints.header:
        blocks.append(
            aside(
                "A shadow price is the change in the optimal objective for each unit added to the "
                "constraint's right-hand side."
            )
        )
    return replace(empty, blocks=blocks)


def figure_section(study: Study) -> Section:
    main = (figures.plane(study), figures.controls(study), figures.states(study))
    return Section("figures", "Figures", [*filter(None, main), *figures.comparisons(study)])


def local_optima(study: Study) -> Section:
    """The strategies for which the search found more than one."""
    several = {n: s for n, s in usable_solutions(study).items() if len(s.search.local_optima) > 1}
    blocks: list[Block] = []
    if several:
        entries = [(label(study, n), " ".join(search_findings(s))) for n, s in several.items()]
        blocks += [
            paragraph(
                "A local optimum is a schedule that no small change improves. These strategies "
                "have several, and the ranking uses the best of each. If a runner-up comes close, "
                "a small change in the parameters or the costs could make it the best."
            ),
            Glossary(entries),
            *figures.runners_up(study),
        ]
    return Section("optima", "Several local optima", blocks, "Optima")


def evidence(study: Study) -> Section:
    horizon = study.model.horizon
    free = horizon is not None and horizon.free
    table = evidence_table(study.solutions)
    blocks: list[Block] = [
        paragraph(
            "A strategy is called optimal only after an independent integrator has replayed its "
            "controls and Pontryagin's conditions have been checked. Those checks are local: a "
            "search from many starts makes a better schedule unlikely, but cannot rule one out. ",
            search_summary(usable_solutions(study)),
        ),
        table,
        *(
            caution(Strong(each.name), f" ({each.status}): {each.solution.message}")
            for each in study.strategies
            if each.status != "optimal"
        ),
        *(
            caution(Strong(name), f": {warning}")
            for name, solution in usable_solutions(study).items()
            for warning in solution.warnings
        ),
        aside(
            "Errors and gaps are relative. The error estimate is that of the objective within the "
            "optimum that was found, and says nothing of other optima. The replay gap is between "
            "the solver's objective and the replay's. The Pontryagin gap measures how far the "
            "controls are from the necessary conditions, with costates integrated apart from the "
            "solver.",
            " The transversality gap does the same for the final time." * free,
            " The least curvature is the objective's, along the changes that the bounds and "
            "constraints allow: a clearly negative one marks a saddle, not an optimum."
            * ("Least curvature" in table.header),
        ),
    ]
    return Section("evidence", "Evidence", blocks)


def sweeps(study: Study) -> Section:
    blocks: list[Block] = []
    if sentences := study_findings.sweep_summary(study):
        blocks.append(paragraph(" ".join(sentences)))
        if study_findings.swept(study):
            blocks += [
                study_tables.sweep_table(study),
                aside(
                    "The textbook sweep is the one that papers use: Runge-Kutta steps on a fixed "
                    "grid, with a damped update of the controls. The safeguarded sweep controls "
                    "its steps and descends on the objective. A gap is relative to collocation's "
                    "objective. The ranking uses collocation's results."
                ),
            ]
        if reasons := study_findings.sweep_reasons(study):
            entries = Glossary([(", ".join(names), reason) for reason, names in reasons.items()])
            short = len(reasons) <= MOST_OPEN_REASONS
            blocks.append(Details("Why a sweep fell short", [entries], open=short))
        blocks += filter(None, [figures.sweep(study)])
    return Section("sweep", "Comparison with the forward-backward sweep", blocks, "Sweep")


def the_model(model: Model) -> Section:
    values = value_table(model)
    blocks: list[Block] = [*model_formulas(model)]
    blocks.append(Heading("Parameters and initial values", "assumed"))
    if values.bold:
        blocks.append(
            paragraph(
                "The shaded values are assumed: they are not from the model's source. The results "
                "are only as good as they are."
            )
        )
    return Section("model", "The model", [*blocks, replace(values, anchor="values")], "Model")


COMMAND = "run"
PAGE = "report.html"
CAPTIONS = {
    "tables/strategies": "The strategies",
    "tables/evidence": "The evidence for each solution",
    "tables/sweep": "The forward-backward sweeps",
    "tables/parameters": "Parameters and initial values",
}


def check_directory(directory: Directory, model: Model, strategies: Collection[str]) -> None:
    """Raise InputError now if a study of `model` could not be saved there later."""
    OutputDirectory(directory, COMMAND, model).check(
        [
            *(PAGE, "results.json", "strategies.csv"),
            *_trajectory_names(strategies),
            *chart_names(figures.stems(model, strategies)),
            *table_names(CAPTIONS),
        ]
    )


def summary(study: Study) -> Document:
    featured = study_findings.featured(study)
    return Document(
        command=COMMAND,
        title=study.model.title,
        findings=[*study_findings.findings(study), *gains_from_varying(study)],
        cautions=study_findings.cautions(study),
        sections=untitled(
            study_tables.strategy_table(study),
            *map(aside, fixed_efforts(study)),
            *map(caution, study.notes),
            *schedules(study, featured),
            aside(study_findings.verification(study)),
        ),
    )


def strategy_summary(strategy: StrategyResult) -> Document:
    view = present.summary(strategy.solution)
    numbers = {
        "effect": number(strategy.averted),
        "ICER": ratio_text(strategy.icer, strategy.icer_error),
        "net benefit": number(strategy.net_benefit),
    }
    parts = [f"{name} {text}" for name, text in numbers.items() if text]
    place = (strategy.dominance or "not ranked").replace("_", " ")
    findings = [*view.findings, f"Ranking: {', '.join([place, *parts])}."]
    return replace(view, title=f"{view.title}: {strategy.name}", findings=findings)


def model_summary(model: Model) -> Document:
    return Document(
        command=COMMAND,
        title=model.title,
        sections=[the_model(model)],
        notation=Notation(model),
    )


def document(study: Study) -> Document:
    first, *rest = *study_findings.findings(study), *gains_from_varying(study)
    return Document(
        command=COMMAND,
        subject=study.model,
        page=PAGE,
        title=study.model.title,
        subtitle=subtitle(study.model, *_about(study)),
        findings=list(filter(None, [first, study_findings.lead_timing(study), *rest])),
        cautions=study_findings.cautions(study),
        sections=list(_sections(study)),
        footer=footer(study, "results.json and strategies.csv"),
        files={
            **_trajectories(study),
            **_tables(study),
            "results.json": results_text(study),
            "strategies.csv": csv_text(*study_tables.strategies_data(study)),
        },
        notation=Notation(study.model),
    )


def main_figure(study: Study) -> Figure:
    chart = figures.plane(study) or figures.controls(study) or figures.states(study)
    if chart is None:
        raise OcpError("No strategy was solved, so there is nothing to draw.")
    return chart.draw()


def _about(study: Study) -> Iterator[Inline]:
    count = study_findings.verified_count(study.strategies, "strategies")
    yield f"{count}, to a relative tolerance of {number(study.tol)}."
    if assumed := len(value_table(study.model).bold):
        link = Link(f"{assumed} assumed value{'s' * (assumed > 1)}", "assumed")
        yield from (" The results rest on ", link, ".")


def _sections(study: Study) -> Iterator[Section | Deferred[Section]]:
    yield ranking(study)
    yield timing(study)
    yield figure_section(study)
    yield local_optima(study)
    yield evidence(study)
    yield sweeps(study)
    if study.model.new_infections:
        yield Deferred("The R0 section", partial(r0_section, study.model))
    yield the_model(study.model)


def _trajectory_names(strategies: Iterable[str]) -> list[str]:
    return [f"trajectories/{stem}.csv" for stem in file_stems(strategies)]


def _trajectories(study: Study) -> dict[str, Deferred[str]]:
    """A trajectory that is verified to no tolerance is kept in results.json only."""
    verified = study_findings.verified_simulations(study)
    names = zip(_trajectory_names(study.solutions), study.solutions, strict=True)
    return trajectory_files({file: verified[name] for file, name in names if name in verified})


def _tables(study: Study) -> dict[str, str]:
    tables = (
        study_tables.strategy_table(study, brief=True),
        evidence_table(study.solutions),
        study_tables.sweep_table(study),
        value_table(study.model),
    )
    files: dict[str, str] = {}
    for (stem, caption), table in zip(CAPTIONS.items(), tables, strict=True):
        files |= table_files(stem, table, f"{caption}: {study.model.title}")
    return files
