"""Choose trades from a chain that flatten a book's Greeks."""
