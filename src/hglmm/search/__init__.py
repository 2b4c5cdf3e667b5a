"""A function in, a minimum out. No statistics."""
