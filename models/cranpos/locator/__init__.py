"""From decoded tones to a position, and the risk that a sidelobe wins."""
