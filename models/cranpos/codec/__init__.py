"""Tones to bytes, and back."""
