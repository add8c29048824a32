"""The base of every result: its JSON, tables, figure, files and notebook view.

An analysis subclasses `Result` in its present.py, and fills in the methods that begin with an
underscore. The report imports models and solutions, which are displayed too, so this module closes
the package's only import cycle. It imports on first use, and a program that only solves loads none
of the report.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeAlias

from ocp.common.arguments import as_path
from ocp.common.suggest import quoted, suggestion
from ocp.errors import InputError, OcpError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike, NDArray
    from pandas import DataFrame

    from ocp.report.columns import Table
    from ocp.report.document import Deferred, Document

Tables: TypeAlias = "Mapping[str, Callable[[], Table]]"
Files: TypeAlias = "Mapping[str, str | Deferred[Any]]"


class Ending(NamedTuple):
    """How a command ends. `warnings` and `error` go to standard error, and `advice` comes last."""

    verified: bool = True
    warnings: Sequence[str] = ()
    error: str = ""
    advice: str = ""


class Displayed:
    """Shows in a notebook."""

    def _repr_html_(self) -> str:
        from ocp.report.render.html import notebook_html

        with self._real_names():
            return notebook_html(self._as_document())

    def _as_document(self) -> Document:
        """All that the terminal, a notebook and the page show."""
        raise NotImplementedError

    def _subject(self: Any) -> Any:
        """The model, or the table, that it is about."""
        return self.model

    def _real_names(self) -> AbstractContextManager[None]:
        """A context in which the members of its model's groups are shown by their real names."""
        from ocp.report import real_names

        return real_names.showing(real_names.texts_of(getattr(self._subject(), "grouping", None)))


class Result(Displayed):
    """What a command computes. An output directory records its files under `_command`."""

    _command: ClassVar[str]
    _page: ClassVar[str] = ""

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with --json. A number that is not known is None."""
        from ocp.report.text import json_ready

        return dict(json_ready(self._fields()))

    def to_arrays(
        self, table: str | None = None, *, times: ArrayLike | None = None
    ) -> dict[str, NDArray[Any]]:
        """A NumPy array for each column of the `table` named, or of the main one.

        That of a solution or a simulation is its trajectory, which can be had at given `times`.
        """
        if times is not None:
            raise InputError("Only the trajectory takes times. Leave them out.")
        if not (tables := self._tables()):
            raise OcpError(f"A {type(self).__name__} has no tables. Use to_dict().")
        name = next(iter(tables)) if table is None else table
        if not isinstance(name, str) or name not in tables:
            raise InputError(f"There is no table {quoted(name)}.{suggestion(str(name), tables)}")
        return tables[name]().arrays()

    def to_frame(self, table: str | None = None, *, times: ArrayLike | None = None) -> DataFrame:
        """The columns of `to_arrays` as a pandas DataFrame."""
        columns = self.to_arrays(table, times=times)
        try:
            import pandas
        except ImportError:
            raise OcpError(
                "to_frame needs pandas. Install it with `pip install pandas`, or use to_arrays."
            ) from None
        return pandas.DataFrame(columns)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """The main figure, or the figure of `ax` with the main panel drawn there."""
        return self._plotted(ax, self._figure, self._draw)

    def save(self, directory: str | os.PathLike[str], *, jobs: int | None = None) -> Path:
        """The page, or else the directory, once what the command's --out writes is there."""
        folder = as_path("The directory", directory)
        self._write(folder, jobs)
        return folder / self._page

    def _fields(self) -> Mapping[str, Any]:
        """The fields of the JSON, in any types that `json_ready` takes."""
        raise NotImplementedError

    def _tables(self) -> Tables:
        """What makes each table, by its name. The main one is first."""
        return {}

    def _figure(self) -> Figure:
        raise OcpError(f"A {type(self).__name__} has no figure. Use to_dict() or save().")

    def _draw(self, axes: Axes) -> None:
        """Draw the main panel of `_figure` in the user's axes."""
        Result._figure(self)

    def _files(self, page: Document) -> Files:
        """The text of each file, apart from `page` itself and its charts."""
        raise NotImplementedError

    @classmethod
    def _file_names(cls, model: Any) -> Iterable[str]:
        """Every file that a result for `model` may have, so that a clash costs no solve."""
        return ()

    def _ending(self, directory: Path | None) -> Ending:
        """How the command ends, once it has written to `directory`."""
        return Ending()

    def _plotted(
        self, ax: Axes | None, figure: Callable[[], Figure], draw: Callable[[Axes], None]
    ) -> Figure:
        from ocp.report.figures.canvas import borrowed, with_ticks

        with self._real_names():
            if ax is None:
                return with_ticks(figure())
            with borrowed(ax):
                draw(ax)
            return ax.figure.figure

    def _write(self, directory: Path, jobs: int | None) -> list[str]:
        """The names of the files, once they are written."""
        from ocp.report.columns import Where
        from ocp.report.render.files import write

        with self._real_names():
            page = self._as_document().at(Where.PAGE)
            page = replace(page, command=self._command, subject=self._subject(), page=self._page)
            return write(replace(page, files=self._files(page)), directory, jobs)


# A model and a single run are made below the analyses, so their presentation is reached from here.


class DisplayedModel(Displayed):
    def _subject(self) -> Any:
        return self

    def _as_document(self: Any) -> Document:
        from ocp.analysis.single.statement import model_document

        return model_document(self)


class SingleRun(Result):
    """The result of `simulate` or of `solve`."""

    @property
    def plan(self: Any) -> list[Any] | None:
        """A row for each control, member and time, as in plan.csv and `to_frame("plan")`.

        It is None if every control varies freely, or the solve gave no answer to rely on.
        """
        from ocp.analysis.single import present

        return present.plan_rows(self)

    def to_arrays(
        self: Any, table: str | None = None, *, times: ArrayLike | None = None
    ) -> dict[str, NDArray[Any]]:
        """A NumPy array for each column of the `table` named, or of the trajectory at `times`."""
        from ocp.analysis.single.present import trajectory_arrays

        if table in (None, "trajectory"):
            return trajectory_arrays(self, times)
        return Result.to_arrays(self, table, times=times)

    def plot(
        self: Any, names: str | Sequence[str] | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """A panel for each control and state, or for each of `names`, which may be definitions.

        A solution also has costate_STATE, and multiplier_CONSTRAINT for each path constraint.
        In `ax` the curves share one panel, and are by default the controls in use.
        """
        from ocp.analysis.single.present import curve_names, draw

        chosen = curve_names(self, names)
        return Result._plotted(
            self, ax, lambda: self._figure(chosen), lambda axes: draw(axes, self, chosen)
        )

    def _figure(self: Any, names: Sequence[str] = ()) -> Figure:
        from ocp.analysis.single import present

        return present.figure(self, names)

    def _fields(self: Any) -> Mapping[str, Any]:
        from ocp.analysis.single import present

        return present.fields(self)

    def _tables(self: Any) -> Tables:
        from ocp.analysis.single import present

        return present.tables(self)

    def _as_document(self: Any) -> Document:
        from ocp.analysis.single import present

        return present.document(self)

    def _files(self: Any, page: Document) -> Files:
        from ocp.analysis.single import present

        return present.files(self)

    @classmethod
    def _file_names(cls, model: Any) -> Iterable[str]:
        from ocp.analysis.single import present

        return present.file_names(cls._command, model)
