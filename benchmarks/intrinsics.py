"""What each hand-written vector step of the kernel earns, against the plain loop that it replaces.

For each step the kernel is compiled again with the plain loop, and a spec that leans on the step is
scanned both ways, by tiles and with the interpreter.
"""

import contextlib
import inspect
import os
import sys
import tomllib
from dataclasses import dataclass
from functools import partial
from unittest import mock

import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from benchmarks.agreement import check_same_statistics
from benchmarks.data import FILE_ROWS, LEARNT_SPEC, SPEC, taxi_files, wide_files
from benchmarks.kernel import scan_one_way
from benchmarks.measure import measure_best_nanoseconds
from benchmarks.processes import run_python
from benchmarks.results import Result, format_table
from benchmarks.shapes import format_even_key, format_wide_spec
from cvar_anchor_scale.kernel import compiler
from cvar_anchor_scale.kernel.declarations import Doubles, Integers, instruction
from cvar_anchor_scale.kernel.simd import prefetch
from cvar_anchor_scale.kernel.tiles import accumulator, vector_steps
from cvar_anchor_scale.kernel.tiles.vector_steps import RowGroup

N_ROUNDS = 3


@dataclass
class Case:
    """A scan that leans on some step."""

    label: str
    spec: cas.Spec
    path: str
    pooled: bool = False


def add_outer(
    rows: Doubles,
    pitch: int,
    left: Doubles,
    n_left: int,
    right: Doubles,
    columns: Integers,
    n_vectors: int,
) -> None:
    for row in range(n_left):
        for vector in range(n_vectors):
            for lane in range(4):
                product = left[row] * right[4 * vector + lane]
                rows[row * pitch + columns[vector] + lane] += product


def centre_rows(
    group: RowGroup,
    shift: Doubles,
    total: Doubles,
    low: Doubles,
    high: Doubles,
    centred: Doubles,
    weighted: Doubles,
) -> None:
    for index in range(group.n_rows):
        row = group.members[index]
        for column in range(group.width):
            value = group.rows[row * group.width + column]
            low[column] = min(low[column], value)
            high[column] = max(high[column], value)
            product = group.weights[row] * (value - shift[column])
            centred[index * group.width + column] = value - shift[column]
            weighted[index * group.width + column] = product
            total[column] += product


def add_gram_tile(
    gram: Doubles, pitch: int, left: Doubles, right: Doubles, width: int, n_rows: int
) -> None:
    for row in range(n_rows):
        for i in range(4):
            for j in range(8):
                product = left[row * width + i] * right[row * width + j]
                gram[i * pitch + j] += product


def add_narrow_gram(gram: Doubles, left: Doubles, right: Doubles, width: int, n_rows: int) -> None:
    for row in range(n_rows):
        for i in range(width):
            for j in range(i, width):
                product = left[row * width + i] * right[row * width + j]
                gram[i * width + j] += product


def _find_users(step):
    """List each module of the kernel that holds a step, with the name that it has there."""
    users = []
    for module_name, module in sys.modules.items():
        if module_name.startswith("cvar_anchor_scale.kernel"):
            users += [(module, name) for name, value in vars(module).items() if value is step]
    return users


def _compile_tiles(step, replacement):
    """Compile the loop of the tiles with one step replaced, in every module that uses it."""
    from cvar_anchor_scale.kernel import building

    function = inspect.unwrap(accumulator.add_rows_by_tiles)
    with contextlib.ExitStack() as stack:
        for module, name in _find_users(step):
            stack.enter_context(mock.patch.object(module, name, replacement))
        building._jit.cache_clear()
        entry = compiler._load_object_code(building.build(function))

    loop = compiler.compiled(function)

    def call(*arguments):
        with mock.patch.object(compiler, "_load_function", return_value=entry):
            return loop(*arguments)

    return call


def _list_steps():
    """List each step's name, the step, its plain form, and the case that it is timed on."""
    (trips_path,) = taxi_files(FILE_ROWS)
    (wide_path,) = wide_files(1)
    taxi_spec = cas.Spec.load(SPEC)
    wide_spec = cas.Spec.from_dict(tomllib.loads(format_wide_spec()))
    spread_spec = cas.Spec.from_dict(
        taxi_spec.to_dict() | {"environment": format_even_key(100_000)}
    )

    narrow = Case("`taxi.toml`", taxi_spec, trips_path)
    wide = Case("200 dense features", wide_spec, wide_path)
    learnt = Case("Learnt on the trips", cas.Spec.load(LEARNT_SPEC), trips_path, pooled=True)
    spread = Case("100,000 environments", spread_spec, trips_path)
    no_prefetch = instruction()(lambda *_arguments: None)
    return [
        ("add_gram_tile", vector_steps.add_gram_tile, add_gram_tile, wide),
        ("add_narrow_gram", vector_steps.add_narrow_gram, add_narrow_gram, narrow),
        ("centre_rows", vector_steps.centre_rows, centre_rows, narrow),
        ("add_outer", vector_steps.add_outer, add_outer, learnt),
        ("prefetch", prefetch, no_prefetch, spread),
    ]


def _scan_with(loop, case):
    with mock.patch.object(accumulator, "add_rows_by_tiles", loop):
        return scan_one_way(case.spec, case.path, pooled=case.pooled, by_cell=False, generate=False)


def _compare_each_step():
    rows = []
    for name, step, plain_step, case in _list_steps():
        scan_ours = partial(_scan_with, accumulator.add_rows_by_tiles, case)
        scan_plain = partial(_scan_with, _compile_tiles(step, plain_step), case)
        check_same_statistics(scan_ours(), scan_plain())
        n_rows = pq.read_metadata(case.path).num_rows
        best = measure_best_nanoseconds({"ours": scan_ours, "plain": scan_plain}, n_rows, N_ROUNDS)
        rows.append((f"`{name}`", case.label, f"{best['plain'] / best['ours']:.2f}"))
    return format_table(["Step", "Spec", "The scan's time without it, over with it"], rows)


def compare_with_plain_loops():
    """Time a scan with each vector step against the same scan with the plain loop."""
    # In a fresh process Numba can be told to leave optimising to the end, as in our usual build.
    run = run_python("-m", "benchmarks.intrinsics", env=os.environ | {"NUMBA_OPT": "0"})
    return Result(page=run.stdout.strip())


if __name__ == "__main__":
    print(_compare_each_step())
