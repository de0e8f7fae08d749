"""The sweep: tune a method with Optuna, choose a model, and test it once."""

import sys
import warnings

# Importing Optuna in a notebook asks for widgets, which our progress bars do not use.
if "ipykernel" in sys.modules:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        import tqdm.auto  # noqa: F401
