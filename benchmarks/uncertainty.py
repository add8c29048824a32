"""Time and memory of `ocp uncertainty` on the 15 seir-sei strategies, on 2 cores and on 1.

    python -m benchmarks.uncertainty [--samples 200]

Each run is the whole command, report included, in a fresh directory. A short run comes first, so
that the growth of memory with the samples shows. Needs Linux, for pinning to cores and for /proc.
The exit status is 1 if a sample fails, or if the results depend on the number of cores.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

# One of each family, about the model's own values.
SCENARIO = """
model = "seir-sei"
[uncertainty]
b = { distribution = "uniform", min = 0.25, max = 0.55 }
beta_h = { distribution = "beta", mean = 0.9, sd = 0.05 }
beta_v = { distribution = "triangular", min = 0.6, mode = 0.8, max = 0.95 }
mu_v = { distribution = "lognormal", mean = 0.0714, sd = 0.015 }
c = { distribution = "gamma", mean = 0.1, sd = 0.03 }
d1 = { distribution = "normal", mean = 0.1, sd = 0.02, min = 0 }
"""
POLL = 0.25  # seconds between readings of memory


@dataclass(frozen=True)
class Run:
    samples: int
    cores: int
    seconds: float
    main: float  # peak resident memory, in MB
    worker: float
    together: float
    results: dict


def memory(pid: int) -> dict[int, tuple[float, float]]:
    """The resident and the peak memory, in MB, of a process and of its children."""
    found = {}
    with suppress(OSError, KeyError):  # it may end as we read
        sizes = dict(re.findall(r"(Vm\w+):\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text()))
        found[pid] = int(sizes["VmRSS"]) / 1024, int(sizes["VmHWM"]) / 1024
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            found |= memory(int(child))
    return found


def measure(samples: int, cores: list[int]) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "scenario.toml").write_text(SCENARIO)
        line = f"uncertainty scenario.toml --samples {samples} --jobs {len(cores)} --out out"
        peaks, together, started = {}, 0.0, time.perf_counter()
        with subprocess.Popen(
            [sys.executable, "-m", "ocp", *line.split()],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            preexec_fn=partial(os.sched_setaffinity, 0, cores),
        ) as process:
            while process.returncode is None:
                now = memory(process.pid)
                peaks |= {pid: peak for pid, (_, peak) in now.items()}
                together = max(together, sum(resident for resident, _ in now.values()))
                with suppress(subprocess.TimeoutExpired):
                    process.wait(POLL)
        seconds = time.perf_counter() - started
        written = Path(folder, "out", "uncertainty.json")
        if not written.exists():
            sys.exit(f"ocp {line} ended with status {process.returncode}.")
        results = json.loads(written.read_text())
    del results["seconds"]
    main = peaks.pop(process.pid)
    return Run(
        samples, len(cores), seconds, main, max(peaks.values(), default=0), together, results
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=200)
    samples = parser.parse_args().samples
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2 or samples < 2:
        parser.error("this needs 2 cores, and 2 samples or more")
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{processor[1] if processor else platform.machine()}, load {os.getloadavg()[0]:.1f}\n")
    short = measure(max(1, samples // 5), cores)
    two, one = measure(samples, cores), measure(samples, cores[:1])
    print("| Samples | Cores | Seconds | Failed | Main process, MB | Worker, MB | Together, MB |")
    print("|---:" * 7 + "|")
    for run in (short, two, one):
        cells = [run.samples, run.cores, f"{run.seconds:.1f}", run.results["failed"]]
        cells += [f"{size:.0f}" if size else "" for size in (run.main, run.worker, run.together)]
        print(f"| {' | '.join(map(str, cells))} |")
    growth = 1024 * (two.main - short.main) / (two.samples - short.samples)
    same = one.results == two.results
    print(f"\n2 cores run at {one.seconds / two.seconds:.2f} times the rate of 1.")
    print(f"The main process grows by {growth:.0f} kB a sample.")
    print(f"The results on 1 and 2 cores are {'identical' if same else 'DIFFERENT'}.")
    return int(not same or any(run.results["failed"] for run in (short, two, one)))


if __name__ == "__main__":
    sys.exit(main())
