"""Designs for O-RAN radios, which send whole resource blocks."""
