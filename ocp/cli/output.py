"""What every command does round its one call: check the directory, write, print and end."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from ocp.cli import terminal
from ocp.display import Result
from ocp.errors import InputError, OcpError
from ocp.parallel.workers import Workers, preload

if TYPE_CHECKING:
    from ocp.model.model import Model
    from ocp.report.document import Document


@dataclass
class Output:
    """Where a result of this `kind` goes: its files to `directory`, and the rest to the terminal.

    `jobs` processes draw the figures. `text` gives what is printed in place of the document.
    If the result has a page, the JSON gives its path, unless `names_page` is false.
    """

    kind: type[Result]
    model: Model | None
    directory: Path | None
    json: bool
    _: KW_ONLY
    jobs: int | None = 1
    verbose: bool = False
    text: Callable[[Any], str] | None = None
    names_page: bool = True

    def run(
        self,
        task: str,
        work: Callable[[Any], Result],
        *,
        activity: Callable[[str], AbstractContextManager[Any]] = terminal.progress,
        then: tuple[str, Callable[[Any], Result]] | None = None,
    ) -> None:
        """Call `work(progress)`, deliver its result, and exit with 1 unless that is verified.

        `task` names the work while it runs, and is empty if it is quick. `then` is a further task,
        and a function that adds to the result. The terminal does not wait for that.
        """
        from ocp.report.document import Document

        self._check_directory()
        with activity(task) if task else nullcontext() as progress:
            result = _result_or_attempt(work, progress)
            document = Document() if self.text else _document(result)  # which may take solves
        if then:
            early = document if self.directory is None and not self.json else Document()
            self._print(result, early)
            with terminal.progress(then[0]):
                result = then[1](result)
            document = _document(result).after(early)
        self.deliver(result, document)

    def deliver(self, result: Result, document: Document) -> None:
        """Write the result's files, print its document or its JSON, and end as it says."""
        from ocp.report.render.terminal import say

        ending, names = result._ending(self.directory), []
        urgent = [*ending.warnings, ending.error]
        cautions = [each for each in document.cautions if not any(each in u for u in urgent)]
        # Files come first, because a closed pipe, as with `| head`, ends the command. If they
        # cannot be written, the results are still shown.
        try:
            if self.directory is not None:
                if Workers(self.jobs).running:  # they load while the page is put together
                    preload(self.jobs, "matplotlib.figure")
                with terminal.progress("Writing the report") if result._page else nullcontext():
                    names = result._write(self.directory, self.jobs)
        finally:
            self._print(result, replace(document, cautions=cautions))
        for warning in (*ending.warnings, *(cautions if self.json else ())):
            terminal.warn(warning)
        page = self.directory and self.directory / result._page
        if self.json:
            named = {"report": page and str(page)} if result._page and self.names_page else {}
            terminal.print_json(result.to_dict() | named)
        elif names:
            written = f"Wrote {', '.join(names)} in {self.directory}"
            say(f"\nReport: {page}" if result._page else f"\n{written}", style="bold", wrap=False)
        elif self.text:
            print(self.text(result), end="")
        if ending.advice and not self.json:
            say(ending.advice, wrap=False)
        if self.directory is None and (saved := getattr(result, "checkpoint", None)):
            saved.unlink(missing_ok=True)  # from the cache; one among the results stays
        if ending.error:
            terminal.complain(ending.error)
        if not ending.verified:
            raise typer.Exit(1)

    def checkpoint(self, tasks: str) -> Path | None:
        """The directory in which finished `tasks`, such as "solves", are saved for resuming."""
        folder = self.directory / f"saved-{tasks}" if self.directory else _cache_directory()
        if folder:
            terminal.INTERRUPTION.advice = f"Finished {tasks} are saved: the same command resumes."
        return folder

    def _check_directory(self) -> None:
        if self.directory is not None and self.model is not None:
            from ocp.report.render.directory import OutputDirectory

            names = self.kind._file_names(self.model)
            OutputDirectory(self.directory, self.kind._command, self.model).check(names)

    def _print(self, result: Result, document: Document) -> None:
        from ocp.report.columns import Where
        from ocp.report.render.terminal import print_document

        if not self.json:
            with result._real_names():
                print_document(document, Where.VERBOSE if self.verbose else Where.BRIEF)


def start_workers(jobs: int | None) -> None:
    """Have the workers load the numerical libraries while this process reads the model."""
    preload(jobs, "casadi", "numpy", "scipy.integrate")


def _result_or_attempt(work: Callable[[Any], Result], progress: Any) -> Result:
    try:
        return work(progress)
    except OcpError as error:
        # A SolveError, whose class would load the solvers for every command.
        if isinstance(attempt := getattr(error, "solution", None), Result):
            return attempt
        raise


def _document(result: Result) -> Document:
    with result._real_names():
        return result._as_document()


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
