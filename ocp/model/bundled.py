"""The models and scenarios that come with the package."""

from __future__ import annotations

import tomllib
from pathlib import Path

KINDS = ("model", "scenario")


def bundled_paths() -> dict[str, Path]:
    """Each bundled name and its file, models first."""
    package = Path(__file__).resolve().parent.parent
    # A wheel carries the folders inside the package; a checkout has them beside it.
    root = package / "bundled" if (package / "bundled").is_dir() else package.parent
    return {
        path.stem: path
        for kind in KINDS
        for path in sorted((root / f"{kind}s").glob("*.toml"), key=lambda path: path.stem)
    }


def bundled() -> list[tuple[str, str, str]]:
    """The name, kind ("model" or "scenario") and title of each bundled file."""
    return [
        (name, path.parent.name.removesuffix("s"), _title(path))
        for name, path in bundled_paths().items()
    ]


def _title(path: Path) -> str:
    # The title stands above the first table, so the rest need not be parsed.
    head = path.read_text(encoding="utf-8").partition("\n[")[0]
    return str(tomllib.loads(head).get("title", ""))
