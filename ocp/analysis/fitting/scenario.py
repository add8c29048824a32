"""The files that carry a fit into other commands."""

from __future__ import annotations

from typing import Any

import tomli_w

from ocp.analysis.fitting.findings import draw_table, residual_table
from ocp.analysis.fitting.result import FitData
from ocp.common.limits import MAX_MODEL_BYTES
from ocp.model.draws import Column
from ocp.model.model import Model
from ocp.model.sections import FIXED
from ocp.model.template import new_file_text

SCENARIO, DRAWS, COPY, RESIDUALS = "fitted.toml", "draws.csv", "fit-model.toml", "residuals.csv"
NAMES = (SCENARIO, DRAWS, COPY, RESIDUALS)
ENTRY = "fitted"


def files(fit: FitData) -> dict[str, str]:
    """The text of each file. They need no other, since the copy of the model holds its tables."""
    texts = {
        SCENARIO: _scenario(fit),
        COPY: copy_of(fit.original),
        RESIDUALS: residual_table(fit).csv(),
    }
    if fit.draws:
        texts[DRAWS] = draw_table(fit).csv()
    return texts


def copy_of(model: Model) -> str:
    """The model as one file. It is refused if that could not be read back."""
    text = new_file_text(model.name, model)
    if (size := len(text.encode())) > MAX_MODEL_BYTES:
        raise model.error(
            "",
            f"with its tables it takes {size / 1e6:.1f} MB, and a fit's folder can hold a model of "
            f"{MAX_MODEL_BYTES / 1e6:g} MB. Shorten its time series, or leave out --out.",
        )
    return text


def _superseded(model: Model) -> dict[str, Any]:
    """Entries of [uncertainty] that undo what the model said of its unknowns before the fit."""
    entries: dict[str, Any] = {}
    for name in model.fit:
        if isinstance(drawn := model.uncertainty.get(name), Column):
            others = {
                other: list(each.draws)
                for other, each in model.uncertainty.items()
                if isinstance(each, Column) and each.table == drawn.table and other not in model.fit
            }
            entries[drawn.table] = {"draws": others} if others else False
        elif drawn:  # which may be a family's entry, so it cannot simply be removed
            entries[name] = {"distribution": FIXED}
    return entries


def _scenario(fit: FitData) -> str:
    model = fit.original
    document: dict[str, Any] = {"model": COPY}
    for name in model.fit:
        table = "parameters" if name in model.parameters else "initial"
        document.setdefault(table, {})[name] = fit.estimates[name].value
    entries = _superseded(model)
    if fit.draws:
        entry, written = ENTRY, model.to_dict().get("uncertainty", {})
        while entries.get(entry, entry in written):
            entry += "_"
        entries[entry] = {"file": DRAWS}
    if entries:
        document["uncertainty"] = entries
    # Loading knows the fits of version 0.1.0 by their first line, so this one must differ.
    heading = [f"# The estimates of ocp fit, with a log-likelihood of {fit.log_likelihood:.6f}."]
    if not fit.verified:
        heading.append("# This fit is not verified.")
    if loose := [name for name in model.fit if not fit.estimates[name].identifiable]:
        heading.append(f"# Not determined by the data: {', '.join(loose)}.")
    return "\n".join([*heading, tomli_w.dumps(document)])
