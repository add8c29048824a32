"""A check as its document and files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.analysis.checking import findings
from ocp.analysis.checking.convergence import (
    MeshError,
    StepError,
    StoppingError,
    draw_meshes,
    plot_convergence,
)
from ocp.analysis.checking.figures import (
    curves,
    draw_overlay,
    overlay,
)
from ocp.analysis.checking.result import CheckData, Difference
from ocp.analysis.checking.violations import Span
from ocp.analysis.single.plan import money_table
from ocp.analysis.single.present import outcome_summary
from ocp.display import Ending, Files, Result, Tables
from ocp.model.model import Model
from ocp.report.columns import Column, Table, columns_of, keyed, stacked
from ocp.report.document import Block, Chart, Document, Heading, Verbatim, paragraph, untitled
from ocp.report.render.files import chart_names
from ocp.report.text import json_text
from ocp.results.plan import is_planned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Check(CheckData, Result):
    """The result of `check`. Its figure is the convergence, or else every method's controls."""

    _command = "check"

    def _fields(self) -> Mapping[str, Any]:
        return findings.check_fields(self)

    def _tables(self) -> Tables:
        differences = {
            method: keyed(
                Column("control", meaning="The control's name."),
                columns_of(Difference),
                each.items(),
            )
            for method, each in self.differences.items()
        }
        none = keyed(Column("control", meaning="The control's name."), columns_of(Difference), ())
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
            "differences": partial(
                stacked,
                Column("method", meaning="The method of solving."),
                differences or {"": none},
            ),
            "violations": partial(
                keyed, Column("control", meaning="The control's name."), columns_of(Span), spans
            ),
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
        if (run := check.schedule.run) and is_planned(run):
            yield from (outcome_summary(run), money_table(run))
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
