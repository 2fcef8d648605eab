"""The pricing methods, one module or package each."""
