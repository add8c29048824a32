"""Everything that `ocp uncertainty` writes."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.analysis.uncertainty.result import Uncertainty, effect
from ocp.analysis.uncertainty.sample import SHARES
from ocp.errors import OcpError
from ocp.report import uncertainty_text as text
from ocp.report.booklet import Booklet, Section, check_booklet, notebook_summary, save_booklet
from ocp.report.charts import Chart
from ocp.report.findings import meaning
from ocp.report.formats import csv_text
from ocp.report.text import json_ready, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COMMAND = "uncertainty"
STEMS = ("choice", "plane", "intervals", "bands", "prcc", "regret", "failures", "inputs")
DATA = ("draws.csv", "samples.csv", "acceptability.csv", "bands.csv", "prcc.csv")
MOST_DOTS = 1000  # samples in a scatter: more only make the PDF heavy


def uncertainty_fields(result: Uncertainty) -> dict[str, Any]:
    """What `ocp uncertainty --json` prints."""
    return {
        "title": result.model.title,
        **{name: getattr(result, name) for name in ("samples", "failed", "compared", "seed")},
        "verified": result.verified,
        "basis": result.basis,
        "frontier": result.expected.frontier if result.expected else (),
        "at_wtp": result.at_wtp,
        "acceptability": result.acceptability,
        "strategies": [
            {
                **json_ready(each),
                "nominal": {"status": nominal.status, "objective": nominal.objective},
            }
            for each, nominal in zip(result.strategies, result.nominal.strategies, strict=True)
        ],
        "failures": text.failures(result),
        "notes": text.cautions(result),
        "tol": result.nominal.tol,
        "resumed": result.resumed,
        "seconds": result.seconds,
    }


def check_directory(directory: str | os.PathLike[str]) -> None:
    check_booklet(directory, COMMAND, STEMS, DATA)


def save_uncertainty(
    result: Uncertainty, directory: str | os.PathLike[str], jobs: int | None
) -> Path:
    check_directory(directory)
    booklet = Booklet(
        command=COMMAND,
        study=result.nominal,
        subtitle=(
            f"{result.samples} Latin hypercube samples (seed {result.seed}), of which "
            f"{result.failed or 'none'} failed. Each strategy is optimised again in each sample, "
            f"and verified to a relative tolerance of {number(result.nominal.tol)}."
        ),
        findings=text.findings(result),
        cautions=text.cautions(result),
        sections=list(_sections(result)),
        fields=uncertainty_fields(result),
        data=dict(zip(DATA, _data(result), strict=True)),
    )
    return save_booklet(booklet, directory, jobs)


def main_figure(result: Uncertainty) -> Figure:
    for section in _sections(result):
        if section.chart and section.stem != "failures":
            return section.chart.draw()
    raise OcpError("No sample was solved, so there is nothing to draw.")


def notebook_html(result: Uncertainty) -> str:
    tables = [text.choice_table(result), text.interval_table(result)]
    return notebook_summary(
        result.model.title, text.findings(result), text.cautions(result), tables
    )


def _drawn(function: str, result: Uncertainty) -> Figure:
    figure: Figure = getattr(import_module("ocp.report.uncertainty_figures"), function)(result)
    return figure


def _sections(result: Uncertainty) -> Iterator[Section]:
    # A figure is drawn in another process, which needs no more samples than it can show.
    few = replace(result, draws=result.draws[:MOST_DOTS])

    def section(stem: str, title: str, caption: str, **parts: Any) -> Section:
        chart = Chart(f"{COMMAND}-{stem}", title, caption, partial(_drawn, f"plot_{stem}", few))
        return Section(stem, title, chart=chart, **parts)

    featured = text.featured(result)
    some = f" The first {MOST_DOTS} samples are drawn." * (result.samples > MOST_DOTS)
    if result.acceptability:
        yield section(
            "choice",
            "Which strategy to choose",
            "Above: the share of samples in which each strategy has the greatest net benefit. "
            "The grey band marks the strategy of greatest expected net benefit, which need not be "
            "the likeliest winner. Below: the expected value of perfect information (EVPI).",
            table=text.choice_table(result),
            note=[
                "EVPI is the net benefit gained, on average, by knowing the uncertain values "
                "before choosing a strategy. Whichever is chosen, its schedule is taken to adapt "
                "to the true values. What a fixed schedule loses is the regret, below."
            ],
        )
        yield section(
            "plane",
            "Cost and effect",
            "A dot for each sample, for the strategies that are most often the best. The line is "
            f"the frontier of the means.{some}",
            note=meaning(result.nominal),
        )
    if any(each.optimal for each in result.strategies):
        yield section(
            "intervals",
            "Intervals",
            "The median and the middle 95% of the samples. A cross is the nominal value.",
            table=text.interval_table(result),
            note=["The table gives means. Shaded rows are on the frontier of the means."]
            if result.expected
            else ["The table gives means."],
        )
    if featured:
        yield section(
            "bands",
            "The controls",
            "At each time, the median and the middle 95% of the optimal controls. The dashed line "
            "is the nominal schedule. bands.csv has every strategy.",
        )
        first = featured[0]
        if any(math.isfinite(c.coefficient) for by in first.prcc.values() for c in by.values()):
            yield section(
                "prcc",
                "What drives the results",
                f"Partial rank correlations for {first.name}. A hollow bar could be chance "
                f"(p ≥ {text.SIGNIFICANT}). prcc.csv has every strategy.",
                table=text.prcc_table(result, first),
                note=["A partial rank correlation sees only an effect that runs one way."],
            )
    if (regrets := text.regret_table(result)).rows:
        note = (
            "Regret is the objective lost in a sample by keeping the schedule that is optimal at "
            "the nominal values. A share is of that sample's optimum. Samples in which the "
            "schedule breaks a bound, a constraint or the equations are counted apart."
        )
        yield Section("regret", "Keeping the nominal schedule", regrets, note=[note])
    if result.failed:
        yield section(
            "failures",
            "Failed samples",
            f"Where the failed samples lie among the values drawn.{some}",
            table=text.failure_table(result),
            note=["samples.csv has the status and the reason for every strategy in every sample."],
        )
    note = "The values are drawn independently. All others stay at their nominal values."
    yield Section("inputs", "The uncertain values", text.input_table(result), note=[note])


def _data(result: Uncertainty) -> Iterator[str]:
    """The contents of DATA, in its order."""
    model, basis = result.model, result.basis
    numbered = list(enumerate(result.draws, start=1))
    yield csv_text(["sample", *model.uncertainty], ([i, *s.values.values()] for i, s in numbered))
    own = ("status", "objective", "horizon", "regret", "breaks")
    taken = ("sample", "strategy", *own, "averted", "message")
    outcomes = [f"outcome_{name}" if name in taken else name for name in model.outcomes]
    yield csv_text(
        ["sample", "strategy", *own, *outcomes, "averted", "message"],
        (
            [index, name, *(getattr(each, column) for column in own)]
            + [each.outcomes.get(outcome) for outcome in model.outcomes]
            + [basis and effect(sample, name, basis), each.message]
            for index, sample in numbered
            for name, each in sample.results.items()
        ),
    )
    names = next((each.probability for each in result.acceptability), ())
    yield csv_text(
        ["threshold", "best", "evpi", *(f"p({name})" for name in names)],
        ([p.threshold, p.best, p.evpi, *p.probability.values()] for p in result.acceptability),
    )
    yield csv_text(
        ["strategy", "control", "share_of_horizon", "t", "low", "median", "high"],
        (
            [each.name, control, round(share, 12), round(share, 12) * each.horizon.median, *values]
            for each in result.strategies
            for control, band in each.bands.items()
            for share, *values in zip(
                SHARES.tolist(), band.low, band.median, band.high, strict=True
            )
        ),
    )
    yield csv_text(
        ["strategy", "quantity", "name", "prcc", "p_value"],
        (
            [each.name, quantity, name, found.coefficient, found.p_value]
            for each in result.strategies
            for quantity, by_name in each.prcc.items()
            for name, found in by_name.items()
        ),
    )
