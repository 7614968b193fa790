"""The pass as one SQL statement of sums by cell, and its result as statistics.

A `plan` says what is summed, and `packing` chooses one. `query` writes the statement from the steps
in `slots`, `cells` and `rollup`, and `result` reads what it returns. `released_result` reads the
results of the queries that earlier releases printed.
"""
