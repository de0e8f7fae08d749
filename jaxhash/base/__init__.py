"""What every layer may use: errors, checks, atomic files, memory, sharding and text."""

MOST_BITS = 1024  # kept here because the commands need it before they import JAX
