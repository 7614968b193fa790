"""Turns the arguments of a scikit-learn estimator into the spec and the columns that `scan` takes.

scikit-learn knows columns by position, and a spec knows them by name. So the features are named
x0, x1, ..., the columns of `environment` e0, e1, ..., the target y and the weight w. A *label* is a
value that names a group, such as a category or an environment, and is not computed with.

Only the module `sklearn` uses this one. Nothing here needs scikit-learn itself.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, Protocol, cast

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

import cvar_anchor_scale as cas
from cvar_anchor_scale.errors import format_list
from cvar_anchor_scale.expr.keys import key_text

TARGET_NAME = "y"
WEIGHT_NAME = "w"

# How the names of pandas' and Polars' types for categories and text begin, in lower case.
_LABEL_TYPE_PREFIXES = ("cat", "enum", "str", "large_str")


class Frame(Protocol):
    """What is needed of a pandas or Polars data frame."""

    @property
    def columns(self) -> Sequence[Hashable]:
        """The names of the columns."""

    def __getitem__(self, key: object) -> Any:
        """Return the column of one name, or a frame for a list of names."""


def name_feature(index: int) -> str:
    """Return the spec's name for a column of X."""
    return f"x{index}"


def _name_environment_column(index: int) -> str:
    """Return the spec's name for a column of `environment`."""
    return f"e{index}"


@functools.lru_cache(maxsize=8)
def build_spec(is_label: tuple[bool, ...], n_environment_columns: int) -> cas.Spec:
    """Return a spec with a term for each column of X: a categorical if it holds labels."""
    numeric = {}
    categorical = {}
    for index, has_labels in enumerate(is_label):
        name = name_feature(index)
        if has_labels:
            categorical[name] = {"of": name, "missing": "level", "unseen": "average"}
        else:
            numeric[name] = name

    return cas.Spec(
        target=TARGET_NAME,
        environment=[_name_environment_column(index) for index in range(n_environment_columns)],
        weight=WEIGHT_NAME,
        numeric=numeric,
        categorical=categorical,
    )


def is_frame(value: object) -> bool:
    """Whether a value is a `Frame`. A Series has only `dtypes`, and an Arrow table `columns`."""
    return hasattr(value, "dtypes") and hasattr(value, "columns")


def _list_columns(frame: Frame, argument: str) -> list[Hashable]:
    """Return the names of a frame's columns, which must differ to be looked up."""
    names = list(frame.columns)
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(
            f"{argument} has several columns named {format_list(repeated)}. Rename or drop some."
        )
    return names


def find_label_columns(X: ArrayLike) -> tuple[bool, ...]:
    """Say for each column of a frame whether it holds labels. For an array the result is empty."""
    if is_frame(X):
        frame = cast(Frame, X)
        return tuple(_has_labels(frame, name) for name in _list_columns(frame, "X"))
    if hasattr(X, "to_frame"):
        raise ValueError(
            "Expected a 2-dimensional X, but got a Series. For one feature, give X.to_frame()."
        )
    return ()


def _has_labels(frame: Frame, name: Hashable) -> bool:
    """Whether a column has categories or text. Objects that all spell numbers count as numbers."""
    column = frame[name]
    type_name = str(column.dtype)
    if type_name != "object":
        return type_name.lower().startswith(_LABEL_TYPE_PREFIXES)

    try:
        np.asarray(column, float)
    except (TypeError, ValueError):
        return True
    return False


def convert_labels(labels: NDArray[Any]) -> pa.Array:
    """Convert labels with shape (n_rows,) to Arrow. None and NaN become nulls."""
    try:
        return pa.array(labels, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # No Arrow type holds them all, as with a mix of numbers and text. So they become text.
        texts = []
        for label in labels:
            is_missing = label is None or label != label  # only NaN differs from itself
            texts.append(None if is_missing else key_text(label))
        return pa.array(texts)


def convert_environment(environment: ArrayLike, n_rows: int) -> dict[str, pa.Array]:
    """Convert `environment` to Arrow columns, under their names in the spec.

    It is a frame, or has shape (n_rows,) or (n_rows, n_environment_columns).
    """
    if is_frame(environment):
        frame = cast(Frame, environment)
        label_columns = [np.asarray(frame[name]) for name in _list_columns(frame, "environment")]
    else:
        # Left to itself, NumPy would turn a list such as ["a", nan] into text, and hide the NaN.
        dtype = object if isinstance(environment, list) else None
        matrix = np.asarray(environment, dtype).reshape(n_rows, -1)
        label_columns = list(matrix.T)

    columns = {}
    for index, labels in enumerate(label_columns):
        column = convert_labels(labels)
        if column.null_count:
            raise ValueError("environment has missing values. Give every row a label.")
        columns[_name_environment_column(index)] = column
    return columns
