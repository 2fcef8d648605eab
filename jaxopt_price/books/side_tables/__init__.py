"""The small tables that go with a book: dividends, spots, events and the rate curve."""
