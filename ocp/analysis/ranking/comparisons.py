"""The sections that a model's file asks of its report: its comparisons, claims and departures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

from ocp.analysis.ranking.findings import verified_simulations
from ocp.analysis.ranking.result import NO_CONTROL, StudyData
from ocp.analysis.ranking.solving import uncontrolled_run
from ocp.analysis.ranking.variants import value_text, variant_name, variants_of
from ocp.analysis.single.present import evidence_table
from ocp.expr.tree import TIME
from ocp.model.comparisons import Comparison, Remark, Values
from ocp.model.model import Model
from ocp.problem.answer import usable
from ocp.report.columns import Column, Where, digits
from ocp.report.document import Block, Chart, Details, Glossary, Section, aside
from ocp.report.figures import marks, style
from ocp.report.figures.style import Look, styled
from ocp.report.figures.trajectories import Panel, Run, plot_panels
from ocp.report.figures.words import Labels, joined
from ocp.report.text import file_stems, listed
from ocp.results.solution import Simulation, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MILLIMETRES = 25.4  # in an inch


def stems(model: Model) -> list[str]:
    """The stem of each comparison's chart."""
    names = file_stems(f"comparison {comparison.title}" for comparison in model.comparisons)
    return [f"figures/{name}" for name in names]


def sections(study: StudyData, colours: Mapping[str, str]) -> Iterator[Section]:
    """The comparisons, with each strategy in its colour, and then the file's words on a paper."""
    model, figures = study.model, partial(_figures, study, colours)
    yield Section("comparisons", "Comparisons", figures, where=Where.PAGE)
    claims, departures = _remarks(model.claims), _remarks(model.departures, "Here: ")
    if claims:
        claims.append(
            aside("These verdicts are the file's own words. This run has not checked them.")
        )
    yield Section("claims", "The paper's claims", claims, "Claims", where=Where.PAGE)
    title = "Departures from the paper"
    yield Section("departures", title, departures, "Departures", where=Where.PAGE)


def _remarks(remarks: Mapping[str, Remark], opening: str = "") -> list[Block]:
    def sentences(remark: Remark) -> str:
        texts = filter(None, [remark.answer, remark.reason])
        return opening + " ".join(each if each[-1] in ".!?" else f"{each}." for each in texts)

    return [Glossary([(key, sentences(each)) for key, each in remarks.items()])] if remarks else []


def verified_variants(study: StudyData) -> dict[str, Simulation]:
    """The usable variants, and those with no control even if they break a constraint."""
    strategies, runs = variants_of(study.model), dict[str, Simulation]()
    for name, each in study.variants.items():
        if usable(each):
            runs[name] = each
        elif strategies[name][0] == NO_CONTROL and (idle := uncontrolled_run(each)):
            runs[name] = idle
    return runs


def _figures(study: StudyData, colours: Mapping[str, str]) -> Iterator[Block]:
    model, verified = study.model, verified_simulations(study) | verified_variants(study)
    for stem, each in zip(stems(model), model.comparisons, strict=True):
        names = [variant_name(*pair) for pair in product(each.strategies, each.cases)]
        missing = [f'"{name}"' for name in names if name not in verified]
        gap = f"Not drawn, for lack of a verified solution: {listed(missing)}." * bool(missing)
        if runs := {name: verified[name] for name in names if name in verified}:
            caption = " ".join(filter(None, [each.caption, _held_values(each), gap]))
            yield Chart(stem, partial(plot_comparison, each, runs, colours), each.title, caption)
        else:
            yield aside(f"{each.title}. {gap}")
    if study.variants:
        table = evidence_table(study.variants)
        objective = Column("", "Objective", lambda row: row[1].objective, digits(8))
        table = replace(table, columns=[table.columns[0], objective, *table.columns[1:]])
        yield Details("The evidence for the solutions at these values", [table])


def _held_values(comparison: Comparison) -> str:
    first, *others = comparison.cases
    held = [f"{n} = {value_text(v)}" for n, v in first if all((n, v) in each for each in others)]
    return f"Solved with {listed(held)}." if held else ""


@styled()
def plot_comparison(
    comparison: Comparison, simulations: Mapping[str, Simulation], colours: Mapping[str, str]
) -> Figure:
    """The comparison's panels. `simulations` has the runs that are verified, by `variant_name`."""
    model = next(iter(simulations.values())).model
    runs, panels = _runs(comparison, simulations, colours), []
    for names, overlay in product(comparison.panels, comparison.overlays):
        # With no control, every control is a line along the axis.
        active = [each for each in overlay if each != NO_CONTROL and runs[each]]
        controls = all(marks.is_control(model, name) for name in names)
        shown = [run for each in (active if controls and active else overlay) for run in runs[each]]
        limits = next((comparison.limits[n] for n in names if n in comparison.limits), None)
        log, span = not set(names).isdisjoint(comparison.log), comparison.limits.get(TIME)
        # A lone run of controls is drawn in their colours, so its name goes above them.
        heading = shown[0].label if controls and len(shown) == 1 < len(simulations) else ""
        panels += [Panel(names, shown, heading, log, limits, span)] * bool(shown)
    width = comparison.width / MILLIMETRES if comparison.width else style.WIDTH
    return plot_panels(panels, columns=comparison.columns, width=width)


def _runs(
    comparison: Comparison, simulations: Mapping[str, Simulation], colours: Mapping[str, str]
) -> dict[str, list[Run]]:
    """Each strategy's runs. Its colour tells the strategy, and any values take the dashes."""
    labels, cases = Labels(next(iter(simulations.values())).model), comparison.cases
    looks = style.strategy_looks(comparison.strategies, colours)
    active = [name for name in looks if name != NO_CONTROL]

    def label(strategy: str, values: Values, run: Simulation) -> str:
        varied = [(n, v) for n, v in values if any((n, v) not in each for each in cases)]
        parts = [labels.strategy(strategy, 40)] if len(looks) > 1 or not varied else []
        parts += [labels.before(n, f" = {value_text(v)}", 30, 1) for n, v in varied]
        inaccurate = isinstance(run, Solution) and run.status == "inaccurate"
        return joined(*parts, "inaccurate" * inaccurate, by=", ")

    def look_of(strategy: str, case: int) -> Look:
        own = looks[strategy]
        if len(cases) == 1:
            return own
        if strategy == NO_CONTROL:
            return style.line_style(case) | own
        # Dashes stay in sight on a thinner line of their colour.
        own = {"color": own["color"], "linewidth": 1.7 if case else 1.0}
        place = active.index(strategy)
        if len(active) == 1 or any(each[1:] for each in comparison.panels):
            return style.line_style(place * len(cases) + case) | own
        # In grey, markers tell the strategies apart, unless names that share a panel need them.
        turn = case // len(style.DASHES)
        return style.line_style(case) | own | style.marker(place + turn * len(active))

    return {
        strategy: [
            Run(label(strategy, values, run), run, look_of(strategy, case))
            for case, values in enumerate(cases)
            if (run := simulations.get(variant_name(strategy, values))) is not None
        ]
        for strategy in looks
    }
