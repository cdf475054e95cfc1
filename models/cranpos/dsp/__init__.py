"""Signal processing: from samples to bytes, and from tones to a position."""
