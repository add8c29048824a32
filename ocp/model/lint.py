"""Warnings about a model that is valid, but probably not what its author meant."""

from __future__ import annotations

from collections.abc import Iterator

from ocp.common.suggest import did_you_mean
from ocp.model.draws import unused_columns
from ocp.model.model import Model
from ocp.model.positivity import negative_populations
from ocp.model.schema import entry_name
from ocp.model.scope import names_used
from ocp.model.usage import formulas

# The most unused parameters to report. Finding a spelling suggestion for each is slow.
MOST_UNUSED = 10


def warnings(model: Model) -> list[str]:
    """Each warning as one line, with the file, the entry and what to do."""
    found = [*_idle_controls(model), *negative_populations(model), *_unused_parameters(model)]
    found += [
        (entry_name("pulses", name), "it comes after the horizon, so it has no effect.")
        for name, pulse in model.pulses.items()
        if not pulse.times
    ]
    found += unused_columns(model.uncertainty, [*model.parameters, *model.initial])
    return [*model.notes, *(str(model.error(entry, problem)) for entry, problem in found)]


def _idle_controls(model: Model) -> Iterator[tuple[str, str]]:
    changes = [*model.equations.values(), *model.initial_decisions.values()]
    for pulse in model.pulses.values():
        changes += [*pulse.times, *pulse.changes.values()]
    acting = names_used(changes, model.definitions) | model.grouping.pulsed_values
    for name in model.controls:
        if name not in acting:
            yield (
                entry_name("controls", name),
                "this control appears in no equation, so it cannot change any state. "
                "Use it in [equations], or remove it.",
            )


def _unused_parameters(model: Model) -> Iterator[tuple[str, str]]:
    """Parameters that no formula uses. In a scenario, one is usually a misspelt override."""
    written = [*(each for _, each in formulas(model)), *model.parameter_formulas.values()]
    used = names_used(written, {}) | model.used_in_settings
    declared = [*model.parameters, *model.series]
    # A family may rightly have spare members, such as the rate of ageing out of the last group.
    families = model.grouping.together(declared).values()
    unused = [
        names[0]
        for names in families
        if used.isdisjoint(names) and not model.inherits(entry_name("parameters", names[0]))
    ]
    for name in unused[:MOST_UNUSED]:
        advice = did_you_mean(name, [n for n in (*declared, *model.initial) if n in used])
        yield (
            entry_name("parameters", name),
            f"no formula uses this parameter, so it has no effect.{advice or ' Use or remove it.'}",
        )
