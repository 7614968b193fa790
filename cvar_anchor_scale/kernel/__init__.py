"""The compiled part of a pass, which takes a batch from its columns to the sums (docs/kernel.md).

`interpreter` and `generated_program` compute the spec's values for a strip of rows. `row_status`
says which of those rows are used, and `numbering` gives their keys codes. Then one of two
`accumulator`s adds them up: `cells` for many rows with few sums each, and `tiles` for all else.

`compiler` turns plain Python functions into machine code. Such functions take only integers, arrays
and records of them. They see an array as a bare pointer, so they count their way through its axes.
"""
