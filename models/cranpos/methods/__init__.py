"""Ways from a scenario to a design."""
