"""Convert dates, zones, sessions and settlement rules to instants, and instants to years."""
