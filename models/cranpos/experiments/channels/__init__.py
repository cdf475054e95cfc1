"""Radio channels, drawn from a model or replayed from a file."""
