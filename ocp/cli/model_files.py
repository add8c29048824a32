"""`ocp list` and `ocp new`: the bundled files, and a file to start from."""

from __future__ import annotations

import os
import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

from ocp.cli import options, terminal
from ocp.errors import InputError


def list_files(json: options.Json = False) -> None:
    """List the bundled models and scenarios."""
    from ocp.model.loading import bundled

    files = bundled()
    kinds = {
        f"{wanted}s": [(name, title) for name, kind, title in files if kind == wanted]
        for wanted in ("model", "scenario")
    }
    if json:
        terminal.print_json(
            {
                kind: [{"name": name, "title": title} for name, title in rows]
                for kind, rows in kinds.items()
            }
        )
        return
    for kind, rows in kinds.items():
        # Plain lines, one a file: they can be searched, and spare loading the table library.
        width = max((len(name) for name, _ in rows), default=0)
        lines = (f"  {name:{width}}  {title}" for name, title in rows)
        print(f"{kind.capitalize()}:", *lines, "", sep="\n")
    print("Run one with `ocp run NAME`, or start from one with `ocp new MINE --from NAME`.")


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The file to write: NAME.toml.")],
    source: Annotated[
        str | None,
        typer.Option("--from", metavar="MODEL", help="Start from this model or scenario."),
    ] = None,
    json: options.Json = False,
) -> None:
    """Write a commented model file to start from."""
    from ocp.model.template import new_file_text
    from ocp.report.render.directory import create_file

    if not Path(name).name.removesuffix(".toml").strip(". "):
        raise InputError(f'"{name}" is no name for a file. Try `ocp new my-model`.')
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    create_file(path, new_file_text(path.stem, source))
    if json:
        terminal.print_json({"path": str(path)})
    else:
        terminal.say(f"Wrote {path}. Edit it, then: ocp run {_argument(str(path))}", wrap=False)


def _argument(text: str) -> str:
    """`text` as it is typed in a shell. cmd.exe knows only double quotes."""
    if os.name == "nt":
        return text if re.fullmatch(r"[\w.:\\/+-]+", text) else f'"{text}"'
    if re.fullmatch(r"[\w./+-]+", text):
        return text
    return shlex.quote(text) if re.search(r'[$`"\\!]', text) else f'"{text}"'
