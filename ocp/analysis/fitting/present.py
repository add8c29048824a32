"""A fit as its JSON, document and files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ocp
from ocp.analysis.fitting import findings, scenario
from ocp.analysis.fitting.diagnostics import bands
from ocp.analysis.fitting.figures import (
    draw_series,
    plot_fit,
    plot_profiles,
    plot_residuals,
)
from ocp.analysis.fitting.result import FitData
from ocp.analysis.single.shared import Paged, chart_section, chart_stem
from ocp.common.frozen import FrozenMap
from ocp.display import Ending, Files, Tables
from ocp.model.model import Model
from ocp.report.columns import Where, record
from ocp.report.document import Block, Chart, Document, Section, aside, only, paragraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COMMAND = "fit"
DATA_TITLE = "The data and the fit"


@dataclass(frozen=True, eq=False)
class Fit(FitData, Paged):
    """The result of `fit`. Its figure is each series, with the fit and its bands."""

    _command = COMMAND
    _page = "fit.html"
    _anchors = ("estimates", "data", "residuals", "profiles")
    _csv = FrozenMap()

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that `ocp fit` prints."""
        return tuple(findings.cautions(self))

    def save(self, directory: str | os.PathLike[str], *, jobs: int | None = 1) -> Path:
        """The page, once it is written with fitted.toml and draws.csv."""
        return super().save(directory, jobs=jobs)

    def _subject(self) -> Model:
        return self.original

    def _versions(self) -> Mapping[str, str]:
        return {"ocp": ocp.__version__}

    def _fields(self) -> Mapping[str, Any]:
        totals = ("verified", "log_likelihood", "aic", "dispersion", "observations")
        rest = ("correlations", "rival", "evidence", "seed", "notes")
        return {
            **{name: getattr(self, name) for name in totals},
            "estimates": {n: record(findings.ESTIMATE, e) for n, e in self.estimates.items()},
            "r0": self.r0 and record(findings.ESTIMATE, self.r0),
            **{name: getattr(self, name) for name in rest},
        }

    def _tables(self) -> Tables:
        makers = {
            "estimates": findings.estimate_table,
            "residuals": findings.residual_table,
            "profiles": findings.profile_table,
            "correlations": findings.pair_table,
            "draws": findings.draw_table,
        }
        return {name: partial(make, self) for name, make in makers.items()}

    def _as_document(self) -> Document:
        return self._paged(
            f"A maximum-likelihood fit, with every control off (seed {self.seed}).",
            findings=findings.findings(self),
            cautions=self.notes,
            sections=_sections(self),
        )

    def _data_files(self) -> Files:
        return scenario.files(self)

    @classmethod
    def _file_names(cls, model: Model) -> Iterable[str]:
        scenario.copy_of(model)  # which refuses a model that is too large to save
        return [*super()._file_names(model), *scenario.NAMES]

    def _ending(self, directory: Path | None) -> Ending:
        if directory is None:
            advice = f"for the report, and for {scenario.SCENARIO} to use in other commands"
            return Ending(self.verified, self.notes, advice=f"\nAdd --out DIR {advice}.")
        warnings = self.notes if self.draws else (*self.notes, findings.about_draws(self))
        advice = f"The fitted model: {directory / scenario.SCENARIO}"
        return Ending(self.verified, warnings, advice=advice)

    def _figure(self) -> Figure:
        return plot_fit(self)

    def _draw(self, axes: Axes) -> None:
        name = next(iter(self.series))
        draw_series(axes, self, name, bands(self, [name])[name])
        axes.legend()


def _sections(fit: FitData) -> list[Section]:
    """Those that need the draws, which are slow to make, are made only for the page."""
    section = partial(chart_section, COMMAND)
    note = aside(
        "Intervals are from the profile likelihood. Standard errors and correlations are from its "
        "curvature at the best fit. All assume that the model, its other values and the noise are "
        "right."
    )
    correlations = only(Where.PAGE, findings.correlation_table(fit))
    return [
        Section("estimates", "Estimates", [findings.estimate_table(fit), note, *correlations]),
        Section("data", DATA_TITLE, partial(_data, fit), where=Where.PAGE),
        section(
            "residuals",
            "Residuals",
            partial(plot_residuals, fit),
            "Each observation's distance from the fit, on the scale of the noise. They should show "
            "no pattern, and about 19 in 20 should lie in the band.",
        ),
        section(
            "profiles",
            "Profile likelihoods",
            partial(plot_profiles, fit),
            "At each value, all the others are fitted again. The 95% interval ends where the curve "
            "reaches the dashed line. If it does not, or only because another value meets a bound, "
            "the data do not determine that value.",
        ),
        Section("next", "From the fit to a decision", partial(_next_steps, fit), where=Where.PAGE),
    ]


def _data(fit: FitData) -> list[Block]:
    caption = (
        "The dark band is the uncertainty of the curve. The light band adds the noise, and "
        "should hold about 19 observations in 20."
        if fit.draws
        else "The band is the noise about the best fit. It leaves out that fit's uncertainty."
    )
    chart = Chart(chart_stem(COMMAND, "data"), partial(plot_fit, fit), DATA_TITLE, caption)
    return [chart, findings.series_table(fit)]


def _next_steps(fit: FitData) -> list[Block]:
    text = (
        f"{scenario.SCENARIO} is the model with these estimates, for ocp run or any other command."
    )
    if fit.draws:
        text += f" With it, ocp uncertainty ranks the strategies across {scenario.DRAWS}."
    return [paragraph(text), aside(findings.about_draws(fit))]
