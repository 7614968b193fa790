"""How new rows differ from those that a model was trained on.

`drift` is the public function and its result. `features` compares each term's input, by the
measures of `distances`, and `environments` compares the mean residuals. `new_rows` reduces rows to
the statistics that all of those take.
"""
