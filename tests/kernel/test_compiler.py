"""The cache of compiled code, tried on a function that is quick to compile."""

from pathlib import Path

import numpy as np
import pytest

from cvar_anchor_scale.kernel import compiler
from cvar_anchor_scale.kernel.compiler import Integers


def total(values: Integers, count: int) -> int:
    result = 0
    for i in range(count):
        result += values[i]
    return result


@pytest.fixture
def builds(monkeypatch):
    """Calls the function as a new process would, and gives how often it has been compiled so far."""
    from cvar_anchor_scale.kernel.building import build

    built = []
    monkeypatch.setattr(
        compiler, "_built", lambda function: built.append(function) or build(function)
    )

    def call(*folders):
        monkeypatch.setattr(compiler, "_cache_folders", lambda: iter(folders))
        assert compiler.compiled(total)(np.arange(5), 4) == 6
        return len(built)

    return call


def test_a_folder_that_cannot_be_written_is_still_read(builds, tmp_path, monkeypatch):
    assert builds(tmp_path) == 1
    monkeypatch.delattr(compiler, "replacing")
    assert builds(tmp_path) == 1


def test_the_next_folder_serves_where_one_cannot_be_written(builds, tmp_path):
    nowhere = Path("/dev/null/cache")
    assert [builds(nowhere), builds(nowhere, tmp_path), builds(nowhere, tmp_path)] == [1, 2, 2]


def test_damaged_code_is_compiled_again(builds, tmp_path):
    builds(tmp_path)
    (path,) = tmp_path.glob("*.o")
    path.write_bytes(path.read_bytes()[:-9])
    assert [builds(tmp_path), builds(tmp_path)] == [2, 2]


def test_an_array_of_another_type_is_refused(builds, tmp_path):
    builds(tmp_path)
    with pytest.raises(TypeError, match="contiguous array of int64"):
        compiler.compiled(total)(np.arange(5.0), 4)
