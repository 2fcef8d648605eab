"""Explain the change in a book's value between two dates."""
