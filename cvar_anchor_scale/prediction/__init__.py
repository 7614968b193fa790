"""Models applied to rows: predictions, and residuals by environment.

This package knows nothing of fitting or of model files. It takes `effect_tables`, which
`models.effects` makes of some models. `by_cell` looks each row's effects up in those, for `rows`,
which gives predictions, and for `residual_pass`, which gives `residual_sums`. The package
`sql` does the same inside a warehouse.
"""
