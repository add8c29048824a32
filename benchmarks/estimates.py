"""The true error beside its estimate, on the problems of examples/exact.

python -m benchmarks.estimates
"""

from pathlib import Path

import ocp
from ocp.analysis.single.run import attempt

TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)


def main():
    print("| Problem |", " | ".join(f"`--tol {tol:.0e}`" for tol in TOLERANCES), "|")
    print("|---" * (len(TOLERANCES) + 1) + "|")
    for path in sorted((Path(__file__).parents[1] / "examples" / "exact").glob("*.toml")):
        cells = []
        for tol in TOLERANCES:
            found = attempt(ocp.load(path), tol=tol)
            error = abs(found.objective / found.outcomes["exact"] - 1)
            cell = f"{error:.0e} / {found.error_estimate:.0e}"
            cells.append(cell if found.status == "optimal" else f"{cell}, {found.status}")
        print(f"| {path.stem} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
