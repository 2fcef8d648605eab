"""Files and data frames to cells and back: formats, encodings, numbers and dates. No finance.

`reading` opens any source as a `Table`, and `writing` saves a stream of frames.
"""
