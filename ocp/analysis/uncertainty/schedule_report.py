"""The samples of one schedule as JSON, a document, figures and files."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ocp.analysis.reproduction.summaries import R0, held_levels
from ocp.analysis.single.present import label_column, unit_column
from ocp.analysis.single.shared import Paged, chart_section
from ocp.analysis.uncertainty import figures
from ocp.analysis.uncertainty.findings import (
    SIGNIFICANT,
    coverage,
    independence,
    ranged,
    spread_name,
    strongest,
)
from ocp.analysis.uncertainty.schedule import Quantity, SensitivityData
from ocp.analysis.uncertainty.statistics import Correlation, Interval, R0Spread, outcome_keys
from ocp.analysis.uncertainty.tables import (
    CORRELATION,
    SAMPLE,
    draws_table,
    ends_column,
    input_table,
    prcc_table,
)
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import versions
from ocp.display import Ending, Tables
from ocp.errors import OcpError
from ocp.numerics.arrays import Array
from ocp.report.columns import Column, Table, Where, by_place, columns_of, keyed, symbol
from ocp.report.document import Document, Section, aside, only, paragraph, untitled
from ocp.report.figures import words
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import GREY, INK, legend_below, styled
from ocp.report.figures.trajectories import MOST_PANELS
from ocp.report.labels import named
from ocp.report.text import listed, number, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COMMAND = "uncertainty"
MOST_FINDINGS = 4  # quantities, and constraints, that get a sentence
MOST_COLUMNS = 6  # quantities in the figure and the table of correlations
MOST_BINS = 50
LEVEL = 1e-9  # a relative spread that is numerical error
FEW_FAILURES = 5  # rows that are printed; samples.csv has all
TAIL = 0.001  # of the samples at each end, which a histogram leaves out lest they set its scale


class _Output(NamedTuple):
    """R0, the objective or an outcome: its `key` in the files, and its `name` in the model."""

    key: str
    name: str
    spread: Quantity | R0Spread
    values: Array


@dataclass(frozen=True, eq=False)
class Sensitivity(SensitivityData, Paged):
    """The result of `uncertainty` for one schedule. Its figure is the partial rank correlations."""

    _command = COMMAND
    _page = "uncertainty.html"
    _anchors = ("intervals", "prcc", "constraints", "failures", "inputs")
    _csv = FrozenMap({f"{name}.csv": name for name in ("samples", "draws", "prcc")})

    def _versions(self) -> Mapping[str, str]:
        return versions()

    def _fields(self) -> Mapping[str, Any]:
        own = ("samples", "failed", "no_r0", "seed", "verified", "controls")
        own_results = ("r0", "objective", "outcomes", "constraints")
        return {
            "title": self.model.title,
            **{name: getattr(self, name) for name in (*own, *own_results)},
            "failures": _failures(self).records(),
            "notes": _cautions(self),
            "resumed": self.resumed,
            "seconds": self.seconds,
        }

    def _tables(self) -> Tables:
        return {
            "samples": partial(_samples, self),
            "intervals": partial(_intervals, self),
            "draws": partial(draws_table, self.draws),
            "prcc": partial(_correlations, self),
        }

    def _as_document(self) -> Document:
        return self._paged(
            f"A sensitivity analysis on {self.samples} Latin hypercube samples (seed {self.seed})"
            f"{_setting(self)}. Nothing is optimised.",
            findings=list(_findings(self)),
            cautions=_cautions(self),
            sections=list(_sections(self)),
        )

    def _ending(self, directory: Path | None) -> Ending:
        return Ending(self.verified)

    def _figure(self) -> Figure:
        return plot_correlations(self) if _correlated(self) else plot_histograms(self)

    def _draw(self, axes: Axes) -> None:
        if correlated := _correlated(self):
            _draw_correlations([axes], self, correlated[:1])
            axes.set_xlabel("Partial rank correlation")
        else:
            _draw_histogram(axes, self, _drawable(self)[0])


def _outputs(result: SensitivityData) -> list[_Output]:
    """Those that any sample has."""
    each, keys = result._each, outcome_keys(result.model.outcomes, ("R0", "objective"))
    spreads = [
        ("R0", "", result.r0, each.r0),
        ("objective", "", result.objective, each.totals[:, 0]),
    ]
    for k, (name, spread) in enumerate(result.outcomes.items(), start=1):
        spreads.append((keys[name], name, spread, each.totals[:, k]))
    return [_Output(key, name, s, values) for key, name, s, values in spreads if s and s.count]


def _correlated(result: SensitivityData) -> list[_Output]:
    def is_known(correlation: Correlation) -> bool:
        return math.isfinite(correlation.coefficient)

    outputs = (each for each in _outputs(result) if any(map(is_known, each.spread.prcc.values())))
    return list(outputs)[:MOST_COLUMNS]


def _setting(result: SensitivityData) -> str:
    if result.varies:
        return ", under the given schedule"
    held = held_levels(result.model, result.controls) or "no control"
    return f", with {held}" if result.model.controls else ""


def _findings(result: SensitivityData) -> Iterator[str]:
    model, outputs = result.model, _outputs(result)
    for each in outputs[:MOST_FINDINGS]:
        subject = named(model, each.name) if each.name else each.key.replace("obj", "The obj")
        if each is outputs[0] and isinstance(each.spread, R0Spread) and result.varies:
            subject += ", with no control,"
        elif each is outputs[0] or (result.varies and result.r0 and each is outputs[1]):
            subject += _setting(result) and _setting(result) + ","
        yield _summary(subject, each.spread)
    limits = sorted(result.constraints.items(), key=lambda pair: -pair[1].broken)
    for name, breach in limits[:MOST_FINDINGS]:
        if breach.broken:
            yield f"The constraint {name} is broken in {percent(breach.share)} of the samples."
    if limits and not limits[0][1].broken and result.failed < result.samples:
        yield "No constraint is broken in any sample."


def _summary(subject: str, spread: Quantity | R0Spread) -> str:
    if ranged(spread) == number(spread.median):
        some = coverage(spread.count) if spread.sd > LEVEL * abs(spread.mean) else "every sample"
        return f"{subject} is {number(spread.median)} in {some}."
    sentence = (
        f"{subject} has the median {number(spread.median)}, and is {ranged(spread)} in "
        f"{coverage(spread.count)}."
    )
    if isinstance(spread, R0Spread):
        sentence += f" It is above 1 in {percent(spread.above_one)} of the samples."
    if name := strongest(spread.prcc):
        coefficient = spread.prcc[name].coefficient
        sentence += f" It follows {name} most closely (PRCC {coefficient:.2f})."
    return sentence


def _cautions(result: SensitivityData) -> list[str]:
    """What the results leave out."""
    model, each, total, sentences = result.model, result._each, result.samples, []
    if result.failed:
        statuses = [failure.status for failure in each.failures.values()]
        counts = listed([f"{statuses.count(s)} {s}" for s in dict.fromkeys(statuses)])
        sentences.append(
            f"{result.failed} of {total} samples failed ({counts}). They have no outcomes, so "
            "the results are biased if the failures gather at some values."
        )
    if result.no_r0:
        where = f" in {result.no_r0} of {total} samples" if result.no_r0 < total else ""
        sentences.append(f"There is no R0{where}. {next(iter(each.no_r0.values()))}")
    for name, spread in (("The objective", result.objective), *result.outcomes.items()):
        if spread and (missing := total - result.failed - spread.count):
            sentences.append(f"{name} is not a finite number in {missing} of {total} samples.")
    if not result.nominal and (model.outcomes or model.constraints or model.objective is not None):
        sentences.append("Only R0 is sampled, because the model has no horizon to simulate to.")
    return sentences


def _sections(result: Sensitivity) -> Iterator[Section]:
    section, model = partial(chart_section, COMMAND), result.model
    # A figure is drawn in another process, which needs neither the draws nor the simulation.
    light = replace(result, draws=FrozenMap(), nominal=None)
    if outputs := _outputs(result):
        yield section(
            "intervals",
            "Intervals",
            partial(plot_histograms, light),
            f"The samples of each result, with their {spread_name(result.samples)} shaded.",
            _printed_intervals(result, outputs),
        )
    if correlated := _correlated(result):
        prcc = {_heading(each): each.spread.prcc for each in correlated}
        yield section(
            "prcc",
            "What drives the results",
            partial(plot_correlations, light),
            "Partial rank correlation coefficients (PRCC). A hollow bar could be chance "
            f"(p ≥ {SIGNIFICANT}).",
            *only(Where.PAGE, prcc_table(model, prcc)),
            *only(Where.SUMMARY, prcc_table(model, prcc, brief=True)),
            aside("A partial rank correlation sees only an effect that runs one way."),
        )
    if any(each.broken for each in result.constraints.values()):
        columns = [
            Column("", "Broken in", "broken"),
            Column("", "Share", "share", percent),
            Column("", "Median excess", "excess.median"),
            ends_column(result.samples, "excesses", lambda each: each.excess),
        ]
        table = keyed(Column("", "Constraint"), columns, result.constraints.items())
        yield Section("constraints", "Constraints", [table])
    if result.failed:
        note = aside("samples.csv has the reason for each.")
        yield Section("failures", "Failed samples", [_failures(result, FEW_FAILURES), note])
    note = aside(independence(model), " All others stay at their nominal values.")
    inputs = input_table(model, result.draws)
    yield Section("inputs", "The uncertain values", [inputs, note], folded=True, where=Where.PAGE)
    resumed = f", {result.resumed} of them from an earlier run" if result.resumed else ""
    count = f"{result.samples} sample{'s' * (result.samples > 1)}"
    closing = paragraph(f"{count} (seed {result.seed}){resumed}; {result.failed} failed.")
    yield untitled(closing, where=Where.TERMINAL)


def _heading(output: _Output) -> str:
    return symbol(output.name) if output.name else R0 if output.key == "R0" else "Objective"


def _printed_intervals(result: SensitivityData, outputs: list[_Output]) -> Table:
    model, incomplete = result.model, any(e.spread.count < result.samples for e in outputs)
    about = (unit_column(model), label_column(model, ~Where.TERMINAL))
    columns = [
        Column("", "Result", _heading),
        Column("", "Nominal", "spread.nominal"),
        Column("", "Mean", "spread.mean"),
        Column("", "Median", "spread.median"),
        ends_column(result.samples, "samples", lambda each: each.spread),
        Column("", "Samples" * incomplete, "spread.count"),
        *(each.via(lambda output: output.name) for each in about),
    ]
    return Table(columns, outputs)


def _intervals(result: SensitivityData) -> Table:
    pairs = ((each.key, each.spread) for each in _outputs(result))
    return keyed(Column("quantity"), [*columns_of(Interval), Column("nominal")], pairs)


def _correlations(result: SensitivityData) -> Table:
    rows = [
        [each.key, name, correlation.coefficient, correlation.p_value]
        for each in _outputs(result)
        for name, correlation in each.spread.prcc.items()
    ]
    return Table(by_place(*CORRELATION), rows)


def _samples(result: SensitivityData) -> Table:
    each, rows = result._each, range(result.samples)
    failures = [each.failures.get(row) for row in rows]
    columns: dict[str, Any] = {"status": [f.status if f else "ok" for f in failures]}
    if result.model.new_infections:
        columns["r0"] = each.r0.tolist()
    if result.objective:
        columns["objective"] = each.totals[:, 0].tolist()
    taken = ("sample", "status", "r0", "objective", "broken", "message")
    keys = outcome_keys(result.outcomes, taken).values()
    columns |= zip(keys, each.totals[:, 1:].T.tolist(), strict=False)
    if names := list(result.constraints):
        broken = (np.flatnonzero(~np.isnan(row)) for row in each.excess)
        columns["broken"] = ["; ".join(names[k] for k in own) for own in broken]
    columns["message"] = [
        f.message if f else each.no_r0.get(row, "") for row, f in enumerate(failures)
    ]
    numbers = range(1, result.samples + 1)
    return Table(by_place(SAMPLE, *columns), list(zip(numbers, *columns.values(), strict=True)))


def _failures(result: SensitivityData, most: int | None = None) -> Table:
    def assignments(values: Mapping[str, float]) -> str:
        return ", ".join(f"{name} = {number(value)}" for name, value in values.items())

    columns = by_place(
        SAMPLE,
        Column("values", "Values", format=assignments, align="l"),
        Column("status", "Status"),
        Column("message", "Why"),
    )
    rows = [
        [row + 1, {k: each.item(row) for k, each in result.draws.items()}, f.status, f.message]
        for row, f in list(result._each.failures.items())[:most]
    ]
    return Table(columns, rows)


def _drawable(result: SensitivityData) -> list[_Output]:
    if not (outputs := _outputs(result)):
        raise OcpError("No sample has a result, so there is nothing to draw.")
    return outputs[:MOST_PANELS]


@styled()
def plot_histograms(result: SensitivityData) -> Figure:
    """A panel for R0, the objective and each outcome."""
    outputs = _drawable(result)
    figure, axes = panels(len(outputs), extra=0.8)
    keys: dict[str, dict[str, Any]] = {}
    for panel, each in zip(axes, outputs, strict=True):
        keys |= _draw_histogram(panel, result, each)
    legend_below(figure, keys)
    return figure


def _draw_histogram(axes: Axes, result: SensitivityData, output: _Output) -> dict[str, Any]:
    """The keys of a legend for what it has drawn."""
    spread, values = output.spread, output.values[np.isfinite(output.values)]
    low, high = np.quantile(values, [TAIL, 1 - TAIL], method="nearest")
    # Rounding errors alone must not be spread over the panel.
    margin = max(0.0, (0.01 * max(abs(low), abs(high)) or 1.0) - (high - low)) / 2
    ends, bins = (
        (low - margin, high + margin),
        min(MOST_BINS, math.ceil(2 * len(values) ** (1 / 3))),
    )
    axes.hist(values, bins, range=ends, color=GREY, edgecolor="white", linewidth=0.3)
    axes.axvspan(spread.low, spread.high, color=GREY, alpha=0.15, linewidth=0, zorder=0)
    keys = {spread_name(result.samples): {"color": GREY, "alpha": 0.15, "linewidth": 6}}
    threshold = 1.0 if isinstance(spread, R0Spread) else math.nan
    marks = ("nominal", spread.nominal, "--"), (words.joined(words.R0, " = 1"), threshold, ":")
    for label, value, dashes in marks:
        if ends[0] <= value <= ends[1]:
            keys[label] = {"color": INK, "linestyle": dashes, "linewidth": 0.9}
            axes.axvline(value, color=INK, linestyle=dashes, linewidth=0.9)
    label = words.Labels(result.model).axis(output.name) if output.name else _title(result, output)
    axes.set(xlabel=label, ylabel="Samples")
    axes.locator_params(axis="x", nbins=4)
    axes.locator_params(axis="y", integer=True, nbins=4)
    return keys


@styled()
def plot_correlations(result: SensitivityData) -> Figure:
    """The partial rank correlations of each result, the strongest first."""
    outputs, rows = _correlated(result), min(len(result.model.uncertainty), figures.MOST_ROWS)
    height = max(figures.ROW_INCHES * rows, 0.9) + 0.4
    figure, axes = panels(len(outputs), height=height, extra=0.4, sharey=True)
    _draw_correlations(axes, result, outputs)
    figure.supxlabel("Partial rank correlation")
    return figure


def _draw_correlations(axes: list[Axes], result: SensitivityData, outputs: list[_Output]) -> None:
    names = figures.strongest_first([each.spread.prcc for each in outputs])
    for panel, each in zip(axes, outputs, strict=True):
        figures.draw_correlations(panel, [each.spread.prcc[name] for name in names])
        panel.set_title(_title(result, each))
    figures.name_rows(axes[0], result.model, names)


def _title(result: SensitivityData, output: _Output) -> str:
    if output.name:
        return words.Labels(result.model).symbol(output.name)
    return words.R0 if output.key == "R0" else "Objective"
