"""What the pages of a study, and of the analyses built on one, have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

from ocp.analysis.single.plan import workbook_file
from ocp.analysis.single.present import trajectory_csv
from ocp.display import Files, Result
from ocp.model.model import Model
from ocp.report.columns import Table
from ocp.report.document import Block, Chart, Deferred, Document, Inline, Paragraph, Section, aside
from ocp.report.render.files import chart_names, table_files, table_names
from ocp.report.subjects import FORMAT_VERSION, as_saved
from ocp.report.text import json_text
from ocp.report.typeset.notation import Notation
from ocp.results.solution import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Paged(Result):
    """A result with a page, a JSON file and CSV files, all of which can share a study's directory.

    `_anchors` are those of every section that it may have, and `_csv` names each file's table.
    """

    _anchors: ClassVar[Sequence[str]]
    _csv: ClassVar[Mapping[str, str]]

    def _versions(self) -> Mapping[str, str]:
        raise NotImplementedError

    def _paged(self, about: str, **parts: Any) -> Document:
        """The document of these `parts`, with the heading and the footer of its page."""
        model, command = self._subject(), self._command
        return Document(
            title=model.title,
            topic=command,
            subtitle=subtitle(model, about),
            footer=footer(model, self._versions(), f"{command}.json and the CSV files"),
            **parts,
        )

    def _data_files(self) -> Files:
        tables = self._tables()
        return {file: tables[name]().csv() for file, name in self._csv.items()}

    def _files(self, page: Document) -> Files:
        model, command, files = self._subject(), self._command, dict(self._data_files())
        notation = Notation(model)
        for section in page.ready_sections():
            tables = (block for block in section.blocks if isinstance(block, Table))
            for stem, table in zip(_table_stems(command, section.anchor), tables, strict=False):
                files |= table_files(stem, table, f"{section.title}: {model.title}.", notation)
        stored = {"format_version": FORMAT_VERSION, "versions": self._versions(), **self._fields()}
        stored["model"] = as_saved(model.to_dict(), command)
        return files | {f"{command}.json": json_text(stored, indent=None)}

    @classmethod
    def _file_names(cls, model: Model) -> Iterable[str]:
        command, anchors = cls._command, cls._anchors
        return [
            *(cls._page, f"{command}.json", *cls._csv),
            *chart_names(chart_stem(command, anchor) for anchor in anchors),
            *table_names(stem for anchor in anchors for stem in _table_stems(command, anchor)),
        ]


def footer(model: Model, versions: Mapping[str, str], data_files: str) -> str:
    made_with = ", ".join(f"{name} {version}" for name, version in versions.items())
    return (
        f"Made with {made_with}. Model fingerprint {model.fingerprint[:12]}. "
        f"Every digit is in {data_files}, written with this page."
    )


def subtitle(model: Model, *parts: Inline) -> list[Paragraph]:
    """The model's source, if it has one, and a line about the results."""
    source = [aside(f"Model: {model.source}")] if model.source else []
    return [*source, aside(*parts)]


def chart_section(
    command: str, anchor: str, title: str, draw: Callable[[], Figure], caption: str, *rest: Block
) -> Section:
    """A section of an analysis that opens with a chart of the same title."""
    return Section(anchor, title, [Chart(chart_stem(command, anchor), draw, title, caption), *rest])


def chart_stem(command: str, anchor: str) -> str:
    return f"figures/{command}-{anchor}"


def _table_stems(command: str, anchor: str) -> list[str]:
    """For a section's tables in turn. A schedule has the most: its constants and its pulses."""
    return [f"tables/{command}-{anchor}{suffix}" for suffix in ("", "-2")]


def trajectory_files(simulations: Mapping[str, Simulation]) -> Files:
    """A CSV file of each simulation, and beside it the workbook of any plan.

    Writing their digits is slow enough to share out.
    """
    files: dict[str, str | Deferred[Any]] = {}
    for file, each in simulations.items():
        files[file] = Deferred(f"The file {file}", partial(trajectory_csv, each))
        files |= workbook_file(f"{file.removesuffix('.csv')}.xlsx", each)
    return files
