"""The model or table that a command ran on: how it is saved with results, and known again."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from ocp.common.provenance import Sources
from ocp.errors import InputError
from ocp.model.loading import bundled_paths, from_dict, from_stored
from ocp.model.model import Model

# Of the saved JSON. Increase it only when an older ocp would misread a file, not for a new field.
FORMAT_VERSION = 1
# Digests, by what they describe. They tell subjects apart without naming a folder.
Marks: TypeAlias = dict[str, str]


class InputTable(Protocol):
    """A table that a command ran on: the files that were read, and its rows, each name first."""

    @property
    def _sources(self) -> Sources: ...

    def _rows(self) -> Sequence[tuple[str, *tuple[float, ...]]]: ...


Subject: TypeAlias = Model | InputTable


def as_saved(model: Mapping[str, Any], command: str) -> dict[str, Any]:
    """A model's dictionary as `command` saves it. Only a fit holds the observations."""
    left_out = () if command == "fit" else ("data", "fit")
    return {key: value for key, value in model.items() if key not in left_out}


def stored_model(document: Mapping[str, Any]) -> Model:
    """The model in a command's JSON file, as the version that wrote the file read it."""
    return from_stored(document["model"], document["versions"]["ocp"])


def marks(subject: Subject, command: str, directory: Path) -> Marks:
    """What `subject` is known by: its content, and its file, however that has been edited.

    A model with no file is known by its name, title and states instead, and a table by its rows'
    names.
    """
    content: object
    if isinstance(subject, Model):
        content = as_saved(subject.to_dict(), command)
        outline = [subject.name, subject.title, *subject.equations]
    else:
        rows = subject._rows()
        content, outline = rows, [name for name, *_ in rows]
    known_by: dict[str, object] = {"content": content}
    if (file := subject._sources.main) is None:
        known_by["outline"] = outline
    elif file in map(Path.resolve, bundled_paths().values()):  # its place changes with an upgrade
        known_by["path"] = ["bundled", file.name]
    else:
        known_by["path"] = str(file)
        # The project may be moved, with its results. Windows has no path between two drives.
        with suppress(ValueError):
            known_by["relative path"] = Path(os.path.relpath(file, directory.resolve())).as_posix()
    return {kind: _json_digest(value) for kind, value in known_by.items()}


def same_subject(recorded: Mapping[str, str], current: Mapping[str, str]) -> bool:
    return not recorded.items().isdisjoint(current.items())


def holds_another_model(directory: Path, command: str, subject: Subject) -> bool:
    """Whether the JSON that `command` wrote has a model, and one that differs from `subject`.

    A manifest of version 0.1.0 has no marks to go by.
    """
    file = directory / ("results.json" if command == "run" else f"{command}.json")
    try:
        document = json.loads(file.read_bytes())
        readings = [stored_model(document)]
    except (OSError, ValueError, LookupError, TypeError):
        return False
    with suppress(InputError):  # the same text, if a misreading of it has since been corrected
        readings.append(from_dict(document["model"]))
    unsaved = () if command == "fit" else ("data", "fit", "used_in_settings")
    compared = [each.name for each in fields(Model) if each.compare and each.name not in unsaved]
    return not any(
        all(getattr(stored, name) == getattr(subject, name, None) for name in compared)
        for stored in readings
    )


def _json_digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
