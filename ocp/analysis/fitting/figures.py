"""The figures of a fit: the data with its bands, the residuals, and the profile likelihoods."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.fitting import noise
from ocp.analysis.fitting.diagnostics import Bands, bands
from ocp.analysis.fitting.findings import quantities
from ocp.analysis.fitting.profiles import CRITICAL
from ocp.analysis.fitting.result import Estimate, FitData, Profile
from ocp.report.figures import style
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import COLOURS, GREY, INK, styled, wrapped
from ocp.report.figures.words import R0, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_PANELS = 64  # about three pages of them
WIDE = 30  # values that span more than this factor go on a logarithmic axis
DOTS: dict[str, Any] = {"color": INK, "marker": "o", "markersize": 3, "linestyle": ""}


def _note_omitted(figure: Figure, count: int, kind: str) -> None:
    if count > MOST_PANELS:
        figure.suptitle(f"The first {MOST_PANELS} of {count} {kind}")


def _series_panels(fit: FitData, tall: float) -> tuple[Figure, dict[str, Axes]]:
    names = list(fit.series)[:MOST_PANELS]
    figure, axes = panels(
        len(names), columns=2 if len(names) <= 8 else 4, height=tall if len(names) == 1 else 1.7
    )
    _note_omitted(figure, len(fit.series), "series")
    return figure, dict(zip(names, axes, strict=True))


@styled()
def plot_fit(fit: FitData) -> Figure:
    figure, axes = _series_panels(fit, 3.0)
    by_series = bands(fit, axes)
    for name, panel in axes.items():
        draw_series(panel, fit, name, by_series[name])
    style.legend_below(figure, style.keys_of(panel))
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
    axes.set_ylabel(wrapped(entry.label + measure, 26, 3))


@styled()
def plot_residuals(fit: FitData) -> Figure:
    figure, axes = _series_panels(fit, 1.7)
    for name, panel in axes.items():
        series = fit.series[name]
        panel.axhspan(-CRITICAL, CRITICAL, color=COLOURS[0], alpha=0.13, linewidth=0)
        panel.axhline(0, color=GREY, linewidth=0.6)
        panel.plot(series.times, series.residuals, **DOTS)
        panel.set_title(wrapped(fit.model.data[name].label, 50 if len(axes) <= 8 else 24))
        panel.set(xlabel=style.time_axis(fit.model, panel), ylabel="Deviance residual")
    return figure


@styled()
def plot_profiles(fit: FitData) -> Figure:
    """A panel for each estimate that is free to move."""
    free = [item for item in quantities(fit).items() if item[1][0].se != 0]
    shown, labels = free[:MOST_PANELS], Labels(fit.model)
    figure, axes = panels(len(shown), columns=3 if len(shown) <= 9 else 4, extra=0.2, sharey=True)
    _note_omitted(figure, len(free), "estimates")
    for panel, (name, (estimate, profile)) in zip(axes, shown, strict=True):
        _draw_profile(panel, estimate, profile, fit)
        panel.set_xlabel(R0 if estimate is fit.r0 else labels.axis(name, 26))
        panel.set_title("" if estimate.identifiable else "not determined")
    figure.supylabel("Fall in log-" + "quasi-" * (fit.dispersion > 1) + "likelihood")
    return figure


def _draw_profile(axes: Axes, estimate: Estimate, profile: Profile, fit: FitData) -> None:
    values, falls = (
        np.array(profile.values),
        np.maximum(fit.log_likelihood - np.array(profile.log_likelihoods), 0) / fit.dispersion,
    )
    colour = COLOURS[0] if estimate.identifiable else GREY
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
