"""Tables of contracts, from files and data frames to results.

`sources` reads cells, `book` gives them meaning, `valuation`, `quotes` and `risk` compute on one
chunk, `running` takes a job over all chunks, and `writing` saves them. Nothing is imported here,
so that the command line can read `settings` without loading JAX or polars.
"""
