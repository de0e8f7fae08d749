"""Codes that other programs wrote: which arrays hold them, and what their numbers mean."""
