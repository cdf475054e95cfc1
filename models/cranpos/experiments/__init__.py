"""Putting designs to the test: evaluation, simulation, forecasts and studies."""
