"""Expression trees: how SQL text becomes one, and what its operations and types mean.

`expression` parses and checks the text, and `lowering` turns the syntax into the nodes of `tree`.
`uses` decides how columns of strings are read, and `rules` gives each node its type. `keys` says
how a value is named when it serves as a key. Nothing here knows of specs or terms.
"""
