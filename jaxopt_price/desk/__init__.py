"""Contracts to results: prices, implied vols, fits and risk, here or on a cluster.

`valuation`, `implied` and `risk` compute on one chunk, and `jobs` takes them over a whole book.
"""
