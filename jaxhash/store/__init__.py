"""`Index` and `Collection`: stored items, their file, and their export."""
