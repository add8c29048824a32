"""A robust schedule as its JSON, document, files and figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.robust import findings
from ocp.analysis.robust.findings import performances
from ocp.analysis.robust.out_of_sample import NOMINAL, PERFECT, ROBUST
from ocp.analysis.robust.result import RobustData
from ocp.analysis.single import present
from ocp.analysis.single.shared import Paged, chart_section
from ocp.common.frozen import FrozenMap
from ocp.display import Ending, Files, Tables
from ocp.problem.answer import usable
from ocp.report.columns import Where
from ocp.report.document import Block, Document, Section, aside
from ocp.report.figures import style
from ocp.report.figures.canvas import panels
from ocp.report.figures.marks import points
from ocp.report.figures.style import COLOURS, INK, styled, wrapped
from ocp.report.figures.trajectories import MOST_PANELS, columns_for, label_time, plot_trajectories
from ocp.report.labels import unit
from ocp.results.solution import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_BARS = 12
COMMAND = "robust"
SCHEDULE, DRAWS, TRIALS = "robust-schedule.csv", "robust-draws.csv", "robust-test.csv"


@dataclass(frozen=True, eq=False)
class Robust(Paged, RobustData):
    """The result of `robust`. Its figure is the robust schedule beside the nominal one."""

    _command = COMMAND
    _page = "robust.html"
    _anchors = ("schedule", "test", "draws", "evidence")
    _csv = FrozenMap({SCHEDULE: "trajectory", DRAWS: "draws", TRIALS: "test"})

    def _versions(self) -> Mapping[str, str]:
        return self.versions

    def _fields(self) -> Mapping[str, Any]:
        test = self.out_of_sample
        tested = {n: each for n, each in vars(test).items() if n != "trials"} if test else {}
        return {
            **super()._fields(),
            "samples": self.samples,
            "seed": self.seed,
            "out_of_sample": test and tested | {"seen": 0},
            "nominal": {"status": self.nominal.status, "objective": self.nominal.objective},
            "notes": findings.cautions(self),
            "resumed": self.resumed,
        }

    def _tables(self) -> Tables:
        return {
            **super()._tables(),
            "draws": partial(findings.draw_table, self),
            "test": partial(findings.trial_table, self),
        }

    def _as_document(self) -> Document:
        return self._paged(
            f"One schedule for {self.samples} draws (seed {self.seed}).",
            findings=findings.findings(self),
            cautions=findings.cautions(self),
            sections=[
                *(_sections(self) if usable(self) else ()),
                Section("evidence", "Evidence", [present.evidence_list(self)], where=Where.PAGE),
                present.history_section(self, "The solver's rounds"),
            ],
        )

    def _data_files(self) -> Files:
        files = {}
        if usable(self):
            files[SCHEDULE] = present.trajectory_csv(self)
            files[DRAWS] = findings.draw_table(self).csv()
        if self.out_of_sample:
            files[TRIALS] = findings.trial_table(self).csv()
        return files

    def _ending(self, directory: Path | None) -> Ending:
        return super()._ending(directory)._replace(warnings=())  # which are among its cautions

    def _figure(self, names: Sequence[str] = ()) -> Figure:
        return plot_schedules(self, names)


def _sections(result: RobustData) -> list[Section]:
    section = partial(chart_section, COMMAND)
    schedule = section(
        "schedule",
        "The schedule",
        partial(plot_schedules, result),
        "The robust schedule is the best on average over the draws. The nominal one is the best "
        "at the model's own values.",
        *present.schedule(result),
    )
    test = section(
        "test",
        "Out of sample",
        partial(plot_test, result),
        "Each schedule is carried out unchanged in each fresh draw. A negative loss is bought by "
        "breaking a constraint.",
        findings.comparison_table(result),
        aside(
            "Perfect knowledge optimises each draw for itself. No schedule that meets that draw's "
            "constraints does better. Standard errors treat the draws as independent."
        ),
    )
    limits: list[Block] = [
        present.constraint_table(result),
        aside("Slack is the least in any draw, and the shadow price is that of the mean."),
    ]
    draws = section(
        "draws",
        "The draws",
        partial(plot_draws, result),
        "The states under the robust schedule, in each draw that it was optimised for.",
        *(limits if result.constraints else []),
    )
    tested = result.out_of_sample is not None and result.out_of_sample.tested
    return [schedule, test, draws] if tested else [schedule, draws]


def plot_schedules(result: RobustData, names: Sequence[str] = ()) -> Figure:
    """The robust schedule beside the nominal one: their controls, or else `names`."""
    shown: dict[str, Simulation] = {ROBUST: result}
    if usable(result.nominal):
        shown[NOMINAL] = result.nominal
    if result.runner_up:
        shown["robust, runner-up"] = result.runner_up
    title = "" if result.status == "optimal" else f"Not verified to the tolerance ({result.status})"
    return plot_trajectories(shown, names or result.controls or list(result.model.equations), title)


@styled()
def plot_draws(result: RobustData) -> Figure:
    """Each state under the robust schedule, with a line for each draw."""
    model = result.model
    names = list(model.equations)[:MOST_PANELS]
    columns = columns_for(len(names))
    figure, axes = panels(len(names), columns=columns, height=1.75 if len(names) > 2 else 2.4)
    looks: dict[str, dict[str, Any]] = {
        "a draw": {"color": COLOURS[0], "linewidth": 0.5, "alpha": 0.6},
        "the nominal values": {"color": INK, "linewidth": 1.2},
    }
    for run in (*result.draws, result):
        look = looks["the nominal values" if run is result else "a draw"]
        for panel, name in zip(axes, names, strict=True):
            panel.plot(*points(run, name), **look)
    for panel, name in zip(axes, names, strict=True):
        panel.set_title(wrapped(style.legend_label(model, name), 80 // columns), size=8)
        panel.set_ylabel(wrapped(unit(model, name), 26), size=7.5)
        panel.set_xmargin(0.02)
        panel.locator_params(nbins=4)
    label_time(axes, model)
    style.legend_below(figure, looks)
    return figure


@styled()
def plot_test(result: RobustData) -> Figure:
    """Each schedule's regret over the fresh draws, beside how often it breaks each constraint."""
    test, sign = result.out_of_sample, -1 if result.model.maximize else 1
    assert test is not None
    shown = {name: each for name, each in performances(test).items() if name != PERFECT}
    limits = list(dict.fromkeys(name for each in shown.values() for name in each.broken))
    figure, axes = panels(2 if limits else 1, height=2.6)
    looks = {name: style.line_style(k) for k, name in enumerate(shown)}
    tested = [each.results for each in test.trials if each.results]
    for name, look in looks.items():
        regrets = np.array([sign * (r[name].objective - r[PERFECT].objective) for r in tested])
        if len(regrets := regrets[np.isfinite(regrets)]):
            axes[0].ecdf(regrets, **look)
    axes[0].set_xlabel("Objective lost against perfect knowledge")
    axes[0].set_ylabel("Share of draws that lose no more")
    axes[0].locator_params(axis="x", nbins=5)
    axes[0].grid(visible=True)
    if limits:
        limits.sort(key=lambda name: -test.robust.broken.get(name, 0.0))
        shares = {
            n: [each.broken.get(c, 0.0) for c in limits[:MOST_BARS]] for n, each in shown.items()
        }
        _draw_breaks(axes[1], limits[:MOST_BARS], shares)
    style.legend_below(figure, looks)
    return figure


def _draw_breaks(axes: Axes, limits: Sequence[str], shares: dict[str, list[float]]) -> None:
    for k, each in enumerate(shares.values()):
        rows = np.arange(len(limits)) + 0.36 * (k - (len(shares) - 1) / 2)
        bars = axes.barh(rows, 100 * np.array(each), 0.33, color=COLOURS[k])
        axes.bar_label(bars, fmt="%.3g", padding=2, size=7)
    axes.set_yticks(range(len(limits)), [wrapped(name, 18) for name in limits])
    axes.set_ylim(max(len(limits), 3) - 0.5, -0.5)
    axes.set_xlim(0, 112)
    axes.set_xlabel("Draws in which it is broken (%)")
