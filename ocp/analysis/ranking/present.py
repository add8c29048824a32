"""A study as its document and files: one offline page that leads with the finding, and its data."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.analysis.icer.figures import draw_plane
from ocp.analysis.icer.present import ROUNDS, elimination_data
from ocp.analysis.ranking import figures, sweep_report
from ocp.analysis.ranking import findings as study_findings
from ocp.analysis.ranking import tables as study_tables
from ocp.analysis.ranking.comparisons import verified_variants
from ocp.analysis.ranking.findings import label, usable_solutions
from ocp.analysis.ranking.methods import methods
from ocp.analysis.ranking.result import StudyData
from ocp.analysis.ranking.solving import strategies_of
from ocp.analysis.ranking.variants import variants_of
from ocp.analysis.single import present
from ocp.analysis.single.decisions import decision_tables
from ocp.analysis.single.findings import holding_cost, search_findings, search_summary
from ocp.analysis.single.plan import money_table
from ocp.analysis.single.present import (
    OF_A_RUN,
    OF_A_SOLVE,
    STRATEGY,
    constraint_table,
    evidence_table,
    stacked_tables,
)
from ocp.analysis.single.shared import footer, subtitle, trajectory_files
from ocp.analysis.single.statement import model_blocks, value_table
from ocp.display import Ending, Files, Result, Tables
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.model.sections import NO_CONTROL
from ocp.numerics.piecewise import Piecewise
from ocp.problem.answer import Curves
from ocp.report.columns import Table, Where, stacked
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
    Timetable,
    aside,
    caution,
    only,
    paragraph,
)
from ocp.report.labels import duration, unit
from ocp.report.render.files import chart_names, table_files, table_names
from ocp.report.subjects import FORMAT_VERSION, as_saved
from ocp.report.text import file_stems, json_ready, number
from ocp.report.timing import timetable
from ocp.report.typeset.notation import Notation
from ocp.results.plan import has_plan
from ocp.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLACES = {
    "Dominated": "Another strategy costs no more and is no less effective.",
    "Extendedly dominated": "A mixture of two others gives the same effect for less.",
    "Tied": "Cost and effect equal another's within numerical error. The one with fewer controls "
    "stands for both.",
}
BRIEF_EVIDENCE = ("strategy", "Status", "Error estimate", "replay_gap", "pontryagin_gap")
FEW_LINES = 14  # of sentences: with these, headings and the sweep's table, a study prints 30
TABLES = ("strategies", "eliminations", "evidence", "sweep", "parameters")


@dataclass(frozen=True, eq=False)
class Study(StudyData, Result):
    """The result of `run`. Its figure is the cost-effectiveness plane, or else the controls."""

    _command = "run"
    _page = "report.html"

    @property
    def methods(self) -> str:
        """A paragraph for a paper's methods section, made from what was run."""
        return methods(self)

    def _fields(self) -> Mapping[str, Any]:
        return study_tables.study_fields(self)

    def _tables(self) -> Tables:
        return {
            "strategies": partial(study_tables.strategy_table, self),
            **stacked_tables(STRATEGY, self.solutions, OF_A_RUN | OF_A_SOLVE),
            "eliminations": partial(elimination_data, self.ranking),
            "parameters": partial(study_tables.parameter_table, self.model),
        }

    def _as_document(self) -> Document:
        on_page = [study_findings.lead_timing(self)]
        if self.sweep_ranking and not self.sweep_ranking.agrees:
            on_page.append(sweep_report.finding(self))
        return Document(
            title=self.model.title,
            subtitle=subtitle(self.model, *_about(self)),
            findings=[
                *study_findings.findings(self),
                *(paragraph(each, where=Where.PAGE) for each in on_page if each),
            ],
            cautions=study_findings.cautions(self),
            sections=list(_sections(self)),
            footer=footer(self.model, self.versions, "results.json and strategies.csv"),
            notation=Notation(self.model),
        )

    def _files(self, page: Document) -> Files:
        # A trajectory that is verified to no tolerance is kept in results.json only.
        verified = study_findings.verified_simulations(self) | verified_variants(self)
        solved = [*self.solutions, *self.variants]
        names = zip(_trajectory_names(solved), solved, strict=True)
        files: dict[str, str | Deferred[str]] = {
            **trajectory_files({file: verified[n] for file, n in names if n in verified}),
            "results.json": results_text(self),
            "strategies.csv": study_tables.strategy_table(self).csv(),
        }
        captions = study_tables.captions(self) | {
            "evidence": f"The evidence for each solution: {page.title}. Errors and gaps are "
            "relative.",
            "sweep": f"The forward-backward sweeps: {page.title}. A gap is relative to the "
            "objective by collocation.",
            "parameters": f"Parameters and initial values: {page.title}.",
        }
        tables = (
            study_tables.ranked_table(self),
            study_tables.rounds_table(self),
            evidence_table(self.solutions, study_tables.name_column(self.model)),
            sweep_report.sweep_table(self),
            replace(value_table(self.model), stressed=None),
        )
        for name, table in zip(TABLES, tables, strict=True):
            files |= table_files(f"tables/{name}", table, captions[name], page.notation)
        return files | figures.files(self)

    @classmethod
    def _file_names(cls, model: Model) -> Iterable[str]:
        strategies = strategies_of(model)
        return [
            *(cls._page, "results.json", "strategies.csv"),
            *_trajectory_names([*strategies, *variants_of(model)]),
            *chart_names(figures.stems(model, strategies)),
            *table_names(f"tables/{name}" for name in TABLES),
        ]

    def _ending(self, directory: Path | None) -> Ending:
        variants = self.variants.items()
        warnings = [f"{n} ({s.status}): {s.message}" for n, s in variants if s.status != "optimal"]
        return Ending(self.verified, [*study_findings.unverified(self), *warnings])

    def _figure(self) -> Figure:
        chart = figures.main_chart(self)
        if chart is None:
            raise OcpError("No strategy was solved, so there is nothing to draw.")
        return chart.draw()

    def _draw(self, axes: Axes) -> None:
        if self.ranking:
            labels = figures.plane_labels(self)
            draw_plane(
                axes, self.ranking, *labels, inaccurate=figures.inaccurate(self), model=self.model
            )
        elif self.best:
            present.draw(axes, self.solutions[self.best])
        else:
            raise OcpError("No strategy was solved, so there is nothing to draw.")


def _sections(study: StudyData) -> Iterator[Section | Deferred[Section]]:
    def section(
        anchor: str, title: str, make: Callable[[StudyData], Iterable[Block]], short: str = ""
    ) -> Section:
        return Section(anchor, title, partial(make, study), short, where=Where.PAGE)

    title = "Cost-effectiveness ranking" if study.ranking else "Ranking by objective"
    yield Section("ranking", title, partial(_ranking, study), "Ranking")
    yield from only(Where.HTML, section("when", "When each intervention runs", _timing, "Timing"))
    if study.leader and (leader := study.solutions[study.leader]).controls:
        title = f"The controls of {label(study, study.leader)}"
        yield Section("", title, partial(_controls, leader), where=Where.VERBOSE)
    yield from figures.sections(study)
    yield section("optima", "Several local optima", _local_optima, "Optima")
    shown = Where.PAGE | Where.VERBOSE
    yield Section("evidence", "Evidence", partial(_evidence, study), where=shown, folded=True)
    title = "Comparison with the forward-backward sweep"
    yield replace(section("sweep", title, sweep_report.section, "Sweep"), folded=True)
    yield replace(section("methods", "For a methods section", _methods, "Methods"), folded=True)
    if study.model.new_infections:
        yield Deferred("The R0 section", partial(_r0_section, study.model))
    yield section("model", "The model", lambda _: model_blocks(study.model), "Model")
    for name, solution in study.solutions.items():
        yield present.history_section(solution, f"The solver's rounds for {name}")
    yield Section("", "", partial(_closing, study), where=Where.SUMMARY)


def _ranking(study: StudyData) -> Iterator[Block]:
    if choices := _choices(study):
        opening: list[Block] = [
            replace(choices[0], anchor="choices"),
            *choices[1:],
            Heading("Every strategy"),
        ]
        yield from only(Where.PAGE, *opening)
    yield (table := study_tables.ranked_table(study))
    yield from map(caution, study.notes)
    further = study_findings.further_findings(study)
    yield from (paragraph(each, where=~Where.BRIEF) for each in further)
    if study.ranking and study.basis:
        measures = study_tables.measure_table(study)
        yield Details("Objectives, average ratios and efficiency", [measures], where=Where.PAGE)
        if (rounds := study_tables.rounds_table(study)).rows:
            yield Details(
                "The rounds of ICER elimination", [aside(ROUNDS), rounds], where=Where.PAGE
            )
        notes = list(map(aside, study_findings.meaning(study)))
        # Where the cost may not be money, the first note says so, and is not folded away.
        shown = int(unit(study.model, study.basis.cost) in ("", "objective units"))
        yield from notes[:shown]
        columns = (term for each in (table, measures) for term in each.meanings(Where.PAGE)[1:])
        terms = Glossary([*columns, *PLACES.items()])
        blocks: list[Block] = [*notes[shown:], terms]
        yield Details("How to read the ranking", blocks, where=Where.PAGE)


def _controls(solution: Solution) -> Iterator[Block]:
    yield from (*present.schedule(solution), constraint_table(solution))
    if held := holding_cost(solution):
        yield paragraph(held)


def _timing(study: StudyData) -> Iterator[Block]:
    solved, featured = usable_solutions(study), study_findings.featured(study)
    if not featured:
        return
    blocks = _schedules(study, featured)
    if any(isinstance(each, Timetable) for each in blocks):
        yield aside("Dark blue is full effort: the control is at its upper bound.")
    yield from blocks
    if has_plan(study.model):
        yield aside("Each strategy's whole plan is a workbook in the folder trajectories.")
    if others := [name for name, s in solved.items() if s.controls and name not in featured]:
        yield Details(f"Other strategies ({len(others)})", _schedules(study, others))
    labelled = {label(study, name): each for name, each in solved.items()}
    if held := [(name, cost) for name, s in labelled.items() if (cost := holding_cost(s))]:
        yield from (Heading("The cost of held controls"), Glossary(held))
    constraints = stacked(STRATEGY, {name: constraint_table(s) for name, s in labelled.items()})
    if constraints.rows:
        yield from (Heading("Constraints"), replace(constraints, anchor="constraints"))
    if "Shadow price" in constraints.printed().header:
        yield aside(
            "A shadow price is the change in the optimal objective for each unit added to the "
            "constraint's right-hand side."
        )


def _r0_section(model: Model) -> Section:
    """R0, its equilibria and its largest sensitivity indices, or why they are not given."""
    # These are slow to load, and only a worker needs them.
    from ocp.analysis.reproduction.present import overview
    from ocp.analysis.reproduction.run import r0

    try:
        blocks = overview(r0(model))
    except OcpError as error:
        blocks = [caution(str(error))]
    return Section("r0", "The basic reproduction number", blocks, "R₀")


def _choices(study: StudyData) -> list[Table]:
    """The choice by willingness to pay, and also over twice the horizon if that changes it."""
    longer = study.longer_horizon
    if longer is None or longer.study is None or not longer.changes:
        return [study_tables.choice_table(study)] if len(study.frontier) > 1 else []
    return [
        study_tables.choice_table(each, f"Best over {duration(study.model, horizon)}")
        for each, horizon in ((study, longer.horizon / 2), (longer.study, longer.horizon))
    ]


def _schedules(study: StudyData, names: Sequence[str]) -> list[Block]:
    """These solved strategies' timelines on one time axis, then their decisions and pulses."""
    used = (each.horizon for each in usable_solutions(study).values() if each.controls)
    solutions = {label(study, name): study.solutions[name] for name in names}
    blocks: list[Block] = [*timetable(solutions, max(used, default=0.0))]
    for name, solution in solutions.items():
        if tables := decision_tables(solution):
            blocks += [Heading(f"Who gets what, and when: {name}"), *tables, money_table(solution)]
    return blocks


def _local_optima(study: StudyData) -> list[Block]:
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
    return blocks


def _evidence(study: StudyData) -> Iterator[Block]:
    """The measurements, and those messages and warnings that the cautions have not given."""
    yield paragraph(
        "A strategy is called optimal only after an independent integrator has replayed its "
        "controls and Pontryagin's conditions have been checked. Those checks are local: a "
        "search from many starts makes a better schedule unlikely, but cannot rule one out. ",
        search_summary(usable_solutions(study)),
        where=Where.PAGE,
    )
    table = evidence_table(study.solutions)
    yield replace(table, where=Where.PAGE)
    yield replace(table.picked(*BRIEF_EVIDENCE), where=Where.VERBOSE)
    told, remarks = " ".join(study_findings.cautions(study)), dict[str, list[str]]()
    for name, solution in study.solutions.items():
        for text in (solution.message * (solution.status != "optimal"), *solution.warnings):
            if text not in told:
                remarks.setdefault(text, []).append(name)
    yield from (caution(Strong(", ".join(names)), f": {text}") for text, names in remarks.items())
    yield aside("Errors and gaps are relative.")
    yield Glossary(table.meanings(Where.PAGE)[1:], where=Where.PAGE)


def _methods(study: StudyData) -> Iterator[Block]:
    if text := methods(study):
        yield aside("This paragraph is made from the record of the run, for a paper to adapt.")
        yield paragraph(text)


def _closing(study: StudyData) -> Iterator[Block]:
    """The sweep's finding and the verdict. Where the rankings differ is shown if there is room."""
    swept, verdict = sweep_report.finding(study), study_findings.verification(study)
    if swept:
        said = [*study_findings.findings(study), *study_findings.cautions(study), *study.notes]
        lines = sum(len(textwrap.wrap(each, 80)) for each in (*said, swept, verdict))
        yield paragraph(swept)
        yield from sweep_report.differing(study, brief=lines <= FEW_LINES)
    yield aside(verdict, where=Where.SUMMARY)


def _about(study: StudyData) -> Iterator[Inline]:
    count = study_findings.verified_count(study.strategies, "strategies")
    yield f"{count}, to a relative tolerance of {number(study.tol)}."
    if assumed := len(value_table(study.model, every_member=True).printed().bold):
        link = Link(f"{assumed} assumed value{'s' * (assumed > 1)}", "assumed")
        yield from (" The results rest on ", link, ".")


def _trajectory_names(strategies: Iterable[str]) -> list[str]:
    return [f"trajectories/{stem}.csv" for stem in file_stems(strategies)]


def results_text(study: StudyData) -> str:
    """results.json: the study's fields, and all else that it takes to rebuild the study."""
    document = json_ready(
        {
            "format_version": FORMAT_VERSION,
            "versions": study.versions,
            **study_tables.study_fields(study),
        }
    )
    document["model_name"] = study.model.name
    document["model"] = as_saved(study.model.to_dict(), "run")
    solutions = (*study.solutions.values(), *study.variants.values())
    for entry, solution in zip(
        document["strategies"] + document["variants"], solutions, strict=True
    ):
        entry["mesh"] = json_ready(solution.mesh)
        entry["trajectory"] = _trajectory_fields(solution.trajectory)
        optima = zip(entry["search"]["local_optima"], solution.search.local_optima, strict=True)
        for saved, optimum in optima:
            saved["trajectory"] = _trajectory_fields(optimum.trajectory)
    if study.uncontrolled and study.solutions[NO_CONTROL].status != "optimal":
        document["uncontrolled"]["trajectory"] = _trajectory_fields(study.uncontrolled.trajectory)
    return json.dumps(document, allow_nan=False, separators=(",", ":"))


def _trajectory_fields(trajectory: Curves | None) -> dict[str, Any] | None:
    if trajectory is None:
        return None
    return {name: path and _path_fields(path) for name, path in vars(trajectory).items()}


def _path_fields(path: Piecewise) -> Any:
    # json_ready is slow, and is needed only to replace the NaN of a failed attempt.
    finite = math.isfinite(path.coefficients.sum() + path.breaks.sum())
    return path.to_dict() if finite else json_ready(path.to_dict())
