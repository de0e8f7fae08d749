"""Protocols, tasks and studies, for both `sweep` and `compare`."""
