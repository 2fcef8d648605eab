"""Stage 1, find the table: turn a file that is formatted for people into a row per contract."""
