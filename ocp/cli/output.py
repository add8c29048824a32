"""Where a command writes its files, and what it says of them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.cli import terminal
from ocp.errors import InputError
from ocp.report.text import file_stems

if TYPE_CHECKING:
    from ocp.analysis.robust.result import Robust
    from ocp.analysis.scan.result import Scan
    from ocp.analysis.uncertainty.result import Uncertainty
    from ocp.report.document import Document
    from ocp.results.solution import Simulation, Solution


def refuse_both(out: Path | None, no_report: bool) -> None:
    if out is not None and no_report:
        raise InputError("--out asks for files and --no-report for none. Leave one of them out.")


def chosen_directory(out: Path | None, model: str, command: str, quiet: bool) -> Path | None:
    """Without `out`, files go to MODEL-COMMAND, or nowhere if `quiet`."""
    if out is not None or quiet:
        return out
    return Path(f"{file_stems([model])[0]}-{command}")


def _cache_directory() -> Path | None:
    """The directory for the checkpoint of a run that has no output directory."""
    from ocp.report.render.directory import check_writable

    given = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    directory = Path(given or os.path.expanduser("~/.cache")) / "ocp"
    try:
        check_writable(directory)
    except InputError:
        terminal.warn(
            f"Cannot write to {directory}, so this run cannot resume. Use --out for that."
        )
        return None
    return directory


def show_controls(result: Simulation) -> None:
    """When a solution's controls run, and any decisions and pulses."""
    from ocp.analysis.single.decisions import decision_tables
    from ocp.analysis.single.present import timing_table
    from ocp.results.solution import Solution

    if isinstance(result, Solution) and result.trajectory is not None:
        terminal.show(timing_table(result))
    for table in decision_tables(result):
        terminal.show(table)


def show_history(solution: Solution, title: str) -> None:
    """What --verbose adds. A solve with nothing to optimise has no rounds."""
    from ocp.analysis.single.present import history_table, round_notes

    if solution.history:
        terminal.heading(title)
        terminal.show(history_table(solution))
        for sentence in round_notes(solution):
            terminal.say(sentence)


def write_then_show(
    out: Path | None, document: Callable[[], Document], show: Callable[[], None] | None
) -> None:
    """As `save_then_show`, for a command that ends by listing its files."""
    names = []
    try:
        if out is not None:
            from ocp.report.render.files import write

            names = write(document(), out)
    finally:
        if show:
            show()
    if show and names:
        terminal.say(f"\n{written(names, out)}", wrap=False)


def written(names: Iterable[str], out: Path | None) -> str:
    return f"Wrote {', '.join(names)} in {out}"


def save_then_show(
    out: Path | None,
    save: Callable[[Path, Callable[[int, int], None]], Path],
    show: Callable[[], None] | None,
) -> Path | None:
    """Call `save(out, progress)` if there is a directory, then `show`. Returns the page.

    Files come first, because a closed pipe, as with `| head`, ends the command. If they cannot be
    written, the results are still shown.
    """
    try:
        if out is None:
            return None
        with terminal.progress("Writing the report") as update:
            return save(out, update)
    finally:
        if show:
            show()


def conclude(report: Path | None, fields: Mapping[str, Any] | None) -> None:
    """Print the JSON document if there are `fields` for it, and otherwise where the report is."""
    if fields is not None:
        terminal.print_json({**fields, "report": report and str(report)})
    elif report:
        terminal.say(f"\nReport: {report}", style="bold", wrap=False)


@dataclass(frozen=True)
class LongRun:
    """Where a command that can resume writes its files, and keeps its `checkpoint` meanwhile."""

    out: Path | None
    checkpoint: Path | None

    @classmethod
    def begin(
        cls, out: Path | None, check: Callable[[Path], None], saved: str = "solves"
    ) -> LongRun:
        """`check` refuses a directory that could not be written. `saved` names the tasks."""
        if out is not None:
            check(out)
        checkpoint = _cache_directory() if out is None else out / f"saved-{saved}"
        if checkpoint:
            terminal.INTERRUPTION.advice = f"Finished {saved} are saved: the same command resumes."
        return cls(out, checkpoint)

    def finish(
        self,
        result: Robust | Scan | Uncertainty,
        jobs: int | None,
        fields: Mapping[str, Any] | None,
        show: Callable[[], None],
    ) -> None:
        """Write the files. Then print the JSON if there are `fields`, and otherwise call `show`."""
        report = save_then_show(
            self.out, lambda out, _: result.save(out, jobs=jobs), None if fields else show
        )
        for note in fields["notes"] if fields else ():
            terminal.warn(note)
        conclude(report, fields)

    def tidy(self, file: Path | None) -> None:
        """Remove a finished run's checkpoint `file` from the cache. One in `out` stays."""
        if self.out is None and file:
            file.unlink(missing_ok=True)
