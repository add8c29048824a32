"""What a command shows and writes, apart from any format.

A Document has a title, findings, sections of blocks, and further files. `ocp.report.pages` builds
documents, and `ocp.report.render` turns them into pages, notebook views and files. All text here is
plain: each renderer escapes it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Generic, Literal, TypeAlias, TypeVar

from ocp.expr.tree import Expression
from ocp.report.typeset.expressions import Statement
from ocp.report.typeset.notation import Notation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ocp.report.subjects import Subject

Made = TypeVar("Made")
NUMBER_CELL = re.compile(r"(-?[\d.]+)(?:e(-?\d+))?")


@dataclass(frozen=True)
class Strong:
    text: str


@dataclass(frozen=True)
class Link:
    text: str
    anchor: str


Inline: TypeAlias = str | Strong | Link | Expression | Statement


@dataclass(frozen=True)
class Paragraph:
    """An aside is small print, and a caution stands out."""

    parts: Sequence[Inline]
    kind: Literal["plain", "aside", "caution"] = "plain"


def paragraph(*parts: Inline) -> Paragraph:
    return Paragraph(parts)


def aside(*parts: Inline) -> Paragraph:
    return Paragraph(parts, "aside")


def caution(*parts: Inline) -> Paragraph:
    return Paragraph(parts, "caution")


@dataclass(frozen=True)
class Heading:
    text: str
    anchor: str = ""


@dataclass(frozen=True)
class Verbatim:
    """Text that keeps its lines and spaces."""

    text: str


@dataclass(frozen=True)
class Formulas:
    statements: Sequence[Statement]


@dataclass(frozen=True)
class TextTable:
    """Cells of text. `align` has an l or an r for each column; `bold` lists rows to stress."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    bold: Sequence[int] = ()
    anchor: str = ""

    def without(self, *titles: str) -> TextTable:
        """The table less the columns named, and less the empty ones."""
        kept = [
            index
            for index, title in enumerate(self.header)
            if title not in titles and any(row[index] for row in self.rows)
        ]
        header, align, *rows = ([r[i] for i in kept] for r in (self.header, self.align, *self.rows))
        return replace(self, header=header, rows=rows, align="".join(align))

    def values(self) -> list[list[str | float]]:
        """The rows, with numbers as numbers."""
        return [
            [
                float(cell) if side == "r" and NUMBER_CELL.fullmatch(cell) else cell
                for cell, side in zip(row, self.align, strict=True)
            ]
            for row in self.rows
        ]


@dataclass(frozen=True)
class Chart:
    """A figure, saved as `stem`.png and `stem`.pdf.

    `draw` may be sent to a worker: make it a `functools.partial` that holds only what it draws.
    """

    stem: str
    draw: Callable[[], Figure]
    title: str = ""
    caption: str = ""


@dataclass(frozen=True)
class Timeline:
    """One control over time, as a sentence and a thumbnail.

    `points` make an SVG polyline. `full` has the start and width of each arc at the upper bound.
    """

    control: str
    label: str
    text: str
    points: str
    zero: int
    end: int
    full: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Timetable:
    """The timelines of each strategy. A lone strategy named "" gets no column for its name."""

    strategies: Mapping[str, Sequence[Timeline]]
    horizon: float
    time_unit: str
    dates: Sequence[str] = ()  # of the axis's two ends, if the model has a calendar


@dataclass(frozen=True)
class BarTable:
    """A name, a label and a signed number in each row, with a bar for the number."""

    header: tuple[str, str]
    rows: Sequence[tuple[str, str, float]]


@dataclass(frozen=True)
class Glossary:
    entries: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Details:
    """Blocks that the reader can fold away."""

    summary: str
    blocks: Sequence[Block]
    open: bool = False


@dataclass(frozen=True)
class Columns:
    """Blocks side by side, where there is room."""

    columns: Sequence[Sequence[Block]]


Block: TypeAlias = (
    Paragraph
    | Heading
    | Verbatim
    | Formulas
    | TextTable
    | Chart
    | Timetable
    | BarTable
    | Glossary
    | Details
    | Columns
)


@dataclass(frozen=True)
class Section:
    """`short_title` is for the page's menu. A section with nothing to show is left out."""

    anchor: str
    title: str
    blocks: Sequence[Block]
    short_title: str = ""


@dataclass(frozen=True)
class Deferred(Generic[Made]):
    """A part that is slow to make, and so is left to a worker. `name` names it if it fails."""

    name: str
    make: Callable[[], Made]


@dataclass(frozen=True, kw_only=True)
class Document:
    """The output of `command`: its `files`, the charts in its sections, and `page` if it has one.

    `page` and the keys of `files` are paths within the output directory. `topic` tells the browser
    tabs of one model's pages apart. `notation` is needed if there are formulas, and `subject`, the
    model or table that the command ran on, if the document is written to a directory.
    """

    command: str
    subject: Subject | None = None
    page: str = ""
    title: str = ""
    topic: str = ""
    subtitle: Sequence[Paragraph] = ()
    findings: Sequence[str] = ()
    cautions: Sequence[str] = ()
    sections: Sequence[Section | Deferred[Section]] = ()
    footer: str = ""
    files: Mapping[str, str | Deferred[str]] = field(default_factory=dict)
    notation: Notation | None = None

    def ready_sections(self) -> list[Section]:
        """The sections, less any that are still deferred."""
        return [each for each in self.sections if isinstance(each, Section)]

    def charts(self) -> list[Chart]:
        """The charts that stand directly in a section."""
        blocks = (block for section in self.ready_sections() for block in section.blocks)
        return [block for block in blocks if isinstance(block, Chart)]


def untitled(*blocks: Block) -> list[Section]:
    """The sections of a document that has no page, and so needs no headings."""
    return [Section("", "", blocks)]
