"""The figure, files, tables and notebook view of each kind of result, for `ocp.display`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from ocp.analysis.budget import present
from ocp.analysis.budget.result import BudgetCurve
from ocp.analysis.checking import present as check
from ocp.analysis.checking import present as overlay
from ocp.analysis.checking.run import Check
from ocp.analysis.data import arrays as arrays
from ocp.analysis.data import frame as frame
from ocp.analysis.fitting import findings
from ocp.analysis.fitting import present as fit
from ocp.analysis.fitting import present as fit_plots
from ocp.analysis.fitting.diagnostics import bands
from ocp.analysis.fitting.result import Fit
from ocp.analysis.icer import figures
from ocp.analysis.icer import present as icer
from ocp.analysis.icer.ranking import Ranking
from ocp.analysis.ranking import figures as study_charts
from ocp.analysis.ranking import present as run
from ocp.analysis.ranking.result import StrategyResult, Study
from ocp.analysis.reproduction import present as r0
from ocp.analysis.reproduction.run import Reproduction
from ocp.analysis.robust import present as robust
from ocp.analysis.robust import present as robust_plots
from ocp.analysis.robust.result import Robust
from ocp.analysis.scan import present as scan
from ocp.analysis.scan import present as scan_plots
from ocp.analysis.scan.result import Scan
from ocp.analysis.single import present as solve
from ocp.analysis.uncertainty import figures as uncertainty_plots
from ocp.analysis.uncertainty import present as uncertainty
from ocp.analysis.uncertainty.result import Uncertainty
from ocp.common.arguments import as_path, wrong_type
from ocp.common.suggest import quoted, suggestion
from ocp.errors import InputError, OcpError
from ocp.model.model import Model
from ocp.parallel.workers import Workers
from ocp.report import text
from ocp.report.document import Document
from ocp.report.figures.canvas import with_ticks
from ocp.report.figures.trajectories import borrowed, draw_curves, plot_solution
from ocp.report.render import html
from ocp.report.render.files import Directory, write_page
from ocp.results.solution import Simulation, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ocp.analysis.symbolic.derivation import Derivation

Analysis: TypeAlias = Study | BudgetCurve | Uncertainty | Fit | Scan | Robust | Reproduction
Plotted: TypeAlias = Analysis | Simulation | Check | Ranking
Saved: TypeAlias = "Plotted | Derivation"

# Up to this many are drawn in this process: new workers would lose more in loading the libraries.
FEW_CHARTS = 5


def with_real_names(result: object) -> AbstractContextManager[None]:
    """A context in which the members of the result's model are shown by their real names."""
    holder = result.solution if isinstance(result, StrategyResult) else result
    model = getattr(holder, "model", holder)
    return text.showing(text.texts_of(getattr(model, "grouping", None)))


def plot(result: Plotted, ax: Axes | None, names: str | Sequence[str] | None) -> Figure:
    """A figure of its own, or the figure of `ax` with the main panel drawn there."""
    chosen = _curve_names(result.model, names) if isinstance(result, Simulation) else []
    if ax is None:
        return with_ticks(_figure(result, chosen))
    with borrowed(ax):
        _draw(ax, result, chosen)
    return ax.figure.figure


def _curve_names(model: Model, names: str | Sequence[str] | None) -> list[str]:
    if names is not None and not isinstance(names, Iterable):
        raise wrong_type("names", "a name or a list of names", names)
    chosen = [names] if isinstance(names, str) else [] if names is None else list(names)
    known = [*model.controls, *model.equations, *model.definitions, *model.series]
    written = [*known, *model.grouping.pulsed]
    found = []
    for name in chosen:
        # A family, or a pulse's control, stands for all its members.
        members = model.grouping.members(name, known) if isinstance(name, str) else [name]
        if members[0] not in written:
            advice = suggestion(str(name), [*written, *model.grouping.together(known)])
            raise InputError(f"There is no {quoted(name)} to plot.{advice}")
        found += members
    return found


def _figure(result: Plotted, names: list[str]) -> Figure:
    match result:
        case Robust():
            return robust_plots.plot_schedules(result, names)
        case Scan():
            return scan_plots.plot_scan(result)
        case Simulation():
            return plot_solution(result, names)
        case Study():
            return run.main_figure(result)
        case Ranking():
            return figures.plot_plane(result)
        case BudgetCurve():
            return present.main_figure(result)
        case Uncertainty():
            return uncertainty.main_figure(result)
        case Fit():
            return fit_plots.plot_fit(result, bands(result))
        case Check():
            return overlay.overlay(result)
        case Reproduction():
            return r0.main_figure(result)


def _draw(axes: Axes, result: Plotted, names: list[str]) -> None:
    match result:
        case Simulation():
            used = result.controls if isinstance(result, Solution) else ()
            draw_curves(axes, result, names or used or list(result.model.equations))
        case Study(ranking=Ranking() as ranking):
            labels = study_charts.plane_labels(result)
            figures.draw_plane(axes, ranking, *labels, inaccurate=study_charts.inaccurate(result))
        case Study():
            if result.best is None:
                raise OcpError("No strategy was solved, so there is nothing to draw.")
            _draw(axes, result.solutions[result.best], [])
        case Scan():
            scan_plots.draw_scan(axes, result)
            axes.legend()
        case Ranking():
            figures.draw_plane(axes, result)
        case BudgetCurve():
            present.draw_curve(axes, result)
            axes.legend()
        case Uncertainty():
            uncertainty_plots.draw_main(axes, result)
        case Fit():
            fit_plots.draw_series(axes, result, *next(iter(bands(result).items())))
            axes.legend()
        case Check():
            overlay.draw_overlay(axes, result)
        case Reproduction():
            r0.draw_main(axes, result)


def save(result: Saved, directory: Directory, jobs: int | None) -> Path:
    directory = as_path("The directory", directory)
    document = _document(result)
    with Workers(jobs) as workers:  # which checks `jobs`, and starts no process until it is used
        few = len(document.charts()) <= FEW_CHARTS and not workers.running
        return write_page(document, directory, Workers(1) if few else workers)


def _document(result: Saved) -> Document:
    match result:
        case Study():
            return run.document(result)
        case BudgetCurve():
            return present.document(result)
        case Uncertainty():
            return uncertainty.document(result)
        case Fit():
            return fit.document(result)
        case Scan():
            return scan.document(result)
        case Robust():
            return robust.document(result)
        case Reproduction():
            return r0.document(result)
        case Simulation():
            return solve.document(result)
        case Check():
            return check.document(result)
        case Ranking():
            return icer.document(result)
        case _:
            from ocp.analysis.symbolic import present as derive  # loads SymPy

            return derive.document(result)


def fit_notes(result: Fit) -> list[str]:
    return findings.cautions(result)


def derivation_text(derivation: Derivation, latex: bool) -> str:
    from ocp.analysis.symbolic import present as derive  # loads SymPy

    return derive.derivation_latex(derivation) if latex else derive.derivation_text(derivation)


def notebook_html(result: Plotted | StrategyResult | Model | Derivation) -> str:
    match result:
        case Robust():
            summary = robust.summary(result)
        case Scan():
            summary = scan.summary(result)
        case Simulation():
            summary = solve.summary(result)
        case StrategyResult():
            summary = run.strategy_summary(result)
        case Ranking():
            summary = icer.summary(result)
        case Study():
            summary = run.summary(result)
        case BudgetCurve():
            summary = present.summary(result)
        case Uncertainty():
            summary = uncertainty.summary(result)
        case Fit():
            summary = fit.summary(result)
        case Check():
            summary = check.summary(result)
        case Reproduction():
            summary = r0.summary(result)
        case Model():
            summary = run.model_summary(result)
        case _:
            from ocp.analysis.symbolic import present as derive  # loads SymPy

            summary = derive.summary(result)
    return html.notebook_html(summary)
