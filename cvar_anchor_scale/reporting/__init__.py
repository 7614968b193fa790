"""The report: one HTML page on a model, for a reader who has not read the paper.

- The page: `page` has the public function, and fills the template page.html. `comparison` gathers
  the models and their evaluations, `headline` words the first screen, and `sections` the rest.
- The figures: `term_figures` draws what `term_plots` has worked out for each term. `risk_figures`
  and `shift_figures` draw errors, and what γ and α do.
- Their parts: `canvas` has the look, `inputs` knows dates and weekdays, `scales` lays out a term's
  axes, and `units` puts errors and effects into the target's own units.

Matplotlib and Jinja are optional, and are imported only when something is drawn.
"""
