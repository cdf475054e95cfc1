"""From real receivers' frames to times of arrival, and from those to a position."""
