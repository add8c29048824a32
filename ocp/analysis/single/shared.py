"""What the pages of a study, and of the analyses built on one, have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

from ocp.analysis.single.present import trajectory_csv
from ocp.model.model import Model
from ocp.report.document import (
    Block,
    Chart,
    Deferred,
    Document,
    Inline,
    Paragraph,
    Section,
    TextTable,
    aside,
)
from ocp.report.render.files import chart_names, table_files, table_names
from ocp.report.subjects import FORMAT_VERSION, as_saved
from ocp.report.text import json_text
from ocp.results.solution import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Computed(Protocol):
    """A study, or another result that knows what it was made from and with."""

    @property
    def model(self) -> Model: ...

    @property
    def versions(self) -> Mapping[str, str]: ...


def subtitle(model: Model, *parts: Inline) -> list[Paragraph]:
    """The model's source, if it has one, and a line about the results."""
    source = [aside(f"Model: {model.source}")] if model.source else []
    return [*source, aside(*parts)]


def footer(study: Computed, data_files: str) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in study.versions.items())
    return (
        f"Made with {versions}. Model fingerprint {study.model.fingerprint[:12]}. "
        f"Every digit is in {data_files}, written with this page."
    )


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


def analysis_names(command: str, anchors: Sequence[str], data: Iterable[str]) -> list[str]:
    """Every file that `analysis_document` may write for sections with these anchors."""
    return [
        f"{command}.html",
        f"{command}.json",
        *data,
        *chart_names(chart_stem(command, anchor) for anchor in anchors),
        *table_names(stem for anchor in anchors for stem in _table_stems(command, anchor)),
    ]


def trajectory_files(simulations: Mapping[str, Simulation]) -> dict[str, Deferred[str]]:
    """A CSV file of each simulation. Writing their digits is slow enough to share out."""
    return {
        file: Deferred(f"The file {file}", partial(trajectory_csv, each))
        for file, each in simulations.items()
    }


def analysis_document(
    summary: Document,
    study: Computed,
    *,
    about: str,
    sections: Sequence[Section],
    fields: Mapping[str, object],
    data: Mapping[str, str | Deferred[str]],
) -> Document:
    """The page and files of an analysis of `study`.

    `fields` go into its JSON file, and `data` are further files. The files are named after the
    command, so that they can share the study's directory.
    """
    command, model, files = summary.command, study.model, dict(data)
    for section in sections:
        tables = (block for block in section.blocks if isinstance(block, TextTable))
        for stem, table in zip(_table_stems(command, section.anchor), tables, strict=False):
            files |= table_files(stem, table, f"{section.title}: {model.title}")
    stored = {"format_version": FORMAT_VERSION, "versions": study.versions, **fields}
    stored["model"] = as_saved(model.to_dict(), command)
    files[f"{command}.json"] = json_text(stored, indent=None)
    return replace(
        summary,
        subject=model,
        page=f"{command}.html",
        topic=command,
        subtitle=subtitle(model, about),
        sections=sections,
        footer=footer(study, f"{command}.json and the CSV files"),
        files=files,
    )
