"""Data files, and other programs' codes. `load` is the way in for data, and `codes` for codes."""
