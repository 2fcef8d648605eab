"""Price a book from fitted surfaces."""
