"""What `ocp uncertainty` writes.

An uncertainty analysis as JSON fields and CSV files.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from ocp.analysis.ranking.findings import meaning
from ocp.analysis.ranking.stored import longer_horizon_fields
from ocp.analysis.single.shared import analysis_document, analysis_names, chart_section
from ocp.analysis.uncertainty import figures, findings
from ocp.analysis.uncertainty.figures import plot_bands
from ocp.analysis.uncertainty.findings import SIGNIFICANT, cautions, information_table, spread_name
from ocp.analysis.uncertainty.result import Uncertainty, effect
from ocp.analysis.uncertainty.sample import SHARES
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.report.document import Chart, Document, Section, aside, untitled
from ocp.report.render.directory import OutputDirectory
from ocp.report.render.files import Directory
from ocp.report.text import Data, csv_text, json_ready, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def uncertainty_fields(result: Uncertainty) -> dict[str, Any]:
    """What `ocp uncertainty --json` prints."""
    return {
        "title": result.model.title,
        **{name: getattr(result, name) for name in ("samples", "failed", "compared", "seed")},
        "verified": result.verified,
        "basis": result.basis,
        "frontier": result.expected.frontier if result.expected else (),
        "at_wtp": result.at_wtp,
        "longer_horizon": longer_horizon_fields(result.nominal.longer_horizon),
        "acceptability": result.acceptability,
        "r0": result.r0,
        "strategies": [
            {
                **json_ready(each),
                "nominal": {"status": nominal.status, "objective": nominal.objective},
            }
            for each, nominal in zip(result.strategies, result.nominal.strategies, strict=True)
        ],
        "failures": _failures(result),
        "notes": cautions(result),
        "tol": result.nominal.tol,
        "resumed": result.resumed,
        "seconds": result.seconds,
    }


def _failures(result: Uncertainty) -> list[dict[str, object]]:
    """Each failed sample, numbered from 1, with what went wrong in it."""
    return [
        {
            "sample": index,
            "values": sample.values,
            "strategies": {
                name: {
                    "status": each.status,
                    "message": each.message,
                    "achieved_tol": each.achieved_tol,
                }
                for name, each in sample.results.items()
                if each.status != "optimal"
            },
        }
        for index, sample in enumerate(result.draws, start=1)
        if sample.failed
    ]


def _draws(result: Uncertainty) -> Data:
    rows = [[index, *each.values.values()] for index, each in enumerate(result.draws, start=1)]
    return Data(["sample", *result.model.uncertainty], rows)


def _samples(result: Uncertainty) -> Data:
    model, basis = result.model, result.basis
    own, last = ("status", "objective", "horizon", "regret", "breaks"), ("message", "achieved_tol")
    taken = ("sample", "strategy", *own, "averted", *last)
    outcomes = [f"outcome_{name}" if name in taken else name for name in model.outcomes]
    rows = [
        [index, name, *(getattr(each, column) for column in own)]
        + [each.outcomes.get(outcome) for outcome in model.outcomes]
        + [basis and effect(sample, name, basis), each.message, each.achieved_tol]
        for index, sample in enumerate(result.draws, start=1)
        for name, each in sample.results.items()
    ]
    return Data(["sample", "strategy", *own, *outcomes, "averted", *last], rows)


def _acceptability(result: Uncertainty) -> Data:
    names = next((each.probability for each in result.acceptability), ())
    rows = [[p.threshold, p.best, p.evpi, *p.probability.values()] for p in result.acceptability]
    return Data(["threshold", "best", "evpi", *(f"p({name})" for name in names)], rows)


def _bands(result: Uncertainty) -> Data:
    rows = [
        [each.name, control, round(share, 12), round(share, 12) * each.horizon.median, *values]
        for each in result.strategies
        for control, band in each.bands.items()
        for share, *values in zip(SHARES.tolist(), band.low, band.median, band.high, strict=True)
    ]
    return Data(["strategy", "control", "share_of_horizon", "t", "low", "median", "high"], rows)


def _prcc(result: Uncertainty) -> Data:
    rows = [
        [each.name, quantity, name, found.coefficient, found.p_value]
        for each in result.strategies
        for quantity, by_name in each.prcc.items()
        for name, found in by_name.items()
    ]
    return Data(["strategy", "quantity", "name", "prcc", "p_value"], rows)


def _evppi(result: Uncertainty) -> Data:
    rows = [
        [point.threshold, name, each.value, each.se]
        for point in result.acceptability
        for name, each in point.evppi.items()
    ]
    return Data(["threshold", "name", "evppi", "se"], rows)


def _r0(result: Uncertainty) -> Data:
    return Data(["sample", "r0"], [[i, each.r0] for i, each in enumerate(result.draws, start=1)])


TABLES = {
    "draws": _draws,
    "samples": _samples,
    "acceptability": _acceptability,
    "bands": _bands,
    "prcc": _prcc,
    "evppi": _evppi,
    "r0": _r0,
}
CSV_FILES = tuple(f"{name}.csv" for name in TABLES)


def csv_files(result: Uncertainty) -> dict[str, str]:
    return {f"{name}.csv": csv_text(*table(result)) for name, table in TABLES.items()}


COMMAND = "uncertainty"
ANCHORS = (
    *("choice", "evppi", "plane", "intervals", "bands"),
    *("prcc", "r0", "regret", "failures", "inputs"),
)
MOST_DOTS = 1000  # samples in a scatter: more only make the PDF heavy


def check_directory(directory: Directory, model: Model) -> None:
    OutputDirectory(directory, COMMAND, model).check(analysis_names(COMMAND, ANCHORS, CSV_FILES))


def summary(result: Uncertainty) -> Document:
    return Document(
        command=COMMAND,
        title=result.model.title,
        findings=findings.findings(result),
        cautions=findings.cautions(result),
        sections=untitled(findings.choice_table(result), findings.interval_table(result)),
    )


def document(result: Uncertainty) -> Document:
    return analysis_document(
        summary(result),
        result.nominal,
        about=(
            "A probabilistic sensitivity analysis (PSA) on "
            f"{result.samples} Latin hypercube samples (seed {result.seed}), of which "
            f"{result.failed or 'none'} failed. Each strategy is optimised again in each sample, "
            f"and verified to a relative tolerance of {number(result.nominal.tol)}."
        ),
        sections=list(_sections(result)),
        fields=uncertainty_fields(result),
        data=csv_files(result),
    )


def main_figure(result: Uncertainty) -> Figure:
    for section in _sections(result):
        if isinstance(chart := section.blocks[0], Chart) and section.anchor != "failures":
            return chart.draw()
    raise OcpError("No sample was solved, so there is nothing to draw.")


def _sections(result: Uncertainty) -> Iterator[Section]:
    # A figure is drawn in another process, which needs no more samples than it can show.
    few = replace(result, draws=result.draws[:MOST_DOTS])

    section = partial(chart_section, COMMAND)
    featured, spread = findings.featured(result), spread_name(result.samples)
    some = f" The first {MOST_DOTS} samples are drawn." * (result.samples > MOST_DOTS)
    if result.acceptability:
        yield section(
            "choice",
            "Which strategy to choose",
            partial(figures.plot_choice, few),
            "Above: the cost-effectiveness acceptability curves (CEAC), the share of samples in "
            "which each strategy has the greatest net benefit. The grey band is the "
            "cost-effectiveness acceptability frontier (CEAF): the strategy of greatest expected "
            "net benefit, which need not be the likeliest winner. Below: the expected value of "
            "perfect information (EVPI).",
            findings.choice_table(result),
            aside(
                "EVPI is the net benefit gained, on average, by knowing the uncertain values "
                "before choosing a strategy. Whichever is chosen, its schedule is taken to adapt "
                "to the true values. What a fixed schedule loses is the regret, below."
            ),
        )
        if (point := result._informed) and (worth := information_table(result)).rows:
            yield section(
                "evppi",
                "What is worth measuring",
                partial(figures.plot_evppi, few),
                "The expected value of partial perfect information (EVPPI) at a willingness to pay "
                f"of {findings.threshold_text(result, point)}, with two standard errors each way.",
                worth,
                aside(
                    "An EVPPI is the net benefit gained, on average, by knowing that one value "
                    "before choosing. It is the most that a study of that value could be worth. "
                    "The EVPPIs need not add up to the EVPI."
                ),
            )
        yield section(
            "plane",
            "Cost and effect",
            partial(figures.plot_plane, few),
            "A dot for each sample, for the strategies that are most often the best. The line is "
            f"the frontier of the means.{some}",
            *map(aside, meaning(result.nominal)),
        )
    if any(each.solved for each in result.strategies):
        shaded = " Shaded rows are on the frontier of the means." if result.expected else ""
        yield section(
            "intervals",
            "Intervals",
            partial(figures.plot_intervals, few),
            f"The median and the {spread} of the samples. A cross is the nominal value.",
            findings.interval_table(result),
            aside(f"The table gives means.{shaded}"),
        )
    if featured:
        yield section(
            "bands",
            "The controls",
            partial(plot_bands, few),
            f"At each time or round, the median and the {spread} of the optimal controls. The "
            "dashed line is the nominal schedule. bands.csv has every strategy.",
        )
        first = featured[0]
        if any(math.isfinite(c.coefficient) for by in first.prcc.values() for c in by.values()):
            yield section(
                "prcc",
                "What drives the results",
                partial(figures.plot_prcc, few),
                f"Partial rank correlations for {first.name}. A hollow bar could be chance "
                f"(p ≥ {SIGNIFICANT}). prcc.csv has every strategy.",
                findings.prcc_table(result, first.prcc),
                aside("A partial rank correlation sees only an effect that runs one way."),
            )
    if result.r0:
        yield section(
            "r0",
            "The basic reproduction number",
            partial(figures.plot_r0, few),
            f"R₀ with no control in each sample, and its partial rank correlations (PRCC). A "
            f"hollow bar could be chance.{some}",
            findings.prcc_table(result, {"R₀": result.r0.prcc}),
        )
    if (regrets := findings.regret_table(result)).rows:
        note = aside(
            "Regret is the objective lost in a sample by keeping the schedule that is optimal at "
            "the nominal values. A share is of that sample's optimum. Samples in which the "
            "schedule breaks a bound, a constraint or the equations are counted apart."
        )
        yield Section("regret", "Keeping the nominal schedule", [regrets, note])
    if result.failed:
        yield section(
            "failures",
            "Failed samples",
            partial(figures.plot_failures, few),
            f"Where the failed samples lie among the values drawn.{some}",
            findings.failure_table(result),
            aside("samples.csv has the status and the reason for every strategy in every sample."),
        )
    note = aside(findings.independence(result), " All others stay at their nominal values.")
    yield Section("inputs", "The uncertain values", [findings.input_table(result), note])
