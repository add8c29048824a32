"""The checked, immutable model: what the user wrote, and the `System` that it stands for."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ocp import display
from ocp.common.arguments import wrong_type
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import Origins, Sources
from ocp.common.suggest import printable, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.tokens import normal_name
from ocp.expr.tree import HORIZON, Number
from ocp.model.building import build
from ocp.model.data_files import inline_files
from ocp.model.documents import Document, parse_toml
from ocp.model.entries import Description, located
from ocp.model.groups import Grouping, read_key, spread
from ocp.model.meaning import added_names, check_meaning, check_used, check_values, without_draws
from ocp.model.schema import TABLES, after_merge, merge, normalise, plain_value
from ocp.model.screening import screened
from ocp.model.specification import Specification
from ocp.model.states import check_initial, populations, running_totals
from ocp.system.system import System, share_of_limits


@dataclass(frozen=True, repr=False)
class Model(Specification, display.DisplayedModel):
    """An optimal-control problem, as read by `load`. It is immutable: a change makes a copy."""

    # The merged document as JSON. Every change edits it and passes all the checks again.
    _document: str = field(compare=False)
    _sources: Sources = field(compare=False)
    # It came with results, so it opens, and can be varied, even if such a model is now refused.
    _stored: bool = field(compare=False)

    @cached_property
    def system(self) -> System:
        """Its mathematics, which is what is compiled, simulated and solved."""
        moved = {*self.initial_decisions, *(x for p in self.pulses.values() for x in p.changes)}
        return replace(
            self.unlabelled,
            too_large=share_of_limits(self.unlabelled.sizes()) > 1,
            running_totals=frozenset(running_totals(self)),
            signed=frozenset(moved and moved - populations(self)),
        )

    def ending_at(self, end: float) -> Model:
        """The model as a schedule of this length sees it: a free `horizon` in formulas is `end`."""
        if not (self.unlabelled.names_free_horizon and math.isfinite(end)):
            return self
        return replace(
            self,
            parameters=FrozenMap({**self.parameters, HORIZON: end}),
            parameter_formulas=FrozenMap({**self.parameter_formulas, HORIZON: Number(end)}),
        )

    def naming(self, system: System, descriptions: Mapping[str, Description]) -> Model:
        """A model in whose names the answers for `system` can be read. It cannot be changed."""
        shared = {each.name for each in fields(System)} & {each.name for each in fields(self)}
        return replace(
            self,
            **{name: getattr(system, name) for name in shared},
            grouping=Grouping(pulsed=system.rounds),
            descriptions=descriptions,
            new_infections=FrozenMap(),
            _document="{}",
        )

    def with_values(self, /, **values: float | str | Sequence[Any]) -> Model:
        """A copy with other parameters, initial values or `horizon`: numbers or formulas.

        Whatever is written in terms of a changed parameter follows it. A family's name sets all
        its members, to one value or from a list. A value that is set is no longer drawn from its
        distribution, unless that is written in terms of it.
        """
        return self._changed(self._as_entries(values), check_values)

    def at_values(self, values: Mapping[str, float]) -> Model:
        """`with_values` for a draw or a trial, which leaves [uncertainty] whole."""
        changes = normalise(self._as_entries(values), Origins(self.origin))
        base = json.loads(self._document)
        document = merge(base, changes, Origins(self.origin))
        return self._rebuilt(base, changes, document, check_initial)

    def _as_entries(self, values: Mapping[str, Any]) -> dict[str, Any]:
        parameters = self._written_as_parameters()
        overrides: dict[str, Any] = {}
        for written, given in values.items():
            target = normal_name(written.strip())
            with located(self._origins, f"setting {printable(target)}"):
                if isinstance(given, bool):
                    raise InputError("give a number or a formula.")
                for name, value in self._by_member(target, given, parameters).items():
                    if name == "horizon" or (
                        name == "run_in" and name not in (*parameters, *self.initial)
                    ):
                        overrides[name] = value
                    elif name in parameters or name in self.initial:
                        table = "parameters" if name in parameters else "initial"
                        overrides.setdefault(table, {})[name] = value
                    else:
                        raise InputError(self._not_settable(name, parameters))
        return overrides

    def _written_as_parameters(self) -> list[str]:
        """The names in [parameters], of which those that vary in time became definitions."""
        keys = json.loads(self._document).get("parameters", {})
        names = (name for key in keys for name in read_key(key, self.grouping.groups).members())
        return [name for name in names if name not in self.controls]

    def _by_member(self, target: str, value: Any, parameters: list[str]) -> dict[str, Any]:
        """The value for each name that `target` stands for. A family may be given a list."""
        names = self.grouping.members(target, [*parameters, *self.initial])
        family = self.grouping.family_of(names[0])
        if names == [target] or family is None:
            return {names[0]: value}
        if isinstance(value, str) and re.fullmatch(r"\s*\[.*,.*\]\s*", value):
            with suppress(InputError):  # brackets may also enclose a formula
                value = parse_toml("list = " + re.sub(r"(?<!\d)\.", "0.", value), target)["list"]
        return spread(plain_value(value), {name: family.members[name] for name in names})

    def _not_settable(self, name: str, parameters: Iterable[str]) -> str:
        first = self.grouping.members(name, [*self.controls, *self.definitions])[0]
        if first in self.controls or first in self.definitions:
            return (
                f"{quoted(name)} is a {'control' if first in self.controls else 'definition'}. "
                "Set a parameter, an initial value or horizon, or change it in a scenario file."
            )
        advice = suggestion(name, [*parameters, *self.initial, *self.grouping.families, "horizon"])
        return f"unknown name {quoted(name)}: not a parameter, a state or horizon.{advice}"

    def with_entries(self, overrides: Mapping[str, Any]) -> Model:
        """A copy with entries replaced or added, as a scenario file would."""
        if not isinstance(overrides, Mapping):
            raise wrong_type("The entries", "a dictionary laid out like a file", overrides)
        return self._changed(overrides, check_meaning)

    def _changed(self, overrides: Mapping[str, Any], check: Callable[[Model], None]) -> Model:
        here = Origins(self.origin)
        changes = normalise(overrides, here)
        if "model" in changes:
            raise here.error("model", "the base of a loaded model is fixed. Load the other one.")
        base = json.loads(self._document)
        changes, files = screened(changes, here, base), named_files(changes, Path())
        inline_files(changes, Path(), here, base)
        document = without_draws(merge(base, changes, here), changes)
        model = self._rebuilt(base, changes, document, check)._also_reading(*files)
        check_used(model, added_names(document, base, changes))
        return model

    def _rebuilt(
        self, base: Document, changes: Document, document: Document, check: Callable[[Model], None]
    ) -> Model:
        origins = after_merge(self._origins, self.origin, base, changes)
        model = make_model(document, self.name, origins, self._sources, stored=self._stored)
        if not self._stored:
            check(model)
        return model

    def _also_reading(self, *files: object) -> Model:
        """A copy whose results will not replace these further files."""
        other = replace(self, _sources=self._sources.plus(*files))
        # The system is the same, and that of a whole country takes seconds to find.
        vars(other).update({name: each for name, each in vars(self).items() if name == "system"})
        return other

    def to_dict(self) -> dict[str, Any]:
        """A self-contained, JSON-safe document that `from_dict` reads back."""
        document = json.loads(self._document)
        return {"name": self.name, **{k: v for k, v in document.items() if v or k not in TABLES}}

    @property
    def fingerprint(self) -> str:
        """A digest of every entry, time series included; not of the file's name or comments."""
        document = self.to_dict()
        del document["name"]
        return hashlib.sha256(json.dumps(sorted(document.items())).encode()).hexdigest()

    def __repr__(self) -> str:
        return f"<Model {self.name}: states {list(self.equations)}, controls {list(self.controls)}>"


def named_files(document: Document, folder: Path) -> tuple[Path, ...]:
    """The data files that a normalised document names."""
    entries = (entry for table in TABLES for entry in document.get(table, {}).values())
    names = (entry.get("file") for entry in entries if isinstance(entry, dict))
    return tuple(folder / name.replace("\\", "/") for name in names if isinstance(name, str))


def make_model(
    document: Document, name: str, origins: Origins, sources: Sources, *, stored: bool = False
) -> Model:
    """Check a normalised document whose data files have been read in."""
    checked = vars(build(document, name, origins, stored=stored))
    # A refusal above gives the path as it was typed. Later messages may be saved with results.
    bare = checked["_origins"].bare()
    checked = checked | {"origin": bare.file, "_origins": bare}
    text = json.dumps(document, allow_nan=False)
    return Model(**checked, _document=text, _sources=sources, _stored=stored)
