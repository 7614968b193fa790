"""The spec: a user's description of what to compute from rows, and what that description means.

Start with `spec` (the public class) and `document` (its fields). Its terms are those of the package
`terms`, and `features` works out which columns they stand for together. `resolve` and `plan` turn
the spec's text into typed expression trees over one source's columns; docs/architecture.md lists
those steps.
"""
