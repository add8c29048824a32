"""Load a model or a scenario from a bundled name, a path, text or a dictionary.

A document that ocp 0.1.0 stored is rewritten, so that it keeps the meaning it was computed with.
Each such step leaves its own result unchanged, since results keep their version when saved again.
"""

from __future__ import annotations

import math
import operator
import os
import re
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from ocp.common.arguments import wrong_type
from ocp.common.limits import MAX_MODEL_BYTES, MAX_SCENARIO_CHAIN
from ocp.common.provenance import Origins, Sources
from ocp.common.suggest import did_you_mean, quoted
from ocp.errors import InputError
from ocp.expr.functions import FLOATS
from ocp.expr.tree import calls, evaluate, to_text
from ocp.model import series
from ocp.model.data_files import inline_files
from ocp.model.documents import Document, parse_toml
from ocp.model.entries import located, text
from ocp.model.meaning import added_names, check_meaning, check_used, unused, without_draws
from ocp.model.model import Model, make_model, named_files
from ocp.model.schema import Place, after_merge, merge, normalise, with_formulas
from ocp.model.screening import ISO_DATE, screened
from ocp.model.specification import Specification
from ocp.model.states import running_totals
from ocp.tables.dates import iso
from ocp.tables.decoding import decode, read_bytes

FIRST_VERSION = "0.1.0"
# How that version began every fitted.toml.
FIRST_FIT = "# Written by ocp fit. The log-likelihood is "

KINDS = ("model", "scenario")

ModelLike: TypeAlias = Model | str | os.PathLike[str] | Mapping[str, Any]


def load(name_or_path: str | os.PathLike[str] | Mapping[str, Any]) -> Model:
    """Read and check a model or scenario, given its bundled name or its path.

    It may also be a dictionary laid out like a file, with SymPy expressions for formulas.
    """
    if isinstance(name_or_path, Mapping):
        return from_dict(name_or_path)
    if not isinstance(name_or_path, str | os.PathLike):
        raise wrong_type("A model", "a bundled name, a path or a dictionary", name_or_path)
    path = locate(name_or_path, Path())
    return _read(path, ()).model(path.stem, path)


def loads(text: str, *, name: str = "model") -> Model:
    """Read and check the text of a file. Its paths are relative to the working folder."""
    if not isinstance(text, str):
        raise wrong_type("The text of a model", "text", text)
    return _resolve(parse_toml(text, name), name, Path(), ()).model(name)


def from_dict(document: Mapping[str, Any]) -> Model:
    """Check a dictionary laid out like a file, such as that of `Model.to_dict`."""
    if not isinstance(document, Mapping):
        raise InputError("a model must be a dictionary laid out like a model file.")
    entries = dict(document)
    name = str(entries.pop("name", "model"))
    return _resolve(entries, name, Path(), ()).model(name)


def from_stored(document: Mapping[str, Any], version: str) -> Model:
    """The model that `version` of ocp stored with its results, as that version read it."""
    entries = dict(document)
    name = str(entries.pop("name", "model"))
    origins, old = Origins(name), version == FIRST_VERSION
    entries = normalise(entries, origins)
    entries = with_old_dates(entries, origins) if old else entries
    model = make_model(entries, name, origins, Sources(), stored=True)
    if old and (migrated := with_old_values(entries, model)) is not entries:
        return make_model(migrated, name, origins, Sources(), stored=True)
    return model


def as_model(model: ModelLike) -> Model:
    """`model` if it is one, or else what `load` makes of it."""
    return model if isinstance(model, Model) else load(model)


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


@dataclass(frozen=True)
class _Resolved:
    """A document with everything that it inherits merged in.

    `added` has the table and key of each name that this file adds to its `base`. `old_fit` names
    the fit of version 0.1.0 that it is or builds on, if there is one.
    """

    document: Document
    origins: Origins
    files: tuple[Path, ...]
    base: _Resolved | None = None
    added: tuple[tuple[str, str], ...] = ()
    old_fit: str = ""

    def built(self, name: str = "", main: Path | None = None) -> Model:
        sources = Sources.of(main, self.files)
        return make_model(self.document, name, self.origins, sources, stored=bool(self.old_fit))

    def model(self, name: str, main: Path | None = None) -> Model:
        model = self.built(name, main)
        check_used(model, self.added)
        # A scenario may stop using what one below it added, or be the first to use it.
        below = self.base
        while below:
            if idle := unused(model, (e for e in below.added if e[1] in self.document[e[0]])):
                check_used(below.built(), idle)
            below = below.base
        try:
            check_meaning(model)
        except InputError as error:
            if not self.old_fit:
                raise
            _warn_of_old_fit(self.old_fit, str(error))
        return model


def locate(name_or_path: str | os.PathLike[str], folder: Path) -> Path:
    """The file meant: the one at that path, else the bundled one, else that path plus .toml."""
    name = os.fspath(name_or_path)
    path = folder / os.path.expanduser(name)
    bundled = bundled_paths()
    # os.path answers False where pathlib raises, as for a name that is too long.
    if os.path.isfile(path):
        return path
    if name in bundled:
        return bundled[name]
    if os.path.isfile(f"{path}.toml"):
        return Path(f"{path}.toml")
    if os.path.isdir(path):
        raise InputError(f"{quoted(name)} is a folder. Name the .toml file inside it.")
    beside = [str(Path(name).parent / each) for each in _toml_files(path.parent)]
    advice = did_you_mean(name, [*beside, *bundled]) or ' "ocp list" shows the bundled names.'
    raise InputError(f"{path}: no such file or bundled model.{advice}")


def _toml_files(folder: Path) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if name.endswith(".toml"))
    except (OSError, ValueError):
        return []


def _read(path: Path, chain: tuple[Path, ...], old_fit: str = "") -> _Resolved:
    """`old_fit` names the fit of version 0.1.0 that builds on this file, if one does."""
    origin = path.name if path in bundled_paths().values() else str(path)
    content = decode(read_bytes(path, MAX_MODEL_BYTES), origin)[0]
    fit = old_fit or path.name * content.startswith(FIRST_FIT)
    written = parse_toml(content, origin)
    resolved = _resolve(written, origin, path.parent, (*chain, path.resolve()), fit)
    if fit and not old_fit:
        document = with_old_values(resolved.document, resolved.built())
        if document is not resolved.document:
            _warn_of_old_fit(fit, "A running total counts the run-in, or mod(...) was misread.")
        resolved = replace(resolved, document=document)
    return replace(resolved, files=(*resolved.files, path))


def _resolve(
    written: Mapping[str, Any],
    origin: str,
    folder: Path,
    chain: tuple[Path, ...],
    old_fit: str = "",
) -> _Resolved:
    """Merge a document into the model it names. `chain` holds the files that led here."""
    here, base = Origins(origin), None
    document = normalise(written, here)
    if "model" in document:
        with located(here, "model"):
            path = _base_path(text(document.pop("model"), "model"), folder, chain)
        base = _read(path, chain, old_fit)
    inherited, files = base.document if base else {}, named_files(document, folder)
    if old_fit:
        document = _as_fitted(document, here, inherited, old_fit)
    else:
        document = screened(document, here, inherited)
    warn = partial(_warn_of_old_fit, old_fit) if old_fit else None
    inline_files(document, folder, here, inherited, warn)
    if base is None:
        return _Resolved(document, here, files, old_fit=old_fit)
    origins = after_merge(base.origins, origin, inherited, document)
    merged, files = merge(inherited, document, here), base.files + files
    if old_fit:
        return _Resolved(merged, origins, files, old_fit=old_fit)
    added = tuple(added_names(merged, inherited, document))
    return _Resolved(without_draws(merged, document), origins, files, base, added, base.old_fit)


def _base_path(name: str, folder: Path, chain: tuple[Path, ...]) -> Path:
    path = locate(name.replace("\\", "/"), folder)
    if path.resolve() in chain:
        cycle = " -> ".join(each.name for each in (*chain[chain.index(path.resolve()) :], path))
        raise InputError(
            f"a cycle: the file builds on itself ({cycle}). Point one of them at a full model."
        )
    if len(chain) >= MAX_SCENARIO_CHAIN:
        raise InputError(
            f"more than {MAX_SCENARIO_CHAIN} files build on one another. Merge some of them."
        )
    return path


def _as_fitted(document: Document, origins: Origins, base: Document, fit: str) -> Document:
    """The document as version 0.1.0 read it, with a warning if it is now read otherwise."""
    then = with_old_dates(document, origins)
    try:
        if screened(document, origins, base) != then:
            _warn_of_old_fit(fit, f"{origins.file} has a date or a number that was misread.")
    except InputError as error:
        _warn_of_old_fit(fit, str(error))
    return then


def with_old_dates(document: Document, origins: Origins) -> Document:
    """A copy in which only the times of pulses are dates. Elsewhere 2020-03-10 subtracted."""

    def respelt(value: Any, place: Place) -> Any:
        if not isinstance(value, str):
            return value
        if place.table == "pulses" and place.is_time and re.match(r"\s*\d{4}-\d\d-\d\d", value):
            return iso(series.one_date(value))
        return ISO_DATE.sub(lambda date: date[0].replace("-", " - "), value)

    def unwrapped(key: str, time: Any) -> Any:
        """A date without quotes was held in a list of its own."""
        if key == "at" and isinstance(time, list):
            return [unwrapped("first", each) for each in time]
        wrapped = key in ("first", "last") and isinstance(time, list)
        return iso(series.one_date(time)) if wrapped else time

    pulses = {
        name: {key: unwrapped(key, each) for key, each in pulse.items()}
        for name, pulse in document.get("pulses", {}).items()
        if isinstance(pulse, dict)
    }
    if pulses:
        document = document | {"pulses": document["pulses"] | pulses}
    return with_formulas(document, origins, respelt)


def with_old_values(document: Document, model: Specification) -> Document:
    """A copy whose running totals count the run-in, and whose parameters have Python's mod."""
    # A state that its own equation names is no running total.
    equations = {x: f"{to_text(model.equations[x])} + 0*{x}" for x in running_totals(model)}
    values: dict[str, float] = {}
    parameters = {}
    for name, formula in model.parameter_formulas.items():
        values[name] = evaluate(formula, values, {**FLOATS, "mod": operator.mod})
        if calls(formula, "mod") and not math.isclose(values[name], model.parameters[name]):
            parameters[name] = values[name]
    if not (equations or parameters):
        return document
    return merge(document, {"equations": equations, "parameters": parameters}, Origins(""))


def _warn_of_old_fit(fit: str, problem: str) -> None:
    warnings.warn(
        f"{problem} The model is read as it was when ocp {FIRST_VERSION} wrote {fit}. Mend it, "
        "and fit it again.",
        stacklevel=2,
    )
