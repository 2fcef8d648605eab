"""Cells to contracts: columns, symbols, layouts, side tables and the clock.

`book` is the way in. It has `layouts` find the rows, `survey` make a `plan` from the first of
them, and `normalise` follow the plan chunk by chunk. Nothing is imported here, so that the command
line can read `settings` without loading JAX or polars.
"""
