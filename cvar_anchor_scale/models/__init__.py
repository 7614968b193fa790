"""From statistics to models: fitting, the model and its file, and evaluation.

Users hold a `Model` (in `model`) or a `ModelGrid` (in `model_grid`). All other code takes the
plain `ModelRecord` (in `record`), and a public function unwraps its argument with `as_record`.

- What to fit: `setting`, `grid` and `arguments`.
- Fitting: `fitting` has the public functions. They call `pipeline`, which builds a `design`, has
  `solving` walk the grid, and adds what `training`, `noise` and `fit_warnings` find.
  `whitened_design` poses each method to the solver. `roughness` is the penalty on splines and
  interactions, and `anchors` and `anchor_pass` serve specs with continuous anchors.
- Applying models: `effects` arranges the coefficients by term, for the package `prediction`.
  `evaluate_rows` has that compute residuals.
- Judging models: `residuals`, `evaluation`, `robustness`, `refitting`, `standard_errors` and
  `summary`.
- The model file: `file_writing`, `file_reading` and `tail_weights`. What a reader checks is in
  `file_schema`, `file_consistency` and `file_checksums`.

A fit, and an evaluation on statistics, must start without loading Numba or the readers of rows.
So the modules that read rows are imported inside the functions that need them.
"""
