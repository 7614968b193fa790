"""Compiling, loading and the cache of compiled code, tried on code that is quick to compile."""

import ctypes
import gc
import importlib.metadata
import math
import os
import subprocess
import sys
import tempfile
import threading
import warnings
import weakref
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import llvmlite
import llvmlite.binding as llvm
import numpy as np
import pytest
from llvmlite import ir

from cvar_anchor_scale import CvarAnchorWarning
from cvar_anchor_scale.kernel import code_cache, compiler
from cvar_anchor_scale.kernel.declarations import Integers

FILE_NAME = "example.o"
CODE = b"object code"
OTHER_USER = 54321
WORD = ir.IntType(64)

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    """The path of each kind of cache folder. None exists yet, and NUMBA_CACHE_DIR names one."""
    code_cache.name_file("any", b"", is_generated=False)  # Hashes the real source before it moves.
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setattr(code_cache, "_KERNEL_FOLDER", tmp_path / "kernel")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(compiler, "_remembered_entries", OrderedDict())
    return {
        "chosen": tmp_path / "chosen",
        "package": tmp_path / "kernel" / "__pycache__",
        "user": tmp_path / "home" / "cvar-anchor-scale",
        "temporary": tmp_path / f"cvar-anchor-scale-{os.geteuid()}",
    }


# Python functions


def sum_first(values: Integers, count: int) -> int:
    """Add up the first values. The compiler takes the types from the annotations."""
    total = 0
    for i in range(count):
        total += values[i]
    return total


def test_a_function_is_compiled_once_and_checks_its_arrays(monkeypatch):
    from cvar_anchor_scale.kernel.building import build

    # Compiling in this process is quicker than in the usual child.
    monkeypatch.setattr(compiler, "_compile_function", build)
    assert compiler.compiled(sum_first)(np.arange(5), 4) == 6

    monkeypatch.delattr(compiler, "_compile_function")  # Only the disk can supply the code.
    loaded = compiler.compiled(sum_first)
    assert loaded(np.arange(5), 3) == 3

    of_doubles = np.arange(5.0)
    with_gaps = np.arange(10)[::2]
    for unfit in (of_doubles, with_gaps):
        with pytest.raises(TypeError, match="contiguous array of int64"):
            loaded(unfit, 4)


def test_a_python_that_prints_compiles_sound_code_without_importing_numba(tmp_path, folders):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', flush=True)\n")
    (tmp_path / "doubling.py").write_text("def double(x: int) -> int:\n    return 2 * x\n")
    script = (
        "import sys, doubling\n"
        "from cvar_anchor_scale.kernel.compiler import compiled\n"
        "print(compiled(doubling.double)(21), 'numba' in sys.modules)\n"
    )
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    for _ in ("compiled", "cached"):
        output = subprocess.check_output([sys.executable, "-c", script], env=variables, text=True)
        assert output.split() == ["Welcome", "42", "False"]
    (path,) = folders["chosen"].iterdir()
    assert b"Welcome" not in path.read_bytes()


@pytest.mark.parametrize(
    "array",
    [
        pytest.param(np.arange(9.0)[2:], id="offset"),
        pytest.param(np.frombuffer(b"12345678", np.uint8), id="read-only"),
        pytest.param(np.empty((0, 3)), id="empty"),
        pytest.param(np.arange(9)[::-2], id="backwards"),
        pytest.param(np.ones((4, 4))[1:, 1:], id="gaps"),
        pytest.param(np.ones((4, 3)).T, id="transposed"),
        pytest.param(np.zeros(3, "datetime64[s]"), id="times"),
    ],
)
def test_an_address_is_the_one_that_numpy_reports(array):
    assert compiler.address(array) == array.__array_interface__["data"][0]


# Where code is kept, and which code is trusted


@pytest.fixture(params=["chosen", "package", "user", "temporary"])
def folder(request, folders, monkeypatch):
    """Each kind of cache folder in turn, with a file in the way of those that come before it."""
    if request.param != "chosen":
        monkeypatch.delenv("NUMBA_CACHE_DIR")
    for kind, path in folders.items():
        if kind == request.param:
            break
        path.parent.mkdir(exist_ok=True)
        path.touch()
    return folders[request.param]


@pytest.fixture
def stored_file(folder):
    """A file in each kind of cache folder, which can be read back."""
    code_cache.store_code(FILE_NAME, CODE)
    assert os.listdir(folder) == [FILE_NAME]
    assert code_cache.read_code(FILE_NAME) == CODE
    return folder / FILE_NAME


@pytest.mark.parametrize("umask", [0o000, 0o002, 0o077], ids=oct)
def test_what_is_stored_is_loaded_under_any_umask(folder, umask):
    earlier_umask = os.umask(umask)
    try:
        code_cache.store_code(FILE_NAME, CODE)
    finally:
        os.umask(earlier_umask)
    assert os.listdir(folder) == [FILE_NAME]
    assert code_cache.read_code(FILE_NAME) == CODE


@pytest.mark.parametrize("mode", [0o775, 0o757, 0o1777], ids=["group", "everyone", "sticky"])
def test_a_folder_that_others_can_write_is_neither_read_nor_written(stored_file, mode):
    stored_file.parent.chmod(mode)
    assert code_cache.read_code(FILE_NAME) is None
    code_cache.store_code("another.o", CODE)
    assert os.listdir(stored_file.parent) == [FILE_NAME]


@pytest.mark.parametrize("mode", [0o664, 0o646], ids=["group", "everyone"])
def test_a_file_that_others_can_write_is_replaced(stored_file, mode):
    stored_file.chmod(mode)
    assert code_cache.read_code(FILE_NAME) is None
    code_cache.store_code(FILE_NAME, CODE)
    assert code_cache.read_code(FILE_NAME) == CODE


@needs_root
@pytest.mark.parametrize("part", ["file", "folder"])
def test_what_belongs_to_another_user_is_not_loaded(stored_file, part):
    os.chown(stored_file if part == "file" else stored_file.parent, OTHER_USER, -1)
    assert code_cache.read_code(FILE_NAME) is None


def test_a_user_does_not_load_what_a_different_user_stored(folders, monkeypatch):
    code_cache.store_code(FILE_NAME, CODE)
    if os.geteuid() == 0:
        os.chown(folders["chosen"] / FILE_NAME, OTHER_USER, -1)
    monkeypatch.setattr(os, "geteuid", lambda: OTHER_USER + 1)
    assert code_cache.read_code(FILE_NAME) is None


@needs_root
def test_a_read_only_image_that_root_built_serves_any_user(folders, monkeypatch):
    code_cache.store_code(FILE_NAME, CODE)
    folders["chosen"].chmod(0o555)
    monkeypatch.setattr(os, "geteuid", lambda: OTHER_USER)
    assert code_cache.read_code(FILE_NAME) == CODE


@needs_root
def test_the_owner_of_the_source_is_trusted_only_in_the_package(
    stored_file, folders, tmp_path, monkeypatch
):
    source = tmp_path / "code_cache.py"
    source.touch()
    monkeypatch.setattr(code_cache, "__file__", str(source))
    for path in (source, stored_file, stored_file.parent):
        os.chown(path, OTHER_USER, -1)
    expected = CODE if stored_file.parent == folders["package"] else None
    assert code_cache.read_code(FILE_NAME) == expected


def test_a_system_without_user_ids_has_a_cache(folders, monkeypatch):
    folders["chosen"].mkdir()
    folders["chosen"].chmod(0o777)  # as Windows reports every folder
    monkeypatch.delattr(os, "geteuid")
    code_cache.store_code(FILE_NAME, CODE)
    assert os.listdir(folders["chosen"]) == [FILE_NAME]
    assert code_cache.read_code(FILE_NAME) == CODE


def test_an_unsafe_chosen_folder_is_reported_once_and_another_serves(folders):
    folders["chosen"].mkdir()
    folders["chosen"].chmod(0o777)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        code_cache.store_code(FILE_NAME, CODE)
        assert code_cache.read_code(FILE_NAME) == CODE
    (warning,) = caught
    assert warning.category is CvarAnchorWarning
    assert str(folders["chosen"]) in str(warning.message)


@pytest.mark.parametrize("folder", ["temporary"], indirect=True)
def test_the_temporary_folder_is_private_and_never_a_link(stored_file, folder, tmp_path):
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.symlink_to(folder.rename(tmp_path / "moved"))
    assert code_cache.read_code(FILE_NAME) is None


def test_a_damaged_file_is_not_loaded(stored_file):
    stored_file.write_bytes(stored_file.read_bytes()[:-1])
    assert code_cache.read_code(FILE_NAME) is None


def test_a_file_is_not_loaded_under_another_name(stored_file):
    stored_file.rename(stored_file.with_name("another.o"))
    assert code_cache.read_code("another.o") is None


def test_a_named_pipe_is_not_waited_for(stored_file):
    stored_file.unlink()
    os.mkfifo(stored_file, 0o600)
    assert code_cache.read_code(FILE_NAME) is None


# The key


@pytest.fixture
def name_afresh(monkeypatch):
    """A function that names a file as a new process would."""
    for name in ("_describe_system", "_hash_kernel_source"):
        monkeypatch.setattr(code_cache, name, getattr(code_cache, name).__wrapped__)
    return lambda: code_cache.name_file("example", b"", is_generated=False)


@pytest.mark.parametrize(
    ("module", "attribute", "value"),
    [
        (llvm, "get_default_triple", lambda: "another-system"),
        (llvm, "get_host_cpu_name", lambda: "another-processor"),
        (llvm, "llvm_version_info", (1, 0, 0)),
        (llvmlite, "__version__", "0.1"),
    ],
    ids=["system", "processor", "LLVM", "llvmlite"],
)
def test_the_name_changes_with_the_system(name_afresh, monkeypatch, module, attribute, value):
    before = name_afresh()
    assert name_afresh() == before
    monkeypatch.setattr(module, attribute, value)
    assert name_afresh() != before


def test_numba_is_identified_by_its_version():
    assert importlib.metadata.version("numba") in code_cache._identify_numba()


def test_the_name_changes_with_the_source_and_with_numba(name_afresh, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    names = {name_afresh()}
    for file in ("kernel/sums.py", "numba/_version.py"):
        path = tmp_path / file
        path.parent.mkdir()
        path.with_name("__init__.py").touch()
        path.write_text("changed = True\n")
        importlib.invalidate_caches()
        names.add(name_afresh())
    assert len(names) == 3


# Generated code


def start_module(function_name="entry"):
    """Return a module, a builder inside its one function, and that function's first word."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(WORD, [WORD.as_pointer()]), function_name)
    builder = ir.IRBuilder(function.append_basic_block())
    return module, builder, builder.load(function.args[0])


def load_adder(addend, builds):
    """Load code that adds to its first word. Each time it is built, `builds` gets the addend."""

    def build_module():
        builds.append(addend)
        module, builder, word = start_module()
        builder.ret(builder.add(word, WORD(addend)))
        return module

    return compiler.load_generated("adder", str(addend).encode(), build_module)


def call_with(entry, value):
    word = ctypes.c_int64(value)
    return entry(ctypes.addressof(word))


def test_generated_code_comes_from_memory_then_from_disk():
    builds = []
    entry = load_adder(1, builds)
    assert call_with(entry, 10) == 11
    assert call_with(load_adder(2, builds), 10) == 12
    assert load_adder(1, builds) is entry

    compiler._remembered_entries.clear()
    assert call_with(load_adder(1, builds), 20) == 21
    assert builds == [1, 2]


def test_generated_code_runs_where_nothing_can_be_stored(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "/dev/null/cache")
    assert call_with(load_adder(1, []), 10) == 11


@pytest.mark.parametrize("name", ["log", "exp", "sin"])
def test_generated_code_can_use_the_maths_library(name):
    module, builder, word = start_module()
    double = ir.DoubleType()
    intrinsic = module.declare_intrinsic(f"llvm.{name}", [double])
    result = builder.call(intrinsic, [builder.sitofp(word, double)])
    builder.ret(builder.bitcast(result, WORD))
    bits = call_with(compiler.load_generated(name, b"", lambda: module), 3)
    assert np.int64(bits).view(np.float64) == pytest.approx(getattr(math, name)(3), rel=1e-15)


def test_a_module_without_an_entry_is_refused_and_not_stored(folders):
    without_entry, builder, word = start_module("another")
    builder.ret(word)
    with pytest.raises(ValueError, match="must define the function 'entry'"):
        compiler.load_generated("bad", b"", lambda: without_entry)
    assert not folders["chosen"].exists()


def test_a_module_that_calls_an_undefined_function_is_refused_and_not_stored(folders):
    incomplete, builder, _ = start_module()
    missing = ir.Function(incomplete, ir.FunctionType(WORD, []), "nowhere")
    builder.ret(builder.call(missing, []))
    with pytest.raises(ValueError, match="'nowhere' without defining"):
        compiler.load_generated("bad", b"", lambda: incomplete)
    assert not folders["chosen"].exists()


def test_threads_compile_each_key_once():
    addends = [1, 2] * 4
    builds = []
    start = threading.Barrier(len(addends))

    def load_and_call(addend):
        start.wait()
        return call_with(load_adder(addend, builds), 0)

    with ThreadPoolExecutor(len(addends)) as pool:
        assert list(pool.map(load_and_call, addends)) == addends
    assert sorted(builds) == [1, 2]


def test_forgotten_code_is_freed_unless_it_is_held(monkeypatch):
    monkeypatch.setattr(compiler, "MOST_REMEMBERED_ENTRIES", 2)
    held = load_adder(1, [])
    dropped_engine = weakref.ref(load_adder(2, []).engine)
    for addend in (3, 4, 5):
        load_adder(addend, [])
    gc.collect()
    assert dropped_engine() is None
    assert call_with(held, 10) == 11


def test_the_disk_keeps_the_generated_code_that_was_used_last(folders, monkeypatch):
    monkeypatch.setattr(code_cache, "MOST_GENERATED_FILES", 2)
    used, unused, new = (code_cache.name_file(name, b"", is_generated=True) for name in "abc")
    for seconds, file_name in enumerate([FILE_NAME, used, unused]):
        code_cache.store_code(file_name, CODE)
        os.utime(folders["chosen"] / file_name, (seconds, seconds))
    code_cache.read_code(used)
    code_cache.store_code(new, CODE)
    assert set(os.listdir(folders["chosen"])) == {FILE_NAME, used, new}
