"""The public functions that take a book as a data frame or a file."""
