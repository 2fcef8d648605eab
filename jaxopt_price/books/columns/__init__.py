"""Stage 2, name the columns: `infer_schema` settles what holds for the whole book."""
