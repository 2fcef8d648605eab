"""Fit models and vol surfaces to quotes.

`parameters` fits a user's own model. `chains_fit` fits a `surface` to each of many chains, and
`fit` does so for one. In that fit, `forwards` implies the yields, `targets` implies the vols, and
`mixture_fit`, `svi_fit` or `heston_fit` fits the smiles. `report`, `fit_status` and `summary`
describe the result, and `surface_file` and `parquet_file` save it.
"""
