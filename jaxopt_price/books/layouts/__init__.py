"""From a file laid out for the eye to one row for each contract."""
