"""The small tables that go with a book: dividends, spots and the rate curve."""
