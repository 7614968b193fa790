"""A library leaves its host as it found it: SQLGlot's logger and the recursion limit stay put."""

import logging
import pickle
import subprocess
import sys
import threading

import distributed
import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.expr import expression, tree
from cvar_anchor_scale.expr.host import extra_frames, quiet_sqlglot
from cvar_anchor_scale.expr.memo import Memo
from tests.support import assert_same

N_COLUMNS = 900
COLUMNS = [f"x{index}" for index in range(N_COLUMNS)]

FRESH_PROCESS = """
import contextlib, logging, sys
logger = logging.getLogger("sqlglot")
def settings():
    return logger.level, list(logger.filters), list(logger.handlers), sys.getrecursionlimit()
before = settings()

import cvar_anchor_scale as cas
spec = cas.Spec(target=" + ".join(["a"] * 500), environment="1")
cas.sql(spec, dialect="duckdb", table="t")

# SQLGlot warns when it parses the first, and when it writes the second.
for text in ("1; show x y", "soundex(a)"):
    with contextlib.suppress(cas.SpecError):
        cas.sql({"target": "y", "environment": text}, dialect="duckdb", table="t")

assert settings() == before, settings()
logger.warning("the host's warning")
"""


def test_a_fresh_process_keeps_its_settings():
    result = subprocess.run(
        [sys.executable, "-c", FRESH_PROCESS], capture_output=True, text=True, timeout=240
    )
    assert result.stderr == "the host's warning\n"
    assert result.returncode == 0


def test_parsing_a_warehouse_query_logs_nothing(caplog):
    query = "SELECT json_extract(a, '$[') AS y FROM t"  # SQLGlot warns of this path
    cas.sql({"target": "y", "environment": "1"}, dialect="trino", query=query)
    assert caplog.messages == []


def test_only_warnings_from_within_our_call_are_dropped(caplog):
    logger = logging.getLogger("sqlglot")

    def on_another_thread():
        with quiet_sqlglot():
            logger.warning("ours, on another thread")
        logger.warning("the host's, on another thread")

    with quiet_sqlglot():
        thread = threading.Thread(target=on_another_thread)
        thread.start()
        thread.join()
        logger.warning("ours")
        logger.error("an error")
    logger.warning("the host's, afterwards")

    assert caplog.messages == [
        "the host's, on another thread",
        "an error",
        "the host's, afterwards",
    ]
    assert logger.filters == []


@pytest.fixture
def fixed_limit(monkeypatch):
    """Python's usual recursion limit, which nothing may change even for a moment."""
    limit = sys.getrecursionlimit()
    set_limit = sys.setrecursionlimit
    set_limit(1000)
    monkeypatch.setattr(sys, "setrecursionlimit", lambda _: pytest.fail("The limit was changed."))
    yield
    set_limit(limit)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, N_COLUMNS)), columns=COLUMNS)
    return frame.assign(y=frame.sum(axis=1), env=np.arange(60) % 6)


@pytest.fixture(scope="module")
def deep_spec():
    return cas.Spec(
        target="y",
        environment="env",
        where=" AND ".join(f"{name} < 9" for name in COLUMNS[:400]),
        numeric={
            "total": " + ".join(COLUMNS),
            "any_large": " OR ".join(f"{name} > 3" for name in COLUMNS[:400]),
        },
    )


@pytest.mark.slow
def test_deep_expressions_are_scanned_predicted_and_evaluated(deep_spec, frame, fixed_limit):
    model = cas.fit(cas.scan(deep_spec, frame, threads=2), alpha=0.5)
    assert model.predict(frame) == pytest.approx(frame.y, abs=1e-6)
    assert model.evaluate(frame).mean_risk == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_deep_expressions_are_written_as_sql(deep_spec, frame, fixed_limit):
    assert '"x899"' in cas.sql(deep_spec, dialect="postgres", table="t")
    model = cas.fit(cas.scan(deep_spec, frame), alpha=0.5)
    assert '"x899"' in model.to_sql("duckdb")


def test_a_long_sum_is_exported_with_its_value(frame, fixed_limit):
    """The sum is shorter than `deep_spec`'s, on which DuckDB's own binder takes minutes."""
    columns = COLUMNS[:150]
    rows = frame.assign(y=frame[columns].sum(axis=1))
    long_spec = cas.Spec(target="y", environment="env", numeric={"total": " + ".join(columns)})
    model = cas.fit(cas.scan(long_spec, rows), alpha=0.5)
    exported = duckdb.connect().from_df(rows).project(f"{model.to_sql('duckdb')} AS y").df()
    assert exported.y.tolist() == pytest.approx(rows.y, abs=1e-6)


@pytest.mark.slow
def test_deep_expressions_leave_the_limit_of_a_dask_worker_alone(
    deep_spec, frame, fixed_limit, tmp_path
):
    """Text files have their columns' uses inferred, and their plans travel by pickle."""
    frame[:30].to_csv(tmp_path / "a.csv", index=False)
    frame[30:].to_parquet(tmp_path / "b.parquet", index=False)
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        limits = client.run(sys.getrecursionlimit)
        statistics = cas.scan(deep_spec, tmp_path, dask=client)
        assert client.run(sys.getrecursionlimit) == limits
    assert_same(statistics, cas.scan(deep_spec, frame))


@pytest.mark.parametrize("step", ["{} + 0", "coalesce({}, NULL)"])
def test_a_long_chain_of_definitions_is_scanned_and_written_as_sql(step, frame, fixed_limit):
    define = {"d0": "y"}
    for index in range(1, 400):
        define[f"d{index}"] = step.format(f"d{index - 1}")
    spec = cas.Spec(target="d399", environment="1", define=define)
    means = cas.scan(spec, frame[["y"]]).to_arrow()["target_mean"]
    assert means.to_pylist() == pytest.approx([frame.y.mean()])
    assert '"y"' in cas.sql(spec, dialect="postgres", table="t")


def test_an_expression_that_is_too_deep_is_refused(fixed_limit):
    with pytest.raises(cas.SpecError, match="nested more than 1,000 deep"):
        cas.scan({"target": " + ".join(["a"] * 1001), "environment": "1"}, {"a": [1.0]})


def test_a_deep_tree_pickles_with_its_labels(fixed_limit):
    column = tree.column("a")
    root = tree.operation("add", column.with_label("first"), column.with_label("second"))
    for _ in range(990):
        root = tree.operation("neg", root)

    node = pickle.loads(pickle.dumps(root))
    assert node == root
    while node.op == "neg":
        node = node.operands[0]
    assert [operand.label for operand in node.operands] == ["first", "second"]


def test_a_memo_finishes_calls_in_the_order_of_plain_recursion(fixed_limit):
    memo = Memo[int]()
    finished = []

    def count_down(n):
        def compute():
            total = count_down(n - 1) + 1 if n else 0
            finished.append(n)
            return total

        return memo.get(n, compute)

    assert count_down(5000) == 5000
    assert finished == list(range(5001))


def test_sqlglot_writes_deep_syntax_and_the_limit_is_restored():
    """A lambda's body is written by SQLGlot, which recurses wherever the operator changes."""
    limit = sys.getrecursionlimit()
    syntax = expression.parse("list_transform(a, v -> v" + " + 1 - 1" * 450 + ")")
    assert expression.write_sql(syntax).count("+ 1 - 1") == 450
    assert sys.getrecursionlimit() == limit


def test_the_last_of_overlapping_calls_restores_the_limit():
    limit = sys.getrecursionlimit()
    first = extra_frames(500)
    second = extra_frames(200)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert sys.getrecursionlimit() >= limit + 200
    second.__exit__(None, None, None)
    assert sys.getrecursionlimit() == limit
