"""From contracts to results, locally or on a cluster.

There is a folder for each job. Each works on one chunk, and `jobs` runs them over a whole book.
"""
