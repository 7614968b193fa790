"""From statistics to models: fitting, the model and its file, and evaluation.

Users hold a `Model` (in `model`) or a `ModelGrid` (in `model_grid`). All other code takes the
plain `ModelRecord` (in `record`), and a public function unwraps its argument with `as_record`.

- What to fit: `setting`, `grid` and `arguments`.
- Fitting: `fitting` has the public functions. They call `pipeline`, which builds a `design`, has
  `solving` walk the grid, and adds what `training`, `noise` and `fit_warnings` find.
  `whitened_design` poses each method to the solver. `roughness` is the penalty on splines and
  interactions, and `anchors` and `anchor_pass` serve specs with continuous anchors.
- Applying models: `effects` arranges the coefficients by term, for the package `prediction`.
  `predictor` has that predict, and `evaluate_rows` has it compute residuals.
- Explaining models: `decomposition` splits one into parts, `parts` tabulates those, and `profiles`
  follows them along their inputs. `summary` and `notebook` put them into words.
- Their uncertainty: `refitting` and `jackknife` fit again on other environments, for
  `standard_errors` and `bands`. `column_support` says where that shows too little. `intervals` is
  for the target of new rows.
- Judging models: `residuals`, `evaluation` and `robustness`.
- The model file: `file_writing` and `file_reading`, with `file_explanations` and `tail_weights`.
  What a reader checks is in `file_schema`, `file_consistency` and `file_checksums`.

A fit, and an evaluation on statistics, must start without loading Numba or the readers of rows.
So the modules that read rows are imported inside the functions that need them.
"""
