"""How programs are run: batches, tiles, threads, devices and the cache. It knows no finance."""
