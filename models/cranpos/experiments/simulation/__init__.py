"""Trials of the whole chain, and the errors to expect."""
