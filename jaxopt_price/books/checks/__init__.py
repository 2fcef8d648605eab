"""Stage 4, check the reading: what is missing, what is assumed, and what the file contradicts."""
