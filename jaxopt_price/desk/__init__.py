"""From contracts to results: prices, implied vols, fits and risk, locally or on a cluster.

`valuation`, `implied` and `risk` each work on one chunk, and `jobs` runs them over a whole book.
"""
