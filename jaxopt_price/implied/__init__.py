"""Implied volatility.

`problem` turns each quote into a problem: its bounds, and a first `guess` from the closed form.
`search` solves that with the method's prices, and `vol` joins the two. A plain call steers the
search with NumPy, through the program that `price` uses, and a traced call runs the same code.
"""
