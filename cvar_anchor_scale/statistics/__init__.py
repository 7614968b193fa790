"""The mergeable value that a scan gives, its algebra and its file. Nothing here knows an engine.

The value has three layers, and each has its own modules:

- `Moments` holds arrays, in which strata and columns are known only by index (`moments`,
  `expansion`, `combining`, `marginals`).
- `Aggregates` adds the names and the row counts (`aggregates`, `layout`, `row_counts`,
  `anchor_rows`). The rest of the package works on this record, and so do the modules that merge,
  subset, code and save it.
- `Statistics` wraps that record for users (`statistics`).
"""
