"""How programs are run: batches, tiles, threads, devices and the cache. No finance is here."""
