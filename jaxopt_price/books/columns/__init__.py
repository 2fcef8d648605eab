"""Stage 2, name the columns: `infer_schema` decides what holds for the whole book."""
