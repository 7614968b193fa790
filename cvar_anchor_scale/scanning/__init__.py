"""Runs the pass that reduces rows to statistics: on local threads, on Dask or in a warehouse.

`api.scan` is the way in. It describes the rows as a `request.Request`, hands that to one of two
routes, and has `acceptance` judge the result.

    Files and frames    `passes` asks `survey` which chunks are left to read. `local` (threads) or
                        `cluster` (Dask) reads them, and a `reducer` adds up their batches.
    A warehouse         `pushdown` runs the pass as SQL on a `warehouse_table`. With `offline`, the
                        user runs that SQL and brings back the result.

Both routes can reuse statistics from a `store`, where `versions` tells whether a local file has
changed. `sampling`, `warehouse_sampling` and `spill` read rows for other ends than statistics.
"""
