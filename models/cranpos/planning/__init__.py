"""Choosing the capacities as well as the spectra."""
