"""How a result reaches its figure, files, tables and notebook view.

The report imports the results, so these calls close the package's only import cycle. They import
on first use, which also spares a program that only solves from loading Matplotlib.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike, NDArray
    from pandas import DataFrame

    from ocp.analysis.views import Saved


class Displayed:
    """Shows in a notebook."""

    def _repr_html_(self: Any) -> str:
        from ocp.analysis import views

        with views.with_real_names(self):
            return views.notebook_html(self)


class Savable(Displayed):
    """Also has the files that its command writes."""

    def save(self: Any, directory: str | os.PathLike[str], *, jobs: int | None = None) -> Path:
        """The page, or else the directory, once what the command's --out writes is there."""
        return save(self, directory, jobs)


class Tabulated(Savable):
    """Also has tables, which docs/api.md lists."""

    def to_arrays(
        self: Any, table: str | None = None, *, times: ArrayLike | None = None
    ) -> dict[str, NDArray[Any]]:
        """A NumPy array for each column of the `table` named, or of the main one.

        That of a solution or a simulation is its trajectory, which can be had at given `times`.
        """
        from ocp.analysis import views

        return views.arrays(self, table, times)

    def to_frame(self, table: str | None = None, *, times: ArrayLike | None = None) -> DataFrame:
        """As `to_arrays`, but a pandas DataFrame."""
        from ocp.analysis import views

        return views.frame(self.to_arrays(table, times=times))


def plot(result: Any, ax: Axes | None, names: str | Sequence[str] | None = None) -> Figure:
    from ocp.analysis import views

    with views.with_real_names(result):
        return views.plot(result, ax, names)


def fit_notes(fit: Any) -> list[str]:
    from ocp.analysis import views

    return views.fit_notes(fit)


def derivation_text(derivation: Any, *, latex: bool = False) -> str:
    from ocp.analysis import views

    return views.derivation_text(derivation, latex)


def save(result: Saved, directory: str | os.PathLike[str], jobs: int | None) -> Path:
    from ocp.analysis import views

    with views.with_real_names(result):
        return views.save(result, directory, jobs)
