"""The statistics file: Parquet with one row for each stratum (docs/formats.md).

`Statistics.save`, `Statistics.load` and the store use it. The arrays of the moments are the file's
columns, and all else is a JSON document in its metadata. That document has a checksum of the whole
content, so an edited file is refused.

Files of every earlier release must keep opening. So the names of columns and JSON keys, and the
order in which the checksum takes the arrays, are fixed.
"""

from __future__ import annotations

import json
import math
import zlib
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, numbers_to_numpy, texts_to_arrow
from cvar_anchor_scale.errors import DataError, Error, RetryLaterError
from cvar_anchor_scale.spec.order import reorder_spec, spec_order
from cvar_anchor_scale.spec.readings import decode_readings, encode_readings
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics import anchor_rows
from cvar_anchor_scale.statistics.aggregates import Aggregates, allocate_moments
from cvar_anchor_scale.statistics.layout import Cross, Layout, SparseTerm
from cvar_anchor_scale.statistics.moments import Moments
from cvar_anchor_scale.statistics.row_counts import RowCounts
from cvar_anchor_scale.storage.files import Location, locate, open_file, replace_atomically
from cvar_anchor_scale.version import __version__

FORMAT_VERSION = 2
_METADATA_KEY = b"cvar_anchor_scale"
_NUMBERS_PER_ROW_GROUP = 1 << 22  # 32 MiB

# What opening a file that is not Parquet can raise.
_NOT_PARQUET_ERRORS = (pa.ArrowException, OSError, UnicodeError)
# What reading damaged columns, or a damaged document or spec, can raise.
_DAMAGE_ERRORS = (Error, pa.ArrowException, OSError, ValueError, KeyError, TypeError, IndexError)


class _StoredArrays(NamedTuple):
    """The arrays of some moments, not copied, under the names of their columns in the file."""

    numbers: dict[str, Floats | Ints]  # (n_strata,): a number in each row
    stratum_lists: dict[str, Floats]  # (n_strata, ...): a flat list in each row
    gram_lists: dict[str, Floats]  # (n_grams, ...): a flat list in the first row of its strata

    @property
    def by_column(self) -> dict[str, Floats | Ints]:
        """All the arrays, in the order of the file and of its checksum."""
        return {**self.numbers, **self.stratum_lists, **self.gram_lists}


def _name_arrays(moments: Moments, version: int) -> _StoredArrays:
    """Name the arrays that a file of the given format version holds."""
    numbers: dict[str, Floats | Ints] = {"rows": moments.rows, "weight": moments.weight}

    stratum_lists = {"mean": moments.mean}
    for i, array in enumerate(moments.level_weight):
        stratum_lists[f"level_weight_{i}"] = array
    for i, array in enumerate(moments.level_rows):
        stratum_lists[f"level_rows_{i}"] = array

    gram_lists = {"scatter": moments.scatter}
    for i, array in enumerate(moments.level_sum):
        gram_lists[f"level_sum_{i}"] = array
    for (i, j), array in moments.weight_by_pair.items():
        gram_lists[f"pair_weight_{i}_{j}"] = array

    if version > 1:
        numbers["square_weight"] = moments.square_weight
        gram_lists["low"] = moments.low
        gram_lists["high"] = moments.high
    return _StoredArrays(numbers=numbers, stratum_lists=stratum_lists, gram_lists=gram_lists)


def _compute_checksum(aggregates: Aggregates, metadata: dict[str, Any]) -> int:
    """Return the CRC-32 of a file's content. `metadata` must not hold the checksum itself."""
    version = metadata["format_version"]
    text = json.dumps([metadata, aggregates.partitions, aggregates.environments], sort_keys=True)
    checksum = zlib.crc32(text.encode())

    for array in _name_arrays(aggregates.moments, version).by_column.values():
        checksum = zlib.crc32(np.ascontiguousarray(array).reshape(-1).data, checksum)

    if version > 1 and aggregates.anchor_rows is not None:
        for column in aggregates.anchor_rows.columns:
            if column.type == pa.string():
                checksum = zlib.crc32(json.dumps(column.to_pylist()).encode(), checksum)
            else:
                checksum = zlib.crc32(numbers_to_numpy(column.combine_chunks()).data, checksum)
    return checksum


def write(aggregates: Aggregates, location: Location, *, tag: str | None = None) -> None:
    """Write a statistics file. If that fails, an earlier file stays as it was.

    The strata must be in natural order, so that those of one Gram matrix are neighbours. A `tag` is
    stored for `read_versioned` to check. The store tags each entry with its file name.
    """
    moments = aggregates.moments
    n_strata = len(aggregates.environments)
    arrays = _name_arrays(moments, FORMAT_VERSION)
    columns = {
        "partition": texts_to_arrow(aggregates.partitions),
        "environment": texts_to_arrow(aggregates.environments),
        **_build_moment_columns(arrays, moments.gram_index),
    }

    if aggregates.anchor_rows is not None:
        anchors, n_anchor_rows = _sort_anchor_rows(aggregates.anchor_rows, aggregates.partitions)
        for name in anchors.column_names[1:]:  # the file's row gives the partition
            columns[f"anchor {name}"] = _build_lists(anchors[name].combine_chunks(), n_anchor_rows)
        # The checksum is of the rows in the order in which they will be read.
        aggregates = replace(aggregates, anchor_rows=anchors)

    metadata = _build_metadata(aggregates, tag)
    document = json.dumps(metadata | {"checksum": _compute_checksum(aggregates, metadata)})
    table = pa.Table.from_arrays(
        list(columns.values()), list(columns), metadata={_METADATA_KEY: document}
    )

    # The columns of sparse terms are mostly zeros, which repays the stronger compression.
    compression = "zstd" if moments.n_sparse_terms else "snappy"
    # The store clears what killed runs left in its folder once, and not for each entry.
    tidy = tag is None
    with replace_atomically(location, tidy=tidy) as temporary, pa.OSFile(temporary, "wb") as stream:
        pq.write_table(
            table,
            stream,
            row_group_size=_choose_row_group_size(arrays, n_strata),
            compression=compression,
            use_dictionary=False,
            write_statistics=False,
            write_page_checksum=True,
        )


def _build_moment_columns(arrays: _StoredArrays, gram_index: Ints) -> dict[str, pa.Array]:
    """Turn the moments' arrays into columns that have one entry for each stratum."""
    columns = {name: numbers_to_arrow(array) for name, array in arrays.numbers.items()}

    for name, array in arrays.stratum_lists.items():
        lengths = np.full(len(gram_index), math.prod(array.shape[1:]))
        columns[name] = _build_lists(numbers_to_arrow(array.reshape(-1)), lengths)

    # A Gram matrix stands in the row of its first stratum, and its other strata get empty lists.
    is_first_stratum = np.diff(gram_index, prepend=-1) > 0  # (n_strata,)
    for name, array in arrays.gram_lists.items():
        lengths = np.where(is_first_stratum, math.prod(array.shape[1:]), 0)
        columns[name] = _build_lists(numbers_to_arrow(array.reshape(-1)), lengths)
    return columns


def _build_lists(values: pa.Array, lengths: Ints) -> pa.LargeListArray:
    """Cut values into consecutive lists, whose lengths have shape (n_strata,)."""
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    return pa.LargeListArray.from_arrays(numbers_to_arrow(offsets), values)


def _sort_anchor_rows(anchors: pa.Table, partitions: list[str]) -> tuple[pa.Table, Ints]:
    """Sort the anchor rows by their partition's stratum, and count those of each stratum."""
    stratum_by_partition = {name: i for i, name in enumerate(partitions)}
    row_partitions = anchors["partition"].to_pylist()
    strata = np.array([stratum_by_partition[name] for name in row_partitions], np.int64)
    order = np.argsort(strata, kind="stable")
    return anchors.take(order), np.bincount(strata, minlength=len(partitions))


def _build_metadata(aggregates: Aggregates, tag: str | None) -> dict[str, Any]:
    """Return the file's JSON document, as yet without its checksum."""
    columns = asdict(aggregates.layout)
    columns["blocks"] = columns.pop("sparse_terms")  # the file format's word for them
    return {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "spec": aggregates.spec.to_dict(),
        "order": spec_order(aggregates.spec),
        "columns": columns,
        "pooled": aggregates.pooled,
        "rows": aggregates.rows,
        "weightless": aggregates.weightless,
        "dropped_by": dict(aggregates.dropped_by),
        "inputs": aggregates.inputs,
        "accounts": [asdict(counts) for counts in aggregates.scan_counts],
        "readings": encode_readings(aggregates.readings),
        "tag": tag,
    }


def _choose_row_group_size(arrays: _StoredArrays, n_strata: int) -> int:
    """Return how many strata together hold about `_NUMBERS_PER_ROW_GROUP` numbers in lists."""
    lists = arrays.stratum_lists | arrays.gram_lists
    n_numbers = sum(array.size for array in lists.values())
    return max(1, n_strata * _NUMBERS_PER_ROW_GROUP // max(n_numbers, _NUMBERS_PER_ROW_GROUP))


def is_statistics_file(location: Location) -> bool:
    """Return whether a path or URI is one file of statistics, and not rows."""
    try:
        with open_file(location) as stream:
            return _METADATA_KEY in (pq.read_metadata(stream).metadata or {})
    except (DataError, *_NOT_PARQUET_ERRORS):
        return False


def read(location: Location) -> Aggregates:
    """Read a statistics file, or say why it is not one."""
    aggregates, _ = read_versioned(location)
    return aggregates


def read_versioned(location: Location, *, tag: str | None = None) -> tuple[Aggregates, int]:
    """Read a statistics file, and return its content and its format version.

    If a `tag` is given, a file that was not written with that tag counts as damaged.
    """
    name = locate(location).name
    with open_file(location) as stream:
        try:
            file = pq.ParquetFile(stream, page_checksum_verification=True)
        except _NOT_PARQUET_ERRORS as error:
            raise DataError(
                f"{name} is not a statistics file, or is cut short. "
                "Make one with `cvar-anchor scan`."
            ) from error

        try:
            metadata = _read_metadata(file, name)
            aggregates = _read_aggregates(file, metadata)
            _check_content(aggregates, metadata, tag)
        except (DataError, RetryLaterError, MemoryError):
            raise  # these already say what is wrong, or are not the file's fault
        except _DAMAGE_ERRORS as error:
            raise DataError(f"{name} is damaged ({error}). Scan the rows again.") from error
    return aggregates, metadata["format_version"]


def _read_metadata(file: pq.ParquetFile, name: str) -> dict[str, Any]:
    """Return a file's JSON document. Refuse other Parquet files, and later format versions."""
    if _METADATA_KEY not in (file.metadata.metadata or {}):
        raise DataError(
            f"{name} is Parquet, but not statistics. Reduce it with `cvar-anchor scan` first."
        )
    metadata: dict[str, Any] = json.loads(file.metadata.metadata[_METADATA_KEY])
    version = metadata["format_version"]
    if version not in range(1, FORMAT_VERSION + 1):
        raise DataError(
            f"{name} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade cvar-anchor-scale."
        )
    return metadata


def _check_content(aggregates: Aggregates, metadata: dict[str, Any], tag: str | None) -> None:
    """Raise ValueError unless what was read has the stored checksum and the expected tag."""
    covered = dict(metadata)
    stored_checksum = covered.pop("checksum")
    is_intact = stored_checksum == _compute_checksum(aggregates, covered)
    if not is_intact or tag not in (None, metadata["tag"]):
        raise ValueError("its checksum does not match")


def _read_aggregates(file: pq.ParquetFile, metadata: dict[str, Any]) -> Aggregates:
    """Read a file's content. The keys that are read with a default are absent from older files."""
    spec = reorder_spec(Spec.from_dict(metadata["spec"]), metadata.get("order", {}))
    layout = _parse_layout(metadata["columns"])
    partitions = _read_column(file, "partition").to_pylist()

    gram_index = _derive_gram_index(partitions, pooled=metadata["pooled"])
    moments = allocate_moments(spec, layout, gram_index)
    version = metadata["format_version"]
    for name, array in _name_arrays(moments, version).by_column.items():
        _read_into(array, file, name)
    if version == 1:
        # That format has no ranges and no Σ w². Without row weights, Σ w² is Σ w.
        moments.low[:] = np.nan
        moments.high[:] = np.nan
        moments.square_weight[:] = np.nan if spec.weight else moments.weight

    anchors = _read_anchor_rows(file, layout, partitions)
    return Aggregates(
        spec=spec,
        layout=layout,
        partitions=partitions,
        environments=_read_column(file, "environment").to_pylist(),
        moments=moments,
        pooled=metadata["pooled"],
        filtered=metadata["rows"]["filtered"],
        dropped=metadata["rows"]["dropped"],
        weightless=metadata["weightless"],
        dropped_by=metadata["dropped_by"],
        inputs=tuple((name, digest) for name, digest in metadata["inputs"]),
        anchor_rows=anchors,
        scan_counts=tuple(RowCounts(**counts) for counts in metadata.get("accounts", ())),
        readings=decode_readings(metadata.get("readings", {})),
    )


def _parse_layout(document: dict[str, Any]) -> Layout:
    """Build the layout from the metadata's entry `columns`."""
    levels = tuple(tuple(names) for names in document["levels"])
    return Layout(
        numeric=tuple(document["numeric"]),
        anchors=tuple(document["anchors"]),
        categoricals=tuple(document["categoricals"]),
        anchor_keys=tuple(document["anchor_keys"]),
        levels=levels,
        crosses=tuple(Cross(*names) for names in document.get("crosses", ())),
        sparse_terms=tuple(
            SparseTerm(name=name, key=key, columns=tuple(columns))
            for name, key, columns in document.get("blocks", ())
        ),
    )


def _derive_gram_index(partitions: list[str], *, pooled: bool) -> Ints:
    """Return each stratum's Gram matrix, which the file does not store: shape (n_strata,)."""
    if not pooled:
        return np.arange(len(partitions))
    gram_by_partition = {name: i for i, name in enumerate(dict.fromkeys(partitions))}
    return np.array([gram_by_partition[name] for name in partitions], np.int64)


def _read_column(file: pq.ParquetFile, name: str) -> pa.ChunkedArray:
    """Read one whole column."""
    return file.read([name], use_threads=False).column(0)


def _read_into(array: Floats | Ints, file: pq.ParquetFile, name: str) -> None:
    """Fill a contiguous array with a column's numbers, or with those in its lists.

    It reads one row group at a time, so that a large array is never in memory twice.
    """
    flat = array.reshape(-1)
    n_filled = 0
    for row_group in range(file.num_row_groups):
        for stored in file.read_row_group(row_group, [name], use_threads=False).column(0).chunks:
            values = numbers_to_numpy(stored if array.ndim == 1 else stored.flatten())
            flat[n_filled : n_filled + len(values)] = values
            n_filled += len(values)


def _read_anchor_rows(
    file: pq.ParquetFile, layout: Layout, partitions: list[str]
) -> pa.Table | None:
    """Read the table of distinct anchor rows, if the file has one."""
    if "anchor weight" not in file.schema_arrow.names:
        return None
    names = anchor_rows.column_names(layout)
    list_columns = [_read_column(file, f"anchor {name}").combine_chunks() for name in names[1:]]
    # An anchor row has the partition of the stratum in whose list it stands.
    strata = list_columns[0].value_parent_indices()
    row_partitions = texts_to_arrow(partitions).take(strata)
    value_columns = [column.flatten() for column in list_columns]
    return pa.table([row_partitions, *value_columns], names=names)
