"""The time of whole commands, as a user waits for them.

    python -m benchmarks.commands [--baseline CHECKOUT] [WORD ...]

With a baseline, the other checkout's commands take turns with this one's. Words choose commands.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.uncertainty import SCENARIO

ROOT = Path(__file__).parents[1]
COMMANDS = {
    "--help": 9,
    "list": 9,
    "run seir-sei": 9,
    "run knowlesi-resistance": 3,
    "uncertainty scenario.toml --samples 100": 3,
    "budget drug-resistance": 3,
}


def seconds(command, checkout):
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "scenario.toml").write_text(SCENARIO)
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        arguments, began = [sys.executable, "-m", "ocp", *command.split()], time.perf_counter()
        subprocess.run(arguments, cwd=directory, env=environment, check=True, capture_output=True)
        return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*")
    parser.add_argument("--baseline", type=Path)
    options = parser.parse_args()
    checkouts = [ROOT, *filter(None, [options.baseline])]
    print(
        "| Command | Runs | Median time |" + " Baseline | Times faster |" * bool(options.baseline)
    )
    print("|---" * (1 + 2 * len(checkouts)) + "|")
    for command, runs in COMMANDS.items():
        if any(word in command for word in options.words or [""]):
            turns = [[seconds(command, each) for each in checkouts] for _ in range(runs)]
            ours, *theirs = map(statistics.median, zip(*turns, strict=True))
            beside = "".join(f" {each:.3g} s | {each / ours:.2f} |" for each in theirs)
            print(f"| `ocp {command}` | {runs} | {ours:.3g} s |{beside}", flush=True)


if __name__ == "__main__":
    main()
