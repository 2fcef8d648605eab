"""Speed and error beside QuantLib. Run `python -m benchmarks`."""
