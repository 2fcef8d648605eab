"""Stage 1, find the table: from a file laid out for the eye to one row for each contract."""
