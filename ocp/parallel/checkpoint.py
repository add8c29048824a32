"""The results of finished tasks on disk, so that a run can resume.

The file is only ever appended to. Each line has a checksum, the digest of a task's key, and its
result as JSON. The checksum covers the run's identity too, so a line that a kill cut short, or that
belongs to another run, is skipped.
"""

from __future__ import annotations

import base64
import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from ocp.common.arguments import as_path
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import versions
from ocp.errors import InputError

Key = TypeVar("Key")

FORMAT = 6  # part of every run's identity: raise it when a saved result's meaning changes


class Checkpoint:
    """The saved results of one run, in a file in `directory`. With no directory, nothing is kept.

    The `identity` and a task's key together stand for all that its result depends on. All three
    are made of numbers, text, arrays, tuples, mappings and dataclasses. A result's dataclasses are
    the `types` and those that their fields name. `kind` is the file's suffix, a plural noun.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str] | None,
        identity: object,
        *types: type,
        kind: str = "solves",
    ) -> None:
        self.path: Path | None = None
        self.resumed = 0  # how many results have been read back
        self._records: dict[bytes, bytes] = {}
        if directory is None:
            return
        self._types = {each.__name__: each for each in _dataclasses(types)}
        layout = {name: [f.name for f in fields(each)] for name, each in self._types.items()}
        self._run = digest((FORMAT, layout, versions(), identity))
        self.path = as_path("checkpoint", directory) / f"{self._run}.{kind}"
        with _opened(self.path, "a+b") as lines:  # an unwritable place is found before the work
            lines.seek(0)
            for line in lines:
                checksum, _, record = line.rstrip().partition(b" ")
                if checksum == self._checksum(record):
                    name, _, text = record.partition(b" ")
                    self._records[name] = text

    def saved(
        self, keys: Iterable[Key], size: Callable[[Key], int] = lambda _: 1
    ) -> Iterator[tuple[Key, Any]]:
        """Each of these keys that an earlier run finished, with its result."""
        for key in keys if self._records else ():
            if text := self._records.pop(digest(key).encode(), None):
                self.resumed += size(key)
                yield key, self._decoded(json.loads(text))

    def save(self, key: object, result: object) -> None:
        if self.path:
            record = f"{digest(key)} {_text(result)}".encode()
            with _opened(self.path, "ab") as file:
                # The line break comes first, to close whatever a kill left unfinished.
                file.write(b"\n" + self._checksum(record) + b" " + record)

    def remove(self) -> None:
        """Delete the file, and its directory if that holds nothing else."""
        if self.path:
            with suppress(OSError):
                self.path.unlink()
                self.path.parent.rmdir()

    def _checksum(self, record: bytes) -> bytes:
        return hashlib.sha256(self._run.encode() + record).hexdigest()[:16].encode()

    def _decoded(self, value: Any) -> Any:
        """The inverse of `_encoded`, with tuples for lists and read-only mappings."""
        match value:
            case list():
                return tuple(map(self._decoded, value))
            case {"array": packed, "dtype": dtype, "shape": shape}:
                content = zlib.decompress(base64.b64decode(packed))
                return np.frombuffer(content, dtype).reshape(shape).copy()
            case {"items": items}:
                return FrozenMap(self._decoded(items))
            case {"type": name, "fields": entries}:
                return self._types[name](**dict(self._decoded(entries)))
        return value


def digest(value: object) -> str:
    """A short text that stands for the value, to the last bit of each number."""
    return hashlib.sha256(_text(value).encode()).hexdigest()[:24]


def _text(value: object) -> str:
    return json.dumps(_encoded(value), separators=(",", ":"))


def _encoded(value: Any) -> Any:
    """The value in JSON's types. A user's names go in pairs, so that none is read as a tag."""
    match value:
        case None | str() | int() | float():
            return value
        case np.generic():
            return value.item()
        case Real():
            return int(value) if isinstance(value, Integral) else float(value)
        case tuple() | list():
            return [_encoded(each) for each in value]
        case np.ndarray():
            packed = base64.b64encode(zlib.compress(value.tobytes(), level=1)).decode()
            return {"array": packed, "dtype": value.dtype.str, "shape": value.shape}
        case Mapping():
            return {"items": _encoded(list(value.items()))}
    entries = [(each.name, getattr(value, each.name)) for each in fields(value)]
    return {"type": type(value).__name__, "fields": _encoded(entries)}


def _dataclasses(hints: Iterable[Any]) -> Iterator[type]:
    """The dataclasses within these type hints, and within their fields in turn."""
    for hint in hints:
        if isinstance(hint, type) and is_dataclass(hint):
            yield hint
            yield from _dataclasses(get_type_hints(hint).values())
        else:
            yield from _dataclasses(get_args(hint))


@contextmanager
def _opened(path: Path, mode: str) -> Iterator[Any]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open(mode) as file:
            yield file
    except OSError as error:
        raise InputError(
            f"Cannot keep {path.suffix[1:]} in {path.parent}: {error.strerror or error}. "
            "Choose another place with --out."
        ) from None
