"""Opens files, tables and frames, and cuts them into chunks of typed Arrow batches.

Start with `discovery`, which turns what the user names into chunks, and `chunk`, which says what
a chunk is. The other modules fall into these groups:

    Kinds of source         `parquet`, `frames` and the package `text`; `formats` names the rest
    Delta Lake and Iceberg  `lakehouse`, `delta`, `iceberg`, `table_access` and `table_view`
    Decoding Parquet        `row_groups`, `pages`, `runs` and `thrift`
    Giving columns types    `columns` and `arrays`
    Rows of Python values   `scalar_rows`, and `row_reader` for one row at a time
"""
