"""Models applied to rows inside a warehouse (docs/warehouse-design.md).

`terms` writes each term as a look-up of its coefficients, for which `levels` finds a key's level.
`export` makes of those a SELECT or one expression, and `residuals` the sums of an evaluation.
"""
