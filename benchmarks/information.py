"""The error of the EVPPI, on choices between a net benefit and 0 that have exact ones.

python -m benchmarks.information
"""

import numpy as np
from scipy.stats import norm, qmc

from ocp.analysis.uncertainty.information import evppi

SEEDS, SAMPLES = 40, (200, 1000)


def loss_integral(mean, sd):
    """E max(0, X) - max(0, E X) for a normal X."""
    z = abs(mean) / sd
    return sd * (norm.pdf(z) - z * norm.sf(z))


EXACT = {"p1": loss_integral(1, 1), "p2": loss_integral(1, 2), "x": 2 * norm.pdf(1)}


def estimates(samples, seed):
    first, second = norm.ppf(qmc.LatinHypercube(2, rng=seed).random(samples)).T
    choices = [
        ({"p1": 1 + first, "p2": 2 * second}, 1 + first - 2 * second),
        ({"x": first}, first**2 - 1),
    ]
    found = (evppi(inputs, np.column_stack([0 * net, net]), {}) for inputs, net in choices)
    return {name: each.value for by_name in found for name, each in by_name.items()}


def main():
    runs = [[estimates(samples, seed) for seed in range(SEEDS)] for samples in SAMPLES]
    print("| Name | Exact |", " | ".join(f"RMS error, {each} samples" for each in SAMPLES), "|")
    print("|---" * (2 + len(SAMPLES)) + "|")
    for name, exact in EXACT.items():
        errors = (np.sqrt(np.mean([(each[name] - exact) ** 2 for each in run])) for run in runs)
        print(f"| {name} | {exact:.4f} |", " | ".join(f"{each:.4f}" for each in errors), "|")


if __name__ == "__main__":
    main()
