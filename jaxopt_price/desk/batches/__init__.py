"""Turn the contracts of a book into batches for the array functions."""
