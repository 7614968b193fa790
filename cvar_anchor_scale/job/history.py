"""The runs that an output keeps: reading one, listing them, and going back to an earlier one."""

from __future__ import annotations

import hashlib
import json
import logging
from pathlib import Path
from typing import Any

from cvar_anchor_scale.errors import DataError, SpecError, format_list
from cvar_anchor_scale.job.outputs import EVALUATION, MANIFEST, REJECTED, RUNS, Output

MANIFEST_FORMAT_VERSION = 1

_log = logging.getLogger(__name__)


def describe_file(path: Path) -> dict[str, Any]:
    """Return what a manifest says of one of its run's files."""
    with path.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    return {"bytes": path.stat().st_size, "sha256": digest}


def read_document(output: Output, path: str) -> dict[str, Any]:
    """Read one of a run's JSON files."""
    with output.fetch(path) as file:
        return _parse_document(file.read_bytes(), output.name(path))


def _parse_document(content: bytes, name: str) -> dict[str, Any]:
    try:
        document = json.loads(content)
    except ValueError:
        document = None
    if not isinstance(document, dict):
        raise DataError(f"{name} is damaged.")
    return document


def list_history(output: Output) -> dict[str, Any]:
    """Return what `runs --json` prints."""
    current = output.find_current()
    history: dict[str, Any] = {"current": current}
    for kind in (RUNS, REJECTED):
        history[kind] = [
            {"run": run, "current": kind == RUNS and run == current}
            | _summarise_run(output, f"{kind}/{run}")
            for run in output.list_runs(kind)
        ]
    return history


def _summarise_run(output: Output, folder: str) -> dict[str, Any]:
    """Return a run's figures. One that cannot be read must not hide the others from a rollback."""
    summary: dict[str, Any] = dict.fromkeys(("started", "rows", "mean_risk", "tail_risk", "drift"))
    summary |= {"folder": folder, "failed_gates": [], "damaged": False}
    try:
        manifest = read_document(output, f"{folder}/{MANIFEST}")
        summary["started"] = manifest["started"]
        summary["rows"] = manifest["train"]["rows"]["used"]
        if EVALUATION in manifest["files"]:
            results = read_document(output, f"{folder}/{EVALUATION}")["results"]
            best = min(results, key=lambda result: result["tail_risk"])
            summary |= {"mean_risk": best["mean_risk"], "tail_risk": best["tail_risk"]}

        # The manifests of earlier releases have neither of these keys.
        features = manifest.get("drift", {}).get("features", [])
        drifts = [feature["drift"] for feature in features if not feature["follows_partition"]]
        summary["drift"] = max(drifts, default=None)
        failed = manifest.get("failed_gates", [])
        summary["failed_gates"] = list(dict.fromkeys(entry["gate"] for entry in failed))
    except (DataError, AttributeError, KeyError, TypeError, ValueError):
        summary["damaged"] = True
    return summary


def roll_back(output: Output, wanted: str | None) -> dict[str, Any]:
    """Publish a kept run again if its files are whole. Return what `rollback --json` prints."""
    if not output.list_runs(RUNS):
        raise SpecError(f"There is no run in {output.name(RUNS)} to go back to.")
    with output.lock():
        runs = output.list_runs(RUNS)
        if wanted is None:
            current = output.find_current()
            run = _find_run_before(output, runs, current)
        else:
            current = _find_current_if_readable(output)
            run = _find_named_run(output, runs, wanted)
        output.point_to(run, _verify_run(output, run))
    _log.info("Rolled back to run %s.", run, extra={"fields": {"event": "rolled_back", "run": run}})
    return {"current": run, "previous": current}


def _find_current_if_readable(output: Output) -> str | None:
    try:
        return output.find_current()
    except DataError:  # A rollback is the way to mend a damaged pointer.
        return None


def _find_run_before(output: Output, runs: list[str], current: str | None) -> str:
    """Return the run that the current one replaced, or else the latest that is older.

    After a rollback the two differ, and the latest is the very run that was taken back.
    """
    try:
        replaced = read_document(output, f"{RUNS}/{current}/{MANIFEST}").get("previous")
    except DataError:
        replaced = None
    if replaced in runs:
        return str(replaced)
    older = [run for run in runs if current is None or run < current]
    if not older:
        raise SpecError(
            f"No run before the current one, {current}, is kept. To go to a later one, name it."
        )
    return older[-1]


def _find_named_run(output: Output, runs: list[str], wanted: str) -> str:
    """Return the run whose name starts as given, which may also be its folder."""
    start = wanted.rstrip("/").rpartition("/")[2]
    matches = [run for run in runs if run.startswith(start)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise SpecError(f"Several runs start with {start!r}: {format_list(matches)}. Name one.")
    if start in output.list_runs(REJECTED):
        raise SpecError(
            f"The run {start} failed a gate, and was never published. To accept its rows, raise "
            "that gate and run the job again."
        )
    raise SpecError(f"No run {wanted!r} is kept. The latest are {format_list(runs[::-1], 4)}.")


def _verify_run(output: Output, run: str) -> bytes:
    """Check every file of a run against its manifest, and return that."""
    folder = f"{RUNS}/{run}"
    manifest_name = output.name(f"{folder}/{MANIFEST}")
    try:
        with output.fetch(f"{folder}/{MANIFEST}") as file:
            content = file.read_bytes()
        manifest = _parse_document(content, manifest_name)
        files = manifest.get("files")
        if manifest.get("run") != run or not isinstance(files, dict) or not files:
            raise DataError(f"{manifest_name} is damaged.")
        for name, description in files.items():
            with output.fetch(f"{folder}/{name}") as file:
                if describe_file(file) != description:
                    raise DataError(f"{output.name(f'{folder}/{name}')} has changed since its run.")
    except DataError as error:
        raise DataError(f"{error} Nothing was rolled back. Choose another run.") from error
    return content
