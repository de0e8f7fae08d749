"""The paper's experiments. Their interface is the command, `jaxhash compare`."""
