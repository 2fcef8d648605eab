"""Turn a table's cells into contracts. `book` is the entry point, and runs four stages.

| Folder | Stage |
|---|---|
| `layouts` | find the table |
| `columns` | name the columns, from the first rows |
| `contracts` | read the contracts, chunk by chunk, with the `side_tables` |
| `checks` | check the reading |

All of them use `parsing` and `vendors`. Nothing is imported here, so that the command line can
read `settings` without loading JAX or polars.
"""
