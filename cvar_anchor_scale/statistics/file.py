"""The statistics file: Parquet with one row for each stratum (docs/formats.md)."""

from __future__ import annotations

import json
import math
import zlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import DataError, Error, RetryLaterError
from cvar_anchor_scale.spec.meaning import reorder_spec, spec_order
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics import anchor_rows
from cvar_anchor_scale.statistics.aggregates import Aggregates, zero_moments
from cvar_anchor_scale.statistics.layout import Cross, Layout, SparseTerm
from cvar_anchor_scale.statistics.moments import Moments
from cvar_anchor_scale.statistics.row_counts import RowCounts
from cvar_anchor_scale.storage.files import Location, locate, opened, replacing
from cvar_anchor_scale.tables import arrow_numbers, arrow_texts, numpy_numbers
from cvar_anchor_scale.version import __version__

FORMAT_VERSION = 2
_METADATA_KEY = b"cvar_anchor_scale"
_ROW_GROUP_NUMBERS = 1 << 22


def _number_columns(moments: Moments, version: int = FORMAT_VERSION) -> dict[str, Any]:
    columns = {"rows": moments.rows, "weight": moments.weight}
    return columns | ({"square_weight": moments.square_weight} if version > 1 else {})


def _list_columns(
    moments: Moments, version: int = FORMAT_VERSION
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The arrays that are stored as lists: those of each stratum, and those of each slot."""
    pairs = moments.pairs
    of_strata = {
        "mean": moments.mean,
        **{f"level_weight_{i}": array for i, array in enumerate(moments.level_weight)},
        **{f"level_rows_{i}": array for i, array in enumerate(moments.level_rows)},
    }
    of_slots = {
        "scatter": moments.scatter,
        **{f"level_sum_{i}": array for i, array in enumerate(moments.level_sum)},
        **{
            f"pair_weight_{i}_{j}": array
            for (i, j), array in zip(pairs, moments.pair_weight, strict=True)
        },
    }
    return of_strata, of_slots | ({"low": moments.low, "high": moments.high} if version > 1 else {})


def _lists(values: Any, lengths: Ints) -> Any:
    return pa.LargeListArray.from_arrays(
        arrow_numbers(np.concatenate([[0], np.cumsum(lengths)])), values
    )


def _checksum(aggregates: Aggregates, metadata: dict[str, Any]) -> int:
    total = zlib.crc32(
        json.dumps(
            [metadata, aggregates.partitions, aggregates.environments], sort_keys=True
        ).encode()
    )
    version = metadata["format_version"]
    for columns in (
        _number_columns(aggregates.moments, version),
        *_list_columns(aggregates.moments, version),
    ):
        for array in columns.values():
            total = zlib.crc32(np.ascontiguousarray(array).reshape(-1).data, total)
    if version > 1 and aggregates.anchor_rows is not None:
        for column in aggregates.anchor_rows.columns:
            is_text = column.type == pa.string()
            data = (
                json.dumps(column.to_pylist()).encode()
                if is_text
                else numpy_numbers(column.combine_chunks()).data
            )
            total = zlib.crc32(data, total)
    return total


def _layout_document(layout: Layout) -> dict[str, Any]:
    document = asdict(layout)
    document["blocks"] = document.pop("sparse_terms")  # the file format's word for them
    return document


def write(aggregates: Aggregates, location: Location, *, tag: str | None = None) -> None:
    """Write statistics whose strata are in natural order, or leave the earlier file. `tag` is checked on reading."""
    moments, strata = aggregates.moments, len(aggregates.environments)
    columns = {
        "partition": arrow_texts(aggregates.partitions),
        "environment": arrow_texts(aggregates.environments),
        **{name: arrow_numbers(array) for name, array in _number_columns(moments).items()},
    }
    opens_slot = np.diff(moments.gram_index, prepend=-1) > 0
    of_strata, of_slots = _list_columns(moments)
    for name, array in (of_strata | of_slots).items():
        present = opens_slot if name in of_slots else np.ones(strata, np.bool_)
        columns[name] = _lists(
            arrow_numbers(array.reshape(-1)), present * math.prod(array.shape[1:])
        )
    if (anchors := aggregates.anchor_rows) is not None:
        place = {name: i for i, name in enumerate(aggregates.partitions)}
        stratum = np.array([place[name] for name in anchors["partition"].to_pylist()], np.int64)
        anchors = anchors.take(np.argsort(stratum, kind="stable"))
        aggregates = replace(
            aggregates, anchor_rows=anchors
        )  # the checksum is of the rows in this order
        for name in anchors.column_names[1:]:
            columns[f"anchor {name}"] = _lists(
                anchors[name].combine_chunks(), np.bincount(stratum, minlength=strata)
            )
    metadata = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "spec": aggregates.spec.to_dict(),
        "order": spec_order(aggregates.spec),
        "columns": _layout_document(aggregates.layout),
        "pooled": aggregates.pooled,
        "rows": aggregates.rows,
        "weightless": aggregates.weightless,
        "dropped_by": dict(aggregates.dropped_by),
        "inputs": aggregates.inputs,
        "accounts": [asdict(account) for account in aggregates.scan_counts],
        "tag": tag,
    }
    document = json.dumps(metadata | {"checksum": _checksum(aggregates, metadata)})
    numbers = sum(array.size for array in (of_strata | of_slots).values())
    with replacing(location, tidy=tag is None) as temporary, pa.OSFile(temporary, "wb") as stream:
        pq.write_table(
            pa.Table.from_arrays(
                list(columns.values()), list(columns), metadata={_METADATA_KEY: document}
            ),
            stream,
            row_group_size=max(1, strata * _ROW_GROUP_NUMBERS // max(numbers, _ROW_GROUP_NUMBERS)),
            compression="zstd" if moments.n_sparse_terms else "snappy",  # blocks are mostly zeros
            use_dictionary=False,
            write_statistics=False,
            write_page_checksum=True,
        )


def holds_statistics(location: Location) -> bool:
    """Whether a path or URI is one file of statistics, and not rows."""
    try:
        with opened(location) as stream:
            return _METADATA_KEY in (pq.read_metadata(stream).metadata or {})
    except (DataError, pa.ArrowException, OSError, UnicodeError):
        return False


def read(location: Location) -> Aggregates:
    """Read a statistics file, or say why it is not one."""
    return read_versioned(location)[0]


def read_versioned(location: Location, *, tag: str | None = None) -> tuple[Aggregates, int]:
    """A statistics file's content and format version."""
    name = locate(location).name
    with opened(location) as stream:
        try:
            file = pq.ParquetFile(stream, page_checksum_verification=True)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise DataError(
                f"{name} is not a statistics file, or is cut short. Make one with `cvar-anchor scan`."
            ) from error
        try:
            if _METADATA_KEY not in (file.metadata.metadata or {}):
                raise DataError(
                    f"{name} is Parquet, but not statistics. Reduce it with `cvar-anchor scan` first."
                )
            metadata = json.loads(file.metadata.metadata[_METADATA_KEY])
            if metadata["format_version"] not in range(1, FORMAT_VERSION + 1):
                raise DataError(
                    f"{name} has format version {metadata['format_version']}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade cvar-anchor-scale."
                )
            aggregates = _aggregates(file, metadata)
            if metadata.pop("checksum") != _checksum(aggregates, metadata) or tag not in (
                None,
                metadata["tag"],
            ):
                raise ValueError("its checksum does not match")
        except (DataError, RetryLaterError, MemoryError):
            raise
        except (
            Error,
            pa.ArrowException,
            OSError,
            ValueError,
            KeyError,
            TypeError,
            IndexError,
        ) as error:
            raise DataError(f"{name} is damaged ({error}). Scan the rows again.") from error
    return aggregates, metadata["format_version"]


def _aggregates(file: Any, metadata: dict[str, Any]) -> Aggregates:
    def column(name: str) -> Any:
        return file.read([name], use_threads=False).column(0)

    spec = reorder_spec(Spec.from_dict(metadata["spec"]), metadata.get("order", {}))
    names = metadata["columns"]
    levels = tuple(map(tuple, names["levels"]))
    layout = Layout(
        numeric=tuple(names["numeric"]),
        anchors=tuple(names["anchors"]),
        categoricals=tuple(names["categoricals"]),
        anchor_keys=tuple(names["anchor_keys"]),
        levels=levels,
        crosses=tuple(Cross(*own) for own in names.get("crosses", ())),
        sparse_terms=tuple(
            SparseTerm(name, key, tuple(columns)) for name, key, columns in names.get("blocks", ())
        ),
    )
    partitions = column("partition").to_pylist()
    slot = np.arange(len(partitions))
    if metadata["pooled"]:
        place = {name: i for i, name in enumerate(dict.fromkeys(partitions))}
        slot = np.array([place[name] for name in partitions], np.int64)
    moments = zero_moments(spec, layout, slot)
    version = metadata["format_version"]
    of_strata, of_slots = _list_columns(moments, version)
    for name, array in (_number_columns(moments, version) | of_strata | of_slots).items():
        flat, filled = array.reshape(-1), 0
        for group in range(file.num_row_groups):
            for chunk in file.read_row_group(group, [name], use_threads=False).column(0).chunks:
                values = numpy_numbers(chunk if array.ndim == 1 else chunk.flatten())
                flat[filled : filled + len(values)] = values
                filled += len(values)
    if version == 1:
        moments.low[:] = moments.high[:] = np.nan
        moments.square_weight[:] = np.nan if spec.weight else moments.weight
    anchors = None
    if "anchor weight" in file.schema_arrow.names:
        anchor_names = anchor_rows.column_names(layout)
        lists = [column(f"anchor {name}").combine_chunks() for name in anchor_names[1:]]
        partition = arrow_texts(partitions).take(lists[0].value_parent_indices())
        anchors = pa.table([partition, *(values.flatten() for values in lists)], names=anchor_names)
    return Aggregates(
        spec,
        layout,
        partitions,
        column("environment").to_pylist(),
        moments,
        metadata["pooled"],
        metadata["rows"]["filtered"],
        metadata["rows"]["dropped"],
        metadata["weightless"],
        metadata["dropped_by"],
        tuple((name, digest) for name, digest in metadata["inputs"]),
        anchors,
        tuple(RowCounts(**own) for own in metadata.get("accounts", ())),
    )
