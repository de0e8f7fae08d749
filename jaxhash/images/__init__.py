"""From image files to features, and from search results back to pictures."""
