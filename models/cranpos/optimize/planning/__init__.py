"""Choosing sites and link capacities, for a budget or for a target."""
