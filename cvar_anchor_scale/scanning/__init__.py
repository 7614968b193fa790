"""Runs the pass that reduces rows to statistics: on local threads, on Dask or in a warehouse.

`api.scan` is the way in. It describes the rows as a `request.Request`, hands that to one of two
routes, and has `acceptance` judge the result.

    Files and frames    `passes` asks `survey` which chunks are left to read. `local` (threads) or
                        `cluster` (Dask) reads them, and a `reducer` adds up their batches.
    A warehouse         `warehouse_pass` opens a `warehouse_table`, and one of `warehouse_reducers`
                        sums its rows there or fetches them. With `offline`, the user runs the SQL
                        and brings back the result.

Both routes can reuse statistics from a `store`, where `versions` tells whether a local file has
changed. For a job with a rolling `window`, `partition_pass` and `warehouse_window` keep each
partition's statistics apart. `sampling`, `warehouse_sampling` and `spill` read rows for other ends
than statistics.
"""
