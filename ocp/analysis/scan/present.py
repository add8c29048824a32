"""A scan as its JSON, document and files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.analysis.ranking.findings import meaning
from ocp.analysis.scan import findings
from ocp.analysis.scan.figures import draw_scan, plot_scan
from ocp.analysis.scan.result import ScanData
from ocp.analysis.single.shared import Paged, chart_stem
from ocp.common.frozen import FrozenMap
from ocp.display import Ending, Tables
from ocp.report.columns import Where
from ocp.report.document import Block, Chart, Document, Section, aside, only, paragraph, untitled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FEW_FAILURES = 5  # that the terminal lists
FEW_POINTS = 12  # likewise
COMMAND = "scan"


@dataclass(frozen=True, eq=False)
class Scan(ScanData, Paged):
    """The result of `scan`. Its figure is the strategies over one value, or the map over two."""

    _command = COMMAND
    _page = "scan.html"
    _anchors = ("choice", "frontier", "points", "evidence")
    _csv = FrozenMap({"scan-points.csv": "points", "scan-changes.csv": "changes"})

    def _versions(self) -> Mapping[str, str]:
        return self.versions

    def _fields(self) -> Mapping[str, Any]:
        frontier = findings.change_table(self, of_frontier=True).records()
        return {
            "title": self.model.title,
            **{name: getattr(self, name) for name in ("verified", "basis", "ranges")},
            "points": findings.point_table(self, self.points).records(),
            "added": findings.point_table(self, self.added).records(),
            "changes": findings.change_table(self).records(),
            "frontier_changes": None if self.frontier_changes is None else frontier,
            "notes": findings.cautions(self),
            **{name: getattr(self, name) for name in ("tol", "resumed", "seconds")},
        }

    def _tables(self) -> Tables:
        return {
            "points": partial(findings.solve_table, self),
            "changes": partial(findings.change_table, self),
            "frontier_changes": partial(findings.change_table, self, of_frontier=True),
        }

    def _as_document(self) -> Document:
        names = " and ".join(each.name for each in self.ranges)
        return self._paged(
            f"The study over {names}. {findings.verification(self)}",
            findings=findings.findings(self),
            cautions=findings.cautions(self),
            sections=_sections(self),
        )

    def _ending(self, directory: Path | None) -> Ending:
        return Ending(self.verified)

    def _figure(self) -> Figure:
        return plot_scan(self)

    def _draw(self, axes: Axes) -> None:
        draw_scan(axes, self)
        axes.legend()


def _sections(scan: ScanData) -> list[Section]:
    title = f"The {findings.choice_name(scan)}"
    caption = "Lines join the points that were solved, and are only a guide between them."
    if len(scan.ranges) == 2:
        caption = (
            "Each change is located where it crosses a line of the grid. Within a cell the "
            "boundaries are drawn straight, and a cell in doubt is blank."
        )
    chart = Chart(chart_stem(COMMAND, "choice"), partial(plot_scan, scan), title, caption)
    method = aside(
        "At each point every strategy has its own global search, and is then started again from "
        "the schedules of the points on either side. A change lies between two such studies. A "
        "choice that holds only between two points of the grid can be missed: use more --points."
    )
    ranked: list[Block] = [aside(each) for each in meaning(scan.points[0].study)[:2]]
    frontier = findings.change_table(scan, of_frontier=True)
    failures = [
        *only(Where.HTML, findings.failure_table(scan)),
        *only(Where.TERMINAL, findings.failure_table(scan, FEW_FAILURES)),
    ]
    points = findings.point_table(scan, scan.points)
    grid = Where.ALWAYS if len(scan.points) <= FEW_POINTS else ~Where.TERMINAL
    return [
        Section("choice", title, [chart, findings.change_table(scan)], "Choice"),
        Section("frontier", "Where the frontier changes", [frontier], "Frontier"),
        Section("points", "The points of the grid", [points, *ranked], "Points", where=grid),
        Section("evidence", "Evidence", [method, *failures], folded=not failures[0].rows),
        untitled(paragraph(findings.verification(scan)), where=Where.TERMINAL),
    ]
