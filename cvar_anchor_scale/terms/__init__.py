"""The kinds of term that a model is made of, with one file for each.

`term` says what a kind has to provide. The heart of that is a `basis.Basis`: a few `formula`s that
give a row's cell and local values, and the linear map from those to the term's columns. The kernel,
the SQL, prediction and the figures all work from a basis, and so know of no particular kind.
CONTRIBUTING.md says how to add one.
"""
