"""The integral equation for American options in a flat market."""
