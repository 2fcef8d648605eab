"""Names, symbols, descriptions and units as people write them. Every stage uses these."""
