"""From image files to features or a whole network, and from search results back to pictures."""
