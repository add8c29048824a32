"""The one way to run independent tasks: with progress, Ctrl-C, a second try and resuming.

A `Runner` works in this process. `Workers` and `Cluster` change only where the tasks run.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypeAlias, TypeVar

from ocp.errors import InputError

if TYPE_CHECKING:
    from ocp.parallel.checkpoint import Checkpoint

Key = TypeVar("Key")
Result = TypeVar("Result")
Progress: TypeAlias = Callable[[int, int], None]  # takes the work done, and the whole work


@dataclass(frozen=True)
class Crash:
    """Stands for the result of a task that raised, or whose process died."""

    message: str


Finished: TypeAlias = Generator[tuple[int, Result | Crash], None, None]


class Runner:
    """Runs tasks one after another, in this process."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def map(
        self,
        tasks: Mapping[Key, Callable[[], Result]],
        progress: Progress | None = None,
        checkpoint: Checkpoint | None = None,
        size: Callable[[Key], int] = lambda _: 1,
    ) -> dict[Key, Result | Crash]:
        """Each task's result by its key, in the order of `tasks` however they finish.

        A task can be pickled, as a `functools.partial` of a module's function can. Its result is
        taken from the `checkpoint` if it is there, and is otherwise saved at once. A crash may be
        the machine's doing, so it gets a second try and is never saved. An InputError is raised.
        A task that does several things counts as its `size`, in the progress and among the resumed.
        """
        results: dict[Key, Result | Crash] = {}
        done, total = 0, sum(map(size, tasks))

        def keep(key: Key, result: Result | Crash) -> None:
            nonlocal done
            results[key], done = result, done + size(key)
            if progress:
                progress(done, total)

        for key, result in checkpoint.saved(tasks, size) if checkpoint else ():
            keep(key, result)
        with _watching_for_interrupts() as check:
            for last_try in (False, True):
                if not (keys := [key for key in tasks if key not in results]):
                    break
                with closing(self.stream(tasks[key] for key in keys)) as finished:
                    for index, result in finished:
                        check()
                        crashed = isinstance(result, Crash)
                        if checkpoint and not crashed:
                            checkpoint.save(keys[index], result)
                        if last_try or not crashed:
                            keep(keys[index], result)
        return {key: results[key] for key in tasks}

    def stream(self, tasks: Iterable[Callable[[], Result]]) -> Finished[Result]:
        """Each task's position and result, as they finish. Closing it ends those under way."""
        return ((index, attempted(task)) for index, task in enumerate(tasks))


def attempted(task: Callable[[], Result]) -> Result | Crash:
    """The task's result, or a Crash for any error but an InputError, which is the caller's."""
    try:
        return task()
    except InputError:
        raise
    except Exception as error:
        return Crash(f"{type(error).__name__}: {error}")


def part_of(progress: Progress | None, before: int, after: int) -> Progress | None:
    """The progress of some tasks, as part of a job with this much work `before` and `after`."""
    if progress is None:
        return None
    return lambda done, total: progress(before + done, before + total + after)


@contextmanager
def _watching_for_interrupts() -> Iterator[Callable[[], None]]:
    """Yields a check that raises once Ctrl-C has been pressed.

    Native code can turn the interrupt into a failed solve, which must not be saved as one.
    """
    handler, pressed = signal.getsignal(signal.SIGINT), threading.Event()

    def check() -> None:
        if pressed.is_set():
            raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield check
        return

    def noted(*_: object) -> None:
        pressed.set()
        handler(signal.SIGINT, None)

    signal.signal(signal.SIGINT, noted)
    try:
        yield check
    finally:
        signal.signal(signal.SIGINT, handler)
