"""Running whole processes, for their wall time and their peak memory."""

import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.data import FOLDER, SPEC, write_once

OUTPUT = str(FOLDER / "output.parquet")
LAST_RELEASE = "c1517e6"
_BYTES_IN_RSS_UNIT = 1 if sys.platform == "darwin" else 1024
# A child's peak memory starts at that of the process that forked it, so a small one forks.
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
    megabytes: float  # of resident memory, at the peak
    stdout: str


def run_python(*arguments, **options):
    """Measure a Python process from start to exit. The options go to `subprocess.run`."""
    with tempfile.NamedTemporaryFile("r") as figures:
        launcher = [sys.executable, "-S", "-c", _LAUNCHER, figures.name]
        command = [*launcher, sys.executable, *map(str, arguments)]
        process = subprocess.run(command, capture_output=True, text=True, **options)
        if process.returncode:
            raise RuntimeError(f"{arguments[:4]} failed:\n{process.stderr}")
        seconds, peak = map(float, figures.read().split())
    return Run(seconds=seconds, megabytes=peak * _BYTES_IN_RSS_UNIT / 1e6, stdout=process.stdout)


def run_command(*arguments, **options):
    """Measure `cvar-anchor` with these arguments."""
    return run_python("-m", "cvar_anchor_scale", *arguments, **options)


def run_scan(files, *flags, spec=SPEC, **options):
    """Measure `cvar-anchor scan`, which leaves its statistics in `OUTPUT`."""
    return run_command("scan", spec, *files, "-o", OUTPUT, *flags, **options)


def run_peer(name, arguments):
    """Measure one of the ways in `benchmarks.peers`."""
    return run_python("-m", "benchmarks.peers", name, *arguments)


def extract_last_release():
    """Return a folder with the last release, from git. As `cwd`, it makes a command run that."""

    def extract(path):
        path.mkdir()
        archive = subprocess.check_output(
            ["git", "archive", LAST_RELEASE, "cvar_anchor_scale"], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "-x", "-C", path], input=archive, check=True)

    return write_once(f"release-{LAST_RELEASE}", extract)
