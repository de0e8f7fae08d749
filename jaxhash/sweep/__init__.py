"""Tuning with Optuna. Its interface is the command, `python -m jaxhash.sweep`."""

import warnings

# Importing Optuna in a notebook asks for widgets, which our progress bars do not use.
warnings.filterwarnings("ignore", "IProgress not found")
