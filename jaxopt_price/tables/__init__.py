"""Read and write files and data frames: formats, encodings, numbers and dates, but no finance.

`reading` opens any source as a `Table`, and `writing` saves a stream of frames.
"""
