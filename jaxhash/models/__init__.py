"""`fit`, `encode`, `save` and `load`: the pure methods, behind checks on the host."""
