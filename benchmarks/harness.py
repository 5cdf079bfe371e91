"""What the benchmark scripts share: timing, peak memory, R, Monte Carlo error and tables."""

from __future__ import annotations

import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

# A child's peak memory starts from its parent's, so a bare interpreter stands between the two.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[2:])
seconds = time.perf_counter() - start
with open(sys.argv[1], "w") as report:
    print(seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=report)
sys.exit(code)
"""


class Timing(NamedTuple):
    """The shortest wall time of some calls, and what the last one returned."""

    seconds: float
    result: Any


class Run(NamedTuple):
    """A finished process: its wall time with start-up, its peak resident memory, its output."""

    seconds: float
    peak_mb: float
    output: str

    @property
    def result(self) -> Any:
        """The JSON on the last line of the output."""
        return json.loads(self.output.strip().splitlines()[-1])


class Rate(NamedTuple):
    """A proportion of `trials` simulations, with its Monte Carlo standard error."""

    value: float
    error: float
    trials: int

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.error:.3f}"


def best_of(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """Call a function `repeats` times and keep the shortest time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return Timing(min(times), result)


def run_fresh(command: Sequence[object], env: Mapping[str, str] | None = None) -> Run:
    """Run a command in a new process (Linux or macOS). `env` adds to the environment."""
    words = [str(word) for word in command]
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "usage")
        done = subprocess.run(
            [sys.executable, "-S", "-c", _LAUNCHER, str(report), *words],
            capture_output=True,
            text=True,
            env={**os.environ, **(env or {})},
        )
        if done.returncode:
            raise RuntimeError(f"{' '.join(words)} failed:\n{done.stderr}")
        seconds, peak = map(float, report.read_text().split())
    return Run(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, done.stdout)


def run_r(script: str | Path, *arguments: object) -> Run:
    """Run R code, or the file at a `Path`, with `arguments` as its ``commandArgs(TRUE)``.

    The script ends by calling ``report(list(...))``, and `.result` holds that list.
    """
    with tempfile.TemporaryDirectory() as folder:
        main = Path(folder, "main.R")
        main.write_text(
            'report <- function(x) cat("\\n", jsonlite::toJSON(x, auto_unbox = TRUE, digits = NA,'
            ' na = "null"), "\\n")\n'
            + (script.read_text() if isinstance(script, Path) else script)
            + "\n"
        )
        return run_fresh(["Rscript", main, *arguments])


def rate(outcomes: Iterable[object]) -> Rate:
    """The share of outcomes that are true."""
    hits = [bool(outcome) for outcome in outcomes]
    value = sum(hits) / len(hits)
    return Rate(value, math.sqrt(value * (1 - value) / len(hits)), len(hits))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    table = [list(headings), *([_cell(value) for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    for row in table:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value).replace("|", r"\|")


def hardware() -> str:
    """One line on the machine and the libraries, to print beside the figures."""
    from importlib.metadata import version

    processor = platform.processor() or platform.machine()
    if (details := Path("/proc/cpuinfo")).exists():
        names = [line for line in details.read_text().splitlines() if "model name" in line]
        processor = names[0].partition(":")[2].strip() if names else processor
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    return (
        f"{processor}, {cores} cores, {memory:.0f} GB; {platform.system()}, Python "
        f"{platform.python_version()}, NumPy {version('numpy')}, SciPy {version('scipy')}"
    )
