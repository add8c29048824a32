"""An adjoints file as the formulas of a sweep."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from ocp.analysis.checking.adjoint_file import read_claims
from ocp.analysis.checking.claims import MARKS, Claims
from ocp.analysis.symbolic.derivation import DerivationData, derivation_of
from ocp.common.suggest import listed
from ocp.errors import InputError
from ocp.expr.tree import COMPARISONS, Expression, calls, names_used, written_out
from ocp.model.model import Model
from ocp.solvers.sweeps.settings import Formula, Printed


def read_printed(model: Model, path: str | os.PathLike[str]) -> Printed:
    """The file's formulas, all in use. Raises InputError unless it has every state's adjoint."""
    derivation = derivation_of(model)
    claims = read_claims(path, derivation)
    if missing := [state for state in model.equations if state not in claims.adjoints]:
        raise InputError(
            f"{path}: a sweep needs every adjoint equation, and there is none for "
            f"{listed(missing)}. `ocp derive` prints the exact ones."
        )
    formulas = tuple(_formulas(derivation, claims))
    return Printed(
        Path(path).name,
        formulas,
        (True,) * len(formulas),
        tuple(derivation.costates[state] for state in model.equations),
        tuple(derivation.weights.items()),
        tuple(derivation.slopes.items()),
        tuple(claims.definitions.items()),
    )


def _formulas(derivation: DerivationData, claims: Claims) -> Iterator[Formula]:
    """The claims that a sweep evaluates."""

    def is_switching_function(control: str, written: Expression) -> bool:
        """A linear control's bang-bang value, unlike that, tests the costates."""
        tests = calls(written_out(written, claims.definitions), *COMPARISONS, "sign", "step")
        tested = names_used(tests, {}).intersection(derivation.costates.values())
        return derivation.controls[control].kind == "linear" and not tested

    yield from (Formula("adjoint", state, each) for state, each in claims.adjoints.items())
    for name, each in claims.controls.items():
        yield Formula("gradient" if is_switching_function(name, each) else "control", name, each)
    finals = {f"final({costate})": state for state, costate in derivation.costates.items()}
    for condition in (each for each in claims.conditions if not calls(each.written, *MARKS)):
        if condition.name in finals:
            yield Formula("final", finals[condition.name], condition.written)
        elif condition.control and condition.control not in claims.controls:
            yield Formula("gradient", condition.control, condition.written)
