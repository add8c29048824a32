"""Documents of ocp 0.1.0, rewritten so that they keep the meaning that they were computed with.

Each step leaves its own result unchanged, since results keep their version when saved again.
"""

from __future__ import annotations

import math
import operator
import re
from typing import Any

from ocp.common.provenance import Origins
from ocp.expr.functions import FLOATS
from ocp.expr.tree import calls, evaluate, to_text
from ocp.model import series
from ocp.model.counters import running_totals
from ocp.model.documents import Document
from ocp.model.schema import Place, merge, with_formulas
from ocp.model.screening import ISO_DATE
from ocp.model.specification import Specification
from ocp.tables.dates import iso

FIRST_VERSION = "0.1.0"
# How that version began every fitted.toml.
FIRST_FIT = "# Written by ocp fit. The log-likelihood is "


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
    # A state that its own equation uses is no counter.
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
