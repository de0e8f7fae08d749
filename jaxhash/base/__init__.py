"""What every layer may use: errors, checks, atomic files, memory, sharding and text."""
