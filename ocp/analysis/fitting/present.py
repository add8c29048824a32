"""What `ocp fit` writes.

The figures of a fit: the data with the curve and its bands, the residuals, the profiles.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import ocp
from ocp.analysis.fitting import findings, noise
from ocp.analysis.fitting.diagnostics import Bands, bands
from ocp.analysis.fitting.findings import quantities
from ocp.analysis.fitting.profiles import CRITICAL
from ocp.analysis.fitting.result import Estimate, Fit, Profile
from ocp.analysis.single.shared import analysis_names, chart_section, subtitle
from ocp.expr.tree import to_text
from ocp.model.model import Model
from ocp.report.document import Document, Section, TextTable, aside, paragraph, untitled
from ocp.report.figures import style
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import COLOURS, GREY, INK, styled, wrapped
from ocp.report.figures.trajectories import MOST_PANELS
from ocp.report.render.directory import OutputDirectory
from ocp.report.render.files import Directory, table_files
from ocp.report.subjects import FORMAT_VERSION
from ocp.report.text import json_text, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


WIDE = 30  # values that span more than this factor go on a logarithmic axis
DOTS: dict[str, Any] = {"color": INK, "marker": "o", "markersize": 3, "linestyle": ""}


def _series_panels(fit: Fit, tall: float) -> tuple[Figure, dict[str, Axes]]:
    names = list(fit.series)[:MOST_PANELS]
    figure, axes = panels(len(names), columns=2, height=tall if len(names) == 1 else 2.0)
    return figure, dict(zip(names, axes, strict=True))


@styled()
def plot_fit(fit: Fit, bands: Mapping[str, Bands]) -> Figure:
    figure, axes = _series_panels(fit, 3.0)
    for name, panel in axes.items():
        draw_series(panel, fit, name, bands[name])
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def draw_series(axes: Axes, fit: Fit, name: str, bands: Bands) -> None:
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
def plot_residuals(fit: Fit) -> Figure:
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
def plot_profiles(fit: Fit) -> Figure:
    shown = [item for item in quantities(fit).items() if item[1][0].se != 0][:MOST_PANELS]
    figure, axes = panels(len(shown), extra=0.2, sharey=True)
    for panel, (name, (estimate, profile)) in zip(axes, shown, strict=True):
        _draw_profile(panel, estimate, profile, fit)
        panel.set_xlabel(wrapped(name, 20, 1) + ": not determined" * (not estimate.identifiable))
    figure.supylabel("Fall in log-" + "quasi-" * (fit.dispersion > 1) + "likelihood")
    return figure


def _draw_profile(axes: Axes, estimate: Estimate, profile: Profile, fit: Fit) -> None:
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


COMMAND = "fit"
ANCHORS = ("estimates", "data", "residuals", "profiles")


def check_directory(directory: Directory, model: Model) -> None:
    findings.copy_of(model)
    OutputDirectory(directory, COMMAND, model).check(
        analysis_names(COMMAND, ANCHORS, findings.NAMES)
    )


def summary(fit: Fit) -> Document:
    return Document(
        command=COMMAND,
        title=fit.model.title,
        findings=findings.findings(fit),
        cautions=findings.cautions(fit),
        sections=untitled(findings.estimate_table(fit)),
    )


def document(fit: Fit) -> Document:
    model, table = fit.original, findings.estimate_table(fit)
    stored = {"format_version": FORMAT_VERSION, "versions": {"ocp": ocp.__version__}}
    return replace(
        summary(fit),
        subject=model,
        page=f"{COMMAND}.html",
        topic=COMMAND,
        subtitle=subtitle(model, "A maximum-likelihood fit, with every control off."),
        sections=[_estimates(fit, table), *_charts(fit), _next_steps(fit)],
        footer=(
            f"Made with ocp {ocp.__version__} and seed {fit.seed}. Model fingerprint "
            f"{model.fingerprint[:12]}. Every digit is in fit.json, written with this page."
        ),
        files={
            **findings.files(fit),
            **table_files(f"tables/{COMMAND}-estimates", table, f"Estimates: {model.title}"),
            "fit.json": json_text(stored | fit.to_dict() | {"model": model.to_dict()}, indent=None),
        },
    )


def _estimates(fit: Fit, table: TextTable) -> Section:
    note = aside(
        "Intervals are from the profile likelihood. Standard errors and correlations are from its "
        "curvature at the best fit. All assume that the model, its other values and the noise are "
        "right."
    )
    return Section("estimates", "Estimates", [table, note, findings.correlation_table(fit)])


def _charts(fit: Fit) -> list[Section]:
    section = partial(chart_section, COMMAND)
    return [
        section(
            "data",
            "The data and the fit",
            partial(plot_fit, fit, bands(fit)),
            "The dark band is the uncertainty of the curve. The light band adds the noise, and "
            "should hold about 19 observations in 20."
            if fit.draws
            else "The band is the noise about the best fit. It leaves out that fit's uncertainty.",
            _series_table(fit),
        ),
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
    ]


def _series_table(fit: Fit) -> TextTable:
    rows = [
        [
            each.label,
            to_text(each.formula) + ", summed since the row before" * each.incidence,
            each.noise.replace("_", " "),
            str(len(each.values) - each.values.count(None)),
            str(each.values.count(None) or ""),
        ]
        for each in fit.model.data.values()
    ]
    header = ["Series", "Compared with", "Noise", "Observations", "Missing"]
    return TextTable(header, rows, "lllrr").without()


def _next_steps(fit: Fit) -> Section:
    text = (
        f"{findings.SCENARIO} is the model with these estimates, for ocp run or any other command."
    )
    if fit.draws:
        text += f" With it, ocp uncertainty ranks the strategies across {findings.DRAWS}."
    return Section(
        "next", "From the fit to a decision", [paragraph(text), aside(findings.about_draws(fit))]
    )
