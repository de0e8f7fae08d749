"""The paper's family as methods: from a training set and options to a hash function."""
