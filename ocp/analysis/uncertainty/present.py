"""An uncertainty analysis as its JSON, document and files."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.analysis.ranking.findings import meaning
from ocp.analysis.ranking.tables import longer_horizon_fields
from ocp.analysis.reproduction.summaries import R0
from ocp.analysis.single.shared import Paged, chart_section
from ocp.analysis.uncertainty import figures, findings, tables
from ocp.analysis.uncertainty.figures import plot_bands
from ocp.analysis.uncertainty.findings import SIGNIFICANT, cautions, spread_name
from ocp.analysis.uncertainty.result import UncertaintyData
from ocp.common.frozen import FrozenMap
from ocp.display import Ending, Tables
from ocp.errors import OcpError
from ocp.report.columns import Where
from ocp.report.document import Chart, Document, Section, aside, only, paragraph, untitled
from ocp.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_FAILURES, FEW_FAILURES = 20, 5  # rows in the page, and in the terminal; samples.csv has all
COMMAND = "uncertainty"
MOST_DOTS = 1000  # samples in a scatter: more only make the PDF heavy


@dataclass(frozen=True, eq=False)
class Uncertainty(UncertaintyData, Paged):
    """The result of `uncertainty`. Its figure is the acceptability curves, or the intervals."""

    _command = COMMAND
    _page = "uncertainty.html"
    _anchors = (
        *("choice", "evppi", "plane", "intervals", "bands"),
        *("prcc", "r0", "regret", "failures", "inputs"),
    )
    _csv = FrozenMap({f"{name}.csv": name for name in tables.DATA if name != "intervals"})

    def _versions(self) -> Mapping[str, str]:
        return self.nominal.versions

    def _fields(self) -> Mapping[str, Any]:
        own = ("samples", "failed", "compared", "seed", "verified", "basis")
        return {
            "title": self.model.title,
            **{name: getattr(self, name) for name in own},
            "frontier": self.expected.frontier if self.expected else (),
            "at_wtp": self.at_wtp,
            "longer_horizon": longer_horizon_fields(self.nominal.longer_horizon),
            "acceptability": self.acceptability,
            "r0": self.r0,
            "strategies": [
                vars(each) | {"nominal": {"status": nominal.status, "objective": nominal.objective}}
                for each, nominal in zip(self.strategies, self.nominal.strategies, strict=True)
            ],
            "failures": tables.failure_table(self).records(),
            "notes": cautions(self),
            "tol": self.nominal.tol,
            "resumed": self.resumed,
            "seconds": self.seconds,
        }

    def _tables(self) -> Tables:
        return {name: partial(make, self) for name, make in tables.DATA.items()}

    def _as_document(self) -> Document:
        return self._paged(
            "A probabilistic sensitivity analysis (PSA) on "
            f"{self.samples} Latin hypercube samples (seed {self.seed}), of which "
            f"{self.failed or 'none'} failed. Each strategy is optimised again in each sample, "
            f"and verified to a relative tolerance of {number(self.nominal.tol)}.",
            findings=findings.findings(self),
            cautions=cautions(self),
            sections=list(_sections(self)),
        )

    def _ending(self, directory: Path | None) -> Ending:
        return Ending(self.verified)

    def _figure(self) -> Figure:
        for section in _sections(self):
            if isinstance(chart := section.blocks[0], Chart) and section.anchor != "failures":
                return chart.draw()
        raise OcpError("No sample was solved, so there is nothing to draw.")

    def _draw(self, axes: Axes) -> None:
        figures.draw_main(axes, self)


def _sections(result: UncertaintyData) -> Iterator[Section]:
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
            tables.choice_table(result),
            aside(
                "EVPI is the net benefit gained, on average, by knowing the uncertain values "
                "before choosing a strategy. Whichever is chosen, its schedule is taken to adapt "
                "to the true values. What a fixed schedule loses is the regret, below."
            ),
        )
        if (point := result._informed) and (worth := tables.information_table(result)).rows:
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
            tables.interval_table(result),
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
        headed = {quantity.capitalize(): each for quantity, each in first.main_prcc.items()}
        if any(
            math.isfinite(c.coefficient) for by in first.main_prcc.values() for c in by.values()
        ):
            yield section(
                "prcc",
                "What drives the results",
                partial(figures.plot_prcc, few),
                f"Partial rank correlations for {first.name}. A hollow bar could be chance "
                f"(p ≥ {SIGNIFICANT}). prcc.csv has every strategy and outcome.",
                *only(Where.PAGE, tables.prcc_table(result.model, headed)),
                aside("A partial rank correlation sees only an effect that runs one way."),
            )
    if result.r0:
        yield section(
            "r0",
            "The basic reproduction number",
            partial(figures.plot_r0, few),
            f"R₀ with no control in each sample, and its partial rank correlations (PRCC). A "
            f"hollow bar could be chance.{some}",
            *only(Where.PAGE, tables.prcc_table(result.model, {R0: result.r0.prcc})),
        )
    if (regrets := tables.regret_table(result)).rows:
        note = aside(
            "Regret is the objective lost in a sample by keeping the schedule that is optimal at "
            "the nominal values. A share is of that sample's optimum. Samples in which the "
            "schedule breaks a bound, a constraint or the equations are counted apart."
        )
        yield Section("regret", "Keeping the nominal schedule", [regrets, note], where=Where.PAGE)
    if result.failed:
        yield section(
            "failures",
            "Failed samples",
            partial(figures.plot_failures, few),
            f"Where the failed samples lie among the values drawn.{some}",
            *only(Where.HTML, tables.failure_table(result, MOST_FAILURES)),
            *only(Where.TERMINAL, tables.failure_table(result, FEW_FAILURES)),
            aside("samples.csv has the status and the reason for every strategy in every sample."),
        )
    note = aside(findings.independence(result.model), " All others stay at their nominal values.")
    yield Section(
        "inputs",
        "The uncertain values",
        [tables.input_table(result.model, result._inputs), note],
        where=Where.PAGE,
    )
    resumed = f", {result.resumed} of them from an earlier run" if result.resumed else ""
    count = f"{result.samples} sample{'s' * (result.samples > 1)}"
    closing = paragraph(f"{count} (seed {result.seed}){resumed}; {result.failed} failed.")
    yield untitled(closing, where=Where.TERMINAL)
