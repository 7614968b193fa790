"""What each hand-written vector step of the kernel earns, against the plain loop that it replaces.

For each step the kernel is compiled again with the plain loop, and a spec that leans on the step is
scanned both ways, by tiles and with the interpreter.
"""

import inspect
import os
import sys
from functools import partial
from unittest import mock

import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from benchmarks import shapes
from benchmarks.data import LEARNT_SPEC, SPEC, taxi_files
from benchmarks.kernel import compute_objective, measure_best, scan_one_way
from benchmarks.measure import agree, python, table
from cvar_anchor_scale.kernel import compiler
from cvar_anchor_scale.kernel.declarations import Doubles, Integers, instruction
from cvar_anchor_scale.kernel.simd import prefetch
from cvar_anchor_scale.kernel.tiles import accumulator, vector_steps
from cvar_anchor_scale.kernel.tiles.vector_steps import RowGroup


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
                rows[row * pitch + columns[vector] + lane] += left[row] * right[4 * vector + lane]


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
                gram[i * pitch + j] += left[row * width + i] * right[row * width + j]


def add_narrow_gram(gram: Doubles, left: Doubles, right: Doubles, width: int, n_rows: int) -> None:
    for row in range(n_rows):
        for i in range(width):
            for j in range(i, width):
                gram[i * width + j] += left[row * width + i] * right[row * width + j]


def _compile_tiles(step, replacement):
    """Compile the loop of the tiles with one step replaced, in every module that uses it."""
    from cvar_anchor_scale.kernel import building

    function = inspect.unwrap(accumulator.add_rows_by_tiles)
    users = [
        (vars(module), name)
        for module_name, module in sys.modules.items()
        if module_name.startswith("cvar_anchor_scale.kernel")
        for name, value in vars(module).items()
        if value is step
    ]
    for names, name in users:
        names[name] = replacement
    building._jit.cache_clear()
    entry = compiler._load_object_code(building.build(function))
    for names, name in users:
        names[name] = step

    loop = compiler.compiled(function)

    def call(*arguments):
        with mock.patch.object(compiler, "_load_function", return_value=entry):
            return loop(*arguments)

    return call


def _list_cases():
    """List each step's name, the step, its plain form, and the case that it is timed on."""
    (trips,) = taxi_files(4_000_000)
    (wide,) = shapes.wide_files(1)
    taxi = cas.Spec.load(SPEC)

    def vary_taxi(**keys):
        return cas.Spec.from_dict(taxi.to_dict() | keys)

    slots = "epoch_us(dropoff) // 1000000 % "
    wide_spec = cas.Spec(
        target="x200", environment="zone", numeric={f"x{i}": f"x{i}" for i in range(200)}
    )
    narrow_case = ("`taxi.toml`", taxi, trips, False)
    learnt_case = ("Learnt on the trips", cas.Spec.load(LEARNT_SPEC), trips, True)
    plain_forms = {
        add_gram_tile: ("200 dense features", wide_spec, wide, False),
        add_narrow_gram: narrow_case,
        centre_rows: narrow_case,
        add_outer: learnt_case,
    }
    cases = [
        (plain.__name__, getattr(vector_steps, plain.__name__), plain, case)
        for plain, case in plain_forms.items()
    ]
    no_prefetch = instruction()(lambda *_arguments: None)
    many_strata = ("100,000 environments", vary_taxi(environment=f"{slots}100000"), trips, False)
    return [*cases, ("prefetch", prefetch, no_prefetch, many_strata)]


def _scan_with(loop, spec, path, pooled):
    with mock.patch.object(accumulator, "add_rows_by_tiles", loop):
        return scan_one_way(spec, path, pooled=pooled, by_cell=False, generate=False)


def _compare():
    rows = []
    for name, step, plain, (case_name, spec, path, pooled) in _list_cases():
        loops = {"ours": accumulator.add_rows_by_tiles, "plain": _compile_tiles(step, plain)}
        scans = {way: partial(_scan_with, loop, spec, path, pooled) for way, loop in loops.items()}
        agree(*(compute_objective(scan()) for scan in scans.values()))
        best = measure_best(scans, pq.read_metadata(path).num_rows, rounds=3)
        rows.append((f"`{name}`", case_name, f"{best['plain'] / best['ours']:.2f}"))
    return table(["Step", "Spec", "The scan's time without it, over with it"], rows)


def intrinsics():
    """Compare in a process of its own, in which Numba leaves optimising to the end, as it usually does."""
    return python("-m", "benchmarks.intrinsics", env=os.environ | {"NUMBA_OPT": "0"}).out.strip()


if __name__ == "__main__":
    print(_compare())
