"""Fitting to quotes.

`parameters` fits a user's model. `chains_fit` turns many chains into a `surface` each, and `fit` is
its case of one: `forwards` implies the yields, `targets` the vols, and `mixture_fit`, `svi_fit` or
`heston_fit` the smiles. `report`, `verdict` and `summary` describe the result, and `surface_file`
and `parquet_file` save it.
"""
