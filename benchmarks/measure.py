"""Timing whole processes and functions, and printing tables."""

import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from benchmarks.data import FOLDER, SPEC, written

OUTPUT = str(FOLDER / "output.parquet")
TARGETS_HEAD = "| Measure | Result | Target |"
FIRST_RELEASE = "321b32d"
LAST_RELEASE = "c1517e6"
# A child's peak memory starts at that of the process that forked it, so a small one does the forking.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
open(sys.argv[1], "w").write(f"{time.perf_counter() - start} {usage.ru_maxrss}")
sys.exit(status != 0)
"""


@dataclass
class Run:
    seconds: float
    megabytes: float
    out: str


class Timing(NamedTuple):
    seconds: float
    result: Any


def python(*arguments, **options):
    """Wall time and peak resident memory of a Python process, from start to exit."""
    with tempfile.NamedTemporaryFile("r") as figures:
        command = [
            sys.executable,
            "-S",
            "-c",
            _LAUNCHER,
            figures.name,
            sys.executable,
            *map(str, arguments),
        ]
        done = subprocess.run(command, capture_output=True, text=True, **options)
        if done.returncode:
            raise RuntimeError(f"{arguments[:4]} failed:\n{done.stderr}")
        seconds, peak = map(float, figures.read().split())
    return Run(seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024), done.stdout)


def command(*arguments, **options):
    return python("-m", "cvar_anchor_scale", *arguments, **options)


def scan(files, *more, spec=SPEC, **options):
    return command("scan", spec, *files, "-o", OUTPUT, *more, **options)


def release(commit):
    """Options for `command` that run an earlier release, which is taken from git."""

    def extract(path):
        path.mkdir()
        archive = subprocess.check_output(
            ["git", "archive", commit, "cvar_anchor_scale"], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "-x", "-C", path], input=archive, check=True)

    return {"cwd": written(f"release-{commit}", extract)}


def middle(runs):
    """The run with the median time."""
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def interleaved(ways, rounds):
    """The runs of each named way, made in turns so that a slow spell of the machine hits them all."""
    made = [{name: way() for name, way in ways.items()} for _ in range(rounds)]
    return {name: [own[name] for own in made] for name in ways}


def timed(function, repeats=1):
    """The median seconds of a call, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return Timing(median(seconds), result)


def agree(ours, theirs, tolerance=1e-8):
    """The relative difference of two answers, which must be small for their times to be compared."""
    if not (difference := abs(theirs / ours - 1)) <= tolerance:
        raise AssertionError(f"the answers differ: {ours} against {theirs}")
    return difference


def table(heads, rows):
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def targets(*rows):
    """A table from (what, measured, "≥" or "≤", target)."""
    return table(
        ["Measure", "Result", "Target", ""],
        [
            (
                what,
                f"{value:,.0f}" if value >= 100 else f"{value:.3g}",
                f"{sign} {goal:,}",
                "met" if (value >= goal if sign == "≥" else value <= goal) else "**missed**",
            )
            for what, value, sign, goal in rows
        ],
    )
