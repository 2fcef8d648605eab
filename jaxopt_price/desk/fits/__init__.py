"""Fit surfaces to a book of quotes."""
