"""The kernel on one core, in this process: its ways of adding rows, and throwaway prototypes."""

import contextlib
import importlib
import sys
from functools import partial
from unittest import mock

import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from benchmarks.agreement import check_same_statistics
from benchmarks.data import (
    CUBIC_SPECS,
    HAS_SAMPLES,
    LEARNT_HOUSES,
    LEARNT_SPEC,
    MONTH_ROWS,
    PROTOTYPES,
    SPEC,
    houses_file,
    tlc_files,
    write_once,
)
from benchmarks.measure import measure_best_nanoseconds, time_processor
from benchmarks.processes import run_python
from benchmarks.results import Result, Target, format_table
from cvar_anchor_scale.expressions import evaluator
from cvar_anchor_scale.kernel import compiler, generated_program
from cvar_anchor_scale.kernel.cells import generated_sums
from cvar_anchor_scale.scanning import reducer

WAY_ROUNDS = 2
PROTOTYPE_ROUNDS = 9


def scan_one_way(spec, path, *, pooled, by_cell=True, generate=True):
    """Scan on one thread, with sums by cell or the generated program turned off."""
    with contextlib.ExitStack() as stack:
        if not by_cell:
            stack.enter_context(mock.patch.object(reducer, "plan_cells", return_value=None))
        if not generate:
            stack.enter_context(mock.patch.object(evaluator, "MOST_GENERATED_STEPS", -1))
        return cas.scan(spec, path, threads=1, pooled=pooled)


def compare_ways():
    """Time tiles against cells, each interpreted and generated, on specs of rising width."""
    (month,) = tlc_files("gzip", months=1)
    cases = [("`taxi.toml`", SPEC, month, False), ("Learnt on the trips", LEARNT_SPEC, month, True)]
    cases += [(f"`{spec.name}`", spec, month, True) for spec in CUBIC_SPECS]
    if HAS_SAMPLES:
        cases.append(("Learnt on the houses", LEARNT_HOUSES, houses_file(), True))

    rows = []
    for name, spec, path, pooled in cases:
        scan = partial(scan_one_way, cas.Spec.load(spec), path, pooled=pooled)
        scans = {
            "tiles, interpreted": partial(scan, by_cell=False, generate=False),
            "tiles": partial(scan, by_cell=False),
            "cells, interpreted": partial(scan, generate=False),
            "cells": scan,
        }
        check_same_statistics(scans["tiles, interpreted"](), scan())
        best = measure_best_nanoseconds(scans, pq.read_metadata(path).num_rows, WAY_ROUNDS)
        figures = [f"{nanoseconds:,.0f}" for nanoseconds in best.values()]
        if not _is_summed_by_cell(scan):
            figures[2:] = ["no plan", "no plan"]
        rows.append((name, *figures, f"{_time_first_scan(spec, path, pooled):.1f}"))

    heads = ["Tiles, interpreted", "Tiles, generated", "Cells, interpreted", "Cells, generated"]
    return Result(page=format_table(["Spec", *heads, "Seconds to generate"], rows))


def _is_summed_by_cell(scan):
    plan_cells = reducer.plan_cells
    plans = []

    def plan_and_record(*arguments, **options):
        plans.append(plan_cells(*arguments, **options))
        return plans[-1]

    with mock.patch.object(reducer, "plan_cells", plan_and_record):
        scan()
    return all(plans)


def _time_first_scan(spec, path, pooled):
    """Return the seconds that a spec's first large scan spends on generating and compiling."""
    seconds = []

    def compile_and_time(name, key, build_module):
        def generate_and_compile():
            compiler._compile_module(build_module())

        seconds.append(time_processor(generate_and_compile))
        return compiler.load_generated(name, key, build_module)

    with (
        mock.patch.object(generated_program, "load_generated", compile_and_time),
        mock.patch.object(generated_sums, "load_generated", compile_and_time),
    ):
        cas.scan(spec, path, threads=1, pooled=pooled)
    return sum(seconds)


def compare_with_prototypes():
    """Time our scan of a month against the prototypes. It is printed, and no page has it."""
    if not (PROTOTYPES / "learnt_scan.py").exists():
        return Result(notes=f"Skipped: there are no prototypes in {PROTOTYPES}.")
    write_month = partial(run_python, PROTOTYPES / "tlc_like.py", "gzip")
    month = write_once("prototype-month.parquet", write_month)

    # The scripts read their arguments as they are imported.
    with (
        mock.patch.object(sys, "argv", [""]),
        mock.patch.object(sys, "path", [str(PROTOTYPES), *sys.path]),
    ):
        page_scan = importlib.import_module("page_scan")
        learnt_scan = importlib.import_module("learnt_scan")
    scans = {
        "`page_scan.py`": partial(page_scan.scan, month),
        "`taxi.toml`": partial(cas.scan, cas.Spec.load(SPEC), month, threads=1),
        "`learnt_scan.py`": partial(learnt_scan.scan, month),
        "The learnt spec": partial(
            cas.scan, cas.Spec.load(LEARNT_SPEC), month, threads=1, pooled=True
        ),
    }
    best = measure_best_nanoseconds(scans, MONTH_ROWS, PROTOTYPE_ROUNDS)
    taxi_prototype, taxi, learnt_prototype, learnt = best.values()
    rows = [(name, f"{nanoseconds:.0f}") for name, nanoseconds in best.items()]
    return Result(
        notes=format_table(["Way", "Nanoseconds a row"], rows),
        targets=[
            Target("`taxi.toml` over its prototype", taxi / taxi_prototype, at_most=1.25),
            Target("The learnt spec over its prototype", learnt / learnt_prototype, at_most=1.5),
        ],
    )
