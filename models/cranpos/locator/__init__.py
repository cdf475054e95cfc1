"""From decoded tones to a position, and the likelihood's side peaks."""
