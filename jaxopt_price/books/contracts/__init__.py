"""Stage 3, read the contracts: `normalise` follows the schema, chunk by chunk."""
