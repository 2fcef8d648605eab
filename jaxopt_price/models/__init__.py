"""A file for each model of the stock, behind the interfaces by which methods know it."""
