"""What a command shows and writes, apart from any format.

A Document has a title, findings, sections of blocks, and further files. Each block and section says
`where` it shows. An analysis builds one document, and `ocp.report.render` turns it into the
terminal's text, a page, a notebook view and files. Its text is plain: each renderer escapes it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeAlias, TypeVar

from ocp.expr.tree import Expression
from ocp.report.columns import Placed, Table, Where
from ocp.report.typeset.expressions import Statement
from ocp.report.typeset.notation import Notation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ocp.report.subjects import Subject

Made = TypeVar("Made")
AnyPlaced = TypeVar("AnyPlaced", bound=Placed)


@dataclass(frozen=True)
class Strong:
    text: str


@dataclass(frozen=True)
class Link:
    text: str
    anchor: str


Inline: TypeAlias = str | Strong | Link | Expression | Statement


@dataclass(frozen=True)
class Paragraph(Placed):
    """An aside is small print, and a caution stands out."""

    parts: Sequence[Inline]
    kind: Literal["plain", "aside", "caution"] = "plain"


def paragraph(*parts: Inline, where: Where = Where.ALWAYS) -> Paragraph:
    return Paragraph(parts, where=where)


def aside(*parts: Inline, where: Where = Where.PAGE) -> Paragraph:
    """Small print, which by default only the page has."""
    return Paragraph(parts, "aside", where=where)


def caution(*parts: Inline) -> Paragraph:
    return Paragraph(parts, "caution")


@dataclass(frozen=True)
class Heading(Placed):
    text: str
    anchor: str = ""


@dataclass(frozen=True)
class Verbatim(Placed):
    """Text that keeps its lines and spaces."""

    text: str


@dataclass(frozen=True)
class Formulas(Placed):
    statements: Sequence[Statement]
    where: Where = field(default=Where.HTML, kw_only=True)


@dataclass(frozen=True)
class Chart(Placed):
    """A figure, saved as `stem`.png and `stem`.pdf.

    `draw` may be sent to a worker: make it a `functools.partial` that holds only what it draws.
    """

    stem: str
    draw: Callable[[], Figure]
    title: str = ""
    caption: str = ""
    where: Where = field(default=Where.PAGE, kw_only=True)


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
class Timetable(Placed):
    """The timelines of each strategy. A lone strategy named "" gets no column for its name."""

    strategies: Mapping[str, Sequence[Timeline]]
    horizon: float
    time_unit: str
    dates: Sequence[str] = ()  # of the axis's two ends, if the model has a calendar


@dataclass(frozen=True)
class BarTable(Placed):
    """A name, a label and a signed number in each row, with a bar for the number."""

    header: tuple[str, str]
    rows: Sequence[tuple[str, str, float]]
    where: Where = field(default=Where.HTML, kw_only=True)


@dataclass(frozen=True)
class Glossary(Placed):
    entries: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Details(Placed):
    """Blocks that the reader can fold away."""

    summary: str
    blocks: Sequence[Block]
    open: bool = False


@dataclass(frozen=True)
class Columns(Placed):
    """Blocks side by side, where there is room."""

    columns: Sequence[Sequence[Block]]
    where: Where = field(default=Where.HTML, kw_only=True)


Block: TypeAlias = (
    Paragraph
    | Heading
    | Verbatim
    | Formulas
    | Table
    | Chart
    | Timetable
    | BarTable
    | Glossary
    | Details
    | Columns
)


@dataclass(frozen=True)
class Section(Placed):
    """`short_title` is for the page's menu. A section with nothing to show is left out.

    The page shows only the title of a `folded` section, until the reader opens it.
    Give blocks that are slow to make as a function: it is called only where the section shows.
    """

    anchor: str
    title: str
    content: Sequence[Block] | Callable[[], Iterable[Block]]
    short_title: str = ""
    folded: bool = field(default=False, kw_only=True)

    @property
    def blocks(self) -> Sequence[Block]:
        return list(self.content()) if callable(self.content) else self.content


@dataclass(frozen=True)
class Deferred(Generic[Made]):
    """A part that is slow to make, and so is left to a worker that saves the page.

    `name` names it if it fails. What it makes is pickled, so its tables must be `as_text`.
    """

    name: str
    make: Callable[[], Made]


@dataclass(frozen=True, kw_only=True)
class Document:
    """The output of `command`: its `files`, the charts in its sections, and `page` if it has one.

    `page` and the keys of `files` are paths within the output directory. `topic` tells the browser
    tabs of one model's pages apart. `notation` is needed if there are formulas, and `subject`, the
    model or table that the command ran on, if the document is written to a directory.
    """

    title: str = ""
    topic: str = ""
    subtitle: Sequence[Paragraph] = ()
    findings: Sequence[str | Block] = ()
    cautions: Sequence[str] = ()
    sections: Sequence[Section | Deferred[Section]] = ()
    footer: str = ""
    notation: Notation | None = None
    command: str = ""
    subject: Subject | None = None
    page: str = ""
    files: Mapping[str, str | Deferred[Any]] = field(default_factory=dict)

    def at(self, place: Where) -> Document:
        """The document with only what shows in `place`."""
        sections: list[Section | Deferred[Section]] = []
        for each in self.sections:
            if isinstance(each, Deferred):
                sections += [each] if place is Where.PAGE else []
            elif each.where & place and (blocks := _shown(each.blocks, place)):
                sections.append(replace(each, content=blocks))
        return replace(self, findings=_shown(self.opening(), place), sections=sections)

    def after(self, printed: Document) -> Document:
        """What it adds to a document that was `printed` already."""
        anchors = {each.anchor for each in printed.ready_sections()}
        return Document(
            title="" if printed.title else self.title,
            findings=[each for each in self.findings if each not in printed.findings],
            cautions=[each for each in self.cautions if each not in printed.cautions],
            sections=[each for each in self.ready_sections() if each.anchor not in anchors],
        )

    def opening(self) -> list[Block]:
        """The findings as blocks, less any empty sentence."""
        return [
            paragraph(each) if isinstance(each, str) else each for each in self.findings if each
        ]

    def ready_sections(self) -> list[Section]:
        """The sections, less any that are still deferred."""
        return [each for each in self.sections if isinstance(each, Section)]

    def charts(self) -> list[Chart]:
        """The charts that stand directly in a section."""
        blocks = (block for section in self.ready_sections() for block in section.blocks)
        return [block for block in blocks if isinstance(block, Chart)]


def untitled(*blocks: Block, where: Where = Where.ALWAYS) -> Section:
    """A section with no heading, for a document or a place that has no menu."""
    return Section("", "", blocks, where=where)


def only(where: Where, *parts: AnyPlaced) -> list[AnyPlaced]:
    """These blocks or sections, to show only `where`."""
    return [replace(each, where=where) for each in parts]


def _shown(blocks: Iterable[Block], place: Where) -> list[Block]:
    """Those of `blocks` that show in `place`, less the tables that have no rows."""
    shown: list[Block] = []
    for block in (each for each in blocks if each.where & place):
        if isinstance(block, Details):
            shown.append(replace(block, blocks=_shown(block.blocks, place)))
        elif isinstance(block, Table):
            shown += [block.at(place)] if block.rows else []
        else:
            shown.append(block)
    return shown
