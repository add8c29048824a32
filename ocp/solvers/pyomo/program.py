"""A discretised Pyomo model as a program for IPOPT, with nothing but what pip installs.

Pyomo's own routes need an ipopt executable or the AMPL solver library. So the model is written as
an .nl file, which CasADi reads and differentiates.
"""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from pyomo.repn.plugins.nl_writer import NLWriter

from ocp.numerics.arrays import Array, Indices, positive
from ocp.numerics.ipopt import Options
from ocp.numerics.kernel import Kernel, symbols
from ocp.solvers.pyomo.equations import PyomoModel

# IPOPT's options for a start with no multipliers, which it would otherwise move well inside the
# bounds.
COLD: Options = {
    "mu_init": 1e-6,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "slack_bound_push": 1e-6,
    "slack_bound_frac": 1e-6,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 1e12,
}


class NlProgram:
    """A Pyomo model as a Program, which starts from the values that its variables have.

    `sizes` gives the unit of variables, constraints and the objective, by id. A constraint that has
    none is measured by its largest derivative at the start, and anything else by 1.
    """

    def __init__(self, m: PyomoModel, sizes: Mapping[int, float]) -> None:
        nl = ca.NlpBuilder()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.nl"
            with path.open("w", newline="\n") as stream:
                written = NLWriter().write(
                    m,
                    stream,
                    export_defined_variables=False,
                    linear_presolve=False,
                    scale_model=False,
                    skip_trivial_constraints=False,
                )
            nl.import_nl(str(path))
        self._variables, self.constraints = written.variables, written.constraints
        self._columns = np.array([sizes.get(id(each), 1.0) for each in self._variables])
        self._unit = sizes.get(id(written.objectives[0]), 1.0)
        self.start = np.array([each.value or 0.0 for each in self._variables]) / self._columns
        self.lower, self.upper = np.array([nl.x_lb, nl.x_ub]) / self._columns

        # The reader has already negated an objective that is maximised.
        read = ca.Function("nl", [ca.vertcat(*nl.x)], [ca.vertcat(nl.f, *nl.g)])
        v = symbols("v", len(self._columns))
        values = read(v * self._columns)
        weights = symbols("weights", values.numel())
        jacobian = ca.jacobian(values[1:], v)
        hessian = ca.triu(ca.hessian(ca.dot(weights, values), v)[0])
        self.jacobian_pattern, self.hessian_pattern = _pattern(jacobian), _pattern(hessian)
        self._values = Kernel([v], [values])
        self._first = Kernel([v], [ca.gradient(values[0], v), jacobian.nz[:]])
        self._second = Kernel([v, weights], [hessian.nz[:]])

        slopes, largest = np.abs(self._first(self.start)[1]), np.zeros(len(self.constraints))
        np.maximum.at(largest, self.jacobian_pattern[0], np.nan_to_num(slopes, posinf=0))
        rows = zip(self.constraints, positive(largest).tolist(), strict=True)
        self._rows = np.array([sizes.get(id(each), slope) for each, slope in rows])
        self._sizes = np.append(self._unit, self._rows)
        self.limits = np.array(nl.g_lb) / self._rows, np.array(nl.g_ub) / self._rows

    def values(self, v: Array) -> Array:
        return np.asarray(self._values(v)[0] / self._sizes)

    def derivatives(self, v: Array) -> tuple[Array, Array]:
        gradient, jacobian = self._first(v)
        return gradient / self._unit, jacobian / self._rows[self.jacobian_pattern[0]]

    def hessian(self, v: Array, multipliers: Array) -> Array:
        return self._second(v, multipliers / self._sizes)[0]

    def load(self, v: Array, multipliers: Array) -> dict[int, float]:
        """The constraints' unscaled multipliers by id, once `v` is put into the Pyomo model."""
        for variable, value in zip(self._variables, (v * self._columns).tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        unscaled = multipliers * self._unit / self._rows
        return dict(zip(map(id, self.constraints), unscaled.tolist(), strict=True))


def _pattern(matrix: Any) -> tuple[Indices, Indices]:
    rows, columns = np.array(matrix.sparsity().get_triplet(), dtype=np.intp)
    return rows, columns
