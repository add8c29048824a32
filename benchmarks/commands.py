"""The time of whole commands, as a user waits for them.

python -m benchmarks.commands
"""

import statistics
import subprocess
import sys
import tempfile
import time

COMMANDS = {"--help": 9, "list": 9, "run seir-sei": 3, "run knowlesi-resistance": 1}


def seconds(command):
    with tempfile.TemporaryDirectory() as directory:
        began = time.perf_counter()
        arguments = [sys.executable, "-m", "ocp", *command.split()]
        subprocess.run(arguments, cwd=directory, check=True, capture_output=True)
        return time.perf_counter() - began


def main():
    print("| Command | Median time | Runs |\n|---|---|---|")
    for command, runs in COMMANDS.items():
        median = statistics.median(seconds(command) for _ in range(runs))
        print(f"| `ocp {command}` | {median:.2f} s | {runs} |", flush=True)


if __name__ == "__main__":
    main()
