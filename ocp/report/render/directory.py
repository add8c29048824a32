"""Output directories, and the one rule for what may be replaced in them.

A command replaces a file only if the same command wrote it, for the same model or table, nobody has
edited it since, and this run did not read it. A hidden manifest holds what that takes to know.
"""

from __future__ import annotations

import hashlib
import json
import os
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from ocp.errors import InputError
from ocp.report.subjects import Marks, Subject, holds_another_model, marks, same_subject

MANIFEST = ".ocp-files.json"
WINDOWS = os.name == "nt"
ELSEWHERE = "choose another directory with --out."
# The manifest names these commands after their files.
TYPED = {"solution": "solve", "simulation": "simulate"}


@dataclass
class Manifest:
    """The command that wrote each file, with the digests that its content may have, and the
    subject of each command."""

    files: dict[str, tuple[str, list[str]]] = field(default_factory=dict)
    subjects: dict[str, Marks] = field(default_factory=dict)


class OutputDirectory:
    """The files that `command` writes about `subject`, by relative paths such as "figures/a.png".

    Call `check` before the long work, and `write` once after it.
    """

    def __init__(self, path: str | os.PathLike[str], command: str, subject: Subject) -> None:
        self.path, self.command, self.subject = Path(path), command, subject
        self._marks = marks(subject, command, self.path)

    def check(self, names: Iterable[str]) -> None:
        """Raise InputError unless all of `names` could be written. Leaves nothing behind."""
        with _explained(self.path):
            manifest = self._manifest()
            names = list(names)
            for name in names:
                if not _inside(name):
                    raise ValueError(f"{name!r} is not a path inside the directory")
                if os.path.lexists(self.path / name):
                    self._check_replaceable(name, manifest)
            self._check_subject(manifest)
            for folder in {self.path, *((self.path / name).parent for name in names)}:
                check_writable(folder)

    def write(self, files: Mapping[str, str | bytes]) -> None:
        """Write `files`, each whole, and remove those of the last run that no longer apply."""
        contents = {name: _encoded(name, content) for name, content in files.items()}
        self.check(contents)
        with _explained(self.path), _uninterrupted():
            manifest = self._manifest()
            stale = [n for n in self._own_files(manifest) if n not in contents]
            stale = [name for name in stale if not self._was_read(name)]
            digests = {name: _digest(content) for name, content in contents.items()}
            # Until every file is in place, each may be old or new: so a killed run can be repeated.
            for name, digest in digests.items():
                _, earlier = manifest.files.get(name, ("", []))
                manifest.files[name] = self.command, [digest, *earlier]
            recorded = manifest.subjects.get(self.command, {})
            # A model that was loaded from these results has no file: the old marks still name it.
            kept = recorded if same_subject(recorded, self._marks) else {}
            manifest.subjects[self.command] = kept | self._marks
            self._record(manifest)
            for name in stale:  # these go first, as one may differ from a new name only in case
                with _in_use_explained(self.path / name):
                    (self.path / name).unlink()
                del manifest.files[name]
            for name, content in contents.items():
                _put(self.path / name, content)
                manifest.files[name] = self.command, [digests[name]]
            self._record(manifest)

    def _check_replaceable(self, name: str, manifest: Manifest) -> None:
        target = self.path / name
        writer, _ = manifest.files.get(name, (None, []))
        if self._was_read(name):
            raise InputError(
                f"{target} is read by this run, so it will not be replaced: {ELSEWHERE}"
            )
        if writer is None:
            why = "exists, and ocp did not write it"
        elif not self._unedited(name, manifest):
            why = "was changed after ocp wrote it"
        elif writer != self.command:
            why = f"was written by `ocp {TYPED.get(writer, writer)}`"
        else:
            if WINDOWS:  # which alone refuses to replace a file that is open or read-only
                with _in_use_explained(target):
                    target.open("r+b").close()
            return
        raise InputError(f"{target} {why}, so it will not be replaced. Move it, or {ELSEWHERE}")

    def _check_subject(self, manifest: Manifest) -> None:
        if recorded := manifest.subjects.get(self.command):
            another = not same_subject(recorded, self._marks)
        else:
            another = holds_another_model(self.path, self.command, self.subject)
        if another and self._own_files(manifest):
            raise InputError(
                f"{self.path} holds what `ocp {TYPED.get(self.command, self.command)}` wrote for "
                f"another {'table' if self.command == 'icer' else 'model'}, which will not be "
                f"replaced. Move those results, or {ELSEWHERE}"
            )

    def _own_files(self, manifest: Manifest) -> list[str]:
        """The files that this command wrote, and that are still as it wrote them."""
        written = (name for name, (writer, _) in manifest.files.items() if writer == self.command)
        return [name for name in written if self._unedited(name, manifest)]

    def _unedited(self, name: str, manifest: Manifest) -> bool:
        target = self.path / name
        if target.is_symlink() or not target.is_file():
            return False
        with _in_use_explained(target):
            return _digest(target.read_bytes()) in manifest.files[name][1]

    def _was_read(self, name: str) -> bool:
        target = self.path / name
        read = (path for path in self.subject._sources.read if path.exists())
        return target.exists() and any(map(target.samefile, read))

    def _manifest(self) -> Manifest:
        path = self.path / MANIFEST
        if not os.path.lexists(path):
            return Manifest()
        try:
            document = json.loads(path.read_bytes())
            files = document["files"].items()
            return Manifest(
                {
                    name: (writer, list(digests))
                    for name, (writer, digests) in files
                    if _inside(name)
                },
                {command: dict(each) for command, each in document.get("subjects", {}).items()},
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{path} is not the list of files that ocp keeps there: {ELSEWHERE}"
            ) from None

    def _record(self, manifest: Manifest) -> None:
        _put(self.path / MANIFEST, json.dumps(vars(manifest)).encode())


def create_file(path: Path, text: str) -> None:
    """Write a file for the user to keep. Nothing may exist there yet."""
    with _explained(path), _uninterrupted():
        if os.path.lexists(path):
            raise InputError(f"{path} exists and will not be replaced. Choose another name.")
        _put(path, text.encode())


def check_writable(folder: Path) -> None:
    """Raise InputError unless files could be made in `folder`, which need not exist yet."""
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a directory. Choose another place with --out.")
    # Not tempfile: on Windows it takes a refusal for a name in use, and tries others for hours.
    with _explained(folder):
        trial = _temporary(nearest)
        trial.write_bytes(b"")
        trial.unlink()


def _put(target: Path, content: bytes) -> None:
    """Give `target` this content, or leave it as it was."""
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = _temporary(target.parent)
    try:
        temporary.write_bytes(content)
        with _in_use_explained(target):
            os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _temporary(folder: Path) -> Path:
    return folder / f".ocp-{os.urandom(8).hex()}.part"


def _encoded(name: str, content: str | bytes) -> bytes:
    """UTF-8. A CSV file with accents gets a byte-order mark, without which Excel garbles them."""
    if isinstance(content, bytes):
        return content
    return content.encode(
        "utf-8-sig" if name.endswith(".csv") and not content.isascii() else "utf-8"
    )


def _inside(name: str) -> bool:
    path = Path(name)
    return not path.anchor and ".." not in path.parts


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror or error}. Choose another place."
        ) from None


@contextmanager
def _in_use_explained(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot replace {target}: {error.strerror or error}. "
            "If it is open in Excel or another program, close it and try again."
        ) from None


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block is done."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held = []
    signal.signal(signal.SIGINT, lambda *_: held.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(signal.SIGINT, None)
