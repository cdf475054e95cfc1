"""Lower bounds for a model that a user has edited."""
