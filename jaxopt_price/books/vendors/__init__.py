"""What is known about vendors, brokers and exchanges. It is all data, and no logic.

A new layout is usually a few lines here and a file in tests/books/exports/.

| Module | Holds |
|---|---|
| `headers` | the names of columns |
| `words` | the words in cells, for sides, styles, units and kinds of instrument |
| `grammars` | how contracts are spelled |
| `listings` | index and coin options: underlying, style and settlement |
| `responses` | the names of objects and values in JSON |
| `statements` | the sections, titles and footers of brokers' files |
"""
