"""The readers behind `load_dataset`. None imports JAX, nor a parser before it is needed."""
