"""A fit as its JSON, document, files and figures."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import ocp
from ocp.analysis.fitting import findings, noise, scenario
from ocp.analysis.fitting.diagnostics import Bands, bands
from ocp.analysis.fitting.findings import quantities
from ocp.analysis.fitting.profiles import CRITICAL
from ocp.analysis.fitting.result import Estimate, FitData, Profile
from ocp.analysis.single.shared import Paged, chart_section, chart_stem
from ocp.common.frozen import FrozenMap
from ocp.display import Ending, Files, Tables
from ocp.model.model import Model
from ocp.report.columns import Where, record
from ocp.report.document import Block, Chart, Document, Section, aside, only, paragraph
from ocp.report.figures import style
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import COLOURS, GREY, INK, styled, wrapped
from ocp.report.figures.trajectories import MOST_PANELS
from ocp.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDE = 30  # values that span more than this factor go on a logarithmic axis
DOTS: dict[str, Any] = {"color": INK, "marker": "o", "markersize": 3, "linestyle": ""}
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
        draw_series(axes, self, *next(iter(bands(self).items())))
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


def _series_panels(fit: FitData, tall: float) -> tuple[Figure, dict[str, Axes]]:
    names = list(fit.series)[:MOST_PANELS]
    figure, axes = panels(len(names), columns=2, height=tall if len(names) == 1 else 2.0)
    return figure, dict(zip(names, axes, strict=True))


@styled()
def plot_fit(fit: FitData) -> Figure:
    figure, axes = _series_panels(fit, 3.0)
    by_series = bands(fit)
    for name, panel in axes.items():
        draw_series(panel, fit, name, by_series[name])
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def draw_series(axes: Axes, fit: FitData, name: str, bands: Bands) -> None:
    series, entry = fit.series[name], fit.model.data[name]
    sizes = noise.sizes(entry)
    observed = np.array(series.observed) / np.where(sizes > 0, sizes, np.nan)
    axes.plot(series.times, observed, label="data", zorder=3, **DOTS)
    axes.plot(bands.times, bands.best, color=COLOURS[0], label="fit")
    look: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.35, "linewidth": 0}
    if bands.curve is not None:
        low, high = bands.curve
        axes.fill_between(bands.times, low, high, label="95% band of the curve", **look)
    low, high = bands.observations
    look |= {"alpha": 0.13, "label": "95% band of an observation"}
    if entry.noise == "binomial":  # each survey has a band of its own
        look.update(alpha=0.2, linewidth=6)
        axes.vlines(bands.observation_times, low, high, **look)
    else:
        axes.fill_between(bands.observation_times, low, high, **look)
    axes.set_xlabel(style.time_axis(fit.model, axes))
    measure = ", in each interval" * entry.incidence + ", proportion" * (entry.noise == "binomial")
    axes.set_ylabel(wrapped(entry.label + measure, 34))


@styled()
def plot_residuals(fit: FitData) -> Figure:
    figure, axes = _series_panels(fit, 1.7)
    for name, panel in axes.items():
        series = fit.series[name]
        panel.axhspan(-CRITICAL, CRITICAL, color=COLOURS[0], alpha=0.13, linewidth=0)
        panel.axhline(0, color=GREY, linewidth=0.6)
        panel.plot(series.times, series.residuals, **DOTS)
        panel.set_title(wrapped(fit.model.data[name].label, 50, 1))
        panel.set(xlabel=style.time_axis(fit.model, panel), ylabel="Deviance residual")
    return figure


@styled()
def plot_profiles(fit: FitData) -> Figure:
    shown = [item for item in quantities(fit).items() if item[1][0].se != 0][:MOST_PANELS]
    figure, axes = panels(len(shown), extra=0.2, sharey=True)
    for panel, (name, (estimate, profile)) in zip(axes, shown, strict=True):
        _draw_profile(panel, estimate, profile, fit)
        panel.set_xlabel(wrapped(name, 20, 1) + ": not determined" * (not estimate.identifiable))
    figure.supylabel("Fall in log-" + "quasi-" * (fit.dispersion > 1) + "likelihood")
    return figure


def _draw_profile(axes: Axes, estimate: Estimate, profile: Profile, fit: FitData) -> None:
    values, falls = (
        np.array(profile.values),
        np.maximum(fit.log_likelihood - np.array(profile.log_likelihoods), 0) / fit.dispersion,
    )
    colour = COLOURS[0 if estimate.identifiable else 1]
    # The root of the fall is nearly straight, so it is what is interpolated.
    between = np.linspace(0, len(values) - 1, 8 * len(values))
    xs, roots = (np.interp(between, range(len(values)), each) for each in (values, np.sqrt(falls)))
    if values.min() > 0:
        xs = np.exp(np.interp(between, range(len(values)), np.log(values)))
    axes.plot(xs, roots**2, color=colour)
    axes.plot(values, falls, "o", color=colour, markersize=2)
    axes.axhline(CRITICAL**2 / 2, color=GREY, linewidth=0.7, linestyle="--")
    axes.set_ylim(-0.1, 2.2)
    if 0 < WIDE * values.min() < values.max():
        style.log_axis(axes, "x")
    else:
        axes.locator_params(axis="x", nbins=4)
        axes.xaxis.set_major_formatter(lambda value, _: number(value, 8))
