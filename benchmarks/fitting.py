"""Whether `ocp.fit` finds the best fit, how its intervals cover, and its speed beside SciPy's.

    python -m benchmarks.fitting generated [--sets 200] [--seed 0] [--only N ...]
    python -m benchmarks.fitting coverage [--sets 200]
    python -m benchmarks.fitting speed
    python -m benchmarks.fitting districts [--counts 6 20 60] [--seed 0] [--draws]

The data are synthetic, from models that SciPy integrates. The exit status is 1 if a verified fit
is wrong, if an interval covers its true value less than 92% or more than 98% of the time, if
ocp is slower, or if a fit of districts is unverified or takes over 3 processor seconds for each.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections import Counter

import numpy as np
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import ocp
from benchmarks.independent.fits import Problem
from ocp.analysis.fitting.search import search

N, BETA, GAMMA, SEEDS, K = 10_000, 0.5, 0.25, 10, 20
GUESS = (1.0, 0.1)
TIGHT = {"rtol": 1e-8, "atol": 1e-8}  # what it takes to get four digits of the estimates
# Log-likelihoods that differ by more than the first of these disagree. A limit is too narrow if the
# fall in log-likelihood there is short of 1.92 by more than the second.
SAME, NARROW = 0.01, 0.05
SECONDS_A_DISTRICT = 3


def fault(problem, fit):
    """Why a fit is wrong by SciPy's likelihood, or "" if it is right."""
    estimates = {name: each.value for name, each in fit.estimates.items()}
    if not abs((again := problem.log_likelihood(estimates)) - fit.log_likelihood) <= SAME:
        return f"the log-likelihood at its estimates is {again:.4f}"
    truth = {name: problem.truth[name] for name in problem.fitted}
    if (best := problem.maximum(truth)) > fit.log_likelihood + SAME:
        return f"from the true values SciPy reaches {best:.4f}"
    lowest = fit.log_likelihood - fit.dispersion * (stats.chi2.ppf(0.95, 1) / 2 - NARROW)
    if problem.log_likelihood(truth) > lowest:
        for name, each in fit.estimates.items():
            if not (each.low or -np.inf) <= truth[name] <= (each.high or np.inf):
                return f"the true values fit, but {name} is outside its limits"
    limits = [(n, end) for n, e in fit.estimates.items() for end in (e.low, e.high) if end]
    if limits:  # one of them is tried, since each costs as much as a fit
        name, limit = limits[len(problem.times) % len(limits)]
        if (at_limit := problem.maximum(estimates | {name: limit}, [name])) > lowest:
            return f"at the limit {name} = {limit:.5g} SciPy reaches {at_limit:.4f}"
    return ""


def generated(seed, indices):
    """Fits with each noise, from guesses and bounds that are off by orders of magnitude."""
    counts, seconds = Counter(), []
    for index in indices:
        problem, started = Problem(seed, index), time.process_time()
        try:
            fit = ocp.fit(problem.document)
        except ocp.InputError as error:
            verdict, detail = "refused", str(error)
        else:
            detail = (
                f"{fit.log_likelihood:.4f}, {fit.evidence.reached}/{fit.evidence.starts} starts"
            )
            verdict = "right" if fit.verified else "unverified"
        seconds.append(time.process_time() - started)
        with np.errstate(all="ignore"):
            if verdict != "refused" and (why := fault(problem, fit)):
                verdict, detail = "wrong" if fit.verified else verdict, f"{detail}; {why}"
        counts[verdict] += 1
        name = problem.document["name"]
        print(
            f"{name:13} {problem.noise:18} {verdict:10} {seconds[-1]:5.1f} s  {detail}", flush=True
        )
    print(", ".join(f"{counts[n]} {n}" for n in ("right", "wrong", "unverified", "refused")))
    print(f"Processor time of a fit: median {np.median(seconds):.2f} s, most {max(seconds):.1f} s")
    return not counts["wrong"]


def epidemic(rates, times, **tolerances):
    """S and I at `times`."""

    def sir(_, y):
        new = rates[0] * y[0] * y[1] / N
        return [-new, new - rates[1] * y[1]]

    return solve_ivp(sir, (0, times[-1]), [N - SEEDS, SEEDS], t_eval=times, **tolerances).y


def model(data, guess, fitted):
    return ocp.load(
        {
            "parameters": dict(zip(("beta", "gamma", "I0"), (*guess, SEEDS), strict=True)),
            "initial": {"S": f"{N} - I0", "I": "I0"},
            "definitions": {"new": f"beta*S*I/{N}"},
            "equations": {"S": "-new", "I": "new - gamma*I"},
            "new_infections": {"I": "new"} if "I0" in fitted else {},
            "data": {"cases": data},
            "fit": {name: {} for name in fitted},
        }
    )


def coverage(sets):
    """Sixty daily counts with negative binomial noise. Each guess is up to ten times off."""
    days, random = np.arange(61.0), np.random.default_rng(0)
    means = -np.diff(epidemic((BETA, GAMMA), days, rtol=1e-11, atol=1e-11)[0])
    truth = {"beta": BETA, "gamma": GAMMA, "I0": SEEDS, "cases.k": K, "R0": BETA / GAMMA}
    covered, started = Counter(), time.process_time()
    for _ in range(sets):
        counts = random.negative_binomial(K, K / (K + means))
        data = {
            "times": days[1:],
            "values": counts,
            "incidence": "new",
            "noise": "negative_binomial",
        }
        guess = np.array([BETA, GAMMA]) * 10 ** random.uniform(-1, 1, 2)
        fit = ocp.fit(model(data, guess, ("beta", "gamma", "I0")))
        covered["verified"] += fit.verified
        for name, each in {**fit.estimates, "R0": fit.r0}.items():
            covered[name] += (each.low or 0) <= truth[name] <= (each.high or np.inf)
            covered["open"] += not each.identifiable
    for name in truth:
        print(f"{name:8} {covered[name] / sets:.1%}")
    seconds = (time.process_time() - started) / sets
    print(f"{covered['verified']} of {sets} verified, {covered['open']} open, {seconds:.2f} s each")
    return all(0.92 <= covered[name] / sets <= 0.98 for name in truth)


def speed():
    """Thirty values of prevalence with normal noise."""
    times = np.arange(2.0, 61, 2)
    values = np.random.default_rng(0).normal(epidemic((BETA, GAMMA), times, **TIGHT)[1], 30)
    data = {"times": times, "values": values, "value": "I", "noise": "normal"}

    def errors(rates, tolerances=TIGHT):
        return epidemic(rates, times, **tolerances)[1] - values

    def scipy_estimates(tolerances=TIGHT, guess=GUESS):
        return optimize.least_squares(errors, guess, bounds=(0, np.inf), args=(tolerances,))

    def scipy_whole():
        guesses = GUESS * 10 ** np.random.default_rng(0).uniform(-1, 1, (7, 2))
        fits = [scipy_estimates(guess=each) for each in (GUESS, *guesses)]
        best = min(fits, key=lambda each: each.cost)

        def excess(value, index):
            other = optimize.least_squares(
                lambda x: errors(np.insert(x, index, value)), np.delete(best.x, index)
            )
            return len(times) * np.log(other.cost / best.cost) - stats.chi2.ppf(0.95, 1)

        return [
            optimize.brentq(excess, value, value * factor, (index,), rtol=1e-5)
            for index, value in enumerate(best.x)
            for factor in (0.9, 1.1)
        ]

    def ocp_estimates():
        return np.exp(search(model(data, GUESS, ("beta", "gamma")), 1, 0).best.z[:2])

    def ocp_whole():
        found = ocp.fit(model(data, GUESS, ("beta", "gamma"))).estimates
        return [limit for n in ("beta", "gamma") for limit in (found[n].low, found[n].high)]

    def timed(title, job):
        seconds = []
        for _ in range(3):
            started, answer = time.process_time(), job()
            seconds.append(time.process_time() - started)
        print(f"{title:52}{min(seconds):7.3f} s  {np.round(answer, 6)}")
        return min(seconds)

    timed("One start: SciPy, default tolerances", lambda: scipy_estimates({}).x)
    theirs = timed("One start: SciPy, rtol 1e-8", lambda: scipy_estimates().x)
    ours = timed("One start: ocp, with compilation", ocp_estimates)
    their_whole = timed("Eight starts and profile limits: SciPy, rtol 1e-8", scipy_whole)
    our_whole = timed("Its search and profile limits: ocp.fit", ocp_whole)
    return ours < theirs and our_whole < their_whole


def country(count, seed):
    """A seasonal malaria model of so many districts with 36 monthly counts each, and its truth."""
    random, months = np.random.default_rng(seed), np.linspace(0, 1095, 37)
    people, wettest = random.uniform(5e4, 6e5, count), random.uniform(200, 260, count)
    density = np.exp(random.uniform(np.log(12), np.log(60), count))

    def rates(t, y):
        children, adults, vectors, _ = y.reshape(4, count)
        bites = 0.25 * density * np.exp(1.5 * (np.cos(2 * np.pi * (t - wettest) / 365) - 0.3))
        young, old = 0.09 * bites * vectors * (1 - children), 0.045 * bites * vectors * (1 - adults)
        fed = 0.025 * (0.18 * children + 0.82 * adults) * (0.37 - vectors)
        cases = people * (0.06 * young + 0.12 * old)
        return np.r_[
            0.6 * young - children / 150, 0.8 * old - adults / 110, fed - 0.1 * vectors, cases
        ]

    start = np.repeat([0.2, 0.2, 0.01, 0], count)
    course = solve_ivp(rates, (-1095, 1095), start, t_eval=months, **TIGHT).y
    counts = random.negative_binomial(K, K / (K + np.diff(course[-count:])))
    names = [f"d{k}" for k in range(count)]
    series = {"times": months[1:], "noise": "negative_binomial", "k": "k"}
    document = {
        "horizon": 1095,
        "run_in": 1095,
        "groups": {"d": names},
        "parameters": {"people[d]": people, "wettest[d]": wettest, "density[d]": 30, "k": 5},
        "initial": {"C[d]": 0.2, "A[d]": 0.2, "Z[d]": 0.01},
        "definitions": {
            "bites[d]": "0.25*density[d]*exp(1.5*(cos(2*pi*(t - wettest[d])/365) - 0.3))",
            "young[d]": "0.09*bites[d]*Z[d]*(1 - C[d])",
            "old[d]": "0.045*bites[d]*Z[d]*(1 - A[d])",
            "reported[d]": "people[d]*(0.06*young[d] + 0.12*old[d])",
        },
        "equations": {
            "C[d]": "0.6*young[d] - C[d]/150",
            "A[d]": "0.8*old[d] - A[d]/110",
            "Z[d]": "0.025*(0.18*C[d] + 0.82*A[d])*(0.37 - Z[d]) - 0.1*Z[d]",
        },
        "data": {
            f"cases_{name}": {**series, "values": own, "incidence": f"reported[{name}]"}
            for name, own in zip(names, counts, strict=True)
        },
        "fit": {"density[d]": {"min": 5, "max": 200}, "k": {}},
    }
    return document, {f"density_{n}": x for n, x in zip(names, density, strict=True)} | {"k": K}


def districts(counts, seed, draws):
    """Each district's mosquito density and one shared k, with default options."""
    passed = True
    for count in counts:
        (document, truth), started = country(count, seed), time.process_time()
        fit = ocp.fit(document)
        seconds = time.process_time() - started
        held = sum((e.low or 0) <= truth[n] <= (e.high or np.inf) for n, e in fit.estimates.items())
        line = f"{count:4} districts: {seconds:6.1f} s, {'' if fit.verified else 'not '}verified"
        line += f", {held} of {len(truth)} intervals hold the true value"
        if draws:
            line += f"; {len(fit.draws.get('k', ()))} draws"
            line += f" in {time.process_time() - started - seconds:.1f} s more"
        print(line, flush=True)
        passed &= fit.verified and seconds <= SECONDS_A_DISTRICT * count
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("generated", "coverage", "speed", "districts"))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", metavar="N", help="these problems alone")
    parser.add_argument("--counts", type=int, nargs="+", default=[6, 20, 60], help="of districts")
    parser.add_argument("--draws", action="store_true", help="time the districts' draws too")
    arguments = parser.parse_args()
    if arguments.what == "districts":
        sys.exit(not districts(arguments.counts, arguments.seed, arguments.draws))
    if arguments.what == "generated":
        sys.exit(not generated(arguments.seed, arguments.only or range(arguments.sets)))
    sys.exit(not (coverage(arguments.sets) if arguments.what == "coverage" else speed()))
