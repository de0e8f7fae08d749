"""Methods that were published as whole networks, which learn from pixels."""
