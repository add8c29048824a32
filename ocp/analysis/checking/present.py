"""A check as its document and files, and its figure: the controls over one another."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.checking import findings
from ocp.analysis.checking.convergence import (
    MeshError,
    StepError,
    StoppingError,
    draw_meshes,
    plot_convergence,
)
from ocp.analysis.checking.findings import LABELS
from ocp.analysis.checking.result import CheckData, Difference
from ocp.analysis.checking.violations import Span
from ocp.display import Ending, Files, Result, Tables
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise, spread
from ocp.report.columns import Column, Table, columns_of, keyed, stacked
from ocp.report.document import Block, Chart, Document, Heading, Verbatim, paragraph, untitled
from ocp.report.figures import marks, style
from ocp.report.figures.canvas import panels
from ocp.report.figures.trajectories import MOST_PANELS
from ocp.report.labels import in_time, titled
from ocp.report.render.files import chart_names
from ocp.report.text import json_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Curves that agree hide each other, so the first is broad and pale, and the rest are dashed.
LOOKS: dict[str, dict[str, Any]] = {
    "collocation": {"color": "#b9d6ea", "linewidth": 4.5, "solid_capstyle": "butt"},
    "sweep": {"color": style.COLOURS[0], "linestyle": style.DASHES[1]},
    "pyomo": {"color": style.INK, "linestyle": style.DASHES[3]},
    "textbook": {"color": style.COLOURS[4], "linewidth": 0.8},
    "schedule": {"color": style.COLOURS[1], "linewidth": 1.5},
}
SHADE: dict[str, Any] = {"color": style.COLOURS[1], "alpha": 0.12, "linewidth": 0}


@dataclass(frozen=True, eq=False)
class Check(CheckData, Result):
    """The result of `check`. Its figure is the convergence, or else every method's controls."""

    _command = "check"

    def _fields(self) -> Mapping[str, Any]:
        return findings.check_fields(self)

    def _tables(self) -> Tables:
        differences = {
            method: keyed(Column("control"), columns_of(Difference), each.items())
            for method, each in self.differences.items()
        }
        none = keyed(Column("control"), columns_of(Difference), ())
        audits = self.schedule.controls if self.schedule else {}
        spans = [(name, span) for name, audit in audits.items() for span in audit.spans]
        further: dict[str, Callable[[], Table]] = {}
        if self.adjoints and self.adjoints.costs:
            further["mistakes"] = partial(findings.cost_table, self.adjoints.costs)
        if errors := self.convergence:
            kinds = {"collocation": MeshError, "sweep": StepError, "stopping": StoppingError}
            further |= {
                n: partial(Table, columns_of(k), getattr(errors, n)) for n, k in kinds.items()
            }
        return {
            "methods": partial(findings.method_table, self),
            "differences": partial(stacked, Column("method"), differences or {"": none}),
            "violations": partial(keyed, Column("control"), columns_of(Span), spans),
            **further,
        }

    def _as_document(self) -> Document:
        if self.adjoints and not self.methods:
            audited, _, verdict = findings.adjoint_audit_text(self.adjoints).rpartition("\n")
            blocks = untitled(Verbatim(audited), *_costs(self), Verbatim(verdict))
            return Document(title=self.model.title, sections=[blocks])
        return Document(
            title=self.model.title,
            findings=[findings.verdict(self), *(f"- {fault}" for fault in self.faults)],
            cautions=[findings.beaten(audit)] if (audit := self.schedule) and audit.beaten else [],
            sections=[untitled(*_blocks(self))],
        )

    def _files(self, page: Document) -> Files:
        return {"check.json": json_text(self._fields())}

    @classmethod
    def _file_names(cls, model: Model) -> Iterable[str]:
        return ["check.json", *chart_names(["overlay", "convergence"])]

    def _ending(self, directory: Path | None) -> Ending:
        return Ending(verified=not self.faults)

    def _figure(self) -> Figure:
        return plot_convergence(self.convergence) if self.convergence else overlay(self)

    def _draw(self, axes: Axes) -> None:
        if self.convergence:
            draw_meshes(axes, self.convergence)
            axes.legend()
        else:
            draw_overlay(axes, self)


def _blocks(check: CheckData) -> Iterator[Block]:
    if check.adjoints:
        yield Verbatim(findings.adjoint_audit_text(check.adjoints, verdict=False))
        yield from _costs(check)
    yield findings.method_table(check).picked("method", "status", "objective", "gap", "seconds")
    if (differences := findings.difference_table(check)).rows:
        yield from (
            Heading("The largest difference of each control from collocation's"),
            differences,
        )
    if check.schedule:
        yield findings.violation_table(check.schedule)
        yield from map(paragraph, findings.schedule_findings(check.schedule))
    yield from map(paragraph, findings.findings(check))
    if curves(check):
        yield Chart("overlay", partial(overlay, check))
    if check.convergence:
        yield from (
            Heading("Convergence, with the observed orders"),
            findings.order_table(check.convergence),
        )
        yield Chart("convergence", partial(plot_convergence, check.convergence))


def _costs(check: CheckData) -> Iterator[Block]:
    if check.adjoints and (costs := check.adjoints.costs):
        yield from (paragraph(findings.cost_finding(costs)), findings.cost_table(costs))


def _drawn(controls: Piecewise) -> tuple[Array, Array]:
    local = np.linspace(-1, 1, 2 if controls.coefficients.shape[1] <= 2 else 25)
    times = spread(controls.breaks, local).ravel()
    return times, controls.on(controls.breaks, local).reshape(len(times), -1)


def curves(check: CheckData) -> dict[str, tuple[Array, Array]]:
    """The times and controls of each answer that has any."""
    drawn = {k: _drawn(s.trajectory.controls) for k, s in check.methods.items() if s.trajectory}
    if check.schedule:
        drawn["schedule"] = _drawn(check.schedule.schedule)
    elif check.textbook and check.textbook.status == "converged":
        drawn["textbook"] = check.textbook.times, check.textbook.values
    return drawn if check.controls else {}


def _drawable(check: CheckData) -> dict[str, tuple[Array, Array]]:
    if not (drawn := curves(check)):
        raise OcpError("This check has no controls to draw.")
    return drawn


def _names(check: CheckData) -> list[str]:
    """Constant controls are drawn only if there is nothing else."""
    return in_time(check.model, check.controls) or list(check.controls)


def _points(model: Model, name: str, times: Array, values: Array) -> tuple[Array, Array]:
    if name in model.controls:
        return times, values[:, list(model.controls).index(name)]
    first = dict(zip(model.controls, values[0].tolist(), strict=True))
    return marks.pulse_points(model, name, first, times[-1])


def _label(check: CheckData, method: str) -> str:
    unverified = method in check.methods and check.methods[method].status != "optimal"
    return LABELS.get(method, method) + " (not verified)" * unverified


def draw_overlay(axes: Axes, check: CheckData) -> None:
    """Every control in one panel: a colour for each, and dashes for each method."""
    answers, model = _drawable(check), check.model
    for place, (dashes, (method, answer)) in enumerate(
        zip(style.DASHES, answers.items(), strict=False)
    ):
        for index, name in enumerate(_names(check)):
            label = f"{name}, {_label(check, method)}"
            look: dict[str, Any] = {"color": f"C{index}", "linestyle": dashes, "label": label}
            marks.draw(
                axes, model, name, _points(model, name, *answer), look, (place, len(answers))
            )
    axes.set_xlabel(style.time_axis(model, axes))
    axes.legend()


@style.styled()
def overlay(check: CheckData) -> Figure:
    """A panel for each control. Times at which a schedule violates the conditions are shaded."""
    model, names, drawn = check.model, _names(check)[:MOST_PANELS], _drawable(check)
    figure, axes = panels(len(names), height=2.8 if len(names) == 1 else 2.0, extra=0.8)
    width = {1: 100, 2: 48, 4: 48}.get(len(names), 28)
    legend: dict[str, Any] = {}
    for panel, name in zip(axes, names, strict=True):
        for place, (method, answer) in enumerate(drawn.items()):
            points = _points(model, name, *answer)
            marks.draw(panel, model, name, points, LOOKS[method], (place, len(drawn)))
            legend[_label(check, method)] = style.line(**LOOKS[method])
        audit = check.schedule.controls.get(name) if check.schedule else None
        for span in audit.spans if audit else ():
            legend["violates Pontryagin's conditions"] = panel.axvspan(
                span.start, span.end, **SHADE
            )
        panel.set_title(style.wrapped(titled(model, name), width), size=8)
        panel.set_xlim(0, max(times[-1] for times, _ in drawn.values()))
        panel.set_xlabel(style.time_axis(model, panel))
        marks.frame_control(panel, model, [name])
    title = style.wrapped(model.title, 70, 1)
    figure.suptitle(f"{title} (check: {check.verdict})")
    figure.legend(list(legend.values()), list(legend), loc="outside lower center", ncols=4)
    return figure
