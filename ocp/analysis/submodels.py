"""A model as the smaller models of its independent blocks, for analyses that hold its controls.

They keep the user's names, and what the whole says of those, such as its data and new infections.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ocp.common.frozen import FrozenMap
from ocp.expr.tree import Expression, names, names_used
from ocp.model.model import Model
from ocp.system.linkage import Linkage

# The fields of a Model that have an entry for each of some names.
BY_NAME = (
    "parameters",
    "parameter_formulas",
    "series",
    "initial",
    "initial_formulas",
    "initial_decisions",
    "controls",
    "definitions",
    "equations",
    "new_infections",
    "disease_free",
    "fit",
)


def independent_blocks(
    model: Model, formulas: Mapping[str, Expression]
) -> list[tuple[list[str], list[str]]]:
    """The states of each block, and the names of the `formulas` that use them.

    A formula links all the states in it. A control links none, since it is held. A counter that
    gathers from several blocks is in none of them.
    """
    held = replace(model.unlabelled, objective=None, constraints={}, controls={}, rounds={})
    linkage = Linkage(held)
    homes = {state: [group] for state, group in linkage.groups.items()} | linkage.shared
    nodes: dict[int | str, int] = {}
    edges: list[tuple[int | str, int | str]] = [(k, k) for k in linkage.groups.values()]
    edges += [(name, name) for name in formulas]
    for name, formula in formulas.items():
        used = names_used([formula], model.definitions)
        edges += [(name, group) for each in used for group in homes.get(each, ())]
    ends = np.array([[nodes.setdefault(each, len(nodes)) for each in edge] for edge in edges])
    if not len(ends):
        return []
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(nodes), len(nodes)))
    labels = connected_components(graph, directed=False)[1]
    blocks: dict[int, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for state in filter(linkage.groups.__contains__, model.equations):
        blocks[labels[nodes[linkage.groups[state]]]][0].append(state)
    for name in formulas:
        blocks[labels[nodes[name]]][1].append(name)
    return list(blocks.values())


class Submodels:
    """Makes models of parts of `model`, each in a time that depends only on that part."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._places = {
            table: {name: k for k, name in enumerate(getattr(model, table))}
            for table in (*BY_NAME, "pulses")
        }
        self._pulses_of: dict[str, list[str]] = defaultdict(list)
        for name, pulse in model.pulses.items():
            for state in pulse.changes:
                self._pulses_of[state].append(name)

    def __call__(self, states: Iterable[str], data: Sequence[str] = ()) -> Model:
        """The model of these states and series of [data], and of all that they depend on.

        It has no totals. Its document is that of the whole, so it is never handed to the user.
        """
        model = self._model
        observed = {name: model.data[name] for name in data}
        formulas = [f for each in observed.values() for f in (each.formula, each.spread)]
        formulas += [model.horizon_formula, model.run_in_formula]
        needed = self._needed([*states, *(n for each in formulas if each for n in names(each))])
        tables = {table: self._entries(table, needed) for table in BY_NAME}
        acting = {name for x in tables["equations"] for name in self._pulses_of.get(x, ())}
        pulses = {
            name: replace(
                pulse,
                changes=_among(pulse.changes, tables["equations"]),
                members=_among(pulse.members, sorted(needed)),
            )
            for name, pulse in self._entries("pulses", acting).items()
        }
        rounds = _among(model.grouping.pulsed, sorted(needed))
        empty: dict[str, Any] = dict.fromkeys(
            ("costs", "constraints", "outcomes", "strategies", "uncertainty"), FrozenMap()
        )
        return replace(
            model,
            **tables,
            **empty,
            objective=None,
            pulses=FrozenMap(pulses),
            data=FrozenMap(observed),
            grouping=replace(model.grouping, families=FrozenMap(), pulsed=rounds),
        )

    def _entries(self, table: str, wanted: Collection[str]) -> Any:
        places = self._places[table]
        kept = sorted(filter(places.__contains__, wanted), key=places.__getitem__)
        return _among(getattr(self._model, table), kept)

    def _needed(self, pending: list[str]) -> set[str]:
        needed = set[str]()
        while pending:
            if (name := pending.pop()) not in needed:
                needed.add(name)
                pending += (used for each in self._formulas_of(name) for used in names(each))
                pending += self._model.grouping.pulsed.get(name, ())
        return needed

    def _formulas_of(self, name: str) -> Iterator[Expression]:
        model = self._model
        tables = [model.parameter_formulas, model.definitions, model.equations]
        tables += [model.initial_formulas, model.initial_decisions]
        tables += [model.new_infections, model.disease_free]
        yield from (table[name] for table in tables if name in table)
        if control := model.controls.get(name):
            yield from (*control.formulas.values(), *control.varying.values())
        for pulse in map(model.pulses.__getitem__, self._pulses_of.get(name, ())):
            yield from (*pulse.times, pulse.changes[name])


def _among(table: Mapping[str, Any], wanted: Iterable[str]) -> FrozenMap[Any]:
    return FrozenMap((name, table[name]) for name in wanted if name in table)
