"""Validation, the choice of a setting, and the bootstrap.

`choice.select` goes through these steps, all on statistics and without reading a row:

1. `validation` splits the statistics into folds, each with a training and a test part.
2. `held_out` fits every setting on each training part, and gathers its risks on the test parts.
3. `choice` picks the setting with the lowest risk, or has `caution` pick one, and refits the grid.
4. `uncertainty` puts an interval round the gain over least squares, with draws from `resampling`.

The outcome is a `result.Selection`, which `verdict` puts into words.
"""
