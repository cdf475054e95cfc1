"""A scenario as arrays, the one result type, and its file."""
