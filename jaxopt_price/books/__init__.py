"""Cells to contracts: columns, symbols, layouts, side tables and the clock.

`book` is the way in. Nothing is imported here, so that the command line can read `settings`
without loading JAX or polars.
"""
