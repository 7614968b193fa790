"""From a raw table to a spec, and on to a fitted model (docs/learn.md).

`suggestion` writes a spec from a sample. For that, `columns` says what each column holds,
`candidates` or a `formula` lists the values that might make terms, and `entries` picks the term for
each. `training` goes on from there: `search` chooses among the terms on the sample's `folds`, and
`full_pass` scans all rows.
"""
