"""The files behind a model or a table, which results must neither replace nor locate.

The versions that a result depends on.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from platform import python_version

import ocp
from ocp.common.frozen import FrozenMap


@dataclass(frozen=True)
class Sources:
    """`main` is the file that the user named, if any. `read` is every file read, `main` too.

    The paths are absolute, so that they outlast a change of the working folder.
    """

    main: Path | None = None
    read: frozenset[Path] = frozenset()

    @classmethod
    def of(cls, main: object, others: Iterable[object] = ()) -> Sources:
        """The sources of the file `main`. Whatever is not a path is left out."""
        return cls(_absolute(main)).plus(main, *others)

    def plus(self, *others: object) -> Sources:
        """These sources, and those of `others` that are paths."""
        return replace(self, read=self.read.union(filter(None, map(_absolute, others))))


def _absolute(path: object) -> Path | None:
    return Path(os.path.realpath(path)) if isinstance(path, str | os.PathLike) else None


_installed = cache(metadata.version)  # each look-up parses a file


def versions() -> Mapping[str, str]:
    found = {"ocp": ocp.__version__, "python": python_version()}
    return FrozenMap(found | {n: _installed(n) for n in ("casadi", "numpy", "scipy")})
