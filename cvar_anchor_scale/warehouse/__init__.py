"""SQL for each dialect, and the connections that run it (docs/warehouse-design.md).

`translation` writes a spec's expressions for a `dialect`, and `row_sql` gathers them for one table.
From those, `sums` writes the pass as one statement and reads its result as statistics.
`connections` runs statements through each engine's own driver.
"""
