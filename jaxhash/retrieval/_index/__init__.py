"""The live index: its rows, their ids, the repeats among them, and its file."""
