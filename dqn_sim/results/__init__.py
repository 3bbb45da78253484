"""Results: gathered from an engine, stored, read back, and held against each other."""
