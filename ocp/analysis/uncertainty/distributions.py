"""The distributions of [uncertainty], and Latin hypercube samples from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ocp.common.frozen import FrozenMap
from ocp.common.provenance import entry_name
from ocp.common.suggest import did_you_mean, quoted, suggestion
from ocp.errors import InputError
from ocp.model.draws import Column
from ocp.model.model import Model
from ocp.model.sections import Distribution
from ocp.numerics.arrays import Array, Indices
from ocp.numerics.batches import set_apart, shape_of

Quantiles: TypeAlias = Callable[[Array], Array]

# The ways to state each family. Those that lack min and max may add either.
FORMS = {
    "uniform": (("min", "max"),),
    "triangular": (("min", "mode", "max"),),
    "normal": (("mean", "sd"),),
    "lognormal": (("mean", "sd"), ("mu", "sigma"), ("median", "sigma")),
    "beta": (("alpha", "beta"), ("mean", "sd")),
    "gamma": (("shape", "scale"), ("shape", "rate"), ("mean", "sd")),
}
_SYNONYMS = {"std": "sd", "stdev": "sd", "meanlog": "mu", "sdlog": "sigma", "peak": "mode"}
_SYNONYMS |= {"low": "min", "lower": "min", "high": "max", "upper": "max"}
_SYNONYMS |= {"a": "alpha", "b": "beta", "shape1": "alpha", "shape2": "beta"}
# A truncation that keeps less of the probability than this is a slip, such as of units.
LEAST_MASS = 1e-6


def latin_hypercube(model: Model, samples: int, seed: int) -> dict[str, Array]:
    """Values of each uncertain name: one in each of `samples` equally likely ranges.

    The columns of a table of draws count as one name, so that its rows stay whole.
    """
    if not model.uncertainty:
        name, value = next(iter({**model.parameters, **model.initial}.items()))
        low, high = sorted((0.8 * value, 1.2 * value or 1))
        raise model.error(
            "[uncertainty]",
            "nothing is uncertain. A value that --set or a scenario gives is no longer drawn. "
            "Add the table, to the file or to a scenario, with lines like "
            f'{name} = {{ distribution = "uniform", min = {low:.3g}, max = {high:.3g} }}.',
        )
    from scipy.stats import qmc

    entry_of = {n: d.table if isinstance(d, Column) else n for n, d in model.uncertainty.items()}
    entries = list(dict.fromkeys(entry_of.values()))
    hypercube = qmc.LatinHypercube(len(entries), rng=seed).random(samples)
    shares = dict(zip(entries, hypercube.T, strict=True))
    draws = {}
    for name, distribution in model.uncertainty.items():
        if isinstance(distribution, Column):
            rows = _rows(shares[entry_of[name]], len(distribution.draws))
            draws[name] = np.array(distribution.draws)[rows]
            continue
        try:
            with np.errstate(all="ignore"):
                draws[name] = quantiles(distribution)(shares[name])
            if not np.isfinite(draws[name]).all():
                raise OverflowError
        except InputError as error:
            raise model.error(entry_name("uncertainty", name), str(error)) from None
        except ArithmeticError:
            problem = "its values are beyond the range of numbers. Check the arguments."
            raise model.error(entry_name("uncertainty", name), problem) from None
    return draws


def draws_of(model: Model, samples: int, seed: int) -> list[Mapping[str, float]]:
    """The `latin_hypercube` by sample: the value of each uncertain name in each."""
    columns = latin_hypercube(model, samples, seed)
    return [FrozenMap((n, float(each[k])) for n, each in columns.items()) for k in range(samples)]


def _rows(shares: Array, count: int) -> Indices:
    """A systematic sample of `count` rows, in the order of `shares`.

    No row is used twice until all have been used once.
    """
    samples = len(shares)
    ranks, offset = np.argsort(np.argsort(shares)), int(shares.min() * samples * count)
    return np.asarray((ranks * count + min(offset, count - 1)) // samples)


def drawn_model(model: Model, values: Mapping[str, float]) -> Model:
    """The model at one sample's values."""
    check_signs(model, values)
    return model.at_values(values)


def check_signs(model: Model, values: Mapping[str, Any]) -> None:
    """Refuse a rate or a population that is drawn negative, or set it apart from its batch.

    Such equations can often be solved, but the answer would describe no epidemic.
    """
    nominal, negative = {**model.parameters, **model.initial}, {}
    for name, value in values.items():
        given = model.uncertainty[name].arguments
        if nominal[name] >= 0 and "min" not in given and given.get("mean", 0.0) > 0:
            negative[name] = np.less(value, 0)
    set_apart(np.any([*negative.values()], axis=0), shape_of(values.values()))
    for name, value in values.items():
        if np.any(negative.get(name, False)):
            raise model.error(
                entry_name("uncertainty", name),
                f"the draw {value:.4g} is negative. Add min = 0, or a negative min if {name} "
                "may change sign.",
            )


def quantiles(distribution: Distribution) -> Quantiles:
    """The inverse of the distribution function."""
    family, given = distribution.family, distribution.arguments
    _check_form(family, given)
    ends = (0.0, 1.0) if family == "beta" else (-math.inf, math.inf)
    low, high = given.get("min", ends[0]), given.get("max", ends[1])
    _check_values(family, given, low, high)
    if low == high or 0 in (given.get("sd"), given.get("sigma")):
        value = low if low == high else given.get("mean") or given.get("median", 0.0)
        value = math.exp(given["mu"]) if "mu" in given and low < high else value
        return lambda shares: np.full_like(shares, min(max(value, low), high))
    law = _law(family, given, low, high)
    below, above = law.cdf([low, high])
    if above - below < LEAST_MASS:
        raise InputError("almost none of the distribution lies between min and max. Widen them.")
    return lambda shares: np.clip(law.ppf(below + (above - below) * shares), low, high)


def _check_form(family: str, given: Mapping[str, float]) -> None:
    if family not in FORMS:
        raise InputError(f"unknown distribution {quoted(family)}.{suggestion(family, FORMS)}")
    forms = FORMS[family]
    if any(set(form) <= set(given) <= {*form, "min", "max"} for form in forms):
        return
    known = ["min", "max", *(key for form in forms for key in form)]
    advice = f"A {family} distribution takes {', or '.join(' and '.join(f) for f in forms)}."
    for key in given:
        if key not in known:
            hint = did_you_mean(_SYNONYMS.get(key, key), known)
            raise InputError(f"unknown key {quoted(key)}.{hint} {advice}")
    raise InputError(f"found {', '.join(given) or 'no arguments'}. {advice}")


def _check_values(family: str, given: Mapping[str, float], low: float, high: float) -> None:
    if low > high:
        raise InputError(f"min = {low:g} is above max = {high:g}. Swap or mend them.")
    positive = ["median", "alpha", "beta", "shape", "scale", "rate"]
    positive += ["mean"] * (family in ("lognormal", "gamma"))
    for key, value in given.items():
        if key in positive and value <= 0:
            raise InputError(f"{key} is {value:g}. Give a number above 0.")
        if key in ("sd", "sigma") and value < 0:
            raise InputError(f"{key} is {value:g}. A spread cannot be negative.")
    centre = {"triangular": "mode", "beta": "mean"}.get(family, "")
    if centre in given and not low <= given[centre] <= high:
        raise InputError(
            f"{centre} = {given[centre]:g} lies outside min = {low:g} to max = {high:g}. "
            "Mend it, or give other ends."
        )


def _law(family: str, given: Mapping[str, float], low: float, high: float) -> Any:
    """SciPy's distribution, before any truncation."""
    from scipy import stats

    width, mean, sd = high - low, given.get("mean", math.nan), given.get("sd", math.nan)
    moments = "mean" in given
    if family == "uniform":
        return stats.uniform(low, width)
    if family == "triangular":
        return stats.triang((given["mode"] - low) / width, low, width)
    if family == "normal":
        return stats.norm(mean, sd)
    if family == "lognormal":
        if moments:
            variance = math.log1p((sd / mean) ** 2)
            return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))
        return stats.lognorm(given["sigma"], scale=given.get("median") or math.exp(given["mu"]))
    if family == "gamma":
        if moments:
            return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
        return stats.gamma(given["shape"], scale=given.get("scale") or 1 / given["rate"])
    if not moments:
        return stats.beta(given["alpha"], given["beta"], low, width)
    widest = math.sqrt((mean - low) * (high - mean))
    if sd >= widest:
        raise InputError(f"sd is {sd:g}. With this mean, a beta's must be below {widest:.4g}.")
    total, share = (widest / sd) ** 2 - 1, (mean - low) / width
    return stats.beta(share * total, (1 - share) * total, low, width)
