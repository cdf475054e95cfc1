"""Quantizers: from tones to bytes, and back."""
