"""Fitting to quotes.

`parameters` fits a user's model. `fit` turns a chain into a `surface`: `forwards` implies the
yields, and `mixture_fit`, `svi_fit` or `heston_fit` the smiles. `surface_file` saves and opens it.
"""
