"""Computes a spec's values on batches of rows, with the kernel where it can and else with DuckDB.

`program` turns typed trees into the kernel's steps, with the help of `capabilities`, `arithmetic`
and `formulas`. `evaluator` gives a program the columns of one batch, and `batches` picks the
evaluator for a batch's types. `row_rule` asks for the outputs that a pass needs, and `row_program`
runs a program on a single row.
"""
