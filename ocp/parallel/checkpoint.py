"""Finished work on disk, so that a run can resume.

The file is only ever appended to, a line for each record. Each line carries a digest of its text
and of the run's key, so one that a kill cut short, or that belongs to another run, is skipped.
"""

from __future__ import annotations

import hashlib
import json
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from ocp.errors import InputError
from ocp.parallel.workers import Crash, Result, Workers

Key = TypeVar("Key")


class CheckpointFile:
    """The records, in `directory`, of the run that `identity` describes in JSON's types.

    `kind` is the plural of what a record holds, such as "samples".
    """

    def __init__(self, directory: str | os.PathLike[str], identity: object, kind: str) -> None:
        self._key, self._kind = hashlib.sha256(json.dumps(identity).encode()).digest(), kind
        self.path = Path(directory) / f"{self._key.hex()[:24]}.{kind}"
        self._append(b"")  # a place that cannot be written to is found before the long work

    def records(self) -> Iterator[Any]:
        """Each whole record."""
        with self._explained(), self.path.open("rb") as lines:
            for line in lines:
                digest, _, text = line.rstrip().partition(b" ")
                if digest == self._digest(text):
                    yield json.loads(text)

    def write(self, record: object, plain: Callable[[Any], Any] | None = None) -> None:
        """Add a record. `plain` converts whatever JSON has no type for."""
        text = json.dumps(record, default=plain, separators=(",", ":")).encode()
        # The line break comes first, to close whatever a kill left unfinished.
        self._append(b"\n" + self._digest(text) + b" " + text)

    def _digest(self, text: bytes) -> bytes:
        return hashlib.sha256(self._key + text).hexdigest()[:16].encode()

    def _append(self, content: bytes) -> None:
        with self._explained():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                file.write(content)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot keep {self._kind} in {self.path.parent}: {error.strerror or error}. "
                "Choose another place with --out."
            ) from None


def with_second_try(
    workers: Workers, keys: Sequence[Key], task: Callable[[Key], Callable[[], Result]]
) -> Iterator[tuple[Key, Result | Crash]]:
    """Each key with its task's result, as they finish. None is from after a Ctrl-C.

    A crash may be the machine's doing, so it gets a second try, and should not be saved.
    """
    with watching_for_interrupts() as check:
        for last_try in (False, True):
            crashed = []
            for index, result in workers.stream(map(task, keys)):
                check()
                if last_try or not isinstance(result, Crash):
                    yield keys[index], result
                else:
                    crashed.append(keys[index])
            keys = crashed


@contextmanager
def watching_for_interrupts() -> Iterator[Callable[[], None]]:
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
