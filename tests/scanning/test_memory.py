"""A scan that is short of memory ends with advice, and does not crash."""

import re
import resource

import pytest

import cvar_anchor_scale as cas
from tests.support import SPEC_TEXT, process, rows, spec


def scan_under_ulimit(folder, n_bytes):
    """Scan a folder's rows.parquet with its s.toml, in a process with so much address space."""

    def limit_address_space():
        resource.setrlimit(resource.RLIMIT_AS, (n_bytes, n_bytes))

    arguments = ["scan", "s.toml", "rows.parquet", "-o", "o.parquet", "--threads", 2]
    return process(*arguments, cwd=folder, preexec_fn=limit_address_space)


@pytest.fixture
def tiny_folder(tmp_path):
    (tmp_path / "s.toml").write_text(SPEC_TEXT)
    rows().to_parquet(tmp_path / "rows.parquet")
    cas.scan(spec(), rows())  # so that the kernel need not be compiled under the limit
    return tmp_path


def test_a_tiny_scan_fits_in_1550_mebibytes(tiny_folder):
    finished = scan_under_ulimit(tiny_folder, 1_550 << 20)
    assert finished.returncode == 0, finished.stderr


def test_a_tiny_scan_in_400_mebibytes_succeeds_or_names_the_limit(tiny_folder):
    finished = scan_under_ulimit(tiny_folder, 400 << 20)
    names_the_limit = finished.returncode == 3 and "`ulimit -v` allows" in finished.stderr
    assert finished.returncode == 0 or names_the_limit, finished.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "line_with_id", "advice"),
    [
        ('environment = "env"', 'environment = "id"', "coarser key. Or use --pooled"),
        ('kind = "kind"', 'kind = "id"', "'kind' has .* levels"),
    ],
    ids=["environment", "categorical"],
)
def test_an_id_as_a_key_is_refused_under_a_memory_cap(tmp_path, line, line_with_id, advice):
    # With 30 more features, the sums for a million IDs would not fit under the cap.
    more_features = "".join(f'x{i} = "a + {i}"\n' for i in range(30))
    spec_text = SPEC_TEXT.replace("[numeric]\n", f"[numeric]\n{more_features}")
    (tmp_path / "s.toml").write_text(spec_text.replace(line, line_with_id))
    frame = rows(7, 1_000_000)
    frame.assign(id=frame.index).to_parquet(tmp_path / "rows.parquet")

    finished = scan_under_ulimit(tmp_path, 4 << 30)
    assert finished.returncode == 2, finished.stderr
    assert " GB of memory" in finished.stderr
    assert re.search(advice, finished.stderr)


def test_the_memory_option_is_a_limit():
    with pytest.raises(cas.SpecError, match=r"limit is 1.0 MB \(--memory\)"):
        cas.scan(spec(), rows(count=5000, environments=5000), memory="1MB")
