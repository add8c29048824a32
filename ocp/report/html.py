"""The HTML templates. They escape every value that they are given."""

from __future__ import annotations

from functools import cache
from typing import Any

import jinja2

from ocp.report.text import number, printable


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ocp.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment


def render(template: str, **values: Any) -> str:
    return printable(_environment().get_template(template).render(values))
