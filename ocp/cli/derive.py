"""`ocp derive`: the necessary conditions, as text or LaTeX."""

from __future__ import annotations

from enum import StrEnum
from typing import Annotated

import typer

from ocp.cli import options, output, terminal


class Format(StrEnum):
    text = "text"
    latex = "latex"


def derive(
    source: options.Source,
    form: Annotated[
        Format, typer.Option("--format", help="Plain text, or a whole LaTeX document.")
    ] = Format.text,
    changes: options.Set = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Write out the Hamiltonian, the adjoint equations and the optimal controls."""
    model = options.load_model(source, changes)

    from ocp.analysis.symbolic.derivation import derive as conditions
    from ocp.analysis.symbolic.present import (
        check_directory,
        derivation_latex,
        derivation_text,
        document,
    )
    from ocp.report.render.files import write

    if out is not None:
        check_directory(out, model)
    derivation = conditions(model)
    names = [] if out is None else write(document(derivation), out)
    if json:
        terminal.print_json(derivation.to_dict())
    elif names:
        terminal.say(output.written(names, out), wrap=False)
    else:
        text = derivation_latex if form is Format.latex else derivation_text
        print(text(derivation), end="")
