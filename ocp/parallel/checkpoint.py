"""Finished work on disk, so that a run can resume.

The file is only ever appended to, a line for each record. Each line carries a digest of its text
and of the run's key, so one that a kill cut short, or that belongs to another run, is skipped.

Tasks whose results are saved as they finish, and are not computed twice.
"""

from __future__ import annotations

import base64
import hashlib
import json
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from ocp.common.arguments import as_path
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import versions
from ocp.errors import InputError
from ocp.model.model import Model
from ocp.parallel.workers import Crash, Result, Workers
from ocp.problem import answer
from ocp.results import solution
from ocp.solvers.settings import Settings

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


FORMAT = 1  # part of the key: raise it when a record's meaning changes


class Resumable:
    """Runs tasks on `model` by their keys, keeping the results in `directory` if there is one.

    A key stands for all that its result depends on, beyond the model and the settings. Results are
    made of the `types` given and those of a Solution. One that is read back has None for a model.
    """

    def __init__(
        self,
        workers: Workers,
        directory: str | os.PathLike[str] | None,
        model: Model,
        settings: Settings,
        *types: type,
    ) -> None:
        own = (*vars(answer).values(), *vars(solution).values())
        known = [*(each for each in own if isinstance(each, type)), *types]
        self._types = {each.__name__: each for each in known if is_dataclass(each)}
        self._workers, self._model, self._file = workers, model, None
        self._saved: dict[str, Any] = {}
        self.resumed = 0  # how many results have been read back
        if directory is not None:
            layout = {name: [f.name for f in fields(each)] for name, each in self._types.items()}
            options = {name: value and float(value) for name, value in settings.options.items()}
            identity = [FORMAT, layout, model.fingerprint, options, dict(versions())]
            self._file = CheckpointFile(as_path("checkpoint", directory), identity, "solves")
            self._saved = dict(self._file.records())

    @property
    def path(self) -> Path | None:
        return self._file.path if self._file else None

    def stream(
        self, tasks: Mapping[str, Callable[[], Result]]
    ) -> Iterator[tuple[str, Result | Crash]]:
        """Each task's key and result: the saved ones, and then the others as they finish."""
        missing = [key for key in tasks if key not in self._saved]
        yield from ((key, self._read(key)) for key in tasks if key in self._saved)
        for key, result in with_second_try(self._workers, missing, tasks.__getitem__):
            if not isinstance(result, Crash):
                self._write(key, result)
            yield key, result

    def here(self, key: str, task: Callable[[], Result]) -> Result:
        """The result of one task, which runs in this process."""
        if key in self._saved:
            return cast(Result, self._read(key))
        with watching_for_interrupts() as check:
            result = task()
            check()
        self._write(key, result)
        return result

    def _write(self, key: str, result: object) -> None:
        if self._file:
            self._file.write([key, result], _plain)

    def _read(self, key: str) -> Any:
        self.resumed += 1
        return self._rebuilt(self._saved[key])

    def _rebuilt(self, value: Any) -> Any:
        match value:
            case list():
                return tuple(map(self._rebuilt, value))
            case {"shape": shape, "bytes": packed}:
                return np.frombuffer(base64.b64decode(packed), "<f8").reshape(shape).copy()
            case {"model": _}:
                return self._model
            case {"items": items}:
                return FrozenMap(self._rebuilt(items))
            case {"type": name, "fields": entries}:
                return self._types[name](**dict(self._rebuilt(entries)))
        return value


def _plain(value: Any) -> Any:
    """One step toward JSON's types. A user's names go in pairs, so that none is read as a tag."""
    if isinstance(value, Model):
        return {"model": None}
    if isinstance(value, np.ndarray):
        packed = base64.b64encode(value.astype("<f8").tobytes()).decode()
        return {"shape": value.shape, "bytes": packed}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return {"items": list(value.items())}
    entries = [(each.name, getattr(value, each.name)) for each in fields(value)]
    frozen = [(name, FrozenMap(v) if isinstance(v, dict) else v) for name, v in entries]
    return {"type": type(value).__name__, "fields": frozen}
