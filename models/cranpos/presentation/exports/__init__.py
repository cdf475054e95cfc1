"""Designs, models and fixes in the formats of other tools."""
