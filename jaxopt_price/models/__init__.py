"""The models of the stock, one in each file, and the interfaces through which methods use them."""
