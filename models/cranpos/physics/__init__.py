"""Rates, Fisher information and position errors. Nothing here optimizes a design."""
