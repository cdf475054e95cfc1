"""From frames of real receivers to times of arrival, and from those to a position."""
