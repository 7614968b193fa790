"""The spec: a user's description of what to compute from rows, and what that description means.

Start with `spec` (the public class), `document` (its fields) and `entries` (one line of a table).
`features` works out which columns the terms stand for. `resolve` and `plan` turn the spec's text
into typed expression trees over one source's columns; docs/architecture.md lists those steps.
"""
