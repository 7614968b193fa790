"""The mergeable value that a scan gives, its algebra and its file. Nothing here knows an engine.

The value has three layers, and each has its own modules:

- `Moments` holds arrays, in which strata and columns are known only by index (`moments`,
  `expansion`, `combining`, `marginals`).
- `Aggregates` adds the names and the row counts (`aggregates`, `layout`, `row_counts`,
  `anchor_rows`). The rest of the package works on this record, and so do the modules that merge,
  subset, code and save it.
- `Statistics` wraps that record for users (`statistics`).

A pass is told what to reduce its rows to by a `reduction`. `cell_plan` lists the sums that it has
to add up, and `cell_moments` and `centring` turn those into moments.
"""
