"""The text that `ocp new` writes."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date
from itertools import starmap
from typing import Any

import tomli_w

from ocp.common.suggest import quoted
from ocp.model.loading import ModelLike, as_model
from ocp.model.schema import KEYS, TABLES

# A list that would make a longer line than this has a line for each item.
LONGEST_LINE = 400
_GUIDE = {
    "groups": 'Lists of members, or their number. A key such as "S[age]" makes a family.',
    "parameters": 'Numbers, formulas of other parameters, or { file = "rain.csv", column = "mm" }.',
    "initial": "Each state at t = 0.",
    "controls": "Bounds are [0, 1] unless min and max say otherwise; step = 7 holds a value for 7.",
    "definitions": "Named formulas, in any order.",
    "equations": "Each state's time derivative. Write every product with *.",
    "pulses": "Campaigns: at each time, the states named jump to the values of their formulas.",
    "costs": "Rates of spending, and payments at a pulse. spent(all) adds them up.",
    "constraints": "These hold at all times, or once if written with integral(...) or final(...).",
    "outcomes": "Strategies are ranked by cost against the burden that they avert.",
    "new_infections": "Each infected state, with the part of its inflow that is new infection.",
    "disease_free": "Values that apply to R0 only.",
    "strategies": "The sets of controls to compare. Without this table: every subset.",
    "data": 'Observations for "ocp fit".',
    "fit": "The parameters and initial values to estimate from the data.",
    "uncertainty": 'Distributions for "ocp uncertainty".',
    "comparisons": "Figures for the report.",
    "claims": "What a paper says, and what was found. Revise or delete these if the model changes.",
    "departures": "Where this model differs from the paper's, and why.",
}
_STARTER = """\
# An SIR epidemic to start from. Replace it with your own equations, then: ocp run THIS_FILE
{title}
time_unit = "day"
horizon = 60  # or {{ min = 30, max = 90 }} to leave it free
minimize = "integral(I + effort)"

# {parameters}
[parameters]
beta = {{ value = 0.3, label = "transmission rate", unit = "1/day", assumed = true }}
gamma = "1/10"  # recovery rate; the braces above are optional
nu = 0.05       # vaccination rate at full effort
tau = 0.1       # added recovery rate at full effort
c1 = 200        # weights of the controls in the objective
c2 = 100

# {initial}
[initial]
S = {{ value = 990, label = "susceptible", unit = "people" }}
I = {{ value = 10, label = "infectious", unit = "people" }}
R = {{ value = 0, label = "immune", unit = "people" }}

# {controls}
[controls]
u1 = "vaccination"
u2 = {{ label = "treatment", min = 0, max = 0.9 }}

# {definitions}
[definitions]
N = "S + I + R"
infections = "beta*S*I/N"
effort = "(c1*u1^2 + c2*u2^2)/2"

# {equations}
[equations]
S = "-infections - nu*u1*S"
I = "infections - (gamma + tau*u2)*I"
R = "nu*u1*S + (gamma + tau*u2)*I"

# {outcomes}
[outcomes]
cost = "integral(effort)"
burden = {{ value = "integral(infections)", label = "new infections", unit = "cases" }}

# {new_infections}
[new_infections]
I = "infections"

# {disease_free}
[disease_free]
S = 1000
R = 0

# {constraints}
# [constraints]
# doses = "integral(nu*u1*S) <= 300"

# {strategies}
# [strategies]
# vaccinate = ["u1"]
# both = ["u1", "u2"]

# {uncertainty}
# [uncertainty]
# beta = {{ distribution = "uniform", min = 0.2, max = 0.4 }}
"""


def new_file_text(name: str, source: ModelLike | None = None) -> str:
    """A commented model that solves as it stands, or a self-contained copy of `source`."""
    if source is None:
        return _STARTER.format(title=_line("title", name), **_GUIDE)
    model = as_model(source)
    document = model.to_dict()
    lines = [f"# A copy of {quoted(model.name)}. Edit it, then: ocp run THIS_FILE"]
    lines += [_line(key, document[key]) for key in KEYS if key in document]
    for table in TABLES:
        if table in document:
            lines += ["", f"# {_GUIDE[table]}", "\n\n".join(_tables(table, document[table]))]
    return "\n".join(lines) + "\n"


def _tables(name: str, entries: dict[str, Any]) -> list[str]:
    """A pulse has too many entries for one line, so each gets a table of its own."""
    if name == "pulses":
        return [_table({name: {key: {}}}, pulse) for key, pulse in entries.items()]
    return [_table({name: {}}, entries)]


def _table(heading: dict[str, Any], entries: dict[str, Any]) -> str:
    return tomli_w.dumps(heading) + "\n".join(starmap(_line, entries.items()))


def _line(key: str, value: Any) -> str:
    """One entry. tomli_w would move one in braces below the others, and so reorder the controls."""
    if isinstance(value, dict):
        inner = ", ".join(starmap(_line, value.items()))
        return f"{_line(key, 0).removesuffix('0')}{{ {inner} }}"
    text = tomli_w.dumps({key: _as_typed(value)}, indent=0).rstrip()
    one_line = text.replace("[\n", "[").replace(",\n]", "]").replace("\n", " ")
    return one_line if len(one_line) <= LONGEST_LINE else text


def _as_typed(value: Any) -> Any:
    """A document holds whole numbers as floats, and dates as text."""
    if isinstance(value, list):
        return [_as_typed(each) for each in value]
    if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value):
        with suppress(ValueError):  # a label may look like a date
            return date.fromisoformat(value)
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if whole else value
