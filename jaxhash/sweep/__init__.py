"""Tuning with Optuna. Its interface is the command, `python -m jaxhash.sweep`."""
