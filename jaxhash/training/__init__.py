"""What every method trains on, and how a method declares itself."""
