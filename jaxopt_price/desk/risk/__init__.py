"""Sums over a book: positions, scenarios and buckets."""
