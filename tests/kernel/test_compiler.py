"""The cache of compiled code, tried on a function that is quick to compile."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from cvar_anchor_scale.kernel import compiler
from cvar_anchor_scale.kernel.declarations import Integers


def sum_first(values: Integers, count: int) -> int:
    """Add up the first values. The compiler takes the types from the annotations."""
    total = 0
    for i in range(count):
        total += values[i]
    return total


@pytest.fixture
def call_and_count_builds(monkeypatch):
    """A function that calls `sum_first` as a new process with some cache folders would.

    It returns how often `sum_first` has been compiled in this test so far.
    """
    from cvar_anchor_scale.kernel.building import build

    built = []

    def build_and_record(function):
        built.append(function)
        return build(function)

    def call(*folders):
        monkeypatch.setattr(compiler, "_cache_folders", lambda: iter(folders))
        assert compiler.compiled(sum_first)(np.arange(5), 4) == 6
        return len(built)

    monkeypatch.setattr(compiler, "_built", build_and_record)
    return call


def test_a_folder_that_cannot_be_written_is_still_read(
    call_and_count_builds, tmp_path, monkeypatch
):
    assert call_and_count_builds(tmp_path) == 1
    # Permissions would not stop root, so the means of writing is taken away.
    monkeypatch.delattr(compiler, "replace_atomically")
    assert call_and_count_builds(tmp_path) == 1


def test_the_next_folder_serves_where_one_cannot_be_written(call_and_count_builds, tmp_path):
    unwritable = Path("/dev/null/cache")
    assert call_and_count_builds(unwritable) == 1
    assert call_and_count_builds(unwritable, tmp_path) == 2
    assert call_and_count_builds(unwritable, tmp_path) == 2


def test_damaged_code_is_compiled_again(call_and_count_builds, tmp_path):
    assert call_and_count_builds(tmp_path) == 1
    (path,) = tmp_path.glob("*.o")
    path.write_bytes(path.read_bytes()[:-9])
    assert call_and_count_builds(tmp_path) == 2
    assert call_and_count_builds(tmp_path) == 2


def test_an_array_of_another_type_is_refused(call_and_count_builds, tmp_path):
    call_and_count_builds(tmp_path)
    with pytest.raises(TypeError, match="contiguous array of int64"):
        compiler.compiled(sum_first)(np.arange(5.0), 4)


# The last cache folder is in the system's temporary folder, where anyone could have made it first.
# Code in it gets run, so it may be used only if nobody else can have written there.


@pytest.fixture
def temporary_folder(tmp_path, monkeypatch):
    """An empty folder that stands in for the system's temporary folder."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


def locate_cache(temporary_folder):
    return temporary_folder / f"cvar-anchor-scale-{os.getuid()}"


def test_a_temporary_cache_is_made_private_and_used(temporary_folder):
    cache = locate_cache(temporary_folder)
    assert cache in list(compiler._cache_folders())
    assert cache.stat().st_mode & 0o777 == 0o700


def test_a_temporary_cache_of_another_user_is_not_used(temporary_folder, monkeypatch):
    # Only root can give a folder away, so the process claims to be someone else instead.
    other_user = os.getuid() + 1
    monkeypatch.setattr(os, "getuid", lambda: other_user)
    cache = locate_cache(temporary_folder)
    cache.mkdir(0o700)
    assert cache not in list(compiler._cache_folders())


@pytest.mark.parametrize("mode", [0o720, 0o702], ids=["group", "everyone"])
def test_a_temporary_cache_that_others_can_write_is_not_used(temporary_folder, mode):
    cache = locate_cache(temporary_folder)
    cache.mkdir()
    cache.chmod(mode)
    assert cache not in list(compiler._cache_folders())


@pytest.mark.skipif(sys.platform != "linux", reason="only on Linux is every link's mode 777")
def test_a_link_in_place_of_the_temporary_cache_is_not_followed(temporary_folder):
    private = temporary_folder / "private"
    private.mkdir(0o700)
    cache = locate_cache(temporary_folder)
    cache.symlink_to(private)
    assert cache not in list(compiler._cache_folders())
