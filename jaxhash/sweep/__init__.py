"""Tuning with Optuna. Its interface is the command, `python -m jaxhash.sweep`."""

import sys
import warnings

# Importing Optuna in a notebook asks for widgets, which our progress bars do not use.
if "ipykernel" in sys.modules:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        import tqdm.auto  # noqa: F401
