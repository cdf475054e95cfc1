"""Sweeps over many scenarios, on one machine or on a cluster."""
