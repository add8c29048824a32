"""Where things came from: the files that were read, the file of each entry, and the versions."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from platform import python_version

import ocp
from ocp.common.frozen import FrozenMap
from ocp.common.suggest import printable
from ocp.errors import InputError

_installed = cache(metadata.version)  # each look-up parses a file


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


def versions() -> Mapping[str, str]:
    """The versions of ocp, of Python and of the libraries that compute its results."""
    own = {"ocp": ocp.__version__, "python": python_version()}
    return FrozenMap(own | {n: _installed(n) for n in ("casadi", "numpy", "scipy")})


def ipopt_version(interface: str) -> Mapping[str, str]:
    """That of the IPOPT which "casadi" or "cyipopt" runs, by the key "ipopt", if it can be told."""
    if interface == "cyipopt":
        import cyipopt

        return {"ipopt": ".".join(map(str, cyipopt.IPOPT_VERSION))}
    header = metadata.distribution("casadi").locate_file("casadi/include/coin-or/IpoptConfig.h")
    with suppress(OSError):  # only CasADi's wheels have it
        if stated := re.search(r'#define IPOPT_VERSION "(.+)"', header.read_text()):
            return {"ipopt": stated[1]}
    return {}


def entry_name(table: str, name: str) -> str:
    return f"[{table}] {printable(name)}"


@dataclass(frozen=True)
class Origins:
    """Which file each entry came from, so that an error names the file to edit.

    `keys` gives the entry as it is written for each member of a family.
    """

    file: str
    inherited: Mapping[str, str] = field(default_factory=dict)
    keys: Mapping[str, str] = field(default_factory=dict)

    def error(self, entry: str, problem: str) -> InputError:
        file = self.inherited.get(entry, self.file)
        if key := self.keys.get(entry):
            entry = f"{key}, for {entry.partition(' ')[2]}"
        return InputError(f"{file}, {entry}: {problem}" if entry else f"{file}: {problem}")

    def spelt_out(self, keys: Mapping[str, str]) -> Origins:
        files = {entry: self.inherited[key] for entry, key in keys.items() if key in self.inherited}
        return Origins(self.file, {**self.inherited, **files}, keys)

    def bare(self) -> Origins:
        """These origins without their folders, which results must not disclose."""

        def name(file: str) -> str:
            shared = file != self.file and Path(file).name == Path(self.file).name
            return f"the base {Path(file).name}" if shared else Path(file).name

        names = {file: name(file) for file in set(self.inherited.values())}
        inherited = {entry: names[file] for entry, file in self.inherited.items()}
        return Origins(name(self.file), inherited, self.keys)
