"""Sums by Gram tiles: the way of adding up rows that serves every spec, and compiles nothing new.

`driver` collects used rows in a buffer. `sums` sorts those by stratum, centres them, and multiplies
the dense columns in tiles that fit the processor's registers. `runs` adds the sparse terms, and
`vector_steps` has the innermost loops. `state` owns the arrays, and `accumulator` ties it together.
"""
