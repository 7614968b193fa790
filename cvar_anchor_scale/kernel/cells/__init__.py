"""Sums by cell: the way of adding up many rows that each touch few sums.

`choice` plans the groupings (`statistics.cell_plan`), or finds that tiles would be faster.
`generated_sums` makes a loop for that plan, which adds each row straight to one cell of each
grouping. `driver` runs it strip by strip, `shifts` keeps the digits, and `accumulator` owns the
tables.
"""
