"""Exact search on a CPU. Importing any module here but `threads` imports Numba."""
