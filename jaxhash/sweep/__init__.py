"""`python -m jaxhash.sweep`, the short way to run `jaxhash sweep`."""
