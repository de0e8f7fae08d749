"""The compared methods, one in each file."""
